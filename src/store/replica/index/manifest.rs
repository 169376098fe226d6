//! The manifest: a small file beside the index that says what the index should hold.
//!
//! If the last commit fails its checksums after a crash, redb silently goes back to the commit
//! before. That is right for a commit that was interrupted, but loses acknowledged writes if the
//! commit was damaged. The manifest is written after each commit, so an index that is behind it has
//! lost something.
//!
//! The manifest is synced once a second, because a sync for each commit would slow small puts. So
//! after a power cut it may be behind the index or unreadable, but it is never ahead.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::debug;

use super::checked_file::is_lost_data_error;
use super::digest::{PossiblyLostKeys, RecordSetDigest};
use super::error::IndexError;
use super::totals::{INDEX_REMEDY, IndexTotals};
use crate::base::envelope::{self, Stored, StoredFileError};
use crate::base::migration::{FirstVersion, Versioned};
use crate::store::model::ObjectRecord;
use crate::store::replica::disks::{OpenFile, StoreFileSystem};

/// One incident in which a node's index was damaged or lost.
#[derive(Clone, Serialize, Deserialize)]
pub struct IndexDamage {
    /// A random id, by which the member records refer to this case of damage.
    pub incident_id: u64,
    /// What happened, as a sentence for the operator.
    pub description: String,
    /// The keys whose records the index may still lack because of this damage.
    pub possibly_lost_keys: PossiblyLostKeys,
}

/// The number of commits that an index has made, and its latest damage. Both the index and its
/// manifest store this, so that it survives the loss of either.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CommitCountAndDamage {
    pub commit_count: u64,
    pub latest_damage: Option<IndexDamage>,
}

impl CommitCountAndDamage {
    /// When the true number of commits has been lost, the count skips this far ahead. That also
    /// puts it beyond the counts saved on any disks that are absent at the time.
    pub const COMMIT_COUNT_JUMP_AFTER_LOSS: u64 = 1 << 40;
}

impl FirstVersion for CommitCountAndDamage {}

impl Stored for CommitCountAndDamage {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-STP";
    const REMEDY: &str = INDEX_REMEDY;
}

// An older version of Glance would take a newer stamp for damage, so it must refuse the whole
// index.
const _: () = assert!(IndexTotals::VERSION >= CommitCountAndDamage::VERSION);

/// What an index should hold after its latest commit: the count of commits, and a digest of its
/// records.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IndexManifest {
    pub commit_count_and_damage: CommitCountAndDamage,
    pub records_digest: RecordSetDigest,
}

impl FirstVersion for IndexManifest {}

impl Stored for IndexManifest {
    const FILE: &str = "objects-manifest";
    const MAGIC: [u8; 8] = *b"GLNC-MAN";
    const REMEDY: &str = "it is written again from the index";

    fn is_valid(&self) -> bool {
        self.records_digest.has_all_buckets()
    }
}

// The version of a damaged index cannot be read, so the manifest's version must keep an older
// Glance from salvaging a newer index.
const _: () = assert!(IndexManifest::VERSION >= IndexTotals::VERSION);

impl IndexManifest {
    /// Returns whether the file at least begins like a manifest, as one that a power cut has torn
    /// does.
    pub fn file_starts_with_magic(file_system: &dyn StoreFileSystem, dir: &Path) -> bool {
        file_system
            .read(&dir.join(Self::FILE), None)
            .is_ok_and(|bytes| bytes.starts_with(&Self::MAGIC))
    }

    /// Reads the manifest in a directory. Returns `None` if the file is missing or damaged.
    pub fn load(file_system: &dyn StoreFileSystem, dir: &Path) -> Result<Option<Self>, IndexError> {
        let file = dir.join(Self::FILE);
        let bytes = match file_system.read(&file, None) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if is_lost_data_error(&error) => Vec::new(),
            Err(error) => {
                return Err(IndexError::ReadManifest { path: file, error: Arc::new(error) });
            }
        };
        match envelope::decode_envelope(&bytes, &file) {
            Ok(manifest) => Ok(Some(manifest)),
            Err(newer @ StoredFileError::Newer { .. }) => {
                Err(IndexError::NewerFormat(Arc::new(newer)))
            }
            Err(error) => {
                debug!(%error, "the manifest is unreadable, as it may be after a power cut");
                Ok(None)
            }
        }
    }
}

/// Keeps the manifest's file up to date. A failed write only leaves the manifest behind the index.
#[derive(Default)]
pub struct ManifestWriter {
    /// The manifest's file and its length, once this writer has created it. A manifest of the same
    /// length is then written in place.
    open_file_and_length: Option<(Arc<dyn OpenFile>, usize)>,
    is_unsynced: bool,
}

impl ManifestWriter {
    pub fn write(
        &mut self,
        file_system: &dyn StoreFileSystem,
        dir: &Path,
        manifest: &IndexManifest,
    ) {
        if let Err(error) = self.try_write(file_system, dir, &envelope::encode_envelope(manifest)) {
            debug!(%error, "cannot write the index's manifest; the next commit tries again");
        }
    }

    fn try_write(
        &mut self,
        file_system: &dyn StoreFileSystem,
        dir: &Path,
        bytes: &[u8],
    ) -> io::Result<()> {
        let file = match self.open_file_and_length.take() {
            Some((file, length)) if length == bytes.len() => {
                file.write_at(0, bytes)?;
                self.is_unsynced = true;
                file
            }
            _ => {
                file_system.replace_atomically(dir, IndexManifest::FILE, bytes)?;
                file_system.open(&dir.join(IndexManifest::FILE))?
            }
        };
        self.open_file_and_length = Some((file, bytes.len()));
        Ok(())
    }

    /// Returns the manifest's file for the caller to sync, if it has been written since the last
    /// call.
    pub fn take_file_to_sync(&mut self) -> Option<Arc<dyn OpenFile>> {
        let (file, _) = self.open_file_and_length.as_ref()?;
        std::mem::take(&mut self.is_unsynced).then(|| file.clone())
    }
}
