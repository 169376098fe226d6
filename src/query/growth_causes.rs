//! Picks, among all the directories that changed, those that explain the change.

use foldhash::HashMap;

use super::{Answer, AnswerRow, Value};
use crate::base::path;

/// A directory is named if it accounts for this part of all the change, beyond those named within it.
const MIN_SHARE_OF_CHANGE: f64 = 0.05;

fn bytes_and_files(row: &AnswerRow) -> [f64; 2] {
    [1, 2].map(|at| row.cells.get(at).and_then(Value::as_f64).unwrap_or(0.0))
}

pub fn drop_unchanged_rows(rows: &mut Vec<AnswerRow>) {
    rows.retain(|row| bytes_and_files(row) != [0.0; 2]);
}

/// For rows of a path, bytes and files, each of all beneath it. It puts those at the top first and keeps, with
/// `deepest`, the hierarchical heavy hitters, or else all that changed.
/// A root within another is a top of its own, since the rows above it do not include it.
pub fn keep_growth_causes(answer: &mut Answer, deepest: bool) {
    let mut roots: HashMap<Vec<u8>, [f64; 2]> = HashMap::default();
    for total in answer.root_totals() {
        let [bytes, files] = roots.entry(total.path.clone()).or_default();
        *bytes += total.bytes as f64;
        *files += total.files as f64;
    }
    let rows = &mut answer.rows;
    let path_of = |at: usize| rows[at].cells[0].as_text().unwrap_or_default();
    let positions: HashMap<&[u8], usize> = (0..rows.len()).map(|at| (path_of(at), at)).collect();
    let parent = |at: usize| {
        positions.get(path::ancestor(path_of(at), 1)).copied().filter(|&parent| parent != at)
    };
    let mut left: Vec<[f64; 2]> = rows.iter().map(bytes_and_files).collect();
    for (at, row) in rows.iter().enumerate() {
        if let Some(parent) = parent(at) {
            let apart = roots.get(path_of(at)).copied().unwrap_or_default();
            left[parent] =
                [0, 1].map(|part| left[parent][part] - bytes_and_files(row)[part] + apart[part]);
        }
    }
    let parent = |at: usize| parent(at).filter(|_| !roots.contains_key(path_of(at)));
    let least = [0, 1]
        .map(|part| MIN_SHARE_OF_CHANGE * left.iter().map(|own| own[part].abs()).sum::<f64>());
    let mut deepest_first: Vec<usize> = (0..rows.len()).collect();
    deepest_first.sort_by_key(|&at| std::cmp::Reverse(path_of(at).len()));
    let mut is_kept = vec![true; rows.len()];
    for at in deepest_first {
        let Some(parent) = parent(at) else { continue };
        let is_heavy =
            (0..2).any(|part| left[at][part] != 0.0 && left[at][part].abs() >= least[part]);
        is_kept[at] = bytes_and_files(&rows[at]) != [0.0; 2] && (is_heavy || !deepest);
        if !is_kept[at] {
            left[parent] = [0, 1].map(|part| left[parent][part] + left[at][part]);
        }
    }
    let is_within: Vec<bool> = (0..rows.len()).map(|at| parent(at).is_some()).collect();
    let all = std::mem::take(rows).into_iter().enumerate();
    let mut kept: Vec<_> = all.filter(|(at, _)| is_kept[*at]).collect();
    kept.sort_by_key(|(at, _)| is_within[*at]);
    rows.extend(kept.into_iter().map(|(_, row)| row));
}
