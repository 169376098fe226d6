//! Loads the roots that lie on one disk.
//!
//! A root may lie behind a link or a bind mount, so its path does not say which disk it is on. But
//! `df` lists each file system once, so a root is on the disk if `df` of both gives a single row.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::directories::list_totals;
use super::disks::{disks_of_node, disks_plan};
use super::job::LoadJob;
use super::plans::totals_plan;
use super::rows::key_of_totals;
use crate::base::path;
use crate::frontend::cli::browse::listing::{Listing, Row, RowFlag, Subject, Usage};
use crate::frontend::cli::browse::place::{Disk, Selection};
use crate::frontend::output::escape_for_terminal;
use crate::query::shorthand::DuGroupBy;
use crate::query::{Answer, Plan};

/// How many roots are asked at the same time which disk they are on. A node runs only a few queries
/// at once for one user.
const CONCURRENT_ROOT_LOOKUPS: usize = 4;

/// One root of one node.
struct NodeRoot {
    node: String,
    path: Vec<u8>,
}

/// Lists the roots on the disk. Their totals leave out the other disks that lie within them.
pub fn load_roots_on_disk(job: &LoadJob, disk: &Disk) -> Result<Listing> {
    let mut candidates = Selection::on_node(&disk.node);
    candidates.nodes.extend_from_slice(&disk.other_nodes);
    let roots_plan = totals_plan(DuGroupBy::Directory { depth: 0 }, job.options, &job.now);
    let mut totals = job.run(roots_plan.clone(), &candidates)?;
    let roots = roots_that_may_be_on(disk, &totals);

    let mut selection = Selection::default();
    let mut unplaced_root_count = 0;
    for (root, is_on_disk) in roots.iter().zip(find_which_are_on(job, disk, &roots)) {
        match is_on_disk {
            Some(true) => {
                push_if_new(&mut selection.paths, &root.path);
                push_if_new(&mut selection.nodes, &root.node);
            }
            Some(false) => push_if_new(&mut selection.other_disk_paths, &root.path),
            None => unplaced_root_count += 1,
        }
    }
    ensure!(
        !selection.paths.is_empty() || unplaced_root_count == 0,
        "{} could not tell which disks its roots are on",
        disk.node
    );
    if !selection.paths.is_empty() && selection.nodes.len() < candidates.nodes.len() {
        // The first answer may add in the roots of the same paths on nodes that have another disk.
        let nodes = Selection { nodes: selection.nodes.clone(), ..Selection::default() };
        totals = job.run(roots_plan.clone(), &nodes)?;
    }
    keep_only_roots(&mut totals, &selection.paths);

    let node_disks = disks_of_node(job, &disk.node)?;
    let crossed_mounts = crossed_mounts(&node_disks, disk, &selection, &totals);
    if !crossed_mounts.is_empty() {
        selection.other_disk_paths.extend(crossed_mounts);
        recount_each_root(job, &roots_plan, &selection, &mut totals)?;
    }

    let mut listing = list_totals(&totals, &candidates, job.options);
    listing.disk = node_disks.into_iter().find(|other| other.mount == disk.mount);
    if selection.paths.is_empty() {
        let holds_disk =
            |root: &NodeRoot| root.node == disk.node && path::is_within(&disk.mount, &root.path);
        describe_disk_without_roots(&mut listing, disk, roots.iter().any(holds_disk));
        return Ok(listing);
    }
    if unplaced_root_count > 0 {
        listing.notice = Some(format!(
            "The disk of {unplaced_root_count} of the roots could not be found out, so they are not listed."
        ));
    }
    listing.selection = Some(selection);
    Ok(listing)
}

fn push_if_new<T: Clone + PartialEq>(list: &mut Vec<T>, item: &T) {
    if !list.contains(item) {
        list.push(item.clone());
    }
}

/// Returns every root of the disk's own node, and those of other nodes that lie below its mount.
fn roots_that_may_be_on(disk: &Disk, totals: &Answer) -> Vec<NodeRoot> {
    let mut roots = Vec::new();
    for report in &totals.node_reports {
        for total in &report.root_totals {
            if report.node_name == disk.node || path::is_within(&total.path, &disk.mount) {
                roots.push(NodeRoot { node: report.node_name.clone(), path: total.path.clone() });
            }
        }
    }
    roots
}

