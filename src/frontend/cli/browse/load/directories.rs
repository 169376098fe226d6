//! Loads the screens that list directories: their usage with the files beside them, or their growth.
//!
//! A step down takes two plans, which run at the same time. One is `du -d 1`, and the other lists
//! the files that lie directly in the directory.

use std::collections::{BTreeMap, HashSet};
use std::sync::OnceLock;

use anyhow::{Result, ensure};

use super::job::LoadJob;
use super::plans::{files_in_directory_plan, totals_plan};
use super::rows::{
    cut_to_limit, entry_row, flag_unreadable_directories, key_of_totals, usage_of_totals,
};
use crate::base::path;
use crate::frontend::cli::browse::listing::{
    Coverage, Listing, MAX_LISTED_ROWS, Row, RowFlag, Subject, Usage,
};
use crate::frontend::cli::browse::place::Selection;
use crate::frontend::cli::browse::settings::LoadOptions;
use crate::query::shorthand::DuGroupBy;
use crate::query::{Answer, AnswerStatus, NodeReport, Plan};

pub fn load_usage(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    let options = job.options;
    let totals_plan = directory_totals_plan(job, selection);
    let Some(dir) = selection.single_path() else {
        return job.load_listing(totals_plan, selection, &|totals| {
            list_totals(totals, selection, options)
        });
    };
    let list_files = || job.run(files_in_directory_plan(options), selection);
    let to_listing = |totals: &Answer, files: Option<&Answer>| {
        let mut listing = list_totals(totals, selection, options);
        add_mounts_not_entered(&mut listing, dir);
        if let Some(files) = files {
            add_files(&mut listing, files, options);
        }
        listing
    };

    if selection.filters.is_empty()
        && let Some(cached) = job.tree_cache.totals_in(dir, options)
    {
        let files = list_files()?;
        let mut listing = to_listing(&cached.answer, Some(&files));
        listing.coverage.read_at = cached.read_at;
        if cached.answer.is_exact {
            return Ok(listing);
        }
        (job.show_estimate)(listing);
        return Ok(to_listing(&job.run(totals_plan, selection)?, Some(&files)));
    }

    let files = OnceLock::new();
    let totals = std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, || files.get_or_init(list_files))?;
        let files_so_far = || files.get().and_then(|files| files.as_ref().ok());
        job.run_showing_estimates(totals_plan, selection, &|totals| {
            to_listing(totals, files_so_far())
        })
    })?;
    let files = files.into_inner().transpose()?;
    Ok(to_listing(&totals, files.as_ref()))
}

pub fn load_growth(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    check_growth_is_known(job, selection)?;
    let answer = job.run(directory_totals_plan(job, selection), selection)?;
    let mut listing = list_totals(&answer, selection, job.options);
    let has_changed = |usage: &Usage| usage.bytes != Some(0.0) || usage.files != Some(0.0);
    listing.rows.retain(|row| has_changed(&row.usage));

    // A history knows directories only, so the files directly in this one share a row.
    let mut remainder = listing.total.clone();
    for row in &listing.rows {
        remainder.bytes = remainder.bytes.zip(row.usage.bytes).map(|(total, part)| total - part);
        remainder.files = remainder.files.zip(row.usage.files).map(|(total, part)| total - part);
    }
    if remainder.bytes.is_some() && has_changed(&remainder) {
        let label =
            if listing.rows.is_empty() { "(files here)" } else { "(the rest of this directory)" };
        listing.rows.push(Row::new(label, Subject::Remainder, remainder));
    }
    Ok(listing)
}

/// Fails with an explanation if no history can tell how the selection has grown.
pub fn check_growth_is_known(job: &LoadJob, selection: &Selection) -> Result<()> {
    ensure!(!job.runner.is_local(), "growth needs a node, which keeps the history; start glanced");
    ensure!(
        selection.filters.is_empty(),
        "growth by directory is not known within an owner, a type or an age; go back out of it, or \
         run `glance growth --by owner`"
    );
    Ok(())
}

/// Returns the plan for the subdirectories of the selection's one path, or else for its roots.
fn directory_totals_plan(job: &LoadJob, selection: &Selection) -> Plan {
    let depth = u32::from(selection.single_path().is_some());
    totals_plan(DuGroupBy::Directory { depth }, job.options, &job.now)
}

