//! A counting Bloom filter, which has a four-bit counter in place of each bit so that items can be
//! removed.

const HASHES_PER_ITEM: u64 = 4;
const MAX_COUNTER_VALUE: u8 = 15;

/// The counters of a counting Bloom filter, packed two to a byte.
pub struct CountingBloomFilter(pub Vec<u8>);

impl CountingBloomFilter {
    /// Returns the size of a filter with six counters for each item, which gives a false positive
    /// rate of one in eighteen.
    pub fn bytes_for_items(item_count: usize) -> usize {
        3 * item_count.max(1)
    }

    pub fn with_capacity(item_count: usize) -> Self {
        Self(vec![0; Self::bytes_for_items(item_count)])
    }

    /// Returns the byte offset and the bit shift of each counter that the item hashes to.
    fn counter_locations(&self, item: u64) -> impl Iterator<Item = (usize, u32)> + use<> {
        let counter_count = 2 * self.0.len() as u128;
        (0..HASHES_PER_ITEM).map(move |round| {
            let hash = item.wrapping_add(round.wrapping_mul(item.rotate_left(32)));
            let counter = ((u128::from(hash) * counter_count) >> 64) as usize;
            (counter / 2, counter as u32 % 2 * 4)
        })
    }

    /// Adds the item if `change` is 1, and removes it if `change` is −1. Only an item that was added
    /// may be removed. A counter that reaches its maximum stays there, since its true value is lost.
    pub fn adjust_item_counters(&mut self, item: u64, change: i8) {
        for (offset, shift) in self.counter_locations(item) {
            if self.0[offset] >> shift & MAX_COUNTER_VALUE != MAX_COUNTER_VALUE {
                self.0[offset] = self.0[offset].wrapping_add_signed(change << shift);
            }
        }
    }

    pub fn may_contain(&self, item: u64) -> bool {
        self.counter_locations(item)
            .all(|(offset, shift)| self.0[offset] >> shift & MAX_COUNTER_VALUE != 0)
    }
}
