//! Divides the blocks of a catalog scan among threads, and streams the matching rows to the caller.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::block_task::BlockTask;
use super::reader::{BlockPlanEvaluator, SubqueryMatchMasksByDir};
use super::scan_plan::CatalogScanPlan;
use crate::engine::catalog::block::CatalogDamaged;
use crate::engine::catalog::view::{CatalogQuery, CatalogView, VisibleRows};
use crate::engine::walk::{CORE_COUNT, QueryingUser, ThreadCollectors, WalkControl};
use crate::query::{
    Collector, HardLinkCounting, NodeReport, PackedRows, PartialResult, QueryError,
};

/// Another thread is started only if each thread gets at least this many blocks to decode.
const MIN_BLOCKS_PER_THREAD: usize = 16;
/// Only the caller's thread can stream rows. The other threads buffer theirs, and stop taking blocks
/// when they hold this much together.
const MAX_BUFFERED_ROW_BYTES: usize = 2 << 20;
const ROW_BATCH_BYTES: usize = 64 << 10;
/// The caller's thread checks for cancellation, and streams its rows, after this many blocks.
const BLOCKS_PER_STOP_CHECK: usize = 64;

/// Runs a plan over views of catalogs.
///
/// If a catalog turns out to be damaged before any row has been streamed, it returns the inner error,
/// and the caller can read the disk instead. After that, damage fails the query.
pub fn scan_catalogs(
    views: &[CatalogView],
    query: CatalogQuery<'_>,
    charging: HardLinkCounting,
    control: &mut WalkControl<'_>,
) -> Result<Result<PartialResult, CatalogDamaged>, QueryError> {
    let CatalogQuery { plan, node_name: node, restricted_viewer: viewer } = query;
    let mut scan = CatalogScan {
        views,
        scan_plan: CatalogScanPlan::new(plan, node),
        row_stream: RowStream {
            walk_control: control,
            rows_until_limit: plan.max_streamed_rows(),
            has_emitted_rows: false,
        },
    };
    match scan.run(viewer, charging) {
        Ok(result) => result.map(Ok),
        Err(CatalogDamaged) if !scan.row_stream.has_emitted_rows => Ok(Err(CatalogDamaged)),
        Err(CatalogDamaged) => Err(QueryError::CatalogDamaged),
    }
}

/// Passes matching rows on to the caller of a scan, up to the plan's limit.
struct RowStream<'a, 'c> {
    walk_control: &'a mut WalkControl<'c>,
    rows_until_limit: u64,
    has_emitted_rows: bool,
}

impl RowStream<'_, '_> {
    fn emit_collected_rows(&mut self, collector: &mut Collector) {
        let mut rows = std::mem::take(&mut collector.unsent_rows);
        rows.truncate(self.rows_until_limit as usize, collector.output_column_count());
        self.rows_until_limit -= rows.len() as u64;
        if !rows.is_empty() {
            self.has_emitted_rows = true;
            (self.walk_control.emit_rows)(rows);
        }
    }

    /// Emits the collector's rows if a batch is due, and returns whether the scan should continue.
    fn emit_and_check_continue(
        &mut self,
        collector: &mut Collector,
        finished_block_count: usize,
    ) -> bool {
        let is_check_due = finished_block_count.is_multiple_of(BLOCKS_PER_STOP_CHECK);
        if is_check_due
            || collector.unsent_rows.byte_len() >= ROW_BATCH_BYTES
            || collector.unsent_rows.len() as u64 >= self.rows_until_limit
        {
            self.emit_collected_rows(collector);
        }
        self.rows_until_limit > 0 && !(is_check_due && self.walk_control.must_stop())
    }
}

/// The function that a pass of a scan applies to each block.
type BlockVisitor<'a> = &'a (
        dyn Fn(
    &mut BlockPlanEvaluator<'_>,
    BlockTask<'_>,
    &mut Collector,
) -> Result<(), CatalogDamaged>
            + Sync
    );

struct CatalogScan<'a, 'c> {
    views: &'a [CatalogView],
    scan_plan: CatalogScanPlan<'a>,
    row_stream: RowStream<'a, 'c>,
}

