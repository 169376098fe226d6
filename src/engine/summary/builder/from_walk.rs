//! The summary of a root that keeps no catalog, from a paced walk of its names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::root_keys::Draft;
use super::{Assignment, Desk, State};
use crate::engine::catalog::Sighting;
use crate::engine::summary::{Delta, Key, Sign, Summary, Tag, Trust, keys_of_unknown};
use crate::engine::walk::{self, Control, Guarded, Request, Survey};
use crate::query::{Attributes, Column, Kind, Plan, Rows, Table, shorthand};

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
            let delta = Delta::between(&std::mem::replace(&mut last, summary.clone()), &summary);
            (summary, delta)
        });
        let trust = if draft.take().is_some() { Trust::AsOf(began) } else { Trust::Open };
        desk.publish(assignment, change, not_entered, |part| {
            (part.trust, part.edition, part.trouble) = (trust, edition, trouble);
            part.is_quick = took < QUICK;
        });
        let rest = desk.settings.rescan.unwrap_or((took * REST.0).max(REST.1));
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
    let located = walk::locate(&[Request::for_whole(root)], &[], excludes, None).ok()?;
    let start = located.starts.first().filter(|start| start.real == root.real)?.clone();
    let outputs = shorthand::columns([Column::Path, Column::Kind]);
    let plan = Arc::new(Plan { outputs, ..Plan::over(Table::Entries) });
    let survey = Arc::new(Survey::new(Guarded::new(None), plan, "", located, excludes.clone()));

    let (mut draft, began, mut names) = (Draft::new(*reads_xml), Instant::now(), 0);
    let mut emit = |rows: Rows| {
        for (path, kind) in rows.values().tuples() {
            let is_it = |it: &Kind| kind.as_text() == Some(it.name().as_bytes());
            let (path, kind) =
                (path.as_text().unwrap_or_default(), Kind::ALL.into_iter().find(is_it));
            let attributes = &Attributes::default();
            let seen = Sighting {
                path,
                kind: kind.unwrap_or(Kind::Symlink),
                attributes,
                has_failed: false,
                boundary: None,
            };
            draft.count(seen, Sign::Add);
            draft.read(path, kind);
        }
        names += rows.len();
        let due = Duration::from_secs_f64(names as f64 / NAMES_PER_SECOND);
        std::thread::sleep(due.saturating_sub(began.elapsed()));
    };
    let is_stopped = &|| desk.is_ending(assignment);
    let mut control =
        Control { deadline: None, is_stopped, emit: &mut emit, review: &mut |_| true };
    let mut partial = walk::walk(&survey, &mut control).ok().filter(|partial| partial.exact)?;

    let report = partial.nodes.pop().filter(|it| it.unreadable == it.problems.len() as u64)?;
    if report.not_entered_unnamed > 0 {
        return None;
    }
    for place in report.not_entered {
        draft.count_not_entered(place, Sign::Add);
    }
    let mut others = vec![Key::tag(Tag::NoAttributes)];
    report.problems.iter().for_each(|it| keys_of_unknown(&it.path, &mut |key| others.push(key)));
    draft.set_others(&start, others);
    Some(draft)
}
