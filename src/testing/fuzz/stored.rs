//! What is kept on disk. An input takes the place of the file of its kind, among those of the fixture.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::text::QUERIES;
use super::wire::PLANS;
use crate::base::envelope::{self, Stored};
use crate::cluster::membership::{IssuedInvites, NodeIdentity, Roster, StoredMemberLog};
use crate::daemon::TokenSecrets;
use crate::engine::similarity::nest::{NestIndex, SearchEffort};
use crate::query::{FEATURE_DIMENSIONS, MaskedFeatures};
use crate::store::placement::PlacementHash;
use crate::store::{
    AccessKey, BlockStore, IndexTotals, LayoutHistory, ObjectRecord, StoreFileSystem,
};
use crate::testing::machine::{SimulatedFileSystem, SimulatedMachine};

/// The files of the fixture, by their paths in it.
pub static FIXTURE_FILES: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let (dir, archive) =
        (temporary_dir(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/node-1.tar.gz"));
    let listed =
        std::process::Command::new("tar").args(["-xvf", archive]).current_dir(&dir).output();
    let listed = String::from_utf8(listed.expect("tar runs").stdout).expect("its names are plain");
    listed
        .lines()
        .filter_map(|name| Some((name.into(), std::fs::read(dir.path().join(name)).ok()?)))
        .collect()
});

pub fn temporary_dir() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).expect("there is a temporary directory")
}

/// The last magic in a file, since a segment's is at its end.
fn last_magic(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(memchr::memmem::rfind(bytes, b"GLNC-")?..)?.get(..8)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![super::salvage::manifest_seed()];
    for (path, bytes) in FIXTURE_FILES.iter() {
        let starts = memchr::memmem::find_iter(bytes, b"GLNC-");
        if path.ends_with("objects") {
            // Each envelope ends where its hash is found.
            let whole = |start: usize| {
                let ends_at = |&end: &usize| {
                    bytes[end..].starts_with(blake3::hash(&bytes[start..end]).as_bytes())
                };
                (start..bytes.len().min(start + 600))
                    .find(ends_at)
                    .map(|end| bytes[start..end + 32].to_vec())
            };
            seeds.extend(starts.filter_map(whole));
        } else if last_magic(bytes).is_some() {
            seeds.push(bytes.clone());
        }
    }
    seeds.sort();
    seeds.dedup();
    seeds
}

/// The files of the disk, or of a root in one of the state's directories, with `input` in place of that of its kind.
pub fn fixture_dir_with(under: &str, input: &[u8]) -> TempDir {
    let dir = temporary_dir();
    for (path, bytes) in FIXTURE_FILES.iter().filter(|(path, _)| path.starts_with(under)) {
        let file = dir
            .path()
            .join(path.iter().skip(if under == "disk" { 1 } else { 3 }).collect::<PathBuf>());
        std::fs::create_dir_all(file.parent().unwrap_or(&file)).expect("there is room");
        std::fs::write(file, if last_magic(bytes) == last_magic(input) { input } else { bytes })
            .expect("there is room");
    }
    dir
}

/// The paths in a similarity index.
pub fn indexed_paths(dir: &Path) -> Option<Vec<Vec<u8>>> {
    let (index, mut paths) = (NestIndex::open(dir).ok()??.into_unreconciled(), Vec::new());
    let mut note = |_, path: &[u8]| {
        paths.push(path.to_vec());
        ControlFlow::Continue(())
    };
    index
        .search(
            &MaskedFeatures::unmasked([0; FEATURE_DIMENSIONS]),
            SearchEffort::Probes(8),
            100,
            &mut note,
        )
        .ok()?;
    let mut index = index;
    index.insert([1; FEATURE_DIMENSIONS], b"/new").ok()?;
    index.remove(&[2; FEATURE_DIMENSIONS], b"/old").ok()?;
    index.finish_loading().ok().map(|()| (index.has_drifted(), paths).1)
}

pub fn open_file(input: &[u8]) -> bool {
    fn open<T: Stored>(bytes: &[u8]) -> Option<T> {
        envelope::unseal(bytes, Path::new("input")).ok()
    }
    match last_magic(input).unwrap_or_default() {
        b"GLNC-CAT" | b"GLNC-HIS" | b"GLNC-TOT" => {
            let plans = &PLANS[..QUERIES.len() + 2];
            crate::engine::catalog::inspect_catalog_files(
                fixture_dir_with("state/catalog", input).path(),
                plans,
            )
            .is_some()
        }
        b"GLNC-NST" | b"GLNC-SEG" => {
            indexed_paths(fixture_dir_with("state/nest", input).path()).is_some()
        }
        b"GLNC-KEY" => open::<NodeIdentity>(input).map(|it| it.id()).is_some(),
        b"GLNC-MEM" => open::<StoredMemberLog>(input)
            .and_then(|it| it.into_verified_log().ok())
            .is_some_and(|log| {
                let layouts = LayoutHistory::default().updated_from(&log).unwrap_or_default();
                layouts.target().map(|it| it.replicas(PlacementHash::of(b"a")));
                layouts.preview(&Roster::from_log(&log));
                true
            }),
        b"GLNC-INV" => open::<IssuedInvites>(input).is_some_and(|mut it| {
            it.issue(1, std::time::Duration::from_secs(1), std::time::SystemTime::now()).is_ok()
        }),
        b"GLNC-WEB" => open::<TokenSecrets>(input).is_some(),
        b"GLNC-DKS" => {
            let medium = Arc::new(SimulatedFileSystem(
                Arc::new(Mutex::new(SimulatedMachine::new(0, &["/state"]))),
                0,
            ));
            medium.write(Path::new("/state/disks"), &[input]).expect("it is in memory");
            let disks = BlockStore::open(
                NodeIdentity([1; 32]).id(),
                medium,
                "/state".into(),
                Default::default(),
            );
            disks.map(|disks| disks.reports()).is_ok()
        }
        b"GLNC-BLK" | b"GLNC-DSK" => {
            crate::store::count_intact_blocks(fixture_dir_with("disk", input).path()) > Some(0)
        }
        b"GLNC-MAN" => {
            super::salvage::open_damaged_index(input);
            true
        }
        b"GLNC-IDX" => open::<IndexTotals>(input).is_some(),
        _ => {
            super::salvage::open_damaged_index(input);
            let record = open::<ObjectRecord>(input)
                .map(|it| (it.size(), it.blocks(), it.etag(), it.key.as_part().is_some()));
            record.is_some() || open::<AccessKey>(input).is_some()
        }
    }
}
