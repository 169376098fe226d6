//! A Bloom filter with a counter of four bits in place of each bit, so that items can leave it.

const HASHES: u64 = 4;
const FULL: u8 = 15;

pub struct CountingBloomFilter(pub Vec<u8>);

impl CountingBloomFilter {
    /// Six counters for each item let one in eighteen others pass.
    pub fn bytes_for(items: usize) -> usize {
        3 * items.max(1)
    }

    pub fn for_items(items: usize) -> Self {
        Self(vec![0; Self::bytes_for(items)])
    }

    /// Each counter's byte, and its shift in that.
    fn counters(&self, item: u64) -> impl Iterator<Item = (usize, u32)> + use<> {
        let count = 2 * self.0.len() as u128;
        let counter = move |at: u64| {
            ((u128::from(item.wrapping_add(at.wrapping_mul(item.rotate_left(32)))) * count) >> 64)
                as usize
        };
        (0..HASHES).map(counter).map(|counter| (counter / 2, counter as u32 % 2 * 4))
    }

    /// Only an item that was added may be taken out, with a `change` of −1. A full counter stays so.
    pub fn update_count(&mut self, item: u64, change: i8) {
        for (at, shift) in self.counters(item) {
            if self.0[at] >> shift & FULL != FULL {
                self.0[at] = self.0[at].wrapping_add_signed(change << shift);
            }
        }
    }

    pub fn may_contain(&self, item: u64) -> bool {
        self.counters(item).all(|(at, shift)| self.0[at] >> shift & FULL != 0)
    }
}
