//! A reusable buffer for one batch of a directory's entries, so that reading a directory does not
//! allocate for each name.

use std::ffi::CStr;

use crate::query::EntryKind;

/// A batch of the entries of one directory: their names, inode numbers and kinds.
#[derive(Default)]
pub struct DirListing {
    /// All the names end to end, each followed by a NUL byte.
    names: Vec<u8>,
    items: Vec<DirListingItem>,
}

/// One entry of a [`DirListing`], which holds its name.
#[derive(Clone, Copy)]
pub struct DirListingItem {
    pub inode: u64,
    /// The kind of entry, or `None` if the file system does not report kinds in listings.
    pub kind: Option<EntryKind>,
    name_offset: usize,
    name_len: u16,
}

impl DirListing {
    pub fn push(&mut self, name: &[u8], inode: u64, kind: Option<EntryKind>) {
        self.items.push(DirListingItem {
            inode,
            kind,
            name_offset: self.names.len(),
            name_len: name.len() as u16,
        });
        self.names.extend_from_slice(name);
        self.names.push(0);
    }

    pub fn clear(&mut self) {
        self.names.clear();
        self.items.clear();
    }

    pub fn items(&self) -> &[DirListingItem] {
        &self.items
    }

    /// Sorts the entries by inode number, which makes `stat` faster. Inodes lie on disk in this
    /// order, and in the kernel's memory too if they were loaded in it.
    pub fn sort_by_inode(&mut self) {
        self.items.sort_unstable_by_key(|item| item.inode);
    }

    /// Sorts the entries by name, and removes duplicates. A directory that changes while it is read
    /// can return a name twice.
    pub fn sort_by_name(&mut self) {
        let name = |item: &DirListingItem| &self.names[item.name_offset..][..item.name_len.into()];
        self.items.sort_unstable_by(|left, right| name(left).cmp(name(right)));
        self.items.dedup_by(|left, right| name(left) == name(right));
    }

    pub fn name(&self, item: &DirListingItem) -> &[u8] {
        &self.names[item.name_offset..][..item.name_len.into()]
    }

    pub fn c_name(&self, item: &DirListingItem) -> &CStr {
        CStr::from_bytes_until_nul(&self.names[item.name_offset..]).unwrap_or_default()
    }
}
