//! Creates the directories that `store get -r` writes into, and restores their modes and dates.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::attributes::{ModeAndDate, OWNER_BITS, set_mode};
use super::object_names::is_file_name;
use crate::frontend::output::print_message;

/// The local directory tree that one `get -r` fills.
pub struct DownloadTree {
    top: PathBuf,
    /// Whether this command created the top directory. One that already existed may be anything, such
    /// as `/tmp`, so its mode and date are left alone.
    is_top_new: bool,
    directories: RefCell<BTreeMap<PathBuf, DirectoryState>>,
}

struct DirectoryState {
    /// The directory's metadata before the download. It is `None` if this command created it.
    existing: Option<Metadata>,
    /// The mode and date that the directory gets once all files are written.
    stored_mode_and_date: Option<ModeAndDate>,
}

/// Opens a directory without following a symbolic link, in case one has replaced the directory.
fn open_dir(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

impl DownloadTree {
    /// Creates the top directory, if it is missing.
    pub fn create(top: &Path) -> Result<Self> {
        let is_top_new = !top.exists();
        std::fs::create_dir_all(top).with_context(|| format!("cannot make {top:?}"))?;
        Ok(Self { top: top.into(), is_top_new, directories: RefCell::default() })
    }

    /// Creates the directories above the file `relative`, and returns the file's path. It refuses
    /// `..` and symbolic links, so that no key can lead outside the top directory.
    ///
    /// `parents` has the stored modes of those directories, innermost first. A private directory is
    /// made private before any file is written into it.
    pub fn prepare_file_path(&self, relative: &[u8], parents: &[ModeAndDate]) -> Result<PathBuf> {
        let names: Vec<&[u8]> = relative.split(|&byte| byte == b'/').collect();
        ensure!(
            names.iter().all(|name| is_file_name(name)),
            "that key cannot be a path; get it alone, with a FILE"
        );
        let mut path = self.top.clone();
        if self.is_top_new {
            self.record_directory(&path, None, parents.get(names.len() - 1).copied());
        }
        for (depth, name) in names.iter().enumerate() {
            path.push(OsStr::from_bytes(name));
            let levels_below = names.len() - 1 - depth;
            let is_dir = levels_below > 0;
            let existing = std::fs::symlink_metadata(&path).ok();
            if let Some(existing) = &existing {
                let has_right_type = if is_dir { existing.is_dir() } else { existing.is_file() };
                ensure!(has_right_type, "{path:?} is in the way; get it alone, with a FILE");
            }
            if !is_dir {
                break;
            }
            let stored = parents.get(levels_below - 1).copied();
            if existing.is_none() {
                let mode = stored.map_or(0o777, |stored| stored.mode() | OWNER_BITS);
                let created = DirBuilder::new().mode(mode).create(&path);
                created.with_context(|| format!("cannot make {path:?}"))?;
            }
            self.record_directory(&path, existing, stored);
        }
        Ok(path)
    }

    /// Remembers a directory's stored attributes for later, and applies its stored mode now. Its owner
    /// keeps full access until `restore_attributes`, so that files can still be written into it.
    fn record_directory(
        &self,
        path: &Path,
        existing: Option<Metadata>,
        stored: Option<ModeAndDate>,
    ) {
        let mut directories = self.directories.borrow_mut();
        let directory = directories
            .entry(path.into())
            .or_insert(DirectoryState { existing, stored_mode_and_date: None });
        let Some(stored) = stored else { return };
        let stored = stored.no_wider_than(directory.existing.as_ref());
        let merged = directory.stored_mode_and_date.map_or(stored, |earlier| earlier.merge(stored));
        if directory.stored_mode_and_date == Some(merged) {
            return;
        }
        directory.stored_mode_and_date = Some(merged);
        let mode = merged.mode() | OWNER_BITS;
        if let Err(error) = open_dir(path).and_then(|dir| set_mode(&dir, mode)) {
            print_message(format!("glance: cannot set the mode of {path:?}: {error}"));
        }
    }

    /// Gives each directory its stored mode and date. This must run after all files are written,
    /// because writing a file changes the date of its directory.
    pub fn restore_attributes(self) {
        // The deepest directories come first, because a stored mode may lock the owner out of a parent.
        for (path, directory) in self.directories.into_inner().into_iter().rev() {
            let Some(stored) = directory.stored_mode_and_date else { continue };
            match open_dir(&path) {
                Ok(dir) => stored.restore(&dir, &path),
                Err(error) => {
                    print_message(format!("glance: cannot set the date of {path:?}: {error}"))
                }
            }
        }
    }
}
