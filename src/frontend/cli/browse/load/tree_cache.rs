//! Keeps the totals of every directory in a local tree, so that a step down does not read it again.
//!
//! Without a node there is no catalog. So once the first screen of a tree is shown, one `du` of
//! unlimited depth runs in the background, and later screens take their rows from its answer. If
//! that answer is too large to hold, each step reads the directory that it opens.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use jiff::{Timestamp, ZonedDateTime};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::plans::{add_aggregate_column, is_not_a_directory};
use super::rows::key_of_totals;
use super::runner::PlanRunner;
use crate::base::path;
use crate::frontend::cli::browse::settings::LoadOptions;
use crate::query::shorthand::{self, DuGroupBy, SizeMeasure, kind_equals_expr};
use crate::query::{
    AggregateFunction, Answer, AnswerRow, Column, EntryKind, Expr, NodeReport, Op, Plan, QueryCost,
    Value,
};

#[derive(Default)]
pub struct TreeCache {
    trees: Mutex<Vec<CachedTree>>,
}

struct CachedTree {
    top: Vec<u8>,
    /// This is set once the tree has been read.
    totals: Arc<OnceLock<TreeTotals>>,
    /// The directories that the user has asked to read again since.
    stale_dirs: Vec<Vec<u8>>,
    _cancel_on_drop: DropGuard,
}

struct TreeTotals {
    /// The totals of each directory, under the path of its parent.
    by_parent: HashMap<Vec<u8>, Vec<DirectoryTotals>>,
    node_reports: Vec<NodeReport>,
    read_at: Timestamp,
}

/// The totals of everything beneath one directory. Each name of a hard-linked file counts for an
/// equal part of its size.
struct DirectoryTotals {
    path: Vec<u8>,
    allocated_bytes: f64,
    apparent_bytes: f64,
    files: f64,
    latest_mtime: f64,
    has_hard_links: bool,
}

/// What the cache knows in place of the answer to `du -d 1`.
pub struct CachedAnswer {
    /// This is marked as inexact if reading the directory itself could give other figures.
    pub answer: Answer,
    pub read_at: Timestamp,
}

impl TreeCache {
    /// Starts to read each of these trees that is new, and forgets all other trees.
    pub fn keep_only(&self, tops: &[&[u8]], runner: &Arc<PlanRunner>) {
        let mut trees = self.trees.lock();
        trees.retain(|tree| tops.contains(&&tree.top[..]));
        for &top in tops {
            if trees.iter().all(|tree| tree.top != top) {
                trees.push(CachedTree::start_reading(top, runner.clone()));
            }
        }
    }

    /// Records that the totals of this directory, and so of those above and below it, are outdated.
    pub fn mark_stale(&self, dir: &[u8]) {
        let mut trees = self.trees.lock();
        trees.retain(|tree| tree.top != dir);
        for tree in trees.iter_mut() {
            tree.stale_dirs.push(dir.to_vec());
        }
    }

    /// Returns the totals of a directory and of its subdirectories, if they have been read.
    pub fn totals_in(&self, dir: &[u8], options: LoadOptions) -> Option<CachedAnswer> {
        let overlaps = |other: &Vec<u8>| path::is_within(dir, other) || path::is_within(other, dir);
        let mut candidates = Vec::new();
        for tree in self.trees.lock().iter() {
            candidates.push((tree.totals.clone(), tree.stale_dirs.iter().any(overlaps)));
        }
        // The lock is released by now, since the thread that draws the screen takes it too.
        candidates.into_iter().find_map(|(totals, is_stale)| {
            let mut cached = totals.get()?.answer_for(dir, options)?;
            cached.answer.is_exact &= !is_stale;
            Some(cached)
        })
    }
}

impl CachedTree {
    fn start_reading(top: &[u8], runner: Arc<PlanRunner>) -> Self {
        let totals = Arc::new(OnceLock::new());
        let cancellation = CancellationToken::new();
        let tree = Self {
            top: top.to_vec(),
            totals: totals.clone(),
            stale_dirs: Vec::new(),
            _cancel_on_drop: cancellation.clone().drop_guard(),
        };
        let plan = whole_tree_plan(top);
        // If the thread cannot start or the plan fails, the cache stays empty. Each screen then
        // runs its own plan, which reports any error that matters.
        let _ = std::thread::Builder::new().spawn(move || {
            if let Ok(read) = TreeTotals::read(&runner, plan, &cancellation) {
                totals.get_or_init(|| read);
            }
        });
        tree
    }
}

