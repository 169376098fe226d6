//! The ways in which reading or changing a node's index of records can fail.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::envelope::StoredFileError;

/// The text of [`IndexError::MayLackRecords`]. Clients on other nodes recognise the error by it, so it
/// must not change.
pub const HAS_GAPS_MESSAGE: &str =
    "its index was damaged and may lack records, as `glance store check` explains";

/// Why the index could not be read or changed. It can be cloned, because all requests of one batch
/// share one outcome.
#[derive(Clone, Debug, thiserror::Error)]
pub enum IndexError {
    /// The index was rebuilt after damage, and may lack the record that was asked for.
    #[error("{HAS_GAPS_MESSAGE}")]
    MayLackRecords,
    /// The edits were refused, and none of them was made.
    #[error("the disk of {} is full", dir.display())]
    DiskFull { dir: PathBuf },
    /// The disk failed, and the file may well be intact.
    #[error("cannot use {}: {reason}", path.display())]
    Unavailable { path: PathBuf, reason: String },
    #[error("{} is damaged again ({reason}); see whether its disk is failing", path.display())]
    DamagedAfterRebuild { path: PathBuf, reason: String },
    #[error(
        "{} is damaged ({damage}), and cannot be rebuilt: {cause}; see that its disk works, and has \
         room for a second copy of it",
        path.display()
    )]
    RebuildFailed { path: PathBuf, damage: String, cause: Arc<redb::Error> },
    #[error("cannot read {}: {error}", path.display())]
    ReadManifest { path: PathBuf, error: Arc<std::io::Error> },
    /// The index or its manifest was written by a newer version of Glance.
    #[error("{0}")]
    NewerFormat(Arc<StoredFileError>),
}
