//! Stores a catalog on disk, as a header and an append-only log of added and removed blocks.
//!
//! A change appends its blocks and then updates the end offset in the header, so it takes effect
//! wholly or not at all. Nothing is synced for that: after a power failure a checksum fails, and the
//! catalog is rebuilt. Once the log is half garbage, it is compacted into a new file, which is synced
//! and renamed over the old one.

mod format;
#[cfg(test)]
mod tests;
mod upgrade;

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use tracing::debug;

pub use format::{CatalogLoadError, CatalogTimes};
use format::{FileHeader, HEADER_BYTES, LogRecord};

use super::block::{BlockBody, BlockHeader, CatalogBlock, encode_block};
use super::row::CatalogRow;
use super::snapshot::CatalogSnapshot;
use crate::base::envelope::accept_if_valid;
use crate::engine::walk::describe_io_error;

pub const CATALOG_FILE_NAME: &str = "entries";
/// This much garbage in the file is not worth a compaction, however small the catalog is.
const GARBAGE_ALLOWANCE_BYTES: u64 = 256 << 10;
/// A block's header takes a little over the 4 KiB of its n-gram filter.
const ESTIMATED_BLOCK_HEADER_BYTES: u64 = 4500;

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot save the catalog in {} ({}), so it is kept in memory; free some space there",
    dir.display(),
    describe_io_error(error)
)]
pub struct CatalogWriteError {
    dir: PathBuf,
    error: io::Error,
}

/// The open file of a catalog, with the offset at which its log ends.
struct OpenLog {
    file: Arc<File>,
    end_offset: u64,
}

/// Reads and writes the file in which one catalog is stored.
pub struct CatalogFile {
    /// Whether the file was written by a version of Glance that does not enter btrfs subvolumes.
    pub predates_subvolume_support: bool,
    path: PathBuf,
    /// A hash of the exclusions and the root's real path. A file with another hash is not used.
    settings_hash: u64,
    /// This is `None` from when a write fails until a compaction succeeds.
    open_log: Option<OpenLog>,
    /// Whether the open file still has its temporary name, until the next commit renames it.
    has_temporary_name: bool,
    pub write_error: Option<CatalogWriteError>,
}

impl CatalogFile {
    pub fn new(path: PathBuf, settings_hash: u64) -> Self {
        Self {
            predates_subvolume_support: false,
            path,
            settings_hash,
            open_log: None,
            has_temporary_name: false,
            write_error: None,
        }
    }

    pub fn load(&mut self) -> Result<(CatalogSnapshot, CatalogTimes), CatalogLoadError> {
        let file = File::options().read(true).write(true).open(&self.path);
        let file = Arc::new(file.map_err(|_| CatalogLoadError::Missing)?);
        let header = FileHeader::read(&file)?;
        self.predates_subvolume_support = header.predates_subvolume_support();
        if !accept_if_valid(header.settings_hash == self.settings_hash) {
            return Err(CatalogLoadError::Outdated);
        }
        let snapshot =
            format::replay_log(&file, header.log_end).ok_or(CatalogLoadError::Damaged)?;
        let upgraded =
            upgrade::upgrade_name_filters(&snapshot).map_err(|_| CatalogLoadError::Damaged)?;
        self.open_log = Some(OpenLog { file, end_offset: header.log_end });
        let Some(upgraded) = upgraded else { return Ok((snapshot, header.times)) };
        // If there is no room to save the new filters, they are made again at the next start.
        Ok((self.compact(&upgraded, header.times).unwrap_or(upgraded), header.times))
    }

    fn temporary_path(&self) -> PathBuf {
        self.path.with_extension("new")
    }

    fn remove_temporary_file(&self) {
        if let Err(error) = std::fs::remove_file(self.temporary_path()) {
            debug!(%error, "no temporary catalog file was removed; there may be none");
        }
    }

    /// Starts an empty file under a temporary name. The old file stays in place until the next commit.
    pub fn start_temporary_file(&mut self) {
        self.remove_temporary_file();
        self.has_temporary_name = true;
        self.write_error = None;
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(0o600);
        match options.open(self.temporary_path()) {
            Ok(file) => {
                self.open_log =
                    Some(OpenLog { file: Arc::new(file), end_offset: HEADER_BYTES as u64 })
            }
            Err(error) => self.stop_writing_after_error(error),
        }
    }

    /// Encodes the rows as a block and appends it. A block that cannot be written is kept in memory.
    pub fn append_rows(&mut self, rows: &[CatalogRow]) -> Arc<CatalogBlock> {
        let (header, body) = encode_block(rows);
        self.append_block(Arc::new(header), body)
    }

