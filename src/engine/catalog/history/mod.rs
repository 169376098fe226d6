//! How the totals of each directory have changed, by owner and type, in epochs that grow with age.
//!
//! Beside the epochs, the totals at one moment are kept in a file of their own. Whenever the catalog
//! is loaded or rebuilt it is compared with those, so no change is lost to a crash or to damage.
//!
//! When the wall clock is set, every date in the history moves with it, so each change keeps its age.

mod clock;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::block::CatalogDamaged;
use super::edit::Change;
use super::row::{self, Mark};
use super::snapshot::Snapshot;
use crate::base::envelope::{self, Stored, StoredError};
use crate::base::migration::FirstVersion;
use crate::engine::walk::PosixPermissions;
use crate::query::{EntryKind, extension};
use clock::{Clock, Reading, Step};

/// Past this many cells in all, the oldest epochs are forgotten.
const MAX_CELLS: usize = 200_000;
/// Epochs merge while they are shorter than this part of their age.
const GRAIN: u32 = 8;
const LONGEST: Duration = Duration::from_secs(2 * 366 * 86_400);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum What {
    Usage {
        uid: u32,
        gid: u32,
        ext: Box<[u8]>,
    },
    /// The directory had this guard. It is counted like a file, so that one which has since gone
    /// still hides what it hid.
    Guard(Box<PosixPermissions>),
}

/// Bytes on disk, apparent bytes, and files. A file with several names has a part under each.
pub type Amounts = [i64; 3];

/// By directory, and then in order of what they are of.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes(pub BTreeMap<Box<[u8]>, Vec<(What, Amounts)>>);

impl Changes {
    pub fn follow(&mut self, change: Change<'_>) {
        let (row, sign) = match change {
            Change::Came(row) => (row, 1),
            Change::Went(row) => (row, -1),
        };
        let (it, is_dir) = (&row.attributes, row.kind == EntryKind::Dir);
        let own = is_dir.then(|| row::inside(row.key()));
        let dir = own.as_deref().unwrap_or(&row.dir);
        match row.mark.as_deref() {
            Some(Mark::Failed(_) | Mark::NotEntered(_)) => return,
            Some(Mark::Guarded(guard)) => {
                self.add(dir, What::Guard(guard.clone().into()), [0, 0, sign])
            }
            Some(Mark::OnDevice(_)) | None => {}
        }
        let part =
            |bytes: u64| (bytes / if is_dir { 1 } else { u64::from(it.links.max(1)) }) as i64;
        let amounts = [
            part(it.allocated),
            if is_dir { 0 } else { part(it.size) },
            (row.kind == EntryKind::File).into(),
        ];
        let what =
            What::Usage { uid: it.uid, gid: it.gid, ext: extension(&row.name, row.kind).into() };
        self.add(dir, what, amounts.map(|amount| amount.wrapping_mul(sign)));
    }

    fn add(&mut self, dir: &[u8], what: What, amounts: Amounts) {
        let cells = match self.0.get_mut(dir) {
            Some(cells) => cells,
            None => self.0.entry(dir.into()).or_default(),
        };
        let at = cells.binary_search_by(|(held, _)| held.cmp(&what)).unwrap_or_else(|at| {
            cells.reserve_exact(cells.len() / 2 + 1);
            cells.insert(at, (what, [0; 3]));
            at
        });
        cells[at].1 = std::array::from_fn(|part| cells[at].1[part].wrapping_add(amounts[part]));
        if cells[at].1 == [0; 3] {
            cells.remove(at);
            if cells.is_empty() {
                self.0.remove(dir);
            }
        }
    }

