//! The index: one redb file that holds this node's records, and the writes that it has begun.
//!
//! No request is ever answered from a damaged file. The index is instead rebuilt from the records
//! that are intact. The keys for which it may then have the wrong record are its *gaps*, and it
//! refuses to answer about those.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`record_index`] | serve reads and commits, and reopen or rebuild the file when it fails |
//! | [`edit`], [`tables`], [`totals`] | describe edits, apply them in a transaction, and count the records |
//! | [`checked_file`] | detect damage while the file is open |
//! | [`recovery`], [`salvage`] | verify the file when it is opened, and rebuild a damaged one |
//! | [`last_commit`] | keep redb from silently dropping a damaged commit |
//! | [`manifest`], [`digest`] | know what the file should hold, and so where the gaps are |

mod checked_file;
mod digest;
mod edit;
mod error;
mod last_commit;
mod manifest;
mod record_index;
mod recovery;
mod salvage;
mod tables;
#[cfg(test)]
mod tests;
mod totals;

pub use digest::PossiblyLostKeys;
pub use edit::IndexEdit;
pub use error::{HAS_GAPS_MESSAGE, IndexError};
pub use manifest::IndexDamage;
pub use record_index::RecordIndex;
#[cfg(any(test, feature = "lab"))]
pub use totals::IndexTotals;
