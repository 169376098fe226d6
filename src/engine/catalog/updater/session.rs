//! The main loop of a catalog's updater.
//!
//! A session crawls the root if there is no catalog yet. Then, on each pass, it collects the dirty
//! entries from events, from full scans and from a timer for entries that change without an event.
//! It reads them from the disk, and publishes a snapshot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashSet;
use tracing::{info, warn};

use super::root_monitor::{RootChanged, RootMonitor};
use super::upgrade::PreexistingSubvolumeUsage;
use super::wake::{wait_for_wakeup, wait_for_wakeup_or_events};
use crate::base::worker::{WorkerRegistry, WorkerStatusHandle};
use crate::engine::catalog::block::{CatalogBlock, CatalogDamaged};
use crate::engine::catalog::crawl::{Crawl, ROWS_PER_PROGRESS_REPORT, lower_thread_priority};
use crate::engine::catalog::dirty_set::DirtySet;
use crate::engine::catalog::edit::SnapshotEditor;
use crate::engine::catalog::file::{CatalogFile, CatalogTimes};
use crate::engine::catalog::history::UsageChanges;
use crate::engine::catalog::key::{self, RowRange};
use crate::engine::catalog::rechecks::SilentChangeRecheckSchedule;
use crate::engine::catalog::refresh::PendingEdits;
use crate::engine::catalog::rescans::RescanScheduler;
use crate::engine::catalog::root_dir::WatchedRootDir;
use crate::engine::catalog::row::RowChange;
use crate::engine::catalog::shared_state::{Catalog, CatalogPhase};
use crate::engine::catalog::snapshot::CatalogSnapshot;
use crate::engine::catalog::watch::WatchEventSink;
use crate::engine::walk::{MountTableWatcher, StartDir};

/// After an event, the updater waits at least this long for more, so that it applies them in batches.
/// It waits longer, up to the maximum, if applying the last batch was slow.
const MIN_EVENT_BATCH_DELAY: Duration = Duration::from_millis(200);
const MAX_EVENT_BATCH_DELAY: Duration = Duration::from_secs(1);
/// The updater compacts its file and saves the history, if either is due, at this interval.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(5);

/// The reason that a session of a catalog's updater has ended early.
pub enum SessionEndReason {
    Stopped,
    Damaged,
    /// The root or its mounts have changed, or too much else has, so a new session must take over.
    Restart,
}

impl From<CatalogDamaged> for SessionEndReason {
    fn from(_: CatalogDamaged) -> Self {
        Self::Damaged
    }
}

impl From<RootChanged> for SessionEndReason {
    fn from(_: RootChanged) -> Self {
        Self::Restart
    }
}

/// The parts of a catalog's updater that outlive one session.
pub struct SessionResources<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub file: &'a mut CatalogFile,
    pub mount_watcher: Option<&'a MountTableWatcher>,
    pub workers: &'a WorkerRegistry,
    pub worker_status: &'a WorkerStatusHandle,
}

/// The state of a catalog's updater while the root stays the same directory tree.
pub struct UpdaterSession<'a> {
    catalog: &'a Arc<Catalog>,
    file: &'a mut CatalogFile,
    mount_watcher: Option<&'a MountTableWatcher>,
    workers: &'a WorkerRegistry,
    worker_status: &'a WorkerStatusHandle,
    root_dir: Arc<WatchedRootDir>,
    root_monitor: RootMonitor<'a>,
    /// This is set until a catalog of the first release, which lacks subvolumes, has been scanned.
    subvolume_upgrade: Option<PreexistingSubvolumeUsage>,
    snapshot: CatalogSnapshot,
    freshness_times: CatalogTimes,
    dirty_set: DirtySet,
    rescan_scheduler: RescanScheduler,
    silent_change_schedule: SilentChangeRecheckSchedule,
    /// Whether the current pass began before every directory was watched.
    pass_began_with_unwatched_dirs: bool,
}

/// The reasons for which a catalog's updater is making a pass.
#[derive(Clone, Copy, Default)]
struct UpdatePassTriggers {
    is_catch_up_requested: bool,
    is_maintenance_due: bool,
    have_mounts_changed: bool,
}

