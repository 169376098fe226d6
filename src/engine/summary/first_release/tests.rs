//! Tests that nodes of the first release and of later ones never wrongly rule each other out.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::engine::summary::*;
use crate::query::{Entry, EntryKind, EvalInput, Expr, Pattern, shorthand, strip_case_and_accents};
use crate::testing::seeded_proptest_config;

/// The spellings in each list are equal under case folding.
const EQUIVALENT_SPELLINGS: [&[&str]; 8] = [
    &["ss", "SS", "ß", "ẞ", "ſs"],
    &["i", "I", "İ", "i\u{307}"],
    &["σ", "ς", "Σ"],
    &["k", "\u{212a}"],
    &["fi", "ﬁ", "FI"],
    &["μ", "µ", "Μ"],
    &["ᾳ", "αι", "ΑΙ"],
    &["é", "E\u{301}"],
];

/// Generates one word in two spellings: as it was saved, and as someone types it in lower case.
fn any_saved_and_typed_word() -> impl Strategy<Value = (String, String)> {
    let two_spellings = select(&EQUIVALENT_SPELLINGS[..])
        .prop_flat_map(|spellings| (select(spellings), select(spellings)));
    vec(two_spellings, 1..4).prop_map(|pieces| {
        let mut saved = String::from("word");
        let mut typed = String::from("word");
        for (saved_piece, typed_piece) in pieces {
            saved += saved_piece;
            typed += &typed_piece.to_lowercase();
        }
        (saved, typed)
    })
}

fn summary_of(keys: Vec<SummaryKey>) -> Summary {
    let mut counts = CountingSummary::default();
    for key in keys {
        counts.update_count(key, CountChange::Add);
    }
    counts.commit().0
}

/// Returns the union that a parent node passes on. Merging never looks at a name, so it is the same in
/// every release.
fn merge_summaries(sources: &[Summary]) -> Summary {
    let shape = FilterKeyCounts::of_union(&sources.iter().collect::<Vec<_>>()).ideal_filter_sizes();
    let mut union = Summary::default();
    union
        .apply(SummaryDelta::for_updating_union(
            sources,
            shape.capped_at_smallest_source(sources.iter()),
            None,
        ))
        .unwrap();
    union
}

/// Returns whether a node of the first release would forward a search for the pattern `/dir/name` to the
/// nodes with this summary.
fn first_release_node_forwards_search(summary: &Summary, pattern: &Pattern) -> bool {
    let source = str::from_utf8(pattern.glob_text()).unwrap();
    let (dir, name) = source[1..].split_once('/').unwrap();
    first_release::summary_keys(dir, name).into_iter().all(|key| summary.may_contain(key))
}

fn any_pattern_in(filter: &Expr, predicate: impl Fn(&Pattern) -> bool) -> bool {
    filter.any_subexpr(&|part| matches!(part, Expr::MatchesGlob(pattern) if predicate(pattern)))
}

#[test]
fn names_lose_their_case_and_accents_as_in_the_first_release() {
    for character in '\u{1}'..'\u{20000}' {
        let text = character.to_string();
        let expected = first_release::strip_case_and_accents(&text);
        assert_eq!(*strip_case_and_accents(text.as_bytes()), *expected.as_bytes(), "{text:?}");
    }
}

/// Searches for the file `/dir/name` from clients of both releases, and checks that neither release
/// skips a node that would find it. Returns how many of the two searches an old node answers, and how
/// many only a new node does.
fn check_search_across_releases(
    (dir, typed_dir): (String, String),
    (name, typed_name): (String, String),
) -> (usize, usize) {
    let path = format!("/{dir}/{name}");
    let entry = Entry::test_file_at(path.as_bytes());
    let unrelated_summary = summary_of(first_release::summary_keys("some", "other"));
    let old_summary = summary_of(first_release::summary_keys(&dir, &name));
    let mut keys = Vec::new();
    for_each_entry_key(entry.parent_dir(), EntryKind::Dir, &mut |key| keys.push(key));
    for_each_entry_key(entry.path, EntryKind::File, &mut |key| keys.push(key));
    let new_summary = summary_of(keys);

    let typed = Pattern::for_find(format!("/{typed_dir}/{typed_name}").as_bytes()).unwrap();
    let new_client_plan = shorthand::find_plan(typed.clone(), None);
    let mut old_client_plan = new_client_plan.clone();
    old_client_plan.filter = Some(Expr::MatchesGlob(typed));
    let matches_on_new_node = |filter: &Expr| filter.is_true_for(EvalInput::Entry(&entry));
    assert!(new_client_plan.filter.iter().all(matches_on_new_node), "{path}");

    let mut found_by_old = 0;
    let mut found_only_by_new = 0;
    for plan in [old_client_plan, new_client_plan] {
        let filter = plan.filter.as_ref().unwrap();
        let new_node_finds = matches_on_new_node(filter);
        let old_node_finds = any_pattern_in(filter, |pattern| {
            let source = str::from_utf8(pattern.glob_text()).unwrap();
            first_release::to_lower_case(source) == first_release::to_lower_case(&path)
        });
        assert!(new_node_finds || !old_node_finds, "{path} is no longer found");
        found_by_old += usize::from(old_node_finds);
        found_only_by_new += usize::from(new_node_finds && !old_node_finds);

        let plan_filter = NodePruningFilter::for_plan(&plan).unwrap();
        assert!(plan_filter.rules_out(&unrelated_summary).is_some(), "summaries still prune");
        for (own, node_finds) in [(&old_summary, old_node_finds), (&new_summary, new_node_finds)] {
            if !node_finds {
                continue;
            }
            let merged = merge_summaries(&[own.clone(), unrelated_summary.clone()]);
            for summary in [own, &merged] {
                assert_eq!(plan_filter.rules_out(summary), None, "{path}");
                let is_forwarded =
                    |pattern: &Pattern| first_release_node_forwards_search(summary, pattern);
                assert!(any_pattern_in(filter, is_forwarded), "{path}");
            }
        }
    }
    (found_by_old, found_only_by_new)
}

#[test]
fn no_release_rules_out_what_a_node_of_the_other_would_find() {
    let found_by_old = Cell::new(0);
    let found_only_by_new = Cell::new(0);
    proptest!(seeded_proptest_config(400), |(
        dir in any_saved_and_typed_word(),
        name in any_saved_and_typed_word(),
    )| {
        let (by_old, only_by_new) = check_search_across_releases(dir, name);
        found_by_old.update(|count| count + by_old);
        found_only_by_new.update(|count| count + only_by_new);
    });
    let counts = [found_by_old.get(), found_only_by_new.get()];
    assert!(counts.iter().all(|&count| count > 100), "{counts:?}");
}
