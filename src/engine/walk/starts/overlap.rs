//! Removes the overlaps between the start paths of a query, so that no file is reached twice
//! through nested paths or bind mounts. It also marks the mount points of other file systems as
//! skipped, so that the walk never touches them.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::base::path;
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::{BindMount, StartDir, Volume, is_excluded};
use crate::query::Pattern;

/// A start path that has not yet been checked for overlap with the others.
pub struct StartCandidate<'a> {
    pub start: StartDir,
    pub mount: Option<&'a Mount>,
    pub volume: Volume,
    /// The mount points that the querying user must not be told about, or `None` if that user may
    /// see everything.
    pub mounts_hidden_from_user: Option<Vec<Vec<u8>>>,
}

/// The part of a walk that lies within one mount: a start path, or a bind mount beneath one.
pub struct SingleMountWalkSegment<'a> {
    /// The index of the [`StartCandidate`] that this segment belongs to.
    pub candidate_index: usize,
    pub path: Vec<u8>,
    pub real_path: Vec<u8>,
    pub mount: Option<&'a Mount>,
    pub volume: Volume,
    /// The paths beneath the segment that it does not read, because something else is mounted there
    /// or another segment reads them.
    pub unwalked_paths: Vec<Vec<u8>>,
}

impl SingleMountWalkSegment<'_> {
    /// Returns the path by which this segment's walk reaches the top of `volume`, or `None` if it
    /// does not.
    pub fn path_reaching_volume(&self, volume: &Volume, excludes: &[Pattern]) -> Option<Vec<u8>> {
        let shown_path = path::join(&self.path, volume.relative_to(&self.volume)?);
        let is_hidden =
            self.unwalked_paths.iter().any(|hidden| path::is_within(&shown_path, hidden));
        (!is_hidden && !is_excluded(excludes, &shown_path, &self.path)).then_some(shown_path)
    }
}

/// All the segments of a query (the parts of its walks that each lie within one mount), split by
/// whether they are walked.
#[derive(Default)]
pub struct WalkSegments<'a> {
    /// The segments that are walked. No two of them share a file.
    pub walked: Vec<SingleMountWalkSegment<'a>>,
    /// The segments that are not walked, because another segment reaches their top directory or a
    /// directory above it.
    pub covered_by_others: Vec<SingleMountWalkSegment<'a>>,
}

/// Sorts the candidates, and marks in each the paths that it must skip. A candidate that owns none
/// of the `read` segments is covered entirely by the others.
pub fn remove_overlaps<'a>(
    candidates: &mut [StartCandidate<'a>],
    mounts: &'a MountTable,
    excludes: &[Pattern],
) -> WalkSegments<'a> {
    // Users know a mounted subvolume by its mount point rather than by its place in the file
    // system, so it comes before the subvolumes that contain it. Otherwise the outermost path comes
    // first, and among equals the one that keeps more levels of `du`.
    candidates.sort_by_cached_key(|StartCandidate { start, mount, volume, .. }| {
        let subvolume = mount.and_then(Mount::subvolume).unwrap_or_default();
        let subvolume_depth = path::components(subvolume.as_bytes()).count();
        (
            Reverse(subvolume_depth),
            volume.inner_path.len(),
            Reverse(start.depth_below_queried_path),
            start.display_path.clone(),
        )
    });
    let mut queue = VecDeque::new();
    for (owner, StartCandidate { start, mount, volume, .. }) in candidates.iter().enumerate() {
        queue.push_back(SingleMountWalkSegment {
            candidate_index: owner,
            path: start.display_path.clone(),
            real_path: start.real_path.clone(),
            mount: *mount,
            volume: volume.clone(),
            unwalked_paths: Vec::new(),
        });
    }
    let mut segments = WalkSegments::default();
    while let Some(mut segment) = queue.pop_front() {
        let start = &mut candidates[segment.candidate_index].start;
        let is_start = segment.path == start.display_path;
        let is_owner_read =
            segments.walked.iter().any(|read| read.candidate_index == segment.candidate_index);
        let is_unreachable =
            !is_start && (!is_owner_read || start.to_path_in_file_system(&segment.path).is_none());
        let is_duplicate = segments
            .walked
            .iter()
            .any(|read| read.path_reaching_volume(&segment.volume, excludes).is_some());
        let other_mounts =
            queue_bind_mounts_and_list_others(&mut segment, start, mounts, excludes, &mut queue);
        if is_unreachable || is_duplicate {
            if !is_unreachable && !is_start {
                start.skip_path(&segment.path);
            }
            segments.covered_by_others.push(segment);
            continue;
        }
        if !is_start && let Some(mount) = segment.mount {
            start.bind_mounts.push(BindMount {
                mount_point: segment.path.clone(),
                path_in_file_system: mount.root_in_file_system.clone(),
            });
        }
        for shown_path in other_mounts {
            start.skip_path(&shown_path);
        }
        for read in &segments.walked {
            if let Some(shown_path) = segment.path_reaching_volume(&read.volume, excludes) {
                start.skip_path(&shown_path);
                segment.unwalked_paths.push(shown_path);
            }
        }
        segments.walked.push(segment);
    }
    skip_snapshots_that_are_starts(candidates);
    segments
}

/// Hides each mount point beneath the segment from it, and returns those of other file systems. As
/// for `du -x`, a bind mount of the same file system is part of the tree, so it is queued as a
/// segment of its own.
fn queue_bind_mounts_and_list_others<'a>(
    segment: &mut SingleMountWalkSegment<'a>,
    start: &StartDir,
    mounts: &'a MountTable,
    excludes: &[Pattern],
    queue: &mut VecDeque<SingleMountWalkSegment<'a>>,
) -> Vec<Vec<u8>> {
    let mut others = Vec::new();
    let Some(segment_mount) = segment.mount else { return others };
    for mount in mounts.child_mounts(segment_mount) {
        let Some(relative) = path::strip_ancestor(&mount.mount_point, &segment.real_path) else {
            continue;
        };
        let shown_path = path::join(&segment.path, relative);
        segment.unwalked_paths.push(shown_path.clone());
        if !mount.is_same_device_and_subvolume(segment_mount)
            || is_excluded(excludes, &shown_path, &segment.path)
        {
            others.push(shown_path);
            continue;
        }
        queue.push_back(SingleMountWalkSegment {
            candidate_index: segment.candidate_index,
            path: shown_path,
            real_path: mount.mount_point.clone(),
            mount: Some(mount),
            volume: Volume::from_mount(Some(mount), &mount.mount_point, start.file_system_id),
            unwalked_paths: Vec::new(),
        });
    }
    others
}

/// Makes each start path skip the snapshots beneath it that are start paths themselves. Those are
/// counted, so they must not be reported as not entered.
fn skip_snapshots_that_are_starts(candidates: &mut [StartCandidate<'_>]) {
    let mut snapshots = Vec::new();
    for StartCandidate { start, mount, .. } in candidates.iter() {
        if mount.is_some_and(|mount| mount.device_number() != start.file_system_id) {
            snapshots.push((start.real_path.clone(), start.file_system_id));
        }
    }
    for StartCandidate { start, .. } in candidates {
        for (real_path, file_system_id) in &snapshots {
            if let Some(relative) = path::strip_ancestor(real_path, &start.real_path)
                && *file_system_id != start.file_system_id
            {
                start.skip_path(&path::join(&start.display_path, relative));
            }
        }
    }
}
