//! The state of one root's catalog that its updater thread shares with queries and followers.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::{Condvar, Mutex, RwLock};
use rustix::event::{EventfdFlags, eventfd};

use super::file::CatalogTimes;
use super::history::GrowthHistory;
use super::rechecks::LastSilentChangeCheck;
use super::settings::CatalogSettings;
use super::snapshot::CatalogSnapshot;
use crate::base::path;
use crate::engine::walk::{Root, StartDir};

/// A query waits at most this long for the catalog to apply the changes made just before it.
pub const QUERY_CATCH_UP_TIMEOUT: Duration = Duration::from_millis(25);
/// A catalog of at most this many blocks is scanned quickly enough for someone to wait for the scan.
const MAX_QUICK_SCAN_BLOCKS: usize = 200;

/// All the catalogs of one node.
pub type CatalogList = RwLock<Vec<Arc<Catalog>>>;

/// The catalog of one root. Other threads read its published state, and make requests of its updater
/// by setting a flag.
pub struct Catalog {
    pub root: Root,
    pub settings: Arc<CatalogSettings>,
    pub state: Mutex<CatalogState>,
    pub state_changed_condvar: Condvar,
    pub history: Mutex<GrowthHistory>,
    /// Writing to this eventfd wakes the updater.
    pub wake_fd: OwnedFd,
    /// The number of entries that the initial crawl has read so far.
    pub crawled_entry_count: AtomicU64,
    /// The inodes of files that have changed under another root, and may have hard links under this one.
    pub inodes_changed_under_other_roots: Mutex<HashSet<u64>>,
    /// This list includes the catalog itself.
    all_catalogs_on_node: Weak<CatalogList>,
    /// Whether a file may have been modified through a short-lived hard link under another root.
    pub may_have_missed_hard_link: AtomicBool,
    /// Whether the updater is to read the mount table again. Renaming a directory above a mount point
    /// changes the table, and the kernel does not report that.
    pub must_reread_mounts: AtomicBool,
    /// Whether a query wants the entries that change without an event to be read again at once.
    pub is_silent_change_check_requested: AtomicBool,
    pub is_damaged: AtomicBool,
    pub is_stopping: AtomicBool,
}

/// What the updater of a catalog has published, and what it has been asked to do.
#[derive(Default)]
pub struct CatalogState {
    /// The snapshot that queries use. There is none during the initial crawl.
    pub served_snapshot: Option<(CatalogSnapshot, CatalogTimes)>,
    /// The root and its mounts, as they were when the snapshot was last known to be complete.
    pub root_start_dir: Option<Arc<StartDir>>,
    pub last_silent_change_check: LastSilentChangeCheck,
    /// This number rises with every publication, so that a follower can tell that it is behind.
    pub revision: u64,
    pub phase: CatalogPhase,
    pub warnings: Vec<String>,
    /// Each request for the updater to catch up gets the next number.
    last_catch_up_request_id: u64,
    last_completed_catch_up_id: u64,
    /// Whether the updater had no dirty entries and no running scan at the end of its last pass.
    is_fully_caught_up: bool,
    /// When someone last began to wait for the catalog to have no dirty entries and no running
    /// scan.
    full_catch_up_requested_at: Option<Instant>,
}

/// What the updater of a catalog is doing.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CatalogPhase {
    /// The updater is reading the whole root to build the catalog.
    Crawling,
    /// The updater is comparing the catalog with the disk, because changes may have been missed.
    #[default]
    Checking,
    /// The catalog is current, and learns of changes by the named method, such as `inotify`.
    Following(&'static str),
    /// There is no directory at the root's path.
    RootMissing,
    Stopped,
}

/// How much a caller wants the updater of a catalog to finish before the caller continues.
#[derive(Clone, Copy, PartialEq)]
pub enum CatchUpTarget {
    /// The updater applies the events that have arrived so far.
    PendingEvents,
    /// The updater also finishes any full scan, and has no dirty entries left.
    PendingEventsAndRescans,
}

