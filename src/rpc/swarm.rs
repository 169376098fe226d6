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

use super::address::multiaddr;
use super::behaviour::{Behaviour, node_id, peer_id};
use super::wire::{self, proto};
use super::{Address, Channel, Connection, NetError, Protocol};
use crate::cluster::membership::{Identity, NodeId, Record};

const TOPIC: &str = "glance/members/1";
const ROOTS_TOPIC: &str = "glance/roots/1";
/// gossipsub silently loses messages near its limit of 64 KiB. A larger record than this spreads
/// only when peers compare records, which neighbours do as soon as theirs differ.
const MAX_GOSSIP: usize = 24 << 10;
/// For each peer. After a few failed streams gossipsub sends no more on a connection, but goes on queueing.
const MOST_GOSSIP_QUEUED: usize = 128;
const HANDSHAKE: Duration = Duration::from_secs(5);
/// Nodes close the links that they are done with, so this is for those of strangers.
const IDLE: Duration = Duration::from_secs(15);
/// Gossip's streams keep a member's connection from ever being idle. An end that wants one says hello
/// on it far more often than this, so one without a call is a spare, or leads nowhere.
const ABANDONED: Duration = Duration::from_secs(40);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

pub enum Event {
    /// A peer has opened a stream.
    Call(Connection, Protocol, Channel),
    Gossip {
        from: NodeId,
        record: Record,
    },
    /// This run of this node is a root.
    Announced(NodeId, u32),
}

type Dialled = oneshot::Sender<Result<Connection, NetError>>;

pub(super) enum Command {
    Listen(SocketAddr, oneshot::Sender<Result<(), String>>),
    Dial(NodeId, SocketAddr, Dialled),
    Close(ConnectionId),
    SetMembers(HashSet<NodeId>),
    Publish(Record),
    /// On the roots' channel or, with `None`, no more.
    Announce(Option<proto::Announcement>),
}

/// Dropping the last clone stops the network and closes its connections.
#[derive(Clone)]
pub struct Network {
    commands: mpsc::UnboundedSender<Command>,
    /// One for each interface, if it listens on all. They may change.
    pub listening: watch::Receiver<Vec<Address>>,
}

impl Network {
    pub fn start(identity: &Identity) -> Result<(Self, mpsc::UnboundedReceiver<Event>), NetError> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let (events, outbox) = mpsc::unbounded_channel();
        let (addresses, listening) = watch::channel(Vec::new());
        let swarm = build(identity, commands.downgrade(), events)
            .map_err(|error| NetError::Failed(error.to_string()))?;
        tokio::spawn(Driver { swarm, addresses, dials: HashMap::new() }.run(inbox));
        Ok((Self { commands, listening }, outbox))
    }

    fn command(&self, command: Command) {
        // The driver outlives every handle, unless the runtime is shutting down.
        let _ = self.commands.send(command);
    }

    pub async fn listen(&self, address: &Address) -> Result<(), NetError> {
        let resolved = address.resolve().await?.into_iter().min_by_key(SocketAddr::is_ipv6);
        let socket = resolved.ok_or_else(|| NetError::Failed("the name has no address".into()))?;
        // libp2p sets SO_REUSEPORT, so it would share a port with another node without a word.
        drop(std::net::TcpListener::bind(socket)?);
        let (done, result) = oneshot::channel();
        self.command(Command::Listen(socket, done));
        result.await.map_err(|_| NetError::Closed)?.map_err(NetError::Failed)?;
        let mut listening = self.listening.clone();
        let first =
            tokio::time::timeout(HANDSHAKE, listening.wait_for(|addresses| !addresses.is_empty()))
                .await;
        first
            .ok()
            .and_then(Result::ok)
            .map(drop)
            .ok_or_else(|| NetError::Failed("no network interface is up".into()))
    }

    /// Dials every address at once, and keeps the first at which `node` answers. Each is a dial
    /// of its own, since libp2p gives up on all if a wrong peer answers first at one.
    pub async fn connect(
        &self,
        node: NodeId,
        addresses: &[String],
    ) -> Result<Connection, NetError> {
        let dial = |address: Address| async move {
            let failed = |error: NetError| NetError::Failed(format!("{address}: {error}"));
            let sockets = address.resolve().await.map_err(|error| failed(error.into()))?;
            let dials = sockets.into_iter().map(|socket| {
                let (done, result) = oneshot::channel();
                self.command(Command::Dial(node, socket, done));
                async { result.await.map_err(|_| NetError::Closed)? }
            });
            first_success(dials).await.map_err(failed)
        };
        first_success(addresses.iter().filter_map(|address| address.parse().ok()).map(dial)).await
    }

    /// Says whose connections to trust from now on, and closes those of anyone who has left.
    pub fn set_members(&self, members: HashSet<NodeId>) {
        self.command(Command::SetMembers(members));
    }

    /// Joins the roots' channel, if need be, and says there that this run of this node is one.
    pub fn announce(&self, node: NodeId, run: u32) {
        let announcement =
            proto::Announcement { node: node.0.to_vec(), run, nonce: rand::random() };
        self.command(Command::Announce(Some(announcement)));
    }

    pub fn leave_the_roots(&self) {
        self.command(Command::Announce(None));
    }

    pub fn publish(&self, record: &Record) {
        if record.bytes().len() <= MAX_GOSSIP {
            self.command(Command::Publish(record.clone()));
        }
    }
}

