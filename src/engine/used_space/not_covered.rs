//! Measures the files that a path leads to but `du` does not count: those outside the roots, and
//! those that are excluded.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counted_files::CountedFiles;
use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::mount_tree::MountTree;
use super::shell;
use super::subtree_walk::{SubtreeWalk, TotalsByDir, WalkOptions};
use super::subtrees::{Subtree, Visibility};
use super::total::Total;
use super::uncounted_tree::{UncountedTree, UnseenHardLinks};
use crate::base::path;
use crate::base::units::format_size;
use crate::query::QueryError;

/// Without `--timeout`, the walk gives an estimate after this long at the latest.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(10);
/// After this long, the walk stops at an estimate that accounts for the rest of the used space.
const MIN_TIME_IF_SPACE_ADDS_UP: Duration = Duration::from_millis(400);
/// After this long, the walk stops at a precise estimate even if some space remains unexplained.
const MIN_TIME_OTHERWISE: Duration = Duration::from_secs(4);
/// The error at which an estimate is precise, as a percentage of the file system's size.
const TOLERANCE_PERCENT: f64 = 0.4;
/// The most directories that the row names.
const MAX_NAMED_DIRS: usize = 3;

/// Adds the row `not-covered`, unless `du` has counted everything.
pub fn measure(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    subtrees: &[Subtree],
    hard_links: Arc<UnseenHardLinks>,
    findings: &mut Findings,
) -> Result<(), QueryError> {
    let may_hold_uncounted_files = |subtree: &&Subtree| match &subtree.visibility {
        Visibility::Counted { shown_path } => {
            counted.excludes.iter().any(|pattern| pattern.may_match_below(shown_path))
        }
        Visibility::NotCovered => true,
        Visibility::Hidden { .. } => false,
    };
    let subtrees: Vec<Subtree> =
        subtrees.iter().filter(may_hold_uncounted_files).cloned().collect();
    if subtrees.is_empty() {
        return Ok(());
    }
    let tree = MountTree::visible_to(investigation.viewer.clone());
    let walk = match SubtreeWalk::prepare(investigation, &tree, &subtrees, findings) {
        Ok(walk) => walk,
        Err(error) => {
            findings.add_failed_check("files outside the roots", "CAP_DAC_READ_SEARCH", &error);
            return Ok(());
        }
    };

    let sum_of_tops = |totals: &TotalsByDir| -> Total {
        walk.own_bytes_by_top.keys().map(|top| totals.of(top)).sum()
    };
    let started_at = Instant::now();
    let remainder = findings.remainder() as f64;
    let tolerance = investigation.tolerance_bytes(TOLERANCE_PERCENT);
    let is_good_enough = |totals: &TotalsByDir| {
        may_stop_at(sum_of_tops(totals), remainder, tolerance, started_at.elapsed())
    };
    // A user who gives `--timeout` has said how long to try for an exact answer.
    let may_stop_early = investigation.limit.deadline.is_none();
    let options = WalkOptions {
        depth: 1,
        limit: &investigation.limit.fraction_or(0.7, DEFAULT_TIME_LIMIT),
        is_good_enough: if may_stop_early { Some(&is_good_enough) } else { None },
    };
    let tree = UncountedTree::new(tree, &subtrees, &counted.excludes, hard_links);
    let totals = walk.run(tree, &options, findings)?;

    let total = sum_of_tops(&totals);
    if total.bytes > 0 || !total.is_exact() {
        let detail = describe(investigation, counted, &subtrees, &totals);
        findings.add_total(Cause::NotCovered, total, detail, advice(investigation));
    }
    Ok(())
}

/// Stands in for [`measure`] on a network file system. Nothing outside the roots is read there,
/// since that would load a server that nobody has asked Glance to look at.
pub fn report_without_reading(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    findings: &mut Findings,
) {
    // The kernel's own file systems, such as `proc`, come here too.
    if investigation.used_bytes == 0 {
        return;
    }
    if !counted.start_dirs.is_empty() || !counted.total.is_exact() {
        let description = "on a network or FUSE file system, files that are outside the roots, \
                           excluded or hidden are not read, and its server may count other space too";
        return findings.add_missed_check(description, Remedy::None);
    }
    let detail = "all of this network or FUSE file system, which is in no root and was not read";
    findings.add(CauseRow {
        cause: Cause::NotCovered,
        bytes: findings.remainder().max(0),
        detail: detail.into(),
        advice: Some(advice(investigation)),
    });
}