impl Catalog {
    pub fn new(
        root: Root,
        settings: Arc<CatalogSettings>,
        served: Option<(CatalogSnapshot, CatalogTimes)>,
        history: GrowthHistory,
        node_catalogs: Weak<CatalogList>,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            root,
            settings,
            state: CatalogState { served_snapshot: served, ..CatalogState::default() }.into(),
            state_changed_condvar: Condvar::new(),
            history: history.into(),
            wake_fd: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            crawled_entry_count: AtomicU64::new(0),
            inodes_changed_under_other_roots: Mutex::default(),
            all_catalogs_on_node: node_catalogs,
            may_have_missed_hard_link: false.into(),
            must_reread_mounts: false.into(),
            is_silent_change_check_requested: false.into(),
            is_damaged: false.into(),
            is_stopping: false.into(),
        }))
    }

    pub fn root_path(&self) -> &Path {
        path::as_std_path(&self.root.path)
    }

    pub fn wake_updater(&self) {
        // The write fails only if the eventfd's counter is full, and then the updater wakes anyway.
        let _ = rustix::io::write(&self.wake_fd, &1_u64.to_ne_bytes());
    }

    /// Changes the published state, and wakes every thread that waits for a change.
    pub fn update_state_and_notify(&self, change: impl FnOnce(&mut CatalogState)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.revision += 1;
        drop(state);
        self.state_changed_condvar.notify_all();
    }

    /// Returns the number of the latest request for the updater to catch up.
    pub fn last_catch_up_request_id(&self) -> u64 {
        self.state.lock().last_catch_up_request_id
    }

    /// Releases the callers of [`Self::request_catch_up_and_wait`] whose requests are numbered up to `request`.
    pub fn complete_catch_up_requests(&self, request: u64, is_settled: bool) {
        self.update_state_and_notify(|state| {
            state.last_completed_catch_up_id = request;
            state.is_fully_caught_up = is_settled;
        });
    }

    /// Asks the updater to catch up with the disk, and returns whether it did so before the deadline.
    pub fn request_catch_up_and_wait(&self, target: CatchUpTarget, deadline: Instant) -> bool {
        let must_settle = target == CatchUpTarget::PendingEventsAndRescans;
        let mut state = self.state.lock();
        if must_settle {
            state.full_catch_up_requested_at = Some(Instant::now());
        }
        state.last_catch_up_request_id += 1;
        let request = state.last_catch_up_request_id;
        self.wake_updater();
        let is_behind = |state: &mut CatalogState| {
            state.last_completed_catch_up_id < request || (must_settle && !state.is_fully_caught_up)
        };
        !self.state_changed_condvar.wait_while_until(&mut state, is_behind, deadline).timed_out()
    }

    /// Returns whether someone has begun to wait for the catalog to match the disk since `time`,
    /// and the catalog is so small that a full scan would not keep them waiting long.
    pub fn is_small_and_awaited_since(&self, time: Instant) -> bool {
        let state = self.state.lock();
        let served = state.served_snapshot.as_ref();
        let is_small =
            served.is_some_and(|(snapshot, _)| snapshot.blocks.len() <= MAX_QUICK_SCAN_BLOCKS);
        is_small && state.full_catch_up_requested_at > Some(time)
    }

    /// Stops queries from using the catalog, and has the updater rebuild it.
    pub fn mark_damaged_for_rebuild(&self) {
        self.is_damaged.store(true, Relaxed);
        self.wake_updater();
    }

    /// Returns the node's other catalogs that may be on this file system, and so may share hard links
    /// with this one.
    pub fn other_catalogs_on_file_system(&self, file_system_id: u64) -> Vec<Arc<Self>> {
        let Some(catalogs) = self.all_catalogs_on_node.upgrade() else { return Vec::new() };
        let mut siblings = catalogs.read().clone();
        siblings.retain(|sibling| !std::ptr::eq(&**sibling, self));
        siblings.retain(|sibling| {
            let state = sibling.state.lock();
            state.root_start_dir.as_ref().is_none_or(|start| start.file_system_id == file_system_id)
        });
        siblings
    }

    /// Has the updater read the entries that change without an event on its next pass, unless it has
    /// read them within `max_age`.
    pub fn request_silent_change_check_if_older_than(&self, max_age: Duration) {
        let status = self.state.lock().last_silent_change_check;
        if matches!(status, LastSilentChangeCheck::CheckedAt(time) if time.elapsed() >= max_age) {
            self.is_silent_change_check_requested.store(true, Relaxed);
        }
    }

    /// Tells the updater that a file here may have been modified through a hard link under another root.
    pub fn report_missed_hard_link(&self) {
        if !self.may_have_missed_hard_link.swap(true, Relaxed) {
            self.wake_updater();
        }
    }
}
