//! A small file beside the index that says what the index should hold.
//!
//! If the last commit fails its checksums after a crash, redb silently goes back to the one before.
//! That is right for a commit that was cut short, and loses acknowledged writes if it was damaged.
//! The manifest is written after each commit, so an index that is behind it has lost something.
//!
//! It is synced once a second and not with each commit, which would slow small puts. So after a
//! power cut it may be behind the index or unreadable, but it is never ahead.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::debug;

use super::digest::{IndexGaps, RecordSetDigest};
use super::{IndexTotals, ObjectRecord, StoreFileSystem};
use crate::base::envelope::{self, Stored, StoredError};
use crate::base::migration::{FirstVersion, Versioned};
use crate::store::OpenFile;

/// The latest damage to an index.
#[derive(Clone, Serialize, Deserialize)]
pub struct IndexDamage {
    /// A random number, by which the member records refer to it.
    pub incident: u64,
    /// What happened, as a sentence for the operator.
    pub description: String,
    pub gaps: IndexGaps,
}

/// What both the index and its manifest store, so that it survives the loss of either.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CommitStamp {
    pub commits: u64,
    pub damage: Option<IndexDamage>,
}

impl CommitStamp {
    /// When the true number of commits has been lost, the count skips this far ahead. That puts it
    /// beyond the watermarks of disks that are absent at the time, too.
    pub const SKIPPED_COMMITS: u64 = 1 << 40;
}

impl FirstVersion for CommitStamp {}

impl Stored for CommitStamp {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-STP";
    const REMEDY: &str = IndexTotals::REMEDY;
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IndexManifest {
    pub stamp: CommitStamp,
    pub digest: RecordSetDigest,
}

impl FirstVersion for IndexManifest {}

impl Stored for IndexManifest {
    const FILE: &str = "objects-manifest";
    const MAGIC: [u8; 8] = *b"GLNC-MAN";
    const REMEDY: &str = "it is written again from the index";

    fn is_valid(&self) -> bool {
        self.digest.has_all_buckets()
    }
}

// A damaged index cannot tell its version, so the manifest must keep an older Glance from salvaging it.
const _: () = assert!(IndexManifest::VERSION >= IndexTotals::VERSION);

impl IndexManifest {
    /// Whether the file at least begins as a manifest does, as one that a power cut has torn will.
    pub fn is_present(medium: &dyn StoreFileSystem, dir: &Path) -> bool {
        medium.read(&dir.join(Self::FILE), None).is_ok_and(|bytes| bytes.starts_with(&Self::MAGIC))
    }

    /// Returns `None` if the file is missing or damaged.
    pub fn load(medium: &dyn StoreFileSystem, dir: &Path) -> Result<Option<Self>, String> {
        let file = dir.join(Self::FILE);
        let bytes = match medium.read(&file, None) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if super::checked_file::is_unreadable(&error) => Vec::new(),
            Err(error) => return Err(format!("cannot read {}: {error}", file.display())),
        };
        match envelope::unseal(&bytes, &file) {
            Ok(manifest) => Ok(Some(manifest)),
            Err(newer @ StoredError::Newer { .. }) => Err(newer.to_string()),
            Err(error) => {
                debug!(%error, "the manifest is unreadable, as it may be after a power cut");
                Ok(None)
            }
        }
    }
}

/// Keeps the manifest's file up to date. A failure only leaves the file behind the index.
#[derive(Default)]
pub struct ManifestWriter {
    /// The file, once it has been created, and its length.
    open: Option<(Arc<dyn OpenFile>, usize)>,
    is_unsynced: bool,
}

impl ManifestWriter {
    pub fn write(&mut self, medium: &dyn StoreFileSystem, dir: &Path, manifest: &IndexManifest) {
        if let Err(error) = self.try_write(medium, dir, &envelope::seal(manifest)) {
            debug!(%error, "cannot write the index's manifest; the next commit tries again");
        }
    }

    fn try_write(
        &mut self,
        medium: &dyn StoreFileSystem,
        dir: &Path,
        bytes: &[u8],
    ) -> io::Result<()> {
        let file = match self.open.take() {
            Some((file, length)) if length == bytes.len() => {
                file.write_at(0, bytes)?;
                self.is_unsynced = true;
                file
            }
            _ => {
                medium.replace_atomically(dir, IndexManifest::FILE, bytes)?;
                medium.open(&dir.join(IndexManifest::FILE))?
            }
        };
        self.open = Some((file, bytes.len()));
        Ok(())
    }

    /// Returns the file if it has been written since the last call, for the caller to sync.
    pub fn take_unsynced(&mut self) -> Option<Arc<dyn OpenFile>> {
        let (file, _) = self.open.as_ref()?;
        std::mem::take(&mut self.is_unsynced).then(|| file.clone())
    }
}
