//! One entry as the catalog holds it, and the order that they are kept in.
//!
//! A directory's key is a NUL before each component of its path below the root, so the root's is
//! empty. Rows sort by that and then by name, which puts every subtree in one stretch.

use std::sync::Arc;

use crate::base::path;
use crate::engine::walk::{PosixPermissions, WalkBoundary};
use crate::query::{EntryKind, InodeAttributes};

/// The root has no parent to hold its row, so it holds it itself, under a name that nothing has.
const ROOT_NAME: &[u8] = b".";

/// A directory's key, and a name.
pub type Key<'a> = (&'a [u8], &'a [u8]);
pub type OwnedKey = (Vec<u8>, Vec<u8>);

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub dir: Arc<[u8]>,
    pub name: Box<[u8]>,
    pub kind: EntryKind,
    /// Without `atime` or the device.
    pub attributes: InodeAttributes,
    pub mark: Option<Box<Mark>>,
}

/// What few rows have.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Mark {
    /// A directory that not everyone may list.
    Guarded(PosixPermissions),
    /// This is no entry, but the error that reading one gave or, with no name, that listing did.
    Failed(i32),
    /// This is no entry, but a directory that is not entered.
    NotEntered(WalkBoundary),
    /// A file with several names, on another device than the root. Its inode number is unique
    /// only on that device, which is a btrfs subvolume or a layer of an overlay.
    OnDevice(u64),
}

impl Row {
    pub fn failed(dir: &Arc<[u8]>, name: &[u8], error: &std::io::Error) -> Self {
        Self::gap(dir, name, Mark::Failed(error.raw_os_error().unwrap_or(libc::EIO)))
    }

    /// A row that stands for something that was not read.
    pub fn gap(dir: &Arc<[u8]>, name: &[u8], mark: Mark) -> Self {
        Self {
            dir: dir.clone(),
            name: name.into(),
            kind: EntryKind::Fifo,
            attributes: InodeAttributes::default(),
            mark: Some(Box::new(mark)),
        }
    }

    pub fn key(&self) -> Key<'_> {
        (&self.dir, &self.name)
    }

    /// Whether it is no entry, but stands for one that could not be read or is not entered.
    pub fn is_gap(&self) -> bool {
        matches!(self.mark.as_deref(), Some(Mark::Failed(_) | Mark::NotEntered(_)))
    }

    pub fn boundary(&self) -> Option<WalkBoundary> {
        match self.mark.as_deref() {
            Some(Mark::NotEntered(boundary)) => Some(*boundary),
            _ => None,
        }
    }

    pub fn has_other_names(&self) -> bool {
        self.kind != EntryKind::Dir && self.attributes.links > 1
    }
}

pub fn borrowed((dir, name): &OwnedKey) -> Key<'_> {
    (dir, name)
}

pub fn owned((dir, name): Key<'_>) -> OwnedKey {
    (dir.into(), name.into())
}

/// The key that the entry has as a directory.
pub fn inside((dir, name): Key<'_>) -> Vec<u8> {
    if name == ROOT_NAME { Vec::new() } else { [dir, b"\0", name].concat() }
}

/// The key of a directory's own row.
pub fn own_row(dir: &[u8]) -> Key<'_> {
    memchr::memrchr(0, dir).map_or((dir, ROOT_NAME), |at| (&dir[..at], &dir[at + 1..]))
}

pub fn is_within(dir: &[u8], ancestor: &[u8]) -> bool {
    dir.strip_prefix(ancestor).is_some_and(|rest| rest.first().is_none_or(|&byte| byte == 0))
}

/// The directory and each one above it, up to the root.
pub fn ancestors(dir: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(dir), |dir| memchr::memrchr(0, dir).map(|at| &dir[..at]))
}

pub fn levels(dir: &[u8]) -> u32 {
    memchr::memchr_iter(0, dir).count() as u32
}

/// The key of `at`, if it lies at or beneath `top`.
pub fn key_of(at: &[u8], top: &[u8]) -> Option<Vec<u8>> {
    Some(
        path::components(path::strip_ancestor(at, top)?)
            .flat_map(|name| [b"\0", name])
            .flatten()
            .copied()
            .collect(),
    )
}

/// Replaces `into` with the path of `dir`, a key below the path `top`.
pub fn write_path(top: &[u8], dir: &[u8], into: &mut Vec<u8>) {
    into.clear();
    into.extend_from_slice(if top == b"/" && !dir.is_empty() { b"" } else { top });
    into.extend(dir.iter().map(|&byte| if byte == 0 { b'/' } else { byte }));
}

pub fn path_of(top: &[u8], dir: &[u8]) -> Vec<u8> {
    let mut path = Vec::new();
    write_path(top, dir, &mut path);
    path
}

/// The keys from the first up to, but without, the second.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub OwnedKey, pub OwnedKey);

impl Span {
    /// Everything beneath a directory.
    pub fn beneath(dir: &[u8]) -> Self {
        Self((dir.into(), Vec::new()), ([dir, b"\x01"].concat(), Vec::new()))
    }

    /// What is directly in a directory.
    pub fn directly_in(dir: &[u8]) -> Self {
        Self((dir.into(), Vec::new()), ([dir, b"\0"].concat(), Vec::new()))
    }

    pub fn only((dir, name): Key<'_>) -> Self {
        Self((dir.into(), name.into()), (dir.into(), [name, b"\0"].concat()))
    }

    /// What is left of it around `holes`, in order.
    pub fn without(self, mut holes: Vec<Self>) -> Vec<Self> {
        holes.sort_unstable();
        let (Self(mut from, to), mut left) = (self, Vec::new());
        for Self(start, end) in holes.into_iter().take_while(|hole| hole.0 < to) {
            if from < start {
                left.push(Self(from.clone(), start));
            }
            from = from.max(end);
        }
        left.extend((from < to).then_some(Self(from, to)));
        left
    }
}
