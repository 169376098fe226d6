//! Damages an index in many ways, and compares its answers with what was written to it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::store::ObjectMetadata;
use crate::store::model::{ObjectContent, ObjectKey, ObjectRecord, ObjectVersion, UploadId};
use crate::store::replica::disks::StoreFileSystem;
use crate::testing::machine::{SimulatedFileSystem, SimulatedMachine};

const INDEX_FILE: &str = "/state/objects";
const MANIFEST_FILE: &str = "/state/objects-manifest";
const KEY_COUNT: u64 = 200;

/// The version counter of the latest record that was written for each key.
type ExpectedVersions = BTreeMap<ObjectKey, u64>;

fn versioned_test_record(number: u64, counter: u64) -> ObjectRecord {
    ObjectRecord {
        key: ObjectKey::try_from(format!("bucket/object-{number:04}").into_bytes()).unwrap(),
        version: ObjectVersion { counter, upload: UploadId([counter as u8; 16]) },
        modified: counter,
        content: ObjectContent::Inline(
            format!("content {number:04} of version {counter}").into_bytes(),
        ),
        metadata: ObjectMetadata::default(),
    }
}

fn disk_with_files(files: &[(&str, &[u8])]) -> SimulatedFileSystem {
    let disk = SimulatedFileSystem(Arc::new(Mutex::new(SimulatedMachine::new(0, &["/state"]))), 0);
    for (name, content) in files {
        disk.write(Path::new(name), &[content]).unwrap();
    }
    disk
}

fn content(disk: &SimulatedFileSystem, name: &str) -> Vec<u8> {
    disk.0.lock().file_content_ignoring_faults(Path::new(name)).unwrap().to_vec()
}

fn open(disk: &SimulatedFileSystem) -> RecordIndex {
    RecordIndex::open(Arc::new(disk.clone()), "/state".into(), false, Box::new(rand::random))
        .unwrap()
}

/// Builds an index in two commits. The second replaces some records, so that their old versions
/// still lie in free pages.
fn filled_index() -> (SimulatedFileSystem, RecordIndex, ExpectedVersions) {
    let disk = disk_with_files(&[]);
    let index = open(&disk);
    let mut expected = ExpectedVersions::new();
    for (counter, step) in [(1, 1), (2, 50)] {
        let records =
            (0..KEY_COUNT).step_by(step).map(|number| versioned_test_record(number, counter));
        expected.extend(records.clone().map(|record| (record.key, counter)));
        let edits = Vec::from_iter(records.map(IndexEdit::StoreRecord));
        index.commit(&Vec::from_iter(&edits)).unwrap();
    }
    (disk, index, expected)
}

/// Fails on any wrong answer, and returns the number of keys about which the index refuses to
/// answer.
#[track_caller]
fn count_refusals(index: &RecordIndex, expected: &ExpectedVersions, case: &str) -> usize {
    let answers =
        Vec::from_iter(expected.keys().map(|key| index.pending_reads.submit(key.clone(), || {})));
    index.serve_pending_reads();
    let mut refusals = 0;
    for (mut answer, (key, counter)) in answers.into_iter().zip(expected) {
        match answer.try_recv().unwrap() {
            Ok(found) => {
                assert_eq!(
                    found.map(|found| found.version.counter),
                    Some(*counter),
                    "{case}: {key}"
                );
            }
            Err(reason) => {
                assert_eq!(reason.to_string(), HAS_GAPS_MESSAGE, "{case}");
                refusals += 1;
            }
        }
    }
    match index.list_page_if_index_complete(&[], &[]) {
        Ok(page) => {
            let listed =
                page.records.into_iter().map(|listed| (listed.key, listed.version.counter));
            assert!(ExpectedVersions::from_iter(listed) == *expected, "{case}");
        }
        Err(reason) => assert_eq!(reason.to_string(), HAS_GAPS_MESSAGE, "{case}"),
    }
    refusals
}

/// Chooses bits at random among the bytes of a file that are not padding, and so are mostly in use.
fn random_used_bit_positions(file: &[u8], count: usize) -> Vec<usize> {
    let mut rng = SmallRng::seed_from_u64(1);
    let used = Vec::from_iter((0..file.len()).filter(|&offset| !matches!(file[offset], 0 | 0xff)));
    (0..count)
        .map(|_| 8 * used[rng.random_range(..used.len())] + rng.random_range(..8_usize))
        .collect()
}

/// Flips one bit in every occurrence of `text` in a file.
fn corrupt_every_occurrence(file: &mut [u8], text: &[u8]) {
    let places = Vec::from_iter(memchr::memmem::find_iter(file, text));
    assert!(!places.is_empty());
    for offset in places {
        file[offset + text.len() - 1] ^= 0x40;
    }
}

