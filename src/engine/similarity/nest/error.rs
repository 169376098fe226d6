//! The errors of the similarity index.

use std::io;

use crate::base::envelope::StoredFileError;

/// The reason that the similarity index cannot be read or written. No data is lost, because the
/// index can always be rebuilt from the catalog.
#[derive(Debug, thiserror::Error)]
pub enum NestError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Stored(#[from] StoredFileError),
    /// A checksum or an offset in a segment file is wrong.
    #[error("a segment is not as it was written")]
    CorruptSegment,
    /// A search on another thread has failed to read a segment file.
    #[error("a segment is damaged")]
    DamageFoundBySearch,
    #[error("an empty table has no room")]
    TableFull,
}
