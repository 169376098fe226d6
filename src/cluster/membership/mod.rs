//! Who belongs to the cluster, and with what weight.
//!
//! Members sign [`Record`]s, each of which names the latest records that its signer had seen. A
//! [`Log`] is a set of them, and merges by union. The [`Roster`] is a pure function of that set,
//! so nodes that hold the same records agree, in whatever order they got them. Nothing here
//! touches the network or reads a clock.

mod identity;
mod invite;
mod layout;
mod log;
mod record;
mod roster;
#[cfg(test)]
mod tests;
mod validity;
mod weight;

pub use identity::{Identity, NodeId};
pub use invite::{Invites, Secret, Token, redact};
pub use layout::{LayoutChange, LayoutId};
pub use log::{Log, StoredLog};
pub use record::{
    Change, ClusterId, Description, PublishedRoot, Record, RecordError, RecordId, check_name,
};
pub use roster::{Member, Roster};
pub use weight::Weight;