/// Returns, for each root, whether it is on the disk, or `None` if that cannot be found out.
fn find_which_are_on(job: &LoadJob, disk: &Disk, roots: &[NodeRoot]) -> Vec<Option<bool>> {
    let mut results = Vec::new();
    for batch in roots.chunks(CONCURRENT_ROOT_LOOKUPS) {
        std::thread::scope(|scope| {
            let lookups: Vec<_> =
                batch.iter().map(|root| scope.spawn(|| is_on_disk(job, disk, root))).collect();
            results.extend(lookups.into_iter().map(|lookup| lookup.join().ok().flatten()));
        });
    }
    results
}

fn is_on_disk(job: &LoadJob, disk: &Disk, root: &NodeRoot) -> Option<bool> {
    if root.node == disk.node && root.path == disk.mount {
        return Some(true);
    }
    let mut both = Selection::on_node(&disk.node);
    push_if_new(&mut both.nodes, &root.node);
    both.paths = vec![disk.mount.clone(), root.path.clone()];
    let path_nodes = BTreeMap::from([(0, disk.node.clone()), (1, root.node.clone())]);
    let answer = job.run(Plan { path_nodes, ..disks_plan() }, &both).ok()?;
    answer.is_complete().then_some(answer.rows.len() == 1)
}

/// Removes from an answer the rows of all other roots, and what its reports say about them.
fn keep_only_roots(totals: &mut Answer, roots: &[Vec<u8>]) {
    let is_in_a_root = |inner: &[u8]| roots.iter().any(|root| path::is_within(inner, root));
    totals.rows.retain(|row| roots.iter().any(|root| root == key_of_totals(row)));
    for report in &mut totals.node_reports {
        report.root_totals.retain(|total| roots.contains(&total.path));
        report.skipped_mounts.retain(|mount| is_in_a_root(&mount.path));
    }
}

/// Returns the mounts of other disks that the totals of the selection's roots include, as they do on
/// a node with `--cross-mounts`.
fn crossed_mounts(
    node_disks: &[Disk],
    disk: &Disk,
    selection: &Selection,
    totals: &Answer,
) -> Vec<Vec<u8>> {
    let skipped = totals.node_reports.iter().flat_map(|report| &report.skipped_mounts);
    let left_out: Vec<&Vec<u8>> =
        skipped.map(|mount| &mount.path).chain(&selection.other_disk_paths).collect();
    let is_crossed = |mount: &&Vec<u8>| {
        **mount != disk.mount
            && selection.paths.iter().any(|root| path::is_within(mount, root))
            && !left_out.iter().any(|outer| path::is_within(mount, outer))
    };
    node_disks.iter().map(|other| &other.mount).filter(is_crossed).cloned().collect()
}

/// Replaces the total of each root with one that leaves out the selection's other disks.
fn recount_each_root(
    job: &LoadJob,
    plan: &Plan,
    selection: &Selection,
    totals: &mut Answer,
) -> Result<()> {
    for row in &mut totals.rows {
        let root = key_of_totals(row).to_vec();
        let alone = job.run(plan.clone(), &selection.with_path(&root))?;
        if let Some(own_row) = alone.rows.into_iter().find(|own| key_of_totals(own) == root) {
            *row = own_row;
        }
    }
    Ok(())
}

/// Completes the empty listing of a disk on which no root lies. A node reads a disk that is mounted
/// below one of its roots when a query names it, so that disk can still be opened.
fn describe_disk_without_roots(listing: &mut Listing, disk: &Disk, is_below_a_root: bool) {
    let node = &disk.node;
    let mount = escape_for_terminal(&disk.mount);
    if is_below_a_root {
        listing.selection = Some(Selection::on_node(node).with_path(&disk.mount));
        listing.rows.push(Row {
            flag: Some(RowFlag::NotEntered),
            ..Row::new(disk.mount.clone(), Subject::Directory(disk.mount.clone()), Usage::default())
        });
        listing.notice = Some(format!(
            "This disk is not a root, but it is mounted below one. Open it to have {node} read it."
        ));
    } else {
        listing.selection = None;
        listing.notice = Some(format!(
            "No root covers this disk, or none that you may read. To see its files, start glanced on \
             {node} with --root {mount}, or run `glance browse --local {mount}` there."
        ));
    }
}
