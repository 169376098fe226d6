//! Values that only the machine which runs a plan can compute, such as the target of a link.
//!
//! The executor puts these in place of the columns that stand for them, just before it runs a plan.
//! They are never sent to another node.

use std::fmt;
use std::sync::Arc;

use super::entry::Entry;
use super::value::Value;

/// Computes a value for a directory entry from more than the entry's own attributes.
pub trait EntryFunction: Send + Sync {
    fn value_for(&self, entry: &Entry<'_>) -> Value<'_>;
}

/// An [`EntryFunction`] that can be part of an expression.
#[derive(Clone)]
pub struct ComputedValue(pub Arc<dyn EntryFunction>);

impl PartialEq for ComputedValue {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for ComputedValue {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("ComputedValue")
    }
}
