//! The fuzz target for the files that a node stores. The input replaces the file of the same format
//! in a copy of a real node's directories (the fixture), which is then opened.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::sample_queries::{PLANS, QUERIES};
use crate::base::envelope::{self, Stored};
use crate::cluster::membership::{IssuedInvites, NodeSecretKey, Roster, StoredMemberLog};
use crate::daemon::TokenSecrets;
use crate::engine::file_systems::{FileSystemHistory, GrowthRates, MountedFileSystem};
use crate::engine::similarity::nest::{NestIndex, SearchEffort};
use crate::query::{FEATURE_DIMENSIONS, MaskedFeatures};
use crate::store::placement::PlacementHash;
use crate::store::{
    AccessKey, BlockStore, IndexTotals, LayoutHistory, ObjectRecord, StoreFileSystem,
};
use crate::testing::machine::{SimulatedFileSystem, SimulatedMachine};

/// The most bytes that are searched for the end of an envelope in the object index.
const MAX_ENVELOPE_BYTES: usize = 600;

/// The path and the content of each file in the archive of a released node's directories.
pub static FIXTURE_FILES: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let dir = temporary_dir();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/node-1.tar.gz");
    let output =
        std::process::Command::new("tar").args(["-xvf", archive]).current_dir(&dir).output();
    let names = String::from_utf8(output.expect("tar runs").stdout).expect("the names are UTF-8");
    // Directories cannot be read as files, and so are left out.
    let read = |name: &str| Some((name.into(), std::fs::read(dir.path().join(name)).ok()?));
    names.lines().filter_map(read).collect()
});

/// Creates a temporary directory, in memory if possible, since fuzzing writes files for every input.
pub fn temporary_dir() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).expect("there is a temporary directory")
}

/// Returns the magic number that identifies a file's format. It takes the last one in the file,
/// because a segment of the similarity index has its own at the end.
fn last_magic_number(bytes: &[u8]) -> Option<&[u8]> {
    let start = memchr::memmem::rfind(bytes, b"GLNC-")?;
    bytes.get(start..start + 8)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![super::salvage::empty_index_manifest_seed(), file_system_history_seed()];
    for (path, bytes) in FIXTURE_FILES.iter() {
        if path.ends_with("objects") {
            // The object index is a database, so each envelope in it becomes a seed of its own.
            for start in memchr::memmem::find_iter(bytes, b"GLNC-") {
                seeds.extend(envelope_at(bytes, start).map(Vec::from));
            }
        } else if last_magic_number(bytes).is_some() {
            seeds.push(bytes.clone());
        }
    }
    seeds.sort();
    seeds.dedup();
    seeds
}

/// Returns the history of a disk that has filled steadily for four days.
fn file_system_history_seed() -> Vec<u8> {
    let mut history = FileSystemHistory::default();
    for hour in (0..100).step_by(4) {
        history.record(&[MountedFileSystem::for_tests("id", "/", hour)], hour as i64 * 3600);
    }
    envelope::encode_envelope(&history)
}

/// Forecasts from a history of file systems, and adds a sample to it.
fn use_file_system_history(mut history: FileSystemHistory) {
    let disk = MountedFileSystem::for_tests("id", "/", 1);
    black_box(GrowthRates::from_history(history.samples_at(0)).forecast(&disk.usage));
    history.record(&[disk], history.last_time().unwrap_or_default());
}

/// Returns the envelope that begins at `start`. Its end is found by searching for its hash.
fn envelope_at(bytes: &[u8], start: usize) -> Option<&[u8]> {
    let is_followed_by_hash =
        |&end: &usize| bytes[end..].starts_with(blake3::hash(&bytes[start..end]).as_bytes());
    let search_end = bytes.len().min(start + MAX_ENVELOPE_BYTES);
    let hash_start = (start..search_end).find(is_followed_by_hash)?;
    Some(&bytes[start..hash_start + blake3::OUT_LEN])
}

/// Copies part of the fixture to a temporary directory, with `input` in place of each file of the same format.
///
/// `fixture_dir` is `disk`, or a subdirectory of `state` whose one root is copied.
pub fn copy_fixture_substituting_input(fixture_dir: &str, input: &[u8]) -> TempDir {
    let dir = temporary_dir();
    let stripped_components = if fixture_dir == "disk" { 1 } else { 3 };
    for (path, bytes) in FIXTURE_FILES.iter().filter(|(path, _)| path.starts_with(fixture_dir)) {
        let relative: PathBuf = path.iter().skip(stripped_components).collect();
        let file = dir.path().join(relative);
        let content =
            if last_magic_number(bytes) == last_magic_number(input) { input } else { bytes };
        std::fs::create_dir_all(file.parent().unwrap_or(&file)).expect("there is room");
        std::fs::write(file, content).expect("there is room");
    }
    dir
}

