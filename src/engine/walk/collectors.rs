//! The collectors of a crew's threads.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::query::{Charge, Collector, Commons, Partial, Plan, QueryError};

/// A thread locks its own only between calls to the file system, so what it has found is within
/// reach even if it hangs.
pub struct Collectors {
    plan: Arc<Plan>,
    commons: Arc<Commons>,
    all: Mutex<Vec<Arc<Mutex<Collector>>>>,
}

impl Collectors {
    pub fn new(plan: &Arc<Plan>) -> Self {
        Self { plan: plan.clone(), commons: Arc::default(), all: Mutex::default() }
    }

    pub fn add(&self) -> Arc<Mutex<Collector>> {
        let collector = Collector::new(self.plan.clone(), Some(self.commons.clone()));
        let collector = Arc::new(Mutex::new(collector));
        self.all.lock().push(collector.clone());
        collector
    }

    pub fn footprint(&self) -> usize {
        self.all.lock().iter().map(|collector| collector.lock().footprint()).sum()
    }

    /// Fails once they have come to hold too much.
    pub fn check(&self) -> Result<(), QueryError> {
        if self.commons.is_overfull() { Err(QueryError::TooLarge) } else { Ok(()) }
    }

    pub fn take(&self, charge: Charge) -> Result<Partial, QueryError> {
        self.merge(|collector| collector.take(charge))
    }

    /// A copy, as part of a sample.
    pub fn so_far(&self) -> Result<Partial, QueryError> {
        self.merge(|collector| collector.so_far())
    }

    fn merge(&self, part: impl Fn(&mut Collector) -> Partial) -> Result<Partial, QueryError> {
        self.check()?;
        let (mut merged, all) = (Partial::new(&self.plan), self.all.lock().clone());
        for collector in all {
            let part = part(&mut collector.lock());
            merged.merge(part, &self.plan)?;
        }
        self.check().map(|()| merged)
    }
}
