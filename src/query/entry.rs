//! A directory entry (a file, a directory or any other name in a directory), and the SQL columns
//! that describe it.

use std::borrow::Cow;
use std::ops::BitOr;

/// The file type of a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    Block,
    Char,
}

impl EntryKind {
    pub const ALL: [Self; 7] =
        [Self::File, Self::Dir, Self::Symlink, Self::Fifo, Self::Socket, Self::Block, Self::Char];
    pub const NAMES: [&str; 7] = ["file", "dir", "symlink", "fifo", "socket", "block", "char"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// The set of inode attributes that a plan reads. If it is empty, listing a directory is enough and
/// no `stat` call is needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttributeMask(u16);

impl AttributeMask {
    pub const NONE: Self = Self(0);
    pub const SIZE: Self = Self(1);
    pub const ALLOCATED: Self = Self(1 << 1);
    pub const MTIME: Self = Self(1 << 2);
    pub const CTIME: Self = Self(1 << 3);
    pub const ATIME: Self = Self(1 << 4);
    pub const UID: Self = Self(1 << 5);
    pub const GID: Self = Self(1 << 6);
    pub const MODE: Self = Self(1 << 7);
    pub const LINKS: Self = Self(1 << 8);
    pub const INODE: Self = Self(1 << 9);
    pub const ALL: Self = Self((1 << 10) - 1);

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for AttributeMask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The attributes of an inode, as `stat` returns them. Only those in the requested
/// [`AttributeMask`] are meaningful.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct InodeAttributes {
    pub size: u64,
    pub allocated_bytes: u64,
    /// The modification time. All three times are in nanoseconds since 1970.
    pub mtime: i128,
    pub ctime: i128,
    pub atime: i128,
    pub uid: u32,
    pub gid: u32,
    /// The permission bits, without the file type bits.
    pub mode: u32,
    pub hard_link_count: u32,
    pub device: u64,
    pub inode: u64,
}

/// A directory entry that a query is examining. It is one row of the tables `files`, `dirs` and
/// `entries`.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub node: &'a str,
    pub path: &'a [u8],
    /// The offset in `path` at which the last component begins.
    pub name_offset: usize,
    /// How many levels the entry is below the path or root at which the query started.
    pub depth_below_query_root: u32,
    pub kind: EntryKind,
    pub attributes: &'a InodeAttributes,
    /// Bit `i` is set if this directory contains a match for the plan's `i`th `EXISTS` subquery.
    pub matched_subqueries_mask: u64,
}

impl<'a> Entry<'a> {
    pub fn name(&self) -> &'a [u8] {
        &self.path[self.name_offset..]
    }

    /// Returns the path of the directory that contains the entry. It is empty for `/`.
    pub fn parent_dir(&self) -> &'a [u8] {
        match self.name_offset {
            0 | 1 => &self.path[..self.name_offset],
            offset => &self.path[..offset - 1],
        }
    }

    pub fn ext(&self) -> Cow<'a, [u8]> {
        extension(self.name(), self.kind)
    }
}

/// Returns the extension of a file name, in lower case and without the dot. It is empty for
/// directories and for names such as `.bashrc`.
pub fn extension(name: &[u8], kind: EntryKind) -> Cow<'_, [u8]> {
    match name.iter().rposition(|&byte| byte == b'.') {
        Some(dot) if dot > 0 && kind != EntryKind::Dir => lower_case(&name[dot + 1..]),
        _ => Cow::Borrowed(b""),
    }
}

pub fn lower_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        Cow::Borrowed(text)
    } else {
        Cow::Owned(map_valid_utf8(text, str::to_lowercase))
    }
}

/// Applies `map` to the UTF-8 stretches of `text`, and keeps the other bytes.
pub fn map_valid_utf8(text: &[u8], map: fn(&str) -> String) -> Vec<u8> {
    let mut mapped = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        mapped.extend_from_slice(map(chunk.valid()).as_bytes());
        mapped.extend_from_slice(chunk.invalid());
    }
    mapped
}

#[cfg(any(test, feature = "lab"))]
impl Entry<'_> {
    /// Returns a regular file at `path` whose attributes are all zero, for tests. Its depth is the
    /// number of components in the path.
    pub fn test_file_at(path: &[u8]) -> Entry<'_> {
        static NONE: std::sync::LazyLock<InodeAttributes> =
            std::sync::LazyLock::new(InodeAttributes::default);
        Entry {
            node: "alpha",
            path,
            name_offset: crate::base::path::file_name_offset(path),
            depth_below_query_root: crate::base::path::components(path).count() as u32,
            kind: EntryKind::File,
            attributes: &NONE,
            matched_subqueries_mask: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extension_is_the_lower_case_end_of_the_name() {
        let cases = [
            ("/a.b/c.tar.GZ", "gz"),
            ("/a.b/c", ""),
            ("/.bashrc", ""),
            ("/a.", ""),
            ("/a.ÉX", "éx"),
        ];
        for (path, ext) in cases {
            assert_eq!(Entry::test_file_at(path.as_bytes()).ext(), ext.as_bytes(), "{path}");
        }
    }
}
