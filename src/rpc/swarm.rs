//! Drives libp2p: TCP, Noise and Yamux, with gossipsub for member records and among roots.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use libp2p::core::Transport;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId, ValidationMode};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Swarm, identity, noise, tcp, yamux};
use prost::Message as _;
use tokio::sync::{mpsc, oneshot, watch};

use super::address::to_multiaddr;
use super::behaviour::{MemberGateBehaviour, to_node_id, to_peer_id};
use super::wire::{self, proto};
use super::{Address, Connection, RpcChannel, RpcError, StreamProtocol};
use crate::cluster::membership::{MemberRecord, NodeId, NodeIdentity};

const MEMBER_RECORDS_TOPIC: &str = "glance/members/1";
const ROOTS_TOPIC: &str = "glance/roots/1";
/// gossipsub silently loses messages near its limit of 64 KiB. A larger record than this spreads
/// only when peers compare records, which neighbours do as soon as theirs differ.
const MAX_GOSSIP_RECORD_BYTES: usize = 24 << 10;
/// For each peer. After a few failed streams gossipsub sends no more on a connection, but goes on queueing.
const MAX_QUEUED_GOSSIP_MESSAGES: usize = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Nodes close the links that they are done with, so this is for those of strangers.
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
/// Gossip's streams keep a member's connection from ever being idle. An end that wants one says hello
/// on it far more often than this, so one without a call is a spare, or leads nowhere.
const UNUSED_CONNECTION_TIMEOUT: Duration = Duration::from_secs(40);
const UNUSED_CONNECTION_CHECK_INTERVAL: Duration = Duration::from_secs(10);

pub enum NetworkEvent {
    /// A peer has opened a stream.
    IncomingCall(Connection, StreamProtocol, RpcChannel),
    GossipedRecord {
        from: NodeId,
        record: MemberRecord,
    },
    /// This run of this node is a root.
    RootAnnounced(NodeId, u32),
}

type DialResultSender = oneshot::Sender<Result<Connection, RpcError>>;

pub(super) enum SwarmCommand {
    Listen(SocketAddr, oneshot::Sender<Result<(), String>>),
    Dial(NodeId, SocketAddr, DialResultSender),
    Close(ConnectionId),
    SetMembers(HashSet<NodeId>),
    Publish(MemberRecord),
    /// On the roots' channel or, with `None`, no more.
    Announce(Option<proto::Announcement>),
}

/// Dropping the last clone stops the network and closes its connections.
#[derive(Clone)]
pub struct Network {
    commands: mpsc::UnboundedSender<SwarmCommand>,
    /// One for each interface, if it listens on all. They may change.
    pub listen_addresses: watch::Receiver<Vec<Address>>,
}

