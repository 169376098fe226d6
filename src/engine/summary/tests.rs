//! No summary ever rules out what its tree holds.

use std::collections::BTreeSet;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use unicode_normalization::UnicodeNormalization;

use super::*;
use crate::base::path;
use crate::query::{Entry, EntryKind, EvalInput, Pattern, Plan, shorthand, sql};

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

fn random_name(chance: &mut SmallRng) -> Vec<u8> {
    let pieces = (0..chance.random_range(1..4)).map(|_| match chance.random_range(0..20) {
        0 => &b"\xe9"[..],
        _ => NAME_PIECES.choose(chance).unwrap().as_bytes(),
    });
    [&b"x"[..]].into_iter().chain(pieces).collect_vec().concat()
}

/// As someone might type it: in another case or accent form, and with wildcards.
fn retype_name(name: &[u8], [any, one]: [char; 2], chance: &mut SmallRng) -> String {
    let text = String::from_utf8_lossy(name).replace('\u{fffd}', &any.to_string());
    let text = match chance.random_range(0..7) {
        0 => text.to_lowercase(),
        1 => text.to_uppercase(),
        2 => text.nfd().collect(),
        3 => text.to_lowercase().nfc().collect(),
        4 => caseless::default_case_fold_str(&text).replace("i\u{307}", "i"),
        _ => text,
    };
    let blur = |c| match chance.random_range(0..16) {
        0 => any,
        1 => one,
        _ => c,
    };
    text.chars().map(blur).collect()
}

fn random_plan_for_path(at: &[u8], chance: &mut SmallRng) -> Option<Plan> {
    let (names, kind) = (path::components(at).collect_vec(), chance.random_range(0..10));
    let (last, quoted) = (names[names.len() - 1], String::from_utf8_lossy);
    let condition = match kind {
        0..=3 => {
            let from = chance.random_range(..names.len());
            let step = |name: &&[u8]| match chance.random_range(0..10) {
                0 => "**".into(),
                _ => retype_name(name, ['*', '?'], chance),
            };
            let text = names[from..].iter().map(step).join("/");
            let text = if kind == 0 && from == 0 {
                format!("/{text}")
            } else {
                text.chars().skip(kind / 3).collect()
            };
            return Some(shorthand::find(Pattern::for_find(text.as_bytes()).ok()?, None));
        }
        4 => format!("name ILIKE '{}'", retype_name(last, ['%', '_'], chance)),
        5 => format!("path ILIKE '{}' OR name = 'none'", retype_name(at, ['%', '_'], chance)),
        6 => format!("path LIKE '%{}' AND size = 0", retype_name(last, ['%', '_'], chance)),
        7 => format!("ext IN ('none', '{}')", quoted(&Entry::file_at(at).ext())),
        8 => format!("dir = '{}' AND NOT name = 'none'", quoted(Entry::file_at(at).dir())),
        _ => format!("name = '{}' AND path = '{}'", quoted(last), quoted(at)),
    };
    sql::compile(
        &format!("SELECT path FROM entries WHERE {condition}"),
        &jiff::ZonedDateTime::now(),
    )
    .ok()
}

#[derive(Default)]
struct LeafNode {
    entries: BTreeSet<Vec<u8>>,
    counters: CountingSummary,
}

impl LeafNode {
    fn update_counts(&mut self, at: &[u8], sign: CountChange) {
        for_each_entry_key(at, EntryKind::File, &mut |key| self.counters.update_count(key, sign));
    }

    fn change_randomly(&mut self, chance: &mut SmallRng) {
        let place = self.entries.iter().rev().take(8).choose(chance).cloned().unwrap_or("/".into());
        if chance.random_bool(0.15) {
            let gone = self.entries.extract_if(.., |at| path::is_within(at, &place)).collect_vec();
            return gone.iter().for_each(|at| self.update_counts(at, CountChange::Remove));
        }
        let new =
            path::join(if chance.random_bool(0.1) { b"/" } else { &place }, &random_name(chance));
        if self.entries.insert(new.clone()) {
            self.update_counts(&new, CountChange::Add);
        }
    }
}

