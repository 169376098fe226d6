//! Notices an index that has gone back in time, as when a state directory is restored from a
//! backup.
//!
//! The index's manifest would be restored with it, so each disk also keeps a *watermark*: a number
//! of commits that the index has durably made. A crash can leave a watermark behind the index, but
//! never ahead of it. So an index that starts behind a watermark has lost records, and is treated
//! as damaged.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tracing::debug;

use super::disks::BlockStore;
use super::index::{IndexError, RecordIndex};

/// Compares the counts of index commits that are saved on a node's disks (the watermarks) with its
/// index, and keeps them up to date.
#[derive(Default)]
pub struct IndexCommitWatermarks {
    /// The count of index commits that is saved on each disk, by the disk's id. A disk is added
    /// only once it has been compared with the index, and its count is never overwritten before
    /// that.
    commit_count_by_disk_id: Mutex<BTreeMap<u64, u64>>,
}

impl IndexCommitWatermarks {
    /// Compares the index with each disk that has not been compared since the node started.
    pub fn check_index_against_new_disks(
        &self,
        disks: &BlockStore,
        index: &RecordIndex,
    ) -> Result<(), IndexError> {
        for (path, disk) in disks.mounted_disks() {
            let disk_id = disk.identity.disk_id;
            if self.commit_count_by_disk_id.lock().contains_key(&disk_id) {
                continue;
            }
            let commits = match disk.read_index_commit_count() {
                Ok(commits) => commits,
                Err(error) => {
                    debug!(%error, ?path, "cannot read a disk's watermark; trying again");
                    continue;
                }
            };
            let mut compared = self.commit_count_by_disk_id.lock();
            // Another thread may have compared this disk meanwhile, and written the count of
            // commits that this thread has just read.
            if compared.contains_key(&disk_id) {
                continue;
            }
            index.mark_damaged_if_behind_watermark(commits, &path)?;
            compared.insert(disk_id, commits);
        }
        Ok(())
    }

    /// Writes the index's number of commits to each healthy disk whose saved number is behind it.
    pub fn save_commit_count_to_disks(&self, disks: &BlockStore, index: &RecordIndex) {
        let commits = index.durable_commit_count();
        for (path, disk) in disks.mounted_disks() {
            let disk_id = disk.identity.disk_id;
            let written = self.commit_count_by_disk_id.lock().get(&disk_id).copied();
            let is_behind = written.is_some_and(|written| written < commits);
            if !disk.is_healthy() || !is_behind {
                continue;
            }
            if let Err(error) = disk.write_index_commit_count(commits) {
                debug!(%error, ?path, "cannot write a disk's watermark; trying again");
                continue;
            }
            self.commit_count_by_disk_id.lock().insert(disk_id, commits);
        }
    }
}
