//! The disks that a node has at one moment, and which of them each block belongs on. A change to
//! the list of disks builds a new set.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::disk::{Disk, DiskHealth, DiskIdentity};
use super::disk_list::{DISK_TABLE_SLOTS, DiskEntry, DiskList, DiskRole};
use super::error::DiskError;
use super::file_system::{DiskSpace, StoreFileSystem};
use crate::cluster::membership::NodeId;
use crate::store::model::{BLOCK_BYTES, BlockId, ObjectBlock, StoreSettings};
use crate::store::placement::DiskPlacement;

/// The store leaves this much of a file system free, or a twentieth of it if that is less.
const MAX_BYTES_KEPT_FREE: u64 = 256 << 20;

/// What `glance disk list` shows of one disk.
#[derive(Clone, Serialize, Deserialize)]
pub struct DiskReport {
    pub path: PathBuf,
    /// The share of the node's blocks that belong on this disk, from 0 to 1.
    pub weight: f64,
    /// One of `ok`, `full`, `draining`, `failing` and `absent`.
    pub state: String,
    pub blocks: u64,
    pub bytes: u64,
    pub capacity: u64,
    pub bandwidth: u64,
    pub warning: Option<String>,
}

impl DiskReport {
    pub fn is_draining(&self) -> bool {
        self.state == "draining"
    }
}

/// A disk together with its entry in the node's list.
#[derive(Clone)]
pub struct ListedDisk {
    pub entry: DiskEntry,
    pub disk: Arc<Disk>,
    /// Whether the disk was healthy at the last periodic check, so that each change is reported
    /// once.
    pub was_healthy_at_last_check: Arc<AtomicBool>,
}

impl ListedDisk {
    pub fn id(&self) -> u64 {
        self.entry.disk_id
    }

    pub fn is_draining(&self) -> bool {
        self.entry.role == DiskRole::Draining
    }

    /// Checks the disk, and returns whether it is healthy and has no blocks. A disk that is absent
    /// or failing may have some.
    pub fn is_known_empty(&self) -> bool {
        self.disk.check_health();
        self.disk.is_healthy() && self.disk.block_count() == 0
    }

    /// Measures the file system, and returns how many more bytes of blocks the disk may take.
    pub fn available_bytes(&self) -> u64 {
        self.available_bytes_given_space(self.disk.measure_space())
    }

    fn available_bytes_given_space(&self, space: DiskSpace) -> u64 {
        let reserved = if self.entry.is_state_dir {
            space.total_bytes / 5
        } else {
            MAX_BYTES_KEPT_FREE.min(space.total_bytes / 20)
        };
        let unused_capacity = self.entry.capacity.saturating_sub(self.disk.stored_bytes());
        unused_capacity.min(space.free_bytes.saturating_sub(reserved))
    }

    /// Returns why the disk cannot be used, if it is absent or failing.
    pub fn health_error(&self) -> Option<DiskError> {
        let path = || self.entry.path.clone();
        match self.disk.health() {
            DiskHealth::Healthy => None,
            DiskHealth::Absent => Some(DiskError::Absent { path: path() }),
            DiskHealth::Failing(reason) => Some(DiskError::Failing { path: path(), reason }),
        }
    }

    /// Stores a block, if the disk is healthy and has room for it beside the other blocks in
    /// flight.
    pub fn write(&self, block: &ObjectBlock) -> Result<(), DiskError> {
        let length = u64::from(block.label.id.length);
        let needed_bytes = self.disk.bytes_being_written.fetch_add(length, Relaxed) + length;
        let path = || self.entry.path.clone();
        let outcome = match self.health_error() {
            Some(error) => Err(error),
            None if self.available_bytes() < needed_bytes => Err(DiskError::Full { path: path() }),
            None => {
                self.disk.write(block).map_err(|error| DiskError::Write { path: path(), error })
            }
        };
        self.disk.bytes_being_written.fetch_sub(length, Relaxed);
        outcome
    }

