//! This node's peers: who the members are, and the connection to each of them.
//!
//! Code that calls other nodes is handed a [`ClusterHandle`]. Connections are opened on demand and closed
//! when idle by the [`ConnectionSupervisor`], which also detects peers that are down. The
//! [`PeerProber`] has it check the peers that nothing else calls.

mod local_membership;
mod membership_sync;
mod peers;
mod pool;
mod prober;
mod supervisor;

pub use local_membership::LocalMembership;
pub use membership_sync::{handle_sync_request, sync_with_connected_peers, sync_with_peer};
pub use peers::{ClusterHandle, NodeCloned, NodeRemoved};
pub use pool::PeerPoolEntry;
pub use prober::PeerProber;
pub use supervisor::ConnectionSupervisor;

pub(super) use pool::ConnectionLease;
