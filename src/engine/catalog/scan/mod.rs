//! Runs a plan over views of catalogs.

mod baseline;
mod reader;
mod sums;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::block::{Block, CatalogDamaged};
use super::row::Span;
use super::view::CatalogView;
use crate::engine::walk::{CORE_COUNT, ThreadCollectors, Viewer, WalkControl};
use crate::query::{Collector, HardLinkCharging, NodeReport, Partial, Plan, QueryError};
pub use baseline::sample_with_baseline;
use reader::{Reader, Terms};

/// Fewer blocks than this are not worth another thread.
const BLOCKS_PER_THREAD: usize = 16;
/// Only the caller's thread passes streamed rows on. The others hold theirs, and stop helping at this much in all.
const MOST_BYTES_HELD: usize = 2 << 20;
const BATCH: usize = 64 << 10;

/// For each view and directory in it, a bit for each `EXISTS` that holds there.
type Witnesses = HashMap<(usize, Vec<u8>), u64>;

#[derive(Clone, Copy)]
struct Task<'a> {
    /// The position of the view.
    view: usize,
    span: &'a Span,
    block: &'a Arc<Block>,
}

/// The inner error comes only if no row has been passed on, so that the caller can turn to the disk.
pub fn scan_catalogs(
    views: &[CatalogView],
    (plan, node, viewer): (&Arc<Plan>, &str, Option<&Viewer>),
    charge: HardLinkCharging,
    control: &mut WalkControl<'_>,
) -> Result<Result<Partial, CatalogDamaged>, QueryError> {
    let mut scan = Scan {
        views,
        terms: Terms::new(plan, node),
        control,
        has_emitted: false,
        rows_left: plan.max_streamed_rows(),
    };
    match scan.run(viewer, charge) {
        Ok(partial) => partial.map(Ok),
        Err(CatalogDamaged) if !scan.has_emitted => Ok(Err(CatalogDamaged)),
        Err(CatalogDamaged) => Err(damaged()),
    }
}

fn damaged() -> QueryError {
    QueryError::Failed("the catalog is damaged, and is being rebuilt; ask again".into())
}

struct Scan<'a, 'c> {
    views: &'a [CatalogView],
    terms: Terms<'a>,
    control: &'a mut WalkControl<'c>,
    has_emitted: bool,
    rows_left: u64,
}

impl Scan<'_, '_> {
    fn run(
        &mut self,
        viewer: Option<&Viewer>,
        charge: HardLinkCharging,
    ) -> Result<Result<Partial, QueryError>, CatalogDamaged> {
        let (views, plan, mut report) =
            (self.views, self.terms.plan, NodeReport::answered(self.terms.node));
        let extent = |view: &CatalogView| {
            view.extent(viewer).inspect_err(|CatalogDamaged| view.report_damage())
        };
        let extents = views.iter().map(extent).collect::<Result<Vec<_>, _>>()?;
        let mut tasks = Vec::new();
        for (at, (view, extent)) in views.iter().zip(&extents).enumerate() {
            let selector = &self.terms.selector;
            let problems = extent.problems.iter().filter(|(it, depth)| {
                selector.all_subqueries_mask() != 0 || selector.may_select_below(&it.path, *depth)
            });
            problems.for_each(|(problem, _)| report.add_problem(problem.clone()));
            for (place, depth) in &extent.not_entered {
                if selector.may_select_at_or_below(&place.path, *depth) {
                    report.add_not_entered(place.clone());
                }
            }
            report.add_catalog_age(view.recency);
            for span in &extent.spans {
                tasks.extend(
                    view.snapshot
                        .blocks_in(span)
                        .iter()
                        .filter(|block| {
                            selector.all_subqueries_mask() != 0 || self.terms.may_match(block)
                        })
                        .map(|block| Task { view: at, span, block }),
                );
            }
        }

        let (collectors, witnesses) = (ThreadCollectors::new(plan), Mutex::<Witnesses>::default());
        let mut is_whole = self.terms.selector.all_subqueries_mask() == 0
            || self
                .share(&tasks, &collectors, &|reader, task, _| reader.witness(task, &witnesses))?;
        let witnesses = witnesses.into_inner();
        if is_whole {
            let (starts, mut reader) =
                (collectors.add_collector(), Reader::new(views, &self.terms));
            (0..views.len())
                .for_each(|view| reader.read_start(view, &witnesses, &mut starts.lock()));
            pass_on(&mut starts.lock(), self.control, &mut self.rows_left, &mut self.has_emitted);
            is_whole = self.share(&tasks, &collectors, &|reader, task, collector| {
                reader.read(task, &witnesses, collector)
            })?;
        }
        Ok(collectors.take_partial(charge).map(|mut partial| {
            partial.add_report(report);
            if !is_whole {
                partial.mark_stopped_early();
            }
            partial
        }))
    }