async fn first_success<F>(attempts: impl Iterator<Item = F>) -> Result<Connection, NetError>
where
    F: Future<Output = Result<Connection, NetError>> + Send,
{
    let attempts: Vec<_> = attempts.map(FutureExt::boxed).collect();
    if attempts.is_empty() {
        return Err(NetError::Failed("no address is known for it".into()));
    }
    Ok(futures::future::select_ok(attempts).await?.0)
}

fn build(
    identity: &Identity,
    commands: mpsc::WeakUnboundedSender<Command>,
    events: mpsc::UnboundedSender<Event>,
) -> Result<Swarm<Behaviour>, Box<dyn Error>> {
    let key = identity::Keypair::ed25519_from_bytes(identity.0)?;
    let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&key)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE)
        .boxed();
    // A record carries its own signature, and is the same message whoever passes it on.
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id("/glance/gossip/1", gossipsub::Version::V1_1)
        .validation_mode(ValidationMode::Anonymous)
        .connection_handler_queue_len(MOST_GOSSIP_QUEUED)
        // No offers of missed messages: without peer scoring, gossipsub remembers for ever each one
        // that it asked for and never got. Peers compare their records, and roots repeat themselves.
        .history_gossip(0)
        .message_id_fn(|message| MessageId::new(blake3::hash(&message.data).as_bytes()))
        .build()?;
    let mut gossip = gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config)?;
    gossip.subscribe(&IdentTopic::new(TOPIC))?;
    let behaviour = Behaviour {
        gossip,
        members: HashSet::new(),
        connections: HashMap::new(),
        commands,
        events,
    };
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE)
        .with_max_negotiating_inbound_streams(256)
        // The first message goes out with the choice of protocol, which saves a round trip.
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(transport, behaviour, key.public().to_peer_id(), config))
}

struct Driver {
    swarm: Swarm<Behaviour>,
    addresses: watch::Sender<Vec<Address>>,
    dials: HashMap<ConnectionId, Dialled>,
}

// Here a send fails only if whoever asked has stopped waiting.
impl Driver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        let mut sweeps = tokio::time::interval(SWEEP_EVERY);
        loop {
            tokio::select! {
                // A change of members must take effect before the connection that follows it.
                biased;
                command = inbox.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return,
                },
                _ = sweeps.tick() => self.close_abandoned(),
                event = self.swarm.select_next_some() => self.react(event),
            }
        }
    }

    fn close_abandoned(&self) {
        let connections = self.swarm.behaviour().connections.values();
        connections.filter(|it| it.unused_for() > ABANDONED).for_each(Connection::close);
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Listen(socket, done) => {
                let _ = done.send(
                    self.swarm
                        .listen_on(multiaddr(socket))
                        .map(drop)
                        .map_err(|error| innermost(&error)),
                );
            }
            Command::Dial(node, socket, done) => {
                let Some(peer) = peer_id(node) else { return };
                // From a new port, or two nodes that dial each other at once can both fail.
                let options = DialOpts::peer_id(peer)
                    .condition(PeerCondition::Always)
                    .addresses(vec![multiaddr(socket)])
                    .allocate_new_port()
                    .build();
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => drop(self.dials.insert(id, done)),
                    Err(error) => drop(done.send(Err(explain(&error)))),
                }
            }
            Command::Close(id) => drop(self.swarm.close_connection(id)),
            Command::SetMembers(members) => {
                let former =
                    std::mem::replace(&mut self.swarm.behaviour_mut().members, members.clone());
                for peer in former.difference(&members).copied().filter_map(peer_id) {
                    let _ = self.swarm.disconnect_peer_id(peer);
                }
            }
            // It fails if no peer is listening yet, or if the record came by gossip. Neither matters.
            Command::Publish(record) => drop(
                self.swarm.behaviour_mut().gossip.publish(IdentTopic::new(TOPIC), record.bytes()),
            ),
            Command::Announce(announcement) => {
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

    fn react(&mut self, event: SwarmEvent<gossipsub::Event>) {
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
                    .ok_or(NetError::Closed);
                if self
                    .dials
                    .remove(&connection_id)
                    .is_some_and(|done| done.send(connection).is_err())
                {
                    self.swarm.close_connection(connection_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                let _ =
                    self.dials.remove(&connection_id).map(|done| done.send(Err(explain(&error))));
            }
            SwarmEvent::Behaviour(gossipsub::Event::Message { message, .. })
                if message.topic.as_str() == ROOTS_TOPIC =>
            {
                if let Ok(announcement) = proto::Announcement::decode(&message.data[..])
                    && let Ok(node) = wire::array(&announcement.node)
                {
                    let event = Event::Announced(NodeId(node), announcement.run);
                    let _ = self.swarm.behaviour().events.send(event);
                }
            }
            SwarmEvent::Behaviour(gossipsub::Event::Message {
                propagation_source,
                message,
                ..
            }) => {
                if let (Some(from), Ok(record)) =
                    (node_id(propagation_source), Record::verify(&message.data))
                {
                    let _ = self.swarm.behaviour().events.send(Event::Gossip { from, record });
                }
            }
            _ => {}
        }
    }
}

