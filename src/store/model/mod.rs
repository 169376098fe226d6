//! The types that all parts of the object store share: what is stored, what nodes send each other,
//! and which nodes are the replicas of what. Nothing here touches a disk or the network.
//!
//! | file | its one job |
//! | --- | --- |
//! | [`key`], [`object`], [`block`] | describe keys, the records of objects, and their blocks |
//! | [`message`], [`reports`], [`error`] | describe what the stores of two nodes send each other |
//! | [`layouts`], [`cluster_view`] | derive the replicas of each key from the member records |
//! | [`environment`], [`settings`] | describe what the store is given by the node that runs it |

mod block;
mod cluster_view;
mod environment;
mod error;
mod key;
mod layouts;
mod message;
mod object;
mod reports;
mod settings;

pub use block::{BLOCK_BYTES, BlockHash, BlockId, BlockLabel, ObjectBlock, UploadId};
pub use cluster_view::ClusterView;
pub use environment::{EnvironmentError, NodeStopping, StoreEnvironment};
pub use error::StoreError;
pub use key::{ObjectKey, PartId};
pub use layouts::{LayoutHistory, LayoutVersion};
pub use message::{RepairHint, StoreOperation, StoreRequest, StoreResponse};
pub use object::{
    ListedObject, MAX_INLINE_BYTES, MAX_OBJECT_BLOCKS, MAX_OBJECT_BYTES, ObjectContent,
    ObjectMetadata, ObjectPart, ObjectRecord, ObjectVersion, RecordPage, ReplicatedItem,
};
pub use reports::{BlockLocation, MaintenanceReport, StoreUsage};
pub use settings::StoreSettings;
