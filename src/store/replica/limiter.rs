//! Bounds the calls that a holder works on at once. One to a hung disk never ends, and keeps its
//! block and its thread, while the writer goes on with the other holders.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::warn;

use crate::store::model::message::StoreOperation;

/// Each has a thread, and may hold a block.
const DISK_CALLS: usize = 64;
/// These share their threads and their syncs.
const RECORD_CALLS: usize = 1024;
/// Calls that begin together tend to end together. A disk of 9 MB/s writes a block for each turn in this time.
const PATIENCE: Duration = Duration::from_secs(30);
const HUNG: &str = "a disk seems to hang; see the kernel's log on its node";

pub struct Intakes {
    /// One for each kind of call, so that those that hang leave room for those that need not.
    kinds: [Intake; 6],
    /// The calls that are still at work, though their callers have given up.
    overdue: AtomicUsize,
}

impl Default for Intakes {
    fn default() -> Self {
        let turns = |at| if at == 0 { RECORD_CALLS } else { DISK_CALLS };
        let kinds = std::array::from_fn(|at| Intake::new(turns(at), PATIENCE));
        Self { kinds, overdue: 0.into() }
    }
}

impl Intakes {
    pub async fn enter(
        &self,
        call: &StoreOperation,
    ) -> Result<Option<OwnedSemaphorePermit>, String> {
        let [records, listings, changes, fetches, inquiries, checks] = &self.kinds;
        let intake = match call {
            StoreOperation::Hint(_) | StoreOperation::Usage => return Ok(None),
            StoreOperation::ReadRecord(_) | StoreOperation::WriteRecords(_) => records,
            StoreOperation::List { .. } | StoreOperation::ListIntact { .. } => listings,
            StoreOperation::PutBlock(_)
            | StoreOperation::Offer(_)
            | StoreOperation::DiscardUpload(_) => changes,
            StoreOperation::GetBlock(_) => fetches,
            StoreOperation::IsUploadOpen(_) | StoreOperation::IsWritingKey(_) => inquiries,
            StoreOperation::Scrub | StoreOperation::Repair | StoreOperation::TrustIndex => checks,
        };
        intake.enter().await.map(Some).map_err(|Stuck { is_news }| {
            is_news.then(|| warn!("{HUNG}"));
            HUNG.into()
        })
    }

    /// Sees a call to its end. Writers soon leave out a holder that hangs, so its turns may never all be taken.
    pub async fn watch<T>(&self, patience: Duration, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        if let Ok(outcome) = timeout(patience, &mut work).await {
            return outcome;
        } else if self.overdue.fetch_add(1, Ordering::Relaxed) == 0 {
            warn!("{HUNG}");
        }
        let outcome = work.await;
        self.overdue.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    /// For a long call to say that the disk works. Calls of any kind may be waiting for it.
    pub fn note_progress(&self) {
        self.kinds.iter().for_each(Intake::note_progress);
    }

    pub fn trouble(&self) -> Option<String> {
        let is_overdue = self.overdue.load(Ordering::Relaxed) > 0;
        (is_overdue || self.kinds.iter().any(Intake::is_stuck)).then(|| HUNG.into())
    }
}

/// So many turns, and a queue for them.
pub struct Intake {
    turns: Arc<Semaphore>,
    patience: Duration,
    last_move: Mutex<Instant>,
    has_warned: AtomicBool,
}

/// Nothing has moved for the whole of the patience.
#[derive(Clone, Debug, PartialEq)]
pub struct Stuck {
    /// Whether this is the first refusal since one did.
    pub is_news: bool,
}

impl Intake {
    pub fn new(turns: usize, patience: Duration) -> Self {
        Self {
            turns: Semaphore::new(turns).into(),
            patience,
            last_move: Instant::now().into(),
            has_warned: false.into(),
        }
    }

    /// Waits for a turn, as long as the queue moves.
    pub async fn enter(&self) -> Result<OwnedSemaphorePermit, Stuck> {
        let mut turn = std::pin::pin!(self.turns.clone().acquire_owned());
        loop {
            let deadline = *self.last_move.lock() + self.patience;
            match timeout_at(deadline, &mut turn).await {
                Ok(turn) => {
                    self.note_progress();
                    self.has_warned.store(false, Ordering::Relaxed);
                    return Ok(turn.expect("nothing closes it"));
                }
                Err(_) if self.is_stuck() => {
                    return Err(Stuck { is_news: !self.has_warned.swap(true, Ordering::Relaxed) });
                }
                Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    pub fn note_progress(&self) {
        *self.last_move.lock() = Instant::now();
    }

    fn is_stuck(&self) -> bool {
        self.turns.available_permits() == 0 && self.last_move.lock().elapsed() >= self.patience
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_moves_is_waited_for_however_long_it_is() {
    let intake = Intake::new(2, PATIENCE);
    let call = async |_| {
        let _turn = intake.enter().await?;
        tokio::time::sleep(PATIENCE * 9 / 10).await;
        Ok::<_, Stuck>(())
    };
    tokio::time::sleep(2 * PATIENCE).await;

    let outcomes = futures::future::join_all((0..20).map(call)).await;

    assert_eq!(outcomes, vec![Ok(()); 20]);
}

#[tokio::test(start_paused = true)]
async fn calls_that_hang_get_only_their_own_kind_refused() {
    let (intakes, key) = (Intakes::default(), crate::store::ObjectKey::hidden("a", &[b"b"]));
    let (read, offer) =
        (StoreOperation::ReadRecord(key.clone()), StoreOperation::Offer(Vec::new()));
    let mut hung = Vec::new();
    for (call, turns) in [(&read, RECORD_CALLS), (&offer, DISK_CALLS)] {
        for _ in 0..turns {
            hung.push(intakes.enter(call).await.unwrap());
        }
        assert_eq!(intakes.enter(call).await.unwrap_err(), HUNG);
    }

    assert!(intakes.enter(&StoreOperation::IsWritingKey(key)).await.is_ok());
    assert_eq!(intakes.trouble().as_deref(), Some(HUNG));
    drop(hung);
    assert_eq!(intakes.trouble(), None);
    assert!(intakes.enter(&offer).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn long_calls_that_make_progress_are_waited_for() {
    let (intakes, offer) = (Intakes::default(), StoreOperation::Offer(Vec::new()));
    let call = async |_| {
        let _turn = intakes.enter(&offer).await?;
        for _ in 0..6 {
            tokio::time::sleep(PATIENCE / 2).await;
            intakes.note_progress();
        }
        Ok::<_, String>(())
    };

    let outcomes = futures::future::join_all((0..=DISK_CALLS).map(call)).await;

    assert_eq!(outcomes, vec![Ok(()); DISK_CALLS + 1]);
}
