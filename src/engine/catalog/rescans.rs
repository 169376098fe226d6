//! Schedules and runs the full scans of a root, which find the changes that no event has reported.
//!
//! A scan runs on its own thread, and only lists the entries that differ from a snapshot. The updater
//! goes on applying events meanwhile, and reads those entries again when the scan has ended.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashSet;
use tracing::debug;

use super::block::CatalogDamaged;
use super::crawl::{Crawl, ROWS_PER_PROGRESS_REPORT, lower_thread_priority};
use super::dirty_set::DirtySet;
use super::key;
use super::root_dir::WatchedRootDir;
use super::row::CatalogRow;
use super::shared_state::Catalog;
use super::snapshot::CatalogSnapshot;
use crate::base::worker::{Worker, WorkerRegistry, WorkerStatusHandle};
use crate::query::EntryKind;

/// The pause between two scans, as a multiple of the duration of one scan and a lower limit.
struct RescanIntervalPolicy {
    scan_duration_multiple: u32,
    min_interval: Duration,
}

impl RescanIntervalPolicy {
    fn interval_for_scan_duration(&self, scan_duration: Duration) -> Duration {
        (scan_duration * self.scan_duration_multiple).max(self.min_interval)
    }
}

const PACE_WHEN_FULLY_WATCHED: RescanIntervalPolicy =
    RescanIntervalPolicy { scan_duration_multiple: 1500, min_interval: Duration::from_secs(900) };
const PACE_WHEN_MISSING_EVENTS: RescanIntervalPolicy =
    RescanIntervalPolicy { scan_duration_multiple: 50, min_interval: Duration::from_secs(5) };
const PACE_AFTER_MISSED_HARD_LINK: RescanIntervalPolicy =
    RescanIntervalPolicy { scan_duration_multiple: 200, min_interval: Duration::from_secs(1) };
const MAX_RESCAN_INTERVAL: Duration = Duration::from_secs(86_400);

/// Decides when a root is next scanned in full, and keeps track of the scan that is running.
pub struct RescanScheduler {
    running_scan: Option<RunningRescan>,
    last_scan_ended_at: Instant,
    last_scan_duration: Duration,
    /// Whether events may have been lost since the last finished scan began.
    pub may_have_lost_events: bool,
    /// Whether a file may have been modified through a hard link that was removed before it was seen.
    pub may_have_missed_hard_link: bool,
    has_lost_events_during_scan: bool,
}

/// The updater's handle on a scan thread. Dropping it cancels the scan.
struct RunningRescan {
    result_receiver: Receiver<Result<DirtySet, CatalogDamaged>>,
    began_at: Instant,
    began_wall_clock: SystemTime,
    is_cancelled: Arc<AtomicBool>,
}

impl Drop for RunningRescan {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Relaxed);
    }
}

/// What a full scan of a root has found.
pub struct FinishedRescan {
    pub changed_entries: DirtySet,
    pub began_at: SystemTime,
}

impl RescanScheduler {
    /// Creates the schedule for a catalog that has just been built by a crawl of this duration.
    pub fn after_crawl(duration: Duration) -> Self {
        Self {
            running_scan: None,
            last_scan_ended_at: Instant::now(),
            last_scan_duration: duration,
            may_have_lost_events: false,
            may_have_missed_hard_link: false,
            has_lost_events_during_scan: false,
        }
    }

    /// Creates the schedule for a catalog that was not watched for a while, so a scan is due at once.
    pub fn due_immediately() -> Self {
        Self { may_have_lost_events: true, ..Self::after_crawl(Duration::ZERO) }
    }

    pub fn is_scan_running(&self) -> bool {
        self.running_scan.is_some()
    }

    /// Makes a new scan due, since one that is running may have passed the changed place already. That
    /// one is still left to finish, so that the catalog advances even if events are lost all the time.
    pub fn record_lost_events(&mut self) {
        self.may_have_lost_events = true;
        self.has_lost_events_during_scan = true;
    }

    /// Returns the time between routine scans.
    pub fn routine_scan_interval(&self, catalog: &Catalog, root_dir: &WatchedRootDir) -> Duration {
        if let Some(configured) = catalog.settings.rescan_interval {
            return configured;
        }
        let pace = match root_dir.missed_events_reason() {
            Some(_) => PACE_WHEN_MISSING_EVENTS,
            None => PACE_WHEN_FULLY_WATCHED,
        };
        pace.interval_for_scan_duration(self.last_scan_duration).min(MAX_RESCAN_INTERVAL)
    }

    pub fn time_until_due(&self, catalog: &Catalog, root_dir: &WatchedRootDir) -> Duration {
        if self.is_scan_running() {
            return Duration::MAX;
        }
        if self.may_have_lost_events {
            return Duration::ZERO;
        }
        let mut interval = self.routine_scan_interval(catalog, root_dir);
        if self.may_have_missed_hard_link {
            let last_scan_began = self.last_scan_ended_at - self.last_scan_duration;
            if catalog.is_small_and_awaited_since(last_scan_began) {
                return Duration::ZERO;
            }
            let sooner =
                PACE_AFTER_MISSED_HARD_LINK.interval_for_scan_duration(self.last_scan_duration);
            interval = interval.min(sooner);
        }
        interval.saturating_sub(self.last_scan_ended_at.elapsed())
    }

