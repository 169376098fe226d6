//! Puts a timeout on blocking calls that may never return, such as a lookup in a directory service
//! or a `stat` on a dead mount.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The most timed-out calls that may still be blocked. Each holds a thread, so further calls fail
/// at once.
const MAX_STILL_BLOCKED_CALLS: isize = 256;

/// The number of timed-out calls that are still blocked. It is signed, because such a call may
/// return just before it is counted.
static STILL_BLOCKED_CALL_COUNT: AtomicIsize = AtomicIsize::new(0);

type Job = Box<dyn FnOnce() + Send>;

/// Runs blocking calls on a separate thread, and abandons that thread if a call times out.
#[derive(Default)]
pub struct TimeoutCallRunner {
    job_sender: Option<Sender<Job>>,
}

impl TimeoutCallRunner {
    /// Runs `call`, and fails with `ErrorKind::TimedOut` if it has not returned within `timeout`.
    pub fn run<T: Send + 'static>(
        &mut self,
        timeout: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        if STILL_BLOCKED_CALL_COUNT.load(Relaxed) >= MAX_STILL_BLOCKED_CALLS {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "earlier calls have not returned"));
        }
        let worker = self.job_sender.take().map_or_else(start_worker, Ok)?;
        let (reply, replies) = channel();
        // Sending the reply fails only if the caller has timed out, and then the result is not
        // needed.
        send_job_to_worker(&worker, move || drop(reply.send(call())))?;
        let Ok(result) = replies.recv_timeout(timeout) else {
            send_job_to_worker(&worker, || _ = STILL_BLOCKED_CALL_COUNT.fetch_sub(1, Relaxed))?;
            STILL_BLOCKED_CALL_COUNT.fetch_add(1, Relaxed);
            let reason = format!("no answer within {} s", timeout.as_secs());
            return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
        };
        self.job_sender = Some(worker);
        Ok(result)
    }
}

fn start_worker() -> io::Result<Sender<Job>> {
    let (worker, jobs) = channel::<Job>();
    let work = move || jobs.into_iter().for_each(|job| job());
    std::thread::Builder::new().name("timed-calls".into()).spawn(work)?;
    Ok(worker)
}

fn send_job_to_worker(worker: &Sender<Job>, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    worker.send(Box::new(job)).map_err(|_| io::Error::other("the thread for the call has ended"))
}

/// The result that stands for one call of [`run_concurrently`] until that call returns.
pub struct ProvisionalResult<T> {
    /// The results of all calls. The list is emptied when the caller stops waiting.
    results: Arc<Mutex<Vec<T>>>,
    index: usize,
}

impl<T> ProvisionalResult<T> {
    pub fn set(&self, result: T) {
        if let Some(slot) = self.results.lock().get_mut(self.index) {
            *slot = result;
        }
    }
}

/// Runs each call on a thread of its own, and returns their results in order. Each call comes with
/// a provisional result, which it may update, and which stands if the call has not returned by the
/// deadline. Its thread is then abandoned, so the caller must limit how many can be stuck.
pub fn run_concurrently<T, Call>(calls: Vec<(T, Call)>, deadline: Instant) -> io::Result<Vec<T>>
where
    T: Send + 'static,
    Call: FnOnce(&ProvisionalResult<T>) -> T + Send + 'static,
{
    let (provisional_results, calls): (Vec<T>, Vec<Call>) = calls.into_iter().unzip();
    let results = Arc::new(Mutex::new(provisional_results));
    // Nothing is ever sent. The channel closes when the last thread drops its sender.
    let (still_running, all_returned) = channel::<()>();
    for (index, call) in calls.into_iter().enumerate() {
        let result = ProvisionalResult { results: results.clone(), index };
        let still_running = still_running.clone();
        std::thread::Builder::new().name("timed-calls".into()).spawn(move || {
            result.set(call(&result));
            drop(still_running);
        })?;
    }
    drop(still_running);
    // Reaching the deadline is no error, since the provisional results then stand.
    let _ = all_returned.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    Ok(std::mem::take(&mut *results.lock()))
}
