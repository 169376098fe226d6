//! Builds and drives the libp2p swarm: TCP, Noise and Yamux, with gossipsub to spread member records
//! and the announcements of the hierarchy's roots.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use libp2p::core::Transport;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId, ValidationMode};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{PeerId, Swarm, identity, noise, tcp, yamux};
use prost::Message as _;
use tokio::sync::{mpsc, oneshot, watch};

use super::address::{NodeAddress, to_multiaddr};
use super::behaviour::{MemberGateBehaviour, to_node_id, to_peer_id};
use super::connection_handle::Connection;
use super::error::RpcError;
use super::event::NetworkEvent;
use super::wire::{decode_node_id, proto};
use crate::cluster::membership::{MemberRecord, NodeId, NodeSecretKey};

const MEMBER_RECORDS_TOPIC: &str = "glance/members/1";
const ROOTS_TOPIC: &str = "glance/roots/1";
/// The most gossip messages queued for one peer. After a few failed streams gossipsub stops sending
/// on a connection, but goes on queueing for it.
const MAX_QUEUED_GOSSIP_MESSAGES: usize = 128;
const MAX_NEGOTIATING_INBOUND_STREAMS: usize = 256;
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long libp2p keeps a connection that has no streams. Members close the connections that they
/// are done with, so this mainly ends those of non-members.
pub(super) const STREAMLESS_CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a connection is kept on which neither end has made a call. Gossip's streams keep a
/// member's connection from ever being idle for libp2p. A node that wants a connection sends a hello
/// on it far more often than this, so one without calls is a duplicate, or its peer is gone.
pub(super) const UNUSED_CONNECTION_TIMEOUT: Duration = Duration::from_secs(40);
const UNUSED_CONNECTION_CHECK_INTERVAL: Duration = Duration::from_secs(10);

type DialResultSender = oneshot::Sender<Result<Connection, RpcError>>;

/// What the handle to the network asks of the task that owns the swarm.
pub(super) enum SwarmCommand {
    Listen { socket: SocketAddr, result: oneshot::Sender<Result<(), RpcError>> },
    Dial { node: NodeId, socket: SocketAddr, result: DialResultSender },
    SetMembers(HashSet<NodeId>),
    GossipRecord(MemberRecord),
    AnnounceAsRoot(proto::NodeIncarnation),
    StopAnnouncingAsRoot,
}

/// Owns the swarm, and runs it in a task of its own.
pub(super) struct SwarmDriver {
    swarm: Swarm<MemberGateBehaviour>,
    close_requests: mpsc::UnboundedReceiver<ConnectionId>,
    listen_addresses: watch::Sender<Vec<NodeAddress>>,
    pending_dials: HashMap<ConnectionId, DialResultSender>,
}

fn build_gossip() -> Result<gossipsub::Behaviour, Box<dyn Error>> {
    // Messages are anonymous and identified by their content. A member record carries its own
    // signature, and is the same message whoever passes it on.
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id("/glance/gossip/1", gossipsub::Version::V1_1)
        .validation_mode(ValidationMode::Anonymous)
        .connection_handler_queue_len(MAX_QUEUED_GOSSIP_MESSAGES)
        // Missed messages are not offered again. Without peer scoring, gossipsub remembers for ever
        // each one that it asked for and never got. Nothing is lost by this, because peers
        // synchronise their member logs and roots repeat their announcements.
        .history_gossip(0)
        .message_id_fn(|message| MessageId::new(blake3::hash(&message.data).as_bytes()))
        .build()?;
    let mut gossip = gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config)?;
    gossip.subscribe(&IdentTopic::new(MEMBER_RECORDS_TOPIC))?;
    Ok(gossip)
}

impl SwarmDriver {
    pub fn new(
        identity: &NodeSecretKey,
        events: mpsc::UnboundedSender<NetworkEvent>,
        listen_addresses: watch::Sender<Vec<NodeAddress>>,
    ) -> Result<Self, Box<dyn Error>> {
        let key = identity::Keypair::ed25519_from_bytes(identity.0)?;
        let transport = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
            .upgrade(Version::V1)
            .authenticate(noise::Config::new(&key)?)
            .multiplex(yamux::Config::default())
            .timeout(HANDSHAKE_TIMEOUT)
            .boxed();
        let (close_request_sender, close_requests) = mpsc::unbounded_channel();
        let behaviour = MemberGateBehaviour {
            gossip: build_gossip()?,
            members: HashSet::new(),
            connections: HashMap::new(),
            close_requests: close_request_sender,
            events,
        };
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(STREAMLESS_CONNECTION_TIMEOUT)
            .with_max_negotiating_inbound_streams(MAX_NEGOTIATING_INBOUND_STREAMS)
            // The first message goes out with the choice of protocol, which saves a round trip.
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let swarm = Swarm::new(transport, behaviour, key.public().to_peer_id(), config);
        Ok(Self { swarm, close_requests, listen_addresses, pending_dials: HashMap::new() })
    }