    fn append_block(&mut self, header: Arc<BlockHeader>, body: Vec<u8>) -> Arc<CatalogBlock> {
        let stored = self.append_record(&LogRecord::BlockAdded(&header), &body);
        Arc::new(CatalogBlock { header, body: stored.unwrap_or(BlockBody::InMemory(body)) })
    }

    /// Appends a record and the body that follows it. Returns where the body is, if it was written.
    fn append_record(
        &mut self,
        record: &LogRecord<&BlockHeader>,
        body: &[u8],
    ) -> Option<BlockBody> {
        let log = self.open_log.as_mut()?;
        let bytes = record.encode_with_body(body)?;
        if let Err(error) = log.file.write_all_at(&bytes, log.end_offset) {
            self.stop_writing_after_error(error);
            return None;
        }
        log.end_offset += bytes.len() as u64;
        Some(BlockBody::OnDisk {
            file: log.file.clone(),
            offset: log.end_offset - body.len() as u64,
        })
    }

    /// Makes the appended blocks part of the stored catalog, in place of the `replaced` blocks.
    pub fn commit(&mut self, replaced: &[Arc<CatalogBlock>], times: CatalogTimes) {
        if !replaced.is_empty() {
            let offsets = replaced.iter().filter_map(|block| match block.body {
                BlockBody::OnDisk { offset, .. } => Some(offset),
                BlockBody::InMemory(_) => None,
            });
            self.append_record(&LogRecord::BlocksRemoved(offsets.collect()), &[]);
        }
        if let Err(error) = self.write_header(times) {
            self.stop_writing_after_error(error);
        }
    }

    fn write_header(&mut self, times: CatalogTimes) -> io::Result<()> {
        let Some(log) = &self.open_log else { return Ok(()) };
        log.file.write_all_at(
            &FileHeader::new(self.settings_hash, log.end_offset, times).encode(),
            0,
        )?;
        if self.has_temporary_name {
            log.file.sync_data()?;
            std::fs::rename(self.temporary_path(), &self.path)?;
            self.has_temporary_name = false;
        }
        Ok(())
    }

    /// Gives up on the file after a failed write. The last commit stays on disk with its own
    /// timestamps, and later changes are kept only in memory.
    fn stop_writing_after_error(&mut self, error: io::Error) {
        if self.has_temporary_name {
            self.remove_temporary_file();
        }
        let dir = self.path.parent().unwrap_or(&self.path).into();
        self.write_error = Some(CatalogWriteError { dir, error });
        self.open_log = None;
    }

    /// Returns whether the file is half garbage, or has been out of date since a write failed.
    pub fn needs_compaction(&self, snapshot: &CatalogSnapshot) -> bool {
        let is_half_garbage = |log: &OpenLog| {
            log.end_offset > 2 * estimate_compacted_file_bytes(snapshot) + GARBAGE_ALLOWANCE_BYTES
        };
        self.write_error.is_some() || self.open_log.as_ref().is_some_and(is_half_garbage)
    }

    /// Copies the snapshot to a new file, and returns a snapshot whose blocks are read from there.
    /// Returns `None`, and keeps the old file, if there is no room or the copy fails.
    pub fn compact(
        &mut self,
        snapshot: &CatalogSnapshot,
        times: CatalogTimes,
    ) -> Option<CatalogSnapshot> {
        let space = rustix::fs::statvfs(self.path.parent()?).ok()?;
        let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
        if free_bytes < estimate_compacted_file_bytes(snapshot) + GARBAGE_ALLOWANCE_BYTES {
            return None;
        }
        let mut new_file = Self::new(self.path.clone(), self.settings_hash);
        new_file.start_temporary_file();
        let mut blocks = Vec::with_capacity(snapshot.blocks.len());
        for block in snapshot.blocks.iter() {
            let mut body = Vec::new();
            block.read_body(0..block.header.body_length(), &mut body).ok()?;
            blocks.push(new_file.append_block(block.header.clone(), body));
            if new_file.write_error.is_some() {
                return None;
            }
        }
        new_file.commit(&[], times);
        if new_file.write_error.is_some() {
            return None;
        }
        *self = new_file;
        Some(CatalogSnapshot { blocks: blocks.into() })
    }
}

/// Estimates the size of a file that holds the snapshot and no garbage.
fn estimate_compacted_file_bytes(snapshot: &CatalogSnapshot) -> u64 {
    let bodies = snapshot.blocks.iter().map(|block| block.header.body_length() as u64);
    bodies.map(|body_bytes| body_bytes + ESTIMATED_BLOCK_HEADER_BYTES).sum()
}