/// Opens the similarity index in `dir`, searches and changes it, and returns the paths that the search found.
pub fn indexed_paths(dir: &Path) -> Option<Vec<Vec<u8>>> {
    let mut index = NestIndex::open_for_reconciling(dir).ok()??.into_unreconciled();
    let mut paths = Vec::new();
    let mut record_path = |_, path: &[u8]| {
        paths.push(path.to_vec());
        ControlFlow::Continue(())
    };
    let target = MaskedFeatures::unmasked([0; FEATURE_DIMENSIONS]);
    index.search(&target, SearchEffort::ExtraProbedCells(8), 100, &mut record_path).ok()?;
    index.insert([1; FEATURE_DIMENSIONS], b"/new").ok()?;
    index.remove(&[2; FEATURE_DIMENSIONS], b"/old").ok()?;
    index.finish_initial_load().ok()?;
    black_box(index.needs_new_hash_functions());
    Some(paths)
}

/// Opens the input as the kind of stored file that its magic number names, and returns whether it was valid.
pub fn fuzz_stored_file(input: &[u8]) -> bool {
    fn open<T: Stored>(bytes: &[u8]) -> Option<T> {
        envelope::decode_envelope(bytes, Path::new("input")).ok()
    }
    match last_magic_number(input).unwrap_or_default() {
        b"GLNC-CAT" | b"GLNC-HIS" | b"GLNC-TOT" => {
            let plans = &PLANS[..QUERIES.len() + 2];
            let dir = copy_fixture_substituting_input("state/catalog", input);
            crate::engine::catalog::inspect_catalog_files(dir.path(), plans).is_some()
        }
        b"GLNC-NST" | b"GLNC-SEG" => {
            indexed_paths(copy_fixture_substituting_input("state/nest", input).path()).is_some()
        }
        b"GLNC-KEY" => open::<NodeSecretKey>(input).map(|identity| identity.id()).is_some(),
        b"GLNC-MEM" => {
            let Some(stored) = open::<StoredMemberLog>(input) else { return false };
            let Ok(log) = stored.into_verified_log() else { return false };
            let layouts = LayoutHistory::default().rebuilt_if_log_changed(&log).unwrap_or_default();
            if let Some(layout) = layouts.target_version() {
                black_box(layout.replica_nodes(PlacementHash::of(b"a")));
            }
            layouts.preview_layout_for_roster(&Roster::from_log(&log));
            true
        }
        b"GLNC-INV" => open::<IssuedInvites>(input).is_some_and(|mut invites| {
            invites
                .issue(1, std::time::Duration::from_secs(1), std::time::SystemTime::now())
                .is_ok()
        }),
        b"GLNC-FSH" => open(input).map(use_file_system_history).is_some(),
        b"GLNC-WEB" => open::<TokenSecrets>(input).is_some(),
        b"GLNC-DKS" => {
            let machine = Arc::new(Mutex::new(SimulatedMachine::new(0, &["/state"])));
            let file_system = Arc::new(SimulatedFileSystem(machine, 0));
            file_system.write(Path::new("/state/disks"), &[input]).expect("it is in memory");
            let disks = BlockStore::open(
                NodeSecretKey([1; 32]).id(),
                file_system,
                "/state".into(),
                Default::default(),
            );
            disks.map(|disks| disks.disk_reports()).is_ok()
        }
        b"GLNC-BLK" | b"GLNC-DSK" => {
            crate::store::count_intact_blocks(copy_fixture_substituting_input("disk", input).path())
                > Some(0)
        }
        b"GLNC-MAN" => {
            super::salvage::open_damaged_index(input);
            true
        }
        b"GLNC-IDX" => open::<IndexTotals>(input).is_some(),
        _ => {
            super::salvage::open_damaged_index(input);
            let Some(record) = open::<ObjectRecord>(input) else {
                return open::<AccessKey>(input).is_some();
            };
            black_box((
                record.size(),
                record.block_ids_and_hashes(),
                record.etag(),
                record.key.split_part_key(),
            ));
            true
        }
    }
}
