//! Tests of a real node, `alpha`, against a scripted peer that sends whatever messages a test
//! needs.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::config::{NodeConfig, RootConfig};
use super::join::join_cluster;
use super::store_rpc::call_peer_store;
use super::{RunningNode, start};
use crate::base::worker::WorkerRegistry;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{
    InviteToken, MemberChange, MemberLog, MemberRecord, NodeSecretKey,
};
use crate::query::sql;
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{
    Connection, DataMoveOptions, LayoutCommand, MembershipMessage, Network, NetworkEvent, RpcError,
    RpcReply, RpcRequest, SILENCE_TIMEOUT, StatusOptions, StreamProtocol, SyncHello,
};
use crate::store::{StoreOperation, StoreRequest, StoreResponse};

async fn start_alpha(home: &TempDir) -> RunningNode {
    let config = NodeConfig {
        name: Some("alpha".into()),
        roots: vec![RootConfig::at(home.path().into())],
        ..NodeConfig::defaults_on_loopback(home.path().join("state"))
    };
    start(config).await.unwrap()
}

/// Dials a node. The dialling side treats it as a member, so that it is willing to open any
/// protocol.
async fn dial(identity: &NodeSecretKey, node: &ClusterHandle) -> (Network, Connection) {
    let (network, _events) = Network::start(identity, &WorkerRegistry::default()).unwrap();
    network.set_members([node.local_id].into());
    let description = node.membership.roster().get(node.local_id).unwrap().description.clone();
    let connection = network.connect(node.local_id, &description.addresses).await.unwrap();
    (network, connection)
}

/// Joins alpha's cluster under the name `beta`, and returns the member log.
async fn join_as_beta(alpha: &RunningNode, beta: &NodeSecretKey) -> MemberLog {
    let invite = alpha.create_invite(1, Duration::from_secs(60)).unwrap();
    let invite: InviteToken = invite.parse().unwrap();
    let (network, _events) = Network::start(beta, &WorkerRegistry::default()).unwrap();
    join_cluster(&network, &invite, beta.id(), "beta").await.unwrap()
}

async fn join_and_dial(alpha: &RunningNode) -> (Network, Connection) {
    let beta = NodeSecretKey::generate();
    join_as_beta(alpha, &beta).await;
    dial(&beta, &alpha.handle.peers).await
}

async fn is_query_answered(connection: &Connection) -> bool {
    let plan = sql::compile("SELECT path FROM entries", &jiff::ZonedDateTime::now()).unwrap();
    let first_reply = async {
        let mut channel = connection.open_channel(StreamProtocol::Query).await?;
        let sub_query = SubQuery::for_recipient_only(connection.peer, 1);
        let request =
            RpcRequest::SubQuery { plan: plan.clone().into(), sub_query, shares: [].into() };
        channel.sender.send_request(request).await?;
        channel.receiver.receive_reply(Some(&plan)).await
    };
    matches!(first_reply.await, Ok(RpcReply::Rows(_) | RpcReply::Heartbeat))
}

