//! Describes the path at which a walk starts ([`StartDir`]), and the position of a directory
//! beneath it ([`DirLocation`]).

use std::sync::Arc;

use foldhash::HashMap;

use crate::base::path;
use crate::query::{EntryKind, PathProblem};

/// A directory, or a single file, at which a walk starts. No entry lies beneath two start paths of
/// one query.
#[derive(Clone, Debug, PartialEq)]
pub struct StartDir {
    /// The path as answers show it, which may include symbolic links.
    pub display_path: Vec<u8>,
    /// The same path with its symbolic links resolved.
    pub real_path: Vec<u8>,
    /// The root or path that the query gives up on entirely if a system call beneath it hangs.
    pub failure_domain: Arc<[u8]>,
    pub kind: EntryKind,
    /// The number of levels by which this lies below the queried path.
    pub depth_below_queried_path: u32,
    pub device: u64,
    /// Identifies the file system. Unlike the device number, this is the same for all the writable
    /// subvolumes of one btrfs.
    pub file_system_id: u64,
    /// The file system type, as the mount table spells it.
    pub file_system_type: String,
    /// The path of this directory within its file system, regardless of where that is mounted.
    pub path_in_file_system: Vec<u8>,
    pub is_mount_point: bool,
    /// Whether the mount table shows every file system boundary beneath this path. Btrfs subvolumes
    /// and NFS referrals are not in the table, so where those can exist the walk checks each
    /// directory's device.
    pub are_all_boundaries_mounts: bool,
    pub is_ext4: bool,
    /// Whether the files can change without this kernel's knowledge, as on a network or FUSE mount.
    pub is_remote: bool,
    /// The bind mounts of the same file system beneath this path, which the walk enters.
    pub bind_mounts: Vec<BindMount>,
    /// Maps the path of a directory to the names in it that the walk skips without any system call.
    pub skipped_names_by_dir: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    /// The mounts beneath this path that can hold files, and that no other start path counts.
    pub unentered_mounts: Vec<PathProblem>,
}

/// A bind mount beneath a start path that shows another part of the same file system.
#[derive(Clone, Debug, PartialEq)]
pub struct BindMount {
    /// The mount point, as answers show it.
    pub mount_point: Vec<u8>,
    /// The path within the file system of the directory that is mounted.
    pub path_in_file_system: Vec<u8>,
}

impl StartDir {
    /// Returns a start directory with nothing mounted beneath it, for tests.
    #[cfg(any(test, feature = "lab"))]
    pub fn without_mounts(path: &[u8]) -> Self {
        Self {
            display_path: path.into(),
            real_path: path.into(),
            failure_domain: path.into(),
            kind: EntryKind::Dir,
            depth_below_queried_path: 0,
            device: 0,
            file_system_id: 0,
            file_system_type: String::new(),
            path_in_file_system: path.into(),
            is_mount_point: false,
            are_all_boundaries_mounts: true,
            is_ext4: false,
            is_remote: false,
            bind_mounts: Vec::new(),
            skipped_names_by_dir: HashMap::default(),
            unentered_mounts: Vec::new(),
        }
    }

    /// Makes the walk skip the entry at the path `shown_path`, and everything beneath it.
    pub fn skip_path(&mut self, shown_path: &[u8]) {
        let name = shown_path[path::file_name_offset(shown_path)..].to_vec();
        self.skipped_names_by_dir
            .entry(path::ancestor(shown_path, 1).to_vec())
            .or_default()
            .push(name);
    }

    /// Returns the paths that the walk skips, as answers would show them.
    pub fn skipped_paths(&self) -> impl Iterator<Item = Vec<u8>> {
        self.skipped_names_by_dir
            .iter()
            .flat_map(|(dir, names)| names.iter().map(|name| path::join(dir, name)))
    }

    pub fn is_skipped(&self, shown_path: &[u8]) -> bool {
        let Some(names) = self.skipped_names_by_dir.get(path::ancestor(shown_path, 1)) else {
            return false;
        };
        names.iter().any(|name| name == &shown_path[path::file_name_offset(shown_path)..])
    }

    pub fn has_subvolumes(&self) -> bool {
        self.file_system_type == "btrfs"
    }

    pub fn is_overlay(&self) -> bool {
        self.file_system_type == "overlay"
    }

