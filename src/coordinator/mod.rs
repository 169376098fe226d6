//! Runs one query, or one status request, across the cluster.
//!
//! The node that a user asks is the query's *coordinator*. It chooses the nodes ([`query`]), sends
//! the plan along the hierarchy and merges the *partials*, or partial answers, that come back
//! ([`fan_out`]). A node on the way does the same for its own subtree, and each node reads its own
//! files ([`local_query`]).
//!
//! Several nodes may reach the same files, for example on an NFS server. The modules
//! [`shared_roots`], [`network_mounts`], [`subvolumes`] and [`fingerprints`] detect this, so that
//! each file is counted once.

mod error;
mod fan_out;
mod file_systems;
mod fingerprints;
mod local_query;
mod network_mounts;
mod node_paths;
mod objects;
mod per_user_limit;
mod query;
mod reply_sink;
mod shared_hierarchy;
mod shared_roots;
mod status;
mod subvolumes;

pub use error::CoordinatorError;
pub use fan_out::{QueryRouter, sub_query_reply_timeout};
pub use fingerprints::FingerprintCollector;
pub use local_query::{CurrentExecutor, LocalQueryRunner};
pub use per_user_limit::PerUserLimit;
pub use query::QueryCoordinator;
pub use reply_sink::{HEARTBEAT_INTERVAL, ReplySink, stream_replies};
pub use shared_hierarchy::SharedHierarchy;
pub use status::{LocalStatusSource, SETTLE_TIMEOUT, StatusCollector};
