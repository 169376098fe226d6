//! The object store's background work: resync, scrubbing and garbage collection.

mod garbage_collection;
mod index_damage;
pub mod join_marks;
pub mod resync;
pub mod ticker;
pub mod workers;