impl Network {
    pub fn start(
        identity: &NodeIdentity,
    ) -> Result<(Self, mpsc::UnboundedReceiver<NetworkEvent>), RpcError> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let (events, outbox) = mpsc::unbounded_channel();
        let (addresses, listening) = watch::channel(Vec::new());
        let swarm = build_swarm(identity, commands.downgrade(), events)
            .map_err(|error| RpcError::Failed(error.to_string()))?;
        tokio::spawn(SwarmDriver { swarm, addresses, pending_dials: HashMap::new() }.run(inbox));
        Ok((Self { commands, listen_addresses: listening }, outbox))
    }

    fn send_command(&self, command: SwarmCommand) {
        // The driver outlives every handle, unless the runtime is shutting down.
        let _ = self.commands.send(command);
    }

    pub async fn listen(&self, address: &Address) -> Result<(), RpcError> {
        let resolved = address.resolve().await?.into_iter().min_by_key(SocketAddr::is_ipv6);
        let socket = resolved.ok_or_else(|| RpcError::Failed("the name has no address".into()))?;
        // libp2p sets SO_REUSEPORT, so it would share a port with another node without a word.
        drop(std::net::TcpListener::bind(socket)?);
        let (done, result) = oneshot::channel();
        self.send_command(SwarmCommand::Listen(socket, done));
        result.await.map_err(|_| RpcError::Closed)?.map_err(RpcError::Failed)?;
        let mut listening = self.listen_addresses.clone();
        let first = tokio::time::timeout(
            HANDSHAKE_TIMEOUT,
            listening.wait_for(|addresses| !addresses.is_empty()),
        )
        .await;
        first
            .ok()
            .and_then(Result::ok)
            .map(drop)
            .ok_or_else(|| RpcError::Failed("no network interface is up".into()))
    }

    /// Dials every address at once, and keeps the first at which `node` answers. Each is a dial
    /// of its own, since libp2p gives up on all if a wrong peer answers first at one.
    pub async fn connect(
        &self,
        node: NodeId,
        addresses: &[String],
    ) -> Result<Connection, RpcError> {
        let dial = |address: Address| async move {
            let failed = |error: RpcError| RpcError::Failed(format!("{address}: {error}"));
            let sockets = address.resolve().await.map_err(|error| failed(error.into()))?;
            let dials = sockets.into_iter().map(|socket| {
                let (done, result) = oneshot::channel();
                self.send_command(SwarmCommand::Dial(node, socket, done));
                async { result.await.map_err(|_| RpcError::Closed)? }
            });
            first_successful_connection(dials).await.map_err(failed)
        };
        first_successful_connection(
            addresses.iter().filter_map(|address| address.parse().ok()).map(dial),
        )
        .await
    }

    /// Says whose connections to trust from now on, and closes those of anyone who has left.
    pub fn set_members(&self, members: HashSet<NodeId>) {
        self.send_command(SwarmCommand::SetMembers(members));
    }

    /// Joins the roots' channel, if need be, and says there that this run of this node is one.
    pub fn announce_as_root(&self, node: NodeId, run: u32) {
        let announcement =
            proto::Announcement { node: node.0.to_vec(), run, nonce: rand::random() };
        self.send_command(SwarmCommand::Announce(Some(announcement)));
    }

    pub fn stop_announcing_as_root(&self) {
        self.send_command(SwarmCommand::Announce(None));
    }

    pub fn gossip_record(&self, record: &MemberRecord) {
        if record.bytes().len() <= MAX_GOSSIP_RECORD_BYTES {
            self.send_command(SwarmCommand::Publish(record.clone()));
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
    Ok(futures::future::select_ok(attempts).await?.0)
}

fn build_swarm(
    identity: &NodeIdentity,
    commands: mpsc::WeakUnboundedSender<SwarmCommand>,
    events: mpsc::UnboundedSender<NetworkEvent>,
) -> Result<Swarm<MemberGateBehaviour>, Box<dyn Error>> {
    let key = identity::Keypair::ed25519_from_bytes(identity.0)?;
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&key)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    // A record carries its own signature, and is the same message whoever passes it on.
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id("/glance/gossip/1", gossipsub::Version::V1_1)
        .validation_mode(ValidationMode::Anonymous)
        .connection_handler_queue_len(MAX_QUEUED_GOSSIP_MESSAGES)
        // No offers of missed messages: without peer scoring, gossipsub remembers for ever each one
        // that it asked for and never got. Peers compare their records, and roots repeat themselves.
        .history_gossip(0)
        .message_id_fn(|message| MessageId::new(blake3::hash(&message.data).as_bytes()))
        .build()?;
    let mut gossip = gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config)?;
    gossip.subscribe(&IdentTopic::new(MEMBER_RECORDS_TOPIC))?;
    let behaviour = MemberGateBehaviour {
        gossip,
        members: HashSet::new(),
        connections: HashMap::new(),
        commands,
        events,
    };
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_CONNECTION_TIMEOUT)
        .with_max_negotiating_inbound_streams(256)
        // The first message goes out with the choice of protocol, which saves a round trip.
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(transport, behaviour, key.public().to_peer_id(), config))
}

struct SwarmDriver {
    swarm: Swarm<MemberGateBehaviour>,
    addresses: watch::Sender<Vec<Address>>,
    pending_dials: HashMap<ConnectionId, DialResultSender>,
}

