//! Chooses which root's growth history to use for each part of a directory.
//!
//! One root may lie within another on the same file system, and then both keep a history of the same
//! files. The longer history is used, so that adding a root never shortens the period of an answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::directory::GrowthDir;
use crate::engine::catalog::block::CatalogDamaged;
use crate::engine::catalog::decoded_block::DecodedBlock;
use crate::engine::catalog::key;
use crate::engine::catalog::shared_state::{Catalog, CatchUpTarget, QUERY_CATCH_UP_TIMEOUT};
use crate::engine::catalog::view::CatalogView;
use crate::query::EntryKind;

/// A catalog whose history is used for one subtree of the directory that a growth query asks about.
pub struct HistorySource {
    pub catalog: Arc<Catalog>,
    /// The key of the subtree, relative to the queried directory. It is empty for the whole directory.
    pub subtree: Vec<u8>,
    /// The key of the same subtree in `catalog`.
    subtree_in_catalog: Vec<u8>,
    /// How far back the history goes, up to the period that the query asks for.
    covered_duration: Duration,
}

impl HistorySource {
    fn new(
        catalog: Arc<Catalog>,
        subtree: Vec<u8>,
        subtree_in_catalog: Vec<u8>,
        period: Duration,
    ) -> Self {
        let covered_duration = catalog.history.lock().covered_duration().min(period);
        Self { catalog, subtree, subtree_in_catalog, covered_duration }
    }

    /// Converts a directory key of this source's catalog to one relative to the queried directory.
    /// Returns `None` if the key is outside this source's subtree.
    pub fn to_relative_key(&self, dir: &[u8]) -> Option<Vec<u8>> {
        key::is_within(dir, &self.subtree_in_catalog)
            .then(|| [&self.subtree, &dir[self.subtree_in_catalog.len()..]].concat())
    }
}

/// Returns a source for the whole directory, followed by sources with longer histories of subtrees of
/// it. Each source comes after every source that encloses it.
pub fn choose_history_sources(
    directory: &GrowthDir<'_>,
    period: Duration,
) -> Result<Vec<HistorySource>, CatalogDamaged> {
    let view = directory.view;
    let mut outermost =
        HistorySource::new(view.catalog.clone(), Vec::new(), directory.key.clone(), period);
    let mut nested = Vec::new();
    for sibling in view.catalog.siblings_on_file_system(view.start.file_system_id) {
        let sibling_path = &sibling.root.real_path;
        if let Some(key_in_sibling) = key::path_to_dir_key(&directory.real_path, sibling_path) {
            let has_start = CatalogView::new(&sibling, &view.start).is_some();
            let source = HistorySource::new(sibling, Vec::new(), key_in_sibling, period);
            if has_start && source.covered_duration > outermost.covered_duration {
                outermost = source;
            }
        } else if let Some(subtree) = key::path_to_dir_key(sibling_path, &directory.real_path)
            && includes_subtree(directory, &subtree)?
        {
            nested.push(HistorySource::new(sibling, subtree, Vec::new(), period));
        }
    }

    nested.sort_by(|one, other| one.subtree.cmp(&other.subtree));
    let mut sources = vec![outermost];
    for source in nested {
        let enclosing =
            sources.iter().rfind(|outer| key::is_within(&source.subtree, &outer.subtree));
        if enclosing.is_some_and(|outer| source.covered_duration > outer.covered_duration) {
            let deadline = Instant::now() + QUERY_CATCH_UP_TIMEOUT;
            source.catalog.catch_up(CatchUpTarget::PendingEvents, deadline);
            sources.push(source);
        }
    }
    Ok(sources)
}

/// Returns whether the directory's growth includes that of the subtree. A subtree that is excluded or
/// on another mount is not included, because the query has a separate start for it.
fn includes_subtree(directory: &GrowthDir<'_>, subtree: &[u8]) -> Result<bool, CatalogDamaged> {
    let view = directory.view;
    let dir = [&directory.key[..], subtree].concat();
    let row = view
        .snapshot
        .find_row(key::row_key_of_dir(&dir), &mut DecodedBlock::default())
        .inspect_err(|_| view.report_damage())?;
    Ok(row.is_some_and(|row| row.kind == EntryKind::Dir) && !directory.is_hidden(subtree))
}
