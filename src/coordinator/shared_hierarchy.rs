//! Shares the hierarchy, a state machine that does no I/O, between the task that drives it and the
//! queries that are routed by it.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::cluster::hierarchy::{Hierarchy, HierarchyAction};

/// The hierarchy behind a lock, with the signals that pass between its driver and its other users.
pub struct SharedHierarchy {
    hierarchy: Mutex<Hierarchy>,
    /// Wakes the driver, so that it polls the state machine again.
    poll_requested: Notify,
    /// Notified after each poll, so that waiters test their condition again.
    poll_finished: Notify,
}

impl SharedHierarchy {
    pub fn new(hierarchy: Hierarchy) -> Self {
        Self {
            hierarchy: Mutex::new(hierarchy),
            poll_requested: Notify::new(),
            poll_finished: Notify::new(),
        }
    }

    /// Locks the hierarchy for reading. To change it, use [`Self::update_and_wake_driver`], which wakes the driver.
    pub fn lock(&self) -> MutexGuard<'_, Hierarchy> {
        self.hierarchy.lock()
    }

    /// Calls `change` with the hierarchy and the current time, and then wakes the driver.
    pub fn update_and_wake_driver(&self, change: impl FnOnce(&mut Hierarchy, Instant)) {
        change(&mut self.hierarchy.lock(), Instant::now());
        self.poll_requested.notify_one();
    }

    /// Advances the state machine. Returns the actions that the driver must carry out, and the
    /// time by which it must poll again.
    pub fn poll(&self) -> (Vec<HierarchyAction>, Instant) {
        let outcome = self.hierarchy.lock().poll(Instant::now());
        self.poll_finished.notify_waiters();
        outcome
    }

    /// Waits until the hierarchy has been changed, or is otherwise due to be polled early.
    pub async fn wait_for_poll_request(&self) {
        self.poll_requested.notified().await;
    }

    /// Waits up to `limit` for `condition` to be true after a poll, and returns whether it was.
    pub async fn wait_until(
        &self,
        limit: Duration,
        condition: impl Fn(&mut Hierarchy) -> bool,
    ) -> bool {
        let wait = async {
            let mut next_poll = self.poll_finished.notified();
            self.poll_requested.notify_one();
            loop {
                next_poll.await;
                next_poll = self.poll_finished.notified();
                if condition(&mut self.hierarchy.lock()) {
                    return;
                }
            }
        };
        timeout(limit, wait).await.is_ok()
    }
}
