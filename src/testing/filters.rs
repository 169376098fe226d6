//! Measures how large the summaries of a real directory tree are, and how often they fail to rule out a
//! query that has no match.

use std::borrow::Cow;
use std::collections::HashSet;
use std::time::Duration;

use itertools::Itertools;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::base::path;
use crate::cluster::hierarchy::{HierarchyMessage, SummaryScope, SummaryUpdateForSubscriber};
use crate::engine::summary::{
    CountChange, CountingSummary, FilterKeyCounts, RequiredKeys, Summary, SummaryDelta,
    SummaryFilterSizes, TreeKind, for_each_entry_key,
};
use crate::query::{EntryKind, PathOutline, Pattern, strip_case_and_accents};
use crate::rpc::HierarchyBatch;

const NODE_COUNT: usize = 30;
/// One part of the tree in this many is given to no node, so that it can supply names that no node has.
const HELD_OUT_PART_INTERVAL: usize = 6;

/// The quality and the size of one summary.
#[derive(Default)]
pub struct PruningStats {
    /// The rates of false positives for three kinds of query: a name from another tree, a real directory
    /// joined to a name from another directory, and a word from a name in another tree.
    pub false_positive_rates: [f64; 3],
    pub bytes_per_entry: f64,
}

/// Divides the sorted paths among thirty nodes, in consecutive parts. Returns the statistics of a
/// node's summary on its own, of a node's summary with the larger filters that the union needs, and
/// of the union.
pub fn measure_pruning(paths: &[Vec<u8>], query_count: usize) -> [PruningStats; 3] {
    let part_count = NODE_COUNT * HELD_OUT_PART_INTERVAL / (HELD_OUT_PART_INTERVAL - 1);
    let mut held_out = Vec::new();
    let mut paths_by_node = Vec::new();
    for (index, part) in paths.chunks(paths.len().div_ceil(part_count)).enumerate() {
        if index % HELD_OUT_PART_INTERVAL == HELD_OUT_PART_INTERVAL / 2 {
            held_out.extend(part.iter().map(Vec::as_slice));
        } else {
            paths_by_node.push(with_ancestors(part));
        }
    }
    let summaries = paths_by_node.iter().map(|paths| summarise(paths)).collect_vec();
    let union_shape = ideal_union_shape(&summaries);
    let rng = &mut SmallRng::seed_from_u64(0);

    let node_count = paths_by_node.len();
    let mut mean_over_nodes = |shape: Option<SummaryFilterSizes>| {
        let mut mean = PruningStats::default();
        for (paths, summary) in paths_by_node.iter().zip(summaries.chunks(1)) {
            let shape = shape.unwrap_or_else(|| ideal_union_shape(summary));
            let stats =
                measure_summary(paths, summary, shape, &held_out, query_count / node_count, rng);
            mean.bytes_per_entry += stats.bytes_per_entry / node_count as f64;
            for (mean_rate, rate) in
                mean.false_positive_rates.iter_mut().zip(stats.false_positive_rates)
            {
                *mean_rate += rate / node_count as f64;
            }
        }
        mean
    };
    let node_alone = mean_over_nodes(None);
    let node_in_union_shape = mean_over_nodes(Some(union_shape));
    let all_paths = paths_by_node.concat();
    let union = measure_summary(&all_paths, &summaries, union_shape, &held_out, query_count, rng);
    [node_alone, node_in_union_shape, union]
}

fn ideal_union_shape(summaries: &[Summary]) -> SummaryFilterSizes {
    FilterKeyCounts::of_union(&summaries.iter().collect_vec()).ideal_filter_sizes()
}

/// Returns the paths together with every directory above them, each once.
fn with_ancestors(files: &[Vec<u8>]) -> Vec<&[u8]> {
    let self_and_ancestors = |file| {
        let depth = path::components(file).count() as u32;
        (0..depth).map(move |levels_up| path::ancestor(file, levels_up))
    };
    files.iter().map(Vec::as_slice).flat_map(self_and_ancestors).unique().collect()
}

fn summarise(paths: &[&[u8]]) -> Summary {
    let mut counts = CountingSummary::default();
    for path in paths {
        for_each_entry_key(path, EntryKind::File, &mut |key| {
            counts.update_count(key, CountChange::Add)
        });
    }
    counts.commit().0
}

fn file_name(file: &[u8]) -> &[u8] {
    &file[path::file_name_offset(file)..]
}

