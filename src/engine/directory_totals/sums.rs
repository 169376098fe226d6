//! Adds up the entries beneath a directory as `du` does when it is run on that directory alone.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use crate::query::{EntryKind, InodeAttributes};

/// The four totals of a set of entries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EntrySums {
    /// The lengths of the entries. Directories count as zero.
    pub apparent_bytes: i128,
    pub allocated_bytes: i128,
    /// The number of names of regular files.
    pub file_count: u64,
    /// The latest modification time, in nanoseconds since 1970.
    pub newest_mtime: i128,
}

impl Default for EntrySums {
    fn default() -> Self {
        Self { apparent_bytes: 0, allocated_bytes: 0, file_count: 0, newest_mtime: i128::MIN }
    }
}

impl EntrySums {
    /// Adds an entry, without checking whether another of its names has been added.
    #[inline]
    pub fn add_entry(&mut self, kind: EntryKind, attributes: &InodeAttributes) {
        let length = if kind == EntryKind::Dir { 0 } else { attributes.size };
        self.apparent_bytes += i128::from(length);
        self.allocated_bytes += i128::from(attributes.allocated_bytes);
        self.file_count += u64::from(kind == EntryKind::File);
        self.newest_mtime = self.newest_mtime.max(attributes.mtime);
    }

    fn merge(&mut self, other: Self) {
        self.apparent_bytes += other.apparent_bytes;
        self.allocated_bytes += other.allocated_bytes;
        self.file_count += other.file_count;
        self.newest_mtime = self.newest_mtime.max(other.newest_mtime);
    }
}

/// The totals of some entries, with what is needed to merge them with the totals of other entries
/// that may be hard links to the same files.
#[derive(Debug, Default)]
pub struct SubtreeTotals {
    pub sums: EntrySums,
    /// The files in `sums` that have further names elsewhere, by device and inode. A file is
    /// dropped from here once all its names have been met, which keeps the map small.
    files_with_names_elsewhere: HashMap<(u64, u64), HardLinkedFile>,
}

#[derive(Debug)]
struct HardLinkedFile {
    size: u64,
    allocated_bytes: u64,
    link_count: u32,
    counted_name_count: u32,
}

impl SubtreeTotals {
    /// Adds an entry. The bytes of a hard-linked file are added only for the first of its names.
    #[inline]
    pub fn add_entry(&mut self, kind: EntryKind, attributes: &InodeAttributes) {
        self.sums.add_entry(kind, attributes);
        if kind != EntryKind::Dir && attributes.hard_link_count > 1 {
            let file = HardLinkedFile {
                size: attributes.size,
                allocated_bytes: attributes.allocated_bytes,
                link_count: attributes.hard_link_count,
                counted_name_count: 1,
            };
            self.record_hard_link((attributes.device, attributes.inode), file);
        }
    }

    /// Adds the totals of other entries.
    pub fn merge(&mut self, other: Self) {
        self.sums.merge(other.sums);
        let mut files = other.files_with_names_elsewhere;
        if files.is_empty() {
            return;
        }
        // Moving the smaller map into the larger keeps a deep tree from moving each file at every level.
        if files.len() > self.files_with_names_elsewhere.len() {
            std::mem::swap(&mut files, &mut self.files_with_names_elsewhere);
        }
        for (identity, file) in files {
            self.record_hard_link(identity, file);
        }
    }

    /// Records a file whose bytes have just been added, and subtracts them if they were there already.
    fn record_hard_link(&mut self, identity: (u64, u64), file: HardLinkedFile) {
        match self.files_with_names_elsewhere.entry(identity) {
            Entry::Vacant(vacant) => {
                vacant.insert(file);
            }
            Entry::Occupied(mut occupied) => {
                self.sums.apparent_bytes -= i128::from(file.size);
                self.sums.allocated_bytes -= i128::from(file.allocated_bytes);
                let known = occupied.get_mut();
                known.counted_name_count =
                    known.counted_name_count.saturating_add(file.counted_name_count);
                if known.counted_name_count >= known.link_count.max(file.link_count) {
                    occupied.remove();
                }
            }
        }
    }
}
