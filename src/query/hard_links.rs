//! Charges each hard-linked file once, to the same group whatever order its names are met in.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::rows::Unpack;
use super::{Attributes, Groups, Value};
use crate::base::path;

/// The files of which some names have been met, but not yet all.
#[derive(Default)]
pub struct HardLinks {
    /// By device, then by inode: an inode number means nothing without its device.
    waiting: HashMap<u64, HashMap<u64, Charge>>,
    keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
}

struct Charge {
    amount: u64,
    /// The first in order of the groups that hold one of its names.
    key: u32,
    names_left: u32,
}

impl HardLinks {
    /// Notes one name of a file. Once that is the last, charges the file to `groups`.
    pub fn meet(
        &mut self,
        file: &Attributes,
        key: &[u8],
        amount: u64,
        groups: &mut Groups,
        aggregate: usize,
    ) {
        let index =
            self.keys.get_index_of(key).unwrap_or_else(|| self.keys.insert_full(key.into()).0)
                as u32;
        match self.waiting.entry(file.device).or_default().entry(file.inode) {
            Entry::Vacant(vacant) => {
                vacant.insert(Charge {
                    amount,
                    key: index,
                    names_left: file.links.saturating_sub(1).max(1),
                });
            }
            Entry::Occupied(mut occupied) => {
                let charge = occupied.get_mut();
                if compare_keys(key, &self.keys[charge.key as usize]).is_lt() {
                    charge.key = index;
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
    pub fn settle(&self, groups: &mut Groups, aggregate: usize) {
        for charge in self.waiting.values().flat_map(HashMap::values) {
            self.charge(charge, groups, aggregate);
        }
    }

    fn charge(&self, charge: &Charge, groups: &mut Groups, aggregate: usize) {
        let position = groups.position(&self.keys[charge.key as usize]);
        groups.tallies_mut(position)[aggregate].add(charge.amount.into());
    }
}

/// Paths compare component by component, so that the winner at one `--depth` lies within the
/// winner at any lesser one.
fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    let orders = Unpack(a).zip(Unpack(b)).map(|pair| match pair {
        (Value::Text(a), Value::Text(b)) => path::components(&a).cmp(path::components(&b)),
        (a, b) => a.order(&b),
    });
    orders.fold(Ordering::Equal, Ordering::then)
}