/// A copy of the OR of some summaries, and what has happened to those since.
#[derive(Default)]
struct SummaryReplica {
    summary: Summary,
    pending_deltas: Vec<SummaryDelta>,
}

impl SummaryReplica {
    /// Returns its own changes.
    fn catch_up(&mut self, sources: &[Summary], chance: &mut SmallRng) -> SummaryDelta {
        let held = self.summary.shape();
        let wish = |bits: u8| {
            if bits == 0 || chance.random_bool(0.05) { chance.random_range(0..=32) } else { bits }
        };
        let shape = SummaryShape(held.0.map(wish)).limited_by(sources.iter());
        let behind = std::mem::take(&mut self.pending_deltas);
        let delta =
            SummaryDelta::for_union(sources, shape, Some((held, &behind.iter().collect_vec())));
        let changes = self.summary.apply(delta).unwrap();

        for (at, filter) in self.summary.filters.iter().enumerate() {
            let afresh = SparseBloomFilter::union(
                &sources.iter().map(|it| &it.filters[at]).collect_vec(),
                filter.range_bits(),
            );
            assert!(
                filter.positions(32).eq(afresh.positions(32)),
                "deltas give what a full pull does"
            );
        }
        if chance.random_bool(0.1) {
            self.summary.fold();
        }
        changes
    }
}

#[test]
fn whatever_matches_passes_every_summary_above_it() {
    let (mut matches, mut sifted) = (0, 0);
    for seed in 0..12 {
        let chance = &mut SmallRng::seed_from_u64(seed);
        let (mut leaves, mut copies, mut top): (
            [LeafNode; 3],
            [SummaryReplica; 3],
            SummaryReplica,
        ) = Default::default();
        for _ in 0..12 {
            for (leaf, copy) in leaves.iter_mut().zip(&mut copies) {
                let mut own = Summary::default();
                for _ in 0..chance.random_range(1..3) {
                    (0..chance.random_range(0..10)).for_each(|_| leaf.change_randomly(chance));
                    let (summary, delta) = leaf.counters.commit();
                    own = summary;
                    copy.pending_deltas.push(delta);
                }
                top.pending_deltas.push(copy.catch_up(&[own], chance));
            }
            top.catch_up(&copies.each_ref().map(|copy| copy.summary.clone()), chance);

            for (leaf, copy) in leaves
                .iter_mut()
                .zip(&copies)
                .flat_map(|pair| Some(pair).filter(|it| !it.0.entries.is_empty()))
            {
                let own = leaf.counters.commit().0;
                for _ in 0..6 {
                    let at = leaf.entries.iter().choose(chance).unwrap();
                    let holds = |plan: &Plan| {
                        plan.filter
                            .as_ref()
                            .unwrap()
                            .is_true_for(EvalInput::Entry(&Entry::file_at(at)))
                    };
                    let Some(mut plan) = random_plan_for_path(at, chance).filter(holds) else {
                        continue;
                    };
                    plan.paths
                        .extend(chance.random_bool(0.3).then(|| Entry::file_at(at).dir().into()));
                    matches += 1;
                    let Some(sieve) = PlanFilter::for_plan(&plan) else { continue };
                    sifted += usize::from(sieve.rules_out(&Summary::default()).is_some());
                    for summary in [&own, &copy.summary, &top.summary] {
                        assert_eq!(
                            sieve.rules_out(summary),
                            None,
                            "{:?} {:?}",
                            path::as_std_path(at),
                            plan.filter
                        );
                    }
                }
            }
        }
    }
    assert!(matches > 1000 && sifted > matches / 2, "{matches} {sifted}");
}

#[test]
fn removing_every_entry_clears_every_bit() {
    let (mut leaf, chance) = (LeafNode::default(), &mut SmallRng::seed_from_u64(1));
    (0..2000).for_each(|_| leaf.change_randomly(chance));
    assert!(leaf.counters.commit().0.set_bit_count() > 500);

    std::mem::take(&mut leaf.entries)
        .iter()
        .for_each(|at| leaf.update_counts(at, CountChange::Remove));

    assert_eq!(leaf.counters.commit().0.set_bit_count(), 0);
}
