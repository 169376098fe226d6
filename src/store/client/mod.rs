//! Reads and writes objects from any node, by calling a quorum of their replicas.

pub mod access_keys;
pub mod listing;
pub mod objects;
pub mod parts;
pub mod quorum;
pub mod slow_replicas;
mod upload;
