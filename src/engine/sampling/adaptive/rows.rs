//! Which rows of `du` an unread directory or a waiting entry bears on.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::base::path;
use crate::engine::walk::DirLocation;
use crate::query::{Groups, PackedRows, Value, pack_directory_key};

/// The place itself or its nearest ancestor that has a row, as far as one lies within the walk.
fn holder(place: &DirLocation, depth: u32) -> &DirLocation {
    let mut above = std::iter::successors(Some(place), |place| place.parent().map(Arc::as_ref));
    above.find(|place| place.depth <= depth || place.parent().is_none()).unwrap_or(place)
}

/// The keys of the rows that hold the place, from the deepest up.
fn keys(holder: &DirLocation, depth: u32) -> Vec<Vec<u8>> {
    let (mut path, mut key, mut keys) = (Vec::new(), Vec::new(), Vec::new());
    holder.write_path(&mut path);
    pack_directory_key(&path, holder.depth, holder.depth.min(depth), &mut key);
    Groups::for_each_enclosing_dir_key(&key, |key| keys.push(key.to_vec()));
    keys
}

/// The keys of all the rows that hold any of `places`.
pub fn holding<'a>(places: impl Iterator<Item = &'a DirLocation>, depth: u32) -> HashSet<Vec<u8>> {
    let mut met = HashSet::default();
    let holders = places.map(|place| holder(place, depth));
    let distinct = holders.filter(|&holder| met.insert(std::ptr::from_ref(holder)));
    distinct.flat_map(|holder| keys(holder, depth)).collect()
}

pub fn path_of(place: &DirLocation) -> Vec<u8> {
    let mut path = Vec::new();
    place.write_path(&mut path);
    path
}

/// Whether the row with this key is of one of `dirs`, or of a directory beneath one.
pub fn lies_within(key: &[u8], dirs: &HashSet<Vec<u8>>) -> bool {
    let key = PackedRows::from_packed(key.into(), 1).unwrap_or_default();
    let Some(Value::Text(own)) = key.values().next() else { return false };
    let mut above =
        std::iter::successors(Some(&*own), |at| (at.len() > 1).then(|| path::ancestor(at, 1)));
    above.any(|dir| dirs.contains(dir))
}

/// The rows whose intervals are still too wide. Each gets an equal part of the effort, however
/// small it is: otherwise the smallest would be tight only once nearly everything was read.
#[derive(Default)]
pub struct Focus {
    pub depth: u32,
    pub loose: HashSet<Vec<u8>>,
}

impl Focus {
    /// For units at these places and of these weights, what to multiply each weight by.
    pub fn factors<'a>(
        &self,
        units: impl Iterator<Item = (&'a DirLocation, f64)>,
    ) -> Option<Vec<f64>> {
        if self.loose.is_empty() {
            return None;
        }
        let (mut rows, mut totals) = (HashMap::default(), Vec::<(f64, bool)>::new());
        let mut row_of = |(place, weight)| {
            let holder = holder(place, self.depth);
            let row = *rows.entry(std::ptr::from_ref(holder)).or_insert_with(|| {
                let key = keys(holder, self.depth).into_iter().next();
                totals.push((0.0, key.is_some_and(|key| self.loose.contains(&key))));
                totals.len() - 1
            });
            totals[row].0 += weight;
            row
        };
        let units: Vec<usize> = units.map(&mut row_of).collect();
        let all: f64 = totals.iter().map(|(total, _)| total).sum();
        let each = 3.0 * all / totals.iter().filter(|(_, is_loose)| *is_loose).count() as f64;
        let factor = |row: usize| match totals[row] {
            (total, true) if total > 0.0 => 1.0 + each / total,
            _ => 1.0,
        };
        Some(units.into_iter().map(factor).collect())
    }
}
