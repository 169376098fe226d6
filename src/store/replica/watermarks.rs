//! Notices an index that has gone back in time, as when a state directory is restored from a backup.
//!
//! The manifest goes back with the index, so each disk also keeps a *watermark*: a number of commits
//! that the index has durably made. A crash can leave a watermark behind the index, but never ahead.
//! So an index that starts behind a watermark has lost records, and is treated as damaged.

use std::collections::BTreeMap;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::time::sleep;
use tracing::debug;

use crate::store::Store;
use crate::store::maintenance::ticker::TICK;

/// The watermark of each disk, by its seed. A disk is here only once it has been compared with the
/// index, and its watermark is not overwritten before that.
#[derive(Default)]
pub struct Watermarks(Mutex<BTreeMap<u64, u64>>);

impl Store {
    /// Compares the index with each disk that has not been compared since the node started.
    pub fn compare_watermarks(&self) -> Result<(), String> {
        for (path, disk) in self.disks.present() {
            let seed = disk.mark.seed;
            if self.watermarks.0.lock().contains_key(&seed) {
                continue;
            }
            let commits = match disk.read_watermark() {
                Ok(commits) => commits,
                Err(error) => {
                    debug!(%error, ?path, "cannot read a disk's watermark; trying again");
                    continue;
                }
            };
            let mut compared = self.watermarks.0.lock();
            // Another thread may have compared the disk, and written what was just read.
            if compared.contains_key(&seed) {
                continue;
            }
            self.index.compare_with_watermark(commits, &path)?;
            compared.insert(seed, commits);
        }
        Ok(())
    }

    fn raise_watermarks(&self) {
        let commits = self.index.durable_commits();
        for (path, disk) in self.disks.present() {
            let seed = disk.mark.seed;
            let written = self.watermarks.0.lock().get(&seed).copied();
            if !disk.is_sound() || written.is_none_or(|written| written >= commits) {
                continue;
            }
            match disk.write_watermark(commits) {
                Ok(()) => drop(self.watermarks.0.lock().insert(seed, commits)),
                Err(error) => {
                    debug!(%error, ?path, "cannot write a disk's watermark; trying again")
                }
            }
        }
    }

    /// Compares any disk that has come back, and records the latest commit on all.
    pub fn update_watermarks(&self) {
        if let Err(error) = self.compare_watermarks() {
            debug!(%error, "cannot compare the index with the disks; trying again");
        }
        self.raise_watermarks();
    }

    /// Waits until the next update is due, and returns whether there were commits meanwhile. The
    /// first commit after a quiet time is recorded at once, and later ones once a second.
    pub async fn wait_for_watermark_update(&self, was_committing: bool) -> bool {
        if was_committing {
            sleep(TICK).await;
            return self.index.has_committed.notified().now_or_never().is_some();
        }
        tokio::select! {
            biased;
            () = self.index.has_committed.notified() => true,
            () = self.chores.ticks.next() => false,
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.raise_watermarks();
    }
}
