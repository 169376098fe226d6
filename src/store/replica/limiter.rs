//! Limits how many requests a replica works on at once, and notices when a disk hangs.
//!
//! A request to a hung disk never ends, and keeps its thread and its block in memory. The writer
//! meanwhile carries on with the other replicas, so without a limit such requests would pile up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::warn;

use crate::store::model::StoreOperation;

/// The limit for each kind of request that occupies a thread, and may hold a block in memory.
const MAX_DISK_REQUESTS: usize = 64;
/// The limit for reads and writes of records. It is higher because they share threads and syncs.
const MAX_RECORD_REQUESTS: usize = 1024;
/// A disk counts as hung when no request has made progress for this long. Requests that begin
/// together tend to end together, and in this time a disk of 9 MB/s writes a block for every
/// permit.
const DISK_STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The error for a request that is refused because earlier ones have stopped making progress.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a disk seems to hang; see the kernel's log on its node")]
pub struct DiskHung;

/// Requests are limited by kind, so that those which hang leave room for those which need not.
#[derive(Clone, Copy)]
enum RequestKind {
    Record,
    Listing,
    BlockChange,
    BlockRead,
    RunningUploadQuery,
    Maintenance,
}

impl RequestKind {
    const COUNT: usize = Self::Maintenance as usize + 1;

    /// Returns `None` for operations that touch no disk, and so need no limit.
    fn of(operation: &StoreOperation) -> Option<Self> {
        use StoreOperation::*;
        match operation {
            Hint(_) | Usage => None,
            ReadRecord(_) | WriteRecords(_) => Some(Self::Record),
            List { .. } | ListIntact { .. } => Some(Self::Listing),
            PutBlock(_) | Offer(_) | DiscardUpload(_) => Some(Self::BlockChange),
            GetBlock(_) => Some(Self::BlockRead),
            IsUploadOpen(_) | IsWritingKey(_) => Some(Self::RunningUploadQuery),
            Scrub | Repair | TrustIndex => Some(Self::Maintenance),
        }
    }
}

/// Gives out the permits that requests to one replica need before they may touch a disk.
pub struct RequestLimiter {
    /// One semaphore for each [`RequestKind`].
    semaphores_by_kind: [StallAwareSemaphore; RequestKind::COUNT],
    /// The number of requests that are still running although they have timed out.
    timed_out_running_count: AtomicUsize,
}

impl Default for RequestLimiter {
    fn default() -> Self {
        let semaphores = std::array::from_fn(|kind| {
            let is_for_records = kind == RequestKind::Record as usize;
            let permits = if is_for_records { MAX_RECORD_REQUESTS } else { MAX_DISK_REQUESTS };
            StallAwareSemaphore::new(permits, DISK_STALL_TIMEOUT)
        });
        Self { semaphores_by_kind: semaphores, timed_out_running_count: AtomicUsize::new(0) }
    }
}

impl RequestLimiter {
    /// Waits for a permit to carry out the operation. Returns `None` if the operation needs none.
    pub async fn acquire(
        &self,
        operation: &StoreOperation,
    ) -> Result<Option<OwnedSemaphorePermit>, DiskHung> {
        let Some(kind) = RequestKind::of(operation) else { return Ok(None) };
        self.acquire_for_kind(kind).await.map(Some)
    }

    /// Waits for a permit to write to the index.
    pub async fn acquire_for_record_write(&self) -> Result<OwnedSemaphorePermit, DiskHung> {
        self.acquire_for_kind(RequestKind::Record).await
    }

    async fn acquire_for_kind(&self, kind: RequestKind) -> Result<OwnedSemaphorePermit, DiskHung> {
        self.semaphores_by_kind[kind as usize].acquire().await.map_err(|stalled| {
            if stalled.is_first_refusal {
                warn!("{DiskHung}");
            }
            DiskHung
        })
    }

