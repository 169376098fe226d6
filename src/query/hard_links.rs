//! Charges each hard-linked file once, to the same group whatever order its names are met in.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::rows::PackedValues;
use super::{Groups, InodeAttributes, Value};
use crate::base::path;

/// The files of which some names have been met, but not yet all.
#[derive(Default)]
pub struct HardLinkTracker {
    /// By device, then by inode: an inode number means nothing without its device.
    pending: HashMap<u64, HashMap<u64, PendingFile>>,
    keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
}

struct PendingFile {
    amount: u64,
    /// The first in order of the groups that hold one of its names.
    key_index: u32,
    names_left: u32,
}

impl HardLinkTracker {
    /// Notes one name of a file. Once that is the last, charges the file to `groups`.
    pub fn record_name(
        &mut self,
        file: &InodeAttributes,
        key: &[u8],
        amount: u64,
        groups: &mut Groups,
        aggregate: usize,
    ) {
        let index =
            self.keys.get_index_of(key).unwrap_or_else(|| self.keys.insert_full(key.into()).0)
                as u32;
        match self.pending.entry(file.device).or_default().entry(file.inode) {
            Entry::Vacant(vacant) => {
                vacant.insert(PendingFile {
                    amount,
                    key_index: index,
                    names_left: file.links.saturating_sub(1).max(1),
                });
            }
            Entry::Occupied(mut occupied) => {
                let charge = occupied.get_mut();
                if compare_keys(key, &self.keys[charge.key_index as usize]).is_lt() {
                    charge.key_index = index;
                }
                charge.names_left -= 1;
                if charge.names_left == 0 {
                    let charge = occupied.remove();
                    self.charge(&charge, groups, aggregate);
                }
            }
        }
    }

    /// Charges the files that have names outside what was read.
    pub fn charge_pending(&self, groups: &mut Groups, aggregate: usize) {
        for charge in self.pending.values().flat_map(HashMap::values) {
            self.charge(charge, groups, aggregate);
        }
    }

    fn charge(&self, charge: &PendingFile, groups: &mut Groups, aggregate: usize) {
        let position = groups.find_or_insert(&self.keys[charge.key_index as usize]);
        groups.states_mut(position)[aggregate].add(charge.amount.into());
    }
}

/// Paths compare component by component, so that the winner at one `--depth` lies within the
/// winner at any lesser one.
fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    let orders = PackedValues(a).zip(PackedValues(b)).map(|pair| match pair {
        (Value::Text(a), Value::Text(b)) => path::components(&a).cmp(path::components(&b)),
        (a, b) => a.total_cmp(&b),
    });
    orders.fold(Ordering::Equal, Ordering::then)
}