/// Returns the plan whose columns are the fields of [`DirectoryTotals`], in their order.
fn whole_tree_plan(top: &[u8]) -> Plan {
    let has_several_names = Expr::call(Op::Gt, [Expr::Column(Column::Links), Expr::int(1)]);
    let is_hard_linked = Expr::call(Op::And, [has_several_names, is_not_a_directory()]);
    let share_of = |column| {
        let part = Expr::call(Op::Divide, [Expr::Column(column), Expr::Column(Column::Links)]);
        Expr::call(Op::Case, [is_hard_linked.clone(), part, Expr::Column(column)])
    };
    let apparent_share = [kind_equals_expr(EntryKind::Dir), Expr::int(0), share_of(Column::Size)];

    let by = DuGroupBy::Directory { depth: u32::MAX };
    let mut plan = shorthand::du_plan(&[by], SizeMeasure::Allocated, &ZonedDateTime::now());
    plan.search_paths = vec![top.to_vec()];
    plan.sort_keys.clear();
    plan.output_columns.truncate(1);
    if let Some(grouping) = &mut plan.grouping {
        grouping.aggregates.clear();
    }
    add_aggregate_column(&mut plan, AggregateFunction::Sum, share_of(Column::Allocated));
    add_aggregate_column(&mut plan, AggregateFunction::Sum, Expr::call(Op::Case, apparent_share));
    add_aggregate_column(&mut plan, AggregateFunction::Sum, kind_equals_expr(EntryKind::File));
    add_aggregate_column(&mut plan, AggregateFunction::Max, Expr::Column(Column::Mtime));
    add_aggregate_column(&mut plan, AggregateFunction::Max, is_hard_linked);
    plan
}

impl TreeTotals {
    fn read(runner: &PlanRunner, plan: Plan, cancellation: &CancellationToken) -> Result<Self> {
        let read_at = Timestamp::now();
        let answer = runner.run(plan, &[], cancellation, &|_| {})?;
        let mut by_parent: HashMap<Vec<u8>, Vec<DirectoryTotals>> = HashMap::new();
        for row in answer.rows {
            let figure = |index: usize| row.cells.get(index).and_then(Value::as_f64).unwrap_or(0.0);
            let totals = DirectoryTotals {
                path: key_of_totals(&row).to_vec(),
                allocated_bytes: figure(1),
                apparent_bytes: figure(2),
                files: figure(3),
                latest_mtime: figure(4),
                has_hard_links: figure(5) > 0.0,
            };
            by_parent.entry(path::ancestor(&totals.path, 1).to_vec()).or_default().push(totals);
        }
        Ok(Self { by_parent, node_reports: answer.node_reports, read_at })
    }

    fn answer_for(&self, dir: &[u8], options: LoadOptions) -> Option<CachedAnswer> {
        let siblings = self.by_parent.get(path::ancestor(dir, 1))?;
        let own = siblings.iter().find(|totals| totals.path == dir)?;
        // The directory `/` is its own parent, and so is among its own children.
        let children = self.by_parent.get(dir).into_iter().flatten();
        let children = children.filter(|child| child.path != dir);
        let rows = children.chain([own]).map(|totals| totals.to_answer_row(options)).collect();

        // `du` counts a hard-linked file in full under one of the names that it meets, so its
        // figures depend on where it starts.
        let mut is_exact = !own.has_hard_links;
        let mut node_reports = self.node_reports.clone();
        for report in &mut node_reports {
            // A problem that was only counted may or may not lie within this directory.
            is_exact &= report.unreadable_dir_count == report.listed_path_problems.len() as u64;
            is_exact &= report.unlisted_skipped_mount_count == 0;
            report.listed_path_problems.retain(|problem| path::is_within(&problem.path, dir));
            report.unreadable_dir_count = report.listed_path_problems.len() as u64;
            report.skipped_mounts.retain(|mount| path::is_within(&mount.path, dir));
        }
        let answer = Answer { rows, is_exact, node_reports, cost: QueryCost::default() };
        Some(CachedAnswer { answer, read_at: self.read_at })
    }
}

impl DirectoryTotals {
    /// Returns the row that `totals_plan` would give for this directory.
    fn to_answer_row(&self, options: LoadOptions) -> AnswerRow {
        let bytes =
            if options.uses_apparent_size { self.apparent_bytes } else { self.allocated_bytes };
        let mut cells = vec![Value::text(&self.path[..])];
        cells.extend([bytes.round(), self.files, self.latest_mtime].map(Value::from_f64));
        AnswerRow { cells, confidence_intervals: Vec::new() }
    }
}
