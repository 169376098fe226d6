//! Calls that may block for ever, such as those to a directory service or into a dead mount.

use std::io;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

/// While this many calls are still blocked past their time, no more are made.
const MAX_OVERDUE_CALLS: isize = 256;

/// Signed, because a late call may return just before it is counted.
static OVERDUE_CALLS: AtomicIsize = AtomicIsize::new(0);

type Job = Box<dyn FnOnce() + Send>;

/// Makes calls on a thread of its own, and leaves that thread behind if one takes too long.
#[derive(Default)]
pub struct TimedCalls {
    worker: Option<Sender<Job>>,
}

impl TimedCalls {
    /// Fails with `ErrorKind::TimedOut` if `call` has not returned within `timeout`.
    pub fn run<T: Send + 'static>(
        &mut self,
        timeout: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        if OVERDUE_CALLS.load(Relaxed) >= MAX_OVERDUE_CALLS {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "earlier calls have not returned"));
        }
        let worker = self.worker.take().map_or_else(start_worker, Ok)?;
        let (reply, replies) = channel();
        // The reply cannot be sent if the caller has given up, and then nobody wants it.
        submit(&worker, move || drop(reply.send(call())))?;
        let Ok(result) = replies.recv_timeout(timeout) else {
            submit(&worker, || _ = OVERDUE_CALLS.fetch_sub(1, Relaxed))?;
            OVERDUE_CALLS.fetch_add(1, Relaxed);
            let reason = format!("no answer within {} s", timeout.as_secs());
            return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
        };
        self.worker = Some(worker);
        Ok(result)
    }
}

fn start_worker() -> io::Result<Sender<Job>> {
    let (worker, jobs) = channel::<Job>();
    let work = move || jobs.into_iter().for_each(|job| job());
    std::thread::Builder::new().name("timed-calls".into()).spawn(work)?;
    Ok(worker)
}

fn submit(worker: &Sender<Job>, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    worker.send(Box::new(job)).map_err(|_| io::Error::other("the thread for the call has ended"))
}
