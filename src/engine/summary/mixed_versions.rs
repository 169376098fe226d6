//! Nodes of the first release and later ones never rule each other out wrongly.
//!
//! The first release had no case folding. The copies of its code here must never change.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::keys::NameHash;
use super::*;
use crate::query::{Entry, EntryKind, EvalInput, Expr, Pattern, shorthand, strip_case_and_accents};

mod released {
    use unicode_normalization::UnicodeNormalization;
    use unicode_normalization::char::canonical_combining_class;

    use super::{NameHash, SummaryKey, TreeKind};

    pub fn lower_case(text: &str) -> String {
        let lower = text.nfd().flat_map(char::to_lowercase);
        lower.map(|letter| if letter == 'ς' { 'σ' } else { letter }).nfc().collect()
    }

    pub fn skeleton(text: &str) -> String {
        lower_case(text).nfd().filter(|&part| canonical_combining_class(part) == 0).collect()
    }

    /// The keys that the file `/dir/name` and its directory put into a summary, if neither name has
    /// a dot. They are also those that a search for exactly that path looks up.
    pub fn keys(dir: &str, name: &str) -> Vec<SummaryKey> {
        let skeletons = [skeleton(dir), skeleton(name)];
        let names = skeletons.each_ref().map(|bare| NameHash::new(bare.as_bytes()));
        let mut keys = vec![SummaryKey::sub_path(TreeKind::Files, &names)];
        for (at, bare) in skeletons.iter().enumerate() {
            keys.push(SummaryKey::sub_path(TreeKind::Files, &[names[at]]));
            keys.push(SummaryKey::level(TreeKind::Files, at + 1, names[at]));
            keys.extend(format!("/{bare}/").as_bytes().windows(4).map(SummaryKey::ngram));
        }
        keys
    }
}

/// The spellings in each list fold to the same text.
const SPELLINGS: [&[&str]; 8] = [
    &["ss", "SS", "ß", "ẞ", "ſs"],
    &["i", "I", "İ", "i\u{307}"],
    &["σ", "ς", "Σ"],
    &["k", "\u{212a}"],
    &["fi", "ﬁ", "FI"],
    &["μ", "µ", "Μ"],
    &["ᾳ", "αι", "ΑΙ"],
    &["é", "E\u{301}"],
];

/// Returns one random word twice: as it was saved, and as someone types it in lower case.
fn random_word_in_two_spellings(rng: &mut SmallRng) -> (String, String) {
    let (mut saved, mut typed) = (String::from("word"), String::from("word"));
    for _ in 0..rng.random_range(1..4) {
        let spellings = SPELLINGS.choose(rng).unwrap();
        saved += spellings.choose(rng).unwrap();
        typed += &spellings.choose(rng).unwrap().to_lowercase();
    }
    (saved, typed)
}

fn summary_of(keys: impl IntoIterator<Item = SummaryKey>) -> Summary {
    let mut counters = CountingSummary::default();
    keys.into_iter().for_each(|key| counters.update_count(key, CountChange::Add));
    counters.commit().0
}

/// What a parent of either release passes on. Merging never looks at a name.
fn merge_summaries(sources: &[Summary]) -> Summary {
    let shape = FilterKeyCounts::of_union(&sources.iter().collect::<Vec<_>>()).ideal_shape();
    let mut union = Summary::default();
    union.apply(SummaryDelta::for_union(sources, shape.limited_by(sources.iter()), None)).unwrap();
    union
}

/// Whether a released node would pass on a search for this pattern, which is `/dir/name`.
fn released_node_forwards_search(summary: &Summary, pattern: &Pattern) -> bool {
    let source = str::from_utf8(pattern.source()).unwrap();
    let (dir, name) = source[1..].split_once('/').unwrap();
    released::keys(dir, name).into_iter().all(|key| summary.may_contain(key))
}

#[test]
fn keys_are_made_from_the_same_skeletons_as_in_the_first_release() {
    for character in '\u{1}'..'\u{20000}' {
        let text = character.to_string();
        assert_eq!(
            *strip_case_and_accents(text.as_bytes()),
            *released::skeleton(&text).as_bytes(),
            "{text:?}"
        );
    }
}

#[test]
fn no_release_rules_out_what_a_node_of_the_other_would_find() {
    let rng = &mut SmallRng::seed_from_u64(16);
    let stranger = summary_of(released::keys("some", "other"));
    let (mut found_by_old, mut found_by_new_alone) = (0, 0);
    for _ in 0..400 {
        let (dir, typed_dir) = random_word_in_two_spellings(rng);
        let (name, typed_name) = random_word_in_two_spellings(rng);
        let path = format!("/{dir}/{name}");
        let entry = Entry::file_at(path.as_bytes());
        let old_node = summary_of(released::keys(&dir, &name));
        let mut keys = Vec::new();
        for_each_entry_key(entry.dir(), EntryKind::Dir, &mut |key| keys.push(key));
        for_each_entry_key(entry.path, EntryKind::File, &mut |key| keys.push(key));
        let new_node = summary_of(keys);

        let typed = Pattern::for_find(format!("/{typed_dir}/{typed_name}").as_bytes()).unwrap();
        let of_new_client = shorthand::find(typed.clone(), None);
        let mut of_old_client = of_new_client.clone();
        of_old_client.filter = Some(Expr::Matches(typed));
        let new_node_finds = |filter: &Expr| filter.is_true_for(EvalInput::Entry(&entry));
        assert!(of_new_client.filter.iter().all(new_node_finds), "{path}");

        for plan in [of_old_client, of_new_client] {
            let filter = plan.filter.as_ref().unwrap();
            let any_pattern = |test: &dyn Fn(&Pattern) -> bool| {
                filter.any_subexpr(&|part| matches!(part, Expr::Matches(pattern) if test(pattern)))
            };
            let old_node_finds = any_pattern(&|pattern| {
                let source = str::from_utf8(pattern.source()).unwrap();
                released::lower_case(source) == released::lower_case(&path)
            });
            assert!(new_node_finds(filter) || !old_node_finds, "{path} is no longer found");
            found_by_old += usize::from(old_node_finds);
            found_by_new_alone += usize::from(new_node_finds(filter) && !old_node_finds);

            let sieve = PlanFilter::for_plan(&plan).unwrap();
            assert!(sieve.rules_out(&stranger).is_some(), "summaries still prune");
            for (own, finds) in [(&old_node, old_node_finds), (&new_node, new_node_finds(filter))] {
                let relayed = merge_summaries(&[own.clone(), stranger.clone()]);
                for summary in [own, &relayed].into_iter().filter(|_| finds) {
                    assert_eq!(sieve.rules_out(summary), None, "{path}");
                    assert!(
                        any_pattern(&|pattern| released_node_forwards_search(summary, pattern)),
                        "{path}"
                    );
                }
            }
        }
    }
    assert!(found_by_old > 100 && found_by_new_alone > 100, "{found_by_old} {found_by_new_alone}");
}
