//! The object store's data: keys, records, blocks, layouts and the messages between nodes.

pub mod layouts;
pub mod message;
pub mod object;