    /// Runs a request to its end, and reports a hung disk for as long as it runs beyond
    /// `time_limit`.
    ///
    /// Running out of permits is not enough of a sign, because writers soon stop sending requests
    /// to a replica that hangs.
    pub async fn run_and_warn_if_overdue<T>(
        &self,
        time_limit: Duration,
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = std::pin::pin!(work);
        if let Ok(outcome) = timeout(time_limit, &mut work).await {
            return outcome;
        }
        let already_overdue = self.timed_out_running_count.fetch_add(1, Ordering::Relaxed);
        if already_overdue == 0 {
            warn!("{DiskHung}");
        }
        let outcome = work.await;
        self.timed_out_running_count.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    /// Lets a long request show that the disk works. This counts for every kind of request, because
    /// any of them may be waiting for the long one.
    pub fn record_progress(&self) {
        for semaphore in &self.semaphores_by_kind {
            semaphore.record_progress();
        }
    }

    /// Returns a warning for `glance status` if a disk seems to hang.
    pub fn warning(&self) -> Option<String> {
        let has_overdue = self.timed_out_running_count.load(Ordering::Relaxed) > 0;
        let is_hung =
            has_overdue || self.semaphores_by_kind.iter().any(StallAwareSemaphore::is_stalled);
        is_hung.then(|| DiskHung.to_string())
    }
}

/// A semaphore whose waiters give up when the holders of its permits stop making progress. A long
/// queue alone is never a reason to give up.
pub struct StallAwareSemaphore {
    permits: Arc<Semaphore>,
    stall_timeout: Duration,
    last_progress_at: Mutex<Instant>,
    has_refused_since_last_permit: AtomicBool,
}

/// Says that all permits of a [`StallAwareSemaphore`] are taken, and that nothing has made progress
/// for its whole timeout.
#[derive(Clone, Debug, PartialEq)]
pub struct SemaphoreStalled {
    /// Whether this is the first refusal since a permit was last given out. Only that one is
    /// logged.
    pub is_first_refusal: bool,
}

impl StallAwareSemaphore {
    pub fn new(permits: usize, stall_timeout: Duration) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(permits)),
            stall_timeout,
            last_progress_at: Mutex::new(Instant::now()),
            has_refused_since_last_permit: AtomicBool::new(false),
        }
    }

    /// Waits for a permit, for as long as the holders of the permits make progress.
    pub async fn acquire(&self) -> Result<OwnedSemaphorePermit, SemaphoreStalled> {
        let mut permit = std::pin::pin!(self.permits.clone().acquire_owned());
        loop {
            let deadline = *self.last_progress_at.lock() + self.stall_timeout;
            match timeout_at(deadline, &mut permit).await {
                Ok(permit) => {
                    self.record_progress();
                    self.has_refused_since_last_permit.store(false, Ordering::Relaxed);
                    return Ok(permit.expect("the semaphore is never closed"));
                }
                Err(_) if self.is_stalled() => {
                    let had_refused =
                        self.has_refused_since_last_permit.swap(true, Ordering::Relaxed);
                    return Err(SemaphoreStalled { is_first_refusal: !had_refused });
                }
                Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    /// Restarts the timeout after which waiters give up.
    pub fn record_progress(&self) {
        *self.last_progress_at.lock() = Instant::now();
    }

    fn is_stalled(&self) -> bool {
        self.permits.available_permits() == 0
            && self.last_progress_at.lock().elapsed() >= self.stall_timeout
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;
    use crate::store::model::ObjectKey;

    #[tokio::test(start_paused = true)]
    async fn a_queue_that_moves_is_waited_for_however_long_it_is() {
        let semaphore = StallAwareSemaphore::new(2, DISK_STALL_TIMEOUT);
        let request = async |_| {
            let _permit = semaphore.acquire().await?;
            sleep(DISK_STALL_TIMEOUT * 9 / 10).await;
            Ok::<_, SemaphoreStalled>(())
        };
        sleep(2 * DISK_STALL_TIMEOUT).await;

        let outcomes = join_all((0..20).map(request)).await;

        assert_eq!(outcomes, vec![Ok(()); 20]);
    }

    #[tokio::test(start_paused = true)]
    async fn requests_that_hang_get_only_their_own_kind_refused() {
        let limiter = RequestLimiter::default();
        let key = ObjectKey::new_hidden("a", &[b"b"]);
        let read = StoreOperation::ReadRecord(key.clone());
        let offer = StoreOperation::Offer(Vec::new());
        let mut hung_requests = Vec::new();
        for (operation, limit) in [(&read, MAX_RECORD_REQUESTS), (&offer, MAX_DISK_REQUESTS)] {
            for _ in 0..limit {
                hung_requests.push(limiter.acquire(operation).await.unwrap());
            }
            assert_eq!(limiter.acquire(operation).await.unwrap_err(), DiskHung);
        }

        assert!(limiter.acquire(&StoreOperation::IsWritingKey(key)).await.is_ok());
        assert_eq!(limiter.warning(), Some(DiskHung.to_string()));
        drop(hung_requests);
        assert_eq!(limiter.warning(), None);
        assert!(limiter.acquire(&offer).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn long_requests_that_make_progress_are_waited_for() {
        let limiter = RequestLimiter::default();
        let offer = StoreOperation::Offer(Vec::new());
        let request = async |_| {
            let _permit = limiter.acquire(&offer).await?;
            for _ in 0..6 {
                sleep(DISK_STALL_TIMEOUT / 2).await;
                limiter.record_progress();
            }
            Ok::<_, DiskHung>(())
        };

        let outcomes = join_all((0..=MAX_DISK_REQUESTS).map(request)).await;

        assert_eq!(outcomes, vec![Ok(()); MAX_DISK_REQUESTS + 1]);
    }
}
