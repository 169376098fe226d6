//! The libp2p behaviour that decides, as each connection is made, what it may carry.
//!
//! A connection to a member carries gossip and every kind of stream. A connection to a non-member
//! carries only the streams on which it can present an invite or an admission, and is hidden from
//! gossipsub.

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

use super::connection_handle::Connection;
use super::event::NetworkEvent;
use super::streams::StreamHandler;
use crate::cluster::membership::NodeId;

/// The most connections that non-members may hold at once.
const MAX_NON_MEMBER_CONNECTIONS: usize = 256;

/// Returns libp2p's id for a node, unless the node's id is not a valid public key.
pub fn to_peer_id(node: NodeId) -> Option<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(&node.0).ok()?;
    Some(PublicKey::from(key).to_peer_id())
}

/// Recovers a node's id from libp2p's. This works because an Ed25519 peer id holds the public key
/// itself, and not a hash of it.
pub fn to_node_id(peer: PeerId) -> Option<NodeId> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(NodeId(key.try_into_ed25519().ok()?.to_bytes()))
}

/// Wraps gossipsub so that only members reach it, and gives each connection its stream handler.
pub struct MemberGateBehaviour {
    pub gossip: gossipsub::Behaviour,
    /// The members of the cluster. Only their new connections carry gossip and every kind of
    /// stream.
    pub members: HashSet<NodeId>,
    pub connections: HashMap<ConnectionId, Connection>,
    pub close_requests: mpsc::UnboundedSender<ConnectionId>,
    pub events: mpsc::UnboundedSender<NetworkEvent>,
}

type GossipHandler = THandler<gossipsub::Behaviour>;

impl MemberGateBehaviour {
    /// Registers a new connection, and returns its handler. `new_gossip_handler` is called only if
    /// the peer is a member.
    fn new_connection_handler(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        new_gossip_handler: impl FnOnce(
            &mut gossipsub::Behaviour,
        ) -> Result<GossipHandler, ConnectionDenied>,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        let node =
            to_node_id(peer).ok_or_else(|| ConnectionDenied::new("not an Ed25519 identity"))?;
        let is_trusted = self.members.contains(&node);
        if !is_trusted && self.non_member_connection_count() >= MAX_NON_MEMBER_CONNECTIONS {
            return Err(ConnectionDenied::new("too many non-members"));
        }
        let gossip = if is_trusted {
            Either::Left(new_gossip_handler(&mut self.gossip)?)
        } else {
            Either::Right(dummy::ConnectionHandler)
        };
        let (connection, open_requests) =
            Connection::new(id, node, is_trusted, self.close_requests.clone());
        self.connections.insert(id, connection.clone());
        Ok(StreamHandler::new(connection, open_requests, self.events.clone()).select(gossip))
    }

    fn is_member_connection(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|connection| connection.was_peer_member_at_connect)
    }

    fn non_member_connection_count(&self) -> usize {
        self.connections
            .values()
            .filter(|connection| !connection.was_peer_member_at_connect)
            .count()
    }

    /// Counts the other connections to `peer` that gossipsub knows of. libp2p's own count includes
    /// those made while the peer was a non-member, which are hidden from gossipsub.
    fn other_member_connection_count(&self, id: ConnectionId, peer: PeerId) -> usize {
        let node = to_node_id(peer);
        self.connections
            .iter()
            .filter(|(other, connection)| {
                **other != id
                    && connection.was_peer_member_at_connect
                    && Some(connection.peer) == node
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
            FromSwarm::ConnectionEstablished(event)
                if self.is_member_connection(event.connection_id) =>
            {
                let other_established =
                    self.other_member_connection_count(event.connection_id, event.peer_id);
                self.gossip.on_swarm_event(FromSwarm::ConnectionEstablished(
                    ConnectionEstablished { other_established, ..event },
                ));
            }
            FromSwarm::ConnectionClosed(event) => {
                let closed = self.connections.remove(&event.connection_id);
                if closed.is_some_and(|connection| connection.was_peer_member_at_connect) {
                    let remaining_established =
                        self.other_member_connection_count(event.connection_id, event.peer_id);
                    self.gossip.on_swarm_event(FromSwarm::ConnectionClosed(ConnectionClosed {
                        remaining_established,
                        ..event
                    }));
                }
            }
            FromSwarm::AddressChange(AddressChange { connection_id, .. })
                if self.is_member_connection(connection_id) =>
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
                    if self.is_member_connection(id) =>
                {
                    Poll::Ready(ToSwarm::NotifyHandler {
                        peer_id,
                        handler: One(id),
                        event: Either::Right(Either::Left(event)),
                    })
                }
                ToSwarm::GenerateEvent(event) => Poll::Ready(ToSwarm::GenerateEvent(event)),
                // gossipsub must not choose whom to dial, nor send anything to a non-member.
                _ => continue,
            };
        }
    }
}
