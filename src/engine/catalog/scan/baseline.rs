//! What catalogs remember of single directories, for a live sample to be compared with.

use std::sync::Arc;

use super::reader::{Reader, Terms};
use super::{Task, scan_catalogs};
use crate::engine::catalog::block::{CatalogDamaged, Column};
use crate::engine::catalog::decoded_block::Page;
use crate::engine::catalog::row::{self, Span};
use crate::engine::catalog::snapshot::rows_in;
use crate::engine::catalog::view::CatalogView;
use crate::engine::sampling::{self, BaselineDir, SamplingBaseline};
use crate::engine::walk::{FileTree, WalkContext, WalkControl};
use crate::query::{Collector, EntryKind, Groups, HardLinkCharging, Partial, QueryError};

struct Recall<'a> {
    views: &'a [CatalogView],
    reader: Reader<'a>,
    collector: Collector,
}

/// Runs a survey, which starts where `views` do, with them as its guide. `None` if they are no help.
pub fn sample_with_baseline<T: FileTree>(
    views: &[CatalogView],
    survey: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Option<Partial>, QueryError> {
    let plan = &survey.plan;
    let dirs = directories(views).ok().filter(|dirs| sampling::is_baseline_useful(plan, dirs));
    let Some(dirs) = dirs else { return Ok(None) };
    let total =
        scan_catalogs(views, (plan, &survey.node, None), HardLinkCharging::SplitEvenly, control)?;
    let Some(total) = total.ok().filter(|total| total.exact) else { return Ok(None) };
    let terms = Terms::new(plan, &survey.node);
    let collector = Collector::new(plan.clone(), None);
    let mut recall = Recall { views, reader: Reader::new(views, &terms), collector };
    sampling::estimate_from_baseline(survey, (&dirs, &total.groups), &mut recall, control).map(Some)
}

/// Every directory that holds anything, and each start.
fn directories(views: &[CatalogView]) -> Result<Vec<BaselineDir>, CatalogDamaged> {
    let (mut dirs, mut page) = (Vec::<BaselineDir>::new(), Page::default());
    for (start, view) in views.iter().enumerate() {
        let mut found = vec![BaselineDir {
            start_index: start,
            relative_path: Vec::new(),
            entries: 0,
            bytes: 0.0,
        }];
        for span in view.extent(None)?.spans {
            for block in view.snapshot.blocks_in(&span) {
                let rows = rows_in(block, &span, &mut page)?;
                page.load(Column::Runs).and_then(|()| page.load(Column::Size))?;
                for (dir, run) in page.runs() {
                    let run = page.attributes.get(run.start.max(rows.start)..run.end.min(rows.end));
                    let Some(run) = run.filter(|run| !run.is_empty()) else { continue };
                    let below = row::path_of(b"", &dir[view.top.len()..]);
                    if found.last().is_none_or(|last| last.relative_path != below) {
                        found.push(BaselineDir {
                            start_index: start,
                            relative_path: below,
                            entries: 0,
                            bytes: 0.0,
                        });
                    }
                    if let Some(last) = found.last_mut() {
                        last.entries += run.len() as u64;
                        last.bytes += run.iter().map(|entry| entry.size as f64).sum::<f64>();
                    }
                }
            }
        }
        dirs.append(&mut found);
    }
    Ok(dirs)
}

impl SamplingBaseline for Recall<'_> {
    fn dir_totals(&mut self, start: usize, below: &[u8]) -> Result<Groups, QueryError> {
        let view = &self.views[start];
        let dir = [&view.top[..], &row::key_of(below, b"").unwrap_or_default()].concat();
        let fenced: Vec<_> = view.fenced().map(|dir| Span::only(row::own_row(&dir))).collect();
        let own = Span::only(row::own_row(&dir));
        if below.is_empty() {
            self.reader.read_start(start, &Default::default(), &mut self.collector);
        }
        let inside = Span::directly_in(&dir).without(fenced);
        for (span, is_own) in inside
            .iter()
            .map(|span| (span, false))
            .chain((!below.is_empty()).then_some((&own, true)))
        {
            for block in view.snapshot.blocks_in(span) {
                let is_wanted = |kind| (kind == EntryKind::Dir) == is_own;
                self.reader
                    .read_some(Task { view: start, span, block }, is_wanted, &mut self.collector)
                    .map_err(|CatalogDamaged| {
                        view.report_damage();
                        super::damaged()
                    })?;
            }
        }
        Ok(self.collector.take_partial(HardLinkCharging::SplitEvenly).groups)
    }
}
