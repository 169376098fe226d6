//! Reads this node's index and blocks from the disks and verifies them, to find corruption before
//! the data is needed. A corrupt block counts as missing from then on, so another replica sends a
//! new copy.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::error::MaintenanceError;
use super::index_repair::IndexRepair;
use super::throttle::Throttle;
use crate::store::model::MaintenanceReport;
use crate::store::replica::LocalReplica;

/// Verifies the data on this node.
pub struct Scrubber {
    pub replica: Arc<LocalReplica>,
    pub index_repair: Arc<IndexRepair>,
    pub throttle: Arc<Throttle>,
}

impl Scrubber {
    /// Verifies the index and all blocks as fast as the disks allow, because an operator is
    /// waiting.
    pub async fn scrub_everything(&self) -> MaintenanceReport {
        self.scrub_index_and_shards(0..=u8::MAX, false).await
    }

    /// Verifies the index and the blocks of one shard, at the rate allowed for background work.
    pub async fn scrub_index_and_shard_throttled(&self, shard: u8) -> MaintenanceReport {
        self.scrub_index_and_shards(shard..=shard, true).await
    }

    async fn scrub_index_and_shards(
        &self,
        shards: RangeInclusive<u8>,
        is_throttled: bool,
    ) -> MaintenanceReport {
        let mut report = MaintenanceReport::default();
        if let Err(error) = self.scrub_index().await {
            report.error = Some(error.to_string());
        }
        for shard in shards {
            for id in self.replica.list_shard(shard).await {
                let is_intact = self
                    .replica
                    .run_blocking(move |replica| replica.block_store.read(id).is_some())
                    .await;
                report.checked += 1;
                // A block that was deleted since it was listed cannot be read, but is not corrupt.
                if is_intact == Ok(false) && self.replica.block_store.has_corrupt_copy(id) {
                    report.corrupt += 1;
                }
                self.throttle.wait_to_admit_bytes(if is_throttled { id.length } else { 0 }).await;
            }
        }
        report
    }

    /// Reads the whole index from the disk, and announces any damage to the cluster.
    async fn scrub_index(&self) -> Result<(), MaintenanceError> {
        self.replica.run_blocking(|replica| replica.index.scrub()).await??;
        self.index_repair.announce_damage()
    }
}
