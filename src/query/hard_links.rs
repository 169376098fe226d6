//! Counts each hard-linked file only once in a sum, and in the same group regardless of the order
//! in which its names are found.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::rows::PackedValueIter;
use super::{GroupByTable, InodeAttributes, Value};
use crate::base::path;

/// Tracks the hard-linked files for which some names, but not yet all, have been seen.
#[derive(Default)]
pub struct HardLinkTracker {
    /// The files by device and then by inode, since an inode number is unique only within its
    /// device.
    pending_files_by_device: HashMap<u64, HashMap<u64, UncountedHardLinkedFile>>,
    /// The distinct group keys of the pending files, so that each file need only store an index.
    group_keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
}

/// A hard-linked file whose size has not been added to any group yet.
struct UncountedHardLinkedFile {
    amount_to_sum: u64,
    /// The group that the file will be counted in: of the groups that contain one of the file's
    /// names, the one whose key sorts first.
    group_key_index: u32,
    unseen_link_count: u32,
}

impl HardLinkTracker {
    /// Records one name of a hard-linked file. If it is the last name, this adds the file's amount
    /// to `groups`.
    pub fn record_hard_link(
        &mut self,
        file: &InodeAttributes,
        key: &[u8],
        amount: u64,
        groups: &mut GroupByTable,
        aggregate: usize,
    ) {
        let index = match self.group_keys.get_index_of(key) {
            Some(index) => index,
            None => self.group_keys.insert_full(key.into()).0,
        } as u32;
        match self.pending_files_by_device.entry(file.device).or_default().entry(file.inode) {
            Entry::Vacant(vacant) => {
                vacant.insert(UncountedHardLinkedFile {
                    amount_to_sum: amount,
                    group_key_index: index,
                    unseen_link_count: file.hard_link_count.saturating_sub(1).max(1),
                });
            }
            Entry::Occupied(mut occupied) => {
                let pending = occupied.get_mut();
                if compare_group_keys(key, &self.group_keys[pending.group_key_index as usize])
                    .is_lt()
                {
                    pending.group_key_index = index;
                }
                pending.unseen_link_count -= 1;
                if pending.unseen_link_count == 0 {
                    let complete = occupied.remove();
                    self.add_to_group(&complete, groups, aggregate);
                }
            }
        }
    }

    /// Adds to `groups` the files that are still pending, because some of their names lie outside
    /// the paths that were read.
    pub fn add_pending_files_to_groups(&self, groups: &mut GroupByTable, aggregate: usize) {
        for file in self.pending_files_by_device.values().flat_map(HashMap::values) {
            self.add_to_group(file, groups, aggregate);
        }
    }

    fn add_to_group(
        &self,
        file: &UncountedHardLinkedFile,
        groups: &mut GroupByTable,
        aggregate: usize,
    ) {
        let position = groups.find_or_insert(&self.group_keys[file.group_key_index as usize]);
        groups.aggregate_states_mut(position)[aggregate].add(file.amount_to_sum.into());
    }
}

/// Compares two serialized group keys. Paths are compared component by component, so that the
/// directory in which a hard-linked file is counted at one `--depth` lies inside the one in which
/// it is counted at any smaller depth.
fn compare_group_keys(a: &[u8], b: &[u8]) -> Ordering {
    let orders = PackedValueIter(a).zip(PackedValueIter(b)).map(|pair| match pair {
        (Value::Text(a), Value::Text(b)) => path::components(&a).cmp(path::components(&b)),
        (a, b) => a.total_cmp(&b),
    });
    orders.fold(Ordering::Equal, Ordering::then)
}
