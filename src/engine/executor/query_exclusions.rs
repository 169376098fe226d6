//! Applies the `--exclude` globs of one query on a node, whose catalogs do hold the excluded entries.
//!
//! A walk tests each name against the globs. A catalog answers from totals that it has kept for whole
//! blocks of entries. So the excluded entries are searched for first, and are then skipped just as
//! mount points are.

use std::sync::Arc;

use crate::base::path;
use crate::engine::catalog::{self, CatalogQuery, CatalogView};
use crate::engine::walk::{LocatedStartDirs, PathRequest, StartDir, WalkControl, is_excluded};
use crate::query::{
    Column, Expr, HardLinkCounting, Op, Pattern, Plan, QueryError, Source, Value, shorthand,
};

/// The most entries that are skipped in the catalog of one start directory. Each splits the scan of
/// a block, so a directory with more of them is walked instead.
const MAX_SKIPPED_ENTRIES: usize = 50_000;

const GROWTH_WARNING: &str = "The history does not keep the names of files, so --exclude leaves out \
    directories, and files only by their extension, as in '*.log'.";

/// Removes and returns the requests for roots that the query excludes, so that they are not touched.
pub fn remove_excluded_roots(plan: &Plan, requests: &mut Vec<PathRequest>) -> Vec<PathRequest> {
    // A query without paths gives no directory below which a name applies, so there only a glob
    // that starts with a slash can exclude a root.
    let globs = plan.excluded_globs.iter();
    let absolute_globs: Vec<Pattern> =
        globs.filter(|glob| glob.is_anchored_at_root()).cloned().collect();
    let is_excluded_root = |request: &mut PathRequest| {
        let Some(root) = &request.root else { return false };
        let is_below_path = path::is_within(&root.path, &request.path)
            && is_excluded(&plan.excluded_globs, &root.path, &request.path);
        is_below_path
            || (request.query_path_index.is_none()
                && is_excluded(&absolute_globs, &root.path, b"/"))
    };
    requests.extract_if(.., is_excluded_root).collect()
}

/// Removes the excluded mounts from those that the answer will name as not entered.
pub fn remove_excluded_mounts(plan: &Plan, located: &mut LocatedStartDirs) {
    located.unentered_mounts.retain(|mount| {
        let queried_path = path::ancestor(&mount.problem.path, mount.depth_below_queried_path);
        !is_excluded(&plan.excluded_globs, &mount.problem.path, queried_path)
    });
}

/// Makes each view skip the entries that the query excludes, or removes the view if it cannot.
/// `views` has an element for each start directory, or none at all.
pub fn apply_to_catalog_views(
    query: CatalogQuery<'_>,
    views: &mut [Option<CatalogView>],
    located: &mut LocatedStartDirs,
) -> Result<(), QueryError> {
    if query.plan.excluded_globs.is_empty() {
        return Ok(());
    }
    // The history applies the globs itself, because it also holds directories that are gone.
    if matches!(query.plan.source, Source::Growth(_)) {
        located.warnings.push(GROWTH_WARNING.into());
        return Ok(());
    }
    let max_age = query.plan.budget.max_catalog_age;
    for (slot, start_dir) in views.iter_mut().zip(&mut located.start_dirs) {
        let Some(mut view) = slot.take() else { continue };
        if max_age.is_some_and(|age| !view.is_newer_than(age)) {
            continue;
        }
        let Some(excluded_paths) = find_excluded_paths(query, &view)? else { continue };
        let mut narrowed = StartDir::clone(start_dir);
        for excluded in excluded_paths {
            let parent = path::ancestor(&excluded, 1);
            if !is_excluded(&query.plan.excluded_globs, parent, &narrowed.display_path) {
                narrowed.skip_path(&excluded);
            }
        }
        *start_dir = Arc::new(narrowed);
        view.start_dir = start_dir.clone();
        *slot = Some(view);
    }
    Ok(())
}

/// Returns the paths beneath the view's start directory that match one of the query's globs. Returns
/// `None` if there are too many, or if the catalog is damaged.
fn find_excluded_paths(
    query: CatalogQuery<'_>,
    view: &CatalogView,
) -> Result<Option<Vec<Vec<u8>>>, QueryError> {
    let globs = query.plan.excluded_globs.iter().cloned();
    let mut matches: Vec<Expr> = globs.map(Expr::MatchesGlob).collect();
    // A lone glob is left bare, because a scan can then rule out blocks by the words in it.
    let filter = if matches.len() == 1 { matches.remove(0) } else { Expr::Call(Op::Or, matches) };
    let plan = Arc::new(Plan {
        filter: Some(filter),
        limit: Some(MAX_SKIPPED_ENTRIES as u64 + 1),
        ..shorthand::all_entries_plan([Column::Path])
    });
    let mut paths: Vec<Vec<u8>> = Vec::new();
    let mut control = WalkControl {
        deadline: None,
        is_stopped: &|| false,
        emit_rows: &mut |rows| {
            let to_path = |value: Value<'_>| value.as_text().map(<[u8]>::to_vec);
            paths.extend(rows.values().filter_map(to_path));
        },
        on_running_estimate: &mut |_| true,
    };
    let views = std::slice::from_ref(view);
    let search = CatalogQuery { plan: &plan, ..query };
    let scanned = catalog::scan_catalogs(views, search, HardLinkCounting::Once, &mut control)?;
    if scanned.is_err() || paths.len() > MAX_SKIPPED_ENTRIES {
        return Ok(None);
    }
    paths.retain(|found| *found != view.start_dir.display_path);
    Ok(Some(paths))
}
