//! Carries calls between nodes, and from a client to its node. No other module sees libp2p or the wire
//! format.
//!
//! A [`Network`] makes a [`Connection`] to a peer. A connection opens an [`RpcChannel`] for each call,
//! and the channel carries that call's messages. The Unix socket carries its calls on the same kind of
//! channel.
//!
//! | module | adds to a channel the messages for |
//! | --- | --- |
//! | [`calls`] | queries, status, invites and auth tokens |
//! | [`membership`] | joining the cluster, and synchronising member logs |
//! | [`hierarchy_batches`] | maintaining the hierarchy and its summaries |
//! | [`store_frames`] | the object store, and an operator's commands for it |

mod address;
mod behaviour;
mod calls;
mod channel;
pub mod client;
mod connection_handle;
mod connection_stream;
pub mod connections;
mod error;
mod event;
mod hierarchy_batches;
mod membership;
mod negotiation;
mod network;
#[cfg(test)]
mod release_tests;
mod status;
mod store_commands;
mod store_frames;
mod streams;
mod swarm;
mod wire;

pub use address::NodeAddress;
pub use calls::{RpcReply, RpcRequest};
pub use channel::{MAX_REQUEST_BYTES, MessageReceiver, MessageSender, RpcChannel, SILENCE_TIMEOUT};
pub use connection_handle::{Connection, StreamProtocol};
pub use error::RpcError;
pub use event::NetworkEvent;
pub use hierarchy_batches::HierarchyBatch;
pub use membership::{
    MembershipMessage, MembershipRefusal, RefusalKind, SyncHello, SyncHelloReply,
};
#[cfg(any(test, feature = "lab"))]
pub use negotiation::StoreEncoding;
pub use network::Network;
pub use status::{ClusterStatus, MemberStatus, NodeStatus, StatusOptions};
pub use store_commands::{
    CommandExtension, DataMoveOptions, ExtendedMessage, LayoutCommand, StoreCommand,
    StoreCommandReply,
};
pub use wire::fingerprints::DirectoryInRoot;
