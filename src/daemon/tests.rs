//! A node, and a peer that speaks the protocols without following them.

use std::time::Duration;

use tempfile::TempDir;

use super::config::RootConfig;
use super::*;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{
    InviteToken, MemberChange, MemberLog, MemberRecord, NodeIdentity,
};
use crate::query::sql;
use crate::rpc::{
    ChangeOptions, Connection, LayoutCommand, MembershipMessage, NetworkEvent, RpcError, RpcReply,
    RpcRequest, SILENCE_TIMEOUT, StreamProtocol, SyncHello,
};
use crate::store::{StoreOperation, StoreRequest, StoreResponse};

async fn start_alpha(home: &TempDir) -> RunningNode {
    let config = NodeConfig {
        name: Some("alpha".into()),
        roots: vec![RootConfig::at(home.path().into())],
        ..NodeConfig::on_loopback(home.path().join("state"))
    };
    start(config).await.unwrap()
}

/// Dials `node` as if it were a fellow member, so that our own end offers every protocol.
async fn dial(identity: &NodeIdentity, node: &Node) -> (Network, Connection) {
    let (network, _events) = Network::start(identity).unwrap();
    network.set_members([node.id].into());
    let connection = network.connect(node.id, &node.addresses()).await.unwrap();
    (network, connection)
}

async fn is_answered(connection: &Connection) -> bool {
    let plan = sql::compile("SELECT path FROM entries", &jiff::ZonedDateTime::now()).unwrap();
    let ask = async {
        let mut channel = connection.open(StreamProtocol::Query).await?;
        let errand = SubQuery::direct(connection.peer, 1);
        let request = RpcRequest::SubQuery {
            plan: plan.clone().into(),
            sub_query: errand,
            shares: [].into(),
        };
        channel.sender.send_request(request).await?;
        channel.receiver.receive_reply(Some(&plan)).await
    };
    matches!(ask.await, Ok(RpcReply::Rows(_) | RpcReply::Heartbeat))
}

