//! The files that one machine answers for, and running a plan over them.

mod deleted;
mod parts;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::{self, CatalogSet, CatalogView};
use super::similarity::indexer::SimilarityIndexers;
use super::walk::{
    self, DiskRowMode, KERNEL_BOOT_ID, LocatedPaths, MountTable, PathRequest,
    PermissionCheckedTree, Root, StartDir, SubmountPolicy, Viewer, WalkContext, WalkControl,
};
use super::{sampling, xml};
use crate::cluster::hierarchy::Share;
use crate::daemon::callers::Operators;
use crate::daemon::config;
use crate::query::{
    AttributeMask, EntryKind, Expr, HardLinkCharging, Op, Partial, PathProblem, Pattern, Plan,
    QueryError, ReferenceFile, SamplingMethod,
};
use parts::Parts;

/// Under a time limit, finding the starting points gets a quarter of it, or this if that is more.
const LEAST_TO_LOCATE: Duration = Duration::from_millis(40);

#[derive(Clone, Default)]
pub struct Scope {
    pub node: String,
    /// Without roots, any path that a plan names is in scope.
    pub roots: Option<Vec<Root>>,
    /// Without roots, whether the local disks that are mounted below a path are read too.
    pub cross_mounts: bool,
    /// Whether a path on a mount below a root counts as outside that root.
    pub refuses_mounts_below: bool,
    /// The paths of those whose XML documents may be read.
    pub xml_roots: Vec<Vec<u8>>,
    pub excludes: Vec<Pattern>,
    pub catalogs: Arc<CatalogSet>,
    pub shards: Arc<SimilarityIndexers>,
    pub operators: Operators,
}

/// Whether a catalog could answer: it has no `atime`, and the paper's methods are asked for by name.
pub fn suits_a_catalog(plan: &Plan) -> bool {
    plan.budget.sampling.method == SamplingMethod::Adaptive
        && !plan.exprs().any(|expr| expr.required_attributes().contains(AttributeMask::ATIME))
}

impl Scope {
    /// The whole of this machine, as this process may read it.
    pub fn local(excludes: Vec<Pattern>) -> Self {
        Self { node: config::default_node_name(), excludes, ..Self::default() }
    }

    /// Blocks until the plan has run, or `control` stops it.
    pub fn run(
        &self,
        plan: &Arc<Plan>,
        share: &Share,
        control: &mut WalkControl<'_>,
    ) -> Result<Partial, QueryError> {
        if plan.elements.is_some() {
            // Only a root can opt in to having its documents read.
            let mut scope = Self { refuses_mounts_below: true, ..self.clone() };
            scope
                .roots
                .iter_mut()
                .for_each(|all| all.retain(|it| self.xml_roots.contains(&it.path)));
            let viewer = self.operators.viewer_for(plan.caller.as_ref());
            let find = |plan: &_, control: &mut WalkControl<'_>| scope.run(plan, share, control);
            return xml::search_xml_files(plan, &self.node, viewer.as_ref(), control, find);
        }
        if let Some(ReferenceFile { machine, condition }) = &plan.reference_file {
            let is_remote = |root: &Root| {
                root.volume.as_ref().is_some_and(|it| !it.file_system.contains(&*KERNEL_BOOT_ID))
            };
            let may_see_it =
                *machine == *KERNEL_BOOT_ID || self.roots.iter().flatten().any(is_remote);
            let other = may_see_it.then(|| Expr::call(Op::Not, [condition.clone()]));
            let filter = plan
                .filter
                .clone()
                .into_iter()
                .chain(other)
                .reduce(|a, b| Expr::call(Op::And, [a, b]));
            return self.run(
                &Arc::new(Plan { filter, reference_file: None, ..Plan::clone(plan) }),
                share,
                control,
            );
        }
        let patience = plan.budget.timeout.map(|timeout| (timeout / 4).max(LEAST_TO_LOCATE));
        let deadline = patience.map(|patience| Instant::now() + patience);
        let viewer = self.operators.viewer_for(plan.caller.as_ref()).map(Arc::new);
        let mut located = self.locate(plan, share, &viewer, deadline)?;
        let roots = self.roots.as_deref().unwrap_or_default();
        let excludes =
            config::exclusions_for_start_dirs(&self.excludes, roots, &mut located.starts);
        let views = if suits_a_catalog(plan) {
            self.catalogs.views(&located.starts, plan.budget.max_age)
        } else {
            Vec::new()
        };
        let mut parts = Parts::new(plan, &self.node, &located);
        parts.extend(self.growth_of_deleted(plan, share, &viewer, &located, deadline)?);
        let remembered = self.consult(plan, &views, viewer.as_deref(), &mut located, control)?;

        let is_guided = viewer.is_none()
            && remembered.is_none()
            && plan.budget.is_limited()
            && plan.grouping.is_some()
            && plan.subqueries.is_empty();
        let guides = views
            .into_iter()
            .collect::<Option<Vec<CatalogView>>>()
            .filter(|views| is_guided && !views.is_empty());
        let survey = WalkContext::new(
            PermissionCheckedTree::new(viewer),
            plan.clone(),
            &self.node,
            located,
            excludes,
        );
        let survey = Arc::new(survey);
        parts.extend(remembered);
        let review = &mut |mut estimate: Partial| {
            estimate.add_report(survey.report_so_far());
            // An estimate that is too large is not shown, and the answer will fail in the same way.
            parts.estimate(estimate).map_or(true, &mut *control.review_estimate)
        };
        let control = &mut WalkControl {
            review_estimate: review,
            emit_rows: &mut *control.emit_rows,
            ..*control
        };
        let guided = guides
            .map(|views| catalog::sample_with_baseline(&views, &survey, control))
            .transpose()?;
        let live =
            guided.flatten().map_or_else(|| sampling::walk_or_sample(&survey, control), Ok)?;
        parts.finish(live)
    }

