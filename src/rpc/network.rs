//! The handle through which a node listens, dials its peers and gossips to them.

use std::collections::HashSet;
use std::net::SocketAddr;

use futures::FutureExt;
use tokio::sync::{mpsc, oneshot, watch};

use super::address::NodeAddress;
use super::connection_handle::Connection;
use super::error::RpcError;
use super::event::NetworkEvent;
use super::swarm::{HANDSHAKE_TIMEOUT, SwarmCommand, SwarmDriver};
use super::wire::proto;
use crate::base::worker::{Worker, WorkerRegistry, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::{MemberRecord, NodeId, NodeSecretKey};

/// The largest member record that is sent by gossip, since gossipsub silently loses messages near
/// its limit of 64 KiB. A larger record spreads when neighbours synchronise their member logs, which
/// they do as soon as their digests differ.
const MAX_GOSSIP_RECORD_BYTES: usize = 24 << 10;

/// A node's access to the peer-to-peer network. Dropping the last clone stops the network and closes
/// its connections.
#[derive(Clone)]
pub struct Network {
    commands: mpsc::UnboundedSender<SwarmCommand>,
    /// The addresses at which the node listens. If it listens on all interfaces, there is one for
    /// each, and they change as interfaces come and go.
    pub listen_addresses: watch::Receiver<Vec<NodeAddress>>,
}

/// Drives libp2p until the last [`Network`] handle is dropped.
struct NetworkWorker {
    driver: SwarmDriver,
    commands: mpsc::UnboundedReceiver<SwarmCommand>,
}

impl Worker for NetworkWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "network driver".into()
    }

    fn run(self, _status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.driver.run(self.commands))
    }
}

impl Network {
    /// Starts the network in a task of its own. Returns its handle and the queue of its events.
    pub fn start(
        identity: &NodeSecretKey,
        workers: &WorkerRegistry,
    ) -> Result<(Self, mpsc::UnboundedReceiver<NetworkEvent>), RpcError> {
        let (commands, command_receiver) = mpsc::unbounded_channel();
        let (event_sender, events) = mpsc::unbounded_channel();
        let (address_sender, listen_addresses) = watch::channel(Vec::new());
        let driver = SwarmDriver::new(identity, event_sender, address_sender)
            .map_err(|error| RpcError::Failed(error.to_string()))?;
        tokio::spawn(
            workers.register_async_worker(NetworkWorker { driver, commands: command_receiver }),
        );
        Ok((Self { commands, listen_addresses }, events))
    }

    fn send_command(&self, command: SwarmCommand) {
        // The driver outlives every handle, so this fails only while the runtime is shutting down.
        let _ = self.commands.send(command);
    }