    fn merge(&mut self, other: &Self, sign: i64) {
        for (dir, what, amounts) in other.cells() {
            self.add(dir, what.clone(), amounts.map(|amount| amount.wrapping_mul(sign)));
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = (&[u8], &What, Amounts)> {
        self.0.iter().flat_map(|(dir, cells)| {
            cells.iter().map(move |(what, amounts)| (&**dir, what, *amounts))
        })
    }

    fn len(&self) -> usize {
        self.0.values().map(Vec::len).sum()
    }
}

/// Changes that were made between two times.
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    pub from: SystemTime,
    pub to: SystemTime,
    pub changes: Changes,
    /// What guarded the way to the root meanwhile.
    pub passages: BTreeSet<PosixPermissions>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Journal {
    /// From when all changes are in the epochs.
    pub begins: Option<SystemTime>,
    pub epochs: Vec<Epoch>,
    /// Which totals it goes with, all the changes since those, and until when.
    totals: u64,
    since_totals: Changes,
    ends: Option<SystemTime>,
}

impl Journal {
    fn shift(&mut self, step: Step) {
        let of_epochs = self.epochs.iter_mut().flat_map(|epoch| [&mut epoch.from, &mut epoch.to]);
        for time in of_epochs.chain(&mut self.begins).chain(&mut self.ends) {
            *time = step.apply(*time);
        }
    }

    /// Dates in the future mean that the clock was set back while nobody was looking. This moves them,
    /// and all before them, back by the least that puts them in order and in the past.
    fn pull_back(&mut self, now: SystemTime) {
        let of_epochs = self.epochs.iter_mut().flat_map(|epoch| [&mut epoch.from, &mut epoch.to]);
        let oldest_first = self.begins.iter_mut().chain(of_epochs).chain(&mut self.ends);
        let mut setback = Duration::ZERO;
        let mut next = now;
        for time in oldest_first.rev() {
            if Step::Back(setback).apply(*time) > now {
                setback = time.duration_since(next).unwrap_or_default();
            }
            *time = Step::Back(setback).apply(*time);
            next = *time;
        }
    }
}

impl FirstVersion for Journal {}

impl Stored for Journal {
    const FILE: &str = "history";
    const MAGIC: [u8; 8] = *b"GLNC-HIS";
    const REMEDY: &str = "the history starts again";
}

/// A random number that the journal refers to, and the cells, packed a few directories at a time.
#[derive(Serialize, Deserialize)]
struct Totals(u64, Vec<Vec<u8>>);

impl FirstVersion for Totals {}

impl Stored for Totals {
    const FILE: &str = "totals";
    const MAGIC: [u8; 8] = *b"GLNC-TOT";
    const REMEDY: &str = "changes while the node was stopped may be missing from the history";
}

pub struct History {
    dir: PathBuf,
    /// The root's real path.
    root: Vec<u8>,
    pub journal: Journal,
    clock: Clock,
    /// When to save, if anything is unsaved.
    save_at: Option<Instant>,
    pub trouble: Option<String>,
}

impl History {
    /// `None` if it is from a newer version.
    pub fn open(dir: &Path, root: &[u8]) -> Option<Self> {
        Self::open_with_clock(dir, root, Clock::new(Reading::now))
    }

    fn open_with_clock(dir: &Path, root: &[u8], clock: Clock) -> Option<Self> {
        if let Err(StoredError::Newer { .. }) = envelope::load::<Totals>(dir) {
            return None;
        }
        let mut journal: Journal = match envelope::load(dir) {
            Err(StoredError::Newer { .. }) => return None,
            other => {
                other.inspect_err(|error| warn!("{error}")).unwrap_or_default().unwrap_or_default()
            }
        };
        let stored = (journal.begins, journal.ends);
        journal.pull_back(clock.now());
        let save_at = (stored != (journal.begins, journal.ends)).then(Instant::now);
        Some(Self { dir: dir.into(), root: root.into(), journal, clock, save_at, trouble: None })
    }

    /// Returns the time, by the same clock as the journal's dates.
    pub fn now(&mut self) -> SystemTime {
        if let Some(step) = self.clock.advance() {
            self.journal.shift(step);
            self.save_at = Some(Instant::now());
        }
        self.clock.now()
    }

    /// How far back the history goes.
    pub fn length(&mut self) -> Duration {
        let now = self.now();
        now.duration_since(self.journal.begins.unwrap_or(now)).unwrap_or_default()
    }

    /// Returns a time that the caller read earlier, by the same clock as the journal's dates.
    fn correct(&mut self, time: SystemTime) -> SystemTime {
        self.now();
        self.clock.correct(time)
    }

    pub fn add(&mut self, changes: Changes, from: SystemTime, to: SystemTime) {
        if !changes.0.is_empty() {
            let to = self.correct(to);
            let from = self.correct(from);
            self.journal.since_totals.merge(&changes, 1);
            self.note(changes, from, to);
        }
    }

    /// Takes entries that the catalog has only now come to cover. They are no growth.
    pub fn add_as_old(&mut self, found: &Changes) {
        if !found.0.is_empty() {
            self.journal.since_totals.merge(found, 1);
            self.save_at = Some(Instant::now());
        }
    }

    fn note(&mut self, changes: Changes, from: SystemTime, to: SystemTime) {
        let Journal { begins, epochs, ends, .. } = &mut self.journal;
        // Merging relies on the epochs being in order, and a clock may be set back by a little.
        let to = epochs.last().map_or(to, |last| to.max(last.to));
        epochs.push(Epoch {
            from: from.min(to),
            to,
            changes,
            passages: PosixPermissions::of_restricted_ancestors(&self.root).collect(),
        });
        *ends = Some(to);
        let since = |then: SystemTime| to.duration_since(then).unwrap_or_default();
        epochs.dedup_by(|later, earlier| {
            let is_short =
                since(earlier.from).saturating_sub(since(later.to)) < since(later.to) / GRAIN;
            if is_short {
                earlier.changes.merge(&later.changes, 1);
                earlier.passages.append(&mut later.passages);
                earlier.to = later.to;
            }
            is_short
        });
        let mut cells: usize = epochs.iter().map(|epoch| epoch.changes.len()).sum();
        while epochs.first().is_some_and(|oldest| cells > MAX_CELLS || since(oldest.to) > LONGEST) {
            let oldest = epochs.remove(0);
            (cells, *begins) = (cells - oldest.changes.len(), Some(oldest.to));
        }
        // The larger it is, the less often it is written.
        let delay = Duration::from_secs(30 + cells as u64 / 200);
        self.save_at.get_or_insert_with(|| Instant::now() + delay);
    }

    /// Notes whatever the snapshot, which is as of `now`, has that the history does not know of.
    pub fn catch_up(&mut self, snapshot: &Snapshot, now: SystemTime) -> Result<(), CatalogDamaged> {
        let now = self.correct(now);
        let known = envelope::load::<Totals>(&self.dir).inspect_err(|error| warn!("{error}"));
        let known = known.unwrap_or_default().filter(|totals| totals.0 == self.journal.totals);
        let (totals, mut unknown) = (totals_of(snapshot)?, Changes::default());
        if let Some(known) = known {
            // Parts end at the same directories where little has changed, and cancel unread.
            let [new, old] =
                [&totals, &known].map(|totals| totals.1.iter().collect::<foldhash::HashSet<_>>());
            let parts = new
                .difference(&old)
                .map(|part| (part, 1))
                .chain(old.difference(&new).map(|part| (part, -1)));
            let mut parts: Vec<_> = parts.collect();
            parts.sort_by_cached_key(|(part, _)| unpack(part).0.pop_first().map(|(dir, _)| dir));
            parts.into_iter().for_each(|(part, sign)| unknown.merge(&unpack(part), sign));
            unknown.merge(&self.journal.since_totals, -1);
            if unknown.0.is_empty() {
                return Ok(());
            }
            self.note(unknown, self.journal.ends.unwrap_or(now), now);
        } else {
            // With nothing to compare it with, nothing before now can be vouched for.
            (self.journal.begins, self.journal.epochs) = (Some(now), Vec::new());
        }
        self.rebase(&totals, now);
        Ok(())
    }

    fn rebase(&mut self, totals: &Totals, now: SystemTime) {
        self.trouble = envelope::save(&self.dir, totals).err().map(|error| error.to_string());
        if self.trouble.is_none() {
            (self.journal.totals, self.journal.since_totals, self.journal.ends) =
                (totals.0, Changes::default(), Some(now));
            self.save_at = Some(Instant::now());
            self.save();
        }
    }

    /// Does the writing that is due.
    pub fn tend(&mut self, snapshot: &Snapshot, now: SystemTime) -> Result<(), CatalogDamaged> {
        let now = self.correct(now);
        if self.save_at.is_some_and(|time| time <= Instant::now()) {
            if self.journal.since_totals.len() > MAX_CELLS / 4 || self.trouble.is_some() {
                self.rebase(&totals_of(snapshot)?, now);
            }
            self.save();
        }
        Ok(())
    }

    pub fn save(&mut self) {
        // The file must agree with the clock that the next start will find.
        self.now();
        if self.save_at.take().is_some() {
            self.trouble =
                envelope::save(&self.dir, &self.journal).err().map(|error| error.to_string());
            self.save_at = self.trouble.as_ref().map(|_| Instant::now() + Duration::from_secs(60));
        }
    }
}

fn unpack(part: &[u8]) -> Changes {
    let mut bytes = Vec::new();
    let unpacked = super::block::unpack(part, &mut bytes).ok();
    unpacked.and_then(|()| postcard::from_bytes(&bytes).ok()).unwrap_or_default()
}

/// Parts end at directories that are picked by a hash, so that a change alters only its own.
fn totals_of(snapshot: &Snapshot) -> Result<Totals, CatalogDamaged> {
    let (mut parts, mut part) = (Vec::new(), Changes::default());
    let mut close = |part: Changes| {
        parts.push(lz4_flex::compress_prepend_size(&postcard::to_stdvec(&part).unwrap_or_default()))
    };
    let mut last = None;
    for row in snapshot.rows() {
        let row = row?;
        if last.as_ref() != Some(&row.dir) && crc32fast::hash(&row.dir).is_multiple_of(128) {
            close(std::mem::take(&mut part));
        }
        part.follow(Change::Came(&row));
        last = Some(row.dir);
    }
    close(part);
    Ok(Totals(rand::random(), parts))
}
