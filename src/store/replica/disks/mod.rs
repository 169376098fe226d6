//! Stores this node's blocks on its disks, one file for each block.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`block_store`] | read, write and move blocks, over all of the node's disks |
//! | [`disk_set`] | know which disks the node has, and which of them a block belongs on |
//! | [`disk_list`], [`spec`] | keep the list of disks and their weights, and parse a new entry |
//! | [`disk`] | keep the block files on one disk, and track its health |
//! | [`file_system`] | make the system calls, behind a trait that a simulator replaces |

mod block_store;
mod disk;
mod disk_list;
mod disk_set;
mod error;
mod file_system;
mod spec;

pub use block_store::BlockStore;
#[cfg(any(test, feature = "lab"))]
pub use disk::count_intact_blocks;
pub use disk_set::DiskReport;
pub use error::DiskError;
#[cfg(any(test, feature = "lab"))]
pub use file_system::DiskSpace;
pub use file_system::{OpenFile, OsFileSystem, StoreFileSystem};
pub use spec::{DiskSpec, NewDisk};
