//! Keeps the records and blocks of which this node is a replica, and serves them to other nodes.

pub mod disks;
mod group_commit;
mod handler;
pub mod index;
pub mod limiter;
pub mod watermarks;
