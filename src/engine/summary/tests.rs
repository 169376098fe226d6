//! Tests that a summary never rules out a query that its tree has a match for, however the summary has
//! been updated, merged and folded.

use std::cell::Cell;
use std::collections::BTreeSet;

use itertools::Itertools;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use unicode_normalization::UnicodeNormalization;

use super::*;
use crate::base::path;
use crate::query::{Entry, EntryKind, EvalInput, Pattern, Plan, shorthand, sql};
use crate::testing::seeded_proptest_config;

/// Names are made of these pieces, most of which change under case folding or Unicode normalisation.
const NAME_PIECES: [&str; 24] = [
    "a",
    "net",
    "Socket",
    "README",
    ".",
    ".c",
    ".TAR",
    ".gz",
    "café",
    "CAFE\u{301}",
    "ß",
    "ẞ",
    "İ",
    "ı",
    "Σ",
    "ς",
    "K",
    "\u{212a}",
    "ſ",
    "한",
    "\u{1112}\u{1161}",
    "ǅ",
    " ",
    "\u{345}",
];
const GLOB_WILDCARDS: [char; 2] = ['*', '?'];
const LIKE_WILDCARDS: [char; 2] = ['%', '_'];

/// Generates file names, a few of which are not valid UTF-8.
fn any_name() -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        19 => select(&NAME_PIECES[..]).prop_map(str::as_bytes),
        1 => Just(&b"\xe9"[..]),
    ];
    vec(piece, 1..4).prop_map(|pieces| [&b"x"[..], &pieces.concat()].concat())
}

/// A change to a tree. Each `Index` picks one of the tree's last eight paths, so that trees grow deep.
#[derive(Clone, Debug)]
enum TreeChange {
    AddAtTop(Vec<u8>),
    AddBeneath(Index, Vec<u8>),
    RemoveSubtree(Index),
}

fn any_tree_change() -> impl Strategy<Value = TreeChange> {
    prop_oneof![
        8 => any_name().prop_map(TreeChange::AddAtTop),
        77 => (any::<Index>(), any_name()).prop_map(|(parent, name)| TreeChange::AddBeneath(parent, name)),
        15 => any::<Index>().prop_map(TreeChange::RemoveSubtree),
    ]
}

/// Spells a name as someone might type it: in another case or Unicode form, and with some wildcards.
fn retype_name(name: &[u8], [any_text, any_char]: [char; 2], rng: &mut SmallRng) -> String {
    let text = String::from_utf8_lossy(name).replace('\u{fffd}', &any_text.to_string());
    let text = match rng.random_range(0..7) {
        0 => text.to_lowercase(),
        1 => text.to_uppercase(),
        2 => text.nfd().collect(),
        3 => text.to_lowercase().nfc().collect(),
        4 => caseless::default_case_fold_str(&text).replace("i\u{307}", "i"),
        _ => text,
    };
    let maybe_wildcard = |character| match rng.random_range(0..16) {
        0 => any_text,
        1 => any_char,
        _ => character,
    };
    text.chars().map(maybe_wildcard).collect()
}

/// Returns a `find` for the end of a path, which is sometimes anchored or lacks its first character.
fn random_find_plan(names: &[&[u8]], variant: usize, rng: &mut SmallRng) -> Option<Plan> {
    let first = rng.random_range(..names.len());
    let to_glob = |name: &&[u8]| match rng.random_range(0..10) {
        0 => "**".into(),
        _ => retype_name(name, GLOB_WILDCARDS, rng),
    };
    let glob = names[first..].iter().map(to_glob).join("/");
    let glob = match variant {
        0 if first == 0 => format!("/{glob}"),
        3 => glob.chars().skip(1).collect(),
        _ => glob,
    };
    Some(shorthand::find_plan(Pattern::for_find(glob.as_bytes()).ok()?, None))
}