    /// Runs the swarm until every sender of `commands` has been dropped.
    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<SwarmCommand>) {
        let mut unused_checks = tokio::time::interval(UNUSED_CONNECTION_CHECK_INTERVAL);
        loop {
            tokio::select! {
                // Commands go first, so that a new member is known as one before its connection is
                // seen.
                biased;
                command = commands.recv() => match command {
                    Some(command) => self.handle_command(command),
                    None => return,
                },
                Some(id) = self.close_requests.recv() => {
                    self.swarm.close_connection(id);
                }
                _ = unused_checks.tick() => self.close_unused_connections(),
                event = self.swarm.select_next_some() => self.handle_swarm_event(event),
            }
        }
    }

    fn close_unused_connections(&self) {
        for connection in self.swarm.behaviour().connections.values() {
            if connection.time_since_stream_opened() > UNUSED_CONNECTION_TIMEOUT {
                connection.close();
            }
        }
    }

    fn gossipsub_mut(&mut self) -> &mut gossipsub::Behaviour {
        &mut self.swarm.behaviour_mut().gossip
    }

    fn handle_command(&mut self, command: SwarmCommand) {
        match command {
            SwarmCommand::Listen { socket, result } => {
                let outcome = match self.swarm.listen_on(to_multiaddr(socket)) {
                    Ok(_) => Ok(()),
                    Err(error) => Err(RpcError::Failed(root_cause_message(&error))),
                };
                // The send fails only if the caller has stopped waiting.
                let _ = result.send(outcome);
            }
            SwarmCommand::Dial { node, socket, result } => self.dial(node, socket, result),
            SwarmCommand::SetMembers(members) => self.set_members(members),
            SwarmCommand::GossipRecord(record) => {
                // Publishing fails if no peer has subscribed yet, or if the record itself came by
                // gossip. Neither matters, because peers also synchronise their member logs.
                let _ = self
                    .gossipsub_mut()
                    .publish(IdentTopic::new(MEMBER_RECORDS_TOPIC), record.signed_bytes());
            }
            SwarmCommand::AnnounceAsRoot(announcement) => {
                // Publishing fails while no other root has subscribed. The announcement is repeated
                // every second, so a failure of either step needs no handling.
                let topic = IdentTopic::new(ROOTS_TOPIC);
                let _ = self.gossipsub_mut().subscribe(&topic);
                let _ = self.gossipsub_mut().publish(topic, announcement.encode_to_vec());
            }
            SwarmCommand::StopAnnouncingAsRoot => {
                self.gossipsub_mut().unsubscribe(&IdentTopic::new(ROOTS_TOPIC));
            }
        }
    }

    fn dial(&mut self, node: NodeId, socket: SocketAddr, result: DialResultSender) {
        let Some(peer) = to_peer_id(node) else { return };
        // The dial uses a new port. From their listening ports, two nodes that dial each other at
        // the same time can both fail.
        let options = DialOpts::peer_id(peer)
            .condition(PeerCondition::Always)
            .addresses(vec![to_multiaddr(socket)])
            .allocate_new_port()
            .build();
        let id = options.connection_id();
        self.pending_dials.insert(id, result);
        if let Err(error) = self.swarm.dial(options) {
            self.fail_dial(id, &error);
        }
    }

    fn fail_dial(&mut self, id: ConnectionId, error: &DialError) {
        if let Some(result) = self.pending_dials.remove(&id) {
            // The send fails only if the caller has stopped waiting.
            let _ = result.send(Err(dial_error_to_rpc_error(error)));
        }
    }

    /// Hands a new connection to the caller that dialled it, or closes it if the caller has gone.
    fn complete_dial(&mut self, id: ConnectionId) {
        let Some(result) = self.pending_dials.remove(&id) else { return };
        let connection = self.swarm.behaviour().connections.get(&id).cloned();
        if result.send(connection.ok_or(RpcError::Closed)).is_err() {
            self.swarm.close_connection(id);
        }
    }

    fn set_members(&mut self, members: HashSet<NodeId>) {
        let former = std::mem::replace(&mut self.swarm.behaviour_mut().members, members.clone());
        for peer in former.difference(&members).copied().filter_map(to_peer_id) {
            // This fails only if there is no connection to the peer.
            let _ = self.swarm.disconnect_peer_id(peer);
        }
    }

    fn handle_swarm_event(&mut self, event: SwarmEvent<gossipsub::Event>) {
        match event {
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                let addresses = self.swarm.listeners().filter_map(NodeAddress::from_multiaddr);
                self.listen_addresses.send_replace(addresses.collect());
            }
            SwarmEvent::ConnectionEstablished { connection_id, .. } => {
                self.complete_dial(connection_id);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.fail_dial(connection_id, &error);
            }
            SwarmEvent::Behaviour(gossipsub::Event::Message {
                propagation_source,
                message,
                ..
            }) => {
                if let Some(event) = decode_gossip(propagation_source, &message) {
                    // The send fails only if the node is shutting down.
                    let _ = self.swarm.behaviour().events.send(event);
                }
            }
            _ => {}
        }
    }
}

/// Returns the event for a gossip message, or `None` if the message is malformed or badly signed.
fn decode_gossip(from: PeerId, message: &gossipsub::Message) -> Option<NetworkEvent> {
    if message.topic.as_str() == ROOTS_TOPIC {
        let announcement = proto::NodeIncarnation::decode(&message.data[..]).ok()?;
        let root = decode_node_id(&announcement.node).ok()?;
        return Some(NetworkEvent::RootAnnounced(root, announcement.incarnation));
    }
    let record = MemberRecord::verify(&message.data).ok()?;
    Some(NetworkEvent::GossipedRecord { from: to_node_id(from)?, record })
}

fn dial_error_to_rpc_error(error: &DialError) -> RpcError {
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

/// Returns the text of an error's innermost cause. libp2p wraps a cause in several layers that add
/// nothing for an operator.
fn root_cause_message(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).filter(|text| !text.is_empty()).last().unwrap_or_default()
}