fn explain(error: &DialError) -> NetError {
    NetError::Failed(match error {
        DialError::WrongPeerId { .. } | DialError::LocalPeerId { .. } => {
            "a different node answers there".into()
        }
        DialError::Transport(errors) => {
            errors.first().map_or_else(String::new, |(_, error)| innermost(error))
        }
        other => innermost(other),
    })
}

/// libp2p wraps a cause in several layers that add nothing for an operator.
fn innermost(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).filter(|text| !text.is_empty()).last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::Log;

    struct Peer {
        id: NodeId,
        network: Network,
        events: mpsc::UnboundedReceiver<Event>,
    }

    async fn peer() -> Peer {
        let identity = Identity::generate();
        let (network, events) = Network::start(&identity).unwrap();
        network.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        Peer { id: identity.id(), network, events }
    }

    async fn connect(from: &Peer, to: &Peer) -> Connection {
        let address = to.network.listening.borrow()[0].to_multiaddress();
        from.network.connect(to.id, &[address]).await.unwrap()
    }

    #[tokio::test]
    async fn gossip_and_queries_are_for_members_alone() {
        let (host, mut member, mut stranger) = (peer().await, peer().await, peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        stranger.network.set_members([host.id].into());
        let intrusion = connect(&stranger, &host).await;
        let _link = connect(&member, &host).await;

        // Gossip that is published before the peers have exchanged subscriptions is lost.
        let mut again = tokio::time::interval(Duration::from_millis(20));
        let heard = loop {
            tokio::select! {
                _ = again.tick() => host.network.publish(&Log::found(&Identity::generate(), "a", 1).unwrap().records().next().unwrap()),
                event = member.events.recv() => break event,
            }
        };
        let mut query = intrusion.open(Protocol::Query).await.unwrap();
        let refused = query.receiver.reply(None).await;

        assert!(matches!(heard, Some(Event::Gossip { from, .. }) if from == host.id));
        assert!(matches!(refused, Err(NetError::Failed(_))));
        assert!(stranger.events.try_recv().is_err());
    }

    #[tokio::test]
    async fn a_connection_that_neither_end_uses_is_closed() {
        let (mut host, member) = (peer().await, peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        let (spare, used) = (connect(&member, &host).await, connect(&member, &host).await);

        for _ in 0..3 {
            tokio::time::pause();
            tokio::time::advance(ABANDONED / 2).await;
            tokio::time::resume();
            let mut call = used.open(Protocol::Query).await.unwrap();
            call.sender.request(crate::rpc::Request::Stop).await.unwrap();
            assert!(matches!(host.events.recv().await, Some(Event::Call(..))));
        }

        tokio::time::timeout(IDLE / 2, spare.closed()).await.unwrap();
        assert!(!used.is_closed());
    }

    #[tokio::test]
    async fn whoever_waits_on_a_connection_learns_that_this_end_has_closed_it() {
        let (mut host, member) = (peer().await, peer().await);
        host.network.set_members([member.id].into());
        member.network.set_members([host.id].into());
        let connection = connect(&member, &host).await;
        let mut ours = connection.open(Protocol::Store).await.unwrap();
        ours.sender.send_bytes(b"?").await.unwrap();
        let Some(Event::Call(_, _, mut theirs)) = host.events.recv().await else { panic!() };
        theirs.sender.send_bytes(b"!").await.unwrap();
        ours.receiver.patience = None;
        ours.receiver.receive_bytes(1).await.unwrap();
        let reading = tokio::spawn(async move { ours.receiver.receive_bytes(1).await.map(drop) });
        let writing = tokio::spawn(async move { ours.sender.send_bytes(&vec![0; 8 << 20]).await });
        // Too little for the writer to be granted more than Yamux's first 256 KiB.
        theirs.receiver.receive_bytes(64 << 10).await.unwrap();

        connection.close();

        for waiting in [reading, writing] {
            let outcome = tokio::time::timeout(IDLE, waiting).await.expect("it still waits");
            assert!(matches!(outcome, Ok(Err(NetError::Closed))), "{outcome:?}");
        }
    }
}
