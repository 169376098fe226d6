//! The parts of a node's configuration that the object store reads.

use crate::store::placement::Clustering;

/// How a node spreads blocks over its disks, and how fast its background work may go.
#[derive(Clone, Copy, Debug)]
pub struct StoreSettings {
    /// How disks are grouped when their weights are not whole numbers of slots in the block
    /// placement table.
    pub disk_clustering: Clustering,
    /// The fraction of a disk's weight that comes from its bandwidth. The rest comes from its
    /// capacity. The paper on the BroadScale placement algorithm calls this β.
    pub bandwidth_share_of_disk_weight: f64,
    /// The limit on the rate at which blocks are moved, repaired and scrubbed.
    pub background_bytes_per_second: u64,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            disk_clustering: Clustering::default(),
            bandwidth_share_of_disk_weight: 0.25,
            background_bytes_per_second: 100 << 20,
        }
    }
}
