//! Resolves the symbolic links in an excluded path, which may not exist and must not be entered.
//!
//! People exclude dead mounts and automounted directories, so `canonicalize` cannot be used: it would
//! hang on the first kind and mount the second.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use rustix::fs::{self, Mode, OFlags};

use crate::base::path;
use crate::base::timed_calls::TimeoutCallRunner;
use crate::engine::walk::describe_io_error;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);
/// The most symbolic links that are followed in one path. Linux has the same limit.
const MAX_SYMLINKS: usize = 40;
/// The file system type that `statfs` reports for an automounter's directory.
const AUTOFS_MAGIC: fs::FsWord = 0x0187;

/// The result of resolving the symbolic links in a path.
pub struct SymlinkResolution {
    /// The path is resolved as far as that was possible, and continues as it was spelt from there.
    pub path: Vec<u8>,
    pub followed_link_count: usize,
    /// Whether the last component is a symbolic link that was not followed.
    pub ends_in_unfollowed_symlink: bool,
    /// Why the path could not be resolved to its end, if it could not.
    pub failure_reason: Option<String>,
}

/// Resolves paths on another thread and under a timeout, so that a dead mount cannot hang the caller.
#[derive(Default)]
pub struct SymlinkResolver {
    timeout_runner: TimeoutCallRunner,
    /// The real paths of the directories in which walks start.
    start_paths: Vec<Vec<u8>>,
}

impl SymlinkResolver {
    /// Records a directory in which a walk starts, and returns its real path. One that cannot be
    /// resolved is returned as it was given, and the walk reports the error later.
    pub fn add_start_path(&mut self, given: &[u8]) -> Vec<u8> {
        let owned = path::as_std_path(given).to_owned();
        let real = match self
            .timeout_runner
            .run(RESOLVE_TIMEOUT, || std::fs::canonicalize(owned))
            .flatten()
        {
            Ok(real) => real.into_os_string().into_vec(),
            Err(_) => given.to_vec(),
        };
        self.start_paths.push(real.clone());
        real
    }

    /// Resolves an absolute path. A link in its last component is only followed with `follows_last_link`.
    pub fn resolve(&mut self, given: &[u8], follows_last_link: bool) -> SymlinkResolution {
        let owned = given.to_vec();
        let start_paths = self.start_paths.clone();
        let resolved = self.timeout_runner.run(RESOLVE_TIMEOUT, move || {
            resolve_blocking(&owned, follows_last_link, &start_paths)
        });
        resolved.unwrap_or_else(|error| SymlinkResolution {
            path: path::normalize(given),
            followed_link_count: 0,
            ends_in_unfollowed_symlink: false,
            failure_reason: Some(error.to_string()),
        })
    }
}

fn resolve_blocking(
    given: &[u8],
    follows_last_link: bool,
    start_paths: &[Vec<u8>],
) -> SymlinkResolution {
    let reversed_names =
        |text: &[u8]| Vec::from_iter(path::components(text).rev().map(<[u8]>::to_vec));
    let mut resolved = SymlinkResolution {
        path: b"/".to_vec(),
        followed_link_count: 0,
        ends_in_unfollowed_symlink: false,
        failure_reason: None,
    };
    let mut remaining_names = reversed_names(given);
    // After an error or an automounter's directory, names are appended without touching the disk.
    let mut may_touch_disk = true;
    while let Some(name) = remaining_names.pop() {
        let dir = std::mem::take(&mut resolved.path);
        resolved.path = path::normalize(&path::join(&dir, &name));
        // The start paths are already resolved, so their ancestors are known not to be links.
        if start_paths.iter().any(|start| path::is_within(start, &resolved.path)) {
            may_touch_disk = true;
            resolved.failure_reason = None;
            continue;
        }
        may_touch_disk = may_touch_disk && !is_autofs_dir(&dir);
        if !may_touch_disk {
            continue;
        }
        match read_link_target(&resolved.path) {
            Ok(None) => {}
            Ok(Some(_)) if remaining_names.is_empty() && !follows_last_link => {
                resolved.ends_in_unfollowed_symlink = true
            }
            Ok(Some(_)) if resolved.followed_link_count == MAX_SYMLINKS => {
                may_touch_disk = false;
                resolved.failure_reason = Some("its links form a loop".into());
            }
            Ok(Some(target)) => {
                resolved.followed_link_count += 1;
                resolved.path = if target.starts_with(b"/") { b"/".to_vec() } else { dir };
                remaining_names.extend(reversed_names(&target));
            }
            Err(error) => {
                may_touch_disk = false;
                resolved.failure_reason = Some(describe_io_error(&error));
            }
        }
    }
    resolved
}

/// Returns whether looking up a name in this directory could trigger an automount. Opening the
/// directory with `O_PATH`, as this does, triggers none.
fn is_autofs_dir(dir: &[u8]) -> bool {
    let opened = fs::open(dir, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
    opened.and_then(fs::fstatfs).is_ok_and(|file_system| file_system.f_type == AUTOFS_MAGIC)
}

/// Returns the target of a symbolic link, or `None` if the entry exists and is not one.
fn read_link_target(entry: &[u8]) -> io::Result<Option<Vec<u8>>> {
    match fs::readlink(entry, Vec::new()) {
        Ok(target) => Ok(Some(target.into_bytes())),
        Err(rustix::io::Errno::INVAL) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
