//! Finds, from the mount table, the paths beneath a start path that hold files which no walk will
//! count, so that the answer can list them.

use super::overlap::{SingleMountWalkSegment, StartCandidate, WalkSegments};
use crate::base::path;
use crate::engine::walk::boundaries::{unentered_mount_problem, unentered_mounts};
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::{Volume, is_excluded};
use crate::query::{PathProblem, Pattern};

const HIDDEN_BIND_MOUNT_REASON: &str =
    "a bind mount shows files there that are hidden where the rest of that directory is counted";

/// Finds the paths whose files are not counted, once the overlaps between a query's start paths
/// have been removed.
pub struct UncoveredPathFinder<'a> {
    pub mounts: &'a MountTable,
    pub segments: &'a WalkSegments<'a>,
    /// The real paths of the node's roots and of the query's start paths. A mount at one of these
    /// is counted in its own right.
    pub counted_real_paths: foldhash::HashSet<Vec<u8>>,
    pub excludes: &'a [Pattern],
}

impl UncoveredPathFinder<'_> {
    /// Returns the paths beneath a candidate start path whose files no walk counts. `owner` is the
    /// candidate's index.
    pub fn find_beneath(&self, candidate: &StartCandidate<'_>, owner: usize) -> Vec<PathProblem> {
        let mut problems = self.reportable_unentered_mounts(candidate);
        let segments = self.segments.walked.iter().chain(&self.segments.covered_by_others);
        for segment in segments.filter(|segment| segment.candidate_index == owner) {
            for mut path in self.paths_visible_only_in(segment) {
                if candidate.mounts_hidden_from_user.is_some() {
                    // Report only the start path, since the exact path may lie in a directory that
                    // the viewer may not list.
                    path.clone_from(&candidate.start.display_path);
                }
                problems.push(PathProblem { path, reason: HIDDEN_BIND_MOUNT_REASON.into() });
            }
        }
        problems
    }

    /// Returns the mounts beneath the candidate that no walk enters and that the viewer may be told
    /// about.
    fn reportable_unentered_mounts(&self, candidate: &StartCandidate<'_>) -> Vec<PathProblem> {
        let StartCandidate { start, mount, mounts_hidden_from_user: private_mounts, .. } =
            candidate;
        let Some(containing_mount) = mount else { return Vec::new() };
        let mut problems = Vec::new();
        for mount in unentered_mounts(self.mounts, containing_mount, &start.real_path) {
            let relative =
                path::strip_ancestor(&mount.mount_point, &start.real_path).unwrap_or_default();
            let shown_path = path::join(&start.display_path, relative);
            let is_omitted =
                private_mounts.iter().flatten().any(|point| *point == mount.mount_point)
                    || is_excluded(self.excludes, &shown_path, &start.display_path)
                    || self.counted_real_paths.contains(&mount.mount_point)
                    || self.is_read_elsewhere(mount);
            if !is_omitted {
                problems.push(unentered_mount_problem(mount, &shown_path));
            }
        }
        problems
    }

    /// Returns whether some segment of the walk counts all the files of this mount under another
    /// path.
    fn is_read_elsewhere(&self, mount: &Mount) -> bool {
        // The mount table does not say whether a read-only snapshot, which no walk enters, lies on
        // the way to a subvolume.
        if mount.is_btrfs() {
            return false;
        }
        let reads_all = |segment: &SingleMountWalkSegment<'_>| {
            let Some(segment_mount) = segment.mount else { return false };
            if segment_mount.device != mount.device {
                return false;
            }
            let inner_path = segment_mount.to_path_in_file_system(&segment.real_path);
            let Some(relative) = path::strip_ancestor(&mount.root_in_file_system, &inner_path)
            else {
                return false;
            };
            let shown_path = path::join(&segment.path, relative);
            let overlaps = |hidden: &Vec<u8>| {
                path::is_within(&shown_path, hidden) || path::is_within(hidden, &shown_path)
            };
            !segment.unwalked_paths.iter().any(overlaps)
                && !is_excluded(self.excludes, &shown_path, &segment.path)
        };
        self.segments.walked.iter().any(reads_all)
    }

    /// Returns the paths in a segment whose files were left to another segment, which does not
    /// reach them after all, for example because something is mounted over them there.
    fn paths_visible_only_in(&self, segment: &SingleMountWalkSegment<'_>) -> Vec<Vec<u8>> {
        let mut paths = vec![segment.path.clone()];
        for read in self.segments.walked.iter().filter(|read| !std::ptr::eq(*read, segment)) {
            if read.volume.file_system != segment.volume.file_system {
                continue;
            }
            for hidden in &read.unwalked_paths {
                let hidden_volume = volume_at(read, hidden);
                if let Some(relative) = hidden_volume.relative_to(&segment.volume) {
                    paths.push(path::join(&segment.path, relative));
                }
            }
        }
        paths.retain(|shown_path| {
            self.is_visible_in(segment, shown_path)
                && !self.is_reached_by_any_walk(&volume_at(segment, shown_path))
        });
        paths
    }

    /// Returns whether the path is on the segment's own mount, and not excluded.
    fn is_visible_in(&self, segment: &SingleMountWalkSegment<'_>, shown_path: &[u8]) -> bool {
        let relative = path::strip_ancestor(shown_path, &segment.path).unwrap_or_default();
        let real_path = path::join(&segment.real_path, relative);
        let visible_mount_id = self.mounts.visible_mount_at(&real_path).map(|mount| mount.id);
        visible_mount_id == segment.mount.map(|mount| mount.id)
            && !is_excluded(self.excludes, shown_path, &segment.path)
    }

    fn is_reached_by_any_walk(&self, volume: &Volume) -> bool {
        self.segments
            .walked
            .iter()
            .any(|read| read.path_reaching_volume(volume, self.excludes).is_some())
    }
}

/// Returns the file system, and the path within it, that `shown_path` leads to in this part of a
/// walk.
fn volume_at(segment: &SingleMountWalkSegment<'_>, shown_path: &[u8]) -> Volume {
    let relative = path::strip_ancestor(shown_path, &segment.path).unwrap_or_default();
    Volume {
        inner_path: path::join(&segment.volume.inner_path, relative),
        ..segment.volume.clone()
    }
}
