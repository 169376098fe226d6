//! Runs one query across the fleet: it chooses nodes, fans the plan out and merges their replies.

pub mod fan_out;
pub mod fingerprints;
pub mod local_query;
mod network_mounts;
mod objects;
mod query;
pub mod reply_sink;
mod shared_roots;
mod status;
mod subvolumes;
