//! The directories that `get -r` writes in: it makes them, and restores their modes and dates.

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
use super::recursive::is_file_name;
use crate::frontend::output::print_message;

pub struct DownloadTree {
    top: PathBuf,
    /// A top directory that was there already may be anything, such as `/tmp`, so it is left as it is.
    top_is_new: bool,
    seen: RefCell<BTreeMap<PathBuf, DirectoryState>>,
}

struct DirectoryState {
    /// What it was like before, unless this command made it.
    existing: Option<Metadata>,
    /// What it is to get in the end.
    stored: Option<ModeAndDate>,
}

/// Follows no link, in case one has taken the directory's place.
fn open_dir(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)
}

impl DownloadTree {
    pub fn create(top: &Path) -> Result<Self> {
        let top_is_new = !top.exists();
        std::fs::create_dir_all(top).with_context(|| format!("cannot make {top:?}"))?;
        Ok(Self { top: top.into(), top_is_new, seen: RefCell::default() })
    }

    /// Makes the directories for a name, which can lead nowhere but beneath the top. Those that are
    /// private in `parents`, which has the nearest first, are closed before anything is put in them.
    pub fn prepare_file_path(&self, name: &[u8], parents: &[ModeAndDate]) -> Result<PathBuf> {
        let parts: Vec<&[u8]> = name.split(|&byte| byte == b'/').collect();
        ensure!(
            parts.iter().all(|part| is_file_name(part)),
            "that key cannot be a path; get it alone, with a FILE"
        );
        let mut place = self.top.clone();
        if self.top_is_new {
            self.record_directory(&place, None, parents.get(parts.len() - 1).copied());
        }
        for (depth, part) in parts.iter().enumerate() {
            place.push(OsStr::from_bytes(part));
            let levels_below = parts.len() - 1 - depth;
            let is_dir = levels_below > 0;
            let found = std::fs::symlink_metadata(&place).ok();
            ensure!(
                found.as_ref().is_none_or(|found| if is_dir {
                    found.is_dir()
                } else {
                    found.is_file()
                }),
                "{place:?} is in the way; get it alone, with a FILE"
            );
            if !is_dir {
                break;
            }
            let stored = parents.get(levels_below - 1).copied();
            if found.is_none() {
                let mode = stored.map_or(0o777, |stored| stored.mode() | OWNER_BITS);
                let made = DirBuilder::new().mode(mode).create(&place);
                made.with_context(|| format!("cannot make {place:?}"))?;
            }
            self.record_directory(&place, found, stored);
        }
        Ok(place)
    }

    /// Gives the directory its stored mode, except that its owner may write in it until the end.
    fn record_directory(&self, path: &Path, found: Option<Metadata>, stored: Option<ModeAndDate>) {
        let mut seen = self.seen.borrow_mut();
        let directory =
            seen.entry(path.into()).or_insert(DirectoryState { existing: found, stored: None });
        let Some(stored) = stored else { return };
        let stored = stored.no_wider_than(directory.existing.as_ref());
        let merged = directory.stored.map_or(stored, |earlier| earlier.merge(stored));
        if directory.stored.replace(merged) == Some(merged) {
            return;
        }
        let mode = merged.mode() | OWNER_BITS;
        if let Err(error) = open_dir(path).and_then(|dir| set_mode(&dir, mode)) {
            print_message(format!("glance: cannot set the mode of {path:?}: {error}"));
        }
    }

    /// To be called once all files are written, since each of them changes its directory's date.
    pub fn restore_attributes(self) {
        // The deepest come first, since a stored mode may close a directory to its owner.
        for (path, directory) in self.seen.into_inner().into_iter().rev() {
            let Some(stored) = directory.stored else { continue };
            match open_dir(&path) {
                Ok(dir) => stored.restore(&dir, &path),
                Err(error) => {
                    print_message(format!("glance: cannot set the date of {path:?}: {error}"))
                }
            }
        }
    }
}
