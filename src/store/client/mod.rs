//! Puts, gets, removals and listings, which any node can run. The client calls the replicas of each
//! record and block, and succeeds once a majority of them has responded in every live layout.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`objects`] | give users the operations on objects |
//! | [`upload`], [`download`], [`listing`] | run one put, get or listing |
//! | [`completion_markers`] | protect the parts of a multipart upload while it is being completed |
//! | [`access_keys`], [`buckets`] | store S3's access keys and buckets as hidden objects |
//! | [`records`] | read and write the record of one key on a quorum |
//! | [`quorum`], [`slow_replicas`] | call many replicas, and carry on without the slow ones |
//! | [`caller`] | call one replica, on this node or another |

mod access_keys;
mod buckets;
mod caller;
mod completion_markers;
mod download;
mod listing;
mod objects;
mod quorum;
mod records;
mod slow_replicas;
mod upload;

pub use access_keys::{AccessKey, AccessKeyStore};
pub use buckets::BucketStore;
pub use caller::{ReplicaCallError, ReplicaCaller};
pub use completion_markers::CompletionMarkers;
pub use objects::StoreClient;
pub use quorum::QuorumError;
pub use records::RecordClient;