/// Returns whether a running estimate is good enough. `remainder` is the used space that no other
/// cause accounts for.
///
/// A sample can miss one huge file and still look precise. That cannot have happened if the
/// estimate already accounts for the remainder, so only then does the walk stop quickly.
fn may_stop_at(estimate: Total, remainder: f64, tolerance: f64, elapsed: Duration) -> bool {
    let bytes = estimate.bytes as f64;
    let is_precise =
        estimate.high_bytes - bytes <= tolerance && bytes - estimate.low_bytes <= tolerance;
    let adds_up = estimate.low_bytes >= remainder - tolerance && bytes <= remainder + tolerance;
    (adds_up && elapsed >= MIN_TIME_IF_SPACE_ADDS_UP)
        || (is_precise && elapsed >= MIN_TIME_OTHERWISE)
}

/// Says how much is outside the roots and how much is excluded. Only an operator is told which
/// directories outside the roots are the largest, and nobody is told an excluded name.
fn describe(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    subtrees: &[Subtree],
    totals: &TotalsByDir,
) -> Vec<u8> {
    let is_outside = |subtree: &&Subtree| {
        subtree.visibility == Visibility::NotCovered && !counted.is_excluded(&subtree.real_path)
    };
    let (outside, excluded): (Vec<&Subtree>, Vec<&Subtree>) = subtrees.iter().partition(is_outside);
    let bytes_in = |subtrees: &[&Subtree]| {
        subtrees.iter().map(|subtree| totals.of(&subtree.real_path)).sum::<Total>().bytes
    };
    let excluded_bytes = bytes_in(&excluded);
    let outside_bytes = bytes_in(&outside);
    if outside.is_empty() || (outside_bytes == 0 && excluded_bytes > 0) {
        return "excluded files".into();
    }
    let mut detail = match excluded_bytes {
        0 => "files outside the roots".into(),
        _ => format!(
            "{} of excluded files, and {} outside the roots",
            format_size(excluded_bytes as f64),
            format_size(outside_bytes as f64)
        ),
    }
    .into_bytes();
    if investigation.viewer.is_some() {
        return detail;
    }

    let is_worth_naming = |(dir, total): &(&Vec<u8>, &Total)| {
        let is_child = |subtree: &&Subtree| subtree.real_path == path::ancestor(dir, 1);
        let is_top = |subtree: &Subtree| subtree.real_path == **dir;
        total.bytes > outside_bytes / 20
            && outside.iter().any(is_child)
            && !subtrees.iter().any(is_top)
            && !counted.is_excluded(dir)
    };
    let mut dirs: Vec<(&Vec<u8>, &Total)> = totals.totals.iter().filter(is_worth_naming).collect();
    dirs.sort_by_key(|(_, total)| Reverse(total.bytes));
    for (index, (dir, total)) in dirs.into_iter().take(MAX_NAMED_DIRS).enumerate() {
        let separator = if index == 0 { ", such as" } else { "," };
        detail.extend(format!("{separator} {} in ", format_size(total.bytes as f64)).bytes());
        detail.extend(dir);
    }
    detail
}

fn advice(investigation: &Investigation<'_>) -> String {
    let mount_point = shell::quote(&investigation.mount.mount_point);
    let command = format!("`glance du --local {mount_point}`");
    if investigation.has_roots {
        format!(
            "{command} on that machine counts them. To have the node count them, change its roots or exclusions."
        )
    } else {
        format!("{command} counts them.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_precise_estimate_stops_the_walk_quickly_only_if_the_space_adds_up() {
        let estimate = Total { bytes: 100, file_count: 1, low_bytes: 98.0, high_bytes: 102.0 };
        let second = Duration::from_secs(1);

        assert!(may_stop_at(estimate, 101.0, 5.0, second));
        assert!(!may_stop_at(estimate, 500.0, 5.0, second));
        assert!(may_stop_at(estimate, 500.0, 5.0, 5 * second));
        assert!(!may_stop_at(Total { low_bytes: 50.0, ..estimate }, 101.0, 5.0, 5 * second));
    }
}
