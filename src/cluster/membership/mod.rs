//! Who belongs to the cluster, and with what weight.
//!
//! Members sign [`MemberRecord`]s, each of which names the latest records that its signer had seen. A
//! [`MemberLog`] is a set of them, and merges by union. The [`Roster`] is a pure function of that set,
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

pub use identity::{NodeId, NodeIdentity};
pub use invite::{InviteSecret, InviteToken, IssuedInvites, redact_invite_tokens};
pub use layout::{LayoutChange, LayoutId};
pub use log::{MemberLog, StoredMemberLog};
pub use record::{
    ClusterId, MemberChange, MemberRecord, NodeDescription, PublishedRoot, RecordError, RecordId,
    check_node_name,
};
pub use roster::{Member, Roster};
pub use weight::Weight;
