//! Selects the rows that `growth` shows: of all the directories that changed, those that explain
//! the change.
//!
//! Each row is a path, with the change in the bytes and in the files beneath it.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::{Answer, AnswerRow};
use crate::base::path;

/// The fraction of the total change that a directory must account for to be shown, not counting the
/// change in those of its subdirectories that are shown.
const MIN_FRACTION_OF_TOTAL_CHANGE: f64 = 0.05;

/// How much a directory grew. The amounts are negative if it shrank.
#[derive(Clone, Copy, Default)]
struct UsageChange {
    bytes: f64,
    files: f64,
}

impl UsageChange {
    fn from_row(row: &AnswerRow) -> Self {
        let [.., bytes, files] = &row.cells[..] else { return Self::default() };
        Self { bytes: bytes.as_f64().unwrap_or(0.0), files: files.as_f64().unwrap_or(0.0) }
    }

    fn is_zero(self) -> bool {
        self.bytes == 0.0 && self.files == 0.0
    }

    fn add(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.files += other.files;
    }

    fn subtract(&mut self, other: Self) {
        self.bytes -= other.bytes;
        self.files -= other.files;
    }

    /// Returns whether the bytes or the files changed, in either direction, by at least `threshold`.
    fn reaches_threshold(self, threshold: Self) -> bool {
        let reaches = |amount: f64, threshold: f64| amount != 0.0 && amount.abs() >= threshold;
        reaches(self.bytes, threshold.bytes) || reaches(self.files, threshold.files)
    }
}

/// Removes the rows of a growth answer in which neither the bytes nor the files changed.
pub fn drop_unchanged_rows(rows: &mut Vec<AnswerRow>) {
    rows.retain(|row| !UsageChange::from_row(row).is_zero());
}

/// Keeps the top-level rows of a growth answer, followed by the directories within them that changed.
///
/// With `only_heavy_hitters`, a directory is kept only if it is a hierarchical heavy hitter: it
/// accounts for a large share of the change, beyond that of the kept directories within it. A root
/// inside another root counts as top-level, since the rows above it do not include it.
pub fn retain_rows_explaining_growth(answer: &mut Answer, only_heavy_hitters: bool) {
    let root_changes = changes_by_root(answer);
    let paths: Vec<&[u8]> =
        answer.rows.iter().map(|row| row.cells[0].as_text().unwrap_or_default()).collect();
    let changes: Vec<UsageChange> = answer.rows.iter().map(UsageChange::from_row).collect();
    let mut parents = parent_indexes(&paths);

    // This is the change in each directory that no kept row below it explains.
    let mut unexplained = changes.clone();
    for (index, dir) in paths.iter().enumerate() {
        let Some(parent) = parents[index] else { continue };
        unexplained[parent].subtract(changes[index]);
        if let Some(&root_change) = root_changes.get(*dir) {
            unexplained[parent].add(root_change);
            parents[index] = None;
        }
    }
    let total_bytes: f64 = unexplained.iter().map(|change| change.bytes.abs()).sum();
    let total_files: f64 = unexplained.iter().map(|change| change.files.abs()).sum();
    let threshold = UsageChange {
        bytes: MIN_FRACTION_OF_TOTAL_CHANGE * total_bytes,
        files: MIN_FRACTION_OF_TOTAL_CHANGE * total_files,
    };

    let mut deepest_first: Vec<usize> = (0..paths.len()).collect();
    deepest_first.sort_by_key(|&index| Reverse(paths[index].len()));
    let mut is_kept = vec![true; paths.len()];
    for index in deepest_first {
        let Some(parent) = parents[index] else { continue };
        let own_change = unexplained[index];
        let is_large_enough = !only_heavy_hitters || own_change.reaches_threshold(threshold);
        if changes[index].is_zero() || !is_large_enough {
            is_kept[index] = false;
            unexplained[parent].add(own_change);
        }
    }

    let mut nested_rows = Vec::new();
    for (index, row) in std::mem::take(&mut answer.rows).into_iter().enumerate() {
        if parents[index].is_none() {
            answer.rows.push(row);
        } else if is_kept[index] {
            nested_rows.push(row);
        }
    }
    answer.rows.append(&mut nested_rows);
}

/// Returns the change under each root's path, summed over the nodes that have such a root.
fn changes_by_root(answer: &Answer) -> HashMap<Vec<u8>, UsageChange> {
    let mut changes: HashMap<Vec<u8>, UsageChange> = HashMap::default();
    for total in answer.root_totals() {
        let change = UsageChange { bytes: total.bytes as f64, files: total.files as f64 };
        changes.entry(total.path.clone()).or_default().add(change);
    }
    changes
}

/// Returns, for each path, the index of its parent directory among the paths.
fn parent_indexes(paths: &[&[u8]]) -> Vec<Option<usize>> {
    let index_by_path: HashMap<&[u8], usize> = paths.iter().copied().zip(0..).collect();
    let mut parents = Vec::with_capacity(paths.len());
    for (index, dir) in paths.iter().enumerate() {
        let parent = index_by_path.get(path::ancestor(dir, 1)).copied();
        // The ancestor of `/` is `/` itself, which must not count as its own parent.
        parents.push(parent.filter(|&parent| parent != index));
    }
    parents
}
