//! Divides a file system into subtrees that share no file, using the mount table alone.
//!
//! A file system may be mounted in several places, in whole or in part, and other mounts may hide
//! some of its directories in one place and not in another. So the tree is cut, by its paths within
//! the file system, at every directory that is mounted, is mounted on, or is a root. All the files
//! of each resulting subtree are then counted by `du`, or outside the roots, or hidden.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::base::path;
use crate::engine::walk::{Mount, MountTable, StartDir, is_excluded};
use crate::query::Pattern;

/// A directory and everything beneath it, down to the tops of other subtrees. Since a single file
/// can be mounted, and mounted on, the top may also be a file.
#[derive(Clone, Debug)]
pub struct Subtree {
    /// The path of the top on this machine. For a hidden subtree, it now leads to another mount.
    pub real_path: Vec<u8>,
    pub path_in_file_system: Vec<u8>,
    /// The tops of the subtrees directly beneath this one, relative to its own.
    pub nested_tops: Vec<Vec<u8>>,
    pub visibility: Visibility,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Visibility {
    /// `du` counts the subtree under this path, except for the entries in it that are excluded.
    Counted { shown_path: Vec<u8> },
    /// A path leads to the subtree, but it is outside the roots or in an excluded directory.
    NotCovered,
    /// No path leads to the subtree. It is part of the mount at this point, but lies under another.
    Hidden { parent_mount_point: Vec<u8> },
}

/// Returns the subtrees of the file system whose mounts are `visible_mounts`. It leaves out the
/// parts that none of those mounts includes.
pub fn divide(
    mounts: &MountTable,
    visible_mounts: &[&Mount],
    start_dirs: &[Arc<StartDir>],
    excludes: &[Pattern],
) -> Vec<Subtree> {
    let mut tops = BTreeSet::new();
    for mount in visible_mounts {
        tops.insert(mount.root_in_file_system.clone());
        let children = mounts.child_mounts(mount);
        tops.extend(children.map(|child| mount.to_path_in_file_system(&child.mount_point)));
    }
    tops.extend(start_dirs.iter().map(|start| start.path_in_file_system.clone()));

    let mut nested_tops_by_top: BTreeMap<&[u8], Vec<Vec<u8>>> = BTreeMap::new();
    for top in &tops {
        let depth = path::components(top).count() as u32;
        let mut ancestors = (1..=depth).map(|levels| path::ancestor(top, levels));
        if let Some(outer) = ancestors.find(|&ancestor| tops.contains(ancestor)) {
            let relative = path::strip_ancestor(top, outer).unwrap_or_default();
            nested_tops_by_top.entry(outer).or_default().push(relative.to_vec());
        }
    }

    let mut subtrees = Vec::new();
    for top in &tops {
        let counted = start_dirs.iter().find_map(|start| locate_in_start_dir(top, start, excludes));
        let located = counted.or_else(|| locate_in_mounts(top, mounts, visible_mounts));
        let Some((real_path, visibility)) = located else { continue };
        subtrees.push(Subtree {
            real_path,
            path_in_file_system: top.clone(),
            nested_tops: nested_tops_by_top.remove(&top[..]).unwrap_or_default(),
            visibility,
        });
    }
    subtrees
}

/// Returns the real path by which a walk from `start` counts the directory `top`, if it does.
fn locate_in_start_dir(
    top: &[u8],
    start: &StartDir,
    excludes: &[Pattern],
) -> Option<(Vec<u8>, Visibility)> {
    let binds = start.bind_mounts.iter().map(|bind| (&bind.mount_point, &bind.path_in_file_system));
    let entrances = std::iter::once((&start.display_path, &start.path_in_file_system)).chain(binds);
    for (entrance, entrance_in_file_system) in entrances {
        let Some(relative) = path::strip_ancestor(top, entrance_in_file_system) else { continue };
        let shown_path = path::join(entrance, relative);
        let is_reached = start.to_path_in_file_system(&shown_path).as_deref() == Some(top);
        if is_reached && !is_excluded(excludes, &shown_path, &start.display_path) {
            let below_start = path::strip_ancestor(&shown_path, &start.display_path)?;
            let real_path = path::join(&start.real_path, below_start);
            return Some((real_path, Visibility::Counted { shown_path }));
        }
    }
    None
}

/// Returns a real path that leads to the directory `top`, or else one that would if nothing were
/// mounted on the way.
fn locate_in_mounts(
    top: &[u8],
    mounts: &MountTable,
    visible_mounts: &[&Mount],
) -> Option<(Vec<u8>, Visibility)> {
    let mut hidden = None;
    for mount in visible_mounts {
        let Some(relative) = path::strip_ancestor(top, &mount.root_in_file_system) else {
            continue;
        };
        let real_path = path::join(&mount.mount_point, relative);
        if mounts.visible_mount_at(&real_path).is_some_and(|visible| visible.id == mount.id) {
            return Some((real_path, Visibility::NotCovered));
        }
        let parent_mount_point = mount.mount_point.clone();
        hidden.get_or_insert((real_path, Visibility::Hidden { parent_mount_point }));
    }
    hidden
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the path of each subtree of the device 8:1, and whether it is hidden.
    fn subtrees_of(table: &str) -> Vec<String> {
        let mounts = MountTable::parse(table.as_bytes());
        let visible: Vec<&Mount> =
            mounts.all_mounts().iter().filter(|mount| mount.device == "8:1").collect();
        let describe = |subtree: Subtree| {
            let is_hidden = matches!(subtree.visibility, Visibility::Hidden { .. });
            let suffix = if is_hidden { " hidden" } else { "" };
            format!("{}{suffix}", String::from_utf8_lossy(&subtree.real_path))
        };
        divide(&mounts, &visible, &[], &[]).into_iter().map(describe).collect()
    }

    #[test]
    fn a_directory_is_hidden_only_if_no_mount_shows_it() {
        let table = "\
            20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
            21 20 0:30 / /a rw - tmpfs tmpfs rw\n\
            22 20 8:1 /a/inner /b rw - ext4 /dev/sda1 rw\n\
            23 20 8:1 /c /c rw - ext4 /dev/sda1 rw\n";

        assert_eq!(subtrees_of(table), ["/", "/a hidden", "/b", "/b hidden", "/c"]);
    }

    #[test]
    fn stacked_mounts_hide_one_directory() {
        let table = "\
            20 1 8:1 /sub / rw - ext4 /dev/sda1 rw\n\
            21 20 0:30 / /a/b rw - tmpfs tmpfs rw\n\
            22 20 0:31 / /a rw - tmpfs tmpfs rw\n\
            23 22 0:32 / /a rw - tmpfs tmpfs rw\n";

        assert_eq!(subtrees_of(table), ["/", "/a hidden"]);
    }
}
