use std::path::Path;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{FuzzTarget, TARGETS, stored};

#[test]
fn each_target_accepts_its_seeds_and_survives_damage_to_them() {
    let mut dice = SmallRng::seed_from_u64(0);
    for target in &TARGETS {
        let seeds = (target.seeds)();
        for seed in &seeds {
            assert!((target.accepts)(seed), "{}: {}", target.name, seed.escape_ascii());
        }
        let is_refused = |_: &usize| {
            let mut input = seeds[dice.random_range(..seeds.len())].clone();
            let at = dice.random_range(..input.len());
            input[at] = b"\0\x01\x7f\xff\\["[dice.random_range(..6_usize)];
            !target.run(&input)
        };
        assert!((0..200).filter(is_refused).count() > 0, "{}", target.name);
    }
}

/// Each is named for its target, a dash, and what it showed.
#[test]
fn inputs_that_once_crashed_a_target_do_not_panic() {
    let found = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fuzzed");
    for entry in std::fs::read_dir(found).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        println!("{name}");
        FuzzTarget::named(name.split('-').next().unwrap())
            .run(&std::fs::read(entry.path()).unwrap());
    }
}

/// A node would rebuild these without a word, since the fixture's root is elsewhere by now.
#[test]
fn the_fixtures_catalog_history_and_similarity_index_open_whole() {
    let (names, cells) = crate::engine::catalog::inspect_catalog_files(
        stored::fixture_dir_with("state/catalog", b"").path(),
        &[],
    )
    .unwrap();
    let mut paths =
        stored::indexed_paths(stored::fixture_dir_with("state/nest", b"").path()).unwrap();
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
