//! What is kept on disk. An input takes the place of the file of its kind, among those of the fixture.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::text::QUERIES;
use super::wire::PLANS;
use crate::base::envelope::{self, Stored};
use crate::cluster::membership::{Identity, Invites, Roster, StoredLog};
use crate::daemon::Secrets;
use crate::engine::similarity::nest::{Effort, Index};
use crate::query::{DIMENSIONS, Likeness};
use crate::store::placement::Signature;
use crate::store::{AccessKey, Disks, Layouts, Medium, Record, Totals};
use crate::testing::machine::{Machine, Run};

/// The files of the fixture, by their paths in it.
pub static FIXTURE: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let (dir, archive) =
        (scratch(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/node-1.tar.gz"));
    let listed =
        std::process::Command::new("tar").args(["-xvf", archive]).current_dir(&dir).output();
    let listed = String::from_utf8(listed.expect("tar runs").stdout).expect("its names are plain");
    listed
        .lines()
        .filter_map(|name| Some((name.into(), std::fs::read(dir.path().join(name)).ok()?)))
        .collect()
});

pub fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).expect("there is a temporary directory")
}

/// The last magic in a file, since a segment's is at its end.
fn magic(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(memchr::memmem::rfind(bytes, b"GLNC-")?..)?.get(..8)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![super::salvage::manifest_seed()];
    for (path, bytes) in FIXTURE.iter() {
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
        } else if magic(bytes).is_some() {
            seeds.push(bytes.clone());
        }
    }
    seeds.sort();
    seeds.dedup();
    seeds
}

/// The files of the disk, or of a root in one of the state's directories, with `input` in place of that of its kind.
pub fn laid_out(under: &str, input: &[u8]) -> TempDir {
    let dir = scratch();
    for (path, bytes) in FIXTURE.iter().filter(|(path, _)| path.starts_with(under)) {
        let file = dir
            .path()
            .join(path.iter().skip(if under == "disk" { 1 } else { 3 }).collect::<PathBuf>());
        std::fs::create_dir_all(file.parent().unwrap_or(&file)).expect("there is room");
        std::fs::write(file, if magic(bytes) == magic(input) { input } else { bytes })
            .expect("there is room");
    }
    dir
}

/// The paths in a similarity index.
pub fn indexed(dir: &Path) -> Option<Vec<Vec<u8>>> {
    let (index, mut paths) = (Index::open(dir).ok()??.unchanged(), Vec::new());
    let mut note = |_, path: &[u8]| {
        paths.push(path.to_vec());
        ControlFlow::Continue(())
    };
    index.search(&Likeness::whole([0; DIMENSIONS]), Effort::Probes(8), 100, &mut note).ok()?;
    let mut index = index;
    index.insert([1; DIMENSIONS], b"/new").ok()?;
    index.remove(&[2; DIMENSIONS], b"/old").ok()?;
    index.finish_loading().ok().map(|()| (index.has_drifted(), paths).1)
}

pub fn file(input: &[u8]) -> bool {
    fn open<T: Stored>(bytes: &[u8]) -> Option<T> {
        envelope::unseal(bytes, Path::new("input")).ok()
    }
    match magic(input).unwrap_or_default() {
        b"GLNC-CAT" | b"GLNC-HIS" | b"GLNC-TOT" => {
            let plans = &PLANS[..QUERIES.len() + 2];
            crate::engine::catalog::inspect(laid_out("state/catalog", input).path(), plans)
                .is_some()
        }
        b"GLNC-NST" | b"GLNC-SEG" => indexed(laid_out("state/nest", input).path()).is_some(),
        b"GLNC-KEY" => open::<Identity>(input).map(|it| it.id()).is_some(),
        b"GLNC-MEM" => open::<StoredLog>(input).and_then(|it| it.open().ok()).is_some_and(|log| {
            let layouts = Layouts::default().following(&log).unwrap_or_default();
            layouts.target().map(|it| it.holders(Signature::of(b"a")));
            layouts.preview(&Roster::of(&log));
            true
        }),
        b"GLNC-INV" => open::<Invites>(input).is_some_and(|mut it| {
            it.issue(1, std::time::Duration::from_secs(1), std::time::SystemTime::now()).is_ok()
        }),
        b"GLNC-WEB" => open::<Secrets>(input).is_some(),
        b"GLNC-DKS" => {
            let medium = Arc::new(Run(Arc::new(Mutex::new(Machine::new(0, &["/state"]))), 0));
            medium.write(Path::new("/state/disks"), &[input]).expect("it is in memory");
            let disks =
                Disks::open(Identity([1; 32]).id(), medium, "/state".into(), Default::default());
            disks.map(|disks| disks.reports()).is_ok()
        }
        b"GLNC-BLK" | b"GLNC-DSK" => {
            crate::store::inspect(laid_out("disk", input).path()) > Some(0)
        }
        b"GLNC-MAN" => {
            super::salvage::open_damaged_index(input);
            true
        }
        b"GLNC-IDX" => open::<Totals>(input).is_some(),
        _ => {
            super::salvage::open_damaged_index(input);
            let record = open::<Record>(input)
                .map(|it| (it.size(), it.blocks(), it.etag(), it.key.as_part().is_some()));
            record.is_some() || open::<AccessKey>(input).is_some()
        }
    }
}
