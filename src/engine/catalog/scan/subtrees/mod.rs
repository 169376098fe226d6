//! Reads the totals of all directories from a catalog, in one pass over its blocks.
//!
//! A catalog lists the entries that are directly in a directory, and then the subtree of each
//! subdirectory in turn. Several threads [`decode`] the blocks into sums for each directory. The
//! caller's thread takes those in order, and adds them up on a [`stack`] of unfinished directories.

mod decode;
mod stack;

use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::Scope;

use decode::{DirPart, DirPartDecoder};
use stack::DirStack;

use super::block_task::BlockTask;
use crate::engine::catalog::block::CatalogDamaged;
use crate::engine::catalog::view::{CatalogView, VisibleRows};
use crate::engine::directory_totals::{DirectoryRowCollector, DirectoryTotalsPlan};
use crate::engine::walk::{CORE_COUNT, QueryingUser, WalkControl};
use crate::query::{NodeReport, QueryError};

/// A thread decodes this many blocks at a time.
const BLOCKS_PER_BATCH: usize = 16;
/// A thread decodes at most this many batches ahead of the caller's thread.
const MAX_WAITING_BATCHES_PER_THREAD: usize = 4;

type DecodedBatch = Result<Vec<DirPart>, CatalogDamaged>;

/// Passes each directory of a view, with its totals, to `rows`. Returns false if it stopped before
/// the end, because the caller said so or because the answer needs no more rows.
pub fn scan_directory_totals(
    view: &CatalogView,
    viewer: Option<&QueryingUser>,
    rows: &mut DirectoryRowCollector,
    control: &mut WalkControl<'_>,
) -> Result<bool, QueryError> {
    let report_damage = |_: CatalogDamaged| {
        view.mark_catalog_damaged();
        QueryError::CatalogDamaged
    };
    let totals_plan = rows.totals_plan.clone();
    let visible = view.visible_rows(viewer).map_err(report_damage)?;
    rows.report.add_catalog_age(view.catalog_age);
    report_unread_paths(&visible, &totals_plan, &mut rows.report);
    let tasks = list_needed_blocks(view, &visible, &totals_plan);
    let batches: Vec<&[BlockTask<'_>]> = tasks.chunks(BLOCKS_PER_BATCH).collect();

    std::thread::scope(|scope| {
        let receivers = start_decoding_threads(scope, view, &totals_plan, &batches);
        let mut decoder = DirPartDecoder::new(view, &totals_plan);
        let mut stack = DirStack::new(view);
        for (index, batch) in batches.iter().enumerate() {
            if index > 0 && control.must_stop() {
                return Ok(false);
            }
            let receiver = receivers.get(index % *CORE_COUNT);
            // If the batch has no thread, or its thread could not be started, it is decoded here.
            let received = receiver.and_then(|receiver| receiver.recv().ok());
            let parts = received.unwrap_or_else(|| decoder.decode_blocks(batch));
            for part in parts.map_err(report_damage)? {
                stack.add_part(part, rows);
            }
            if !rows.emit_rows_and_check_limits(control)? {
                return Ok(false);
            }
        }
        stack.finish(rows);
        rows.emit_rows_and_check_limits(control)
    })
}

/// Adds the directories that were not read to the report, if they could have changed the answer.
fn report_unread_paths(
    visible: &VisibleRows,
    totals_plan: &DirectoryTotalsPlan,
    report: &mut NodeReport,
) {
    for (problem, depth) in &visible.unreadable_dirs {
        if totals_plan.path_conditions.may_affect_answer(&problem.path, *depth) {
            report.add_unreadable_path(problem.clone());
        }
    }
    for (boundary, depth) in &visible.dirs_not_entered {
        if totals_plan.path_conditions.may_affect_answer(&boundary.path, *depth) {
            report.add_skipped_mount(boundary.clone());
        }
    }
}

/// Returns, in order, the blocks with visible rows that could change the answer.
fn list_needed_blocks<'a>(
    view: &'a CatalogView,
    visible: &'a VisibleRows,
    totals_plan: &DirectoryTotalsPlan,
) -> Vec<BlockTask<'a>> {
    let mut tasks = Vec::new();
    let mut path = Vec::new();
    for range in &visible.ranges {
        for block in view.snapshot.blocks_overlapping(range) {
            let task = BlockTask { view_index: 0, key_range: range, block };
            let depth = view.write_display_path(task.enclosing_dir_key(view), &mut path);
            if totals_plan.path_conditions.may_affect_answer(&path, depth) {
                tasks.push(task);
            }
        }
    }
    tasks
}

/// Starts a thread for each core, unless there is only one batch or one core. The threads take the
/// batches in turn, and each sends its own through the receiver with its index.
fn start_decoding_threads<'scope>(
    scope: &'scope Scope<'scope, '_>,
    view: &'scope CatalogView,
    totals_plan: &'scope DirectoryTotalsPlan,
    batches: &'scope [&'scope [BlockTask<'scope>]],
) -> Vec<Receiver<DecodedBatch>> {
    let thread_count = batches.len().min(*CORE_COUNT);
    if thread_count < 2 {
        return Vec::new();
    }
    let mut receivers = Vec::new();
    for first_batch in 0..thread_count {
        let (sender, receiver) = sync_channel(MAX_WAITING_BATCHES_PER_THREAD);
        let decode_share = move || {
            let mut decoder = DirPartDecoder::new(view, totals_plan);
            for batch in batches.iter().skip(first_batch).step_by(*CORE_COUNT) {
                // Sending fails once the caller has stopped.
                if sender.send(decoder.decode_blocks(batch)).is_err() {
                    return;
                }
            }
        };
        if let Err(error) = std::thread::Builder::new().spawn_scoped(scope, decode_share) {
            tracing::debug!(%error, "cannot start a thread; the query's own does its share");
        }
        receivers.push(receiver);
    }
    receivers
}
