//! Makes sure that no file is reached twice, through nested paths or through bind mounts, and
//! that no other file system is touched at all.

use std::cmp::Reverse;
use std::collections::VecDeque;

use super::locate::is_excluded;
use super::mounts::{Mount, MountTable};
use super::{BindMount, StartDir, Volume};
use crate::base::path;
use crate::query::Pattern;

/// A start, before it has been compared with the others.
pub struct StartCandidate<'a> {
    pub start: StartDir,
    pub mount: Option<&'a Mount>,
    pub volume: Volume,
    /// For a viewer who does not see everything, the mount points that must not be named to them.
    pub private_mounts: Option<Vec<Vec<u8>>>,
}

/// A stretch of a walk that lies within one mount.
pub struct WalkSegment<'a> {
    /// The position of the candidate that it belongs to.
    pub owner: usize,
    pub path: Vec<u8>,
    pub real_path: Vec<u8>,
    pub mount: Option<&'a Mount>,
    pub volume: Volume,
    /// Paths beneath it that show something else, or that another view reads.
    pub hidden: Vec<Vec<u8>>,
}

impl WalkSegment<'_> {
    /// The path by which this view's walk comes to the top of `volume`, if it does.
    pub fn path_to(&self, volume: &Volume, excludes: &[Pattern]) -> Option<Vec<u8>> {
        let at = path::join(&self.path, volume.relative_to(&self.volume)?);
        let is_hidden = self.hidden.iter().any(|hidden| path::is_within(&at, hidden));
        (!is_hidden && !is_excluded(excludes, &at, &self.path)).then_some(at)
    }
}

#[derive(Default)]
pub struct WalkSegments<'a> {
    /// Those that are walked. They share no file.
    pub read: Vec<WalkSegment<'a>>,
    /// Those that are not, because another reaches their top or a directory above them.
    pub skipped: Vec<WalkSegment<'a>>,
}

/// Sorts the candidates, and fences off in each what it must not enter. A candidate that owns no
/// view that is read is covered by the others.
pub fn remove_overlaps<'a>(
    candidates: &mut [StartCandidate<'a>],
    mounts: &'a MountTable,
    excludes: &[Pattern],
) -> WalkSegments<'a> {
    // A subvolume that is mounted is known by its mount point, and not by its place in the file
    // system, so it comes before those that contain it. Otherwise the outermost comes first, and
    // of equals the one that keeps more levels of `du`.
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
    let mut waiting = VecDeque::new();
    for (owner, StartCandidate { start, mount, volume, .. }) in candidates.iter().enumerate() {
        waiting.push_back(WalkSegment {
            owner,
            path: start.path.clone(),
            real_path: start.real_path.clone(),
            mount: *mount,
            volume: volume.clone(),
            hidden: Vec::new(),
        });
    }
    let mut views = WalkSegments::default();
    while let Some(mut view) = waiting.pop_front() {
        let start = &mut candidates[view.owner].start;
        let is_top = view.path == start.path;
        let is_owner_read = views.read.iter().any(|read| read.owner == view.owner);
        let is_cut_off = !is_top && (!is_owner_read || start.to_inner_path(&view.path).is_none());
        let is_repeat =
            views.read.iter().any(|read| read.path_to(&view.volume, excludes).is_some());
        let other_mounts = enter_mounts(&mut view, start, mounts, excludes, &mut waiting);
        if is_cut_off || is_repeat {
            if !is_cut_off && !is_top {
                start.skip_path(&view.path);
            }
            views.skipped.push(view);
            continue;
        }
        if let Some(mount) = view.mount.filter(|_| !is_top) {
            let inner = mount.root.clone();
            start.bind_mounts.push(BindMount { path: view.path.clone(), inner_path: inner });
        }
        for at in other_mounts {
            start.skip_path(&at);
        }
        for read in &views.read {
            if let Some(at) = view.path_to(&read.volume, excludes) {
                start.skip_path(&at);
                view.hidden.push(at);
            }
        }
        views.read.push(view);
    }
    skip_snapshots_that_are_starts(candidates);
    views
}

/// Hides each mount point from the view. As for `du -x`, a bind mount of the same file system is
/// part of the tree, so it gets a view of its own. Returns the points of the other mounts.
fn enter_mounts<'a>(
    view: &mut WalkSegment<'a>,
    start: &StartDir,
    mounts: &'a MountTable,
    excludes: &[Pattern],
    waiting: &mut VecDeque<WalkSegment<'a>>,
) -> Vec<Vec<u8>> {
    let mut others = Vec::new();
    let Some(holder) = view.mount else { return others };
    for mount in mounts.child_mounts(holder) {
        let Some(relative) = path::strip_ancestor(&mount.point, &view.real_path) else { continue };
        let at = path::join(&view.path, relative);
        view.hidden.push(at.clone());
        if !mount.is_bind_mount_within(holder) || is_excluded(excludes, &at, &view.path) {
            others.push(at);
            continue;
        }
        waiting.push_back(WalkSegment {
            owner: view.owner,
            path: at,
            real_path: mount.point.clone(),
            mount: Some(mount),
            volume: Volume::from_mount(Some(mount), &mount.point, start.file_system_id),
            hidden: Vec::new(),
        });
    }
    others
}

/// A snapshot that is a start is counted, so the start above it must not name it as left out.
fn skip_snapshots_that_are_starts(candidates: &mut [StartCandidate<'_>]) {
    let mut snapshots = Vec::new();
    for StartCandidate { start, mount, .. } in candidates.iter() {
        if mount.is_some_and(|mount| mount.device_number() != start.file_system_id) {
            snapshots.push((start.real_path.clone(), start.file_system_id));
        }
    }
    for StartCandidate { start, .. } in candidates {
        for (real, file_system) in &snapshots {
            if let Some(relative) = path::strip_ancestor(real, &start.real_path)
                && *file_system != start.file_system_id
            {
                start.skip_path(&path::join(&start.path, relative));
            }
        }
    }
}
