//! The worker that builds the catalog of one root and keeps it current.
//!
//! It runs one [`session`] after another. A session lasts for as long as the root stays the same
//! directory with the same mounts, and the catalog is undamaged.

mod root_monitor;
mod session;
mod upgrade;
mod wake;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use root_monitor::{hash_mounts_under_root, locate_root};
use session::{SessionEndReason, SessionResources, UpdaterSession};
use wake::wait_for_wakeup;

use super::block::CatalogDamaged;
use super::file::CatalogFile;
use super::shared_state::{Catalog, CatalogPhase};
use crate::base::worker::{Worker, WorkerRegistry, WorkerStatusHandle};
use crate::engine::walk::MountTableWatcher;

/// While the root is missing, the updater looks for it this often.
const MISSING_ROOT_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The thread that owns one catalog's file, and applies every change to the catalog.
pub struct CatalogUpdater {
    catalog: Arc<Catalog>,
    file: CatalogFile,
    workers: WorkerRegistry,
}

impl CatalogUpdater {
    /// Creates an updater, which starts its rescan threads through `workers`.
    pub fn new(catalog: Arc<Catalog>, file: CatalogFile, workers: WorkerRegistry) -> Self {
        Self { catalog, file, workers }
    }

    fn run_until_stopped(mut self, status: &WorkerStatusHandle) {
        let catalog = &self.catalog;
        // The mount table is watched before it is first read, so that no change falls between the two.
        let mount_watcher = MountTableWatcher::new().ok();
        while !catalog.is_stopping.load(Relaxed) {
            let request = catalog.last_catch_up_request_id();
            let mounts_hash = hash_mounts_under_root(catalog);
            let Some(start) = locate_root(catalog) else {
                status.set_progress("waiting for the root directory to exist");
                catalog.update_state_and_notify(|state| state.phase = CatalogPhase::RootMissing);
                catalog.complete_catch_up_requests(request, true);
                wait_for_wakeup(catalog, MISSING_ROOT_POLL_INTERVAL);
                continue;
            };
            let resources = SessionResources {
                catalog,
                file: &mut self.file,
                mount_watcher: mount_watcher.as_ref(),
                workers: &self.workers,
                worker_status: status,
            };
            let result = UpdaterSession::start(resources, start, mounts_hash)
                .and_then(UpdaterSession::run_update_loop);
            if let Err(SessionEndReason::Damaged) = result {
                status.record_error(CatalogDamaged);
                catalog.is_damaged.store(true, Relaxed);
                catalog.update_state_and_notify(|state| state.served_snapshot = None);
            }
        }
        catalog.history.lock().save_if_changed();
    }
}

impl Worker for CatalogUpdater {
    type Run = ();

    fn name(&self) -> String {
        format!("catalog {}", self.catalog.root_path().display())
    }

    fn run(self, status: WorkerStatusHandle) {
        let catalog = self.catalog.clone();
        self.run_until_stopped(&status);
        catalog.update_state_and_notify(|state| state.phase = CatalogPhase::Stopped);
    }
}
