//! The catalog on disk: a header, and a log of blocks that came and went.
//!
//! A change appends its blocks and then moves the header's mark of where the log ends, so it is
//! there whole or not at all. Nothing is synced for that: after a power failure a checksum fails and
//! the catalog is rebuilt. Once the log is half garbage, a new file is synced and renamed over it.

mod upgrade;

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::block::{self, Block, Body, Summary};
use super::row::Row;
use super::snapshot::Snapshot;
use crate::base::envelope::accept_if_valid;
use crate::engine::walk::describe_io_error;

const MAGIC: [u8; 8] = *b"GLNC-CAT";
/// Version 2 added marks for what is not entered, so a file of version 1 is read as it is.
const VERSION: u32 = 2;
const OLDEST_VERSION: u32 = 1;
/// The magic, the version, four `u64`s and a checksum.
const HEADER: usize = 48;
/// So much garbage is not worth a rewrite.
const SLACK: u64 = 256 << 10;

/// Each is its length, its checksum and its postcard. A block's body follows its record.
#[derive(Serialize, Deserialize)]
enum Record<S> {
    Came(S),
    /// The offsets of bodies.
    Went(Vec<u64>),
}

/// As of when the catalog is known to be right.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dates {
    /// For whatever raises events, or else the same as the other.
    pub current: SystemTime,
    /// For everything: the start of the last whole scan.
    pub scanned: SystemTime,
}

#[derive(Debug, PartialEq)]
pub enum Unusable {
    Absent,
    Damaged,
    /// It was made under other exclusions, or of another directory.
    Outdated,
    Newer,
}

pub struct Log {
    /// Whether it was loaded from version 1, which has nothing of btrfs subvolumes.
    pub lacks_subvolumes: bool,
    path: PathBuf,
    /// Stands for the settings that the catalog was made under.
    stamp: u64,
    /// With where its log ends. `None` once a write has failed, until a rewrite succeeds.
    file: Option<(Arc<File>, u64)>,
    /// Whether the file is a draft that has yet to take the catalog's place.
    is_draft: bool,
    pub trouble: Option<String>,
}

impl Log {
    pub fn new(path: PathBuf, stamp: u64) -> Self {
        Self { lacks_subvolumes: false, path, stamp, file: None, is_draft: false, trouble: None }
    }

    pub fn load(&mut self) -> Result<(Snapshot, Dates), Unusable> {
        let file = File::options().read(true).write(true).open(&self.path);
        let file = Arc::new(file.map_err(|_| Unusable::Absent)?);
        let mut header = [0; HEADER];
        file.read_exact_at(&mut header, 0).map_err(|_| Unusable::Damaged)?;
        let (content, sum) = header.split_at(HEADER - 4);
        if !content.starts_with(&MAGIC)
            || !accept_if_valid(sum == crc32fast::hash(content).to_le_bytes())
        {
            return Err(Unusable::Damaged);
        }
        let version = u32::from_le_bytes(content[8..].as_chunks().0[0]);
        if version > VERSION {
            return Err(Unusable::Newer);
        } else if version < OLDEST_VERSION {
            return Err(Unusable::Outdated);
        }
        self.lacks_subvolumes = version == OLDEST_VERSION;
        let numbers = content[12..].as_chunks().0;
        let [stamp, end, current, scanned] = [0, 1, 2, 3].map(|at| u64::from_le_bytes(numbers[at]));
        if !accept_if_valid(stamp == self.stamp) {
            return Err(Unusable::Outdated);
        }
        let snapshot = replay(&file, end).ok_or(Unusable::Damaged)?;
        let upgraded = upgrade::with_current_filters(&snapshot).map_err(|_| Unusable::Damaged)?;
        self.file = Some((file, end));
        let [current, scanned] =
            [current, scanned].map(|nanos| UNIX_EPOCH + Duration::from_nanos(nanos));
        let dates = Dates { current, scanned };
        let Some(upgraded) = upgraded else { return Ok((snapshot, dates)) };
        // If there is no room to save the new filters, they are made again at the next start.
        Ok((self.rewrite(&upgraded, dates).unwrap_or(upgraded), dates))
    }

    /// Starts a new file. The old one stays in place until the next commit.
    pub fn begin(&mut self) {
        let draft = self.path.with_extension("new");
        let _ = std::fs::remove_file(&draft);
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(draft);
        (self.is_draft, self.trouble) = (true, None);
        match file {
            Ok(file) => self.file = Some((Arc::new(file), HEADER as u64)),
            Err(error) => self.fail(&error),
        }
    }

    pub fn add(&mut self, rows: &[Row]) -> Arc<Block> {
        let (summary, body) = block::encode(rows);
        self.store(Arc::new(summary), body)
    }

    fn store(&mut self, summary: Arc<Summary>, body: Vec<u8>) -> Arc<Block> {
        let stored = self.append(&Record::Came(&summary), &body);
        Arc::new(Block { summary, body: stored.unwrap_or(Body::Unsaved(body)) })
    }

