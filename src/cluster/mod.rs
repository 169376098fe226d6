//! Which nodes belong to the cluster, and the hierarchy that routes plans among them.

pub mod hierarchy;
pub mod membership;
