//! libp2p and the wire format, which no other module sees.
//!
//! A [`Network`] makes [`Connection`]s, a connection opens [`RpcChannel`]s, and a channel carries the
//! messages of one call. The Unix socket carries the same calls on the same kind of channel.

mod address;
mod behaviour;
mod calls;
mod channel;
pub mod client;
mod connection_stream;
pub mod connections;
mod hierarchy_batches;
mod membership;
mod store_commands;
mod streams;
mod swarm;
mod wire;

pub use address::Address;
pub use calls::{ClusterStatus, DirectoryInRoot, MemberStatus, NodeStatus, RpcReply, RpcRequest};
pub use channel::{
    MAX_REQUEST_BYTES, MAX_UNAUTHENTICATED_MESSAGE_BYTES, MessageReceiver, MessageSender,
    RpcChannel, RpcError, SILENCE_TIMEOUT,
};
pub use hierarchy_batches::HierarchyBatch;
pub use membership::{MembershipMessage, MembershipRefusal, RefusalKind, SyncHello, SyncWelcome};
pub use store_commands::{
    ChangeOptions, CommandExtension, ExtendedMessage, LayoutCommand, StoreCommand,
    StoreCommandReply,
};
pub use streams::{Connection, StreamProtocol};
pub use swarm::{Network, NetworkEvent};
