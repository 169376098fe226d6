//! The summary of a root that keeps no catalog, from a paced walk of its names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::root_keys::Draft;
use super::{Assignment, Desk, State};
use crate::engine::catalog::CatalogEntry;
use crate::engine::summary::{
    CountChange, Summary, SummaryDelta, SummaryKey, SummaryTag, SummaryTrust,
    for_each_unreadable_dir_key,
};
use crate::engine::walk::{self, PathRequest, PermissionCheckedTree, WalkContext, WalkControl};
use crate::query::{Column, EntryKind, InodeAttributes, PackedRows, Plan, Table, shorthand};

const NAMES_PER_SECOND: f64 = 100_000.0;
/// Between walks, as a multiple of the time that one takes, and at the least.
const REST: (u32, Duration) = (20, Duration::from_secs(2));
/// A walk that takes no longer is repeated for whoever waits for the summaries to settle.
const QUICK: Duration = Duration::from_millis(300);

/// Returns the last summary that it published.
pub fn run(desk: &Desk, assignment: &Assignment) -> Summary {
    let position = assignment.position;
    let mut last = Summary::default();
    for edition in 1.. {
        if let Some(part) = desk.state.lock().parts.get_mut(&position) {
            part.begun = edition;
        }
        let (began, mut draft) = (Instant::now(), walk(desk, assignment));
        let not_entered = draft.as_ref().map(Draft::not_entered).unwrap_or_default();
        let (took, trouble) = (began.elapsed(), draft.as_ref().and_then(Draft::trouble));
        let change = draft.as_mut().map(|draft| {
            let (summary, _) = draft.counters.commit();
            let delta =
                SummaryDelta::between(&std::mem::replace(&mut last, summary.clone()), &summary);
            (summary, delta)
        });
        let trust = if draft.take().is_some() {
            SummaryTrust::AsOf(began)
        } else {
            SummaryTrust::Incomplete
        };
        desk.publish(assignment, change, not_entered, |part| {
            (part.trust, part.edition, part.trouble) = (trust, edition, trouble);
            part.is_quick = took < QUICK;
        });
        let rest = desk.settings.rescan_interval.unwrap_or((took * REST.0).max(REST.1));
        let may_rest = |state: &mut State| {
            !state.is_ending(position) && state.parts[&position].awaited <= edition
        };
        desk.has_changed.wait_while_for(&mut desk.state.lock(), may_rest, rest);
        if desk.is_ending(assignment) {
            break;
        }
    }
    last
}

/// `None` if it cannot say what it has missed.
fn walk(desk: &Desk, assignment: &Assignment) -> Option<Draft> {
    let Assignment { root, reads_xml, .. } = assignment;
    let excludes = &desk.settings.excludes;
    let located =
        walk::locate_start_dirs(&[PathRequest::for_whole_root(root)], &[], excludes, None).ok()?;
    let start = located.starts.first().filter(|start| start.real_path == root.real_path)?.clone();
    let outputs = shorthand::output_columns([Column::Path, Column::Kind]);
    let plan = Arc::new(Plan { outputs, ..Plan::over(Table::Entries) });
    let survey = Arc::new(WalkContext::new(
        PermissionCheckedTree::new(None),
        plan,
        "",
        located,
        excludes.clone(),
    ));

    let (mut draft, began, mut names) = (Draft::new(*reads_xml), Instant::now(), 0);
    let mut emit = |rows: PackedRows| {
        for (path, kind) in rows.values().tuples() {
            let is_it = |it: &EntryKind| kind.as_text() == Some(it.name().as_bytes());
            let (path, kind) =
                (path.as_text().unwrap_or_default(), EntryKind::ALL.into_iter().find(is_it));
            let attributes = &InodeAttributes::default();
            let seen = CatalogEntry {
                path,
                kind: kind.unwrap_or(EntryKind::Symlink),
                attributes,
                is_unread: false,
                boundary: None,
            };
            draft.count(seen, CountChange::Add);
            draft.read(path, kind);
        }
        names += rows.len();
        let due = Duration::from_secs_f64(names as f64 / NAMES_PER_SECOND);
        std::thread::sleep(due.saturating_sub(began.elapsed()));
    };
    let is_stopped = &|| desk.is_ending(assignment);
    let mut control = WalkControl {
        deadline: None,
        is_stopped,
        emit_rows: &mut emit,
        review_estimate: &mut |_| true,
    };
    let mut partial =
        walk::run_full_walk(&survey, &mut control).ok().filter(|partial| partial.exact)?;

    let report = partial.nodes.pop().filter(|it| it.unreadable == it.problems.len() as u64)?;
    if report.not_entered_unnamed > 0 {
        return None;
    }
    for place in report.not_entered {
        draft.count_not_entered(place, CountChange::Add);
    }
    let mut others = vec![SummaryKey::tag(SummaryTag::NoAttributes)];
    report
        .problems
        .iter()
        .for_each(|it| for_each_unreadable_dir_key(&it.path, &mut |key| others.push(key)));
    draft.set_others(&start, others);
    Some(draft)
}
