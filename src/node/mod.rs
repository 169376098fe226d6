//! A running node: it reads the config, wires the parts together and runs their tasks.

mod admin;
mod call;
mod callers;
mod compare;
pub mod config;
mod courier;
mod describe;
mod door;
mod fingerprints;
mod gather;
mod join;
mod links;
mod membership;
mod meters;
mod objects;
mod offers;
mod orders;
mod origin;
mod outlet;
mod passes;
mod reshape;
mod roll;
mod root_indexes;
mod roots;
mod scope;
mod serve;
mod shared_roots;
mod start;
pub mod state;
mod subvolumes;
mod survey;
#[cfg(test)]
mod tests;
mod world;

use std::sync::Arc;

use parking_lot::Mutex;

pub use callers::User;
pub use config::Config;
pub use door::Door;
#[cfg(any(test, feature = "lab"))]
pub use passes::Secrets;
pub use scope::Scope;
pub use start::{Running, start};

use crate::members::{Invites, NodeId};
use crate::net::{Network, RefusalKind};
use crate::scribe::Scribes;

const REMOVED: &str = "this node has been removed from the cluster; to join again, empty its state \
                       directory and start it with a new invite";
const OPERATORS: &str = "only root, the node's own user and its --operators group";
const CLONED: &str = "another node is running with the same identity, so this state directory is \
                      a copy (a clone) of that node's; empty it, and join with an invite";

struct Node {
    id: NodeId,
    /// Tells this run from any other with the same identity.
    instance: u64,
    config: Config,
    network: Network,
    membership: Arc<membership::Membership>,
    store: Arc<crate::store::Store>,
    invites: Mutex<Invites>,
    passes: Mutex<Option<passes::Secrets>>,
    meters: meters::Meters,
    links: links::Links,
    overlay: Arc<courier::Shared>,
    scribes: Arc<Scribes>,
    scope: Mutex<Arc<Scope>>,
    /// Whoever changes the roots holds this lock, and may block while doing so.
    root_indexes: Mutex<root_indexes::RootIndexes>,
    /// Notified to have the roots looked up again at once.
    root_moved: Arc<tokio::sync::Notify>,
    root_rounds: tokio::sync::watch::Sender<roots::Rounds>,
    comparisons: fingerprints::Comparisons,
    turns: survey::Turns,
    /// For each user who is not an operator: their calls on the socket, and the queries among those.
    calls: callers::Quotas<u32>,
    queries: callers::Quotas<u32>,
}

impl Node {
    /// A removed node must not answer: its own files would pass for the cluster's.
    fn check_standing(&self) -> anyhow::Result<()> {
        let is_out = self.membership.view().roster.is_removed(self.id)
            || self.links.all_refuse(RefusalKind::Removed);
        anyhow::ensure!(!is_out, REMOVED);
        Ok(())
    }
}
