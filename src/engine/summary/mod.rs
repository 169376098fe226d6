//! Multi-level Bloom filters: what a tree may hold, in a form that merges by OR.
//!
//! A [`Summary`] has Breadth filters (all names, and those of each level), Depth filters (the
//! sub-paths of two and three names), and filters for parts of names and for attributes. A
//! [`Sieve`] is what a plan needs of one.
//!
//! The paper sizes each filter for its own node and sets four bits for a key. The OR of a few such
//! filters passes everything. Here a key sets one bit in a large range, the filter is kept
//! compressed, and it is folded only as far as the union that it goes into allows.

pub mod builder;
mod counters;
mod delta;
mod filter;
mod keys;
#[cfg(test)]
mod mixed_versions;
mod plan_filter;
mod required_keys;
mod rice;
mod shape;
mod sketch;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use counters::{Counters, Sign};
pub use delta::{Delta, Edit};
pub use filter::Filter;
#[cfg(any(test, feature = "lab"))]
pub use keys::Role;
pub use keys::{Bank, FILTERS, Key, Tag, keys_of_entry, keys_of_path, keys_of_unknown};
pub use plan_filter::{Absence, Sieve};
#[cfg(any(test, feature = "lab"))]
pub use required_keys::Need;
pub use rice::Run;
pub use shape::{Shape, Sizes};
pub use sketch::Sketch;

/// How far a summary can be relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Trust {
    /// It may lack anything.
    #[default]
    Open,
    /// It has all changes until then, and later ones follow at once.
    Current(Instant),
    AsOf(Instant),
}

/// Clones share their bytes.
#[derive(Clone, Default)]
pub struct Summary {
    filters: [Filter; FILTERS],
}

impl Summary {
    pub fn holds(&self, key: Key) -> bool {
        self.filters[usize::from(key.filter)].holds(key.hash)
    }

    pub fn shape(&self) -> Shape {
        Shape(self.filters.each_ref().map(Filter::bits))
    }

    /// How many bits are set.
    pub fn len(&self) -> usize {
        self.filters.iter().map(Filter::len).sum()
    }

    /// In memory.
    pub fn bytes(&self) -> usize {
        self.filters.iter().map(Filter::bytes).sum()
    }

    /// Halves the range of every filter. Says whether any could be.
    pub fn fold(&mut self) -> bool {
        let foldable = self.filters.iter_mut().filter(|it| it.bits() > 0 && it.len() > 0);
        foldable.map(|it| *it = Filter::union(&[it], it.bits() - 1)).count() > 0
    }
}
