//! A running node: its config, its start-up, and the servers and background workers that it runs.
//!
//! [`start`] builds each part and hands it the others that it needs, so read that first.
//!
//! | job | modules |
//! | --- | --- |
//! | start-up | `config`, `state_dir`, `start`, `servers`, `join`, `running_node` |
//! | accept calls | `user_server` (the local socket), `peer_server`, `node_handle` (for HTTP and S3) |
//! | decide who may do what | `authorization`, `callers`, `auth_tokens`, `invites` |
//! | keep the roots indexed | `roots`, `root_indexes`, `root_watcher` |
//! | take part in the cluster | `node_description`, `hierarchy_driver` |
//! | connect and administer the store | `store_rpc`, `store_commands`, `layout_changes`, `disk_changes` |
//! | report on the node | `local_status`, `metrics` |

mod auth_tokens;
mod authorization;
mod callers;
pub mod config;
mod disk_changes;
mod hierarchy_driver;
mod invites;
mod join;
mod layout_changes;
mod local_status;
mod metrics;
mod node_description;
mod node_handle;
mod peer_server;
mod root_indexes;
mod root_watcher;
mod roots;
mod running_node;
mod server_url;
mod servers;
mod start;
pub mod state_dir;
mod store_commands;
mod store_rpc;
#[cfg(test)]
mod tests;
mod user_server;

#[cfg(any(test, feature = "lab"))]
pub use auth_tokens::TokenSecrets;
pub use callers::LocalUser;

pub use node_handle::NodeHandle;
pub use running_node::RunningNode;
pub use start::start;
