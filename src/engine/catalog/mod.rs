//! What a node remembers of each root: every entry, kept current, and how the totals have changed.
//!
//! A [`updater`] thread owns the file. Queries [`scan`] a [`Snapshot`], which never changes, so they
//! never wait for a write. Each change also goes down one stream, which [`history`] follows, and a
//! [`CatalogFollower`] reads the same from the snapshots at its own pace.

mod block;
mod crawl;
mod decoded_block;
mod edit;
mod file;
mod follower;
mod growth;
mod history;
#[cfg(any(test, feature = "lab"))]
pub mod inspect;
mod lookup;
mod ngram_filter;
mod rechecks;
mod refresh;
mod rescans;
mod root_dir;
mod row;
mod scan;
mod set;
mod snapshot;
mod updater;
mod view;
mod watch;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};
use tracing::warn;

pub use crawl::lower_thread_priority;
pub use follower::{CatalogEntry, CatalogFollower};
pub use growth::query_growth;
#[cfg(any(test, feature = "lab"))]
pub use inspect::inspect_catalog_files;
pub use scan::{sample_with_baseline, scan_catalogs};
pub use set::{CatalogHealth, CatalogSet};
pub use view::CatalogView;
pub use watch::WatchMode;

use super::walk::{Root, StartDir};
use crate::base::path;
use crate::query::Pattern;
use file::{Dates, Log, Unusable};
use history::History;
use rechecks::Freshness;
use snapshot::Snapshot;

/// A query waits this long for the changes that came just before it.
const LAST_CHANGES: Duration = Duration::from_millis(25);

const FEW_BLOCKS: usize = 200;

pub struct CatalogSettings {
    /// Where the files are kept.
    pub dir: PathBuf,
    /// The real path of the node's state directory.
    pub state_dir: Vec<u8>,
    pub excludes: Vec<Pattern>,
    pub watch_mode: WatchMode,
    /// The time between whole scans, if it is not to follow from how long one takes.
    pub rescan_interval: Option<Duration>,
    /// Called when a root's path leads to another directory than the one that its catalog is of.
    pub on_root_moved: Box<dyn Fn() + Send + Sync>,
}

pub struct Catalog {
    root: Root,
    settings: Arc<CatalogSettings>,
    state: Mutex<State>,
    has_answered: Condvar,
    history: Mutex<History>,
    /// Wakes the keeper.
    bell: OwnedFd,
    /// The entries that the first crawl has read.
    progress: AtomicU64,
    /// Files that have changed under another root, and may have names here.
    linked: Mutex<HashSet<u64>>,
    /// All the catalogs of the node, this one included.
    siblings: OnceLock<Weak<set::Members>>,
    /// Whether a file may have been changed through a link under another root, which has gone again.
    has_doubtful_links: AtomicBool,
    /// Whether the mount table is to be read again. Renaming a directory above a mount point
    /// changes the table, and the kernel does not report that.
    are_mounts_in_doubt: AtomicBool,
    /// Whether a query wants the entries that change with no event to be looked at now.
    is_recheck_wanted: AtomicBool,
    is_damaged: AtomicBool,
    is_stopping: AtomicBool,
}

#[derive(Default)]
struct State {
    served: Option<(Snapshot, Dates)>,
    /// The mounts under which the snapshot was last known to be whole.
    start: Option<Arc<StartDir>>,
    silent_changes: Freshness,
    /// How often this has changed.
    edition: u64,
    phase: Phase,
    troubles: Vec<String>,
    /// How often the keeper has been asked to catch up, and up to which time it has.
    asked: u64,
    answered: u64,
    is_settled: bool,
    /// When someone last began to wait for that.
    awaited: Option<Instant>,
}

