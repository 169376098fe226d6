//! Records which nodes belong to the cluster, and what is known about each.
//!
//! Members sign [`MemberRecord`]s, each of which names the latest records that its signer had seen.
//! A [`MemberLog`] is a set of such records, and two logs merge by union. The [`Roster`] of current
//! members is a pure function of that set, so nodes that hold the same records agree on it, in
//! whatever order the records arrived. Nothing here touches the network or reads a clock.

mod change;
mod description;
mod identity;
mod invite;
mod layout;
mod log;
mod node_name;
mod record;
mod roster;
mod software;
#[cfg(test)]
mod tests;
mod validity;
mod weight;

pub use change::MemberChange;
pub use description::{NodeDescription, PublishedRoot};
pub use identity::{ClusterId, NodeId, NodeSecretKey};
pub use invite::{InviteSecret, InviteToken, IssuedInvites, redact_invite_tokens};
pub use layout::{LayoutChange, LayoutId, MAX_REPLICAS};
pub use log::{MemberLog, StoredMemberLog};
pub use node_name::{InvalidNodeName, validate_node_name};
pub use record::{MemberRecord, RecordError, RecordId};
pub use roster::{Member, Roster, UnknownNodeName};
pub use software::{FeatureLevel, SoftwareVersion};
pub use weight::Weight;
