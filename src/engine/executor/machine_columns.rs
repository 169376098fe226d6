//! Binds the parts of a plan whose values only this machine can compute: `label('KEY')`, and the
//! columns `target`, `broken` and `mount`.
//!
//! No catalog stores these. A link is read when a query asks about it, since whether it is broken
//! can change without any event in its root.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::execution::locate_plan_paths;
use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::walk::{LinkReader, MountTable, StartDir, has_vanished};
use crate::query::{
    Column, ComputedValue, Entry, EntryFunction, EntryKind, Expr, NodeReport, Op, PartialResult,
    Plan, QueryError, Value,
};

const UNCHECKED_LINKS_WARNING: &str = "Some links could not be read or followed, so their target or \
    broken is NULL. They lead to a directory that may not be searched, or to a mount that is absent \
    or not responding.";

/// A plan in which everything that depends on this machine has been given a value.
pub struct BoundPlan {
    pub plan: Arc<Plan>,
    links: Option<Arc<QueriedLinks>>,
}

impl BoundPlan {
    pub fn new(
        executor: &Executor,
        plan: &Arc<Plan>,
        share: &QueryShare,
    ) -> Result<Self, QueryError> {
        let plan = with_labels_bound(executor, plan);
        let needs_real_paths =
            |column| matches!(column, Column::Target | Column::Broken | Column::Mount);
        if plan.source.yields_records() || !plan.reads_column_where(needs_real_paths) {
            return Ok(Self { plan, links: None });
        }

        let mut start_dirs = locate_plan_paths(executor, &plan, share)?.start_dirs;
        // One start directory may lie beneath another, and then the inner one holds the entry.
        start_dirs.sort_by_key(|start| Reverse(start.display_path.len()));
        let mounts = MountTable::read()
            .map_err(|error| QueryError::Failed(format!("cannot read the mount table: {error}")))?;
        let mount_point = MountPointColumn::new(&start_dirs, &mounts).into_expr();
        let links = Arc::new(QueriedLinks {
            start_dirs,
            reader: LinkReader::new(mounts, executor.viewer_of(&plan)),
            has_unchecked_link: AtomicBool::new(false),
        });
        let target = computed_from_path(LinkTargetColumn(links.clone()));
        let broken = computed_from_path(BrokenLinkColumn(links.clone()));
        let bound = plan.with_exprs_replaced(&|expr| match expr {
            Expr::Column(Column::Target) => Some(target.clone()),
            Expr::Column(Column::Broken) => Some(broken.clone()),
            Expr::Column(Column::Mount) => Some(mount_point.clone()),
            _ => None,
        });
        Ok(Self { plan: Arc::new(bound), links: Some(links) })
    }

    /// Adds a warning to the node's result if some link could not be checked.
    pub fn add_warnings_to(&self, partial: &mut PartialResult, node_name: &str) {
        if self.links.as_ref().is_some_and(|links| links.has_unchecked_link.load(Relaxed)) {
            let mut report = NodeReport::for_answering_node(node_name);
            report.add_warning(UNCHECKED_LINKS_WARNING.into());
            partial.add_node_report(report);
        }
    }
}

/// Returns the plan with each `label('KEY')` replaced by the node's label, or by NULL.
fn with_labels_bound(executor: &Executor, plan: &Arc<Plan>) -> Arc<Plan> {
    let is_label = |expr: &Expr| matches!(expr, Expr::Call(Op::Label, _));
    if !plan.exprs_including_subqueries().any(|expr| expr.any_subexpr(&is_label)) {
        return plan.clone();
    }
    let label_of = |arguments: &[Expr]| {
        let [Expr::Literal(Value::Text(key))] = arguments else { return None };
        executor.labels.get(str::from_utf8(key).ok()?)
    };
    Arc::new(plan.with_exprs_replaced(&|expr| {
        let Expr::Call(Op::Label, arguments) = expr else { return None };
        Some(label_of(arguments).map_or(Expr::Literal(Value::Null), |value| Expr::text(value)))
    }))
}