impl CatalogScan<'_, '_> {
    fn run(
        &mut self,
        viewer: Option<&QueryingUser>,
        charging: HardLinkCounting,
    ) -> Result<Result<PartialResult, QueryError>, CatalogDamaged> {
        let views = self.views;
        let mut visible_by_view = Vec::new();
        for view in views {
            visible_by_view
                .push(view.visible_rows(viewer).inspect_err(|_| view.mark_catalog_damaged())?);
        }
        let mut report = NodeReport::for_answering_node(self.scan_plan.node_name);
        let mut tasks = Vec::new();
        let mut path_buffer = Vec::new();
        let has_subqueries = self.scan_plan.has_subqueries();
        for (view_index, (view, visible)) in views.iter().zip(&visible_by_view).enumerate() {
            self.report_unread_paths(visible, &mut report);
            report.add_catalog_age(view.catalog_age);
            for range in &visible.ranges {
                for block in view.snapshot.blocks_overlapping(range) {
                    let task = BlockTask { view_index, key_range: range, block };
                    let mut may_hold_rows = || {
                        self.scan_plan.may_match_block(block)
                            && self.scan_plan.may_select_paths_of(task, view, &mut path_buffer)
                    };
                    // A subquery may match entries that the outer query does not.
                    if has_subqueries || may_hold_rows() {
                        tasks.push(task);
                    }
                }
            }
        }

        let collectors = ThreadCollectors::new(self.scan_plan.plan);
        let is_complete = self.run_subquery_and_main_passes(&tasks, &collectors)?;
        Ok(collectors.take_partial(charging).map(|mut partial| {
            partial.add_node_report(report);
            if !is_complete {
                partial.mark_stopped_early();
            }
            partial
        }))
    }

    /// Adds the directories that were not read to the report, if they could have affected the answer.
    fn report_unread_paths(&self, visible: &VisibleRows, report: &mut NodeReport) {
        let selector = &self.scan_plan.selector;
        for (problem, depth) in &visible.unreadable_dirs {
            if self.scan_plan.has_subqueries() || selector.may_select_below(&problem.path, *depth) {
                report.add_unreadable_path(problem.clone());
            }
        }
        for (boundary, depth) in &visible.dirs_not_entered {
            if selector.may_select_at_or_below(&boundary.path, *depth) {
                report.add_skipped_mount(boundary.clone());
            }
        }
    }

