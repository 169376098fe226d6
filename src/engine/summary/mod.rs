//! A summary is a set of Bloom filters of the names in a directory tree. It lets a query skip the
//! nodes that cannot have a match, and the summaries of many nodes merge into one by a bitwise OR.
//!
//! The design follows Koloniari and Pitoura's paper *Bloom-Based Filters for Hierarchical Data*. A
//! [`Summary`] has that paper's Breadth filters (one of all names, and one for the names at each
//! level) and its Depth filters (of the sub-paths of two and of three names). It also has filters
//! for substrings of names and for attributes. A [`NodePruningFilter`] tests whether a summary rules out a
//! query.
//!
//! The paper sizes each filter for one node and sets four bits for each key, so the OR of a few
//! filters matches everything. Here a key sets one bit in a very large range, and the filter is
//! stored compressed. A filter is *folded*, which halves its range, only as far as the union that
//! it will be merged into allows.

pub mod builder;
mod counters;
mod delta;
mod filter;
mod filter_set;
#[cfg(test)]
mod first_release;
mod keys;
mod plan_filter;
mod required_keys;
mod rice;
mod shape;
mod sketch;
#[cfg(test)]
mod tests;
mod trust;

pub use counters::{CountChange, CountingSummary};
pub use delta::{FilterDelta, SummaryDelta};
pub use filter::SparseBloomFilter;
pub use filter_set::Summary;
#[cfg(any(test, feature = "lab"))]
pub use keys::FilterRole;
pub use keys::{
    FILTER_COUNT, SummaryKey, SummaryTag, TreeKind, for_each_entry_key, for_each_path_key,
    for_each_unreadable_dir_key,
};
pub use plan_filter::{NodePruningFilter, PruneReason};
#[cfg(any(test, feature = "lab"))]
pub use required_keys::RequiredKeys;
pub use rice::RiceRun;
pub use shape::{FilterKeyCounts, SummaryFilterSizes};
pub use sketch::SummarySketch;
pub use trust::SummaryFreshness;
