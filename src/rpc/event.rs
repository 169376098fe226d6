//! The events that the network delivers to the node.

use super::channel::RpcChannel;
use super::connection_handle::{Connection, StreamProtocol};
use crate::cluster::membership::{MemberRecord, NodeId};

/// Something that a peer has sent without being asked.
pub enum NetworkEvent {
    /// A peer has opened a stream, and waits for this node to serve the call on it.
    IncomingCall(Connection, StreamProtocol, RpcChannel),
    /// A peer has passed on a member record by gossip. Its signature has been verified.
    GossipedRecord { from: NodeId, record: MemberRecord },
    /// A node has announced that it is a root of the hierarchy. The number is its incarnation,
    /// which it chooses at random each time that it starts.
    RootAnnounced(NodeId, u32),
}
