//! The calls that the store makes on a file system.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

/// No name that comes, goes or changes is durable until its directory has been synced.
pub trait StoreFileSystem: Send + Sync {
    /// All of a file, or at most so many of its `last` bytes.
    fn read(&self, file: &Path, last: Option<usize>) -> io::Result<Vec<u8>>;
    /// Returns once the content is synced.
    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, file: &Path) -> io::Result<()>;
    /// Its parent must exist. It may itself.
    fn make_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// The bytes of the file system, and those that are free.
    fn space(&self, dir: &Path) -> io::Result<(u64, u64)>;
    /// Opens a file that exists, to read and write it in place.
    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>>;

    /// A crash leaves the old file or the new one, whole.
    fn replace_atomically(&self, dir: &Path, name: &str, content: &[u8]) -> io::Result<()> {
        let draft = dir.join(name).with_extension("new");
        self.write(&draft, &[content])?;
        self.rename(&draft, &dir.join(name))?;
        self.sync_dir(dir)
    }
}

/// A file that is read and written in place. No write is durable until it has been synced.
pub trait OpenFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    /// Fills `out`, or fails with `UnexpectedEof`.
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Whether `path` still names this file.
    fn is_at(&self, path: &Path) -> io::Result<bool>;
    /// Asks that later reads come from the disk.
    fn drop_cache(&self) {}
}

pub struct OsFileSystem;

/// The most that is read of a file that should be a block.
const MAX_READ_BYTES: u64 = 2 * crate::store::BLOCK_BYTES as u64;

impl StoreFileSystem for OsFileSystem {
    fn read(&self, file: &Path, last: Option<usize>) -> io::Result<Vec<u8>> {
        let mut file = File::open(file)?;
        let length = file.metadata()?.len();
        let wanted = length.min(last.map_or(MAX_READ_BYTES, |last| last as u64));
        file.seek(SeekFrom::Start(length - wanted))?;
        let mut bytes = Vec::with_capacity(wanted as usize + 1);
        file.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(file)?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        file.sync_all()?;
        // Checks should read the disk, and stored objects should not push all else out of memory.
        let _only_advice = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        std::fs::remove_file(file)
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        let made = DirBuilder::new().mode(0o700).create(dir);
        made.or_else(|error| if dir.is_dir() { Ok(()) } else { Err(error) })
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        std::fs::read_dir(dir)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    fn space(&self, dir: &Path) -> io::Result<(u64, u64)> {
        let about = rustix::fs::statvfs(dir)?;
        Ok((about.f_blocks * about.f_frsize, about.f_bavail * about.f_frsize))
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        Ok(Arc::new(OsFile(OpenOptions::new().read(true).write(true).open(file)?)))
    }
}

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
        if let Err(error) = rustix::fs::fadvise(&self.0, 0, None, rustix::fs::Advice::DontNeed) {
            tracing::debug!(%error, "cannot drop a file's cache, so reads may come from memory");
        }
    }
}
