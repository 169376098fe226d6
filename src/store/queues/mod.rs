//! In-memory queues of background work for the object store.
//!
//! The client and the replica add work here, and the maintenance workers take it, so that neither
//! has to know the workers. A crash loses the queues, which is harmless: the resync at start-up and
//! the hourly garbage collection find the same work again.

mod garbage;
mod hints;
mod resync;

pub use garbage::GarbageQueue;
pub use hints::HintQueue;
pub use resync::{ResyncSchedule, ResyncState};

/// All queues of background work of one node's store.
#[derive(Default)]
pub struct WorkQueues {
    pub resync_schedule: ResyncSchedule,
    pub hints: HintQueue,
    pub garbage: GarbageQueue,
}
