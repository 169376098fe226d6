//! Keeps one result collector for each thread of a walk, and merges them into one partial.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::query::{
    Collector, HardLinkCounting, PartialResult, Plan, QueryError, SharedCollectorState,
};

/// The result collectors of all the threads that run one plan.
///
/// A thread locks its own collector only between file system calls, so its results can still be
/// read if the thread hangs in a call.
pub struct ThreadCollectors {
    plan: Arc<Plan>,
    shared: Arc<SharedCollectorState>,
    collectors: Mutex<Vec<Arc<Mutex<Collector>>>>,
}

impl ThreadCollectors {
    pub fn new(plan: &Arc<Plan>) -> Self {
        Self { plan: plan.clone(), shared: Arc::default(), collectors: Mutex::default() }
    }

    /// Creates and registers the collector for one more thread.
    pub fn add_collector(&self) -> Arc<Mutex<Collector>> {
        let collector = Collector::new(self.plan.clone(), Some(self.shared.clone()));
        let collector = Arc::new(Mutex::new(collector));
        self.collectors.lock().push(collector.clone());
        collector
    }

    /// Returns the approximate memory that all the collectors use together.
    pub fn memory_bytes(&self) -> usize {
        self.collectors.lock().iter().map(|collector| collector.lock().partial_result_bytes()).sum()
    }

    /// Fails with [`QueryError::MemoryLimitExceeded`] once the collectors together exceed the memory limit of
    /// a query.
    pub fn check_memory_limit(&self) -> Result<(), QueryError> {
        if self.shared.is_over_memory_limit() {
            Err(QueryError::MemoryLimitExceeded)
        } else {
            Ok(())
        }
    }

    /// Empties the collectors, and returns their merged results.
    pub fn take_partial(&self, charging: HardLinkCounting) -> Result<PartialResult, QueryError> {
        self.merge_thread_partials(|collector| collector.take_partial(charging))
    }

    /// Returns a merged copy of the results so far, for use in an estimate. The collectors keep
    /// their contents.
    pub fn snapshot(&self) -> Result<PartialResult, QueryError> {
        self.merge_thread_partials(|collector| collector.partial_result_so_far())
    }

    fn merge_thread_partials(
        &self,
        to_partial: impl Fn(&mut Collector) -> PartialResult,
    ) -> Result<PartialResult, QueryError> {
        self.check_memory_limit()?;
        let mut merged = PartialResult::new(&self.plan);
        let collectors = self.collectors.lock().clone();
        for collector in collectors {
            let partial = to_partial(&mut collector.lock());
            merged.merge(partial, &self.plan)?;
        }
        self.check_memory_limit()?;
        Ok(merged)
    }
}
