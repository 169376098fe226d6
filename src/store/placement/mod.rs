//! BroadScale: where a block goes, as pure functions that give the same on every CPU.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`slot_table`] | Random Disk Labeling: slots, their labels, and double hashing over them |
//! | [`layout`], [`fitting`] | distinct nodes for a block's copies, in proportion to their weights |
//! | [`disk_placement`] | one disk among a node's, with the paper's weights and clusterings |

mod disk_placement;
mod fitting;
mod layout;
mod slot_table;
#[cfg(test)]
mod tests;

pub use disk_placement::{Clustering, DiskPlacement, common_factor};
pub use fitting::fair_shares;
pub use layout::{MAX_REPLICAS, ReplicaLayout};
pub use slot_table::PlacementHash;
#[cfg(any(test, feature = "lab"))]
pub use slot_table::{SlotAssignments, SlotTable};
