//! Bounds the calls that a holder works on at once. One to a hung disk never ends, and keeps its
//! block and its thread, while the writer goes on with the other holders.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::message::Call;

/// Each has a thread, and may hold a block.
const DISK_CALLS: usize = 64;
/// These share their threads and their syncs.
const RECORD_CALLS: usize = 1024;
/// Calls that begin together tend to end together. A disk of 9 MB/s writes a block for each turn in this time.
const PATIENCE: Duration = Duration::from_secs(30);
const HUNG: &str = "a disk seems to hang; see the kernel's log on its node";

/// One for each kind of call, so that those that hang leave room for those that need not.
pub struct Intakes([Intake; 6]);

impl Default for Intakes {
    fn default() -> Self {
        Self(std::array::from_fn(|at| Intake::new(if at == 0 { RECORD_CALLS } else { DISK_CALLS })))
    }
}

impl Intakes {
    pub async fn enter(&self, call: &Call) -> Result<Option<OwnedSemaphorePermit>, String> {
        let [records, listings, changes, fetches, inquiries, checks] = &self.0;
        let intake = match call {
            Call::Note(_) | Call::Usage => return Ok(None),
            Call::Read(_) | Call::Write(_) => records,
            Call::List { .. } => listings,
            Call::PutBlock(_) | Call::Offer(_) | Call::Discard(_) => changes,
            Call::GetBlock(_) => fetches,
            Call::IsOpen(_) | Call::IsWriting(_) => inquiries,
            Call::Scrub | Call::Mend => checks,
        };
        intake.enter().await.map(Some)
    }

    /// For a long call to say that the disk works. Calls of any kind may be waiting for it.
    pub fn note_progress(&self) {
        self.0.iter().for_each(|intake| *intake.last_move.lock() = Instant::now());
    }

    pub fn trouble(&self) -> Option<String> {
        self.0.iter().any(Intake::is_stuck).then(|| HUNG.into())
    }
}

struct Intake {
    turns: Arc<Semaphore>,
    last_move: Mutex<Instant>,
    has_warned: AtomicBool,
}

impl Intake {
    fn new(turns: usize) -> Self {
        Self {
            turns: Semaphore::new(turns).into(),
            last_move: Instant::now().into(),
            has_warned: false.into(),
        }
    }

    /// Waits for a turn, as long as the queue moves.
    async fn enter(&self) -> Result<OwnedSemaphorePermit, String> {
        let mut turn = std::pin::pin!(self.turns.clone().acquire_owned());
        loop {
            let deadline = *self.last_move.lock() + PATIENCE;
            match timeout_at(deadline, &mut turn).await {
                Ok(turn) => {
                    *self.last_move.lock() = Instant::now();
                    self.has_warned.store(false, Ordering::Relaxed);
                    return turn.map_err(|_| super::STOPPING.into());
                }
                Err(_) if self.is_stuck() => {
                    if !self.has_warned.swap(true, Ordering::Relaxed) {
                        warn!("{HUNG}");
                    }
                    return Err(HUNG.into());
                }
                Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    fn is_stuck(&self) -> bool {
        self.turns.available_permits() == 0 && self.last_move.lock().elapsed() >= PATIENCE
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_moves_is_waited_for_however_long_it_is() {
    let intake = Intake::new(2);
    let call = async |_| {
        let _turn = intake.enter().await?;
        tokio::time::sleep(PATIENCE * 9 / 10).await;
        Ok::<_, String>(())
    };
    tokio::time::sleep(2 * PATIENCE).await;

    let outcomes = futures::future::join_all((0..20).map(call)).await;

    assert_eq!(outcomes, vec![Ok(()); 20]);
}

#[tokio::test(start_paused = true)]
async fn calls_that_hang_get_only_their_own_kind_refused() {
    let (intakes, key) = (Intakes::default(), super::Key::hidden("a", &[b"b"]));
    let (read, offer) = (Call::Read(key.clone()), Call::Offer(Vec::new()));
    let mut hung = Vec::new();
    for (call, turns) in [(&read, RECORD_CALLS), (&offer, DISK_CALLS)] {
        for _ in 0..turns {
            hung.push(intakes.enter(call).await.unwrap());
        }
        assert_eq!(intakes.enter(call).await.unwrap_err(), HUNG);
    }

    assert!(intakes.enter(&Call::IsWriting(key)).await.is_ok());
    assert_eq!(intakes.trouble().as_deref(), Some(HUNG));
    drop(hung);
    assert_eq!(intakes.trouble(), None);
    assert!(intakes.enter(&offer).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn long_calls_that_make_progress_are_waited_for() {
    let (intakes, offer) = (Intakes::default(), Call::Offer(Vec::new()));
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
