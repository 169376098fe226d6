//! Reads a subtree from disk on several threads, and yields its rows in the order of their keys.
//!
//! Each thread takes the job whose rows come first, and the threads stop when they are too far ahead
//! of the consumer, so memory stays bounded.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::debug;

use super::key::{self, ROOT_ROW_KEY};
use super::open_dir::OpenCatalogDir;
use super::root_dir::WatchedRootDir;
use super::row::CatalogRow;
use crate::engine::walk::{DirListing, FileTree, ReadDirStatus, has_vanished};
use crate::query::EntryKind;

/// A large directory is divided into chunks of this many entries, so that threads can share it.
const ENTRIES_PER_CHUNK: usize = 2048;
const MAX_BUFFERED_ROWS: usize = 32_768;
/// A worker that runs a crawl updates its progress after this many rows, since an update takes a lock.
pub const ROWS_PER_PROGRESS_REPORT: u64 = 16_384;
/// Extra threads start only at this chunk, so that a small subtree does not pay for them.
const CHUNKS_BEFORE_EXTRA_THREADS: usize = 16;

/// A directory's key and the number of a chunk within it. Rows are yielded in this order.
type ChunkId = (Arc<[u8]>, usize);

struct ListedDir {
    dir: OpenCatalogDir,
    listing: DirListing,
}

enum CrawlJob {
    /// Lists a directory and reads its first chunk. The `ctime` comes from the directory's own row.
    ListDir { recorded_ctime: Option<i128> },
    /// Reads the attributes of a later chunk of a directory that has been listed.
    ReadChunk(Arc<ListedDir>),
}

#[derive(Default)]
struct CrawlQueue {
    waiting_jobs: BTreeMap<ChunkId, CrawlJob>,
    /// The jobs that a thread has started, each with its rows once it has finished.
    rows_by_started_job: BTreeMap<ChunkId, Option<Vec<CatalogRow>>>,
    /// The number of rows that wait for the consumer, plus one for each chunk so that empty
    /// directories count too.
    buffered_row_count: usize,
    is_crawl_dropped: bool,
}

/// The state that the threads of one crawl share.
struct CrawlState {
    root_dir: Arc<WatchedRootDir>,
    queue: Mutex<CrawlQueue>,
    job_available: Condvar,
    job_finished: Condvar,
}

/// An iterator over all the rows beneath a directory, which it reads from the disk.
pub struct Crawl {
    state: Arc<CrawlState>,
    extra_thread_count: usize,
    requested_chunk_count: usize,
    current_chunk: std::vec::IntoIter<CatalogRow>,
}

/// Gives the calling thread the lowest CPU and I/O priority for the rest of its life, so that other
/// work on the machine goes first.
pub fn lower_thread_priority() {
    const IOPRIO_WHO_PROCESS: libc::c_long = 1;
    const LOWEST_BEST_EFFORT_IO_PRIORITY: libc::c_long = 2 << 13 | 7;
    if let Err(error) = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19) {
        debug!(%error, "cannot lower the thread's priority, so it keeps the usual one");
    }
    // SAFETY: the call takes only integers.
    unsafe {
        libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, LOWEST_BEST_EFFORT_IO_PRIORITY)
    };
}

impl Crawl {
    /// Starts a crawl of the subtree with the key `dir`. The caller's thread does its share of the
    /// work, and each directory is watched before it is read.
    pub fn new(root_dir: &Arc<WatchedRootDir>, dir: &[u8], extra_thread_count: usize) -> Self {
        let mut queue = CrawlQueue::default();
        queue.waiting_jobs.insert((dir.into(), 0), CrawlJob::ListDir { recorded_ctime: None });
        let state = Arc::new(CrawlState {
            root_dir: root_dir.clone(),
            queue: queue.into(),
            job_available: Condvar::new(),
            job_finished: Condvar::new(),
        });
        Self {
            state,
            extra_thread_count,
            requested_chunk_count: 0,
            current_chunk: Vec::new().into_iter(),
        }
    }

    fn spawn_extra_threads(&self) {
        for _ in 0..self.extra_thread_count {
            let state = self.state.clone();
            let builder = std::thread::Builder::new().name("crawl".into());
            if let Err(error) = builder.spawn(move || state.run_jobs_until_dropped()) {
                debug!(%error, "cannot start a crawl thread; the others do its share");
            }
        }
    }

    fn next_chunk(&mut self) -> Option<Vec<CatalogRow>> {
        self.requested_chunk_count += 1;
        if self.requested_chunk_count == CHUNKS_BEFORE_EXTRA_THREADS {
            self.spawn_extra_threads();
        }
        let mut queue = self.state.queue.lock();
        loop {
            let first_waiting = queue.waiting_jobs.keys().next();
            let first_started = queue.rows_by_started_job.keys().next();
            let is_next_chunk_waiting = first_waiting
                .is_some_and(|waiting| first_started.is_none_or(|started| waiting < started));
            if is_next_chunk_waiting {
                self.state.run_first_waiting_job(&mut queue);
                continue;
            }
            let next_chunk = queue.rows_by_started_job.first_entry()?;
            if next_chunk.get().is_some() {
                let rows = next_chunk.remove()?;
                queue.buffered_row_count -= rows.len() + 1;
                if queue.buffered_row_count < MAX_BUFFERED_ROWS / 2 {
                    self.state.job_available.notify_all();
                }
                return Some(rows);
            }
            // Another thread is reading the next chunk, so this one reads ahead if it may.
            if queue.buffered_row_count >= MAX_BUFFERED_ROWS
                || !self.state.run_first_waiting_job(&mut queue)
            {
                self.state.job_finished.wait(&mut queue);
            }
        }
    }
}

