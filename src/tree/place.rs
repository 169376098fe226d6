//! Where a walk begins, and where in the tree a directory is.

use std::sync::Arc;

use foldhash::HashMap;

use crate::query::{Kind, path};

/// A file or directory to answer for. No entry lies beneath two starts of one query.
#[derive(Debug)]
pub struct Start {
    /// The path that answers show.
    pub path: Vec<u8>,
    /// The same with its symbolic links resolved.
    pub real: Vec<u8>,
    /// The root or path that is given up on, whole, if a call beneath it hangs.
    pub area: Arc<[u8]>,
    pub kind: Kind,
    /// Levels below the path that the query named.
    pub depth: u32,
    pub device: u64,
    /// Whether the mount table shows every boundary. Subvolumes and referrals do not appear in
    /// it, so where those can exist each directory's device is checked.
    pub has_plain_boundaries: bool,
    pub is_ext4: bool,
    /// Whether it can change without this kernel's knowing, as on a network or FUSE mount.
    pub is_remote: bool,
    /// Whether another part of its file system is mounted beneath it.
    pub has_bind_mounts: bool,
    /// For each directory that has them, the names in it to pass over unseen.
    pub fences: HashMap<Vec<u8>, Vec<Vec<u8>>>,
}

impl Start {
    pub fn fence(&mut self, at: &[u8]) {
        let name = at[path::name_offset(at)..].to_vec();
        self.fences.entry(path::ancestor(at, 1).to_vec()).or_default().push(name);
    }
}

/// A directory, as a name and a parent: whole paths would take memory quadratic in the depth.
pub struct Place {
    pub start: Arc<Start>,
    pub depth: u32,
    parent: Option<Arc<Place>>,
    name: Box<[u8]>,
}

impl Place {
    pub fn of(start: &Arc<Start>) -> Arc<Self> {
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
        self.write_beneath(&self.start.path, into);
    }

    /// The path to open it by.
    pub fn real_path(&self) -> Vec<u8> {
        let mut real = Vec::new();
        self.write_beneath(&self.start.real, &mut real);
        real
    }

    fn write_beneath(&self, top: &[u8], into: &mut Vec<u8>) {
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

impl Drop for Place {
    // The derived drop would recurse as deep as the tree is.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut last_owned) = next.and_then(Arc::into_inner) {
            next = last_owned.parent.take();
        }
    }
}