/// Returns the size of the message in which a node would send the delta.
fn encoded_update_size(delta: SummaryDelta) -> usize {
    let update = SummaryUpdateForSubscriber {
        scope: SummaryScope::Subtree,
        base_version_and_shape_hash: None,
        version: 0,
        request_sent_at_micros: 0,
        oldest_summary_age: Duration::ZERO,
        full_resolution_bytes: 0,
        delta,
        changed_covered_nodes: Default::default(),
    };
    let messages = vec![HierarchyMessage::Update(update)];
    HierarchyBatch { incarnation: 0, member_log_digest_prefix: 0, messages }.encode().len()
}

/// Measures the union of `sources`, which summarise `paths`, with the filter sizes in `shape`.
fn measure_summary(
    paths: &[&[u8]],
    sources: &[Summary],
    shape: SummaryFilterSizes,
    held_out: &[&[u8]],
    query_count: usize,
    rng: &mut SmallRng,
) -> PruningStats {
    let delta = SummaryDelta::for_updating_union(sources, shape, None);
    let mut union = Summary::default();
    union.apply(delta.clone());

    let generator = NonMatchingQueryGenerator::new(paths, held_out);
    let query_kinds = [
        NonMatchingQueryGenerator::draw_held_out_name_query,
        NonMatchingQueryGenerator::draw_wrong_dir_query,
        NonMatchingQueryGenerator::draw_held_out_word_query,
    ];
    let false_positives = query_kinds.map(|generate| {
        let attempts = (0..20 * query_count).filter_map(|_| generate(&generator, rng));
        let queries = attempts.take(query_count).collect_vec();
        let passes = |outline: &&PathOutline| {
            RequiredKeys::for_path_outline(TreeKind::Files, outline)
                .is_met(&|key| union.may_contain(key))
        };
        queries.iter().filter(passes).count() as f64 / queries.len().max(1) as f64
    });
    PruningStats {
        false_positive_rates: false_positives,
        bytes_per_entry: encoded_update_size(delta) as f64 / paths.len() as f64,
    }
}

/// Draws random queries that have no match in a tree. Each method returns `None` if its draw has a match.
struct NonMatchingQueryGenerator<'a> {
    paths: &'a [&'a [u8]],
    held_out_paths: &'a [&'a [u8]],
    normalized_names: HashSet<Cow<'a, [u8]>>,
    normalized_paths: HashSet<Cow<'a, [u8]>>,
    /// All the stripped names, separated by slashes, so that one search tells if any has a word.
    slash_joined_normalized_names: Vec<u8>,
}

impl<'a> NonMatchingQueryGenerator<'a> {
    fn new(paths: &'a [&'a [u8]], held_out: &'a [&'a [u8]]) -> Self {
        let stripped_names: HashSet<_> =
            paths.iter().map(|path| strip_case_and_accents(file_name(path))).collect();
        let stripped_paths = paths.iter().map(|path| strip_case_and_accents(path)).collect();
        let joined_names = stripped_names.iter().map(|name| &**name).collect_vec().join(&b'/');
        Self {
            paths,
            held_out_paths: held_out,
            normalized_names: stripped_names,
            normalized_paths: stripped_paths,
            slash_joined_normalized_names: joined_names,
        }
    }

    fn draw_held_out_name_query(&self, rng: &mut SmallRng) -> Option<PathOutline> {
        let name = file_name(self.held_out_paths.choose(rng)?);
        let is_absent = !self.normalized_names.contains(&*strip_case_and_accents(name));
        is_absent.then(|| PathOutline::from_name(name))
    }

    fn draw_wrong_dir_query(&self, rng: &mut SmallRng) -> Option<PathOutline> {
        let sibling = self.paths.choose(rng)?;
        let name = file_name(self.paths.choose(rng)?);
        let query = [&sibling[..path::file_name_offset(sibling)], name].concat();
        let is_absent = !self.normalized_paths.contains(&*strip_case_and_accents(&query));
        is_absent.then(|| PathOutline::from_path(&query))
    }

    fn draw_held_out_word_query(&self, rng: &mut SmallRng) -> Option<PathOutline> {
        let name = file_name(self.held_out_paths.choose(rng)?);
        let words = name.split(|byte| !byte.is_ascii_alphanumeric());
        let long_words = words.filter(|word| word.len() >= 4).collect_vec();
        let word = long_words.choose(rng)?.to_ascii_lowercase();
        let pattern = Pattern::for_find(&word).ok()?;
        let is_absent = memchr::memmem::find(&self.slash_joined_normalized_names, &word).is_none();
        is_absent.then(|| pattern.literal_outline())
    }
}