    /// Starts to listen, and waits until the node has at least one listening address.
    pub async fn listen(&self, address: &NodeAddress) -> Result<(), RpcError> {
        let resolved = address.resolve().await?.into_iter().min_by_key(SocketAddr::is_ipv6);
        let socket = resolved.ok_or_else(|| RpcError::Failed("the name has no address".into()))?;
        // libp2p sets SO_REUSEPORT, so it would silently share a port with another node. Binding
        // the port once without that option shows whether it is free.
        drop(std::net::TcpListener::bind(socket)?);

        let (result, started) = oneshot::channel();
        self.send_command(SwarmCommand::Listen { socket, result });
        started.await.map_err(|_| RpcError::Closed)??;

        let mut addresses = self.listen_addresses.clone();
        let first_address = addresses.wait_for(|addresses| !addresses.is_empty());
        match tokio::time::timeout(HANDSHAKE_TIMEOUT, first_address).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(RpcError::Failed("no network interface is up".into())),
        }
    }

    /// Dials every address at once, and returns the first connection on which `node` answers.
    ///
    /// Each address gets a dial of its own, because within one dial libp2p gives up on all addresses
    /// if a different peer answers first at one of them.
    pub async fn connect(
        &self,
        node: NodeId,
        addresses: &[String],
    ) -> Result<Connection, RpcError> {
        let addresses = addresses.iter().filter_map(|address| address.parse().ok());
        first_successful_connection(addresses.map(|address| self.dial_address(node, address))).await
    }

    /// Dials every socket that an address resolves to. An error names the address.
    async fn dial_address(
        &self,
        node: NodeId,
        address: NodeAddress,
    ) -> Result<Connection, RpcError> {
        let with_address = |error: RpcError| RpcError::Failed(format!("{address}: {error}"));
        let sockets = address.resolve().await.map_err(|error| with_address(error.into()))?;
        let dials = sockets.into_iter().map(|socket| {
            let (result, dialled) = oneshot::channel();
            self.send_command(SwarmCommand::Dial { node, socket, result });
            async { dialled.await.map_err(|_| RpcError::Closed)? }
        });
        first_successful_connection(dials).await.map_err(with_address)
    }

    /// Sets the nodes whose new connections count as members' connections, and disconnects any node
    /// that has left the set.
    pub fn set_members(&self, members: HashSet<NodeId>) {
        self.send_command(SwarmCommand::SetMembers(members));
    }

    /// Tells the other roots of the hierarchy that this node is a root, and subscribes to their
    /// announcements if it has not done so yet.
    pub fn announce_as_root(&self, node: NodeId, incarnation: u32) {
        let announcement =
            proto::NodeIncarnation { node: node.0.to_vec(), incarnation, nonce: rand::random() };
        self.send_command(SwarmCommand::AnnounceAsRoot(announcement));
    }

    pub fn stop_announcing_as_root(&self) {
        self.send_command(SwarmCommand::StopAnnouncingAsRoot);
    }

    /// Spreads a member record to the connected members, unless it is too large for gossip.
    pub fn gossip_record(&self, record: &MemberRecord) {
        if record.signed_bytes().len() <= MAX_GOSSIP_RECORD_BYTES {
            self.send_command(SwarmCommand::GossipRecord(record.clone()));
        }
    }
}

