//! Reproduces the experiment of Koloniari and Pitoura's paper on multi-level Bloom filters, on
//! random XML documents.
//!
//! The filters are uncompressed, with that paper's size and number of hashes. The keys of a
//! document, and the keys that a query requires, come from the code that nodes run.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeFrom;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::engine::summary::{FilterRole, RequiredKeys, SummaryKey, TreeKind, for_each_path_key};
use crate::query::Pattern;

const HASHES_PER_KEY: u64 = 4;
const DOCUMENT_COUNT: usize = 200;
/// This fraction of the element names in a query exist in some document.
const KNOWN_ELEMENT_FRACTION: f64 = 0.9;

/// The paths of the elements of a document, level by level.
type ElementPathsByLevel = Vec<Vec<String>>;

/// The parameters of the experiment in Koloniari and Pitoura's paper on multi-level Bloom filters.
/// The defaults are theirs.
#[derive(Clone, Copy)]
pub struct BloomPaperWorkload {
    /// The total size of the filters.
    pub total_filter_bits: usize,
    /// The number of elements in each document.
    pub elements_per_document: usize,
    /// The depth of each document.
    pub document_depth: usize,
    /// The number of element names in the path of each query.
    pub names_per_query_path: usize,
    /// The fraction of queries whose elements lie on consecutive levels of one document, but not on one
    /// path. Such queries fool filters that know only the level of each name.
    pub cross_path_query_fraction: f64,
    pub query_count: usize,
}

impl Default for BloomPaperWorkload {
    fn default() -> Self {
        Self {
            total_filter_bits: 78_000,
            elements_per_document: 50,
            document_depth: 4,
            names_per_query_path: 3,
            cross_path_query_fraction: 0.0,
            query_count: 2000,
        }
    }
}

/// Uncompressed Bloom filters for some of the kinds of key, which share a number of bits equally.
struct UncompressedBloomFilters<'a> {
    included_filter_roles: &'a [FilterRole],
    bits_by_filter: BTreeMap<u8, Vec<bool>>,
}

fn filter_role_of_key(key: SummaryKey) -> FilterRole {
    FilterRole::of_filter(key.filter_index.into())
}

impl<'a> UncompressedBloomFilters<'a> {
    fn new(keys: &[SummaryKey], roles: &'a [FilterRole], total_bits: usize) -> Self {
        let wanted_keys =
            keys.iter().copied().filter(|&key| roles.contains(&filter_role_of_key(key)));
        let keys_by_filter = wanted_keys.into_group_map_by(|key| key.filter_index);
        let mut bits_by_filter = BTreeMap::new();
        for (&filter, keys) in &keys_by_filter {
            let bit_count = total_bits / keys_by_filter.len();
            let mut bits = vec![false; bit_count];
            for position in keys.iter().flat_map(|&key| bit_positions(key, bit_count)) {
                bits[position] = true;
            }
            bits_by_filter.insert(filter, bits);
        }
        Self { included_filter_roles: roles, bits_by_filter }
    }

    /// Returns whether the key may have been added. A key of a kind that these filters omit always may.
    fn may_contain(&self, key: SummaryKey) -> bool {
        if !self.included_filter_roles.contains(&filter_role_of_key(key)) {
            return true;
        }
        let Some(bits) = self.bits_by_filter.get(&key.filter_index) else { return false };
        bit_positions(key, bits.len()).all(|position| bits[position])
    }
}

fn bit_positions(key: SummaryKey, bit_count: usize) -> impl Iterator<Item = usize> {
    let hash = move |seed| xxhash_rust::xxh3::xxh3_64_with_seed(&key.hash.to_le_bytes(), seed);
    (0..HASHES_PER_KEY).map(move |seed| hash(seed) as usize % bit_count)
}

/// Returns the last `count` names of an element's path, joined by slashes.
fn last_path_components(path: &str, count: usize) -> String {
    let names_upwards = path.rsplit('/').take(count).collect_vec();
    names_upwards.into_iter().rev().join("/")
}

