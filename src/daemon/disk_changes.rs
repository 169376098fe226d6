//! Carries out `glance disk add` and `glance disk remove` on this node: refuses unsafe changes, and
//! describes how much data a change moves.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Error, Result, ensure};

use super::node_description::DescriptionPublisher;
use crate::base::units::format_size;
use crate::cluster::membership::NodeId;
use crate::rpc::DataMoveOptions;
use crate::store::{DiskSpec, NewDisk, Store};

/// Adds disks to this node's store, and removes them. Each method returns a message for the
/// operator.
pub struct DiskAdmin {
    pub local_id: NodeId,
    pub store: Arc<Store>,
    pub description_publisher: Arc<DescriptionPublisher>,
}

impl DiskAdmin {
    pub async fn add_disk(&self, disk: DiskSpec, options: DataMoveOptions) -> Result<String> {
        let path = disk.path.clone();
        let reports = self.store.local_replica.block_store.disk_reports();
        if let Some(existing) = reports.iter().find(|report| report.path == path) {
            ensure!(
                existing.state != "absent",
                "{path:?} is absent. Mount it or, if it has been replaced, first run `glance disk \
                 remove --force` for it"
            );
            let is_overfull = disk.capacity.is_some_and(|capacity| capacity < existing.bytes);
            ensure!(
                !is_overfull || options.force,
                "{path:?} holds {} already. With --force it counts as full until enough has moved",
                format_size(existing.bytes as f64)
            );
        }
        if options.dry_run {
            let file_system_size = self.store.local_replica.file_system_size(disk.path).await?;
            let added_capacity = disk.capacity.unwrap_or(file_system_size) as f64;
            let usage = self.store.status.usage();
            let share = added_capacity / (added_capacity + usage.capacity.unwrap_or(0) as f64);
            return Ok(format!(
                "by capacity, about {} would move to {path:?} from this node's other disks",
                format_size(usage.bytes as f64 * share)
            ));
        }
        self.store.local_replica.add_disk(NewDisk::FromCommand(disk)).await?;
        self.publish_weight_and_propose_layout()?;
        Ok(format!("{path:?} is in use, and is taking its share of the blocks"))
    }

    pub async fn remove_disk(&self, path: PathBuf, options: DataMoveOptions) -> Result<String> {
        let DataMoveOptions { dry_run, force } = options;
        let reports = self.store.local_replica.block_store.disk_reports();
        let is_known = reports.iter().any(|report| report.path == path);
        let has_other_disk =
            reports.iter().any(|report| report.path != path && report.state != "draining");
        let stores_objects =
            self.store.cluster.layouts().live_storage_nodes().contains(&self.local_id);
        ensure!(
            !is_known || has_other_disk || !stores_objects,
            "it is this node's last disk; add a disk, or first give the node the weight 0"
        );
        let bytes =
            self.store.local_replica.start_removing_disk(path.clone(), force, dry_run).await?;
        let size = format_size(bytes as f64);
        if dry_run {
            return Ok(format!(
                "{size} would move from {path:?} to this node's other disks, and on to other nodes \
                 if the node's weight follows its disks"
            ));
        }
        self.publish_weight_and_propose_layout()?;
        Ok(format!(
            "{size} is moving off {path:?}; unmount it once `glance disk list` no longer shows it"
        ))
    }

    /// Publishes the node's weight, which may follow its disks' capacity, and a layout to match.
    fn publish_weight_and_propose_layout(&self) -> Result<()> {
        self.description_publisher.publish_if_changed()?;
        self.store.cluster.sign_new_layout_if_outdated().map_err(Error::msg)
    }
}
