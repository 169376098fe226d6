//! What the object store needs from the node that runs it: the network, the member records,
//! threads, the clock and random numbers. These are behind a trait so that a simulator can replace
//! them.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::message::{StoreRequest, StoreResponse};
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, Roster};

/// The error for work that was dropped unfinished because the node is shutting down.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("the node is stopping")]
pub struct NodeStopping;

/// A failure in the node that runs the store. The store only ever shows its text.
pub type EnvironmentError = Box<dyn std::error::Error + Send + Sync>;

/// The services of the node that runs the store. The daemon and the simulator each implement it.
pub trait StoreEnvironment: Send + Sync {
    /// Sends a request to the store of another node, and waits for the response.
    fn call_peer(
        &self,
        peer: NodeId,
        request: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, EnvironmentError>>;

    /// Exchanges member records with a peer, so that both nodes have all that either had.
    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()>;

    /// Returns the member records that this node has, and the roster that follows from them.
    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>);

    /// Signs the changes as member records. They must be on disk before any peer hears of them.
    fn sign_changes(&self, changes: Vec<MemberChange>) -> Result<(), EnvironmentError>;

    /// Starts work that may wait for a disk, on a thread where that delays nothing else.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);

    /// Returns the time in microseconds since 1970. The store loses no data if this clock is wrong.
    fn now_micros(&self) -> u64;

    /// Returns a uniformly random number.
    fn random(&self) -> u128;
}