/// Returns a `find` or an SQL query that is likely to match the path.
fn random_plan_for_path(file: &[u8], rng: &mut SmallRng) -> Option<Plan> {
    let names = path::components(file).collect_vec();
    let name = names[names.len() - 1];
    let entry = Entry::test_file_at(file);
    let text = String::from_utf8_lossy;
    let condition = match rng.random_range(0..10) {
        variant @ 0..=3 => return random_find_plan(&names, variant, rng),
        4 => format!("name ILIKE '{}'", retype_name(name, LIKE_WILDCARDS, rng)),
        5 => format!("path ILIKE '{}' OR name = 'none'", retype_name(file, LIKE_WILDCARDS, rng)),
        6 => format!("path LIKE '%{}' AND size = 0", retype_name(name, LIKE_WILDCARDS, rng)),
        7 => format!("ext IN ('none', '{}')", String::from_utf8_lossy(&entry.ext())),
        8 => format!("dir = '{}' AND NOT name = 'none'", text(entry.parent_dir())),
        _ => format!("name = '{}' AND path = '{}'", text(name), text(file)),
    };
    let query = format!("SELECT path FROM entries WHERE {condition}");
    sql::compile(&query, &jiff::ZonedDateTime::now()).ok()
}

/// A node's tree of paths, with the summary that it keeps of them.
#[derive(Default)]
struct SummarisedTree {
    paths: BTreeSet<Vec<u8>>,
    counts: CountingSummary,
}

impl SummarisedTree {
    fn update_counts(&mut self, file: &[u8], change: CountChange) {
        for_each_entry_key(file, EntryKind::File, &mut |key| self.counts.update_count(key, change));
    }

    fn pick_path(&self, choice: Index) -> Vec<u8> {
        let candidates = self.paths.iter().rev().take(8).collect_vec();
        if candidates.is_empty() { "/".into() } else { choice.get(&candidates).to_vec() }
    }

    fn add(&mut self, file: Vec<u8>) {
        if self.paths.insert(file.clone()) {
            self.update_counts(&file, CountChange::Add);
        }
    }

    fn remove_subtree(&mut self, top: &[u8]) {
        for file in self.paths.extract_if(.., |file| path::is_within(file, top)).collect_vec() {
            self.update_counts(&file, CountChange::Remove);
        }
    }

    fn apply(&mut self, change: TreeChange) {
        match change {
            TreeChange::AddAtTop(name) => self.add(path::join(b"/", &name)),
            TreeChange::AddBeneath(parent, name) => {
                self.add(path::join(&self.pick_path(parent), &name))
            }
            TreeChange::RemoveSubtree(top) => self.remove_subtree(&self.pick_path(top)),
        }
    }
}

/// A copy of the union of some summaries, as a node higher in the hierarchy keeps it.
#[derive(Default)]
struct SummaryReplica {
    summary: Summary,
    /// The changes to the sources since the copy was last updated.
    pending_deltas: Vec<SummaryDelta>,
}

impl SummaryReplica {
    /// Updates the copy, sometimes in a new shape, and checks it. Returns the changes to the copy.
    fn catch_up(&mut self, sources: &[Summary], rng: &mut SmallRng) -> SummaryDelta {
        let old_shape = self.summary.filter_sizes();
        let choose_range = |range_bits: u8| {
            if range_bits == 0 || rng.random_bool(0.05) {
                rng.random_range(0..=32)
            } else {
                range_bits
            }
        };
        let shape = SummaryFilterSizes(old_shape.0.map(choose_range))
            .capped_at_smallest_source(sources.iter());
        let pending = std::mem::take(&mut self.pending_deltas);
        let delta = SummaryDelta::for_updating_union(
            sources,
            shape,
            Some((old_shape, &pending.iter().collect_vec())),
        );
        let changes = self.summary.apply(delta).unwrap();

        for (index, filter) in self.summary.filters.iter().enumerate() {
            let source_filters = sources.iter().map(|source| &source.filters[index]).collect_vec();
            let rebuilt = SparseBloomFilter::union(&source_filters, filter.log2_bit_count());
            assert!(
                filter.positions(32).eq(rebuilt.positions(32)),
                "deltas give what a full pull does"
            );
        }
        if rng.random_bool(0.1) {
            self.summary.halve_filter_ranges();
        }
        changes
    }
}

