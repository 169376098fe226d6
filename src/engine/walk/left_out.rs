//! Works out from the mount table which paths beneath a start hold files that no walk counts.

use super::Volume;
use super::coverage::{name_mount, unentered_mounts};
use super::locate::is_excluded;
use super::mounts::{Mount, Mounts};
use super::overlap::{Candidate, View, Views};
use crate::base::path;
use crate::query::{Pattern, Problem};

const BEHIND_A_BIND_MOUNT: &str =
    "a bind mount shows files there that are hidden where the rest of that directory is counted";

pub struct LeftOut<'a> {
    pub mounts: &'a Mounts,
    pub views: &'a Views<'a>,
    /// The real paths of the node's roots and of the query's starts.
    pub counted: foldhash::HashSet<Vec<u8>>,
    pub excludes: &'a [Pattern],
}

impl LeftOut<'_> {
    /// Takes a candidate and its position.
    pub fn beneath(&self, candidate: &Candidate<'_>, owner: usize) -> Vec<Problem> {
        let mut places = self.other_file_systems(candidate);
        let views = self.views.read.iter().chain(&self.views.skipped);
        for view in views.filter(|view| view.owner == owner) {
            for mut path in self.seen_only_through(view) {
                if candidate.private_mounts.is_some() {
                    // The path may lie in a directory that is closed to the viewer.
                    path.clone_from(&candidate.start.path);
                }
                places.push(Problem { path, reason: BEHIND_A_BIND_MOUNT.into() });
            }
        }
        places
    }

    fn other_file_systems(&self, candidate: &Candidate<'_>) -> Vec<Problem> {
        let Candidate { start, mount, private_mounts, .. } = candidate;
        let Some(holder) = mount else { return Vec::new() };
        let mut places = Vec::new();
        for mount in unentered_mounts(self.mounts, holder, &start.real) {
            let relative = path::below(&mount.point, &start.real).unwrap_or_default();
            let shown = path::join(&start.path, relative);
            let is_left_unsaid = private_mounts.iter().flatten().any(|point| *point == mount.point)
                || is_excluded(self.excludes, &shown, &start.path)
                || self.counted.contains(&mount.point)
                || self.is_read_elsewhere(mount);
            if !is_left_unsaid {
                places.push(name_mount(mount, &shown));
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
        let reads_all = |view: &View<'_>| {
            let holder = view.mount.filter(|holder| holder.device == mount.device)?;
            let at = path::join(&view.path, path::below(&mount.root, &holder.inner(&view.real))?);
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
    fn seen_only_through(&self, view: &View<'_>) -> Vec<Vec<u8>> {
        let mut doubtful = vec![view.path.clone()];
        for read in self.views.read.iter().filter(|read| !std::ptr::eq(*read, view)) {
            if read.volume.file_system != view.volume.file_system {
                continue;
            }
            for hidden in &read.hidden {
                let hidden = volume_at(read, hidden);
                doubtful.extend(hidden.below(&view.volume).map(|to| path::join(&view.path, to)));
            }
        }
        doubtful.retain(|at| self.shows_in(view, at) && !self.is_read(&volume_at(view, at)));
        doubtful
    }

    /// Whether the path is neither excluded nor on another mount than the view's own.
    fn shows_in(&self, view: &View<'_>, at: &[u8]) -> bool {
        let real = path::join(&view.real, path::below(at, &view.path).unwrap_or_default());
        let showing = self.mounts.showing(&real).map(|mount| mount.id);
        showing == view.mount.map(|mount| mount.id) && !is_excluded(self.excludes, at, &view.path)
    }

    fn is_read(&self, volume: &Volume) -> bool {
        self.views.read.iter().any(|read| read.reaches(volume, self.excludes).is_some())
    }
}

fn volume_at(view: &View<'_>, at: &[u8]) -> Volume {
    let relative = path::below(at, &view.path).unwrap_or_default();
    Volume { inner: path::join(&view.volume.inner, relative), ..view.volume.clone() }
}