async fn first_successful_connection<F>(
    attempts: impl Iterator<Item = F>,
) -> Result<Connection, RpcError>
where
    F: Future<Output = Result<Connection, RpcError>> + Send,
{
    let attempts: Vec<_> = attempts.map(FutureExt::boxed).collect();
    if attempts.is_empty() {
        return Err(RpcError::Failed("no address is known for it".into()));
    }
    let (connection, _other_attempts) = futures::future::select_ok(attempts).await?;
    Ok(connection)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cluster::membership::MemberLog;
    use crate::rpc::calls::RpcRequest;
    use crate::rpc::channel::{MAX_MESSAGE_BYTES, RpcChannel};
    use crate::rpc::connection_handle::StreamProtocol;
    use crate::rpc::membership::{MembershipMessage, SyncHello};
    use crate::rpc::negotiation::StoreEncoding;
    use crate::rpc::swarm::{STREAMLESS_CONNECTION_TIMEOUT, UNUSED_CONNECTION_TIMEOUT};

    struct TestPeer {
        id: NodeId,
        network: Network,
        events: mpsc::UnboundedReceiver<NetworkEvent>,
    }

    impl TestPeer {
        async fn start() -> Self {
            let identity = NodeSecretKey::generate();
            let (network, events) = Network::start(&identity, &WorkerRegistry::default()).unwrap();
            network.listen(&NodeAddress::any_loopback_port()).await.unwrap();
            Self { id: identity.id(), network, events }
        }

        async fn connect_to(&self, other: &Self) -> Connection {
            let address = other.network.listen_addresses.borrow()[0].to_multiaddress();
            self.network.connect(other.id, &[address]).await.unwrap()
        }

        async fn accept_call(&mut self) -> (Connection, RpcChannel) {
            match self.events.recv().await {
                Some(NetworkEvent::IncomingCall(connection, _, channel)) => (connection, channel),
                _ => panic!("the next event is not a call"),
            }
        }
    }

    async fn start_two_members() -> (TestPeer, TestPeer) {
        let host = TestPeer::start().await;
        let member = TestPeer::start().await;
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        (host, member)
    }

    #[tokio::test]
    async fn gossip_and_queries_are_for_members_alone() {
        let (host, mut member) = start_two_members().await;
        let mut outsider = TestPeer::start().await;
        outsider.network.set_members([host.id].into());
        let untrusted = outsider.connect_to(&host).await;
        let _trusted = member.connect_to(&host).await;
        let new_record = || {
            let log = MemberLog::found_cluster(&NodeSecretKey::generate(), "a", 1).unwrap();
            log.records().next().unwrap()
        };

        // Gossip that is published before the peers have exchanged subscriptions is lost.
        let mut retries = tokio::time::interval(Duration::from_millis(20));
        let heard = loop {
            tokio::select! {
                _ = retries.tick() => host.network.gossip_record(&new_record()),
                event = member.events.recv() => break event,
            }
        };
        let mut query = untrusted.open_channel(StreamProtocol::Query).await.unwrap();
        let refused = query.receiver.receive_reply(None).await;

        assert!(
            matches!(heard, Some(NetworkEvent::GossipedRecord { from, .. }) if from == host.id)
        );
        assert!(matches!(refused, Err(RpcError::Failed(_))));
        assert!(outsider.events.try_recv().is_err());
    }

    #[tokio::test]
    async fn a_connection_that_neither_end_uses_is_closed() {
        let (mut host, member) = start_two_members().await;
        let spare = member.connect_to(&host).await;
        let used = member.connect_to(&host).await;

        for _ in 0..3 {
            tokio::time::pause();
            tokio::time::advance(UNUSED_CONNECTION_TIMEOUT / 2).await;
            tokio::time::resume();
            let mut call = used.open_channel(StreamProtocol::Query).await.unwrap();
            call.sender.send_request(RpcRequest::StopAndAnswerNow).await.unwrap();
            assert!(matches!(host.events.recv().await, Some(NetworkEvent::IncomingCall(..))));
        }

        tokio::time::timeout(STREAMLESS_CONNECTION_TIMEOUT / 2, spare.closed()).await.unwrap();
        assert!(!used.is_closed());
    }

    #[tokio::test]
    async fn pending_reads_and_writes_fail_when_this_end_closes_the_connection() {
        let (mut host, member) = start_two_members().await;
        let connection = member.connect_to(&host).await;
        let mut ours = connection.open_channel(StreamProtocol::Store).await.unwrap();
        ours.sender.send_bytes(b"?").await.unwrap();
        let (_, mut theirs) = host.accept_call().await;
        theirs.sender.send_bytes(b"!").await.unwrap();
        ours.receiver.read_timeout = None;
        ours.receiver.receive_bytes(1).await.unwrap();
        let reading = tokio::spawn(async move { ours.receiver.receive_bytes(1).await.map(drop) });
        let writing = tokio::spawn(async move { ours.sender.send_bytes(&vec![0; 8 << 20]).await });
        // This reads too little for Yamux to extend the writer's first window of 256 KiB.
        theirs.receiver.receive_bytes(64 << 10).await.unwrap();

        connection.close();

        for waiting in [reading, writing] {
            let outcome = tokio::time::timeout(STREAMLESS_CONNECTION_TIMEOUT, waiting).await;
            let outcome = outcome.expect("it still waits");
            assert!(matches!(outcome, Ok(Err(RpcError::Closed))), "{outcome:?}");
        }
    }

    #[tokio::test]
    async fn store_calls_use_protobuf_only_on_a_connection_whose_peer_has_stated_level_1() {
        let (mut host, member) = start_two_members().await;
        let mut encoding_after_hello = async |states_level: bool| {
            let connection = member.connect_to(&host).await;
            let mut call = connection.open_channel(StreamProtocol::Membership).await.unwrap();
            if states_level {
                let hello = SyncHello {
                    process_instance_id: 1,
                    member_log_digest: [0; 32],
                    admission_chain: Vec::new(),
                };
                call.sender.send_membership_message(MembershipMessage::Hello(hello)).await.unwrap();
            } else {
                let hello = proto::SyncHello { digest: vec![0; 32], ..Default::default() };
                let kind = Some(proto::membership_message::Kind::Hello(hello));
                let message = proto::MembershipMessage { kind, feature_level: 0 };
                call.sender.send(message, MAX_MESSAGE_BYTES).await.unwrap();
            }
            let (incoming, mut channel) = host.accept_call().await;
            channel.receiver.receive_join_or_hello().await.unwrap();
            incoming.open_channel(StreamProtocol::Store).await.unwrap().sender.store_encoding.get()
        };

        assert_eq!(encoding_after_hello(true).await, StoreEncoding::Protobuf);
        assert_eq!(encoding_after_hello(false).await, StoreEncoding::Postcard);
    }
}
