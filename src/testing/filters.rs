//! How well summaries of a real tree prune, and what they weigh.

use std::collections::HashSet;

use itertools::Itertools;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::base::path;
use crate::cluster::hierarchy::{Message, Reach, Update};
use crate::engine::summary::{
    Bank, Counters, Delta, Need, Shape, Sign, Sizes, Summary, keys_of_entry,
};
use crate::query::{Kind, Outline, skeleton};
use crate::rpc::Batch;

const NODES: usize = 30;
/// One part of the tree in so many is held by no node.
const SPARED: usize = 6;

#[derive(Default)]
pub struct Pruning {
    /// The shares of false positives: for names from elsewhere, for a real directory with the name
    /// of something in another, and for words from names elsewhere.
    pub false_positives: [f64; 3],
    pub bytes_per_entry: f64,
}

/// A node alone, a node in the finer form that its root needs, and the root of thirty. They hold
/// consecutive parts of the sorted paths.
pub fn measure(paths: &[Vec<u8>], queries: usize) -> [Pruning; 3] {
    let parts = paths.chunks(paths.len().div_ceil(NODES * SPARED / (SPARED - 1))).enumerate();
    let (spare, held): (Vec<_>, Vec<_>) = parts.partition(|(at, _)| at % SPARED == SPARED / 2);
    let spare = spare.into_iter().flat_map(|(_, part)| part).collect_vec();
    let nodes = held.into_iter().map(|(_, part)| with_ancestors(part)).collect_vec();
    let summaries = nodes.iter().map(|entries| summarise(entries)).collect_vec();
    let shape_of = |summaries: &[Summary]| Sizes::of_union(&summaries.iter().collect_vec()).shape();
    let (finest, mut chance) = (shape_of(&summaries), SmallRng::seed_from_u64(0));

    let [alone, below] = [None, Some(finest)].map(|shape| {
        let mut mean = Pruning::default();
        for (entries, own) in nodes.iter().zip(summaries.chunks(1)) {
            let shape = shape.unwrap_or_else(|| shape_of(own));
            let one = test(entries, own, shape, &spare, queries / nodes.len(), &mut chance);
            mean.bytes_per_entry += one.bytes_per_entry / nodes.len() as f64;
            (0..3).for_each(|at| {
                mean.false_positives[at] += one.false_positives[at] / nodes.len() as f64
            });
        }
        mean
    });
    [alone, below, test(&nodes.concat(), &summaries, finest, &spare, queries, &mut chance)]
}

fn with_ancestors(files: &[Vec<u8>]) -> Vec<&[u8]> {
    let chain = |file| {
        (0..path::components(file).count() as u32).map(move |levels| path::ancestor(file, levels))
    };
    files.iter().map(Vec::as_slice).flat_map(chain).unique().collect()
}

fn summarise(entries: &[&[u8]]) -> Summary {
    let mut counters = Counters::default();
    entries
        .iter()
        .for_each(|at| keys_of_entry(at, Kind::File, &mut |key| counters.count(key, Sign::Add)));
    counters.commit().0
}

fn name(at: &[u8]) -> &[u8] {
    &at[path::name_offset(at)..]
}

fn test(
    entries: &[&[u8]],
    sources: &[Summary],
    shape: Shape,
    spare: &[&Vec<u8>],
    queries: usize,
    chance: &mut SmallRng,
) -> Pruning {
    let (delta, mut copy) = (Delta::catch_up(sources, shape, None), Summary::default());
    copy.apply(delta.clone());
    let (base, version, stamp, age, demand, cover) = Default::default();
    let update = Update { reach: Reach::Branch, base, version, stamp, age, demand, delta, cover };
    let bytes =
        Batch { run: 0, records: 0, messages: vec![Message::Update(update)] }.encode().len();

    let names: HashSet<_> = entries.iter().map(|at| skeleton(name(at))).collect();
    let whole: HashSet<_> = entries.iter().map(|at| skeleton(at)).collect();
    let text = names.iter().map(|name| &**name).collect_vec().join(&b'/');
    let mut query = |kind| match kind {
        0 => Some(name(spare.choose(chance)?))
            .filter(|it| !names.contains(&*skeleton(it)))
            .map(Outline::of_name),
        1 => {
            let (place, other) = (entries.choose(chance)?, entries.choose(chance)?);
            let near = [&place[..path::name_offset(place)], name(other)].concat();
            (!whole.contains(&*skeleton(&near))).then(|| Outline::of_path(&near))
        }
        _ => {
            let words = name(spare.choose(chance)?).split(|byte| !byte.is_ascii_alphanumeric());
            let word = words
                .filter(|word| word.len() >= 4)
                .collect_vec()
                .choose(chance)?
                .to_ascii_lowercase();
            let pattern = crate::query::Pattern::search(&word).ok()?;
            memchr::memmem::find(&text, &word).is_none().then(|| pattern.outline())
        }
    };
    let false_positives = [0, 1, 2].map(|kind| {
        let outlines = (0..20 * queries).filter_map(|_| query(kind)).take(queries).collect_vec();
        let passes = |it: &&Outline| {
            Need::of_outline(Bank::Files, it).lack(&|key| copy.holds(key)).is_none()
        };
        outlines.iter().filter(passes).count() as f64 / outlines.len().max(1) as f64
    });
    Pruning { false_positives, bytes_per_entry: bytes as f64 / entries.len() as f64 }
}
