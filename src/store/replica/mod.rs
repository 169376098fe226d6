//! The records and blocks that this node stores, and its responses to requests for them. Nothing
//! here calls another node.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`local_replica`] | own the index and the disks, and change them off the runtime's threads |
//! | [`handler`] | carry out a request from a store client |
//! | [`limiter`] | bound the requests in progress, and notice a disk that hangs |
//! | [`index`], [`group_commit`] | store records durably, and let concurrent writes share a sync |
//! | [`disks`] | store blocks durably |
//! | [`watermarks`] | notice an index that was restored from a backup |

pub(super) mod disks;
mod error;
mod group_commit;
mod handler;
pub(super) mod index;
pub(super) mod limiter;
mod local_replica;
mod watermarks;

pub use error::ReplicaError;
pub use local_replica::LocalReplica;