    /// Answers for the starts that catalogs can, and takes those out of `located`.
    fn consult(
        &self,
        plan: &Arc<Plan>,
        views: &[Option<CatalogView>],
        viewer: Option<&Viewer>,
        located: &mut LocatedPaths,
        control: &mut WalkControl<'_>,
    ) -> Result<Option<Partial>, QueryError> {
        let is_recent =
            |view: &&CatalogView| plan.budget.max_age.is_none_or(|most| view.is_newer_than(most));
        let mut usable: Vec<CatalogView> =
            views.iter().flatten().filter(is_recent).cloned().collect();
        let is_among = |views: &[CatalogView], start: &Arc<StartDir>| {
            views.iter().any(|view| Arc::ptr_eq(&view.start, start))
        };
        let terms = (plan, self.node.as_str(), viewer);
        if let Some(period) = plan.growth {
            usable.retain(|view| view.start.kind == EntryKind::Dir);
            let answer = catalog::query_growth(&usable, period, terms).ok();
            let lacking = located
                .starts
                .drain(..)
                .filter(|start| answer.is_none() || !is_among(&usable, start));
            located.problems.extend(lacking.map(|start| {
                let reason = match start.kind {
                    EntryKind::Dir => {
                        "it has no history, since it has no catalog yet or keeps none"
                    }
                    _ => "only directories have a history; ask about its parent",
                };
                PathProblem { path: start.path.clone(), reason: reason.into() }
            }));
            return Ok(answer);
        }
        // The names of one file must all be met by the same means, for it to be charged once.
        let live = located
            .starts
            .iter()
            .filter(|start| plan.sum_once_index().is_some() && !is_among(&usable, start));
        let read_live: Vec<u64> = live.map(|start| start.file_system_id).collect();
        usable.retain(|view| !read_live.contains(&view.start.file_system_id));
        if usable.is_empty() {
            return Ok(None);
        }
        let answer = match self.shards.search(&usable, plan, &self.node, viewer) {
            None => catalog::scan_catalogs(&usable, terms, HardLinkCharging::Once, control)?.ok(),
            found => found,
        };
        located.starts.retain(|start| answer.is_none() || !is_among(&usable, start));
        Ok(answer)
    }

    fn locate(
        &self,
        plan: &Plan,
        share: &Share,
        viewer: &Option<Arc<Viewer>>,
        deadline: Option<Instant>,
    ) -> Result<LocatedPaths, QueryError> {
        let mut requests = self.requests(plan, share, viewer);
        if self.cross_mounts {
            requests.extend(self.requests_for_disks_below(&requests)?);
        }
        walk::locate_start_dirs(
            &requests,
            self.roots.as_deref().unwrap_or_default(),
            &self.excludes,
            deadline,
        )
    }

    fn requests(
        &self,
        plan: &Plan,
        share: &Share,
        viewer: &Option<Arc<Viewer>>,
    ) -> Vec<PathRequest> {
        let paths = || (0..).map(Some).zip(&plan.paths);
        let mounts_below = match share {
            _ if self.refuses_mounts_below => SubmountPolicy::Refuse,
            Share::AllBut(_) => SubmountPolicy::OfferShared,
            Share::Only(_) => SubmountPolicy::Read,
        };
        let request = |position, path: &Vec<u8>| PathRequest {
            submount_policy: mounts_below,
            path: path.clone(),
            position,
            viewer: viewer.clone(),
            ..PathRequest::default()
        };
        let Some(roots) = &self.roots else {
            return paths().map(|(position, path)| request(position, path)).collect();
        };
        let mut requests = Vec::new();
        for root in roots {
            // A disk that a root has taken in counts as a directory of that root.
            let top = root.disk.as_ref().and_then(|disk| disk.part_of.as_ref());
            let whole = plan.paths.is_empty().then_some((None, top.unwrap_or(&root.path)));
            for (position, path) in paths().chain(whole) {
                let is_deferred = !share.includes(&root.path, position);
                if is_deferred && matches!(share, Share::Only(_)) {
                    continue;
                }
                let root = Some(root.clone());
                requests.push(PathRequest { root, is_deferred, ..request(position, path) });
            }
        }
        requests
    }

    /// For a query without a node, whose paths stand in for roots.
    fn requests_for_disks_below(
        &self,
        requests: &[PathRequest],
    ) -> Result<Vec<PathRequest>, QueryError> {
        let tops = walk::look_up_roots(
            requests.iter().map(|request| Root::unresolved(&request.path)).collect(),
        )?;
        let mounts = MountTable::read().unwrap_or_default();
        let mut more = Vec::new();
        for (top, request) in tops.iter().zip(requests) {
            for disk in top.root.disks_below(&mounts, &self.excludes, DiskRowMode::WithinTheRoot) {
                more.push(PathRequest { root: Some(disk), ..request.clone() });
            }
        }
        Ok(more)
    }
}
