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
    pub private_mounts: Option<Vec<Vec<u8>>>,
}

/// The part of a walk that lies within one mount: a start path, or a bind mount beneath one.
pub struct WalkSegment<'a> {
    /// The index of the [`StartCandidate`] that this segment belongs to.
    pub candidate_index: usize,
    pub path: Vec<u8>,
    pub real_path: Vec<u8>,
    pub mount: Option<&'a Mount>,
    pub volume: Volume,
    /// The paths beneath the segment that it does not read, because something else is mounted there
    /// or another segment reads them.
    pub hidden_paths: Vec<Vec<u8>>,
}

impl WalkSegment<'_> {
    /// Returns the path by which this segment's walk reaches the top of `volume`, or `None` if it
    /// does not.
    pub fn path_to(&self, volume: &Volume, excludes: &[Pattern]) -> Option<Vec<u8>> {
        let shown_path = path::join(&self.path, volume.relative_to(&self.volume)?);
        let is_hidden = self.hidden_paths.iter().any(|hidden| path::is_within(&shown_path, hidden));
        (!is_hidden && !is_excluded(excludes, &shown_path, &self.path)).then_some(shown_path)
    }
}

/// All the segments of a query (the parts of its walks that each lie within one mount), split by
/// whether they are walked.
#[derive(Default)]
pub struct WalkSegments<'a> {
    /// The segments that are walked. No two of them share a file.
    pub read: Vec<WalkSegment<'a>>,
    /// The segments that are not walked, because another segment reaches their top directory or a
    /// directory above it.
    pub skipped: Vec<WalkSegment<'a>>,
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
            Reverse(start.depth),
            start.path.clone(),
        )
    });
    let mut queue = VecDeque::new();
    for (owner, StartCandidate { start, mount, volume, .. }) in candidates.iter().enumerate() {
        queue.push_back(WalkSegment {
            candidate_index: owner,
            path: start.path.clone(),
            real_path: start.real_path.clone(),
            mount: *mount,
            volume: volume.clone(),
            hidden_paths: Vec::new(),
        });
    }
    let mut segments = WalkSegments::default();
    while let Some(mut segment) = queue.pop_front() {
        let start = &mut candidates[segment.candidate_index].start;
        let is_start = segment.path == start.path;
        let is_owner_read =
            segments.read.iter().any(|read| read.candidate_index == segment.candidate_index);
        let is_unreachable =
            !is_start && (!is_owner_read || start.to_inner_path(&segment.path).is_none());
        let is_duplicate =
            segments.read.iter().any(|read| read.path_to(&segment.volume, excludes).is_some());
        let other_mounts = enter_mounts(&mut segment, start, mounts, excludes, &mut queue);
        if is_unreachable || is_duplicate {
            if !is_unreachable && !is_start {
                start.skip_path(&segment.path);
            }
            segments.skipped.push(segment);
            continue;
        }
        if !is_start && let Some(mount) = segment.mount {
            start
                .bind_mounts
                .push(BindMount { path: segment.path.clone(), inner_path: mount.root.clone() });
        }
        for shown_path in other_mounts {
            start.skip_path(&shown_path);
        }
        for read in &segments.read {
            if let Some(shown_path) = segment.path_to(&read.volume, excludes) {
                start.skip_path(&shown_path);
                segment.hidden_paths.push(shown_path);
            }
        }
        segments.read.push(segment);
    }
    skip_snapshots_that_are_starts(candidates);
    segments
}

/// Hides each mount point beneath the segment from it, and returns those of other file systems. As
/// for `du -x`, a bind mount of the same file system is part of the tree, so it is queued as a
/// segment of its own.
fn enter_mounts<'a>(
    segment: &mut WalkSegment<'a>,
    start: &StartDir,
    mounts: &'a MountTable,
    excludes: &[Pattern],
    queue: &mut VecDeque<WalkSegment<'a>>,
) -> Vec<Vec<u8>> {
    let mut others = Vec::new();
    let Some(segment_mount) = segment.mount else { return others };
    for mount in mounts.child_mounts(segment_mount) {
        let Some(relative) = path::strip_ancestor(&mount.point, &segment.real_path) else {
            continue;
        };
        let shown_path = path::join(&segment.path, relative);
        segment.hidden_paths.push(shown_path.clone());
        if !mount.is_bind_mount_within(segment_mount)
            || is_excluded(excludes, &shown_path, &segment.path)
        {
            others.push(shown_path);
            continue;
        }
        queue.push_back(WalkSegment {
            candidate_index: segment.candidate_index,
            path: shown_path,
            real_path: mount.point.clone(),
            mount: Some(mount),
            volume: Volume::from_mount(Some(mount), &mount.point, start.file_system_id),
            hidden_paths: Vec::new(),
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
                start.skip_path(&path::join(&start.path, relative));
            }
        }
    }
}
