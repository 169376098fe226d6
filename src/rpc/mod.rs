//! libp2p and the wire format, which no other module sees.
//!
//! A [`Network`] makes [`Connection`]s, a connection opens [`Channel`]s, and a channel carries the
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
pub use calls::{MemberStatus, Members, Presence, Reply, Request, RootDirectory};
pub use channel::{
    Channel, MAX_REQUEST, MAX_STRANGER_MESSAGE, NetError, Receiver, SILENCE, Sender,
};
pub use hierarchy_batches::Batch;
pub use membership::{Greeting, Hello, Refusal, RefusalKind, Welcome};
pub use store_commands::{Caution, Extended, Extension, Order, Outcome, Reshape};
pub use streams::{Connection, Protocol};
pub use swarm::{Event, Network};