    /// Does the tasks on a thread for each core. Says whether it got through them.
    fn share(
        &mut self,
        tasks: &[Task<'_>],
        collectors: &ThreadCollectors,
        work: Work<'_>,
    ) -> Result<bool, CatalogDamaged> {
        let Self { views, terms, control, has_emitted, rows_left } = self;
        let (next, is_damaged, is_cut) =
            (AtomicUsize::new(0), AtomicBool::new(false), AtomicBool::new(false));
        let take_turns = |room, goes_on: &mut dyn FnMut(&mut Collector, usize) -> bool| {
            let (mut reader, collector) = (Reader::new(views, terms), collectors.add_collector());
            let mut collector = collector.lock();
            for turn in 0.. {
                if collector.rows.byte_len() > room {
                    break;
                }
                let Some(&task) = tasks.get(next.fetch_add(1, Relaxed)) else { break };
                if work(&mut reader, task, &mut collector).is_err() {
                    views[task.view].report_damage();
                    is_damaged.store(true, Relaxed);
                }
                if is_damaged.load(Relaxed)
                    || collectors.check_memory_limit().is_err()
                    || !goes_on(&mut collector, turn)
                {
                    is_cut.fetch_or(next.fetch_max(tasks.len(), Relaxed) < tasks.len(), Relaxed);
                }
            }
            std::mem::take(&mut collector.rows)
        };
        let (wanted, enough) = (terms.work(tasks) / BLOCKS_PER_THREAD, *rows_left);
        let help = || {
            take_turns(MOST_BYTES_HELD / *CORE_COUNT, &mut |own, _| {
                (own.rows.len() as u64) < enough
            })
        };
        let last_rows = std::thread::scope(|scope| {
            let helper = |_| std::thread::Builder::new().spawn_scoped(scope, help).ok();
            let helpers: Vec<_> = (1..if wanted > 1 { wanted.min(*CORE_COUNT) } else { 0 })
                .filter_map(helper)
                .collect();
            let mut rows = take_turns(usize::MAX, &mut |collector, turn| {
                let is_time_to_look = turn % 64 == 63;
                if is_time_to_look
                    || collector.rows.byte_len() >= BATCH
                    || collector.rows.len() as u64 >= *rows_left
                {
                    pass_on(collector, control, rows_left, has_emitted);
                }
                *rows_left > 0 && !(is_time_to_look && control.must_stop())
            });
            for helper in helpers {
                rows.append(
                    &mut helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                );
            }
            rows
        });
        if is_damaged.into_inner() {
            return Err(CatalogDamaged);
        }
        let mut last = Collector::new(terms.plan.clone(), None);
        last.rows = last_rows;
        pass_on(&mut last, control, rows_left, has_emitted);
        Ok(!is_cut.into_inner() || *rows_left == 0)
    }
}

type Work<'a> =
    &'a (dyn Fn(&mut Reader<'_>, Task<'_>, &mut Collector) -> Result<(), CatalogDamaged> + Sync);

fn pass_on(
    collector: &mut Collector,
    control: &mut WalkControl<'_>,
    rows_left: &mut u64,
    has_emitted: &mut bool,
) {
    let mut rows = std::mem::take(&mut collector.rows);
    rows.truncate(*rows_left as usize, collector.output_count());
    *rows_left -= rows.len() as u64;
    if !rows.is_empty() {
        *has_emitted = true;
        (control.emit_rows)(rows);
    }
}
