//! Works out from the mount table which paths beneath a start hold files that no walk counts.

use super::Volume;
use super::coverage::{unentered_mount_problem, unentered_mounts};
use super::locate::is_excluded;
use super::mounts::{Mount, MountTable};
use super::overlap::{StartCandidate, WalkSegment, WalkSegments};
use crate::base::path;
use crate::query::{PathProblem, Pattern};

const HIDDEN_BIND_MOUNT_REASON: &str =
    "a bind mount shows files there that are hidden where the rest of that directory is counted";

pub struct UncoveredPathFinder<'a> {
    pub mounts: &'a MountTable,
    pub views: &'a WalkSegments<'a>,
    /// The real paths of the node's roots and of the query's starts.
    pub counted_real_paths: foldhash::HashSet<Vec<u8>>,
    pub excludes: &'a [Pattern],
}

impl UncoveredPathFinder<'_> {
    /// Takes a candidate and its position.
    pub fn find_beneath(&self, candidate: &StartCandidate<'_>, owner: usize) -> Vec<PathProblem> {
        let mut places = self.other_file_systems(candidate);
        let views = self.views.read.iter().chain(&self.views.skipped);
        for view in views.filter(|view| view.owner == owner) {
            for mut path in self.paths_visible_only_in(view) {
                if candidate.private_mounts.is_some() {
                    // The path may lie in a directory that is closed to the viewer.
                    path.clone_from(&candidate.start.path);
                }
                places.push(PathProblem { path, reason: HIDDEN_BIND_MOUNT_REASON.into() });
            }
        }
        places
    }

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

    /// Whether one view counts all the files of a mount under another path.
    fn is_read_elsewhere(&self, mount: &Mount) -> bool {
        // The table does not say whether a read-only snapshot lies on the way to a subvolume.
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

    /// The paths in a view whose files are left to another view, which does not reach them after
    /// all, as when something is mounted over them there.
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

    /// Whether the path is neither excluded nor on another mount than the view's own.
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

fn volume_at(view: &WalkSegment<'_>, at: &[u8]) -> Volume {
    let relative = path::strip_ancestor(at, &view.path).unwrap_or_default();
    Volume { inner_path: path::join(&view.volume.inner_path, relative), ..view.volume.clone() }
}
