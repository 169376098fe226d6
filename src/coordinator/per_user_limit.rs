//! Limits how many operations each user can have in progress, so that one user cannot starve
//! others.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// A semaphore for each user who has an operation in progress. `UserKey` identifies a user.
pub struct PerUserLimit<UserKey> {
    permits_per_user: usize,
    semaphores: Mutex<HashMap<UserKey, Weak<Semaphore>>>,
}

impl<UserKey: Eq + Hash> PerUserLimit<UserKey> {
    pub fn new(permits_per_user: usize) -> Self {
        Self { permits_per_user, semaphores: Mutex::default() }
    }

    /// Returns the user's semaphore. It is forgotten once nobody holds it or any of its permits.
    pub fn semaphore_for(&self, user: UserKey) -> Arc<Semaphore> {
        let mut semaphores = self.semaphores.lock();
        semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
        let slot = semaphores.entry(user).or_default();
        if let Some(semaphore) = slot.upgrade() {
            return semaphore;
        }
        let semaphore = Arc::new(Semaphore::new(self.permits_per_user));
        *slot = Arc::downgrade(&semaphore);
        semaphore
    }
}
