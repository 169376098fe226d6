//! A running node: it reads the config, wires the parts together and runs their tasks.

mod admin;
mod auth_tokens;
pub mod callers;
pub mod config;
mod hierarchy_driver;
mod join;
mod layout_changes;
mod membership;
pub mod membership_sync;
mod metrics;
mod node_description;
mod node_handle;
mod root_indexes;
mod roots;
mod serve;
mod start;
pub mod state_dir;
mod store_commands;
mod store_rpc;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::Mutex;

pub use crate::engine::executor::Scope;
#[cfg(any(test, feature = "lab"))]
pub use auth_tokens::TokenSecrets;
pub use callers::LocalUser;
pub use config::NodeConfig;
pub use node_handle::NodeHandle;
pub use start::{RunningNode, start};

use crate::cluster::membership::{IssuedInvites, NodeId};
use crate::engine::summary::builder::SummaryBuilders;
use crate::rpc::{Network, RefusalKind};

pub const REMOVED: &str = "this node has been removed from the cluster; to join again, empty its state \
                       directory and start it with a new invite";
pub const OPERATORS: &str = "only root, the node's own user and its --operators group";
pub const CLONED: &str = "another node is running with the same identity, so this state directory is \
                      a copy (a clone) of that node's; empty it, and join with an invite";

pub struct Node {
    pub id: NodeId,
    /// Tells this run from any other with the same identity.
    pub instance: u64,
    pub config: NodeConfig,
    pub network: Network,
    pub membership: Arc<membership::Membership>,
    pub store: Arc<crate::store::Store>,
    pub invites: Mutex<IssuedInvites>,
    pub passes: Mutex<Option<auth_tokens::TokenSecrets>>,
    pub meters: metrics::Meters,
    pub links: crate::rpc::connections::Links,
    pub overlay: Arc<hierarchy_driver::Shared>,
    pub scribes: Arc<SummaryBuilders>,
    pub scope: Mutex<Arc<Scope>>,
    /// Whoever changes the roots holds this lock, and may block while doing so.
    pub root_indexes: Mutex<root_indexes::RootIndexes>,
    /// Notified to have the roots looked up again at once.
    pub root_moved: Arc<tokio::sync::Notify>,
    pub root_rounds: tokio::sync::watch::Sender<roots::Rounds>,
    pub comparisons: crate::coordinator::fingerprints::Comparisons,
    pub turns: crate::coordinator::local_query::Turns,
    /// For each user who is not an operator: their calls on the socket, and the queries among those.
    pub calls: callers::PerUserLimit<u32>,
    pub queries: callers::PerUserLimit<u32>,
}

impl Node {
    /// A removed node must not answer: its own files would pass for the cluster's.
    pub fn check_standing(&self) -> anyhow::Result<()> {
        let is_out = self.membership.view().roster.is_removed(self.id)
            || self.links.all_refuse(RefusalKind::Removed);
        anyhow::ensure!(!is_out, REMOVED);
        Ok(())
    }
}