impl BloomPaperWorkload {
    /// Generates a document in which no name occurs twice, and each level is larger than the one above by
    /// the same factor.
    fn random_document(
        &self,
        unused_ids: &mut RangeFrom<usize>,
        rng: &mut SmallRng,
    ) -> ElementPathsByLevel {
        let element_count = |fan_out: f64| {
            (0..self.document_depth).map(|level| fan_out.powi(level as i32)).sum::<f64>()
        };
        let mut fan_outs = (100..).map(|hundredths| f64::from(hundredths) / 100.0);
        let fan_out = fan_outs
            .find(|&fan_out| element_count(fan_out) >= self.elements_per_document as f64)
            .unwrap_or(1.0);
        let mut levels = vec![vec![String::new()]];
        for level in 0..self.document_depth {
            let width = fan_out.powi(level as i32).round() as usize;
            let under_random_parent =
                |id| format!("{}/e{id}", levels[level].choose(rng).expect("no level is empty"));
            let elements = unused_ids.take(width).map(under_random_parent).collect();
            levels.push(elements);
        }
        levels.split_off(1)
    }

    /// Generates the path of a query, which is unlikely to occur in any document.
    fn random_query(
        &self,
        documents: &[ElementPathsByLevel],
        all_paths: &[&String],
        unused_ids: &mut RangeFrom<usize>,
        rng: &mut SmallRng,
    ) -> Option<String> {
        let document = documents.choose(rng)?;
        let is_misleading = rng.random_bool(self.cross_path_query_fraction);
        let first_level = self.document_depth.saturating_sub(self.names_per_query_path);
        let random_name = |step: usize| match document.get(first_level + step) {
            Some(level) if is_misleading => {
                level.choose(rng).map(|path| last_path_components(path, 1))
            }
            _ if rng.random_bool(KNOWN_ELEMENT_FRACTION) => {
                all_paths.choose(rng).map(|path| last_path_components(path, 1))
            }
            _ => unused_ids.next().map(|id| format!("e{id}")),
        };
        Some((0..self.names_per_query_path).filter_map(random_name).join("/"))
    }

    /// Returns the fraction of the queries without a match that pass a plain Bloom filter, filters
    /// of the names at each level (Breadth filters), and filters of sub-paths (Depth filters). Each
    /// of the three gets all the bits.
    pub fn false_positive_rates(&self, seed: u64) -> [f64; 3] {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let unused_ids = &mut (0..);
        let documents =
            (0..DOCUMENT_COUNT).map(|_| self.random_document(unused_ids, rng)).collect_vec();
        let all_paths = documents.iter().flatten().flatten().collect_vec();
        let mut keys = Vec::new();
        for path in &all_paths {
            for_each_path_key(TreeKind::Elements, path.as_bytes(), &mut |key| keys.push(key));
        }

        let matching_queries: HashSet<String> = all_paths
            .iter()
            .map(|path| last_path_components(path, self.names_per_query_path))
            .collect();
        let mut queries = Vec::new();
        for _ in 0..self.query_count {
            if let Some(query) = self.random_query(&documents, &all_paths, unused_ids, rng)
                && !matching_queries.contains(&query)
                && let Ok(pattern) = Pattern::for_xml_elements(query.as_bytes())
            {
                queries.push(RequiredKeys::for_path_outline(
                    TreeKind::Elements,
                    &pattern.literal_outline(),
                ));
            }
        }

        let plain = &[FilterRole::Names][..];
        let breadth = &[FilterRole::Names, FilterRole::NamesAtOneDepth];
        let depth =
            &[FilterRole::Names, FilterRole::ParentChildNamePairs, FilterRole::ThreeNameSubPaths];
        [plain, breadth, depth].map(|roles| {
            let filters = UncompressedBloomFilters::new(&keys, roles, self.total_filter_bits);
            let passing =
                queries.iter().filter(|query| query.is_met(&|key| filters.may_contain(key)));
            passing.count() as f64 / queries.len() as f64
        })
    }
}

#[test]
fn multi_level_filters_have_far_fewer_false_positives_than_a_plain_filter() {
    let workload = BloomPaperWorkload { query_count: 1000, ..BloomPaperWorkload::default() };
    let [plain, breadth, depth] = workload.false_positive_rates(1);
    assert!(plain > 0.5 && breadth.min(depth) < 0.03, "{plain} {breadth} {depth}");
}
