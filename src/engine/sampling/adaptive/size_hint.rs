//! Guesses how many entries lie in and beneath a directory, from its own size and link count, so
//! that large subtrees can be sampled with a higher probability.
//!
//! The constants were fitted together with those of the frontier, for the least error in counts and
//! sums over seven trees of source code, packages and system files. None can bias an estimate.

use crate::query::InodeAttributes;

/// The number of entries that each subdirectory is assumed to add to a subtree.
const ENTRIES_PER_SUBDIR: f64 = 70.0;
/// The number of entries that a directory of one 4 KiB block is assumed to hold.
const ENTRIES_PER_BLOCK: f32 = 12.0;

/// What the attributes of an unread directory suggest about its contents.
#[derive(Clone, Copy)]
pub struct SizeHint {
    /// The expected number of entries directly in the directory.
    pub expected_direct_entries: f32,
    /// How much those entries count towards the directory's inclusion probability.
    direct_entries_sampling_weight: f32,
    subdir_count: f32,
}

impl SizeHint {
    /// The hint for a directory whose attributes were not fetched.
    pub const UNKNOWN: Self = Self {
        expected_direct_entries: ENTRIES_PER_BLOCK,
        direct_entries_sampling_weight: ENTRIES_PER_BLOCK,
        subdir_count: 1.0,
    };

    pub fn from_attributes(dir: &InodeAttributes, is_time_limited: bool) -> Self {
        // Some file systems give every directory a whole block, however few entries it has.
        let own_entries =
            if dir.size == 4096 { ENTRIES_PER_BLOCK } else { (dir.size as f32 / 32.0).max(2.0) };
        // A directory has two links and one more for each subdirectory, except on file systems
        // that always report one.
        let subdir_count = dir
            .hard_link_count
            .checked_sub(2)
            .map_or(Self::UNKNOWN.subdir_count, |count| count as f32);
        // Under a limit on directories a large one costs no more than a small one. Under a limit on
        // time it does, so it gets less weight.
        let own_entries_weight = if is_time_limited {
            own_entries.min((own_entries * 4.0 * ENTRIES_PER_BLOCK).sqrt())
        } else {
            own_entries
        };
        Self {
            expected_direct_entries: own_entries,
            direct_entries_sampling_weight: own_entries_weight,
            subdir_count,
        }
    }

    /// Returns the expected size of the whole subtree, in entries.
    pub fn expected_subtree_entries(self) -> f64 {
        f64::from(self.direct_entries_sampling_weight)
            + ENTRIES_PER_SUBDIR * f64::from(self.subdir_count)
    }

    /// Returns the factor by which to lower the directory's inclusion probability in early rounds.
    /// A small leaf reveals nothing about the rest of the tree, so it can wait for the last rounds,
    /// which have the most weight in the estimate. `completion` rises to 1 in those rounds.
    pub fn small_leaf_probability_factor(self, completion: f64) -> f64 {
        let is_small_leaf = self.subdir_count == 0.0 && self.expected_direct_entries < 100.0;
        if is_small_leaf { completion } else { 1.0 }
    }
}
