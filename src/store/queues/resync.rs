//! Records whether a resync pass is due, and how far the current pass has come. A resync pass
//! visits every record and block on the node, and copies it to the replicas that lack it.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Decides whether the resync worker has a pass to run, and wakes it when that may have changed.
#[derive(Default)]
pub struct ResyncSchedule {
    state: Mutex<ResyncState>,
    wakeup: Notify,
}

/// The state of this node's resync at one moment.
#[derive(Clone, Default)]
pub struct ResyncState {
    is_pass_requested: bool,
    /// The digest of the layouts under which the last finished pass ran. It is `None` before the
    /// first pass ends, and while the worker is running one.
    last_pass_layout_digest: Option<u64>,
    /// The number of records and blocks that the current or last pass has visited.
    pub items_visited: usize,
    /// The number of copies that the current or last pass has made on other nodes.
    pub copies_made: usize,
    /// Whether the last pass failed in a way that a node's return would not cure.
    pub did_copy_fail_on_reachable_node: bool,
    /// The first thing that the last pass could not do.
    pub last_error: Option<String>,
}

impl ResyncState {
    /// Returns whether a pass is requested or running, or none has ended under these layouts.
    pub fn is_pass_due_or_running(&self, layout_digest: u64) -> bool {
        self.is_pass_requested || self.last_pass_layout_digest != Some(layout_digest)
    }
}

impl ResyncSchedule {
    pub fn state(&self) -> ResyncState {
        self.state.lock().clone()
    }

    pub fn request_pass(&self) {
        self.state.lock().is_pass_requested = true;
        self.wake_worker();
    }

    /// Makes the resync worker check whether a pass is due.
    pub fn wake_worker(&self) {
        self.wakeup.notify_one();
    }

    pub async fn wait_for_wakeup(&self) {
        self.wakeup.notified().await;
    }

    /// Returns whether the worker should run a pass, and if so records that one is running.
    pub fn start_pass_if_due(&self, layout_digest: u64, is_timer_due: bool) -> bool {
        let mut state = self.state.lock();
        let is_due = is_timer_due || state.is_pass_due_or_running(layout_digest);
        if is_due {
            state.is_pass_requested = false;
            state.last_pass_layout_digest = None;
        }
        is_due
    }

    /// Records the end of the pass that began under the layouts with this digest.
    pub fn finish_pass(&self, layout_digest: u64, error: Option<String>, is_stalled: bool) {
        let mut state = self.state.lock();
        state.last_pass_layout_digest = Some(layout_digest);
        state.did_copy_fail_on_reachable_node = is_stalled && error.is_some();
        state.last_error = error;
    }

    pub fn reset_progress(&self) {
        let mut state = self.state.lock();
        state.items_visited = 0;
        state.copies_made = 0;
    }

    /// Adds to the number of items that the current pass has visited, and returns the new number.
    pub fn add_visited_items(&self, count: usize) -> usize {
        let mut state = self.state.lock();
        state.items_visited += count;
        state.items_visited
    }

    pub fn increment_copies_made(&self) {
        self.state.lock().copies_made += 1;
    }
}
