//! Chooses which root's history speaks for each part of a directory.
//!
//! Two roots on one file system may lie one within the other, and then both keep a history of the
//! same files. The one that goes back further is used, so that adding a root never shortens a count.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Directory;
use crate::engine::catalog::block::CatalogDamaged;
use crate::engine::catalog::decoded_block::Page;
use crate::engine::catalog::view::CatalogView;
use crate::engine::catalog::{Catalog, LAST_CHANGES, row};
use crate::query::EntryKind;

/// A history, and the part of a directory that it speaks for.
pub struct Source {
    pub catalog: Arc<Catalog>,
    /// The key of that part, relative to the directory. It is empty for the whole.
    pub below: Vec<u8>,
    /// The key of that part in `catalog`.
    top: Vec<u8>,
    /// How far back the history goes, up to the period that was asked for.
    length: Duration,
}

impl Source {
    fn new(catalog: Arc<Catalog>, below: Vec<u8>, top: Vec<u8>, period: Duration) -> Self {
        let length = catalog.history.lock().length().min(period);
        Self { catalog, below, top, length }
    }

    /// Turns a key of this source's catalog into one relative to the directory, if it is in this part.
    pub fn relative_key(&self, key: &[u8]) -> Option<Vec<u8>> {
        row::is_within(key, &self.top).then(|| [&self.below, &key[self.top.len()..]].concat())
    }
}

/// Returns a source for the whole directory, and then those that take over parts of it. Each comes
/// after any that encloses it.
pub fn of(directory: &Directory<'_>, period: Duration) -> Result<Vec<Source>, CatalogDamaged> {
    let view = directory.view;
    let mut whole = Source::new(view.catalog.clone(), Vec::new(), directory.key.clone(), period);
    let mut inner = Vec::new();
    for sibling in view.catalog.siblings_on(view.start.file_system_id) {
        if let Some(top) = row::key_of(&directory.real, &sibling.root.real_path) {
            let has_start = CatalogView::new(&sibling, &view.start)
                .inspect_err(|CatalogDamaged| sibling.report_damage())
                .is_ok_and(|found| found.is_some());
            let source = Source::new(sibling, Vec::new(), top, period);
            if has_start && source.length > whole.length {
                whole = source;
            }
        } else if let Some(below) = row::key_of(&sibling.root.real_path, &directory.real)
            && includes(directory, &below)?
        {
            inner.push(Source::new(sibling, below, Vec::new(), period));
        }
    }

    inner.sort_by(|one, other| one.below.cmp(&other.below));
    let mut sources = vec![whole];
    for source in inner {
        let enclosing = sources.iter().rfind(|outer| row::is_within(&source.below, &outer.below));
        if enclosing.is_some_and(|outer| source.length > outer.length) {
            source.catalog.catch_up(Instant::now() + LAST_CHANGES, false);
            sources.push(source);
        }
    }
    Ok(sources)
}

/// Whether the directory's own count takes in the one at `below`. If that is excluded, or on another
/// mount, it is a start of its own.
fn includes(directory: &Directory<'_>, below: &[u8]) -> Result<bool, CatalogDamaged> {
    let view = directory.view;
    let key = [&directory.key[..], below].concat();
    let found = view.snapshot.find(row::own_row(&key), &mut Page::default());
    let found = found.inspect_err(|CatalogDamaged| view.report_damage())?;
    Ok(found.is_some_and(|row| row.kind == EntryKind::Dir) && !directory.hides(below))
}