    /// Evaluates the plan's `EXISTS` subqueries in one pass over the blocks, if it has any, and then the
    /// plan itself in another. Returns false if the scan was stopped early.
    fn run_subquery_and_main_passes(
        &mut self,
        tasks: &[BlockTask<'_>],
        collectors: &ThreadCollectors,
    ) -> Result<bool, CatalogDamaged> {
        let matches = Mutex::<SubqueryMatchMasksByDir>::default();
        if self.scan_plan.has_subqueries() {
            let is_complete =
                self.visit_blocks_in_parallel(tasks, collectors, &|reader, task, _| {
                    reader.evaluate_subqueries(task, &matches)
                })?;
            if !is_complete {
                return Ok(false);
            }
        }
        let matches = matches.into_inner();

        let start_collector = collectors.add_collector();
        let reader = BlockPlanEvaluator::new(self.views, &self.scan_plan);
        for view_index in 0..self.views.len() {
            reader.collect_start_entry(view_index, &matches, &mut start_collector.lock());
        }
        self.row_stream.emit_collected_rows(&mut start_collector.lock());
        self.visit_blocks_in_parallel(tasks, collectors, &|reader, task, collector| {
            reader.collect_matching_rows(task, &matches, collector)
        })
    }

    /// Applies `function` to every block, on up to one thread for each core. Returns false if the scan
    /// was stopped before it had all the rows that the plan wants.
    fn visit_blocks_in_parallel(
        &mut self,
        tasks: &[BlockTask<'_>],
        collectors: &ThreadCollectors,
        function: BlockVisitor<'_>,
    ) -> Result<bool, CatalogDamaged> {
        let Self { views, scan_plan, row_stream: stream } = self;
        let pass = ScanPass {
            views,
            scan_plan,
            tasks,
            collectors,
            visit_block: function,
            next_task_index: AtomicUsize::new(0),
            has_found_damaged_block: AtomicBool::new(false),
            has_skipped_tasks: AtomicBool::new(false),
        };
        let decoded_block_count = tasks
            .iter()
            .filter(|&&task| scan_plan.usage_from_header(task, &views[task.view_index]).is_none())
            .count();
        let wanted_thread_count = decoded_block_count / MIN_BLOCKS_PER_THREAD;
        let extra_thread_count =
            if wanted_thread_count > 1 { wanted_thread_count.min(*CORE_COUNT) - 1 } else { 0 };
        let row_limit = stream.rows_until_limit;
        let run_extra_thread = || {
            let needs_more = &mut |collector: &mut Collector, _| {
                (collector.unsent_rows.len() as u64) < row_limit
            };
            pass.run_tasks(MAX_BUFFERED_ROW_BYTES / *CORE_COUNT, needs_more)
        };

        let remaining_rows = std::thread::scope(|scope| {
            // If a thread cannot be started, the others do its share.
            let threads: Vec<_> = (0..extra_thread_count)
                .filter_map(|_| {
                    std::thread::Builder::new().spawn_scoped(scope, run_extra_thread).ok()
                })
                .collect();
            let mut rows = pass.run_tasks(usize::MAX, &mut |collector, finished_block_count| {
                stream.emit_and_check_continue(collector, finished_block_count)
            });
            for thread in threads {
                rows.append(
                    &mut thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                );
            }
            rows
        });
        if pass.has_found_damaged_block.into_inner() {
            return Err(CatalogDamaged);
        }
        let mut collector = Collector::new(scan_plan.plan.clone(), None);
        collector.unsent_rows = remaining_rows;
        stream.emit_collected_rows(&mut collector);
        Ok(!pass.has_skipped_tasks.into_inner() || stream.rows_until_limit == 0)
    }
}

/// One pass over the blocks of a scan, which several threads share.
struct ScanPass<'a> {
    views: &'a [CatalogView],
    scan_plan: &'a CatalogScanPlan<'a>,
    tasks: &'a [BlockTask<'a>],
    collectors: &'a ThreadCollectors,
    visit_block: BlockVisitor<'a>,
    next_task_index: AtomicUsize,
    has_found_damaged_block: AtomicBool,
    has_skipped_tasks: AtomicBool,
}

impl ScanPass<'_> {
    /// Takes tasks until none is left or this thread has buffered `max_buffered_bytes` of rows, and
    /// returns those rows. If `should_continue` returns false after a task, every thread stops.
    fn run_tasks(
        &self,
        max_buffered_bytes: usize,
        should_continue: &mut dyn FnMut(&mut Collector, usize) -> bool,
    ) -> PackedRows {
        let mut reader = BlockPlanEvaluator::new(self.views, self.scan_plan);
        let collector = self.collectors.add_collector();
        let mut collector = collector.lock();
        let mut finished_block_count = 0;
        while collector.unsent_rows.byte_len() <= max_buffered_bytes
            && let Some(&task) = self.tasks.get(self.next_task_index.fetch_add(1, Relaxed))
        {
            if (self.visit_block)(&mut reader, task, &mut collector).is_err() {
                self.views[task.view_index].mark_catalog_damaged();
                self.has_found_damaged_block.store(true, Relaxed);
            }
            finished_block_count += 1;
            if self.has_found_damaged_block.load(Relaxed)
                || self.collectors.check_memory_limit().is_err()
                || !should_continue(&mut collector, finished_block_count)
            {
                self.skip_remaining_tasks();
            }
        }
        std::mem::take(&mut collector.unsent_rows)
    }

    fn skip_remaining_tasks(&self) {
        let first_skipped = self.next_task_index.fetch_max(self.tasks.len(), Relaxed);
        self.has_skipped_tasks.fetch_or(first_skipped < self.tasks.len(), Relaxed);
    }
}
