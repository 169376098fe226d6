//! The list of a node's disks that is kept in its state directory, and the weight of each disk.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::store::placement::approximate_common_factor;

/// The number of slots in the table that places blocks on a node's disks. It must be a prime.
pub const DISK_TABLE_SLOTS: u32 = 8191;
/// The weight of one slot is chosen so that whole slots make up at least this share of all weights.
const MIN_WEIGHT_SHARE_IN_WHOLE_SLOTS: f64 = 0.95;
/// When the weight of one slot is chosen, the disks get at least this many slots in total.
const MIN_TOTAL_SLOTS: f64 = 64.0;

/// What an operator wants done with a disk.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DiskRole {
    InUse,
    /// The disk takes no new blocks, and its blocks are being moved to the other disks.
    Draining,
    /// The disk is remembered only so that an old `--disk` does not bring it back.
    Removed,
}

/// The capacity and the bandwidth that an operator has given for a disk.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct CapacityAndBandwidth {
    pub capacity: Option<u64>,
    pub bandwidth: Option<u64>,
}

/// One disk in the stored list.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskEntry {
    pub path: PathBuf,
    pub disk_id: u64,
    pub capacity: u64,
    pub bandwidth: u64,
    /// The capacity and bandwidth that the configuration last gave. Only a change to them overrides
    /// `glance disk add`.
    pub last_values_from_config: CapacityAndBandwidth,
    /// Whether this is the state directory, which serves as a disk when the operator has given
    /// none.
    pub is_state_dir: bool,
    pub role: DiskRole,
}

/// The units in which disks are weighed. They change only when they must, because a change moves
/// most blocks.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct WeightScale {
    /// The capacity that has a weight of 1.
    capacity_per_unit_weight: f64,
    /// The bandwidth that has a weight of 1.
    bandwidth_per_unit_weight: f64,
    /// The weight that earns a disk one slot in the placement table.
    weight_per_slot: f64,
}

/// Every disk that a node has or has had, in the order in which they were added.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskList {
    pub entries: Vec<DiskEntry>,
    weight_scale: WeightScale,
}

impl FirstVersion for DiskList {}

impl Stored for DiskList {
    const FILE: &str = "disks";
    const MAGIC: [u8; 8] = *b"GLNC-DKS";
    const REMEDY: &str = "move that one file aside, and start with a --disk for each disk";

    fn is_valid(&self) -> bool {
        let has_sane_slot_counts = |bandwidth_share| {
            let slots = |entry| self.slot_count(entry, bandwidth_share);
            self.entries_in_use().all(|entry| slots(entry) >= 0.0)
                && self.entries_in_use().map(slots).sum::<f64>() < 1e15
        };
        has_sane_slot_counts(0.0) && has_sane_slot_counts(1.0)
    }
}

impl DiskList {
    pub fn entries_in_use(&self) -> impl Iterator<Item = &DiskEntry> {
        self.entries.iter().filter(|entry| entry.role == DiskRole::InUse)
    }

    /// Returns a disk's weight, of which `bandwidth_share` comes from its bandwidth and the rest
    /// from its capacity.
    pub fn weight(&self, entry: &DiskEntry, bandwidth_share: f64) -> f64 {
        bandwidth_share * entry.bandwidth as f64 / self.weight_scale.bandwidth_per_unit_weight
            + (1.0 - bandwidth_share) * entry.capacity as f64
                / self.weight_scale.capacity_per_unit_weight
    }

    /// Returns the number of slots that a disk's weight earns, which need not be whole.
    pub fn slot_count(&self, entry: &DiskEntry, bandwidth_share: f64) -> f64 {
        self.weight(entry, bandwidth_share) / self.weight_scale.weight_per_slot
    }

    /// Returns the weights of the disks that are in use.
    pub fn weights_of_disks_in_use(&self, bandwidth_share: f64) -> Vec<f64> {
        self.entries_in_use().map(|entry| self.weight(entry, bandwidth_share)).collect()
    }

    /// Chooses new units if the current ones give the disks too few slots, or nearly fill the
    /// table.
    pub fn rescale_weights_if_needed(&mut self, bandwidth_share: f64) {
        let weights = self.weights_of_disks_in_use(bandwidth_share);
        let total_slots = weights.iter().sum::<f64>() / self.weight_scale.weight_per_slot;
        let acceptable_slots = MIN_TOTAL_SLOTS / 8.0..f64::from(DISK_TABLE_SLOTS) * 0.9;
        if weights.is_empty() || acceptable_slots.contains(&total_slots) {
            return;
        }
        let max_capacity = self.entries_in_use().map(|entry| entry.capacity).max().unwrap_or(1);
        let max_bandwidth = self.entries_in_use().map(|entry| entry.bandwidth).max().unwrap_or(1);
        self.weight_scale.capacity_per_unit_weight = max_capacity as f64;
        self.weight_scale.bandwidth_per_unit_weight = max_bandwidth as f64;

        let weights = self.weights_of_disks_in_use(bandwidth_share);
        let unit = approximate_common_factor(&weights, MIN_WEIGHT_SHARE_IN_WHOLE_SLOTS);
        let total_weight: f64 = weights.iter().sum();
        let slots_per_unit = (MIN_TOTAL_SLOTS * unit / total_weight).ceil();
        self.weight_scale.weight_per_slot = unit / slots_per_unit;
    }
}