impl Iterator for Crawl {
    type Item = CatalogRow;

    fn next(&mut self) -> Option<CatalogRow> {
        loop {
            match self.current_chunk.next() {
                None => self.current_chunk = self.next_chunk()?.into_iter(),
                row => return row,
            }
        }
    }
}

impl Drop for Crawl {
    fn drop(&mut self) {
        self.state.queue.lock().is_crawl_dropped = true;
        self.state.job_available.notify_all();
    }
}

impl CrawlState {
    fn run_jobs_until_dropped(&self) {
        lower_thread_priority();
        let mut queue = self.queue.lock();
        while !queue.is_crawl_dropped {
            if queue.buffered_row_count >= MAX_BUFFERED_ROWS
                || !self.run_first_waiting_job(&mut queue)
            {
                self.job_available.wait(&mut queue);
            }
        }
    }

    /// Runs the first waiting job with the queue unlocked. Returns false if no job is waiting.
    fn run_first_waiting_job(&self, queue: &mut MutexGuard<'_, CrawlQueue>) -> bool {
        let Some((chunk_id, job)) = queue.waiting_jobs.pop_first() else { return false };
        queue.rows_by_started_job.insert(chunk_id.clone(), None);
        let mut new_jobs = Vec::new();
        let rows = MutexGuard::unlocked(queue, || self.run_job(&chunk_id, job, &mut new_jobs));
        if !new_jobs.is_empty() && queue.buffered_row_count < MAX_BUFFERED_ROWS {
            self.job_available.notify_one();
        }
        queue.waiting_jobs.extend(new_jobs);
        queue.buffered_row_count += rows.len() + 1;
        queue.rows_by_started_job.insert(chunk_id, Some(rows));
        self.job_finished.notify_one();
        true
    }

    /// Returns the rows of one chunk, and adds a job for each subdirectory and each later chunk.
    fn run_job(
        &self,
        (dir_key, chunk): &ChunkId,
        job: CrawlJob,
        new_jobs: &mut Vec<(ChunkId, CrawlJob)>,
    ) -> Vec<CatalogRow> {
        let listed = match job {
            CrawlJob::ReadChunk(listed) => listed,
            CrawlJob::ListDir { recorded_ctime } => {
                let listed = match self.watch_and_list_dir(dir_key, recorded_ctime) {
                    Ok(listed) => Arc::new(listed),
                    Err(error) if has_vanished(&error) => return Vec::new(),
                    Err(error) => return vec![CatalogRow::read_failure(dir_key, b"", &error)],
                };
                for later_chunk in 1..listed.listing.items().len().div_ceil(ENTRIES_PER_CHUNK) {
                    let job = CrawlJob::ReadChunk(listed.clone());
                    new_jobs.push(((dir_key.clone(), later_chunk), job));
                }
                listed
            }
        };
        let rows = self.stat_chunk_entries(&listed, *chunk);
        for row in rows.iter().filter(|row| row.kind == EntryKind::Dir && *row.name != *b".") {
            let job = CrawlJob::ListDir { recorded_ctime: Some(row.attributes.ctime) };
            new_jobs.push(((key::row_key_to_dir_key(row.key()).into(), 0), job));
        }
        rows
    }

    fn watch_and_list_dir(
        &self,
        dir_key: &[u8],
        recorded_ctime: Option<i128>,
    ) -> io::Result<ListedDir> {
        let dir = self.root_dir.open_dir(dir_key)?;
        self.root_dir.watch_dir(&dir, recorded_ctime);
        let mut listing = DirListing::default();
        while self.root_dir.disk_tree.read(&dir.fd, &dir.root_start_dir, &mut listing)?
            == ReadDirStatus::More
        {}
        if dir_key.is_empty() {
            let (_, root_name) = ROOT_ROW_KEY;
            listing.push(root_name, 0, Some(EntryKind::Dir));
        }
        listing.sort_by_name();
        Ok(ListedDir { dir, listing })
    }

    /// Reads the attributes of a chunk in inode order, which saves seeks. The rows stay in name order.
    fn stat_chunk_entries(
        &self,
        ListedDir { dir, listing }: &ListedDir,
        chunk: usize,
    ) -> Vec<CatalogRow> {
        let items = listing.items().chunks(ENTRIES_PER_CHUNK).nth(chunk).unwrap_or_default();
        let mut inode_order: Vec<usize> = (0..items.len()).collect();
        inode_order.sort_unstable_by_key(|&index| items[index].inode);
        let mut rows = vec![None; items.len()];
        for index in inode_order {
            rows[index] = self.root_dir.read_row_from_disk(dir, listing.name(&items[index]));
        }
        rows.into_iter().flatten().collect()
    }
}
