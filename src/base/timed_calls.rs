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

/// How many threads [`run_concurrently`] starts with.
const INITIAL_THREAD_COUNT: usize = 8;
/// How often [`run_concurrently`] checks whether it needs more threads.
const QUEUE_CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// More threads are started if, at its present pace, the queue would last more intervals than this.
const MAX_INTERVALS_TO_EMPTY_QUEUE: usize = 100;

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

/// Runs the calls at the same time, and returns their results in order. Each call comes with a
/// provisional result, which it may update, and which stands if the call has not returned by the
/// deadline. Its thread is then abandoned, so the caller must limit how many can be stuck.
///
/// A few threads take the calls from a queue. Their number doubles whenever the queue moves too
/// slowly, so calls that never return do not keep the others from starting.
pub fn run_concurrently<T, Call>(calls: Vec<(T, Call)>, deadline: Instant) -> io::Result<Vec<T>>
where
    T: Send + 'static,
    Call: FnOnce(&ProvisionalResult<T>) -> T + Send + 'static,
{
    let (provisional_results, calls): (Vec<T>, Vec<Call>) = calls.into_iter().unzip();
    let mut unfinished_count = calls.len();
    let results = Arc::new(Mutex::new(provisional_results));
    let queue = Arc::new(Mutex::new(calls.into_iter().enumerate()));
    let (report_finished, finished) = channel();
    let start_thread = || {
        let queue = queue.clone();
        let results = results.clone();
        let report_finished = report_finished.clone();
        let next_call = move || queue.lock().next();
        std::thread::Builder::new().name("timed-calls".into()).spawn(move || {
            while let Some((index, call)) = next_call() {
                let result = ProvisionalResult { results: results.clone(), index };
                result.set(call(&result));
                // Sending fails only if the deadline has passed, and then no more calls are wanted.
                if report_finished.send(()).is_err() {
                    break;
                }
            }
        })
    };

    let mut thread_count = 0;
    let mut finished_lately = 0;
    while unfinished_count > 0 && Instant::now() < deadline {
        let queued_count = queue.lock().len();
        if queued_count > finished_lately * MAX_INTERVALS_TO_EMPTY_QUEUE {
            for _ in 0..thread_count.max(INITIAL_THREAD_COUNT).min(queued_count) {
                start_thread()?;
                thread_count += 1;
            }
        }
        let check_at = match queued_count {
            0 => deadline,
            _ => deadline.min(Instant::now() + QUEUE_CHECK_INTERVAL),
        };
        let wait_for_one =
            || finished.recv_timeout(check_at.saturating_duration_since(Instant::now())).ok();
        finished_lately = std::iter::from_fn(wait_for_one).take(unfinished_count).count();
        unfinished_count -= finished_lately;
    }
    Ok(std::mem::take(&mut *results.lock()))
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn calls_that_block_do_not_keep_later_ones_from_starting() {
        // No call returns until all have started.
        let all_started = Arc::new(Barrier::new(50));
        let call_returning = |number| {
            let all_started = all_started.clone();
            let call = move |_: &ProvisionalResult<_>| {
                all_started.wait();
                Some(number)
            };
            (None, call)
        };
        let deadline = Instant::now() + Duration::from_secs(60);

        let results = run_concurrently((0..50).map(call_returning).collect(), deadline).unwrap();

        assert_eq!(results, Vec::from_iter((0..50).map(Some)));
    }
}