    /// Converts a path as answers show it to its path within the file system. Returns `None` if a
    /// walk from here does not reach it.
    pub fn to_path_in_file_system(&self, shown_path: &[u8]) -> Option<Vec<u8>> {
        let relative = path::strip_ancestor(shown_path, &self.display_path)?;
        for levels in 0..path::components(relative).count() as u32 {
            let ancestor = path::ancestor(shown_path, levels);
            if self.is_skipped(ancestor) {
                return None;
            }
            if let Some(bind) = self.bind_mounts.iter().find(|bind| bind.mount_point == ancestor) {
                return Some(path::join(
                    &bind.path_in_file_system,
                    path::strip_ancestor(shown_path, ancestor)?,
                ));
            }
        }
        Some(path::join(&self.path_in_file_system, relative))
    }

    /// Returns whether a walk from here sees everything that a walk from `part` sees. If not,
    /// either the mounts changed between locating the two, or this walk skips a bind mount whose
    /// files it reaches by another path.
    pub fn reaches_all_files_of(&self, part: &Self) -> bool {
        let translate_path = |shown_path: &[u8], from: &Self, to: &Self| {
            let real =
                path::join(&from.real_path, path::strip_ancestor(shown_path, &from.display_path)?);
            Some(path::join(&to.display_path, path::strip_ancestor(&real, &to.real_path)?))
        };
        let own_binds = self.bind_mounts.iter().map(|bind| bind.mount_point.clone());
        let own_points = self.skipped_paths().chain(own_binds);
        let mut points: Vec<Vec<u8>> =
            own_points.filter_map(|point| translate_path(&point, self, part)).collect();
        points.extend(part.bind_mounts.iter().map(|bind| bind.mount_point.clone()));
        points.push(part.display_path.clone());

        let leads_to_same_files = |point: &Vec<u8>| {
            let Some(wanted) = part.to_path_in_file_system(point) else { return true };
            translate_path(point, part, self).and_then(|own| self.to_path_in_file_system(&own))
                == Some(wanted)
        };
        self.file_system_id == part.file_system_id && points.iter().all(leads_to_same_files)
    }
}

/// The position of a directory in a walk. It is stored as a name and a link to the parent, because
/// whole paths would take memory quadratic in the depth.
pub struct DirLocation {
    pub start_dir: Arc<StartDir>,
    pub depth: u32,
    parent: Option<Arc<DirLocation>>,
    name: Box<[u8]>,
}

impl DirLocation {
    pub fn at_start(start: &Arc<StartDir>) -> Arc<Self> {
        Arc::new(Self {
            start_dir: start.clone(),
            depth: start.depth_below_queried_path,
            parent: None,
            name: Box::default(),
        })
    }

    pub fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            start_dir: self.start_dir.clone(),
            depth: self.depth + 1,
            parent: Some(self.clone()),
            name: name.into(),
        })
    }

    pub fn parent(&self) -> Option<&Arc<Self>> {
        self.parent.as_ref()
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Returns the address of this value, which identifies the directory for as long as it is alive.
    pub fn memory_address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Returns the directory's path as answers show it.
    pub fn to_display_path(&self) -> Vec<u8> {
        let mut path = Vec::new();
        self.write_display_path(&mut path);
        path
    }

    /// Replaces the contents of `into` with the directory's path as answers show it.
    pub fn write_display_path(&self, into: &mut Vec<u8>) {
        self.write_path_under(&self.start_dir.display_path, into);
    }

    /// Returns the path without symbolic links, by which the directory can be opened.
    pub fn real_path(&self) -> Vec<u8> {
        let mut real = Vec::new();
        self.write_path_under(&self.start_dir.real_path, &mut real);
        real
    }

    fn write_path_under(&self, top: &[u8], into: &mut Vec<u8>) {
        let names = || {
            let locations =
                std::iter::successors(Some(self), |location| location.parent.as_deref());
            locations.filter(|location| location.parent.is_some()).map(Self::name)
        };
        into.clear();
        if top != b"/" || self.parent.is_none() {
            into.extend_from_slice(top);
        }
        // The names come deepest first, so the path is filled with slashes and written from its end.
        let names_len: usize = names().map(|name| name.len() + 1).sum();
        into.resize(into.len() + names_len, b'/');
        let mut end = into.len();
        for name in names() {
            let start = end - name.len();
            into[start..end].copy_from_slice(name);
            end = start - 1;
        }
    }
}

impl Drop for DirLocation {
    // The default drop would recurse as deep as the tree is, and could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut last_owned) = next.and_then(Arc::into_inner) {
            next = last_owned.parent.take();
        }
    }
}