#[test]
fn a_bit_that_flips_while_the_node_is_stopped_costs_at_most_one_key_and_no_wrong_answer() {
    let (disk, index, expected) = filled_index();
    let after_a_kill = content(&disk, INDEX_FILE);
    drop(index);
    let after_a_stop = content(&disk, INDEX_FILE);
    let manifest = content(&disk, MANIFEST_FILE);
    let mut detected = 0;

    for file in [after_a_kill, after_a_stop] {
        let header_bits =
            (9 * 8..10 * 8).chain((0..32 * 8).step_by(5)).chain((0..320 * 8).step_by(61));
        for bit in header_bits.chain(random_used_bit_positions(&file, 100)) {
            let disk = disk_with_files(&[(INDEX_FILE, &file), (MANIFEST_FILE, &manifest)]);
            disk.0.lock().flip_bit(Path::new(INDEX_FILE), bit);

            let index = open(&disk);

            assert!(count_refusals(&index, &expected, &format!("bit {bit}")) <= 1, "bit {bit}");
            index.commit(&[&IndexEdit::StoreRecord(versioned_test_record(KEY_COUNT, 1))]).unwrap();
            detected += usize::from(index.damage().is_some());
        }
    }

    assert!(detected > 100, "{detected}");
}

#[test]
fn without_a_manifest_a_damaged_last_commit_is_not_dropped_in_silence() {
    let (disk, _index, expected) = filled_index();
    let after_a_kill = content(&disk, INDEX_FILE);
    let healthy = open(&disk_with_files(&[(INDEX_FILE, &after_a_kill)]));
    assert!(healthy.damage().is_none());
    assert_eq!(count_refusals(&healthy, &expected, "with no damage"), 0);

    let in_last_commit = memchr::memmem::find_iter(&after_a_kill, b"of version 2");
    let header_bits = (9 * 8..10 * 8).chain((64 * 8..320 * 8).step_by(61));
    let bits = in_last_commit.map(|offset| 8 * offset).chain(header_bits);
    for bit in bits.chain(random_used_bit_positions(&after_a_kill, 40)) {
        let disk = disk_with_files(&[(INDEX_FILE, &after_a_kill)]);
        disk.0.lock().flip_bit(Path::new(INDEX_FILE), bit);

        let index = open(&disk);

        let refusals = count_refusals(&index, &expected, &format!("bit {bit}"));
        assert_eq!(refusals > 0, index.damage().is_some(), "bit {bit}");
    }
}

#[test]
fn a_power_cut_that_tears_both_the_manifest_and_a_commit_is_no_damage() {
    let (disk, index, expected) = filled_index();
    let mut manifest = content(&disk, MANIFEST_FILE);
    index.commit(&[&IndexEdit::StoreRecord(versioned_test_record(900, 3))]).unwrap();
    manifest[..4096].copy_from_slice(&content(&disk, MANIFEST_FILE)[..4096]);
    let mut file = content(&disk, INDEX_FILE);
    corrupt_every_occurrence(&mut file, b"content 0900");

    let index = open(&disk_with_files(&[(INDEX_FILE, &file), (MANIFEST_FILE, &manifest)]));

    assert!(index.damage().is_none());
    assert_eq!(count_refusals(&index, &expected, "after the power cut"), 0);
}

#[test]
fn every_bit_that_flips_while_the_node_runs_is_found_and_gives_no_wrong_answer() {
    let (disk, _index, _) = filled_index();
    for bit in random_used_bit_positions(&content(&disk, INDEX_FILE), 60).into_iter().chain([
        3,
        9 * 8,
        100 * 8,
    ]) {
        let (disk, index, expected) = filled_index();
        let case = format!("bit {bit}");

        disk.0.lock().flip_bit(Path::new(INDEX_FILE), bit);
        let damaged = content(&disk, INDEX_FILE);

        assert!(count_refusals(&index, &expected, &case) <= 1, "{case}");
        index.scrub().unwrap();
        assert!(count_refusals(&index, &expected, &case) <= 1, "{case}");
        assert!(index.damage().is_some(), "{case}");
        assert!(content(&disk, "/state/objects.damaged.1") == damaged, "{case}");
    }
}

#[test]
fn an_old_version_never_takes_the_place_of_a_damaged_record() {
    let (disk, index, expected) = filled_index();
    let mut file = content(&disk, INDEX_FILE);
    drop(index);
    assert!(memchr::memmem::find(&file, b"content 0050 of version 1").is_some());
    corrupt_every_occurrence(&mut file, b"content 0050 of version 2");
    let disk =
        disk_with_files(&[(INDEX_FILE, &file), (MANIFEST_FILE, &content(&disk, MANIFEST_FILE))]);

    assert_eq!(count_refusals(&open(&disk), &expected, "at first"), 1);
    let index = open(&disk);
    assert_eq!(count_refusals(&index, &expected, "after a restart"), 1);
    index.commit(&[&IndexEdit::StoreRecord(versioned_test_record(50, 1))]).unwrap();
    assert_eq!(count_refusals(&index, &expected, "given the old version"), 1);
    index.commit(&[&IndexEdit::StoreRecord(versioned_test_record(50, 2))]).unwrap();
    assert_eq!(count_refusals(&index, &expected, "given the lost version"), 0);
}

