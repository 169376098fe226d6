//! How well summaries of a real tree prune, and what they weigh.

use std::collections::HashSet;

use itertools::Itertools;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::base::path;
use crate::cluster::hierarchy::{HierarchyMessage, SummaryScope, SummaryUpdate};
use crate::engine::summary::{
    CountChange, CountingSummary, FilterKeyCounts, RequiredKeys, Summary, SummaryDelta,
    SummaryShape, TreeKind, for_each_entry_key,
};
use crate::query::{EntryKind, PathOutline, strip_case_and_accents};
use crate::rpc::HierarchyBatch;

const NODE_COUNT: usize = 30;
/// One part of the tree in so many is held by no node.
const HELD_OUT_PART_INTERVAL: usize = 6;

#[derive(Default)]
pub struct PruningStats {
    /// The shares of false positives: for names from elsewhere, for a real directory with the name
    /// of something in another, and for words from names elsewhere.
    pub false_positives: [f64; 3],
    pub bytes_per_entry: f64,
}

/// A node alone, a node in the finer form that its root needs, and the root of thirty. They hold
/// consecutive parts of the sorted paths.
pub fn measure_pruning(paths: &[Vec<u8>], queries: usize) -> [PruningStats; 3] {
    let parts = paths
        .chunks(
            paths
                .len()
                .div_ceil(NODE_COUNT * HELD_OUT_PART_INTERVAL / (HELD_OUT_PART_INTERVAL - 1)),
        )
        .enumerate();
    let (spare, held): (Vec<_>, Vec<_>) =
        parts.partition(|(at, _)| at % HELD_OUT_PART_INTERVAL == HELD_OUT_PART_INTERVAL / 2);
    let spare = spare.into_iter().flat_map(|(_, part)| part).collect_vec();
    let nodes = held.into_iter().map(|(_, part)| with_ancestors(part)).collect_vec();
    let summaries = nodes.iter().map(|entries| summarise(entries)).collect_vec();
    let shape_of = |summaries: &[Summary]| {
        FilterKeyCounts::of_union(&summaries.iter().collect_vec()).ideal_shape()
    };
    let (finest, mut chance) = (shape_of(&summaries), SmallRng::seed_from_u64(0));

    let [alone, below] = [None, Some(finest)].map(|shape| {
        let mut mean = PruningStats::default();
        for (entries, own) in nodes.iter().zip(summaries.chunks(1)) {
            let shape = shape.unwrap_or_else(|| shape_of(own));
            let one =
                measure_summary(entries, own, shape, &spare, queries / nodes.len(), &mut chance);
            mean.bytes_per_entry += one.bytes_per_entry / nodes.len() as f64;
            (0..3).for_each(|at| {
                mean.false_positives[at] += one.false_positives[at] / nodes.len() as f64
            });
        }
        mean
    });
    [
        alone,
        below,
        measure_summary(&nodes.concat(), &summaries, finest, &spare, queries, &mut chance),
    ]
}

fn with_ancestors(files: &[Vec<u8>]) -> Vec<&[u8]> {
    let chain = |file| {
        (0..path::components(file).count() as u32).map(move |levels| path::ancestor(file, levels))
    };
    files.iter().map(Vec::as_slice).flat_map(chain).unique().collect()
}

fn summarise(entries: &[&[u8]]) -> Summary {
    let mut counters = CountingSummary::default();
    entries.iter().for_each(|at| {
        for_each_entry_key(at, EntryKind::File, &mut |key| {
            counters.update_count(key, CountChange::Add)
        })
    });
    counters.commit().0
}

fn file_name(at: &[u8]) -> &[u8] {
    &at[path::name_offset(at)..]
}

fn measure_summary(
    entries: &[&[u8]],
    sources: &[Summary],
    shape: SummaryShape,
    spare: &[&Vec<u8>],
    queries: usize,
    chance: &mut SmallRng,
) -> PruningStats {
    let (delta, mut copy) = (SummaryDelta::for_union(sources, shape, None), Summary::default());
    copy.apply(delta.clone());
    let (base, version, stamp, age, demand, cover) = Default::default();
    let update = SummaryUpdate {
        scope: SummaryScope::Subtree,
        base,
        version,
        request_sent_at_micros: stamp,
        age,
        unfolded_bytes: demand,
        delta,
        covered_nodes: cover,
    };
    let bytes = HierarchyBatch {
        incarnation: 0,
        member_log_digest_prefix: 0,
        messages: vec![HierarchyMessage::Update(update)],
    }
    .encode()
    .len();

    let names: HashSet<_> =
        entries.iter().map(|at| strip_case_and_accents(file_name(at))).collect();
    let whole: HashSet<_> = entries.iter().map(|at| strip_case_and_accents(at)).collect();
    let text = names.iter().map(|name| &**name).collect_vec().join(&b'/');
    let mut query = |kind| match kind {
        0 => Some(file_name(spare.choose(chance)?))
            .filter(|it| !names.contains(&*strip_case_and_accents(it)))
            .map(PathOutline::from_name),
        1 => {
            let (place, other) = (entries.choose(chance)?, entries.choose(chance)?);
            let near = [&place[..path::name_offset(place)], file_name(other)].concat();
            (!whole.contains(&*strip_case_and_accents(&near)))
                .then(|| PathOutline::from_path(&near))
        }
        _ => {
            let words =
                file_name(spare.choose(chance)?).split(|byte| !byte.is_ascii_alphanumeric());
            let word = words
                .filter(|word| word.len() >= 4)
                .collect_vec()
                .choose(chance)?
                .to_ascii_lowercase();
            let pattern = crate::query::Pattern::for_find(&word).ok()?;
            memchr::memmem::find(&text, &word).is_none().then(|| pattern.outline())
        }
    };
    let false_positives = [0, 1, 2].map(|kind| {
        let outlines = (0..20 * queries).filter_map(|_| query(kind)).take(queries).collect_vec();
        let passes = |it: &&PathOutline| {
            RequiredKeys::of_outline(TreeKind::Files, it)
                .missing_reason(&|key| copy.may_contain(key))
                .is_none()
        };
        outlines.iter().filter(passes).count() as f64 / outlines.len().max(1) as f64
    });
    PruningStats { false_positives, bytes_per_entry: bytes as f64 / entries.len() as f64 }
}
