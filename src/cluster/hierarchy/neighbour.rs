//! How two neighbours in the hierarchy are related, and how often they must hear from each other.

use std::time::Duration;

/// How often neighbours send each other a heartbeat.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a neighbour may be silent before its link is dropped.
pub const NEIGHBOUR_TIMEOUT: Duration = Duration::from_secs(4);

/// What a neighbour is to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Relation {
    Parent,
    Child,
    /// Both nodes are roots.
    PeerRoot,
}