// Here a send fails only if whoever asked has stopped waiting.
impl SwarmDriver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<SwarmCommand>) {
        let mut sweeps = tokio::time::interval(UNUSED_CONNECTION_CHECK_INTERVAL);
        loop {
            tokio::select! {
                // A change of members must take effect before the connection that follows it.
                biased;
                command = inbox.recv() => match command {
                    Some(command) => self.handle_command(command),
                    None => return,
                },
                _ = sweeps.tick() => self.close_unused_connections(),
                event = self.swarm.select_next_some() => self.handle_swarm_event(event),
            }
        }
    }

    fn close_unused_connections(&self) {
        let connections = self.swarm.behaviour().connections.values();
        connections
            .filter(|it| it.unused_for() > UNUSED_CONNECTION_TIMEOUT)
            .for_each(Connection::close);
    }

    fn handle_command(&mut self, command: SwarmCommand) {
        match command {
            SwarmCommand::Listen(socket, done) => {
                let _ = done.send(
                    self.swarm
                        .listen_on(to_multiaddr(socket))
                        .map(drop)
                        .map_err(|error| root_cause_message(&error)),
                );
            }
            SwarmCommand::Dial(node, socket, done) => {
                let Some(peer) = to_peer_id(node) else { return };
                // From a new port, or two nodes that dial each other at once can both fail.
                let options = DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(vec![to_multiaddr(socket)])
                    .allocate_new_port()
                    .build();
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => drop(self.pending_dials.insert(id, done)),
                    Err(error) => drop(done.send(Err(describe_dial_error(&error)))),
                }
            }
            SwarmCommand::Close(id) => drop(self.swarm.close_connection(id)),
            SwarmCommand::SetMembers(members) => {
                let former =
                    std::mem::replace(&mut self.swarm.behaviour_mut().members, members.clone());
                for peer in former.difference(&members).copied().filter_map(to_peer_id) {
                    let _ = self.swarm.disconnect_peer_id(peer);
                }
            }
            // It fails if no peer is listening yet, or if the record came by gossip. Neither matters.
            SwarmCommand::Publish(record) => drop(
                self.swarm
                    .behaviour_mut()
                    .gossip
                    .publish(IdentTopic::new(MEMBER_RECORDS_TOPIC), record.bytes()),
            ),
            SwarmCommand::Announce(announcement) => {
                let (gossip, topic) =
                    (&mut self.swarm.behaviour_mut().gossip, IdentTopic::new(ROOTS_TOPIC));
                let Some(announcement) = announcement else {
                    gossip.unsubscribe(&topic);
                    return;
                };
                let _ = gossip.subscribe(&topic);
                let _ = gossip.publish(topic, announcement.encode_to_vec());
            }
        }
    }

    fn handle_swarm_event(&mut self, event: SwarmEvent<gossipsub::Event>) {
        match event {
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                self.addresses.send_replace(
                    self.swarm.listeners().filter_map(Address::from_multiaddr).collect(),
                );
            }
            SwarmEvent::ConnectionEstablished { connection_id, .. } => {
                let connection = self
                    .swarm
                    .behaviour()
                    .connections
                    .get(&connection_id)
                    .cloned()
                    .ok_or(RpcError::Closed);
                if self
                    .pending_dials
                    .remove(&connection_id)
                    .is_some_and(|done| done.send(connection).is_err())
                {
                    self.swarm.close_connection(connection_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                let _ = self
                    .pending_dials
                    .remove(&connection_id)
                    .map(|done| done.send(Err(describe_dial_error(&error))));
            }
            SwarmEvent::Behaviour(gossipsub::Event::Message { message, .. })
                if message.topic.as_str() == ROOTS_TOPIC =>
            {
                if let Ok(announcement) = proto::Announcement::decode(&message.data[..])
                    && let Ok(node) = wire::decode_array(&announcement.node)
                {
                    let event = NetworkEvent::RootAnnounced(NodeId(node), announcement.run);
                    let _ = self.swarm.behaviour().events.send(event);
                }
            }
            SwarmEvent::Behaviour(gossipsub::Event::Message {
                propagation_source,
                message,
                ..
            }) => {
                if let (Some(from), Ok(record)) =
                    (to_node_id(propagation_source), MemberRecord::verify(&message.data))
                {
                    let _ = self
                        .swarm
                        .behaviour()
                        .events
                        .send(NetworkEvent::GossipedRecord { from, record });
                }
            }
            _ => {}
        }
    }
}

fn describe_dial_error(error: &DialError) -> RpcError {
    RpcError::Failed(match error {
        DialError::WrongPeerId { .. } | DialError::LocalPeerId { .. } => {
            "a different node answers there".into()
        }
        DialError::Transport(errors) => {
            errors.first().map_or_else(String::new, |(_, error)| root_cause_message(error))
        }
        other => root_cause_message(other),
    })
}

