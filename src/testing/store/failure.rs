//! The reasons for which a run of the store's simulator can fail.

use super::oracle::ConsistencyViolation;
use crate::store::{MaintenanceError, StoreError};

/// What the simulator found to be wrong with the store.
#[derive(Debug, thiserror::Error)]
pub enum SimulationFailure {
    #[error(transparent)]
    Oracle(#[from] ConsistencyViolation),
    #[error("a block of the current {key} is on no disk")]
    LostBlock { key: String },
    /// An object cannot be read, although some disk still has a file for each of its blocks.
    #[error("{key} cannot be read: {reason}")]
    Unreadable { key: String, reason: String },
    /// An operation failed although the cluster had no faults at the time.
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Maintenance(#[from] MaintenanceError),
    #[error("{0}")]
    Other(String),
}

impl From<String> for SimulationFailure {
    fn from(reason: String) -> Self {
        Self::Other(reason)
    }
}
