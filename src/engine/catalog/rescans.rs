//! When a root is read whole again, and the thread that does it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::time::{Duration, Instant, SystemTime};

use super::Catalog;
use super::block::CatalogDamaged;
use super::crawl::{Crawl, lower_thread_priority};
use super::refresh::{Doubts, rescan};
use super::root_dir::Ground;
use super::snapshot::Snapshot;

/// Between scans, as a multiple of the time that one takes and at the least: for a watched tree,
/// for one with gaps, and after something came and went unseen.
const WATCHED: (u32, Duration) = (1500, Duration::from_secs(900));
const UNWATCHED: (u32, Duration) = (50, Duration::from_secs(5));
const DOUBTFUL: (u32, Duration) = (200, Duration::from_secs(1));
const LONGEST: Duration = Duration::from_secs(86_400);

pub struct Rescans {
    running: Option<Running>,
    /// When the last one ended, and how long it took.
    last: (Instant, Duration),
    /// Whether events may have been lost since the last one began, and whether a hard link may have.
    pub is_behind: bool,
    pub is_doubtful: bool,
    /// Whether events were lost during the one that is running.
    is_overtaken: bool,
}

struct Running {
    outcome: Receiver<Result<Doubts, CatalogDamaged>>,
    began: (Instant, SystemTime),
    is_wanted: Arc<AtomicBool>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.is_wanted.store(false, Relaxed);
    }
}

impl Rescans {
    /// After a crawl that took this long or, with none, with a catalog that has yet to be checked.
    pub fn after(crawl: Option<Duration>) -> Self {
        let last = (Instant::now(), crawl.unwrap_or_default());
        Self {
            running: None,
            last,
            is_behind: crawl.is_none(),
            is_doubtful: false,
            is_overtaken: false,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// A scan that is running may have passed the place already. It is left to end all the same, so
    /// that the catalog moves on even if events are lost again and again.
    pub fn fall_behind(&mut self) {
        (self.is_behind, self.is_overtaken) = (true, true);
    }

    pub fn interval(&self, catalog: &Catalog, ground: &Ground) -> Duration {
        let (times, least) = if ground.gap().is_some() { UNWATCHED } else { WATCHED };
        catalog.settings.rescan_interval.unwrap_or((self.last.1 * times).clamp(least, LONGEST))
    }

    /// How long until the next should begin.
    pub fn until_due(&self, catalog: &Catalog, ground: &Ground) -> Duration {
        let interval = self.interval(catalog, ground);
        let interval = match self {
            Self { running: Some(_), .. } => return Duration::MAX,
            Self { is_behind: true, .. } => Duration::ZERO,
            Self { is_doubtful: false, .. } => interval,
            _ if catalog.is_awaited_since(self.last.0 - self.last.1) => Duration::ZERO,
            _ => interval.min((self.last.1 * DOUBTFUL.0).max(DOUBTFUL.1)),
        };
        interval.saturating_sub(self.last.0.elapsed())
    }

    /// It rings the catalog's bell when it ends. One that is only routine takes a single thread.
    pub fn begin(&mut self, catalog: &Arc<Catalog>, ground: &Arc<Ground>, snapshot: &Snapshot) {
        let (catalog, ground, snapshot) = (catalog.clone(), ground.clone(), snapshot.clone());
        let (is_wanted, (report, outcome)) = (Arc::new(AtomicBool::new(true)), channel());
        let (goes_on, helpers) =
            (is_wanted.clone(), if self.is_behind { ground.helpers() } else { 0 });
        let scan = move || {
            lower_thread_priority();
            let rows = Crawl::new(&ground, b"", helpers).take_while(|_| goes_on.load(Relaxed));
            let _unless_unwanted = report.send(rescan(rows, &snapshot));
            catalog.ring();
        };
        let began = (Instant::now(), SystemTime::now());
        // If there is no thread to be had, the channel closes, and it is tried again.
        let _ = std::thread::Builder::new().name("rescan".into()).spawn(scan);
        self.is_overtaken = false;
        (self.is_doubtful, self.running) = (false, Some(Running { outcome, began, is_wanted }));
    }

    /// What a scan has found and when it began, if one has just ended.
    pub fn collect(&mut self) -> Result<Option<(Doubts, SystemTime)>, CatalogDamaged> {
        let Some(Running { outcome, began, .. }) = &self.running else { return Ok(None) };
        let (outcome, began) = (outcome.try_recv(), *began);
        if !matches!(outcome, Err(TryRecvError::Empty)) {
            (self.running, self.last) = (None, (Instant::now(), began.0.elapsed()));
            self.is_behind &= outcome.is_err() || self.is_overtaken;
        }
        outcome.ok().map(|found| Ok((found?, began.1))).transpose()
    }
}