    /// Starts a scan, which wakes the updater when it ends. A routine scan uses only one thread.
    pub fn start_scan(
        &mut self,
        catalog: &Arc<Catalog>,
        root_dir: &Arc<WatchedRootDir>,
        snapshot: &CatalogSnapshot,
        workers: &WorkerRegistry,
    ) {
        let (result_sender, result) = channel();
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let worker = RescanWorker {
            catalog: catalog.clone(),
            root_dir: root_dir.clone(),
            snapshot: snapshot.clone(),
            extra_thread_count: if self.may_have_lost_events {
                root_dir.extra_crawl_thread_count()
            } else {
                0
            },
            is_cancelled: is_cancelled.clone(),
            result_sender,
        };
        self.running_scan = Some(RunningRescan {
            result_receiver: result,
            began_at: Instant::now(),
            began_wall_clock: SystemTime::now(),
            is_cancelled,
        });
        self.has_lost_events_during_scan = false;
        self.may_have_missed_hard_link = false;
        if let Err(error) = workers.spawn_thread("rescan", worker) {
            debug!(%error, "cannot start a scan; its channel has closed, so it is tried again");
        }
    }

    /// Returns the result of the running scan, if it has ended since the last call.
    pub fn take_finished_scan(&mut self) -> Result<Option<FinishedRescan>, CatalogDamaged> {
        let Some(running) = &self.running_scan else { return Ok(None) };
        let received = running.result_receiver.try_recv();
        if matches!(received, Err(TryRecvError::Empty)) {
            return Ok(None);
        }
        let began = running.began_wall_clock;
        self.last_scan_ended_at = Instant::now();
        self.last_scan_duration = running.began_at.elapsed();
        self.running_scan = None;
        let Ok(differences) = received else { return Ok(None) };
        if !self.has_lost_events_during_scan {
            self.may_have_lost_events = false;
        }
        Ok(Some(FinishedRescan { changed_entries: differences?, began_at: began }))
    }
}

/// The thread that makes one full scan of a root.
struct RescanWorker {
    catalog: Arc<Catalog>,
    root_dir: Arc<WatchedRootDir>,
    snapshot: CatalogSnapshot,
    extra_thread_count: usize,
    is_cancelled: Arc<AtomicBool>,
    result_sender: Sender<Result<DirtySet, CatalogDamaged>>,
}

impl Worker for RescanWorker {
    type Run = ();

    fn name(&self) -> String {
        format!("rescan {}", self.catalog.root_path().display())
    }

    fn run(self, status: WorkerStatusHandle) {
        lower_thread_priority();
        let _busy = status.mark_busy_until_dropped();
        let mut row_count = 0_u64;
        let rows = Crawl::new(&self.root_dir, b"", self.extra_thread_count)
            .take_while(|_| !self.is_cancelled.load(Relaxed))
            .inspect(|_| {
                if row_count.is_multiple_of(ROWS_PER_PROGRESS_REPORT) {
                    status.set_progress(format_args!("{row_count} entries compared"));
                }
                row_count += 1;
            });
        let differences = diff_disk_against_snapshot(rows, &self.snapshot);
        if let Err(error) = &differences {
            status.record_error(error);
        }
        // The receiver has gone only if the scan was cancelled, and then nobody wants the result.
        let _ = self.result_sender.send(differences);
        self.catalog.wake_updater();
    }
}

/// Merges the sorted rows from the disk with those of the snapshot, and returns the entries that differ.
fn diff_disk_against_snapshot(
    mut disk_rows: impl Iterator<Item = CatalogRow>,
    snapshot: &CatalogSnapshot,
) -> Result<DirtySet, CatalogDamaged> {
    let mut differences = DirtySet::default();
    // For a directory that only one side has, its own entry is enough, and its contents are skipped.
    let mut one_sided_dirs: HashSet<Vec<u8>> = HashSet::default();
    let mut add_difference = |row: &CatalogRow, is_one_sided: bool| {
        if key::self_and_ancestors(&row.parent_dir_key).any(|dir| one_sided_dirs.contains(dir)) {
            return;
        }
        differences.add_modified(row.key());
        if is_one_sided && row.kind == EntryKind::Dir {
            one_sided_dirs.insert(key::row_key_to_dir_key(row.key()));
        }
    };
    let mut stored_rows = snapshot.rows();
    let mut stored = stored_rows.next().transpose()?;
    let mut on_disk = disk_rows.next();
    loop {
        let (order, first_row) = match (&stored, &on_disk) {
            (None, None) => return Ok(differences),
            (Some(stored), None) => (Ordering::Less, stored),
            (None, Some(on_disk)) => (Ordering::Greater, on_disk),
            (Some(stored), Some(on_disk)) => match stored.key().cmp(&on_disk.key()) {
                Ordering::Greater => (Ordering::Greater, on_disk),
                order => (order, stored),
            },
        };
        if stored != on_disk {
            add_difference(first_row, order.is_ne());
        }
        if order.is_le() {
            stored = stored_rows.next().transpose()?;
        }
        if order.is_ge() {
            on_disk = disk_rows.next();
        }
    }
}
