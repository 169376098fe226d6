//! The part of a catalog that one start of a query covers, and that its caller may see.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use foldhash::HashSet;

use super::Catalog;
use super::block::{CatalogDamaged, Column};
use super::decoded_block::Page;
use super::rechecks::Freshness;
use super::row::{self, Mark, Row, Span};
use super::snapshot::{Snapshot, rows_in};
use crate::engine::walk::{StartDir, Viewer, describe_io_error};
use crate::query::{CatalogAge, EntryKind, PathProblem};

#[derive(Clone)]
pub struct CatalogView {
    pub start: Arc<StartDir>,
    pub recency: CatalogAge,
    /// The time since the entries that are known to change with no event were looked at.
    since_recheck: Duration,
    pub(super) catalog: Arc<Catalog>,
    pub(super) snapshot: Snapshot,
    /// The start's key as a directory, and its own row.
    pub(super) top: Vec<u8>,
    pub(super) own: Row,
}

/// What lies beneath a start, around what must not or could not be read.
#[derive(Default)]
pub struct Extent {
    pub spans: Vec<Span>,
    /// The keys of the directories that are closed to the caller.
    pub closed: HashSet<Vec<u8>>,
    /// Each with the depth of its directory.
    pub problems: Vec<(PathProblem, u32)>,
    pub not_entered: Vec<(PathProblem, u32)>,
}

impl Extent {
    /// Whether the directory lies within one that is closed to the caller, or `fenced` off.
    fn hides(&self, dir: &[u8], fenced: &HashSet<Vec<u8>>) -> bool {
        row::ancestors(dir).any(|dir| self.closed.contains(dir) || fenced.contains(dir))
    }
}

impl CatalogView {
    /// `None` unless the catalog has the start, as the kind of thing that it is now.
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        start: &Arc<StartDir>,
    ) -> Result<Option<Self>, CatalogDamaged> {
        let state = catalog.state.lock();
        let served = state.served.clone();
        let covered = state.start.clone();
        let silent_changes = state.silent_changes;
        drop(state);
        if let Some(covered) = covered.filter(|covered| !covered.covers(start)) {
            // A start on another file system is simply not this catalog's.
            if covered.file_system_id == start.file_system_id {
                catalog.are_mounts_in_doubt.store(true, Relaxed);
            }
            return Ok(None);
        }
        let served = served.filter(|_| !catalog.is_damaged.load(Relaxed));
        let (Some((snapshot, dates)), Some(top)) =
            (served, row::key_of(&start.real_path, &catalog.root.real_path))
        else {
            return Ok(None);
        };
        let own = snapshot.find(row::own_row(&top), &mut Page::default())?;
        // A clock that was set back makes the age unknown, and that must not pass for new.
        let age = |date: SystemTime| date.elapsed().unwrap_or_else(|ahead| ahead.duration());
        let recency = CatalogAge { age: age(dates.current), since_scan: age(dates.scanned) };
        let since_recheck = match silent_changes {
            Freshness::Current => Duration::ZERO,
            Freshness::CheckedAt(then) => then.elapsed().min(recency.since_scan),
            Freshness::LeftToScans => recency.since_scan,
        };
        let view = |own| Self {
            start: start.clone(),
            recency,
            since_recheck,
            catalog: catalog.clone(),
            snapshot,
            top,
            own,
        };
        Ok(own.filter(|own| own.kind == start.kind && !own.is_gap()).map(view))
    }

    pub fn is_newer_than(&self, max_age: Duration) -> bool {
        self.recency.age.max(self.since_recheck) < max_age
    }

    pub fn report_damage(&self) {
        self.catalog.report_damage();
    }

    /// Replaces `into` with the path that answers show for a directory, and returns its depth.
    pub(super) fn write_path(&self, dir: &[u8], into: &mut Vec<u8>) -> u32 {
        let below = dir.get(self.top.len()..).unwrap_or_default();
        row::write_path(&self.start.path, below, into);
        self.start.depth + row::levels(below)
    }

    /// The keys, as directories, of the entries that the walk would pass over.
    pub(super) fn fenced(&self) -> impl Iterator<Item = Vec<u8>> {
        self.start.skipped_names.iter().flat_map(|(dir, names)| {
            let dir =
                [&self.top[..], &row::key_of(dir, &self.start.path).unwrap_or_default()].concat();
            names.iter().map(move |name| row::inside((&dir, name)))
        })
    }

    pub(super) fn extent(&self, viewer: Option<&Viewer>) -> Result<Extent, CatalogDamaged> {
        let (mut extent, all) = (Extent::default(), Span::beneath(&self.top));
        if self.own.kind != EntryKind::Dir {
            return Ok(extent);
        }
        let fenced: HashSet<Vec<u8>> = self.fenced().collect();
        let hidden =
            fenced.iter().flat_map(|dir| [Span::only(row::own_row(dir)), Span::beneath(dir)]);
        let mut holes: Vec<Span> = hidden.chain([Span::only(row::own_row(b""))]).collect();
        let mut note = |extent: &mut Extent, key: row::Key<'_>, mark: &Mark| {
            let (dir, error) = match mark {
                Mark::Guarded(guard) if viewer.is_none_or(|viewer| viewer.may_list(guard)) => {
                    return;
                }
                Mark::Guarded(_) => (row::inside(key), libc::EACCES),
                Mark::Failed(error) => (key.0.to_vec(), *error),
                Mark::NotEntered(boundary) => {
                    holes.push(Span::only(key));
                    let dir = row::inside(key);
                    if !extent.hides(&dir, &fenced) {
                        let mut path = Vec::new();
                        let depth = self.write_path(&dir, &mut path);
                        extent.not_entered.push((boundary.to_problem(&path), depth));
                    }
                    return;
                }
                Mark::OnDevice(_) => return,
            };
            if extent.hides(&dir, &fenced) {
                return;
            }
            let (mut path, reason) =
                (Vec::new(), describe_io_error(&io::Error::from_raw_os_error(error)));
            let depth = self.write_path(&dir, &mut path);
            if extent.problems.last().is_none_or(|(last, _)| last.path != path) {
                extent.problems.push((PathProblem { path, reason }, depth));
            }
            if let Mark::Guarded(_) = mark {
                holes.push(Span::beneath(&dir));
                extent.closed.insert(dir);
            } else {
                holes.push(Span::only(key));
            }
        };
        if let Some(mark) = &self.own.mark {
            note(&mut extent, self.own.key(), mark);
        }
        let mut page = Page::default();
        for block in self.snapshot.blocks_in(&all) {
            if block.summary.has_failures || block.summary.has_guards && viewer.is_some() {
                let rows = rows_in(block, &all, &mut page)?;
                page.load_keys().and_then(|()| page.load(Column::Marks))?;
                let marks = page.marks.iter().filter(|(at, _)| rows.contains(&(*at as usize)));
                marks.for_each(|(at, mark)| note(&mut extent, page.key(*at as usize), mark));
            }
        }
        Ok(Extent { spans: all.without(holes), ..extent })
    }
}