#[test]
fn a_truncated_or_missing_file_gives_no_wrong_answer_and_is_whole_once_it_is_put_back() {
    let (disk, index, expected) = filled_index();
    drop(index);
    let file = content(&disk, INDEX_FILE);
    let manifest = content(&disk, MANIFEST_FILE);
    let middle = memchr::memmem::find(&file, b"content 0101").unwrap();

    for length in [None, Some(0), Some(100), Some(4096), Some(middle)] {
        let disk = disk_with_files(&[(MANIFEST_FILE, &manifest)]);
        if let Some(length) = length {
            disk.write(Path::new(INDEX_FILE), &[&file[..length]]).unwrap();
        }
        let case = format!("{length:?}");

        assert!(count_refusals(&open(&disk), &expected, &case) > 0, "{case}");
        disk.write(Path::new(INDEX_FILE), &[&file]).unwrap();
        assert_eq!(count_refusals(&open(&disk), &expected, &case), 0, "{case}");
    }
}

#[test]
fn a_file_that_is_deleted_while_in_use_is_written_again_in_full() {
    let (disk, index, expected) = filled_index();

    disk.remove(Path::new(INDEX_FILE)).unwrap();
    index.sync_manifest_and_check_file().unwrap();
    drop(index);

    assert_eq!(count_refusals(&open(&disk), &expected, "after a restart"), 0);
}

#[test]
fn without_a_manifest_nothing_salvaged_is_used_until_it_is_trusted() {
    let (disk, index, expected) = filled_index();
    drop(index);
    let mut file = content(&disk, INDEX_FILE);
    file[0] ^= 1;
    let index = open(&disk_with_files(&[(INDEX_FILE, &file)]));
    assert_eq!(count_refusals(&index, &expected, "at first"), expected.len());

    let incident = index.damage().unwrap().incident_id;
    index
        .commit(&[&IndexEdit::ClearPossiblyLostKeys { incident, accepts_salvaged_records: true }])
        .unwrap();

    assert_eq!(count_refusals(&index, &expected, "once trusted"), 0);
}

#[test]
fn a_damaged_intent_is_removed_and_no_intent_becomes_a_record() {
    let (disk, index, expected) = filled_index();
    index
        .commit(&[
            &IndexEdit::AddIntent(versioned_test_record(900, 7)),
            &IndexEdit::AddIntent(versioned_test_record(901, 8)),
        ])
        .unwrap();
    drop(index);
    let mut file = content(&disk, INDEX_FILE);
    corrupt_every_occurrence(&mut file, b"content 0900");

    let index = open(&disk_with_files(&[
        (INDEX_FILE, &file),
        (MANIFEST_FILE, &content(&disk, MANIFEST_FILE)),
    ]));

    assert_eq!(index.intents().unwrap().len(), 0);
    assert_eq!(count_refusals(&index, &expected, "after the rebuild"), 0);
}

#[test]
fn a_power_cut_at_any_step_of_a_rebuild_loses_nothing() {
    let (disk, index, expected) = filled_index();
    drop(index);
    let mut file = content(&disk, INDEX_FILE);
    file[0] ^= 1;
    let manifest = content(&disk, MANIFEST_FILE);

    for steps in 0.. {
        let disk = disk_with_files(&[(INDEX_FILE, &file), (MANIFEST_FILE, &manifest)]);
        disk.sync_dir(Path::new("/state")).unwrap();
        disk.0.lock().writes_until_power_cut = Some(steps);
        let first =
            RecordIndex::open(Arc::new(disk.clone()), "/state".into(), true, Box::new(|| 1));
        if first.is_ok() && disk.is_from_current_boot() {
            assert!(steps > 10);
            break;
        }

        let index = open(&SimulatedFileSystem(disk.0.clone(), 1));

        let kept = disk
            .0
            .lock()
            .file_content_ignoring_faults(Path::new("/state/objects.damaged.1"))
            .is_some();
        let refusals = count_refusals(&index, &expected, &format!("step {steps}"));
        // The simulated disk can lose both names of a file that is being renamed.
        assert!(refusals == 0 || !kept, "step {steps}");
        assert!(index.damage().is_some(), "step {steps}");
    }
}

#[test]
fn an_index_whose_creation_was_interrupted_is_created_again() {
    let disk = disk_with_files(&[("/state/objects.new", &[0; 8192])]);
    let index = open(&disk);

    index.create_if_absent().unwrap();

    assert!(index.damage().is_none());
    assert_eq!(disk.list(Path::new("/state")).unwrap(), ["objects", "objects-manifest"]);
}
