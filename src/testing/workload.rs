//! The workload of the multi-level Bloom filter paper, on dense filters of its size and number of
//! hashes. The keys, and what a query needs of them, are the shipped ones.

use std::collections::{BTreeMap, HashSet};

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::engine::summary::{FilterRole, RequiredKeys, SummaryKey, TreeKind, for_each_path_key};
use crate::query::Pattern;

const HASHES_PER_KEY: u64 = 4;
const DOCUMENT_COUNT: usize = 200;
/// The share of a query's elements that are in some document.
const KNOWN_ELEMENT_FRACTION: f64 = 0.9;

#[derive(Clone, Copy)]
pub struct BloomPaperWorkload {
    pub bits: usize,
    pub elements: usize,
    pub levels: usize,
    pub query_length: usize,
    /// The share of queries whose elements lie on consecutive levels of one document, but on no path.
    pub misleading_fraction: f64,
    pub queries: usize,
}

impl Default for BloomPaperWorkload {
    fn default() -> Self {
        Self {
            bits: 78_000,
            elements: 50,
            levels: 4,
            query_length: 3,
            misleading_fraction: 0.0,
            queries: 2000,
        }
    }
}

/// Filters that share a number of bits equally.
struct DenseFilters(BTreeMap<u8, Vec<bool>>);

impl DenseFilters {
    fn new(keys: &[SummaryKey], roles: &[FilterRole], bits: usize) -> Self {
        let keys =
            keys.iter().filter(|key| roles.contains(&FilterRole::of_filter(key.filter.into())));
        let keys = keys.into_group_map_by(|key| key.filter);
        let fill = |(&filter, own): (&u8, &Vec<&SummaryKey>)| {
            let mut set = vec![false; bits / keys.len()];
            own.iter()
                .flat_map(|key| bit_positions(**key, bits / keys.len()))
                .for_each(|at| set[at] = true);
            (filter, set)
        };
        Self(keys.iter().map(fill).collect())
    }

    fn may_contain(&self, key: SummaryKey) -> bool {
        self.0.get(&key.filter).is_some_and(|set| bit_positions(key, set.len()).all(|at| set[at]))
    }
}

fn bit_positions(key: SummaryKey, bits: usize) -> impl Iterator<Item = usize> {
    let hash = move |seed| xxhash_rust::xxh3::xxh3_64_with_seed(&key.hash.to_le_bytes(), seed);
    (0..HASHES_PER_KEY).map(move |seed| hash(seed) as usize % bits)
}

impl BloomPaperWorkload {
    /// For each level, the paths of its elements. No name comes twice, and levels grow evenly.
    fn random_document(
        &self,
        names: &mut impl Iterator<Item = usize>,
        chance: &mut SmallRng,
    ) -> Vec<Vec<String>> {
        let total =
            |degree: f64| (0..self.levels).map(|level| degree.powi(level as i32)).sum::<f64>();
        let mut degrees = (100..).map(|hundredths| f64::from(hundredths) / 100.0);
        let degree = degrees.find(|&degree| total(degree) >= self.elements as f64).unwrap_or(1.0);
        let mut levels = vec![vec![String::new()]];
        for level in 0..self.levels {
            let element =
                |name| format!("{}/e{name}", levels[level].choose(chance).expect("none is empty"));
            let elements =
                names.take(degree.powi(level as i32).round() as usize).map(element).collect();
            levels.push(elements);
        }
        levels.split_off(1)
    }

    /// The share of the queries without a match that pass a plain filter, the Breadth filters and
    /// the Depth filters, each with all the bits.
    pub fn false_positive_rates(&self, seed: u64) -> [f64; 3] {
        let (mut chance, mut names) = (SmallRng::seed_from_u64(seed), 0..);
        let documents = (0..DOCUMENT_COUNT)
            .map(|_| self.random_document(&mut names, &mut chance))
            .collect_vec();
        let (paths, mut keys) = (documents.iter().flatten().flatten().collect_vec(), Vec::new());
        paths.iter().for_each(|path| {
            for_each_path_key(TreeKind::Elements, path.as_bytes(), &mut |key| keys.push(key))
        });
        let last = |path: &str, count| {
            path.rsplit('/').take(count).collect_vec().into_iter().rev().join("/")
        };
        let matches: HashSet<String> =
            paths.iter().map(|path| last(path, self.query_length)).collect();

        let query = |_| {
            let (document, is_misleading) =
                (documents.choose(&mut chance)?, chance.random_bool(self.misleading_fraction));
            let top = self.levels.saturating_sub(self.query_length);
            let name = |level: usize| match document.get(top + level).filter(|_| is_misleading) {
                Some(level) => level.choose(&mut chance).map(|path| last(path, 1)),
                None if chance.random_bool(KNOWN_ELEMENT_FRACTION) => {
                    paths.choose(&mut chance).map(|path| last(path, 1))
                }
                None => names.next().map(|name| format!("e{name}")),
            };
            let query = (0..self.query_length).filter_map(name).join("/");
            let pattern = Pattern::for_xml_elements(query.as_bytes())
                .ok()
                .filter(|_| !matches.contains(&query))?;
            Some(RequiredKeys::of_outline(TreeKind::Elements, &pattern.outline()))
        };
        let needs = (0..self.queries).filter_map(query).collect_vec();
        let kinds: [&[FilterRole]; 3] = [
            &[FilterRole::Names],
            &[FilterRole::Names, FilterRole::Level],
            &[FilterRole::Names, FilterRole::Pairs, FilterRole::Triples],
        ];
        kinds.map(|roles| {
            let dense = DenseFilters::new(&keys, roles, self.bits);
            let holds = |key: SummaryKey| {
                !roles.contains(&FilterRole::of_filter(key.filter.into())) || dense.may_contain(key)
            };
            needs.iter().filter(|need| need.missing_reason(&holds).is_none()).count() as f64
                / needs.len() as f64
        })
    }
}

#[test]
fn multi_level_filters_have_far_fewer_false_positives_than_a_plain_filter() {
    let [plain, breadth, depth] =
        BloomPaperWorkload { queries: 1000, ..BloomPaperWorkload::default() }
            .false_positive_rates(1);
    assert!(plain > 0.5 && breadth.min(depth) < 0.03, "{plain} {breadth} {depth}");
}
