//! The file system operations that the object store uses. They are behind traits so that a
//! simulator can inject faults, and lose what was not synced when it cuts the power.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use tracing::debug;

use crate::store::model::BLOCK_BYTES;

/// A read returns at most this many bytes, so that a huge file in the place of a block cannot use
/// up the memory.
const MAX_READ_BYTES: u64 = 2 * BLOCK_BYTES as u64;

/// The size of a file system, and how much of it is free.
#[derive(Clone, Copy, Default)]
pub struct DiskSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// The file system as the store uses it. Creating, renaming or removing a file is not durable until
/// its directory has been synced.
pub trait StoreFileSystem: Send + Sync {
    /// Reads a whole file or, if `tail_bytes` is given, at most that many bytes from its end.
    fn read(&self, file: &Path, tail_bytes: Option<usize>) -> io::Result<Vec<u8>>;
    /// Creates or overwrites a file with the concatenated parts, and syncs its content.
    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, file: &Path) -> io::Result<()>;
    /// Creates the directory if it is missing. Its parent must already exist.
    fn make_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Returns the names of the entries of a directory.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Measures the file system that holds a directory.
    fn space(&self, dir: &Path) -> io::Result<DiskSpace>;
    /// Opens an existing file, to read and write it in place.
    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>>;

    /// Durably replaces the content of a file. A crash leaves either the old content or the new.
    fn replace_atomically(&self, dir: &Path, name: &str, content: &[u8]) -> io::Result<()> {
        let temporary = dir.join(name).with_extension("new");
        self.write(&temporary, &[content])?;
        self.rename(&temporary, &dir.join(name))?;
        self.sync_dir(dir)
    }
}

/// A file that is read and written in place. No write is durable until the file has been synced.
pub trait OpenFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Fills `out` with the bytes at `offset`, or fails with `UnexpectedEof` if there are too few.
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Returns whether `path` still names this file.
    fn is_at(&self, path: &Path) -> io::Result<bool>;
    /// Asks the kernel to drop the file's cached pages, so that later reads come from the disk.
    fn drop_cache(&self) {}
}

/// The operating system's real file system.
pub struct OsFileSystem;

impl StoreFileSystem for OsFileSystem {
    fn read(&self, file: &Path, tail_bytes: Option<usize>) -> io::Result<Vec<u8>> {
        let mut file = File::open(file)?;
        let length = file.metadata()?.len();
        let wanted = length.min(tail_bytes.map_or(MAX_READ_BYTES, |count| count as u64));
        file.seek(SeekFrom::Start(length - wanted))?;
        let mut bytes = Vec::with_capacity(wanted as usize + 1);
        file.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(file)?;
        for part in parts {
            file.write_all(part)?;
        }
        file.sync_all()?;
        // Scrubs should read the disk and not the cache, and stored objects should not push
        // everything else out of memory.
        drop_page_cache(&file);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        std::fs::remove_file(file)
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(dir) {
            Err(_) if dir.is_dir() => Ok(()),
            outcome => outcome,
        }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        std::fs::read_dir(dir)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        let stats = rustix::fs::statvfs(dir)?;
        Ok(DiskSpace {
            total_bytes: stats.f_blocks * stats.f_frsize,
            free_bytes: stats.f_bavail * stats.f_frsize,
        })
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        let file = OpenOptions::new().read(true).write(true).open(file)?;
        Ok(Arc::new(OsFile(file)))
    }
}

fn drop_page_cache(file: &File) {
    if let Err(error) = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed) {
        debug!(%error, "cannot drop a file's cache, so reads may come from memory");
    }
}

/// An open file on the operating system's real file system.
struct OsFile(File);

impl OpenFile for OsFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(out, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.0.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        let named = match std::fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            named => named?,
        };
        let own = self.0.metadata()?;
        Ok(named.dev() == own.dev() && named.ino() == own.ino())
    }

    fn drop_cache(&self) {
        drop_page_cache(&self.0);
    }
}