    fn append(&mut self, record: &Record<&Summary>, body: &[u8]) -> Option<Body> {
        let (file, end) = self.file.as_mut()?;
        let record = postcard::to_stdvec(record).ok()?;
        let [length, sum] = [record.len() as u32, crc32fast::hash(&record)].map(u32::to_le_bytes);
        let bytes = [&length[..], &sum, &record, body].concat();
        if let Err(error) = file.write_all_at(&bytes, *end) {
            self.fail(&error);
            return None;
        }
        *end += bytes.len() as u64;
        Some(Body::Stored(file.clone(), *end - body.len() as u64))
    }

    /// Makes the blocks that were added part of the file, in place of those that `went`.
    pub fn commit(&mut self, went: &[Arc<Block>], dates: Dates) {
        let offset =
            |block: &Arc<Block>| if let Body::Stored(_, at) = block.body { Some(at) } else { None };
        if !went.is_empty() {
            self.append(&Record::Went(went.iter().filter_map(offset).collect()), &[]);
        }
        if let Err(error) = self.seal(dates) {
            self.fail(&error);
        }
    }

    fn seal(&mut self, Dates { current, scanned }: Dates) -> io::Result<()> {
        let Some((file, end)) = &self.file else { return Ok(()) };
        let nanos = |time: SystemTime| {
            time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
        };
        let numbers = [self.stamp, *end, nanos(current), nanos(scanned)].map(u64::to_le_bytes);
        let mut header = [&MAGIC[..], &VERSION.to_le_bytes(), numbers.as_flattened()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        file.write_all_at(&header, 0)?;
        if self.is_draft {
            file.sync_data()?;
            std::fs::rename(self.path.with_extension("new"), &self.path)?;
            self.is_draft = false;
        }
        Ok(())
    }

    /// The last commit stays on disk, with its true dates. What comes later is kept in memory.
    fn fail(&mut self, error: &io::Error) {
        if self.is_draft {
            let _ = std::fs::remove_file(self.path.with_extension("new"));
        }
        let (dir, reason) =
            (self.path.parent().unwrap_or(&self.path).display(), describe_io_error(error));
        self.trouble = Some(format!(
            "cannot save the catalog in {dir} ({reason}), so it is kept in memory; free some space there"
        ));
        self.file = None;
    }

    pub fn is_half_garbage(&self, snapshot: &Snapshot) -> bool {
        self.file.as_ref().is_some_and(|(_, end)| *end > 2 * live_bytes(snapshot) + SLACK)
    }

    /// Copies the snapshot to a new file, if there is room, and returns it as it is stored there.
    pub fn rewrite(&mut self, snapshot: &Snapshot, dates: Dates) -> Option<Snapshot> {
        let space = rustix::fs::statvfs(self.path.parent()?).ok()?;
        if space.f_bavail.saturating_mul(space.f_frsize) < live_bytes(snapshot) + SLACK {
            return None;
        }
        let mut fresh = Self::new(self.path.clone(), self.stamp);
        fresh.begin();
        let copy = |block: &Arc<Block>| {
            let mut body = Vec::new();
            block.read(0..block.summary.body_length(), &mut body).ok()?;
            Some(fresh.store(block.summary.clone(), body)).filter(|_| fresh.trouble.is_none())
        };
        let blocks = snapshot.0.iter().map(copy).collect::<Option<_>>()?;
        fresh.commit(&[], dates);
        fresh.trouble.is_none().then(|| *self = fresh).map(|()| Snapshot(blocks))
    }
}

fn live_bytes(snapshot: &Snapshot) -> u64 {
    // A summary takes a little over 4 KiB.
    snapshot.0.iter().map(|block| block.summary.body_length() as u64 + 4500).sum()
}

fn replay(file: &Arc<File>, end: u64) -> Option<Snapshot> {
    let (mut at, mut live, mut record) = (HEADER as u64, BTreeMap::new(), Vec::new());
    file.metadata().ok().filter(|file| file.len() >= end)?;
    while at < end {
        let mut frame = [[0; 4]; 2];
        file.read_exact_at(frame.as_flattened_mut(), at).ok()?;
        let [length, sum] = frame.map(u32::from_le_bytes);
        let body = Some(at + 8 + u64::from(length)).filter(|&body| body <= end)?;
        record.resize(length as usize, 0);
        file.read_exact_at(&mut record, at + 8)
            .ok()
            .filter(|()| accept_if_valid(crc32fast::hash(&record) == sum))?;
        at = body;
        match postcard::from_bytes::<Record<Summary>>(&record).ok()? {
            Record::Came(summary) if !summary.is_sound() => return None,
            Record::Came(summary) => {
                at += summary.body_length() as u64;
                live.insert(
                    body,
                    Block { summary: summary.into(), body: Body::Stored(file.clone(), body) },
                );
            }
            Record::Went(offsets) => offsets.iter().for_each(|offset| drop(live.remove(offset))),
        }
    }
    let mut blocks: Vec<Arc<Block>> = live.into_values().map(Arc::new).collect();
    blocks.sort_unstable_by(|a, b| a.first().cmp(&b.first()));
    let is_sound = at == end && blocks.is_sorted_by(|a, b| a.last() < b.first());
    is_sound.then(|| Snapshot(blocks.into()))
}
