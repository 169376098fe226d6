//! The bytes of a catalog's file: a header of fixed size, followed by log records.
//!
//! The file is updated in place, so it cannot use the envelope of the other stored files, and has a
//! version of its own. To change the format, raise [`FORMAT_VERSION`] and convert older files in
//! `CatalogFile::load`, as it does for name filters. If a conversion is not worth writing, raise
//! [`OLDEST_READABLE_VERSION`] too, and older catalogs are rebuilt from the disk.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::base::envelope::accept_if_valid;
use crate::engine::catalog::block::{BlockBody, BlockHeader, CatalogBlock};
use crate::engine::catalog::snapshot::CatalogSnapshot;

const FILE_MAGIC: [u8; 8] = *b"GLNC-CAT";
/// Version 2 only adds placeholder rows for directories that are not entered, so a file of version
/// 1 is read without conversion.
const FORMAT_VERSION: u32 = 2;
const OLDEST_READABLE_VERSION: u32 = 1;
/// The header consists of the magic, the version, four `u64`s and a CRC-32.
pub const HEADER_BYTES: usize = 48;
/// Each log record is preceded by its length and its CRC-32.
const RECORD_PREFIX_BYTES: u64 = 8;

/// The times as of which a catalog is known to match the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CatalogTimes {
    /// Every change that raises a file system event is included up to this time. If the root is not
    /// fully watched, this equals `last_scan_began`.
    pub current_as_of: SystemTime,
    /// Every change is included up to this time, which is when the last full scan began.
    pub last_scan_began: SystemTime,
}

/// The reason that a stored catalog cannot be used.
#[derive(Debug, PartialEq)]
pub enum CatalogLoadError {
    Missing,
    Damaged,
    /// The catalog was made with other exclusions, of another directory, or in too old a format.
    Outdated,
    FromNewerVersion,
}

/// The header of a catalog's file. Rewriting it commits the records that were appended before.
pub struct FileHeader {
    version: u32,
    pub settings_hash: u64,
    /// The offset at which the committed records end. Any bytes after it are ignored.
    pub log_end: u64,
    pub times: CatalogTimes,
}

impl FileHeader {
    pub fn new(settings_hash: u64, log_end: u64, times: CatalogTimes) -> Self {
        Self { version: FORMAT_VERSION, settings_hash, log_end, times }
    }

    pub fn read(file: &File) -> Result<Self, CatalogLoadError> {
        let mut bytes = [0; HEADER_BYTES];
        file.read_exact_at(&mut bytes, 0).map_err(|_| CatalogLoadError::Damaged)?;
        let (content, checksum) = bytes.split_at(HEADER_BYTES - 4);
        if !content.starts_with(&FILE_MAGIC)
            || !accept_if_valid(checksum == crc32fast::hash(content).to_le_bytes())
        {
            return Err(CatalogLoadError::Damaged);
        }
        let version = u32::from_le_bytes(content[8..].as_chunks().0[0]);
        if version > FORMAT_VERSION {
            return Err(CatalogLoadError::FromNewerVersion);
        }
        if version < OLDEST_READABLE_VERSION {
            return Err(CatalogLoadError::Outdated);
        }
        let number = |index: usize| u64::from_le_bytes(content[12..].as_chunks().0[index]);
        let time = |index| UNIX_EPOCH + Duration::from_nanos(number(index));
        let times = CatalogTimes { current_as_of: time(2), last_scan_began: time(3) };
        Ok(Self { version, settings_hash: number(0), log_end: number(1), times })
    }

    pub fn encode(&self) -> Vec<u8> {
        let to_nanos = |time: SystemTime| {
            time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
        };
        let mut bytes = FILE_MAGIC.to_vec();
        bytes.extend(self.version.to_le_bytes());
        bytes.extend(self.settings_hash.to_le_bytes());
        bytes.extend(self.log_end.to_le_bytes());
        bytes.extend(to_nanos(self.times.current_as_of).to_le_bytes());
        bytes.extend(to_nanos(self.times.last_scan_began).to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn predates_subvolume_support(&self) -> bool {
        self.version == 1
    }
}

/// One record of the log in a catalog's file, stored in postcard. `H` is a block header or a
/// reference to one.
#[derive(Serialize, Deserialize)]
pub enum LogRecord<H> {
    /// The body of the added block follows this record in the file.
    BlockAdded(H),
    /// The removed blocks are identified by the file offsets of their bodies.
    BlocksRemoved(Vec<u64>),
}

impl LogRecord<&BlockHeader> {
    pub fn encode_with_body(&self, body: &[u8]) -> Option<Vec<u8>> {
        let record = postcard::to_stdvec(self).ok()?;
        let length = (record.len() as u32).to_le_bytes();
        let checksum = crc32fast::hash(&record).to_le_bytes();
        Some([&length[..], &checksum, &record, body].concat())
    }
}

/// Reads the log up to `log_end`, and returns the blocks that were added and not removed again.
/// Returns `None` if the file is damaged.
pub fn replay_log(file: &Arc<File>, log_end: u64) -> Option<CatalogSnapshot> {
    if file.metadata().ok()?.len() < log_end {
        return None;
    }
    let mut offset = HEADER_BYTES as u64;
    let mut live_blocks = BTreeMap::new();
    let mut record = Vec::new();
    while offset < log_end {
        let mut prefix = [[0; 4]; 2];
        file.read_exact_at(prefix.as_flattened_mut(), offset).ok()?;
        let [length, checksum] = prefix.map(u32::from_le_bytes);
        let record_offset = offset + RECORD_PREFIX_BYTES;
        offset = record_offset + u64::from(length);
        if offset > log_end {
            return None;
        }
        record.resize(length as usize, 0);
        file.read_exact_at(&mut record, record_offset).ok()?;
        if !accept_if_valid(crc32fast::hash(&record) == checksum) {
            return None;
        }
        match postcard::from_bytes::<LogRecord<BlockHeader>>(&record).ok()? {
            LogRecord::BlockAdded(header) if !header.is_valid() => return None,
            LogRecord::BlockAdded(header) => {
                let body_length = header.body_length() as u64;
                let body = BlockBody::OnDisk { file: file.clone(), offset };
                live_blocks.insert(offset, CatalogBlock { header: header.into(), body });
                offset += body_length;
            }
            LogRecord::BlocksRemoved(body_offsets) => {
                for body_offset in &body_offsets {
                    live_blocks.remove(body_offset);
                }
            }
        }
    }
    let mut blocks: Vec<Arc<CatalogBlock>> = live_blocks.into_values().map(Arc::new).collect();
    blocks.sort_unstable_by(|a, b| a.first_key().cmp(&b.first_key()));
    let are_disjoint = blocks.is_sorted_by(|block, next| block.last_key() < next.first_key());
    (offset == log_end && are_disjoint).then(|| CatalogSnapshot { blocks: blocks.into() })
}
