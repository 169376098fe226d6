//! The ways in which a node can fail to carry out a request for its own records and blocks.

use super::disks::DiskError;
use super::index::IndexError;
use super::limiter::DiskHung;
use crate::store::model::NodeStopping;

/// Why this node's replica could not do something. Other nodes show the text after this node's
/// name, so "it" in a message means this node.
#[derive(Debug, thiserror::Error)]
pub enum ReplicaError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error(transparent)]
    DiskHung(#[from] DiskHung),
    #[error(transparent)]
    Stopping(#[from] NodeStopping),
    #[error("it took too long; a disk is slow, or hangs")]
    TimedOut,
    #[error("a block was damaged on the way")]
    BlockDamagedInTransit,
    #[error("its index was damaged, so it may have forgotten a write")]
    IntentsMayBeLost,
    #[error("a maintenance request was given to the replica")]
    NotAReplicaOperation,
}
