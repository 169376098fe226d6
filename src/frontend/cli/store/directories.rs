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

use super::attributes::{ModeAndMtime, OWNER_BITS, set_mode_keeping_setgid};
use super::object_names::is_safe_file_name;
use crate::frontend::output::print_escaped_to_stderr;

/// The local directory tree that one `get -r` fills.
pub struct DownloadTree {
    destination_dir: PathBuf,
    /// Whether this command created the top directory. One that already existed may be anything, such
    /// as `/tmp`, so its mode and date are left alone.
    is_destination_newly_created: bool,
    directories: RefCell<BTreeMap<PathBuf, DirectoryState>>,
}

struct DirectoryState {
    /// The directory's metadata before the download. It is `None` if this command created it.
    metadata_before_download: Option<Metadata>,
    /// The mode and date that the directory gets once all files are written.
    mode_and_mtime_to_restore: Option<ModeAndMtime>,
}

/// Opens a directory without following a symbolic link, in case one has replaced the directory.
fn open_dir_nofollow(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

impl DownloadTree {
    /// Creates the top directory, if it is missing.
    pub fn create(top: &Path) -> Result<Self> {
        let is_top_new = !top.exists();
        std::fs::create_dir_all(top).with_context(|| format!("cannot make {top:?}"))?;
        Ok(Self {
            destination_dir: top.into(),
            is_destination_newly_created: is_top_new,
            directories: RefCell::default(),
        })
    }

    /// Creates the directories above the file `relative`, and returns the file's path. It refuses
    /// `..` and symbolic links, so that no key can lead outside the top directory.
    ///
    /// `parents` has the stored modes of those directories, innermost first. A private directory is
    /// made private before any file is written into it.
    pub fn resolve_path_and_create_parents(
        &self,
        relative: &[u8],
        parents: &[ModeAndMtime],
    ) -> Result<PathBuf> {
        let names: Vec<&[u8]> = relative.split(|&byte| byte == b'/').collect();
        ensure!(
            names.iter().all(|name| is_safe_file_name(name)),
            "that key cannot be a path; get it alone, with a FILE"
        );
        let mut path = self.destination_dir.clone();
        if self.is_destination_newly_created {
            self.record_and_chmod_directory(&path, None, parents.get(names.len() - 1).copied());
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
                let mode =
                    stored.map_or(0o777, |stored| stored.restorable_mode_bits() | OWNER_BITS);
                let created = DirBuilder::new().mode(mode).create(&path);
                created.with_context(|| format!("cannot make {path:?}"))?;
            }
            self.record_and_chmod_directory(&path, existing, stored);
        }
        Ok(path)
    }

    /// Remembers a directory's stored attributes for later, and applies its stored mode now. Its owner
    /// keeps full access until `restore_directory_modes_and_mtimes`, so that files can still be written into it.
    fn record_and_chmod_directory(
        &self,
        path: &Path,
        existing: Option<Metadata>,
        stored: Option<ModeAndMtime>,
    ) {
        let mut directories = self.directories.borrow_mut();
        let directory = directories.entry(path.into()).or_insert(DirectoryState {
            metadata_before_download: existing,
            mode_and_mtime_to_restore: None,
        });
        let Some(stored) = stored else { return };
        let stored =
            stored.restrict_to_existing_permissions(directory.metadata_before_download.as_ref());
        let merged = directory
            .mode_and_mtime_to_restore
            .map_or(stored, |earlier| earlier.with_stricter_mode_and_later_mtime(stored));
        if directory.mode_and_mtime_to_restore == Some(merged) {
            return;
        }
        directory.mode_and_mtime_to_restore = Some(merged);
        let mode = merged.restorable_mode_bits() | OWNER_BITS;
        if let Err(error) =
            open_dir_nofollow(path).and_then(|dir| set_mode_keeping_setgid(&dir, mode))
        {
            print_escaped_to_stderr(format!("glance: cannot set the mode of {path:?}: {error}"));
        }
    }

    /// Gives each directory its stored mode and date. This must run after all files are written,
    /// because writing a file changes the date of its directory.
    pub fn restore_directory_modes_and_mtimes(self) {
        // The deepest directories come first, because a stored mode may lock the owner out of a parent.
        for (path, directory) in self.directories.into_inner().into_iter().rev() {
            let Some(stored) = directory.mode_and_mtime_to_restore else { continue };
            match open_dir_nofollow(&path) {
                Ok(dir) => stored.apply_to_file_or_warn(&dir, &path),
                Err(error) => print_escaped_to_stderr(format!(
                    "glance: cannot set the date of {path:?}: {error}"
                )),
            }
        }
    }
}
