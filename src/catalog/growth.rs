//! Runs a plan of `growth` over the histories of views.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashSet;

use super::block::Damaged;
use super::history::{Epoch, What};
use super::row;
use super::view::View;
use crate::query::shorthand::{self, Measure};
use crate::query::{Attributes, Charge, Collector, Entry, Kind, NodeReport, Partial, Plan, path};
use crate::tree::Viewer;

fn nanoseconds(time: SystemTime) -> i128 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128
}

/// What changed over the last `period`. An epoch that straddles its start counts whole.
pub fn growth(
    views: &[View],
    period: Duration,
    (plan, node, viewer): (&Arc<Plan>, &str, Option<&Viewer>),
) -> Result<Partial, Damaged> {
    let (now, measure) =
        (SystemTime::now(), shorthand::measure_of(plan).unwrap_or(Measure::Allocated));
    let since = now.checked_sub(period).unwrap_or(UNIX_EPOCH);
    let (mut collector, mut report) =
        (Collector::new(plan.clone(), None), NodeReport::answered(node));
    for view in views {
        let extent = view.extent(viewer).inspect_err(|Damaged| view.report_damage())?;
        extent.problems.into_iter().for_each(|(problem, _)| report.add_problem(problem));
        report.add_recency(view.recency);

        let history = view.catalog.history.lock();
        let epochs = || history.journal.epochs.iter().filter(|epoch| epoch.to > since);
        let mut hidden: HashSet<Vec<u8>> = extent.closed.into_iter().chain(view.fenced()).collect();
        for (dir, what, _) in epochs().flat_map(|epoch| epoch.changes.cells()) {
            if matches!((what, viewer), (What::Guard(guard), Some(viewer)) if !viewer.may_list(guard))
            {
                hidden.insert(dir.into());
            }
        }
        let mut shown = Vec::new();
        let mut add =
            |dir: &[u8], ext: &[u8], attributes: &Attributes, [bytes, files]: [i64; 2]| {
                let depth = view.write_path(dir, &mut shown) + 1;
                let name_offset = path::push(&mut shown, &[b"x.", ext].concat());
                let entry = Entry {
                    node,
                    path: &shown,
                    name_offset,
                    depth,
                    kind: Kind::File,
                    attributes,
                    witnessed: 0,
                };
                collector.add_totals(&entry, [(bytes.into(), 1), (files.into(), 1)]);
            };
        if plan.directory_depth().is_some() {
            add(&view.top, b"", &Attributes::default(), [0; 2]);
        }
        // Changes that the caller may not see must not show in the date either.
        let mut counts_from = since.max(history.journal.begins.unwrap_or(now));
        let was_reachable = |epoch: &&Epoch| {
            viewer.is_none_or(|viewer| epoch.passages.iter().all(|guard| viewer.may_search(guard)))
        };
        for epoch in epochs().filter(was_reachable) {
            for (dir, what, amounts) in epoch.changes.cells() {
                if let What::Usage { uid, gid, ext } = what
                    && row::is_within(dir, &view.top)
                    && !row::ancestors(dir).any(|dir| hidden.contains(dir))
                {
                    let attributes = Attributes {
                        uid: *uid,
                        gid: *gid,
                        mtime: nanoseconds(epoch.to),
                        ..Attributes::default()
                    };
                    add(dir, ext, &attributes, [amounts[measure as usize], amounts[2]]);
                    counts_from = counts_from.min(epoch.from);
                }
            }
        }
        let covered = now.duration_since(counts_from).unwrap_or_default();
        report.period = Some(report.period.map_or(covered, |other| other.min(covered)));
    }
    let mut partial = collector.take(Charge::InParts);
    partial.report(report);
    Ok(partial)
}
