//! Where a walk begins, and where in the tree a directory is.

use std::sync::Arc;

use foldhash::HashMap;

use crate::base::path;
use crate::query::{EntryKind, PathProblem};

/// A file or directory to answer for. No entry lies beneath two starts of one query.
#[derive(Debug, PartialEq)]
pub struct StartDir {
    /// The path that answers show.
    pub path: Vec<u8>,
    /// The same with its symbolic links resolved.
    pub real_path: Vec<u8>,
    /// The root or path that is given up on, whole, if a call beneath it hangs.
    pub failure_domain: Arc<[u8]>,
    pub kind: EntryKind,
    /// Levels below the path that the query named.
    pub depth: u32,
    pub device: u64,
    /// Unlike the device number, this is the same for all the writable subvolumes of a btrfs.
    pub file_system_id: u64,
    /// As the mount table spells it.
    pub file_system_type: String,
    /// Its path within that file system.
    pub inner_path: Vec<u8>,
    pub is_mount_point: bool,
    /// Whether the mount table shows every boundary. Subvolumes and referrals do not appear in
    /// it, so where those can exist each directory's device is checked.
    pub are_all_boundaries_mounts: bool,
    pub is_ext4: bool,
    /// Whether it can change without this kernel's knowing, as on a network or FUSE mount.
    pub is_remote: bool,
    /// The other parts of its file system that are mounted beneath it, and entered.
    pub bind_mounts: Vec<BindMount>,
    /// For each directory that has them, the names in it to pass over unseen.
    pub skipped_names: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    /// The mounts beneath it that can hold files, and that nothing else counts.
    pub not_entered: Vec<PathProblem>,
}

#[derive(Debug, PartialEq)]
pub struct BindMount {
    /// The mount point, as answers show it.
    pub path: Vec<u8>,
    /// The path within the file system of what shows there.
    pub inner_path: Vec<u8>,
}

impl StartDir {
    /// A directory with nothing mounted beneath it.
    #[cfg(any(test, feature = "lab"))]
    pub fn without_mounts(path: &[u8]) -> Self {
        Self {
            path: path.into(),
            real_path: path.into(),
            failure_domain: path.into(),
            kind: EntryKind::Dir,
            depth: 0,
            device: 0,
            file_system_id: 0,
            file_system_type: String::new(),
            inner_path: path.into(),
            is_mount_point: false,
            are_all_boundaries_mounts: true,
            is_ext4: false,
            is_remote: false,
            bind_mounts: Vec::new(),
            skipped_names: HashMap::default(),
            not_entered: Vec::new(),
        }
    }

    pub fn skip_path(&mut self, at: &[u8]) {
        let name = at[path::name_offset(at)..].to_vec();
        self.skipped_names.entry(path::ancestor(at, 1).to_vec()).or_default().push(name);
    }

    /// The paths that are fenced off, as answers would show them.
    pub fn skipped_paths(&self) -> impl Iterator<Item = Vec<u8>> {
        self.skipped_names
            .iter()
            .flat_map(|(dir, names)| names.iter().map(|name| path::join(dir, name)))
    }

    pub fn is_skipped(&self, shown: &[u8]) -> bool {
        let names = self.skipped_names.get(path::ancestor(shown, 1));
        names.is_some_and(|names| {
            names.iter().any(|name| name == &shown[path::name_offset(shown)..])
        })
    }

    pub fn has_subvolumes(&self) -> bool {
        self.file_system_type == "btrfs"
    }

    pub fn is_overlay(&self) -> bool {
        self.file_system_type == "overlay"
    }

    /// Where in the file system a walk from here finds `shown`, unless it does not go there.
    pub fn to_inner_path(&self, shown: &[u8]) -> Option<Vec<u8>> {
        let relative = path::strip_ancestor(shown, &self.path)?;
        for levels in 0..path::components(relative).count() as u32 {
            let above = path::ancestor(shown, levels);
            if self.is_skipped(above) {
                return None;
            }
            if let Some(bind) = self.bind_mounts.iter().find(|bind| bind.path == above) {
                return Some(path::join(&bind.inner_path, path::strip_ancestor(shown, above)?));
            }
        }
        Some(path::join(&self.inner_path, relative))
    }

    /// Whether a walk from here sees, at and beneath `part`, all that a walk from `part` does.
    /// If not, something was mounted or unmounted between the two, or this one skips a bind mount
    /// whose files it reaches by another path.
    pub fn covers(&self, part: &Self) -> bool {
        let respell = |shown: &[u8], from: &Self, to: &Self| {
            let real = path::join(&from.real_path, path::strip_ancestor(shown, &from.path)?);
            Some(path::join(&to.path, path::strip_ancestor(&real, &to.real_path)?))
        };
        let own_binds = self.bind_mounts.iter().map(|bind| bind.path.clone());
        let own_points = self.skipped_paths().chain(own_binds);
        let mut points: Vec<Vec<u8>> =
            own_points.filter_map(|point| respell(&point, self, part)).collect();
        points.extend(part.bind_mounts.iter().map(|bind| bind.path.clone()));
        points.push(part.path.clone());

        let is_seen_alike = |point: &Vec<u8>| {
            let Some(wanted) = part.to_inner_path(point) else { return true };
            respell(point, part, self).and_then(|own| self.to_inner_path(&own)) == Some(wanted)
        };
        self.file_system_id == part.file_system_id && points.iter().all(is_seen_alike)
    }
}

/// A directory, as a name and a parent: whole paths would take memory quadratic in the depth.
pub struct DirLocation {
    pub start: Arc<StartDir>,
    pub depth: u32,
    parent: Option<Arc<DirLocation>>,
    name: Box<[u8]>,
}

impl DirLocation {
    pub fn at_start(start: &Arc<StartDir>) -> Arc<Self> {
        Arc::new(Self {
            start: start.clone(),
            depth: start.depth,
            parent: None,
            name: Box::default(),
        })
    }

    pub fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            start: self.start.clone(),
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

    /// Replaces `into` with the path that answers show.
    pub fn write_path(&self, into: &mut Vec<u8>) {
        self.write_path_under(&self.start.path, into);
    }

    /// The path to open it by.
    pub fn real_path(&self) -> Vec<u8> {
        let mut real = Vec::new();
        self.write_path_under(&self.start.real_path, &mut real);
        real
    }

    fn write_path_under(&self, top: &[u8], into: &mut Vec<u8>) {
        let names = || {
            let places = std::iter::successors(Some(self), |place| place.parent.as_deref());
            places.filter(|place| place.parent.is_some()).map(Self::name)
        };
        into.clear();
        into.extend_from_slice(if top == b"/" && self.parent.is_some() { b"" } else { top });
        into.resize(into.len() + names().map(|name| name.len() + 1).sum::<usize>(), b'/');
        names().fold(into.len(), |end, name| {
            into[end - name.len()..end].copy_from_slice(name);
            end - name.len() - 1
        });
    }
}

impl Drop for DirLocation {
    // The derived drop would recurse as deep as the tree is.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut last_owned) = next.and_then(Arc::into_inner) {
            next = last_owned.parent.take();
        }
    }
}
