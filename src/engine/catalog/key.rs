//! The keys by which the rows of a catalog are sorted.
//!
//! A *directory key* is the directory's path below the root, with a NUL before each component, so the
//! root's key is empty. A *row key* is the key of the entry's directory and the entry's name. NUL
//! sorts before every other byte, so the rows of any subtree are contiguous.

use crate::base::path;

/// The root has no parent directory to hold its row, so the row is stored in the root itself, under
/// a name that no entry can have.
const ROOT_ROW_NAME: &[u8] = b".";

/// The key of the root's own row.
pub const ROOT_ROW_KEY: RowKey<'static> = (b"", ROOT_ROW_NAME);

/// The key of an entry's directory, and the entry's name.
pub type RowKey<'a> = (&'a [u8], &'a [u8]);
pub type OwnedRowKey = (Vec<u8>, Vec<u8>);

pub fn borrow_key((dir, name): &OwnedRowKey) -> RowKey<'_> {
    (dir, name)
}

pub fn to_owned_key((dir, name): RowKey<'_>) -> OwnedRowKey {
    (dir.into(), name.into())
}

/// Returns the directory key under which the children of this entry are stored.
pub fn row_key_to_dir_key((dir, name): RowKey<'_>) -> Vec<u8> {
    if name == ROOT_ROW_NAME { Vec::new() } else { [dir, b"\0", name].concat() }
}

/// Returns the key of the row that describes the directory itself, which is stored in its parent.
pub fn row_key_of_dir(dir: &[u8]) -> RowKey<'_> {
    match memchr::memrchr(0, dir) {
        Some(separator) => (&dir[..separator], &dir[separator + 1..]),
        None => (dir, ROOT_ROW_NAME),
    }
}

/// Returns whether the directory key `dir` is `ancestor` itself, or lies beneath it.
pub fn is_within(dir: &[u8], ancestor: &[u8]) -> bool {
    dir.strip_prefix(ancestor).is_some_and(|rest| rest.first().is_none_or(|&byte| byte == 0))
}

/// Returns the directory key itself, and then the key of each directory above it up to the root.
pub fn self_and_ancestors(dir: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(dir), |dir| memchr::memrchr(0, dir).map(|end| &dir[..end]))
}

/// Returns the key of the deepest directory that is at or above both directories.
pub fn common_ancestor<'a>(one: &'a [u8], other: &[u8]) -> &'a [u8] {
    self_and_ancestors(one).find(|ancestor| is_within(other, ancestor)).unwrap_or_default()
}

/// Returns how many levels below the root the directory lies.
pub fn dir_depth(dir: &[u8]) -> u32 {
    memchr::memchr_iter(0, dir).count() as u32
}

/// Converts a path to a directory key relative to `root_path`. Returns `None` if the path is not at
/// or beneath `root_path`.
pub fn path_to_dir_key(full_path: &[u8], root_path: &[u8]) -> Option<Vec<u8>> {
    let mut key = Vec::new();
    for name in path::components(path::strip_ancestor(full_path, root_path)?) {
        key.push(0);
        key.extend_from_slice(name);
    }
    Some(key)
}

/// Replaces the contents of `output` with the path of `dir`, a key relative to `root_path`.
pub fn write_dir_path(root_path: &[u8], dir: &[u8], output: &mut Vec<u8>) {
    output.clear();
    if root_path != b"/" || dir.is_empty() {
        output.extend_from_slice(root_path);
    }
    output.extend(dir.iter().map(|&byte| if byte == 0 { b'/' } else { byte }));
}

pub fn dir_key_to_path(root_path: &[u8], dir: &[u8]) -> Vec<u8> {
    let mut path = Vec::new();
    write_dir_path(root_path, dir, &mut path);
    path
}

/// A range of row keys, which includes `start` and excludes `end`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowRange {
    pub start: OwnedRowKey,
    pub end: OwnedRowKey,
}

impl RowRange {
    /// Returns the range of all rows beneath a directory, at any depth.
    pub fn subtree(dir: &[u8]) -> Self {
        Self { start: (dir.into(), Vec::new()), end: ([dir, b"\x01"].concat(), Vec::new()) }
    }

    /// Returns the range of the rows that are directly in a directory.
    pub fn direct_children(dir: &[u8]) -> Self {
        Self { start: (dir.into(), Vec::new()), end: ([dir, b"\0"].concat(), Vec::new()) }
    }

    pub fn single_row((dir, name): RowKey<'_>) -> Self {
        Self { start: (dir.into(), name.into()), end: (dir.into(), [name, b"\0"].concat()) }
    }

    pub fn start(&self) -> RowKey<'_> {
        borrow_key(&self.start)
    }

    pub fn end(&self) -> RowKey<'_> {
        borrow_key(&self.end)
    }

    /// Cuts the `holes` out of this range, and returns the pieces that remain, in order.
    pub fn subtract(self, mut holes: Vec<Self>) -> Vec<Self> {
        holes.sort_unstable();
        let Self { mut start, end } = self;
        let mut pieces = Vec::new();
        for hole in holes.into_iter().take_while(|hole| hole.start < end) {
            if start < hole.start {
                pieces.push(Self { start: start.clone(), end: hole.start });
            }
            start = start.max(hole.end);
        }
        if start < end {
            pieces.push(Self { start, end });
        }
        pieces
    }
}
