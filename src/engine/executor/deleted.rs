//! The growth of a `PATH` that this node no longer has. The history of the nearest directory above
//! it remembers what it held.

use std::sync::Arc;
use std::time::Instant;

use super::Scope;
use crate::base::path;
use crate::cluster::hierarchy::Share;
use crate::engine::walk::{self, LocatedPaths, PathRequest, StartDir, Viewer};
use crate::query::{EntryKind, Partial, Plan, QueryError};

/// How many levels above a deleted directory one that still exists is looked for.
const MAX_LEVELS: usize = 64;

impl Scope {
    /// Returns a partial for each of a growth plan's paths that is gone and that a history remembers.
    pub(super) fn growth_of_deleted(
        &self,
        plan: &Arc<Plan>,
        share: &Share,
        viewer: &Option<Arc<Viewer>>,
        located: &LocatedPaths,
        deadline: Option<Instant>,
    ) -> Result<Vec<Partial>, QueryError> {
        let Some(period) = plan.growth else { return Ok(Vec::new()) };
        let requests = self.requests(plan, share, viewer);
        let mut deleted = Vec::new();
        for (position, given) in (0..).zip(&plan.paths) {
            if located.found_positions.contains(&position) {
                continue;
            }
            let own = requests.iter().filter(|request| request.position == Some(position));
            if let Some(start) = self.nearest_above(given, own.cloned().collect(), deadline)? {
                let relative = path::strip_ancestor(given, &start.path).unwrap_or_default();
                let real = path::join(&start.real_path, relative);
                deleted.push(Deleted { position, relative, real, start });
            }
        }

        // A path within another is counted with that one, so the outer ones come first.
        deleted.sort_by_key(|dir| dir.real.len());
        let mut counted: Vec<(u64, &[u8])> = located
            .starts
            .iter()
            .map(|start| (start.file_system_id, &start.real_path[..]))
            .collect();
        let mut partials = Vec::new();
        for Deleted { position, relative, real, start } in &deleted {
            let views = self.catalogs.views(std::slice::from_ref(start), None);
            let Some(Some(view)) = views.first() else { continue };
            let terms = (plan, self.node.as_str(), viewer.as_deref());
            let growth = view.growth_of_deleted(relative, period, terms).map_err(|_damaged| {
                QueryError::Failed("the catalog is damaged, and is being rebuilt; ask again".into())
            })?;
            let Some(mut partial) = growth else { continue };
            let covers = |&(file_system, outer): &(u64, &[u8])| {
                file_system == start.file_system_id && path::is_within(real, outer)
            };
            if counted.iter().any(covers) {
                partial = Partial::new(plan);
            }
            counted.push((start.file_system_id, real));
            partial.paths_found.insert(*position);
            partials.push(partial);
        }
        Ok(partials)
    }

    /// Returns the nearest directory above `given` that is within the root of one of its `requests`.
    fn nearest_above(
        &self,
        given: &[u8],
        mut requests: Vec<PathRequest>,
        deadline: Option<Instant>,
    ) -> Result<Option<Arc<StartDir>>, QueryError> {
        let roots = self.roots.as_deref().unwrap_or_default();
        for level in 1..=path::components(given).count().min(MAX_LEVELS) {
            let above = path::ancestor(given, level as u32);
            // A root beneath this directory does not hold it, and is left alone in case it hangs.
            requests.retain(|request| {
                let is_beneath = |root: &[u8]| root != above && path::is_within(root, above);
                !request.root.as_ref().is_some_and(|root| is_beneath(&root.path))
            });
            for request in &mut requests {
                request.path = above.to_vec();
            }
            let starts =
                walk::locate_start_dirs(&requests, roots, &self.excludes, deadline)?.starts;
            let is_above =
                |start: &Arc<StartDir>| start.path == above && start.kind == EntryKind::Dir;
            if let Some(start) = starts.into_iter().find(is_above) {
                return Ok(Some(start));
            }
        }
        Ok(None)
    }
}

struct Deleted<'a> {
    /// The position of the path in the plan.
    position: u32,
    /// The nearest directory above it that exists, and the way down from there.
    start: Arc<StartDir>,
    relative: &'a [u8],
    real: Vec<u8>,
}
