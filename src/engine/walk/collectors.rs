//! The collectors of a crew's threads.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::query::{Collector, HardLinkCharging, Partial, Plan, QueryError, SharedCollectorState};

/// A thread locks its own only between calls to the file system, so what it has found is within
/// reach even if it hangs.
pub struct ThreadCollectors {
    plan: Arc<Plan>,
    shared: Arc<SharedCollectorState>,
    collectors: Mutex<Vec<Arc<Mutex<Collector>>>>,
}

impl ThreadCollectors {
    pub fn new(plan: &Arc<Plan>) -> Self {
        Self { plan: plan.clone(), shared: Arc::default(), collectors: Mutex::default() }
    }

    pub fn add_collector(&self) -> Arc<Mutex<Collector>> {
        let collector = Collector::new(self.plan.clone(), Some(self.shared.clone()));
        let collector = Arc::new(Mutex::new(collector));
        self.collectors.lock().push(collector.clone());
        collector
    }

    pub fn memory_bytes(&self) -> usize {
        self.collectors.lock().iter().map(|collector| collector.lock().memory_bytes()).sum()
    }

    /// Fails once they have come to hold too much.
    pub fn check_memory_limit(&self) -> Result<(), QueryError> {
        if self.shared.is_over_memory_limit() { Err(QueryError::TooLarge) } else { Ok(()) }
    }

    pub fn take_partial(&self, charge: HardLinkCharging) -> Result<Partial, QueryError> {
        self.merge(|collector| collector.take_partial(charge))
    }

    /// A copy, as part of a sample.
    pub fn snapshot(&self) -> Result<Partial, QueryError> {
        self.merge(|collector| collector.snapshot())
    }

    fn merge(&self, part: impl Fn(&mut Collector) -> Partial) -> Result<Partial, QueryError> {
        self.check_memory_limit()?;
        let (mut merged, all) = (Partial::new(&self.plan), self.collectors.lock().clone());
        for collector in all {
            let part = part(&mut collector.lock());
            merged.merge(part, &self.plan)?;
        }
        self.check_memory_limit().map(|()| merged)
    }
}
