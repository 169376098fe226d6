//! Decides which nodes, and which disk on each, store a record or block. It follows the BroadScale
//! paper: data is spread in proportion to weights, and a change of weights moves little of it.
//!
//! These are pure functions, and give the same result on every CPU, because all nodes must agree.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`slot_table`] | give each owner slots in a table, and probe them by double hashing (Random Disk Labeling) |
//! | [`layout`], [`fitting`] | choose distinct nodes for the copies of a block, in proportion to their weights |
//! | [`disk_placement`] | choose one of a node's disks, with the paper's ways to cluster fractional weights |

mod disk_placement;
mod fitting;
mod layout;
mod slot_table;
#[cfg(test)]
mod tests;

pub use disk_placement::{Clustering, DiskPlacement, approximate_common_factor};
pub use fitting::fair_shares;
pub use layout::ReplicaLayout;
pub use slot_table::PlacementHash;
#[cfg(any(test, feature = "lab"))]
pub use slot_table::{SlotAssignments, SlotTable};
