//! Reads a catalog's changes as the difference between two snapshots, so that it can be slow, or
//! miss any number of them, and never holds the keeper up.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use itertools::{EitherOrBoth, Itertools};

use super::block::CatalogDamaged;
use super::row::{self, Row};
use super::snapshot::Snapshot;
use super::{Catalog, Phase};
use crate::engine::walk::{StartDir, WalkBoundary};
use crate::query::{EntryKind, InodeAttributes};

pub struct CatalogFollower {
    catalog: Arc<Catalog>,
    seen: Snapshot,
    /// Of the catalog's state, when it was last looked at.
    pub revision: u64,
}

/// An entry or, if it `has_failed`, a path that was not read.
#[derive(Clone, Copy)]
pub struct CatalogEntry<'a> {
    pub path: &'a [u8],
    pub kind: EntryKind,
    pub attributes: &'a InodeAttributes,
    pub is_unread: bool,
    /// Set if it was not read because it is not to be entered.
    pub boundary: Option<WalkBoundary>,
}

/// What a follower has come to.
pub struct FollowerPosition {
    pub start: Option<Arc<StartDir>>,
    /// It has all changes until then, unless some are known to have been missed.
    pub current_as_of: Option<SystemTime>,
}

impl CatalogFollower {
    pub(super) fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, seen: Snapshot::default(), revision: 0 }
    }

    /// Until the catalog has news. After `patience` it is asked for some, and has as long again.
    pub fn wait_for_change(&self, patience: Duration) {
        let mut state = self.catalog.state.lock();
        let is_quiet = |state: &mut super::State| state.edition == self.revision;
        if self.catalog.has_answered.wait_while_for(&mut state, is_quiet, patience).timed_out() {
            self.catalog.ring();
            self.catalog.has_answered.wait_while_for(&mut state, is_quiet, patience);
        }
    }

    /// Shows each entry that has changed, as it was and as it is. `None` means that there is no
    /// catalog for now: all that was shown is to be forgotten.
    pub fn advance(
        &mut self,
        mut show: impl FnMut(Option<CatalogEntry<'_>>, Option<CatalogEntry<'_>>),
    ) -> Option<FollowerPosition> {
        let state = self.catalog.state.lock();
        let is_following = matches!(state.phase, Phase::Following(_));
        let (served, start) = (state.served.clone(), state.start.clone());
        self.revision = state.edition;
        drop(state);
        let old = std::mem::take(&mut self.seen);
        let (new, dates) = served.filter(|_| !self.catalog.is_damaged.load(Relaxed))?;
        if !Arc::ptr_eq(&old.0, &new.0) && self.compare(&old, &new, &mut show).is_err() {
            self.catalog.report_damage();
            return None;
        }
        self.seen = new;
        Some(FollowerPosition { start, current_as_of: is_following.then_some(dates.current) })
    }

    fn compare(
        &self,
        old: &Snapshot,
        new: &Snapshot,
        show: &mut impl FnMut(Option<CatalogEntry<'_>>, Option<CatalogEntry<'_>>),
    ) -> Result<(), CatalogDamaged> {
        let (went, came, mut path) = (old.without(new), new.without(old), Vec::new());
        let order = |old: &Result<Row, _>, new: &Result<Row, _>| match (old, new) {
            (Ok(old), Ok(new)) => old.key().cmp(&new.key()),
            _ => std::cmp::Ordering::Equal,
        };
        for pair in went.rows().merge_join_by(came.rows(), order) {
            let (old, new) = EitherOrBoth::left_and_right(pair);
            let (old, new) = (old.transpose()?, new.transpose()?);
            for row in old.iter().chain(&new).filter(|_| old != new).take(1) {
                self.write_path(row, &mut path);
                show(sighting(&path, old.as_ref()), sighting(&path, new.as_ref()));
            }
        }
        Ok(())
    }

    fn write_path(&self, row: &Row, into: &mut Vec<u8>) {
        row::write_path(&self.catalog.root.path, &row.dir, into);
        if row.key() != row::own_row(b"") {
            crate::base::path::push(into, &row.name);
        }
    }
}

fn sighting<'a>(path: &'a [u8], row: Option<&'a Row>) -> Option<CatalogEntry<'a>> {
    row.map(|row| CatalogEntry {
        path,
        kind: row.kind,
        attributes: &row.attributes,
        is_unread: row.is_gap(),
        boundary: row.boundary(),
    })
}
