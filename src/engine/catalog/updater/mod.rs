//! The thread that makes one root's catalog, and keeps it current.

mod root;
mod upgrade;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashSet;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::{info, warn};

use super::block::{Block, CatalogDamaged};
use super::crawl::{Crawl, lower_thread_priority};
use super::edit::{Change, Editor};
use super::file::{Dates, Log};
use super::history::Changes;
use super::rechecks::Rechecks;
use super::refresh::{Doubts, Findings};
use super::rescans::Rescans;
use super::root_dir::Ground;
use super::row::{self, Span};
use super::snapshot::Snapshot;
use super::watch::{News, Watcher};
use super::{Catalog, Phase};
use crate::base::path;
use crate::engine::walk::{DiskTree, MountTableWatcher, StartDir};
use root::{find_root, mount_stamp};
use upgrade::SubvolumeUpgrade;

/// Events are gathered for this long, or for longer while applying them takes long.
const GATHER: Duration = Duration::from_millis(200);
const LONGEST_GATHER: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_secs(5);

/// Why a keeper starts over.
enum End {
    Stopped,
    Damaged,
    /// The root, or what is mounted on or in it, is not what it was.
    Moved,
}

impl From<CatalogDamaged> for End {
    fn from(_: CatalogDamaged) -> Self {
        Self::Damaged
    }
}

struct Keeper<'a> {
    catalog: &'a Arc<Catalog>,
    log: &'a mut Log,
    ground: Arc<Ground>,
    /// The device and inode numbers of the root, as of when this keeper began.
    root_identity: Option<(u64, u64)>,
    mounts: Option<&'a MountTableWatcher>,
    /// The [`mount_stamp`] from before the root was last looked up.
    mount_stamp: Option<u64>,
    /// Set until a catalog of the first release, which has no subvolumes, has been scanned.
    upgrade: Option<SubvolumeUpgrade>,
    snapshot: Snapshot,
    dates: Dates,
    doubts: Doubts,
    rescans: Rescans,
    rechecks: Rechecks,
    /// Whether this pass began before every directory was watched.
    has_unwatched: bool,
}

/// Why a keeper has woken.
#[derive(Clone, Copy, Default)]
struct Wake {
    is_asked: bool,
    is_tick: bool,
    have_mounts_changed: bool,
}

pub fn run(catalog: &Arc<Catalog>, mut log: Log) {
    // It is opened before the table is first read, so that no change falls between the two.
    let mounts = MountTableWatcher::new().ok();
    while !catalog.is_stopping.load(Relaxed) {
        let asked = catalog.asked();
        let mount_stamp = mount_stamp(catalog);
        let Some(start) = find_root(catalog) else {
            catalog.publish(|state| state.phase = Phase::Rootless);
            catalog.answer(asked, true);
            wait(catalog, &[], Duration::from_secs(1));
            continue;
        };
        let keeper = Keeper::start(catalog, &mut log, start, mounts.as_ref());
        let keeper = keeper.map(|keeper| Keeper { mount_stamp, ..keeper });
        if let Err(End::Damaged) = keeper.and_then(Keeper::keep) {
            catalog.is_damaged.store(true, Relaxed);
            catalog.publish(|state| state.served = None);
        }
    }
    catalog.history.lock().save();
}