/// libp2p wraps a cause in several layers that add nothing for an operator.
fn root_cause_message(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).filter(|text| !text.is_empty()).last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::MemberLog;

    struct TestPeer {
        id: NodeId,
        network: Network,
        events: mpsc::UnboundedReceiver<NetworkEvent>,
    }

    async fn start_peer() -> TestPeer {
        let identity = NodeIdentity::generate();
        let (network, events) = Network::start(&identity).unwrap();
        network.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        TestPeer { id: identity.id(), network, events }
    }

    async fn connect(from: &TestPeer, to: &TestPeer) -> Connection {
        let address = to.network.listen_addresses.borrow()[0].to_multiaddress();
        from.network.connect(to.id, &[address]).await.unwrap()
    }

    #[tokio::test]
    async fn gossip_and_queries_are_for_members_alone() {
        let (host, mut member, mut stranger) =
            (start_peer().await, start_peer().await, start_peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        stranger.network.set_members([host.id].into());
        let intrusion = connect(&stranger, &host).await;
        let _link = connect(&member, &host).await;

        // Gossip that is published before the peers have exchanged subscriptions is lost.
        let mut again = tokio::time::interval(Duration::from_millis(20));
        let heard = loop {
            tokio::select! {
                _ = again.tick() => host.network.gossip_record(&MemberLog::found_cluster(&NodeIdentity::generate(), "a", 1).unwrap().records().next().unwrap()),
                event = member.events.recv() => break event,
            }
        };
        let mut query = intrusion.open(StreamProtocol::Query).await.unwrap();
        let refused = query.receiver.receive_reply(None).await;

        assert!(
            matches!(heard, Some(NetworkEvent::GossipedRecord { from, .. }) if from == host.id)
        );
        assert!(matches!(refused, Err(RpcError::Failed(_))));
        assert!(stranger.events.try_recv().is_err());
    }

    #[tokio::test]
    async fn a_connection_that_neither_end_uses_is_closed() {
        let (mut host, member) = (start_peer().await, start_peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        let (spare, used) = (connect(&member, &host).await, connect(&member, &host).await);

        for _ in 0..3 {
            tokio::time::pause();
            tokio::time::advance(UNUSED_CONNECTION_TIMEOUT / 2).await;
            tokio::time::resume();
            let mut call = used.open(StreamProtocol::Query).await.unwrap();
            call.sender.send_request(crate::rpc::RpcRequest::Stop).await.unwrap();
            assert!(matches!(host.events.recv().await, Some(NetworkEvent::IncomingCall(..))));
        }

        tokio::time::timeout(IDLE_CONNECTION_TIMEOUT / 2, spare.closed()).await.unwrap();
        assert!(!used.is_closed());
    }

    #[tokio::test]
    async fn pending_reads_and_writes_fail_when_this_end_closes_the_connection() {
        let (mut host, member) = (start_peer().await, start_peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        let connection = connect(&member, &host).await;
        let mut ours = connection.open(StreamProtocol::Store).await.unwrap();
        ours.sender.send_bytes(b"?").await.unwrap();
        let Some(NetworkEvent::IncomingCall(_, _, mut theirs)) = host.events.recv().await else {
            panic!()
        };
        theirs.sender.send_bytes(b"!").await.unwrap();
        ours.receiver.read_timeout = None;
        ours.receiver.receive_bytes(1).await.unwrap();
        let reading = tokio::spawn(async move { ours.receiver.receive_bytes(1).await.map(drop) });
        let writing = tokio::spawn(async move { ours.sender.send_bytes(&vec![0; 8 << 20]).await });
        // Too little for the writer to be granted more than Yamux's first 256 KiB.
        theirs.receiver.receive_bytes(64 << 10).await.unwrap();

        connection.close();

        for waiting in [reading, writing] {
            let outcome = tokio::time::timeout(IDLE_CONNECTION_TIMEOUT, waiting)
                .await
                .expect("it still waits");
            assert!(matches!(outcome, Ok(Err(RpcError::Closed))), "{outcome:?}");
        }
    }
}
