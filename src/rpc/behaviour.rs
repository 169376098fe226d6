//! Decides, as each connection is made, what it may carry.
//!
//! A member's carries gossip and every kind of stream. A stranger's carries only the streams on
//! which it can show an invite or an admission: gossipsub never hears of it.

use std::collections::{HashMap, HashSet};
use std::task::{Context, Poll};

use itertools::Either;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::identity::{PublicKey, ed25519};
use libp2p::swarm::behaviour::{AddressChange, ConnectionClosed, ConnectionEstablished};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerSelect, ConnectionId, FromSwarm,
    NetworkBehaviour, THandler, THandlerInEvent, THandlerOutEvent, ToSwarm, dummy,
};
use libp2p::{Multiaddr, PeerId, gossipsub};
use tokio::sync::mpsc;

use super::streams::StreamHandler;
use super::swarm::SwarmCommand;
use super::{Connection, NetworkEvent};
use crate::cluster::membership::NodeId;

/// The most connections that strangers may hold at once.
const MAX_UNAUTHENTICATED_CONNECTIONS: usize = 256;

pub fn to_peer_id(node: NodeId) -> Option<PeerId> {
    Some(PublicKey::from(ed25519::PublicKey::try_from_bytes(&node.0).ok()?).to_peer_id())
}

/// An Ed25519 peer id holds the key itself.
pub fn to_node_id(peer: PeerId) -> Option<NodeId> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(NodeId(key.try_into_ed25519().ok()?.to_bytes()))
}

pub struct MemberGateBehaviour {
    pub gossip: gossipsub::Behaviour,
    pub members: HashSet<NodeId>,
    pub connections: HashMap<ConnectionId, Connection>,
    pub(super) commands: mpsc::WeakUnboundedSender<SwarmCommand>,
    pub events: mpsc::UnboundedSender<NetworkEvent>,
}

type GossipHandler = THandler<gossipsub::Behaviour>;

impl MemberGateBehaviour {
    fn new_connection_handler(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        gossip: impl FnOnce(&mut gossipsub::Behaviour) -> Result<GossipHandler, ConnectionDenied>,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        let node =
            to_node_id(peer).ok_or_else(|| ConnectionDenied::new("not an Ed25519 identity"))?;
        let is_trusted = self.members.contains(&node);
        if !is_trusted
            && self.connections.values().filter(|connection| !connection.is_trusted).count()
                >= MAX_UNAUTHENTICATED_CONNECTIONS
        {
            return Err(ConnectionDenied::new("too many strangers"));
        }
        let gossip = if is_trusted {
            Either::Left(gossip(&mut self.gossip)?)
        } else {
            Either::Right(dummy::ConnectionHandler)
        };
        let (streams, connection) =
            StreamHandler::new(id, node, is_trusted, self.commands.clone(), self.events.clone());
        self.connections.insert(id, connection);
        Ok(streams.select(gossip))
    }

    fn is_trusted(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|connection| connection.is_trusted)
    }

    /// The other connections to this peer that gossipsub knows of.
    fn other_trusted_connection_count(&self, id: ConnectionId, peer: PeerId) -> usize {
        let node = to_node_id(peer);
        self.connections
            .iter()
            .filter(|(other, connection)| {
                **other != id && connection.is_trusted && Some(connection.peer) == node
            })
            .count()
    }
}

impl NetworkBehaviour for MemberGateBehaviour {
    type ConnectionHandler =
        ConnectionHandlerSelect<StreamHandler, Either<GossipHandler, dummy::ConnectionHandler>>;
    type ToSwarm = gossipsub::Event;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.new_connection_handler(id, peer, |gossip| {
            gossip.handle_established_inbound_connection(id, peer, local, remote)
        })
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.new_connection_handler(id, peer, |gossip| {
            gossip.handle_established_outbound_connection(id, peer, address, role, port_use)
        })
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionEstablished(event) if self.is_trusted(event.connection_id) => {
                let other_established =
                    self.other_trusted_connection_count(event.connection_id, event.peer_id);
                self.gossip.on_swarm_event(FromSwarm::ConnectionEstablished(
                    ConnectionEstablished { other_established, ..event },
                ));
            }
            FromSwarm::ConnectionClosed(event) => {
                let closed = self.connections.remove(&event.connection_id);
                if closed.is_some_and(|connection| connection.is_trusted) {
                    let remaining_established =
                        self.other_trusted_connection_count(event.connection_id, event.peer_id);
                    self.gossip.on_swarm_event(FromSwarm::ConnectionClosed(ConnectionClosed {
                        remaining_established,
                        ..event
                    }));
                }
            }
            FromSwarm::AddressChange(AddressChange { connection_id, .. })
                if self.is_trusted(connection_id) =>
            {
                self.gossip.on_swarm_event(event)
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        let Either::Right(Either::Left(event)) = event;
        self.gossip.on_connection_handler_event(peer, id, event);
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ToSwarm<gossipsub::Event, THandlerInEvent<Self>>> {
        use libp2p::swarm::NotifyHandler::One;
        loop {
            return match std::task::ready!(self.gossip.poll(cx)) {
                ToSwarm::NotifyHandler { peer_id, handler: One(id), event }
                    if self.is_trusted(id) =>
                {
                    Poll::Ready(ToSwarm::NotifyHandler {
                        peer_id,
                        handler: One(id),
                        event: Either::Right(Either::Left(event)),
                    })
                }
                ToSwarm::GenerateEvent(event) => Poll::Ready(ToSwarm::GenerateEvent(event)),
                // Whom to dial is not for gossipsub to say, and a stranger's handler must get nothing.
                _ => continue,
            };
        }
    }
}
