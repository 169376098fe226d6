//! A node's settings, and how they are read.
//!
//! Each setting is declared once, as a field of [`DaemonFlags`]. That declaration gives its flag,
//! its `GLANCE_*` variable, its key in the config file, its parser, its default and its help.
//! A flag takes precedence over a variable, a variable over the file, and the file over the default.

mod exclusions;
mod file;
mod flags;
mod keys;
mod label;
mod node_config;
mod resolve;
mod sources;
mod values;

pub use exclusions::{compile_cluster_exclusions, compile_exclusions};
#[cfg(any(test, feature = "lab"))]
pub use file::read as read_file;
pub use flags::DaemonFlags;
pub use node_config::{NodeConfig, RootConfig, default_node_name};
pub use sources::load;