/// Lists the subdirectories of the selection's one path by name, or else its roots by whole path.
pub fn list_totals(totals: &Answer, selection: &Selection, options: LoadOptions) -> Listing {
    let parent = selection.single_path();
    let mut parent_usage = None;
    let mut rows = Vec::new();
    for answer_row in &totals.rows {
        let dir = key_of_totals(answer_row);
        let usage = usage_of_totals(answer_row);
        if parent == Some(dir) {
            parent_usage = Some(usage);
            continue;
        }
        let label = parent.and_then(|parent| path::strip_ancestor(dir, parent)).unwrap_or(dir);
        let mut row = Row::new(label, Subject::Directory(dir.to_vec()), usage);
        if parent.is_none() {
            row.note = describe_root(dir, totals);
        }
        rows.push(row);
    }
    let coverage = Coverage { growth_period: options.growth_period, ..Coverage::of_answer(totals) };
    let mut listing = Listing::new(rows, Some(selection.clone()), coverage);
    if let Some(usage) = parent_usage {
        listing.total = usage;
    }
    listing.is_cut = cut_to_limit(&mut listing.rows, options.order);
    flag_unreadable_directories(&mut listing.rows, &totals.node_reports);
    listing
}

/// Returns a note that says which nodes have a root, and whether its row leaves out other roots.
fn describe_root(root: &[u8], totals: &Answer) -> Option<String> {
    let reports = &totals.node_reports;
    let has_root = |report: &&NodeReport| report.root_totals.iter().any(|total| total.path == root);
    let mut notes = Vec::new();
    match reports.iter().filter(has_root).collect::<Vec<_>>()[..] {
        _ if reports.len() == 1 => {}
        [] => {}
        [only] => notes.push(format!("on {}", only.node_name)),
        ref several => notes.push(format!("on {} nodes", several.len())),
    }
    let mut all_roots = reports.iter().flat_map(|report| &report.root_totals);
    if all_roots.any(|other| other.path != root && path::is_within(&other.path, root)) {
        notes.push("without the roots within it".into());
    }
    (!notes.is_empty()).then(|| notes.join(", "))
}

/// Adds a row for each mount directly in `dir` that the totals leave out, so that it can be opened.
fn add_mounts_not_entered(listing: &mut Listing, dir: &[u8]) {
    let mut labels: HashSet<Vec<u8>> = listing.rows.iter().map(|row| row.label.clone()).collect();
    for mount in listing.coverage.node_reports.iter().flat_map(|report| &report.skipped_mounts) {
        if let Some(name) = path::strip_ancestor(&mount.path, dir)
            && path::components(name).count() == 1
            && labels.insert(name.to_vec())
        {
            listing.rows.push(Row {
                flag: Some(RowFlag::NotEntered),
                note: Some("not entered".into()),
                ..Row::new(name, Subject::Directory(mount.path.clone()), Usage::default())
            });
        }
    }
}

/// Adds the files of a directory. A name that several nodes have gets one row, as a directory does.
fn add_files(listing: &mut Listing, files: &Answer, options: LoadOptions) {
    let is_cut = files.rows.len() > MAX_LISTED_ROWS;
    let answered =
        files.node_reports.iter().filter(|report| report.status == AnswerStatus::Answered);
    // A list that is cut may lack some nodes' copies of a name, so their sum would be too small.
    let keeps_nodes_apart = is_cut && answered.count() > 1;
    let mut rows_by_name_and_node = BTreeMap::new();
    for answer_row in files.rows.iter().take(MAX_LISTED_ROWS) {
        let mut row = entry_row(answer_row, options);
        row.label.drain(..path::file_name_offset(&row.label));
        if !keeps_nodes_apart {
            row.node = None;
        }
        rows_by_name_and_node
            .entry((row.label.clone(), row.node.clone()))
            .and_modify(|first| add_copy_of_file(first, &row))
            .or_insert(row);
    }
    listing.rows.extend(rows_by_name_and_node.into_values());
    listing.is_cut |= is_cut;
    listing.coverage.include_gaps_of(files);
}

/// Adds to a file's row the file of the same path on another node.
fn add_copy_of_file(row: &mut Row, copy: &Row) {
    let (Subject::File(file), Subject::File(copied_file)) = (&mut row.subject, &copy.subject)
    else {
        return;
    };
    file.apparent_bytes += copied_file.apparent_bytes;
    file.allocated_bytes += copied_file.allocated_bytes;
    file.uids.extend(&copied_file.uids);
    file.nodes.extend_from_slice(&copied_file.nodes);
    row.note = Some(format!("on {} nodes", file.nodes.len()));
    row.usage.add(&copy.usage);
}
