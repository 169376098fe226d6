//! Adds up the extents that the files of some btrfs subvolumes use, both as `du` counts them and as
//! they lie on the disk.

use std::io;
use std::os::fd::BorrowedFd;

use foldhash::HashMap;

use super::tree_search::{Item, for_each_item};
use crate::engine::used_space::time_limit::TimeLimit;

// The kind of `struct btrfs_file_extent_item` in `linux/btrfs_tree.h`, and the offsets of its fields.
const FILE_EXTENT_KIND: u8 = 108;
const UNCOMPRESSED_BYTES_OFFSET: usize = 8;
const EXTENT_TYPE_OFFSET: usize = 20;
const ADDRESS_OFFSET: usize = 21;
const DISK_BYTES_OFFSET: usize = 29;
const USED_BYTES_OFFSET: usize = 45;
const INLINE_EXTENT_TYPE: u8 = 0;

/// The most extents that are told apart, which take about 140 MB.
const MAX_EXTENTS: usize = 3_500_000;

struct DiskExtent {
    disk_bytes: u64,
    uncompressed_bytes: u64,
    /// The sum of the parts of the extent that files use, which is what `du` counts for it.
    referenced_bytes: u64,
}

/// The extents that have been seen so far.
pub struct ExtentTally {
    block_bytes: u64,
    extent_by_address: HashMap<u64, DiskExtent>,
    inline_bytes: u64,
}

/// How the size of some files on the disk differs from what `du` counts.
#[derive(Default)]
pub struct ExtentTotals {
    pub disk_bytes: u64,
    pub saved_by_reflinks: u64,
    pub saved_by_compression: u64,
    /// The space that `du` counts for files which are stored within the metadata.
    pub saved_by_inlining: u64,
    /// The parts of extents that no file uses any more. btrfs frees an extent only as a whole.
    pub overwritten_bytes: u64,
}

impl ExtentTally {
    pub fn new(block_bytes: u64) -> Self {
        Self {
            block_bytes: block_bytes.max(1),
            extent_by_address: HashMap::default(),
            inline_bytes: 0,
        }
    }

    /// Adds the extents of one subvolume, and returns what `du` would count for it.
    pub fn add_subvolume(
        &mut self,
        dir: BorrowedFd<'_>,
        id: u64,
        limit: &TimeLimit,
    ) -> io::Result<u64> {
        let mut referenced_bytes: u64 = 0;
        for_each_item(dir, id, limit, |item| {
            if self.extent_by_address.len() > MAX_EXTENTS {
                return Err(io::Error::other(format!("the files have over {MAX_EXTENTS} extents")));
            }
            if item.key.kind == FILE_EXTENT_KIND {
                referenced_bytes = referenced_bytes.saturating_add(self.add_reference(&item));
            }
            Ok(())
        })?;
        Ok(referenced_bytes)
    }

    /// Adds one file's use of an extent, and returns what `du` counts for it.
    fn add_reference(&mut self, item: &Item<'_>) -> u64 {
        let uncompressed_bytes = item.u64_at(UNCOMPRESSED_BYTES_OFFSET);
        if item.u8_at(EXTENT_TYPE_OFFSET) == INLINE_EXTENT_TYPE {
            // An inline extent holds at most one block.
            self.inline_bytes += self.block_bytes;
            return self.block_bytes;
        }
        let address = item.u64_at(ADDRESS_OFFSET);
        let is_hole = address == 0;
        if is_hole {
            return 0;
        }
        let disk_bytes = item.u64_at(DISK_BYTES_OFFSET);
        let unused = DiskExtent { disk_bytes, uncompressed_bytes, referenced_bytes: 0 };
        let extent = self.extent_by_address.entry(address).or_insert(unused);
        let used_bytes = item.u64_at(USED_BYTES_OFFSET);
        extent.referenced_bytes = extent.referenced_bytes.saturating_add(used_bytes);
        used_bytes
    }

    pub fn totals(&self) -> ExtentTotals {
        let mut totals =
            ExtentTotals { saved_by_inlining: self.inline_bytes, ..Default::default() };
        for extent in self.extent_by_address.values() {
            let DiskExtent { disk_bytes, uncompressed_bytes, referenced_bytes } = *extent;
            let first_copy_bytes = referenced_bytes.min(uncompressed_bytes);
            totals.disk_bytes += disk_bytes;
            totals.saved_by_reflinks += referenced_bytes - first_copy_bytes;
            totals.saved_by_compression += first_copy_bytes.saturating_sub(disk_bytes);
            totals.overwritten_bytes += disk_bytes.saturating_sub(first_copy_bytes);
        }
        totals
    }
}