async fn is_handshake_accepted(connection: &Connection, credentials: Vec<MemberRecord>) -> bool {
    let reply = async {
        let mut channel = connection.open_channel(StreamProtocol::Membership).await?;
        let hello = SyncHello {
            process_instance_id: 1,
            member_log_digest: [0; 32],
            admission_chain: credentials,
        };
        channel.sender.send_membership_message(MembershipMessage::Hello(hello)).await?;
        channel.receiver.receive_membership_message().await
    };
    matches!(reply.await, Ok(MembershipMessage::Welcome(_)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_non_member_gets_no_answers_or_records_whatever_credentials_it_presents() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let peers = &alpha.handle.peers;
    let outsider = NodeSecretKey::generate();
    let other_cluster = MemberLog::found_cluster(&outsider, "mallory", rand::random()).unwrap();
    let mut forged_log = MemberLog::clone(&peers.membership.snapshot().log);
    let admission = MemberChange::Admit { node: outsider.id(), name: "mallory".into() };
    let self_admission = forged_log.sign_and_append(&outsider, &admission).unwrap();

    let (_network, connection) = dial(&outsider, peers).await;

    assert!(!is_query_answered(&connection).await);
    for credentials in [vec![], other_cluster.admission_chain(outsider.id()), vec![self_admission]]
    {
        assert!(!is_handshake_accepted(&connection, credentials).await);
    }
    assert_eq!(peers.membership.roster().members().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_member_is_refused_on_both_old_and_new_connections() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let peers = &alpha.handle.peers;
    let beta = NodeSecretKey::generate();
    let mut beta_log = join_as_beta(&alpha, &beta).await;
    let (_network, old_connection) = dial(&beta, peers).await;
    assert!(is_query_answered(&old_connection).await);
    assert!(is_handshake_accepted(&old_connection, Vec::new()).await);

    let layout_admin = &alpha.handle.user_server.store_command_handler.layout_admin;
    let options = DataMoveOptions { dry_run: false, force: false };
    layout_admin.change_layout(LayoutCommand::RemoveNode("beta".into()), options).await.unwrap();
    let remove_alpha = MemberChange::Remove { node: peers.local_id };
    let remove_alpha = beta_log.sign_and_append(&beta, &remove_alpha).unwrap();
    peers.membership.merge_records(beta.id(), vec![remove_alpha]);

    let (_network, new_connection) = dial(&beta, peers).await;
    for connection in [old_connection, new_connection] {
        assert!(!is_query_answered(&connection).await);
        assert!(!is_handshake_accepted(&connection, beta_log.admission_chain(beta.id())).await);
    }
    assert!(peers.ensure_not_removed().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_connection_pool_drops_the_entry_of_a_removed_node() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let peers = &alpha.handle.peers;
    let beta = NodeSecretKey::generate().id();
    let sign = |change| peers.membership.sign_and_publish_changes(vec![change]).unwrap();
    sign(MemberChange::Admit { node: beta, name: "beta".into() });
    let entry = Arc::downgrade(&peers.connection_pool.entry(beta));

    sign(MemberChange::Remove { node: beta });

    let entry_dropped = async {
        while entry.strong_count() > 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(10 * SILENCE_TIMEOUT, entry_dropped)
        .await
        .expect("the entry is still kept");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_call_is_sent_again_when_its_peer_moves_to_another_connection() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let peers = &alpha.handle.peers;
    let beta = NodeSecretKey::generate();
    let (beta_network, mut beta_events) =
        Network::start(&beta, &WorkerRegistry::default()).unwrap();
    beta_network.set_members([peers.local_id].into());
    beta_network.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let addresses = [beta_network.listen_addresses.borrow()[0].to_multiaddress()];
    let alpha_network = peers.membership.network();
    let old_connection = alpha_network.connect(beta.id(), &addresses).await.unwrap();
    let new_connection = alpha_network.connect(beta.id(), &addresses).await.unwrap();
    let entry = peers.connection_pool.entry(beta.id());
    entry.mark_up(&old_connection, 1);
    let mut other_events = Vec::new();
    let mut next_store_call = async || loop {
        match beta_events.recv().await.unwrap() {
            NetworkEvent::IncomingCall(_, StreamProtocol::Store, channel) => return channel,
            other => other_events.push(other),
        }
    };
    let answer_only_the_retry = async {
        let _unanswered_call = next_store_call().await;
        entry.mark_up(&new_connection, 2);
        let mut retry = next_store_call().await;
        retry.receiver.receive_store_request().await.unwrap();
        retry.sender.send_store_response(&StoreResponse::Done).await.unwrap();
        retry
    };
    let request = StoreRequest { layout_digest: None, operation: StoreOperation::Usage };

    let call = call_peer_store(peers, beta.id(), &request);
    let both_sides = async { tokio::join!(answer_only_the_retry, call) };
    let (_, response) = tokio::time::timeout(10 * SILENCE_TIMEOUT, both_sides).await.unwrap();

    assert!(matches!(response, Ok(StoreResponse::Done)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blocked_replica_drops_a_call_that_its_caller_abandons() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let (_network, connection) = join_and_dial(&alpha).await;
    let _block_guard = alpha.handle.store.local_replica.pause_layout_checked_requests().await;
    let mut channel = connection.open_channel(StreamProtocol::Store).await.unwrap();
    let request = StoreRequest { layout_digest: Some(0), operation: StoreOperation::Usage };
    channel.sender.send_postcard(&request, &[]).await.unwrap();
    channel.receiver.read_timeout = Some(3 * SILENCE_TIMEOUT);

    channel.sender.close_write_side().await;

    let outcome = channel.receiver.receive_postcard::<StoreResponse>().await.map(drop);
    assert!(matches!(outcome, Err(RpcError::Closed)), "{outcome:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_cannot_be_decoded_is_declined_with_the_reason() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let (_network, connection) = join_and_dial(&alpha).await;
    let unknown_call = (None::<u64>, 100_u32);
    let send_on = async |protocol| {
        let mut channel = connection.open_channel(protocol).await.unwrap();
        channel.sender.send_postcard(&unknown_call, &[]).await.unwrap();
        channel.receiver
    };

    let store_reply = send_on(StreamProtocol::Store).await.receive_postcard().await;
    let query_reply = send_on(StreamProtocol::Query).await.receive_reply(None).await;

    let Ok((StoreResponse::Failed(store_reason), _)) = store_reply else {
        panic!("the store call was not declined");
    };
    let Ok(RpcReply::DeclinedByThisNode(query_reason)) = query_reply else {
        panic!("the query call was not declined");
    };
    assert!(store_reason.contains("not understood"), "{store_reason}");
    assert!(query_reason.contains("not understood"), "{query_reason}");
}

#[tokio::test(flavor = "multi_thread")]
async fn status_always_has_the_version_but_lists_workers_only_on_request() {
    let home = TempDir::new().unwrap();
    let alpha = start_alpha(&home).await;
    let own_status = async |include_workers| {
        let options = StatusOptions { settle: false, include_workers };
        let mut cluster =
            alpha.handle.user_server.status_collector.cluster_status(options).await.unwrap();
        cluster.members.remove(0).status
    };

    let plain = own_status(false).await;
    let detailed = own_status(true).await;

    assert_eq!(plain.software.unwrap().version.as_deref(), Some(env!("CARGO_PKG_VERSION")));
    assert_eq!(plain.workers, []);
    let names: Vec<&str> = detailed.workers.iter().map(|worker| worker.name.as_str()).collect();
    for prefix in ["hierarchy driver", "root watcher", "socket listener", "summary "] {
        assert!(names.iter().any(|name| name.starts_with(prefix)), "{prefix} is not in {names:?}");
    }
}
