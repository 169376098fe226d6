//! Reads a subtree on several threads, and gives its rows in order.
//!
//! Threads always take the job that comes first, and get only so far ahead, so memory stays bounded.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::root_dir::{Dir, Ground};
use super::row::{self, Row};
use crate::engine::walk::{DirListing, FileTree, ReadDirStatus, has_vanished};
use crate::query::EntryKind;

/// A large directory's attributes are fetched in parts of this many.
const PART: usize = 2048;
const MOST_AHEAD: usize = 32_768;
/// Helpers are started only once a subtree has turned out to have this many directories.
const WORTH_HELP: usize = 16;

/// A directory's key, and the number of a part.
type Turn = (Arc<[u8]>, usize);

enum Job {
    /// With the `ctime` in its own row.
    List(Option<i128>),
    Fetch(Arc<(Dir, DirListing)>),
}

#[derive(Default)]
struct Queue {
    waiting: BTreeMap<Turn, Job>,
    /// The jobs that have been taken, with their rows once they are done.
    taken: BTreeMap<Turn, Option<Vec<Row>>>,
    ahead: usize,
    is_over: bool,
}

struct Shared {
    ground: Arc<Ground>,
    queue: Mutex<Queue>,
    has_work: Condvar,
    has_rows: Condvar,
}

pub struct Crawl {
    shared: Arc<Shared>,
    helpers: usize,
    parts_given: usize,
    ready: std::vec::IntoIter<Row>,
}

/// Lets everything else on the machine go first, for the rest of this thread's life.
pub fn lower_thread_priority() {
    const WHO_THREAD: libc::c_long = 1;
    const LEAST_OF_BEST_EFFORT: libc::c_long = 2 << 13 | 7;
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    // SAFETY: the call takes only integers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_THREAD, 0, LEAST_OF_BEST_EFFORT) };
}

impl Crawl {
    /// Of all beneath `dir`. The caller's thread works too, and each directory is watched before it is read.
    pub fn new(ground: &Arc<Ground>, dir: &[u8], helpers: usize) -> Self {
        let queue =
            Queue { waiting: [((dir.into(), 0), Job::List(None))].into(), ..Queue::default() };
        let (has_work, has_rows) = Default::default();
        let shared =
            Arc::new(Shared { ground: ground.clone(), queue: queue.into(), has_work, has_rows });
        Self { shared, helpers, parts_given: 0, ready: Vec::new().into_iter() }
    }

    fn next_part(&mut self) -> Option<Vec<Row>> {
        self.parts_given += 1;
        for _ in 0..if self.parts_given == WORTH_HELP { self.helpers } else { 0 } {
            let shared = self.shared.clone();
            let _done_without =
                std::thread::Builder::new().name("crawl".into()).spawn(move || shared.help());
        }
        let mut queue = self.shared.queue.lock();
        loop {
            let [waiting, taken] = [queue.waiting.keys().next(), queue.taken.keys().next()];
            if waiting.is_some_and(|waiting| taken.is_none_or(|taken| waiting < taken)) {
                self.shared.work(&mut queue);
            } else if queue.taken.first_entry()?.get().is_some() {
                let rows = queue.taken.pop_first()?.1?;
                queue.ahead -= rows.len() + 1;
                if queue.ahead < MOST_AHEAD / 2 {
                    self.shared.has_work.notify_all();
                }
                return Some(rows);
            } else if queue.ahead >= MOST_AHEAD || !self.shared.work(&mut queue) {
                self.shared.has_rows.wait(&mut queue);
            }
        }
    }
}

impl Iterator for Crawl {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        loop {
            match self.ready.next() {
                None => self.ready = self.next_part()?.into_iter(),
                row => return row,
            }
        }
    }
}

impl Drop for Crawl {
    fn drop(&mut self) {
        self.shared.queue.lock().is_over = true;
        self.shared.has_work.notify_all();
    }
}

impl Shared {
    fn help(&self) {
        lower_thread_priority();
        let mut queue = self.queue.lock();
        while !queue.is_over {
            if queue.ahead >= MOST_AHEAD || !self.work(&mut queue) {
                self.has_work.wait(&mut queue);
            }
        }
    }

    /// Does the first job, if there is one.
    fn work(&self, queue: &mut MutexGuard<'_, Queue>) -> bool {
        let Some((turn, job)) = queue.waiting.pop_first() else { return false };
        queue.taken.insert(turn.clone(), None);
        let mut more = Vec::new();
        let rows = MutexGuard::unlocked(queue, || {
            let rows = match job {
                Job::List(ctime) => self.list(&turn.0, ctime, &mut more),
                Job::Fetch(listed) => self.fetch(&listed, turn.1),
            };
            let subdirs =
                rows.iter().filter(|row| row.kind == EntryKind::Dir && *row.name != *b".");
            more.extend(subdirs.map(|row| {
                ((row::inside(row.key()).into(), 0), Job::List(Some(row.attributes.ctime)))
            }));
            rows
        });
        if !more.is_empty() && queue.ahead < MOST_AHEAD {
            self.has_work.notify_one();
        }
        queue.waiting.extend(more);
        queue.ahead += rows.len() + 1;
        queue.taken.insert(turn, Some(rows));
        self.has_rows.notify_one();
        true
    }

    fn list(&self, key: &Arc<[u8]>, ctime: Option<i128>, more: &mut Vec<(Turn, Job)>) -> Vec<Row> {
        let (ground, mut listing) = (&self.ground, DirListing::default());
        let read = ground.open(key).and_then(|dir| {
            ground.watch(&dir, ctime);
            while ground.disk.read(&dir.handle, &dir.start, &mut listing)? == ReadDirStatus::More {}
            Ok(dir)
        });
        let dir = match read {
            Ok(dir) => dir,
            Err(error) => {
                return Vec::from_iter(
                    (!has_vanished(&error)).then(|| Row::failed(key, b"", &error)),
                );
            }
        };
        if key.is_empty() {
            listing.push(row::own_row(key).1, 0, Some(EntryKind::Dir));
        }
        listing.sort_by_name();
        let listed = Arc::new((dir, listing));
        let parts = 1..listed.1.items().len().div_ceil(PART);
        more.extend(parts.map(|part| ((key.clone(), part), Job::Fetch(listed.clone()))));
        self.fetch(&listed, 0)
    }

    fn fetch(&self, (dir, listing): &(Dir, DirListing), part: usize) -> Vec<Row> {
        let items = listing.items().chunks(PART).nth(part).unwrap_or_default();
        let mut order: Vec<usize> = (0..items.len()).collect();
        order.sort_unstable_by_key(|&at| items[at].inode);
        let mut rows = vec![None; items.len()];
        order.into_iter().for_each(|at| rows[at] = self.ground.look(dir, listing.name(&items[at])));
        rows.into_iter().flatten().collect()
    }
}
