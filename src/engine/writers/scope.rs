//! Decides which files a query for growing files covers, and under which path it shows each.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use super::tracker::GrowingFile;
use crate::base::path;
use crate::base::timed_calls::TimeoutCallRunner;
use crate::engine::walk::{
    MountTable, QueryingUser, Root, describe_io_error, has_vanished, is_excluded,
};
use crate::query::{PathProblem, Pattern};

/// What an answer shows in place of a path that the node excludes.
const EXCLUDED_PATH: &[u8] = b"(excluded)";

/// One of a query's paths that exists on this machine.
pub struct WatchedPath {
    /// The path as the query spells it.
    pub given: Vec<u8>,
    pub real_path: Vec<u8>,
    /// The device of the file system, if the path is where the whole of it is mounted.
    whole_file_system_device: Option<u64>,
}

/// What has become of a query's paths on this machine.
#[derive(Default)]
pub struct ResolvedPaths {
    pub paths: Vec<WatchedPath>,
    /// The positions in the plan of the paths that exist, or may exist.
    pub found_indexes: BTreeSet<u32>,
    pub problems: Vec<PathProblem>,
}

/// The files that a query covers.
pub struct WatchScope<'a> {
    /// The paths to look under, or `None` for the whole machine.
    pub paths: Option<Vec<WatchedPath>>,
    pub roots: &'a [Root],
    /// What the node excludes. Such a file still fills a disk, so only its name is left out.
    pub hidden_names: &'a [Pattern],
    /// What the query excludes. Such a file is left out altogether.
    pub omitted_files: Vec<Pattern>,
}

impl WatchScope<'_> {
    /// Returns the path under which to show a file, or `None` if the query does not cover it.
    pub fn path_to_show(&self, file: &GrowingFile) -> Option<Vec<u8>> {
        let (shown, top) = self.spell_within_paths(file)?;
        if is_excluded(&self.omitted_files, &shown, top) {
            return None;
        }
        let is_hidden = |real_path: &Vec<u8>| is_hidden(real_path, self.roots, self.hidden_names);
        Some(if file.paths.iter().any(is_hidden) { EXCLUDED_PATH.to_vec() } else { shown })
    }

    /// Returns the file's path as the query would spell it, and the query's path above it.
    fn spell_within_paths(&self, file: &GrowingFile) -> Option<(Vec<u8>, &[u8])> {
        let preferred = file.paths.first()?;
        let Some(watched_paths) = &self.paths else { return Some((preferred.clone(), b"/")) };
        // The `/var` of a container is not this machine's `/var`.
        let local_paths = if file.has_local_path { &file.paths[..] } else { &[] };
        for real_path in local_paths {
            for watched in watched_paths {
                if let Some(relative) = path::strip_ancestor(real_path, &watched.real_path) {
                    return Some((path::join(&watched.given, relative), &watched.given));
                }
            }
        }
        // A file can fill a disk although no path on this machine leads to it.
        let is_its_disk = |watched: &WatchedPath| {
            watched.whole_file_system_device == Some(file.file_system_device)
        };
        watched_paths.iter().any(is_its_disk).then(|| (preferred.clone(), &b"/"[..]))
    }
}

/// Returns whether a node's exclusions cover a path. Within a root they apply to the path as that
/// root spells it, and not to the root's own ancestors.
fn is_hidden(real_path: &[u8], roots: &[Root], excludes: &[Pattern]) -> bool {
    let containing_roots = roots.iter().filter(|root| path::is_within(real_path, &root.real_path));
    let Some(root) = containing_roots.max_by_key(|root| root.real_path.len()) else {
        return is_excluded(excludes, real_path, b"/");
    };
    let relative = path::strip_ancestor(real_path, &root.real_path).unwrap_or_default();
    is_excluded(excludes, &path::join(&root.path, relative), &root.path)
}

/// Follows the symbolic links of each path, as `viewer` could, and waits at most `timeout` for each.
/// A path that the node excludes counts as absent.
pub fn resolve_watched_paths<'a>(
    paths: impl Iterator<Item = (u32, &'a [u8])>,
    scope: &WatchScope<'_>,
    viewer: Option<&QueryingUser>,
    timeout: Duration,
) -> ResolvedPaths {
    let mounts = MountTable::read().unwrap_or_default();
    let mut runner = TimeoutCallRunner::default();
    let mut hung_mount_ids = Vec::new();
    let mut resolved = ResolvedPaths::default();
    for (index, given) in paths {
        let mount_id = mounts.visible_mount_at(given).map(|mount| mount.id);
        let outcome = if hung_mount_ids.contains(&mount_id) {
            None
        } else {
            let path = given.to_vec();
            let viewer = viewer.cloned();
            runner.run(timeout, move || real_path_for(&path, viewer.as_ref())).ok()
        };
        let mut report = |reason: String| {
            resolved.problems.push(PathProblem { path: given.to_vec(), reason });
        };
        match outcome {
            Some(Ok(real_path)) if is_hidden(&real_path, scope.roots, scope.hidden_names) => {
                continue;
            }
            Some(Ok(real_path)) => resolved.paths.push(WatchedPath::new(given, real_path, &mounts)),
            Some(Err(error)) if has_vanished(&error) => continue,
            Some(Err(error)) => report(describe_io_error(&error)),
            None => {
                hung_mount_ids.push(mount_id);
                report(PathProblem::HUNG_FILE_SYSTEM_REASON.into());
            }
        }
        resolved.found_indexes.insert(index);
    }
    resolved
}

fn real_path_for(given: &[u8], viewer: Option<&QueryingUser>) -> io::Result<Vec<u8>> {
    if let Some(viewer) = viewer {
        viewer.check_path_access(given)?;
    }
    Ok(std::fs::canonicalize(path::as_std_path(given))?.into_os_string().into_vec())
}

impl WatchedPath {
    fn new(given: &[u8], real_path: Vec<u8>, mounts: &MountTable) -> Self {
        let whole_mount = mounts
            .visible_mount_at(&real_path)
            .filter(|mount| mount.mount_point == real_path && mount.root_in_file_system == b"/");
        let whole_file_system_device = whole_mount.map(|mount| mount.device_number());
        Self { given: given.to_vec(), real_path, whole_file_system_device }
    }
}