    /// Describes the disk from what is already known of it, without waiting for the disk.
    fn report(&self, weight: f64) -> DiskReport {
        let entry = &self.entry;
        let available_bytes = self.available_bytes_given_space(self.disk.last_measured_space());
        let is_full = available_bytes < (BLOCK_BYTES as u64).min(entry.capacity / 20);
        let mut warning = self.health_error();
        let state = match warning {
            Some(DiskError::Absent { .. }) => "absent",
            Some(_) => "failing",
            None if self.is_draining() => "draining",
            None if is_full => {
                warning = Some(DiskError::Full { path: entry.path.clone() });
                "full"
            }
            None => "ok",
        };
        DiskReport {
            path: entry.path.clone(),
            weight,
            state: state.into(),
            blocks: self.disk.block_count(),
            bytes: self.disk.stored_bytes(),
            capacity: entry.capacity,
            bandwidth: entry.bandwidth,
            warning: warning.map(|warning| warning.to_string()),
        }
    }
}

/// An immutable snapshot of a node's disks.
pub struct DiskSet {
    pub stored_list: DiskList,
    /// The disks of the list that have not been removed.
    disks: Vec<ListedDisk>,
    placement: DiskPlacement,
}

impl DiskSet {
    /// Builds the set for a list. Disks that are in `previous` keep their state, and the others get
    /// a first health check.
    pub fn new(
        list: DiskList,
        previous: Option<&Self>,
        node: NodeId,
        file_system: &Arc<dyn StoreFileSystem>,
        settings: &StoreSettings,
    ) -> Self {
        let open_disk = |entry: &DiskEntry| {
            let is_same =
                |old: &&ListedDisk| old.id() == entry.disk_id && old.entry.path == entry.path;
            if let Some(old) =
                previous.and_then(|previous| previous.in_use_and_draining_disks().find(is_same))
            {
                return ListedDisk { entry: entry.clone(), ..old.clone() };
            }
            let identity = DiskIdentity { node, disk_id: entry.disk_id };
            let disk = Arc::new(Disk::new(file_system.clone(), &entry.path, identity));
            disk.check_health();
            ListedDisk {
                entry: entry.clone(),
                disk,
                was_healthy_at_last_check: Arc::new(AtomicBool::new(true)),
            }
        };
        // The tiny addend keeps a rounding error from costing a disk a whole slot.
        let id_and_slots = |entry: &DiskEntry| {
            (entry.disk_id, list.slot_count(entry, settings.bandwidth_share_of_disk_weight) + 1e-9)
        };
        let slots: Vec<_> = list.entries_in_use().map(id_and_slots).collect();
        let placement = DiskPlacement::new(&slots, settings.disk_clustering, DISK_TABLE_SLOTS);
        let kept_entries = list.entries.iter().filter(|entry| entry.role != DiskRole::Removed);
        let disks = kept_entries.map(open_disk).collect();
        Self { stored_list: list, disks, placement }
    }

    /// Returns the disks that are in use or draining, whatever their health.
    pub fn in_use_and_draining_disks(&self) -> impl Iterator<Item = &ListedDisk> {
        self.disks.iter()
    }

    /// Returns the disks that are mounted, including those that are draining or failing.
    pub fn mounted_disks(&self) -> impl Iterator<Item = &ListedDisk> {
        self.in_use_and_draining_disks().filter(|listed| !listed.disk.is_absent())
    }

    /// Returns the disks that are meant to take new blocks, whatever their health.
    pub fn disks_in_use(&self) -> impl Iterator<Item = &ListedDisk> {
        self.in_use_and_draining_disks().filter(|listed| listed.entry.role == DiskRole::InUse)
    }

    /// Returns the disk that a block belongs on.
    pub fn assigned_disk(&self, id: BlockId) -> Option<&ListedDisk> {
        self.disks_in_use().nth(self.placement.disk_position_for_block(id.placement_hash())?)
    }

    pub fn disk_reports(&self, bandwidth_share: f64) -> Vec<DiskReport> {
        let total_weight: f64 =
            self.stored_list.weights_of_disks_in_use(bandwidth_share).iter().sum();
        let report = |listed: &ListedDisk| {
            if listed.is_draining() {
                return listed.report(0.0);
            }
            listed.report(self.stored_list.weight(&listed.entry, bandwidth_share) / total_weight)
        };
        self.in_use_and_draining_disks().map(report).collect()
    }
}