/// What a refresh does about the other hard links of a file that it finds changed.
#[derive(Clone, Copy, PartialEq)]
enum OtherHardLinksPolicy {
    MarkDirty,
    Ignore,
}

impl<'a> UpdaterSession<'a> {
    /// Starts to watch the root, and builds the catalog if there is no usable one.
    pub fn start(
        resources: SessionResources<'a>,
        start: Arc<StartDir>,
        mounts_hash: Option<u64>,
    ) -> Result<Self, SessionEndReason> {
        let SessionResources { catalog, file, mount_watcher, workers, worker_status: status } =
            resources;
        let _busy = status.mark_busy_until_dropped();
        let now = SystemTime::now();
        let root_dir = Arc::new(WatchedRootDir::new(start.clone(), &catalog.settings));
        let began = Instant::now();

        let mut state = catalog.state.lock();
        if catalog.is_damaged.swap(false, Relaxed) {
            warn!("the catalog of {:?} is damaged, and is being rebuilt", catalog.root_path());
            state.served_snapshot = None;
        }
        let existing = state.served_snapshot.clone();
        drop(state);
        let has_catalog = existing.is_some();
        let (snapshot, times) = existing.unwrap_or_else(|| {
            (CatalogSnapshot::default(), CatalogTimes { current_as_of: now, last_scan_began: now })
        });
        let needs_upgrade =
            has_catalog && file.predates_subvolume_support && start.has_subvolumes();
        let mut session = Self {
            root_monitor: RootMonitor::new(catalog, root_dir.clone(), mounts_hash),
            subvolume_upgrade: needs_upgrade.then(PreexistingSubvolumeUsage::default),
            silent_change_schedule: SilentChangeRecheckSchedule::new(&start, &snapshot, began)?,
            dirty_set: DirtySet::default(),
            rescan_scheduler: RescanScheduler::due_immediately(),
            pass_began_with_unwatched_dirs: false,
            catalog,
            file,
            mount_watcher,
            workers,
            worker_status: status,
            root_dir,
            snapshot,
            freshness_times: times,
        };
        if !has_catalog {
            session.build_catalog()?;
        }
        catalog.history.lock().reconcile_with_snapshot(&session.snapshot, times.current_as_of)?;
        Ok(session)
    }

