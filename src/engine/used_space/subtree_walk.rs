//! Runs `du` over subtrees of one file system, with the ordinary walk and its sampling.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use jiff::ZonedDateTime;

use super::findings::Findings;
use super::investigation::Investigation;
use super::mount_tree::MountTree;
use super::subtrees::Subtree;
use super::time_limit::TimeLimit;
use super::total::Total;
use crate::base::path;
use crate::engine::sampling;
use crate::engine::walk::{
    FileTree, LocatedStartDirs, StartDir, WalkContext, WalkControl, has_vanished,
};
use crate::query::shorthand::{self, DuGroupBy, SizeMeasure};
use crate::query::{Answer, PartialResult, QueryError};

/// The subtrees that a walk is to read, after their tops have been looked up.
#[derive(Clone, Default)]
pub struct SubtreeWalk {
    start_dirs: Vec<Arc<StartDir>>,
    /// The space that each top takes itself, by its real path.
    pub own_bytes_by_top: BTreeMap<Vec<u8>, u64>,
}

/// The totals that a walk found, by the real paths of the directories.
pub struct TotalsByDir {
    pub totals: BTreeMap<Vec<u8>, Total>,
    is_exact: bool,
}

impl TotalsByDir {
    fn from_answer(answer: &Answer) -> Self {
        let rows = answer.rows.iter();
        let totals = rows
            .filter_map(|row| Some((row.cells[0].as_text()?.to_vec(), Total::from_du_row(row))))
            .collect();
        Self { totals, is_exact: answer.is_exact }
    }

    /// Returns the total of the subtree with this top.
    pub fn of(&self, top: &[u8]) -> Total {
        let without_row = if self.is_exact { Total::default() } else { Total::UNKNOWN };
        self.totals.get(top).copied().unwrap_or(without_row)
    }
}

/// How a walk is run.
pub struct WalkOptions<'a> {
    /// How many levels of directories below the tops get totals of their own.
    pub depth: u32,
    pub limit: &'a TimeLimit,
    /// Receives the running estimates, and returns whether one is good enough to stop at. If this
    /// is `None`, the walk runs until it is done or its time is up.
    pub is_good_enough: Option<&'a dyn Fn(&TotalsByDir) -> bool>,
}

impl SubtreeWalk {
    /// Looks up the top of each subtree in `tree`. Those that cannot be reached are left out, and
    /// count as unreadable.
    pub fn prepare(
        investigation: &Investigation<'_>,
        tree: &MountTree,
        subtrees: &[Subtree],
        findings: &mut Findings,
    ) -> io::Result<Self> {
        let tree = tree.clone();
        let tops: Vec<Vec<u8>> = subtrees.iter().map(|subtree| subtree.real_path.clone()).collect();
        let look_up_all = move || Ok(tops.iter().map(|top| tree.stat_top(top)).collect::<Vec<_>>());
        let lookups = investigation.limit.call(look_up_all)?;

        let mount = investigation.mount;
        let mut walk = Self::default();
        for (subtree, lookup) in subtrees.iter().zip(lookups) {
            let (kind, attributes) = match lookup {
                Ok(found) => found,
                Err(error) => {
                    findings.unreadable_dir_count += u64::from(!has_vanished(&error));
                    continue;
                }
            };
            let mut start = StartDir {
                display_path: subtree.real_path.clone(),
                real_path: subtree.real_path.clone(),
                failure_domain: mount.mount_point[..].into(),
                kind,
                depth_below_queried_path: 0,
                device: attributes.device,
                file_system_id: mount.device_number(),
                file_system_type: mount.file_system_type.clone(),
                path_in_file_system: subtree.path_in_file_system.clone(),
                is_mount_point: false,
                are_all_boundaries_mounts: false,
                is_ext4: mount.file_system_type == "ext4",
                is_remote: false,
                bind_mounts: Vec::new(),
                skipped_names_by_dir: Default::default(),
                unentered_mounts: Vec::new(),
            };
            for nested_top in &subtree.nested_tops {
                start.skip_path(&path::join(&subtree.real_path, nested_top));
            }
            walk.own_bytes_by_top.insert(subtree.real_path.clone(), attributes.allocated_bytes);
            walk.start_dirs.push(Arc::new(start));
        }
        Ok(walk)
    }

    /// Adds up the subtrees as `tree` shows them. The totals are estimates if the time runs out.
    pub fn run(
        &self,
        tree: impl FileTree,
        options: &WalkOptions<'_>,
        findings: &mut Findings,
    ) -> Result<TotalsByDir, QueryError> {
        let WalkOptions { depth, limit, is_good_enough } = *options;
        if limit.is_over() || self.start_dirs.is_empty() {
            let is_exact = self.start_dirs.is_empty();
            return Ok(TotalsByDir { totals: BTreeMap::new(), is_exact });
        }
        let by = DuGroupBy::Directory { depth };
        let mut plan = shorthand::du_plan(&[by], SizeMeasure::Allocated, &ZonedDateTime::now());
        plan.budget.timeout = limit.time_left();
        plan.budget.wants_running_estimates = is_good_enough.is_some();
        let plan = Arc::new(plan);
        let located =
            LocatedStartDirs { start_dirs: self.start_dirs.clone(), ..Default::default() };
        let context = Arc::new(WalkContext::new(tree, plan.clone(), "", located, Vec::new()));

        let mut should_continue = |estimate: PartialResult| {
            let (Some(is_good_enough), Ok(answer)) =
                (is_good_enough, Answer::running_estimate(estimate, &plan))
            else {
                return true;
            };
            !is_good_enough(&TotalsByDir::from_answer(&answer))
        };
        let mut control = WalkControl {
            deadline: limit.deadline,
            is_stopped: &|| limit.is_interrupted(),
            emit_rows: &mut |_| {},
            on_running_estimate: &mut should_continue,
        };
        let answer = Answer::new(sampling::walk_or_sample(&context, &mut control)?, &plan)?;

        findings.cost.merge(answer.cost);
        for report in &answer.node_reports {
            findings.unreadable_dir_count += report.unreadable_dir_count;
        }
        limit.record_hang_in(&answer);
        Ok(TotalsByDir::from_answer(&answer))
    }
}
