//! Detects damage to the index while it is open.
//!
//! redb verifies its own checksums when it opens a file, but not on ordinary reads. This layer
//! beneath it remembers a checksum of each page that was read or written, and fails any later read
//! that gives other bytes. So redb never acts on a damaged page, nor copies one into a new commit.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::store::replica::disks::OpenFile;

/// The size of redb's pages. redb reads and writes whole pages, except for the file's header.
const REDB_PAGE_BYTES: usize = 4096;

/// The index's file, with a checksum in memory for each page that has been read or written.
pub struct PageChecksummedFile {
    pub raw_file: Arc<dyn OpenFile>,
    /// The CRC-32 of each page, by its number, if it is known.
    page_checksums: Mutex<Vec<Option<u32>>>,
    /// The file's header as it was last written. The lock is held during every write, so that
    /// [`Self::verify_known_pages`] never sees half of one.
    last_written_header: Mutex<Vec<u8>>,
    /// The first sign of damage that was found. Once it is set, all operations on the file fail.
    first_damage_reason: OnceLock<String>,
    has_io_error: AtomicBool,
}

/// Returns whether a read failed because those bytes are gone, and not because the disk is
/// unavailable.
pub fn is_lost_data_error(error: &io::Error) -> bool {
    error.kind() == ErrorKind::UnexpectedEof || error.raw_os_error() == Some(libc::EIO)
}

impl PageChecksummedFile {
    pub fn new(file: Arc<dyn OpenFile>) -> Arc<Self> {
        Arc::new(Self {
            raw_file: file,
            page_checksums: Mutex::default(),
            last_written_header: Mutex::default(),
            first_damage_reason: OnceLock::new(),
            has_io_error: AtomicBool::new(false),
        })
    }

    /// Returns the storage through which redb uses this file.
    pub fn redb_backend(self: &Arc<Self>) -> impl StorageBackend + use<> {
        RedbBackend(self.clone())
    }

    /// Decides whether a failure of redb means damage, and if so returns the first reason given.
    /// The file then takes no more writes, since they could overwrite what can still be salvaged.
    pub fn mark_damaged_unless_io_error(&self, reason: &str) -> Option<String> {
        if !self.has_io_error.load(Relaxed) {
            self.first_damage_reason.get_or_init(|| reason.into());
        }
        self.first_damage_reason.get().cloned()
    }

    /// Reads every known page from the disk, and fails if one has changed.
    pub fn verify_known_pages(&self) -> io::Result<()> {
        self.raw_file.drop_cache();
        let mut bytes = [0; REDB_PAGE_BYTES];
        let page_count = self.page_checksums.lock().len();
        for page in 0..page_count {
            let _write_lock = self.last_written_header.lock();
            let is_known = self.page_checksums.lock().get(page).is_some_and(Option::is_some);
            if is_known {
                self.read((page * REDB_PAGE_BYTES) as u64, &mut bytes)?;
            }
        }
        let header = self.last_written_header.lock();
        let mut found = vec![0; header.len()];
        self.read(0, &mut found)?;
        if found != *header {
            return Err(self.mark_damaged("its header has changed".into()));
        }
        Ok(())
    }

    fn mark_damaged(&self, reason: String) -> io::Error {
        io::Error::other(self.first_damage_reason.get_or_init(|| reason).clone())
    }

    /// Runs an operation on the file unless the file is damaged, and remembers any I/O error.
    pub fn with_file_unless_damaged<T>(
        &self,
        call: impl FnOnce(&dyn OpenFile) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(reason) = self.first_damage_reason.get() {
            return Err(io::Error::other(reason.clone()));
        }
        call(&*self.raw_file).inspect_err(|_| self.has_io_error.store(true, Relaxed))
    }

    /// Reads bytes, and fails if a page differs from when it was last read or written.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        match self.with_file_unless_damaged(|file| file.read_at(offset, out)) {
            Err(error) if is_lost_data_error(&error) => {
                return Err(self.mark_damaged(format!("byte {offset} cannot be read: {error}")));
            }
            outcome => outcome?,
        }
        for (page, checksum) in page_checksums(offset, out) {
            let expected =
                *checksum_slot(&mut self.page_checksums.lock(), page).get_or_insert(checksum);
            if checksum != expected {
                return Err(self.mark_damaged(format!("page {page} fails its checksum")));
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut header = self.last_written_header.lock();
        let first_page = offset as usize / REDB_PAGE_BYTES;
        let end_page = (offset as usize + bytes.len()).div_ceil(REDB_PAGE_BYTES);
        for page in first_page..end_page {
            *checksum_slot(&mut self.page_checksums.lock(), page) = None;
        }
        self.with_file_unless_damaged(|file| file.write_at(offset, bytes))?;
        for (page, checksum) in page_checksums(offset, bytes) {
            *checksum_slot(&mut self.page_checksums.lock(), page) = Some(checksum);
        }
        if offset == 0 {
            *header = bytes.to_vec();
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        let _write_lock = self.last_written_header.lock();
        self.page_checksums.lock().truncate(length as usize / REDB_PAGE_BYTES);
        self.with_file_unless_damaged(|file| file.set_len(length))
    }
}

/// Returns the entry for a page's checksum, and grows the list if it is too short.
fn checksum_slot(checksums: &mut Vec<Option<u32>>, page: usize) -> &mut Option<u32> {
    if checksums.len() <= page {
        checksums.resize(page + 1, None);
    }
    &mut checksums[page]
}

/// Returns the number and the checksum of each whole page in bytes that lie at `offset`.
fn page_checksums(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    let first_page = (offset as usize).div_ceil(REDB_PAGE_BYTES);
    let aligned = bytes.get(first_page * REDB_PAGE_BYTES - offset as usize..).unwrap_or_default();
    (first_page..).zip(aligned.chunks_exact(REDB_PAGE_BYTES).map(crc32fast::hash))
}

/// Lets redb use a [`PageChecksummedFile`] as its storage.
struct RedbBackend(Arc<PageChecksummedFile>);

impl std::fmt::Debug for RedbBackend {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the index")
    }
}

impl StorageBackend for RedbBackend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.with_file_unless_damaged(|file| file.length())?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.with_file_unless_damaged(|file| file.sync())?)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, bytes)?)
    }
}
