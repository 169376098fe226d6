//! Resolves the symbolic links in a path that may not exist, and that we were told to keep out of.
//!
//! People exclude dead mounts and automounted directories, so `canonicalize` will not do: it would
//! hang on the first and mount the second.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use rustix::fs::{self, Mode, OFlags};

use crate::base::path;
use crate::engine::walk::describe_io_error;
use crate::query::TimedCalls;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);
/// As in the kernel.
const MAX_SYMLINKS: usize = 40;
const AUTOFS_MAGIC: fs::FsWord = 0x0187;

pub struct RealPath {
    /// Resolved as far as that was possible, and from there on as it was spelt.
    pub path: Vec<u8>,
    /// How many symbolic links were followed.
    pub followed_link_count: usize,
    /// Whether the last name is a symbolic link that was not followed.
    pub is_link: bool,
    /// Why it could not be resolved to its end.
    pub failure: Option<String>,
}

#[derive(Default)]
pub struct SymlinkResolver {
    calls: TimedCalls,
    /// The real paths of the directories in which walks start.
    start_paths: Vec<Vec<u8>>,
}

impl SymlinkResolver {
    /// Returns the real path of a directory in which a walk starts. One that cannot be reached keeps
    /// its spelling, and the walk reports it.
    pub fn add_start_path(&mut self, given: &[u8]) -> Vec<u8> {
        let owned = path::as_std_path(given).to_owned();
        let real = match self.calls.run(RESOLVE_TIMEOUT, || std::fs::canonicalize(owned)).flatten()
        {
            Ok(real) => real.into_os_string().into_vec(),
            Err(_) => given.to_vec(),
        };
        self.start_paths.push(real.clone());
        real
    }

    pub fn resolve(&mut self, given: &[u8], follows_last_name: bool) -> RealPath {
        let owned = given.to_vec();
        let tops = self.start_paths.clone();
        let resolved =
            self.calls.run(RESOLVE_TIMEOUT, move || resolve(&owned, follows_last_name, &tops));
        resolved.unwrap_or_else(|error| RealPath {
            path: path::normalize(given),
            followed_link_count: 0,
            is_link: false,
            failure: Some(error.to_string()),
        })
    }
}

fn resolve(given: &[u8], follows_last_name: bool, tops: &[Vec<u8>]) -> RealPath {
    let backwards = |text: &[u8]| Vec::from_iter(path::components(text).rev().map(<[u8]>::to_vec));
    let mut place =
        RealPath { path: b"/".to_vec(), followed_link_count: 0, is_link: false, failure: None };
    let (mut ahead, mut may_look) = (backwards(given), true);
    while let Some(name) = ahead.pop() {
        let dir = std::mem::take(&mut place.path);
        place.path = path::normalize(&path::join(&dir, &name));
        // The way to a top is known to have no link in it.
        let leads_to_top = tops.iter().any(|top| path::is_within(top, &place.path));
        if leads_to_top {
            (may_look, place.failure) = (true, None);
            continue;
        }
        may_look = may_look && !is_automounted(&dir);
        if !may_look {
            continue;
        }
        match link_target(&place.path) {
            Ok(None) => {}
            Ok(Some(_)) if ahead.is_empty() && !follows_last_name => place.is_link = true,
            Ok(Some(_)) if place.followed_link_count == MAX_SYMLINKS => {
                (may_look, place.failure) = (false, Some("its links form a loop".into()));
            }
            Ok(Some(target)) => {
                place.followed_link_count += 1;
                place.path = if target.starts_with(b"/") { b"/".to_vec() } else { dir };
                ahead.extend(backwards(&target));
            }
            Err(error) => (may_look, place.failure) = (false, Some(describe_io_error(&error))),
        }
    }
    place
}

/// Whether looking up a name in this directory could mount something. Opening it like this does not.
fn is_automounted(dir: &[u8]) -> bool {
    let opened = fs::open(dir, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
    opened.and_then(fs::fstatfs).is_ok_and(|about| about.f_type == AUTOFS_MAGIC)
}

/// Returns `None` if the entry exists and is not a symbolic link.
fn link_target(entry: &[u8]) -> io::Result<Option<Vec<u8>>> {
    match fs::readlink(entry, Vec::new()) {
        Ok(target) => Ok(Some(target.into_bytes())),
        Err(rustix::io::Errno::INVAL) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
