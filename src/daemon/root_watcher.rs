//! Keeps a node's roots up to date as disks are mounted and unmounted, and as symbolic links
//! change.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;
use tracing::{info, warn};

use super::config::NodeConfig;
use super::node_description::DescriptionPublisher;
use super::root_indexes::RootIndexManager;
use super::roots::{NodeRoot, determine_roots, executor_with_roots, find_by_path};
use crate::base::path;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::coordinator::CurrentExecutor;
use crate::engine::walk::MountTableWatcher;

/// How often the roots are resolved again when nothing has signalled a change.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// Mounts often come in bursts. Waiting this long after the first lets one refresh handle them all.
const MOUNT_DEBOUNCE_DELAY: Duration = Duration::from_millis(50);

/// How many refreshes of the roots have started, and how many have finished.
#[derive(Default)]
struct RefreshCounts {
    started: u64,
    finished: u64,
}

/// Lets other parts of the node ask the root watcher to resolve the roots again.
#[derive(Default)]
pub struct RootRefreshTrigger {
    requested: Notify,
    refresh_counts: watch::Sender<RefreshCounts>,
}

impl RootRefreshTrigger {
    pub fn request_refresh(&self) {
        self.requested.notify_one();
    }

    /// Requests a refresh, and returns whether it finished within `timeout`.
    pub async fn refresh_and_wait(&self, timeout: Duration) -> bool {
        let mut counts = self.refresh_counts.subscribe();
        // A refresh that is already running may have missed a change, so it does not count.
        let next_refresh = counts.borrow().started + 1;
        self.request_refresh();
        let finished = counts.wait_for(|counts| counts.finished >= next_refresh);
        tokio::time::timeout(timeout, finished).await.is_ok()
    }
}

/// The worker that resolves the roots again, and applies the result to the executor, the indexes
/// and the node's published description.
pub struct RootWatcher {
    pub config: Arc<NodeConfig>,
    /// This lock is held during blocking work, so only blocking threads may take it.
    pub indexed_roots: Arc<Mutex<RootIndexManager>>,
    pub executor: Arc<CurrentExecutor>,
    pub description_publisher: Arc<DescriptionPublisher>,
    pub trigger: Arc<RootRefreshTrigger>,
    /// This is `None` if the mount table cannot be watched, which leaves the periodic refresh.
    pub mount_watcher: Option<MountTableWatcher>,
}

impl Worker for RootWatcher {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "root watcher".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.run_refresh_loop(status))
    }
}

impl RootWatcher {
    async fn run_refresh_loop(mut self, status: WorkerStatusHandle) {
        let mount_watcher = self.mount_watcher.take().and_then(|watcher| {
            // SAFETY: a `MountTableWatcher` owns its descriptor, and never closes or replaces it.
            unsafe { AsyncFd::register_with_interest(watcher, Interest::PRIORITY) }.ok()
        });
        let mut is_failing = false;
        loop {
            let delay = if is_failing { RETRY_DELAY } else { REFRESH_INTERVAL };
            tokio::select! {
                () = wait_for_mount_change(mount_watcher.as_ref()) => {
                    sleep(MOUNT_DEBOUNCE_DELAY).await;
                }
                () = self.trigger.requested.notified() => {}
                () = sleep(delay) => {}
            }
            let _busy = status.mark_busy_until_dropped();
            self.trigger.refresh_counts.send_modify(|counts| counts.started += 1);
            let outcome = self.refresh_roots().await;
            self.trigger.refresh_counts.send_modify(|counts| counts.finished += 1);
            if let Err(error) = &outcome {
                status.record_error(error);
                if !is_failing {
                    warn!("cannot update this node's roots: {error:#}");
                }
            }
            is_failing = outcome.is_err();
        }
    }

    async fn refresh_roots(&self) -> Result<()> {
        let config = self.config.clone();
        let indexed_roots = self.indexed_roots.clone();
        let executor = self.executor.clone();
        let apply_current_roots = move || {
            let mut indexed_roots = indexed_roots.lock();
            let roots = determine_roots(&config, indexed_roots.roots())?;
            log_root_changes(indexed_roots.roots(), &roots);
            executor.replace(executor_with_roots(&executor.get(), &roots));
            indexed_roots.set_roots(roots)
        };
        tokio::task::spawn_blocking(apply_current_roots).await??;
        self.description_publisher.publish_if_changed()
    }
}

/// Waits until the mount table changes. This never returns if the table cannot be watched.
async fn wait_for_mount_change(watcher: Option<&AsyncFd<MountTableWatcher>>) {
    if let Some(watcher) = watcher
        && let Ok(mut readiness) = watcher.ready(Interest::PRIORITY).await
    {
        readiness.clear_ready();
        return;
    }
    std::future::pending().await
}

fn log_root_changes(old_roots: &[NodeRoot], new_roots: &[NodeRoot]) {
    for NodeRoot { root, .. } in new_roots {
        let shown = path::as_std_path(&root.path);
        match find_by_path(old_roots, &root.path) {
            None => info!("the disk that was mounted at {shown:?} is now a root"),
            Some(old) if old.root.real_path != root.real_path => {
                info!("the root {shown:?} now leads to {:?}", path::as_std_path(&root.real_path));
            }
            Some(_) => {}
        }
    }
    for NodeRoot { root, .. } in old_roots {
        if find_by_path(new_roots, &root.path).is_none() {
            info!("{:?} was unmounted, and is no longer a root", path::as_std_path(&root.path));
        }
    }
}