    /// Crawls the whole root into a new file, and publishes the result.
    fn build_catalog(&mut self) -> Result<(), SessionEndReason> {
        let catalog = self.catalog;
        catalog.update_state_and_notify(|state| {
            state.served_snapshot = None;
            state.phase = CatalogPhase::Crawling;
        });
        catalog.crawled_entry_count.store(0, Relaxed);
        let began = Instant::now();
        // The crawl gets a thread of its own, because a thread cannot raise its priority again.
        let crawl = || crawl_into_new_file(catalog, &self.root_dir, self.file, self.worker_status);
        let crawled = std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().name("crawl".into()).spawn_scoped(scope, crawl);
            thread.ok()?.join().ok()
        });
        if catalog.is_stopping.load(Relaxed) {
            return Err(SessionEndReason::Stopped);
        }
        // A crawl that an unmount has cut short must not pass for a complete one.
        if self.root_monitor.has_root_inode_changed() {
            return Err(SessionEndReason::Restart);
        }
        self.snapshot = crawled.ok_or(SessionEndReason::Restart)??;
        self.rescan_scheduler = RescanScheduler::after_crawl(began.elapsed());
        self.silent_change_schedule =
            SilentChangeRecheckSchedule::new(&self.root_dir.start_dir(), &self.snapshot, began)?;
        self.publish_snapshot_and_status();
        self.file.commit(&[], self.freshness_times);
        info!("{:?} is catalogued: {} files", catalog.root_path(), self.snapshot.file_count());
        Ok(())
    }

    /// Applies changes as they happen, until the catalog is stopped or the session must end.
    pub fn run_update_loop(mut self) -> Result<(), SessionEndReason> {
        let mut next_maintenance = Instant::now() + MAINTENANCE_INTERVAL;
        let mut previous_request = None;
        let mut reported_phase = None;
        let mut have_mounts_changed = false;
        while !self.catalog.is_stopping.load(Relaxed) {
            let request = self.catalog.last_catch_up_request_id();
            let began = Instant::now();
            let reasons = UpdatePassTriggers {
                is_catch_up_requested: previous_request != Some(request),
                is_maintenance_due: began >= next_maintenance,
                have_mounts_changed,
            };
            previous_request = Some(request);
            if reasons.is_maintenance_due {
                next_maintenance = began + MAINTENANCE_INTERVAL;
            }
            self.run_update_pass(request, reasons)?;
            // Counting the files visits every block, which is too slow to do for every query.
            if reasons.is_maintenance_due || reported_phase != Some(self.phase()) {
                reported_phase = Some(self.phase());
                self.report_progress();
            }
            have_mounts_changed = self.sleep_until_next_pass(request, began.elapsed());
        }
        self.apply_and_commit_pending_changes(UpdatePassTriggers {
            have_mounts_changed,
            ..UpdatePassTriggers::default()
        })?;
        self.file.commit(&[], self.freshness_times);
        Ok(())
    }

    /// Brings the catalog up to date, publishes it, and completes the requests up to `request`.
    fn run_update_pass(
        &mut self,
        request: u64,
        reasons: UpdatePassTriggers,
    ) -> Result<(), SessionEndReason> {
        let _busy = self.worker_status.mark_busy_until_dropped();
        if reasons.is_maintenance_due {
            self.compact_and_save_if_due()?;
        }
        self.apply_and_commit_pending_changes(reasons)?;
        if self.rescan_scheduler.time_until_due(self.catalog, &self.root_dir).is_zero() {
            self.catalog.must_reread_mounts.store(true, Relaxed);
            self.rescan_scheduler.start_scan(
                self.catalog,
                &self.root_dir,
                &self.snapshot,
                self.workers,
            );
        }
        self.publish_snapshot_and_status();
        let is_settled = !self.rescan_scheduler.is_scan_running() && self.dirty_set.is_empty();
        self.catalog.complete_catch_up_requests(request, is_settled);
        Ok(())
    }

    /// Sleeps until there is something to do, and returns whether the mount table changed meanwhile.
    fn sleep_until_next_pass(&self, completed_request: u64, pass_duration: Duration) -> bool {
        let timeout = if self.dirty_set.is_empty() {
            self.rescan_scheduler
                .time_until_due(self.catalog, &self.root_dir)
                .min(MAINTENANCE_INTERVAL)
        } else {
            Duration::ZERO
        };
        let event_fd = self.root_dir.watcher.event_fd();
        let activity =
            wait_for_wakeup_or_events(self.catalog, self.mount_watcher, event_fd, timeout);
        let has_activity = activity.have_mounts_changed || activity.has_file_events;
        // More events are likely to follow, so they are left to pile up unless a query is waiting.
        if has_activity && self.catalog.last_catch_up_request_id() == completed_request {
            let delay = (4 * pass_duration).clamp(MIN_EVENT_BATCH_DELAY, MAX_EVENT_BATCH_DELAY);
            wait_for_wakeup(self.catalog, delay);
        }
        activity.have_mounts_changed
    }

    /// Applies every change that is known so far to the snapshot, and commits it to the file.
    fn apply_and_commit_pending_changes(
        &mut self,
        reasons: UpdatePassTriggers,
    ) -> Result<(), SessionEndReason> {
        let now = SystemTime::now();
        self.collect_dirty_entries(reasons)?;
        self.pass_began_with_unwatched_dirs = self.rescan_scheduler.may_have_lost_events;
        let mut times = self.freshness_times;
        if let Some(scan) = self.rescan_scheduler.take_finished_scan()? {
            if scan.changed_entries.has_lost_changes {
                // So much has changed that building a new catalog is faster than editing this one.
                self.catalog.update_state_and_notify(|state| state.served_snapshot = None);
                return Err(SessionEndReason::Restart);
            }
            self.dirty_set.merge(scan.changed_entries);
            times.current_as_of = times.current_as_of.max(scan.began_at).min(now);
            times.last_scan_began = scan.began_at;
        }
        self.mark_dirty_if_changed_before_watch();
        if !self.rescan_scheduler.may_have_lost_events
            && self.root_dir.missed_events_reason().is_none()
        {
            times.current_as_of = now;
        }
        let has_finished_scan = times.last_scan_began != self.freshness_times.last_scan_began;

        // The second refresh reads the other hard links of the files that the first one found changed.
        let mut replaced_blocks = Vec::new();
        let mut has_changed = false;
        for other_links in [OtherHardLinksPolicy::MarkDirty, OtherHardLinksPolicy::Ignore] {
            has_changed |= self.refresh_dirty_entries(now, other_links, &mut replaced_blocks)?;
        }
        self.freshness_times = times;
        if has_finished_scan {
            self.subvolume_upgrade = None;
            self.file.predates_subvolume_support = false;
        }
        self.mark_dirty_if_changed_before_watch();
        if has_changed || has_finished_scan {
            self.file.commit(&replaced_blocks, times);
        }
        Ok(())
    }

    /// Marks entries as dirty for what the mount table, the watcher and other catalogs report, and
    /// when entries that change without an event are due to be read again. Fails if the session
    /// cannot go on.
    fn collect_dirty_entries(
        &mut self,
        reasons: UpdatePassTriggers,
    ) -> Result<(), SessionEndReason> {
        // The mounts are checked first, so that nothing is read through a mount that has changed.
        let has_table_changed = self.mount_watcher.is_some_and(MountTableWatcher::has_changed);
        let must_reread_mounts = self.catalog.must_reread_mounts.swap(false, Relaxed);
        if reasons.have_mounts_changed || has_table_changed || must_reread_mounts {
            self.root_monitor.reread_mounts(&mut self.dirty_set)?;
        }
        self.drain_watch_events()?;
        self.mark_silently_changing_entries_dirty(reasons);

        let is_idle = !reasons.is_catch_up_requested && self.dirty_set.is_empty();
        if self.root_monitor.has_root_been_replaced(is_idle) {
            return Err(SessionEndReason::Restart);
        }
        if self.catalog.is_damaged.load(Relaxed) {
            return Err(SessionEndReason::Damaged);
        }

        let changed_elsewhere =
            std::mem::take(&mut *self.catalog.inodes_changed_under_other_roots.lock());
        self.dirty_set.dirty_inodes.extend(changed_elsewhere);
        if std::mem::take(&mut self.dirty_set.has_lost_changes) {
            self.rescan_scheduler.record_lost_events();
        }
        if self.catalog.may_have_missed_hard_link.swap(false, Relaxed) {
            self.rescan_scheduler.may_have_missed_hard_link = true;
        }
        Ok(())
    }

    fn drain_watch_events(&mut self) -> Result<(), RootChanged> {
        let start = self.root_dir.start_dir();
        let state_dir =
            key::path_to_dir_key(&self.catalog.settings.node_state_dir, &start.real_path);
        let mut sink = WatchEventSink::new(&mut self.dirty_set, state_dir.as_deref());
        self.root_dir.watcher.drain_events(&mut sink);
        if sink.has_lost_root_watch {
            return Err(RootChanged);
        }
        if sink.root_may_have_moved {
            self.root_monitor.reread_mounts(&mut self.dirty_set)?;
        }
        // When a file changes, an overlay file system copies its ancestor directories to the upper
        // layer too, and raises no event for those.
        if start.is_overlay() {
            self.dirty_set.mark_ancestor_dirs_modified();
        }
        Ok(())
    }

    /// Marks the entries that can change without an event under this root as dirty, if they are due.
    fn mark_silently_changing_entries_dirty(&mut self, reasons: UpdatePassTriggers) {
        let is_recheck_requested =
            self.catalog.is_silent_change_check_requested.swap(false, Relaxed);
        self.silent_change_schedule.mark_due_entries_dirty(
            &mut self.dirty_set,
            is_recheck_requested,
            Instant::now(),
        );
        if !reasons.is_catch_up_requested && !reasons.is_maintenance_due {
            return;
        }
        // The events of a bind-mounted file go to the directory that it was mounted from.
        let start = self.root_dir.start_dir();
        for bind in &start.bind_mounts {
            if let Some(key) = key::path_to_dir_key(&bind.mount_point, &start.display_path) {
                self.dirty_set.add_modified(key::row_key_of_dir(&key));
            }
        }
    }

    fn mark_dirty_if_changed_before_watch(&mut self) {
        for dir in self.root_dir.take_dirs_changed_before_watch() {
            self.dirty_set.add_modified(key::row_key_of_dir(&dir));
        }
    }

    /// Reads the dirty entries from the disk, and updates the snapshot and the history. Returns whether
    /// there was anything to edit, and adds the blocks that were rewritten to `replaced_blocks`.
    fn refresh_dirty_entries(
        &mut self,
        now: SystemTime,
        other_links: OtherHardLinksPolicy,
        replaced_blocks: &mut Vec<Arc<CatalogBlock>>,
    ) -> Result<bool, SessionEndReason> {
        if self.dirty_set.is_empty() {
            return Ok(false);
        }
        let dirty = std::mem::take(&mut self.dirty_set);
        let refreshed_inodes = dirty.dirty_inodes.clone();
        let mut edits =
            PendingEdits::from_rereading_dirty_entries(dirty, &self.snapshot, &self.root_dir)?;
        if self.root_monitor.has_mount_point_moved(&edits) {
            self.root_monitor.reread_mounts(&mut self.dirty_set)?;
        }
        self.check_for_missed_hard_links(&edits);
        self.mark_hard_links_dirty(std::mem::take(&mut edits.dirty_hard_linked_inodes));
        if edits.is_empty() {
            return Ok(false);
        }

        let mut changed_inodes = HashSet::default();
        let mut usage_changes = UsageChanges::default();
        let on_change = &mut |change: RowChange<'_>| {
            let row = change.row();
            if other_links == OtherHardLinksPolicy::MarkDirty && row.has_other_hard_links() {
                changed_inodes.insert(row.attributes.inode);
            }
            let upgrade = self.subvolume_upgrade.as_mut();
            if !upgrade.is_some_and(|upgrade| upgrade.record_if_in_subvolume(change)) {
                usage_changes.record_change(change);
            }
            self.silent_change_schedule.record_change(change);
        };
        let mut editor = SnapshotEditor::new(&self.snapshot, self.file, on_change);
        edits.apply(&mut editor, &self.root_dir)?;
        let (snapshot, replaced) = editor.finish()?;
        self.snapshot = snapshot;
        replaced_blocks.extend(replaced);

        let mut history = self.catalog.history.lock();
        history.record_changes(usage_changes, self.freshness_times.current_as_of, now);
        if let Some(upgrade) = &mut self.subvolume_upgrade {
            history.add_usage_to_baseline(&upgrade.take_usage());
        }
        drop(history);
        changed_inodes.retain(|inode| !refreshed_inodes.contains(inode));
        self.mark_hard_links_dirty(changed_inodes);
        Ok(true)
    }

    /// Brings the next full scan forward, here and under the other roots of this file system, if a file
    /// may have been modified through a hard link that the watcher never saw.
    fn check_for_missed_hard_links(&mut self, edits: &PendingEdits) {
        // Until a new directory is watched, links can be created and removed in it unseen too.
        let may_have_missed_entry = edits.has_missed_short_lived_entry
            || self.pass_began_with_unwatched_dirs
            || edits.replaces_any_subtree();
        if may_have_missed_entry && !self.root_dir.watcher.sees_short_lived_hard_links() {
            self.rescan_scheduler.may_have_missed_hard_link = true;
            for sibling in self.catalogs_on_same_file_system() {
                sibling.report_missed_hard_link();
            }
        }
    }

    /// Marks every hard link to these inodes as dirty, under this root and under the node's others.
    fn mark_hard_links_dirty(&mut self, inodes: HashSet<u64>) {
        if inodes.is_empty() {
            return;
        }
        for sibling in self.catalogs_on_same_file_system() {
            sibling.inodes_changed_under_other_roots.lock().extend(&inodes);
            sibling.wake_updater();
        }
        self.dirty_set.dirty_inodes.extend(inodes);
    }

    fn catalogs_on_same_file_system(&self) -> Vec<Arc<Catalog>> {
        self.catalog.other_catalogs_on_file_system(self.root_dir.start_dir().file_system_id)
    }

    /// Compacts the catalog's file and saves the history, if either is due.
    fn compact_and_save_if_due(&mut self) -> Result<(), CatalogDamaged> {
        if self.file.needs_compaction(&self.snapshot)
            && let Some(compacted) = self.file.compact(&self.snapshot, self.freshness_times)
        {
            self.snapshot = compacted;
        }
        self.catalog.history.lock().save_if_due(&self.snapshot, self.freshness_times.current_as_of)
    }

    fn phase(&self) -> CatalogPhase {
        if self.rescan_scheduler.may_have_lost_events {
            CatalogPhase::Checking
        } else {
            CatalogPhase::Following(self.root_dir.watcher.mechanism_name())
        }
    }

    fn report_progress(&self) {
        let file_count = self.snapshot.file_count();
        self.worker_status.set_progress(match self.phase() {
            CatalogPhase::Following(watcher) => format!("{file_count} files, current by {watcher}"),
            _ => format!("{file_count} files, being checked against the disk"),
        });
    }

    /// Makes the current snapshot, phase and warnings visible to queries and to `status`.
    fn publish_snapshot_and_status(&self) {
        let watch_warning = self.root_dir.missed_events_reason().map(|reason| {
            let seconds = self
                .rescan_scheduler
                .routine_scan_interval(self.catalog, &self.root_dir)
                .as_secs()
                .max(1);
            format!("{:?} is rescanned every {seconds} s, since {reason}", self.catalog.root_path())
        });
        let file_warning = self.file.write_error.as_ref().map(ToString::to_string);
        let history_warning =
            self.catalog.history.lock().write_error.as_ref().map(ToString::to_string);
        self.catalog.update_state_and_notify(|state| {
            if let Some(warning) = &file_warning
                && !state.warnings.contains(warning)
            {
                warn!("{warning}");
                self.worker_status.record_error(warning);
            }
            if let Some(warning) = &history_warning
                && !state.warnings.contains(warning)
            {
                self.worker_status.record_error(warning);
            }
            state.served_snapshot = Some((self.snapshot.clone(), self.freshness_times));
            state.phase = self.phase();
            state.last_silent_change_check = self.silent_change_schedule.last_check();
            // After the mounts change, the snapshot describes the old ones until a scan has caught up.
            if !self.rescan_scheduler.may_have_lost_events || state.root_start_dir.is_none() {
                state.root_start_dir = Some(self.root_dir.start_dir());
            }
            state.warnings =
                [watch_warning, file_warning, history_warning].into_iter().flatten().collect();
        });
    }
}

/// Reads the whole root at the lowest priority, and writes its rows to a new, uncommitted catalog file.
fn crawl_into_new_file(
    catalog: &Catalog,
    root_dir: &Arc<WatchedRootDir>,
    file: &mut CatalogFile,
    status: &WorkerStatusHandle,
) -> Result<CatalogSnapshot, CatalogDamaged> {
    lower_thread_priority();
    file.start_temporary_file();
    let rows = Crawl::new(root_dir, b"", root_dir.extra_crawl_thread_count())
        .take_while(|_| !catalog.is_stopping.load(Relaxed));
    let count_row = &mut |_: RowChange<'_>| {
        let count = catalog.crawled_entry_count.fetch_add(1, Relaxed);
        if count.is_multiple_of(ROWS_PER_PROGRESS_REPORT) {
            status.set_progress(format_args!("{count} entries crawled"));
        }
    };
    let empty = CatalogSnapshot::default();
    let mut editor = SnapshotEditor::new(&empty, file, count_row);
    editor.replace_range(&RowRange::subtree(b""), rows)?;
    let (snapshot, _) = editor.finish()?;
    Ok(snapshot)
}
