//! Finds, from the mount table, the paths beneath a start path that hold files which no walk will
//! count, so that the answer can list them.

use super::Volume;
use super::coverage::{unentered_mount_problem, unentered_mounts};
use super::locate::is_excluded;
use super::mounts::{Mount, MountTable};
use super::overlap::{StartCandidate, WalkSegment, WalkSegments};
use crate::base::path;
use crate::query::{PathProblem, Pattern};

const HIDDEN_BIND_MOUNT_REASON: &str =
    "a bind mount shows files there that are hidden where the rest of that directory is counted";

/// Finds the paths whose files are not counted, once the overlaps between a query's start paths
/// have been removed.
pub struct UncoveredPathFinder<'a> {
    pub mounts: &'a MountTable,
    pub views: &'a WalkSegments<'a>,
    /// The real paths of the node's roots and of the query's start paths. A mount at one of these
    /// is counted in its own right.
    pub counted_real_paths: foldhash::HashSet<Vec<u8>>,
    pub excludes: &'a [Pattern],
}

impl UncoveredPathFinder<'_> {
    /// Returns the uncounted paths beneath a candidate. `owner` is the candidate's index.
    pub fn find_beneath(&self, candidate: &StartCandidate<'_>, owner: usize) -> Vec<PathProblem> {
        let mut places = self.other_file_systems(candidate);
        let views = self.views.read.iter().chain(&self.views.skipped);
        for view in views.filter(|view| view.owner == owner) {
            for mut path in self.paths_visible_only_in(view) {
                if candidate.private_mounts.is_some() {
                    // Report only the start path, since the exact path may lie in a directory that
                    // the viewer may not list.
                    path.clone_from(&candidate.start.path);
                }
                places.push(PathProblem { path, reason: HIDDEN_BIND_MOUNT_REASON.into() });
            }
        }
        places
    }

    /// Returns the mounts beneath the candidate that no walk enters and that the viewer may be told
    /// about.
    fn other_file_systems(&self, candidate: &StartCandidate<'_>) -> Vec<PathProblem> {
        let StartCandidate { start, mount, private_mounts, .. } = candidate;
        let Some(holder) = mount else { return Vec::new() };
        let mut places = Vec::new();
        for mount in unentered_mounts(self.mounts, holder, &start.real_path) {
            let relative = path::strip_ancestor(&mount.point, &start.real_path).unwrap_or_default();
            let shown = path::join(&start.path, relative);
            let is_left_unsaid = private_mounts.iter().flatten().any(|point| *point == mount.point)
                || is_excluded(self.excludes, &shown, &start.path)
                || self.counted_real_paths.contains(&mount.point)
                || self.is_read_elsewhere(mount);
            if !is_left_unsaid {
                places.push(unentered_mount_problem(mount, &shown));
            }
        }
        places
    }

    /// Returns whether some segment of the walk counts all the files of this mount under another
    /// path.
    fn is_read_elsewhere(&self, mount: &Mount) -> bool {
        // The mount table does not say whether a read-only snapshot, which no walk enters, lies on
        // the way to a subvolume.
        if mount.is_btrfs() {
            return false;
        }
        let reads_all = |view: &WalkSegment<'_>| {
            let holder = view.mount.filter(|holder| holder.device == mount.device)?;
            let at = path::join(
                &view.path,
                path::strip_ancestor(&mount.root, &holder.to_inner_path(&view.real_path))?,
            );
            let hides_some =
                |hidden: &Vec<u8>| path::is_within(&at, hidden) || path::is_within(hidden, &at);
            Some(
                !view.hidden.iter().any(hides_some) && !is_excluded(self.excludes, &at, &view.path),
            )
        };
        self.views.read.iter().any(|view| reads_all(view) == Some(true))
    }

    /// Returns the paths in a segment whose files were left to another segment, which does not
    /// reach them after all, for example because something is mounted over them there.
    fn paths_visible_only_in(&self, view: &WalkSegment<'_>) -> Vec<Vec<u8>> {
        let mut doubtful = vec![view.path.clone()];
        for read in self.views.read.iter().filter(|read| !std::ptr::eq(*read, view)) {
            if read.volume.file_system != view.volume.file_system {
                continue;
            }
            for hidden in &read.hidden {
                let hidden = volume_at(read, hidden);
                doubtful
                    .extend(hidden.relative_to(&view.volume).map(|to| path::join(&view.path, to)));
            }
        }
        doubtful.retain(|at| self.is_visible_in(view, at) && !self.is_read(&volume_at(view, at)));
        doubtful
    }

    /// Returns whether the path is on the segment's own mount, and not excluded.
    fn is_visible_in(&self, view: &WalkSegment<'_>, at: &[u8]) -> bool {
        let real =
            path::join(&view.real_path, path::strip_ancestor(at, &view.path).unwrap_or_default());
        let showing = self.mounts.visible_mount_at(&real).map(|mount| mount.id);
        showing == view.mount.map(|mount| mount.id) && !is_excluded(self.excludes, at, &view.path)
    }

    fn is_read(&self, volume: &Volume) -> bool {
        self.views.read.iter().any(|read| read.path_to(volume, self.excludes).is_some())
    }
}

/// Returns the file system and inner path that `at` leads to within a segment.
fn volume_at(view: &WalkSegment<'_>, at: &[u8]) -> Volume {
    let relative = path::strip_ancestor(at, &view.path).unwrap_or_default();
    Volume { inner_path: path::join(&view.volume.inner_path, relative), ..view.volume.clone() }
}
