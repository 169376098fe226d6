//! A stretch of one directory's names, in two reusable buffers.

use std::ffi::CStr;

use crate::query::EntryKind;

#[derive(Default)]
pub struct DirListing {
    /// Each name with its closing NUL.
    names: Vec<u8>,
    items: Vec<DirListingItem>,
}

#[derive(Clone, Copy)]
pub struct DirListingItem {
    pub inode: u64,
    /// Some file systems do not say.
    pub kind: Option<EntryKind>,
    offset: usize,
    length: u16,
}

impl DirListing {
    pub fn push(&mut self, name: &[u8], inode: u64, kind: Option<EntryKind>) {
        self.items.push(DirListingItem {
            inode,
            kind,
            offset: self.names.len(),
            length: name.len() as u16,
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

    /// Inodes lie on disk in this order, and in memory too if they were read in it.
    pub fn sort_by_inode(&mut self) {
        self.items.sort_unstable_by_key(|item| item.inode);
    }

    /// A name that a busy directory gave twice is kept once.
    pub fn sort_by_name(&mut self) {
        let name = |item: &DirListingItem| &self.names[item.offset..][..item.length.into()];
        self.items.sort_unstable_by(|a, b| name(a).cmp(name(b)));
        self.items.dedup_by(|a, b| name(a) == name(b));
    }

    pub fn name(&self, item: &DirListingItem) -> &[u8] {
        &self.names[item.offset..][..item.length.into()]
    }

    pub fn c_name(&self, item: &DirListingItem) -> &CStr {
        CStr::from_bytes_until_nul(&self.names[item.offset..]).unwrap_or_default()
    }
}
