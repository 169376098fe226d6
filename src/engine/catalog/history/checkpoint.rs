//! The disk usage of every directory at one moment, from which a growth history can recover the
//! changes that its journal has missed.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::usage::UsageChanges;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::engine::catalog::block::{CatalogDamaged, decompress};
use crate::engine::catalog::row::RowChange;
use crate::engine::catalog::snapshot::CatalogSnapshot;

const AVERAGE_DIRS_PER_CHUNK: u32 = 128;

/// The total usage of all the directories of a catalog, as compressed chunks of [`UsageChanges`].
///
/// The chunks have no version of their own. A change to `UsageChanges` therefore needs a new version
/// of both this type and the journal, and the migration must encode each chunk again.
#[derive(Serialize, Deserialize)]
pub struct UsageCheckpoint {
    /// The journal refers to its checkpoint by this random number.
    pub id: u64,
    compressed_usage_chunks: Vec<Vec<u8>>,
}

impl FirstVersion for UsageCheckpoint {}

impl Stored for UsageCheckpoint {
    const FILE: &str = "totals";
    const MAGIC: [u8; 8] = *b"GLNC-TOT";
    const REMEDY: &str = "changes while the node was stopped may be missing from the history";
}

impl UsageCheckpoint {
    /// Adds up the usage in a snapshot. A hash of each directory's key decides where chunks begin, so a
    /// change to one directory alters only one chunk.
    pub fn from_snapshot(snapshot: &CatalogSnapshot) -> Result<Self, CatalogDamaged> {
        let mut chunks = Vec::new();
        let mut usage = UsageChanges::default();
        let mut previous_dir = None;
        for row in snapshot.rows() {
            let row = row?;
            let is_new_dir = previous_dir.as_ref() != Some(&row.parent_dir_key);
            if is_new_dir
                && crc32fast::hash(&row.parent_dir_key).is_multiple_of(AVERAGE_DIRS_PER_CHUNK)
            {
                chunks.push(encode_chunk(&std::mem::take(&mut usage)));
            }
            usage.record_change(RowChange::Added(&row));
            previous_dir = Some(row.parent_dir_key);
        }
        chunks.push(encode_chunk(&usage));
        Ok(Self { id: rand::random(), compressed_usage_chunks: chunks })
    }

    /// Returns the difference from an older checkpoint. Chunks that are in both are not decoded.
    pub fn changes_since(&self, older: &Self) -> UsageChanges {
        let new_chunks: HashSet<_> = self.compressed_usage_chunks.iter().collect();
        let old_chunks: HashSet<_> = older.compressed_usage_chunks.iter().collect();
        let added = new_chunks.difference(&old_chunks).map(|chunk| (chunk, 1));
        let removed = old_chunks.difference(&new_chunks).map(|chunk| (chunk, -1));
        let mut signed_chunks: Vec<_> = added.chain(removed).collect();
        // In directory order, each old chunk soon cancels against its new version, which saves memory.
        signed_chunks.sort_by_cached_key(|(chunk, _)| decode_chunk(chunk).into_first_dir_key());
        let mut changes = UsageChanges::default();
        for (chunk, sign) in signed_chunks {
            changes.add_all_scaled(&decode_chunk(chunk), sign);
        }
        changes
    }
}

fn encode_chunk(usage: &UsageChanges) -> Vec<u8> {
    lz4_flex::compress_prepend_size(&postcard::to_stdvec(usage).unwrap_or_default())
}

/// Decodes one chunk of a checkpoint. A chunk that cannot be decoded counts as empty.
fn decode_chunk(chunk: &[u8]) -> UsageChanges {
    let mut bytes = Vec::new();
    match decompress(chunk, &mut bytes) {
        Ok(()) => postcard::from_bytes(&bytes).unwrap_or_default(),
        Err(CatalogDamaged) => UsageChanges::default(),
    }
}