/// Counts the queries that a test has tried, to show that it has exercised the filters.
#[derive(Default)]
struct QueryCounts {
    matching: Cell<usize>,
    /// The matching queries that an empty summary would have ruled out.
    prunable: Cell<usize>,
}

/// Makes a query that matches a random path of the tree, and asserts that no summary rules it out.
fn assert_a_matching_query_passes(
    tree: &SummarisedTree,
    summaries: [&Summary; 3],
    counts: &QueryCounts,
    rng: &mut SmallRng,
) {
    let Some(file) = tree.paths.iter().choose(rng) else { return };
    let entry = Entry::test_file_at(file);
    let matches = |plan: &Plan| plan.filter.as_ref().unwrap().is_true_for(EvalInput::Entry(&entry));
    let Some(mut plan) = random_plan_for_path(file, rng).filter(matches) else { return };
    if rng.random_bool(0.3) {
        plan.search_paths.push(entry.parent_dir().into());
    }
    counts.matching.update(|count| count + 1);
    let Some(filter) = NodePruningFilter::for_plan(&plan) else { return };
    if filter.rules_out(&Summary::default()).is_some() {
        counts.prunable.update(|count| count + 1);
    }
    for summary in summaries {
        assert_eq!(
            filter.rules_out(summary),
            None,
            "{:?} {:?}",
            path::as_std_path(file),
            plan.filter
        );
    }
}

#[test]
fn a_matching_query_passes_every_summary_up_the_hierarchy() {
    // In each round, each of three trees makes one or two commits of up to nine changes.
    let any_round = prop::array::uniform3(vec(vec(any_tree_change(), 0..10), 1..3));
    let counts = QueryCounts::default();
    proptest!(seeded_proptest_config(14), |(rounds in vec(any_round, 10..15), seed in any::<u64>())| {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut trees: [SummarisedTree; 3] = Default::default();
        let mut replicas: [SummaryReplica; 3] = Default::default();
        let mut union = SummaryReplica::default();
        for round in rounds {
            for ((tree, replica), commits) in trees.iter_mut().zip(&mut replicas).zip(round) {
                let mut latest = Summary::default();
                for changes in commits {
                    for change in changes {
                        tree.apply(change);
                    }
                    let (summary, delta) = tree.counts.commit();
                    latest = summary;
                    replica.pending_deltas.push(delta);
                }
                union.pending_deltas.push(replica.catch_up(&[latest], rng));
            }
            union.catch_up(&replicas.each_ref().map(|replica| replica.summary.clone()), rng);

            for (tree, replica) in trees.iter_mut().zip(&replicas) {
                let (own_summary, _) = tree.counts.commit();
                for _ in 0..6 {
                    let summaries = [&own_summary, &replica.summary, &union.summary];
                    assert_a_matching_query_passes(tree, summaries, &counts, rng);
                }
            }
        }
    });
    let matching = counts.matching.get();
    let prunable = counts.prunable.get();
    assert!(matching > 1000 && prunable > matching / 2, "{matching} {prunable}");
}

proptest! {
    #![proptest_config(seeded_proptest_config(1))]

    #[test]
    fn removing_every_entry_clears_every_bit(changes in vec(any_tree_change(), 2000)) {
        let mut tree = SummarisedTree::default();
        for change in changes {
            tree.apply(change);
        }
        prop_assert!(tree.counts.commit().0.set_bit_count() > 500);

        tree.remove_subtree(b"/");

        prop_assert_eq!(tree.counts.commit().0.set_bit_count(), 0);
    }
}