impl State {
    fn may_be_on(&self, file_system: u64) -> bool {
        self.start.as_ref().is_none_or(|start| start.file_system_id == file_system)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    Crawling,
    /// It is compared with the disk, since changes may have been missed.
    #[default]
    Checking,
    /// With how it learns of changes.
    Following(&'static str),
    Rootless,
    Stopped,
}

impl Catalog {
    fn open(root: Root, settings: &Arc<CatalogSettings>) -> io::Result<Option<(Arc<Self>, Log)>> {
        let dir = settings.dir.join(&blake3::hash(&root.path).to_hex()[..16]);
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&dir);
        let mut stamp = blake3::Hasher::new();
        for part in settings.excludes.iter().map(Pattern::source).chain([&root.real_path[..]]) {
            stamp.update(part).update(b"\0");
        }
        let stamp = u64::from_le_bytes(stamp.finalize().as_bytes().as_chunks().0[0]);
        let (mut log, shown) =
            (Log::new(dir.join("entries"), stamp), path::as_std_path(&root.path));
        let (loaded, history) = (log.load(), History::open(&dir, &root.real_path));
        let Some(history) = history.filter(|_| !matches!(loaded, Err(Unusable::Newer))) else {
            warn!(
                "{dir:?} is from a newer Glance and is left as it is, so {shown:?} is read live; upgrade glanced"
            );
            return Ok(None);
        };
        if matches!(loaded, Err(Unusable::Damaged)) {
            warn!("the catalog of {shown:?} is damaged, and is being rebuilt");
        }
        Ok(Some((Self::new(root, settings, loaded.ok(), history)?, log)))
    }

    fn new(
        root: Root,
        settings: &Arc<CatalogSettings>,
        served: Option<(Snapshot, Dates)>,
        history: History,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            state: State { served, ..State::default() }.into(),
            history: history.into(),
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            settings: settings.clone(),
            has_answered: Condvar::new(),
            progress: AtomicU64::new(0),
            linked: Mutex::default(),
            siblings: OnceLock::new(),
            has_doubtful_links: false.into(),
            are_mounts_in_doubt: false.into(),
            is_recheck_wanted: false.into(),
            is_damaged: false.into(),
            is_stopping: false.into(),
            root,
        }))
    }

    fn shown(&self) -> &Path {
        path::as_std_path(&self.root.path)
    }

    fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    fn publish(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.edition += 1;
        drop(state);
        self.has_answered.notify_all();
    }

    fn asked(&self) -> u64 {
        self.state.lock().asked
    }

    fn answer(&self, asked: u64, is_settled: bool) {
        self.publish(|state| (state.answered, state.is_settled) = (asked, is_settled));
    }

    /// Has the keeper apply what has happened so far and, if `wholly`, end any scan. Says whether it did in time.
    fn catch_up(&self, deadline: Instant, wholly: bool) -> bool {
        let mut state = self.state.lock();
        state.awaited = wholly.then(Instant::now).or(state.awaited);
        state.asked += 1;
        self.ring();
        let asked = state.asked;
        let is_behind = |state: &mut State| state.answered < asked || wholly && !state.is_settled;
        !self.has_answered.wait_while_until(&mut state, is_behind, deadline).timed_out()
    }

    /// Whether someone has begun to wait for it since then, and a scan would not keep them long.
    fn is_awaited_since(&self, then: Instant) -> bool {
        let State { awaited, served, .. } = &*self.state.lock();
        *awaited > Some(then)
            && served.as_ref().is_some_and(|(snapshot, _)| snapshot.0.len() <= FEW_BLOCKS)
    }

    /// From now on it is not served, until it has been rebuilt.
    fn report_damage(&self) {
        self.is_damaged.store(true, Relaxed);
        self.ring();
    }

    /// The other catalogs whose files may have hard links here.
    fn siblings_on(&self, file_system: u64) -> impl Iterator<Item = Arc<Self>> {
        let members = self.siblings.get().and_then(Weak::upgrade);
        let mut siblings = members.map(|members| members.read().clone()).unwrap_or_default();
        siblings.retain(|sibling| !std::ptr::eq(&**sibling, self));
        siblings.into_iter().filter(move |sibling| sibling.state.lock().may_be_on(file_system))
    }

    /// The keeper does it when it is next asked to catch up.
    fn recheck_if_older_than(&self, age: Duration) {
        let silent_changes = self.state.lock().silent_changes;
        if matches!(silent_changes, Freshness::CheckedAt(then) if then.elapsed() >= age) {
            self.is_recheck_wanted.store(true, Relaxed);
        }
    }

    fn doubt_links(&self) {
        if !self.has_doubtful_links.swap(true, Relaxed) {
            self.ring();
        }
    }
}