fn computed_from_path(function: impl EntryFunction + 'static) -> Expr {
    Expr::Computed(ComputedValue(Arc::new(function)), vec![Expr::Column(Column::Path)])
}

/// What the columns `target` and `broken` share during one query.
struct QueriedLinks {
    /// The start directories of the query, with the longest path first.
    start_dirs: Vec<Arc<StartDir>>,
    reader: LinkReader,
    has_unchecked_link: AtomicBool,
}

impl QueriedLinks {
    /// Returns what `inspect` finds for the link's real path, or `None` if it fails.
    fn inspect<T>(
        &self,
        link: &Entry<'_>,
        inspect: impl FnOnce(&LinkReader, &[u8]) -> io::Result<T>,
    ) -> Option<T> {
        let real_path = self.start_dirs.iter().find_map(|start| {
            let relative = path::strip_ancestor(link.path, &start.display_path)?;
            Some(path::join(&start.real_path, relative))
        })?;
        let outcome = inspect(&self.reader, &real_path);
        if outcome.as_ref().is_err_and(|error| !has_vanished(error)) {
            self.has_unchecked_link.store(true, Relaxed);
        }
        outcome.ok()
    }
}

struct LinkTargetColumn(Arc<QueriedLinks>);

impl EntryFunction for LinkTargetColumn {
    fn value_for(&self, entry: &Entry<'_>) -> Value<'_> {
        if entry.kind != EntryKind::Symlink {
            return Value::Null;
        }
        self.0.inspect(entry, LinkReader::read_target).map_or(Value::Null, Value::text)
    }
}

struct BrokenLinkColumn(Arc<QueriedLinks>);

impl EntryFunction for BrokenLinkColumn {
    fn value_for(&self, entry: &Entry<'_>) -> Value<'_> {
        if entry.kind != EntryKind::Symlink {
            return false.into();
        }
        self.0.inspect(entry, LinkReader::is_broken).into()
    }
}

/// The mounts that a query reads, with the longest `display_path` first.
struct MountPointColumn(Vec<MountedSubtree>);

/// A part of a query's tree that is on one mount.
struct MountedSubtree {
    /// The top of the subtree, as answers show it.
    display_path: Vec<u8>,
    mount_point: Vec<u8>,
}

impl MountPointColumn {
    fn new(start_dirs: &[Arc<StartDir>], mounts: &MountTable) -> Self {
        let mut subtrees = Vec::new();
        for start in start_dirs {
            // The only mounts that a walk enters are bind mounts of its own file system.
            let bind_points = start.bind_mounts.iter().map(|bind| &bind.mount_point);
            for display_path in bind_points.chain([&start.display_path]) {
                let relative = path::strip_ancestor(display_path, &start.display_path);
                let real_path = path::join(&start.real_path, relative.unwrap_or_default());
                subtrees.extend(mounts.visible_mount_at(&real_path).map(|mount| MountedSubtree {
                    display_path: display_path.clone(),
                    mount_point: mount.mount_point.clone(),
                }));
            }
        }
        subtrees.sort_by_key(|subtree| Reverse(subtree.display_path.len()));
        Self(subtrees)
    }

    /// Returns the column as an expression. With only one mount that is a constant, which spares a
    /// catalog scan from unpacking the paths.
    fn into_expr(self) -> Expr {
        match &self.0[..] {
            [first, rest @ ..]
                if rest.iter().all(|other| other.mount_point == first.mount_point) =>
            {
                Expr::Literal(Value::text(first.mount_point.clone()))
            }
            _ => computed_from_path(self),
        }
    }
}

impl EntryFunction for MountPointColumn {
    fn value_for(&self, entry: &Entry<'_>) -> Value<'_> {
        let subtree =
            self.0.iter().find(|subtree| path::is_within(entry.path, &subtree.display_path));
        subtree.map_or(Value::Null, |subtree| Value::borrowed_text(&subtree.mount_point))
    }
}
