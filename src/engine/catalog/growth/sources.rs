//! Chooses which root's growth history to use for each part of a directory.
//!
//! One root may lie within another on the same file system, and then both keep a history of the same
//! files. The longer history is used, so that adding a root never shortens the period of an answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::directory::GrowthQueryDir;
use crate::engine::catalog::block::CatalogDamaged;
use crate::engine::catalog::decoded_block::DecodedBlock;
use crate::engine::catalog::key;
use crate::engine::catalog::shared_state::{Catalog, CatchUpTarget, QUERY_CATCH_UP_TIMEOUT};
use crate::engine::catalog::view::CatalogView;
use crate::query::EntryKind;

/// A catalog whose history is used for one subtree of the directory that a growth query asks about.
pub struct SubtreeHistorySource {
    pub catalog: Arc<Catalog>,
    /// The key of the subtree, relative to the queried directory. It is empty for the whole directory.
    pub subtree_relative_key: Vec<u8>,
    /// The key of the same subtree in `catalog`.
    subtree_catalog_key: Vec<u8>,
    /// How far back the history goes, up to the period that the query asks for.
    covered_duration: Duration,
}

impl SubtreeHistorySource {
    fn new(
        catalog: Arc<Catalog>,
        subtree: Vec<u8>,
        subtree_in_catalog: Vec<u8>,
        period: Duration,
    ) -> Self {
        let covered_duration = catalog.history.lock().covered_duration().min(period);
        Self {
            catalog,
            subtree_relative_key: subtree,
            subtree_catalog_key: subtree_in_catalog,
            covered_duration,
        }
    }

    /// Converts a directory key of this source's catalog to one relative to the queried directory.
    /// Returns `None` if the key is outside this source's subtree.
    pub fn to_relative_key(&self, dir: &[u8]) -> Option<Vec<u8>> {
        key::is_within(dir, &self.subtree_catalog_key)
            .then(|| [&self.subtree_relative_key, &dir[self.subtree_catalog_key.len()..]].concat())
    }
}

/// Returns a source for the whole directory, followed by sources with longer histories of subtrees of
/// it. Each source comes after every source that encloses it.
pub fn choose_history_sources(
    directory: &GrowthQueryDir<'_>,
    period: Duration,
) -> Result<Vec<SubtreeHistorySource>, CatalogDamaged> {
    let view = directory.view;
    let mut outermost = SubtreeHistorySource::new(
        view.catalog.clone(),
        Vec::new(),
        directory.dir_key.clone(),
        period,
    );
    let mut nested = Vec::new();
    for sibling in view.catalog.other_catalogs_on_file_system(view.start_dir.file_system_id) {
        let sibling_path = &sibling.root.real_path;
        if let Some(key_in_sibling) = key::path_to_dir_key(&directory.real_path, sibling_path) {
            let has_start = CatalogView::new(&sibling, &view.start_dir).is_some();
            let source = SubtreeHistorySource::new(sibling, Vec::new(), key_in_sibling, period);
            if has_start && source.covered_duration > outermost.covered_duration {
                outermost = source;
            }
        } else if let Some(subtree) = key::path_to_dir_key(sibling_path, &directory.real_path)
            && dir_growth_includes_subtree(directory, &subtree)?
        {
            nested.push(SubtreeHistorySource::new(sibling, subtree, Vec::new(), period));
        }
    }

    nested.sort_by(|one, other| one.subtree_relative_key.cmp(&other.subtree_relative_key));
    let mut sources = vec![outermost];
    for source in nested {
        let enclosing = sources.iter().rfind(|outer| {
            key::is_within(&source.subtree_relative_key, &outer.subtree_relative_key)
        });
        if enclosing.is_some_and(|outer| source.covered_duration > outer.covered_duration) {
            let deadline = Instant::now() + QUERY_CATCH_UP_TIMEOUT;
            source.catalog.request_catch_up_and_wait(CatchUpTarget::PendingEvents, deadline);
            sources.push(source);
        }
    }
    Ok(sources)
}

/// Returns whether the directory's growth includes that of the subtree. A subtree that is excluded or
/// on another mount is not included, because the query has a separate start for it.
fn dir_growth_includes_subtree(
    directory: &GrowthQueryDir<'_>,
    subtree: &[u8],
) -> Result<bool, CatalogDamaged> {
    let view = directory.view;
    let dir = [&directory.dir_key[..], subtree].concat();
    let row = view
        .snapshot
        .find_row(key::row_key_of_dir(&dir), &mut DecodedBlock::default())
        .inspect_err(|_| view.mark_catalog_damaged())?;
    Ok(row.is_some_and(|row| row.kind == EntryKind::Dir)
        && !directory.is_subdir_forbidden_or_skipped(subtree))
}
