//! Checks that each fuzz target works, and replays the inputs that fuzzing has found.

use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

use super::{FuzzTarget, TARGETS, stored};
use crate::testing::seeded_proptest_config;

/// Bytes that are likely to upset a parser when they replace another.
const DAMAGING_BYTES: &[u8] = b"\0\x01\x7f\xff\\[";

/// Returns whether the target rejects the seed after some change to one of its bytes.
fn rejects_some_damage(target: &FuzzTarget, seed: &[u8]) -> bool {
    for offset in 0..seed.len() {
        for &byte in DAMAGING_BYTES {
            let mut input = seed.to_vec();
            input[offset] = byte;
            if !target.run(&input) {
                return true;
            }
        }
    }
    false
}

#[test]
fn each_target_accepts_its_seeds_and_survives_damage_to_them() {
    for target in &TARGETS {
        let seeds = (target.seeds)();
        for seed in &seeds {
            assert!((target.accepts)(seed), "{}: {}", target.name, seed.escape_ascii());
        }

        let damage = (any::<Index>(), any::<Index>(), select(DAMAGING_BYTES));
        let result =
            TestRunner::new(seeded_proptest_config(200)).run(&damage, |(seed, offset, byte)| {
                let mut input = seed.get(&seeds).clone();
                *offset.get_mut(&mut input) = byte;
                target.run(&input);
                Ok(())
            });
        assert!(result.is_ok(), "{}: {result:?}", target.name);
        assert!(seeds.iter().any(|seed| rejects_some_damage(target, seed)), "{}", target.name);
    }
}

/// The name of each saved input is that of its target, a dash, and the fault that it revealed.
#[test]
fn inputs_that_once_crashed_a_target_do_not_panic() {
    let found = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fuzzed");
    for entry in std::fs::read_dir(found).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        println!("{name}");
        let target = FuzzTarget::named(name.split('-').next().unwrap());
        target.run(&std::fs::read(entry.path()).unwrap());
    }
}

/// Starting a node on the fixture would not test these files: the fixture's root has a different path there, so the node would silently rebuild them.
#[test]
fn the_fixtures_catalog_history_and_similarity_index_open_whole() {
    let catalog_dir = stored::copy_fixture_substituting_input("state/catalog", b"");
    let (names, cells) =
        crate::engine::catalog::inspect_catalog_files(catalog_dir.path(), &[]).unwrap();
    let mut paths =
        stored::indexed_paths(stored::copy_fixture_substituting_input("state/nest", b"").path())
            .unwrap();
    paths.sort();

    assert_eq!(names.join(&b' '), b". notes.txt papers report.pdf");
    assert_eq!(cells, 1);
    assert_eq!(
        paths.join(&b' '),
        b"/proc/self/cwd/root/notes.txt /proc/self/cwd/root/papers/report.pdf"
    );
}

#[test]
fn checksums_are_skipped_only_while_a_target_runs() {
    let target = FuzzTarget::named("stored");
    let mut seeds = (target.seeds)().into_iter();
    let mut damaged = seeds.find(|seed| seed.starts_with(b"GLNC-KEY")).unwrap();
    *damaged.last_mut().unwrap() ^= 1;

    assert!(target.run(&damaged));
    assert!(!(target.accepts)(&damaged));
}
