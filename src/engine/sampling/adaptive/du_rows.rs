//! Maps unread directories and unfetched entries to the rows of `du` that they count towards. That
//! shows which rows are already exact, and lets sampling focus on the rows that are too uncertain.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::base::path;
use crate::engine::walk::DirLocation;
use crate::query::{GroupByTable, PackedRows, Value, pack_directory_group_key};

/// Returns the deepest directory at or above `location` that has a row of its own, given that rows
/// go down to `max_depth`. It never goes above the start path.
fn nearest_dir_with_du_row(location: &DirLocation, max_depth: u32) -> &DirLocation {
    let mut dir = location;
    while dir.depth > max_depth
        && let Some(parent) = dir.parent()
    {
        dir = Arc::as_ref(parent);
    }
    dir
}

/// Returns the group keys of the row of `dir` and of all the rows above it, deepest first.
fn enclosing_row_keys(dir: &DirLocation, max_depth: u32) -> Vec<Vec<u8>> {
    let mut own_key = Vec::new();
    pack_directory_group_key(
        &dir.to_display_path(),
        dir.depth,
        dir.depth.min(max_depth),
        &mut own_key,
    );
    let mut keys = Vec::new();
    GroupByTable::for_each_enclosing_dir_key(&own_key, |key| keys.push(key.to_vec()));
    keys
}

/// Returns the group keys of all the rows that include any of `locations`.
pub fn keys_of_rows_containing<'a>(
    locations: impl Iterator<Item = &'a DirLocation>,
    max_depth: u32,
) -> HashSet<Vec<u8>> {
    let mut seen_dirs = HashSet::default();
    let mut keys = HashSet::default();
    for location in locations {
        let dir = nearest_dir_with_du_row(location, max_depth);
        if seen_dirs.insert(dir.memory_address()) {
            keys.extend(enclosing_row_keys(dir, max_depth));
        }
    }
    keys
}

/// Returns whether the row with this group key is for one of `dir_paths`, or for a directory
/// beneath one.
pub fn is_row_within(key: &[u8], dir_paths: &HashSet<Vec<u8>>) -> bool {
    let key = PackedRows::from_packed(key.into(), 1).unwrap_or_default();
    let Some(Value::Text(row_path)) = key.values().next() else { return false };
    let mut ancestors = std::iter::successors(Some(&*row_path), |dir| {
        (dir.len() > 1).then(|| path::ancestor(dir, 1))
    });
    ancestors.any(|dir| dir_paths.contains(dir))
}

/// The rows of `du` whose intervals are still wider than `--error` allows.
///
/// Each such row gets an equal part of the sampling effort, however small it is. Otherwise the
/// smallest would become precise only once nearly everything had been read.
#[derive(Default)]
pub struct ImpreciseRows {
    /// The depth down to which directories have rows.
    pub max_depth: u32,
    pub keys: HashSet<Vec<u8>>,
}

/// The total sampling weight of the unread directories or unfetched entries that count towards one
/// row of `du`.
struct RowWeight {
    total: f64,
    is_imprecise: bool,
}

impl ImpreciseRows {
    /// Takes the location and sampling weight of each unread directory or group of unfetched
    /// entries, and returns the factor by which to multiply each weight. Returns `None` if no row
    /// needs extra sampling.
    pub fn weight_factors<'a>(
        &self,
        units: impl Iterator<Item = (&'a DirLocation, f64)>,
    ) -> Option<Vec<f64>> {
        if self.keys.is_empty() {
            return None;
        }
        let mut row_index_by_dir = HashMap::default();
        let mut rows: Vec<RowWeight> = Vec::new();
        let mut row_of_unit = Vec::new();
        for (location, weight) in units {
            let dir = nearest_dir_with_du_row(location, self.max_depth);
            let row_index = *row_index_by_dir.entry(dir.memory_address()).or_insert_with(|| {
                let keys = enclosing_row_keys(dir, self.max_depth);
                let is_imprecise = keys.first().is_some_and(|key| self.keys.contains(key));
                rows.push(RowWeight { total: 0.0, is_imprecise });
                rows.len() - 1
            });
            rows[row_index].total += weight;
            row_of_unit.push(row_index);
        }

        // The imprecise rows share an extra weight of three times that of all the units.
        let total_weight: f64 = rows.iter().map(|row| row.total).sum();
        let imprecise_count = rows.iter().filter(|row| row.is_imprecise).count();
        let extra_weight = 3.0 * total_weight / imprecise_count as f64;
        let factor = |row: &RowWeight| {
            if row.is_imprecise && row.total > 0.0 { 1.0 + extra_weight / row.total } else { 1.0 }
        };
        Some(row_of_unit.into_iter().map(|row_index| factor(&rows[row_index])).collect())
    }
}