async fn is_welcome(connection: &Connection, credentials: Vec<MemberRecord>) -> bool {
    let hello = async {
        let mut channel = connection.open(StreamProtocol::Membership).await?;
        let hello = SyncHello { instance: 1, digest: [0; 32], credentials };
        channel.sender.send_membership_message(MembershipMessage::Hello(hello)).await?;
        channel.receiver.receive_membership_message().await
    };
    matches!(hello.await, Ok(MembershipMessage::Welcome(_)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_gets_no_answers_and_no_records_whatever_it_shows() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let (node, stranger) = (&*alpha.node, NodeIdentity::generate());
    let own_cluster = MemberLog::found_cluster(&stranger, "mallory", rand::random()).unwrap();
    let mut forged = MemberLog::clone(&node.membership.view().log);
    let admission = MemberChange::Admit { node: stranger.id(), name: "mallory".into() };
    let admission = forged.sign_and_append(&stranger, &admission).unwrap();

    let (_network, connection) = dial(&stranger, node).await;

    assert!(!is_answered(&connection).await);
    for credentials in [vec![], own_cluster.admission_chain(stranger.id()), vec![admission]] {
        assert!(!is_welcome(&connection, credentials).await);
    }
    assert_eq!(node.membership.view().roster.members().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removal_ends_what_a_member_could_do_on_old_connections_and_new() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let (node, beta) = (&*alpha.node, NodeIdentity::generate());
    let token: InviteToken =
        alpha.create_invite(1, Duration::from_secs(60)).unwrap().parse().unwrap();
    let (joiner, _events) = Network::start(&beta).unwrap();
    let mut log = join::join(&joiner, &token, beta.id(), "beta").await.unwrap();
    let (_network, old) = dial(&beta, node).await;
    assert!(is_answered(&old).await && is_welcome(&old, Vec::new()).await);

    node.reshape(
        LayoutCommand::RemoveNode("beta".into()),
        ChangeOptions { dry_run: false, force: false },
    )
    .await
    .unwrap();
    let revenge = log.sign_and_append(&beta, &MemberChange::Remove { node: node.id }).unwrap();
    node.membership.learn(beta.id(), vec![revenge]);

    let (_network, new) = dial(&beta, node).await;
    for connection in [old, new] {
        assert!(!is_answered(&connection).await);
        assert!(!is_welcome(&connection, log.admission_chain(beta.id())).await);
    }
    assert!(node.check_standing().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_to_a_removed_node_is_not_kept() {
    let home = TempDir::new().unwrap();
    let (alpha, beta) = (start_alpha(&home).await, NodeIdentity::generate().id());
    let sign = |change| alpha.node.membership.sign(|_| Ok(vec![change])).unwrap();
    sign(MemberChange::Admit { node: beta, name: "beta".into() });
    let link = Arc::downgrade(&alpha.node.links.to(beta));

    sign(MemberChange::Remove { node: beta });

    let is_dropped = async {
        while link.strong_count() > 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(10 * SILENCE_TIMEOUT, is_dropped).await.expect("it is still kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_call_follows_its_peer_to_another_connection() {
    let home = TempDir::new().unwrap();
    let (alpha, beta) = (start_alpha(&home).await, NodeIdentity::generate());
    let (network, mut events) = Network::start(&beta).unwrap();
    network.set_members([alpha.node.id].into());
    network.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let addresses = [network.listen_addresses.borrow()[0].to_multiaddress()];
    let connect = async || alpha.node.network.connect(beta.id(), &addresses).await.unwrap();
    let (old, new, link) = (connect().await, connect().await, alpha.node.links.to(beta.id()));
    link.offer(&old, 1);
    let mut unanswered = Vec::new();
    let mut next_call = async || loop {
        match events.recv().await.unwrap() {
            NetworkEvent::IncomingCall(_, StreamProtocol::Store, channel) => return channel,
            other => unanswered.push(other),
        }
    };
    let peer = async {
        let _never_answered = next_call().await;
        link.offer(&new, 2);
        let mut again = next_call().await;
        again.sender.send_postcard(&StoreResponse::Done, &[]).await.unwrap();
        again
    };
    let ask = StoreRequest { layout_digest: None, operation: StoreOperation::Usage };

    let both = async { tokio::join!(peer, alpha.node.ask_store(beta.id(), &ask)) };
    let (_, answer) = tokio::time::timeout(10 * SILENCE_TIMEOUT, both).await.unwrap();

    assert!(matches!(answer, Ok(StoreResponse::Done)));
}

async fn join_and_dial(alpha: &RunningNode) -> (Network, Connection) {
    let beta = NodeIdentity::generate();
    let token: InviteToken =
        alpha.create_invite(1, Duration::from_secs(60)).unwrap().parse().unwrap();
    let (joiner, _events) = Network::start(&beta).unwrap();
    join::join(&joiner, &token, beta.id(), "beta").await.unwrap();
    dial(&beta, &alpha.node).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_holder_lets_go_of_a_call_that_is_given_up() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let ((_network, connection), _hung) =
        (join_and_dial(&alpha).await, alpha.node.store.block_requests().await);
    let mut channel = connection.open(StreamProtocol::Store).await.unwrap();
    channel
        .sender
        .send_postcard(
            &StoreRequest { layout_digest: Some(0), operation: StoreOperation::Usage },
            &[],
        )
        .await
        .unwrap();
    channel.receiver.read_timeout = Some(3 * SILENCE_TIMEOUT);

    channel.sender.finish().await;

    let outcome = channel.receiver.receive_postcard::<StoreResponse>().await.map(drop);
    assert!(matches!(outcome, Err(RpcError::Closed)), "{outcome:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_is_not_understood_is_declined_with_the_reason() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let (_network, connection) = join_and_dial(&alpha).await;
    let unknown_call = (None::<u64>, 100_u32);
    let send = async |protocol| {
        let mut channel = connection.open(protocol).await.unwrap();
        channel.sender.send_postcard(&unknown_call, &[]).await.unwrap();
        channel.receiver
    };

    let stored = send(StreamProtocol::Store).await.receive_postcard().await;
    let asked = send(StreamProtocol::Query).await.receive_reply(None).await;

    let (Ok((StoreResponse::Failed(one), _)), Ok(RpcReply::Declined(other))) = (stored, asked)
    else {
        panic!("one of them was not declined");
    };
    assert!(one.contains("not understood") && other.contains("not understood"), "{one}; {other}");
}
