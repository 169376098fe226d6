//! Adds up the space that files save by sharing extents.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashSet;

use crate::engine::ioctl::fiemap::{
    Extent, HAS_NO_ADDRESS_YET, IS_COMPRESSED, IS_INLINE, IS_SHARED,
};

/// The shared extents that have been seen, and the space that they save.
#[derive(Default)]
pub struct SharedExtents {
    /// The end of each range of the disk by its start. No two ranges overlap or touch.
    seen_ranges: BTreeMap<u64, u64>,
    /// The compressed extents, whose ends on the disk are unknown, by their addresses.
    seen_compressed_addresses: HashSet<u64>,
    /// The bytes that were seen again after a first time.
    pub reflinked_bytes: u64,
    /// The space that `du` counts for files which are stored within the metadata.
    pub inline_bytes: u64,
}

impl SharedExtents {
    /// Adds one extent of a file that takes `allocated_bytes` in all.
    pub fn add(&mut self, extent: &Extent, allocated_bytes: u64) {
        if extent.flags & IS_INLINE != 0 {
            self.inline_bytes += extent.length.min(allocated_bytes);
        } else if extent.flags & (IS_SHARED | HAS_NO_ADDRESS_YET) != IS_SHARED {
            // No other file uses this extent.
        } else if extent.flags & IS_COMPRESSED == 0 {
            let range = extent.address..extent.address.saturating_add(extent.length);
            self.reflinked_bytes += self.insert_and_measure_overlap(range);
        } else if !self.seen_compressed_addresses.insert(extent.address) {
            self.reflinked_bytes += extent.length;
        }
    }

    pub fn saved_bytes(&self) -> u64 {
        self.reflinked_bytes + self.inline_bytes
    }

    /// Adds a range of the disk, and returns how much of it had been seen before.
    fn insert_and_measure_overlap(&mut self, range: Range<u64>) -> u64 {
        let mut merged = range.clone();
        let mut overlap = 0;
        while let Some((&start, &end)) = self.seen_ranges.range(..=range.end).next_back()
            && end >= range.start
        {
            self.seen_ranges.remove(&start);
            overlap += end.min(range.end) - start.max(range.start);
            merged = merged.start.min(start)..merged.end.max(end);
        }
        self.seen_ranges.insert(merged.start, merged.end);
        overlap
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(500))]

        #[test]
        fn each_use_of_a_byte_after_the_first_is_saved(ranges in vec((0..60_u64, 1..20_u64), 0..12)) {
            let mut shared = SharedExtents::default();
            let mut uses = Vec::new();
            for (address, length) in ranges {
                shared.add(&Extent { offset_in_file: 0, address, length, flags: IS_SHARED }, length);
                uses.extend(address..address + length);
            }
            let distinct: BTreeSet<&u64> = uses.iter().collect();
            prop_assert_eq!(shared.saved_bytes() as usize, uses.len() - distinct.len());
        }
    }
}