/// Until the catalog's bell rings, one of `others` is ready, or the time is up. Says which of
/// `others` are.
fn wait(catalog: &Catalog, others: &[PollFd<'_>], time: Duration) -> Vec<bool> {
    let mut all = [&[PollFd::new(&catalog.bell, PollFlags::IN)], others].concat();
    let _ = poll(&mut all, Timespec::try_from(time).ok().as_ref());
    let _ = rustix::io::read(&catalog.bell, &mut [0; 8]);
    all[1..].iter().map(|polled| !polled.revents().is_empty()).collect()
}

impl<'a> Keeper<'a> {
    fn start(
        catalog: &'a Arc<Catalog>,
        log: &'a mut Log,
        start: Arc<StartDir>,
        mounts: Option<&'a MountTableWatcher>,
    ) -> Result<Self, End> {
        let (settings, now) = (&catalog.settings, SystemTime::now());
        let watcher = Watcher::new(settings.watch_mode, &start);
        let began = Instant::now();
        let ground = Arc::new(Ground {
            start: start.clone().into(),
            excludes: settings.excludes.clone(),
            watcher,
            late: Default::default(),
            disk: DiskTree::new(),
        });
        let mut state = catalog.state.lock();
        if catalog.is_damaged.swap(false, Relaxed) {
            warn!("the catalog of {:?} is damaged, and is being rebuilt", catalog.shown());
            state.served = None;
        }
        let kept = state.served.clone();
        drop(state);
        let (snapshot, dates) =
            kept.clone().unwrap_or((Snapshot::default(), Dates { current: now, scanned: now }));
        let is_upgrade = log.lacks_subvolumes && start.has_subvolumes() && kept.is_some();
        let mut keeper = Self {
            root_identity: ground.root_identity(),
            mounts,
            mount_stamp: None,
            upgrade: is_upgrade.then(SubvolumeUpgrade::default),
            rechecks: Rechecks::new(&start, &snapshot, began)?,
            doubts: Doubts::default(),
            rescans: Rescans::after(None),
            has_unwatched: false,
            catalog,
            log,
            ground,
            snapshot,
            dates,
        };
        match kept {
            Some(_) => catalog.history.lock().catch_up(&keeper.snapshot, dates.current)?,
            None => keeper.build()?,
        }
        Ok(keeper)
    }

    /// The first crawl. It has a thread of its own, since a priority once lowered stays low.
    fn build(&mut self) -> Result<(), End> {
        let (catalog, ground, log) = (self.catalog, &self.ground, &mut *self.log);
        catalog.publish(|state| (state.served, state.phase) = (None, Phase::Crawling));
        catalog.progress.store(0, Relaxed);
        let (began, dates) = (Instant::now(), self.dates);
        let build = || {
            lower_thread_priority();
            log.begin();
            let rows = Crawl::new(ground, b"", ground.helpers())
                .take_while(|_| !catalog.is_stopping.load(Relaxed));
            let count = &mut |_: Change<'_>| _ = catalog.progress.fetch_add(1, Relaxed);
            let empty = Snapshot::default();
            let mut editor = Editor::new(&empty, log, count);
            editor.replace(&Span::beneath(b""), rows)?;
            editor.finish()
        };
        let built = std::thread::scope(|scope| {
            std::thread::Builder::new()
                .name("crawl".into())
                .spawn_scoped(scope, build)
                .ok()?
                .join()
                .ok()
        });
        if catalog.is_stopping.load(Relaxed) {
            return Err(End::Stopped);
        }
        // A crawl that an unmount has cut short must not pass for a whole one.
        if ground.root_identity() != self.root_identity {
            return Err(End::Moved);
        }
        self.snapshot = built.ok_or(End::Moved)??.0;
        self.rescans = Rescans::after(Some(began.elapsed()));
        self.rechecks = Rechecks::new(&ground.start(), &self.snapshot, began)?;
        self.publish();
        self.log.commit(&[], dates);
        info!("{:?} is catalogued: {} files", catalog.shown(), self.snapshot.files());
        Ok(catalog.history.lock().catch_up(&self.snapshot, dates.current)?)
    }

    fn keep(mut self) -> Result<(), End> {
        let ground = self.ground.clone();
        let mut watched = Vec::from_iter(self.mounts.map(MountTableWatcher::poll_fd));
        let quiet = watched.len();
        watched.extend(
            ground
                .watcher
                .descriptor()
                .map(|events| PollFd::from_borrowed_fd(events, PollFlags::IN)),
        );
        let mut next_tick = Instant::now() + TICK;
        let mut answered = None;
        let mut have_mounts_changed = false;
        while !self.catalog.is_stopping.load(Relaxed) {
            let (asked, began) = (self.catalog.asked(), Instant::now());
            let is_tick = began >= next_tick;
            if is_tick {
                next_tick = began + TICK;
                self.tick()?;
            }
            let is_asked = answered.replace(asked) != Some(asked);
            self.catch_up(Wake { is_asked, is_tick, have_mounts_changed })?;
            if self.rescans.until_due(self.catalog, &ground).is_zero() {
                self.catalog.are_mounts_in_doubt.store(true, Relaxed);
                self.rescans.begin(self.catalog, &ground, &self.snapshot);
            }
            self.publish();
            let is_settled = !self.rescans.is_running() && self.doubts.is_empty();
            self.catalog.answer(asked, is_settled);

            let gather = (4 * began.elapsed()).clamp(GATHER, LONGEST_GATHER);
            let until_due = self.rescans.until_due(self.catalog, &ground).min(TICK);
            let idle = if self.doubts.is_empty() { until_due } else { Duration::ZERO };
            let ready = wait(self.catalog, &watched, idle);
            have_mounts_changed = ready[..quiet].contains(&true);
            if ready.contains(&true) && self.catalog.asked() == asked {
                wait(self.catalog, &[], gather);
            }
        }
        self.catch_up(Wake { have_mounts_changed, ..Wake::default() })?;
        self.log.commit(&[], self.dates);
        Ok(())
    }

    /// Applies all that has happened until now.
    fn catch_up(&mut self, wake: Wake) -> Result<(), End> {
        let now = SystemTime::now();
        // This comes first, so that nothing is looked at through a mount that has changed.
        let has_table_changed = self.mounts.is_some_and(MountTableWatcher::has_changed);
        let is_table_in_doubt = self.catalog.are_mounts_in_doubt.swap(false, Relaxed);
        if wake.have_mounts_changed || has_table_changed || is_table_in_doubt {
            self.follow_mounts()?;
        }
        self.take_events()?;
        self.doubt_silent_changes(wake);
        if self.has_root_been_replaced(wake) {
            return Err(End::Moved);
        } else if self.catalog.is_damaged.load(Relaxed) {
            return Err(End::Damaged);
        }
        self.doubts.inodes.extend(std::mem::take(&mut *self.catalog.linked.lock()));
        if std::mem::take(&mut self.doubts.is_lost) {
            self.rescans.fall_behind();
        }
        self.rescans.is_doubtful |= self.catalog.has_doubtful_links.swap(false, Relaxed);
        self.has_unwatched = self.rescans.is_behind;
        let mut dates = self.dates;
        if let Some((found, began)) = self.rescans.collect()? {
            if found.is_lost {
                // So much has changed that crawling afresh is quicker.
                self.catalog.publish(|state| state.served = None);
                return Err(End::Moved);
            }
            self.doubts.merge(found);
            dates = Dates { current: dates.current.max(began).min(now), scanned: began };
        }
        self.take_late();
        if !self.rescans.is_behind && self.ground.gap().is_none() {
            dates.current = now;
        }
        let has_scanned = dates.scanned != self.dates.scanned;
        // A second pass takes in the other names of the hard-linked files that the first one changed.
        let went = [self.refresh(now, true)?, self.refresh(now, false)?];
        self.dates = dates;
        if has_scanned {
            self.upgrade = None;
            self.log.lacks_subvolumes = false;
        }
        self.take_late();
        if went.iter().any(Option::is_some) || has_scanned {
            self.log.commit(&went.into_iter().flatten().flatten().collect::<Vec<_>>(), dates);
        }
        Ok(())
    }

    fn take_events(&mut self) -> Result<(), End> {
        let start = self.ground.start();
        let own_dir = row::key_of(&self.catalog.settings.state_dir, &start.real_path);
        let mut news = News {
            doubts: &mut self.doubts,
            own_dir: own_dir.as_deref(),
            is_uprooted: false,
            is_cut_off: false,
        };
        self.ground.watcher.drain(&mut news);
        if news.is_cut_off {
            return Err(End::Moved);
        }
        if news.is_uprooted {
            self.follow_mounts()?;
        }
        // An overlay copies the directories above a changed file up with it, and has no event
        // for those.
        if start.is_overlay() {
            self.doubts.add_ancestors();
        }
        Ok(())
    }

    /// Doubts the entries that are known to change with no event here.
    fn doubt_silent_changes(&mut self, wake: Wake) {
        let is_wanted_now = self.catalog.is_recheck_wanted.swap(false, Relaxed);
        self.rechecks.add_those_due(&mut self.doubts, is_wanted_now, Instant::now());
        if !wake.is_asked && !wake.is_tick {
            return;
        }
        // The events of a file that is bind-mounted go to the directory that it came from.
        let start = self.ground.start();
        for bind in &start.bind_mounts {
            if let Some(key) = row::key_of(&bind.path, &start.path) {
                self.doubts.add(row::own_row(&key), false);
            }
        }
    }

    fn take_late(&mut self) {
        for dir in std::mem::take(&mut *self.ground.late.lock()) {
            self.doubts.add(row::own_row(&dir), false);
        }
    }

    /// Returns the blocks that went, if anything changed.
    fn refresh(
        &mut self,
        now: SystemTime,
        follows_links: bool,
    ) -> Result<Option<Vec<Arc<Block>>>, End> {
        if self.doubts.is_empty() {
            return Ok(None);
        }
        let doubts = std::mem::take(&mut self.doubts);
        let (asked, mut findings) =
            (doubts.inodes.clone(), Findings::new(doubts, &self.snapshot, &self.ground)?);
        if self.has_moved_a_mount(&findings) {
            self.follow_mounts()?;
        }
        // Until a directory is watched, links can come and go in it unseen too.
        let is_open_to_doubt =
            findings.missed_something || self.has_unwatched || findings.has_new_directories();
        if is_open_to_doubt && !self.ground.watcher.follows_links() {
            self.rescans.is_doubtful = true;
            self.catalog
                .siblings_on(self.ground.start().file_system_id)
                .for_each(|sibling| sibling.doubt_links());
        }
        self.follow_links(std::mem::take(&mut findings.linked));
        if findings.is_empty() {
            return Ok(None);
        }
        let (mut linked, mut changes) = (HashSet::default(), Changes::default());
        let follow = &mut |change: Change<'_>| {
            let (Change::Came(row) | Change::Went(row)) = change;
            linked.extend((follows_links && row.has_other_names()).then_some(row.attributes.inode));
            if !self.upgrade.as_mut().is_some_and(|upgrade| upgrade.takes(change)) {
                changes.follow(change);
            }
            self.rechecks.follow(change);
        };
        let mut editor = Editor::new(&self.snapshot, self.log, follow);
        findings.apply(&mut editor, &self.ground, self.ground.helpers())?;
        let (snapshot, went) = editor.finish()?;
        self.snapshot = snapshot;
        let mut history = self.catalog.history.lock();
        history.add(changes, self.dates.current, now);
        if let Some(upgrade) = &mut self.upgrade {
            history.add_as_old(&upgrade.take_found());
        }
        drop(history);
        linked.retain(|inode| !asked.contains(inode));
        self.follow_links(linked);
        Ok(Some(went))
    }

    /// Doubts every name of these files, under this root and the others.
    fn follow_links(&mut self, inodes: HashSet<u64>) {
        let siblings = self.catalog.siblings_on(self.ground.start().file_system_id);
        for sibling in siblings.filter(|_| !inodes.is_empty()) {
            sibling.linked.lock().extend(&inodes);
            sibling.ring();
        }
        self.doubts.inodes.extend(inodes);
    }

    fn tick(&mut self) -> Result<(), End> {
        if (self.log.trouble.is_some() || self.log.is_half_garbage(&self.snapshot))
            && let Some(stored) = self.log.rewrite(&self.snapshot, self.dates)
        {
            self.snapshot = stored;
        }
        Ok(self.catalog.history.lock().tend(&self.snapshot, self.dates.current)?)
    }

    fn publish(&self) {
        let (every, root) = (
            self.rescans.interval(self.catalog, &self.ground).as_secs().max(1),
            path::as_std_path(&self.catalog.root.path),
        );
        let gap = self
            .ground
            .gap()
            .map(|gap| format!("{root:?} is rescanned every {every} s, since {gap}"));
        let troubles = [gap, self.log.trouble.clone(), self.catalog.history.lock().trouble.clone()];
        let phase = if self.rescans.is_behind {
            Phase::Checking
        } else {
            Phase::Following(self.ground.watcher.name())
        };
        self.catalog.publish(|state| {
            if let Some(trouble) =
                self.log.trouble.as_ref().filter(|new| !state.troubles.contains(new))
            {
                warn!("{trouble}");
            }
            state.served = Some((self.snapshot.clone(), self.dates));
            state.phase = phase;
            state.silent_changes = self.rechecks.freshness();
            // Until a scan has caught up with other mounts, queries must not take this for theirs.
            if !self.rescans.is_behind || state.start.is_none() {
                state.start = Some(self.ground.start());
            }
            state.troubles = troubles.into_iter().flatten().collect();
        });
    }
}
