//! The blocks on one disk. Each is a file, and the directories are their only index.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use data_encoding::HEXLOWER;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::StoreFileSystem;
use crate::base::envelope::{self, Stored, StoredError};
use crate::base::migration::{FirstVersion, Versioned};
use crate::cluster::membership::NodeId;
use crate::store::model::object::{BlockId, BlockLabel, ObjectBlock, UploadId};

const DIR: &str = "glance-store";
const DRAFTS: &str = "drafts";
const LONGEST_LABEL: usize = 2048;

/// Tells the disk from its empty mount point, and from any other.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub node: NodeId,
    pub seed: u64,
}

impl FirstVersion for Mark {}

impl Stored for Mark {
    const FILE: &str = "disk";
    const MAGIC: [u8; 8] = *b"GLNC-DSK";
    const REMEDY: &str =
        "leave the blocks beside it alone: move that one file aside, and add the disk again";
}

// An older version would take newer labels for rot, so it must refuse their whole disk.
const _: () = assert!(Mark::VERSION >= BlockLabel::VERSION);

/// A number of commits that the node's index has durably made. See [`crate::store::replica::watermarks`].
#[derive(Serialize, Deserialize)]
struct Watermark {
    /// The seed in the disk's mark. A disk that is given a new mark starts without a watermark.
    seed: u64,
    commits: u64,
}

impl FirstVersion for Watermark {}

impl Stored for Watermark {
    const FILE: &str = "watermark";
    const MAGIC: [u8; 8] = *b"GLNC-WMK";
    const REMEDY: &str = "it is written again from the index";
}

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    Sound,
    Absent,
    Failing(String),
}

pub struct Disk {
    medium: Arc<dyn StoreFileSystem>,
    pub mark: Mark,
    dir: PathBuf,
    pub health: Mutex<Health>,
    looking: Mutex<()>,
    /// The count and bytes of each shard's blocks. Names change only under its lock.
    shards: [Mutex<(u64, u64)>; 256],
    pub blocks: AtomicU64,
    pub bytes: AtomicU64,
    /// Of the blocks that are being written.
    pub bytes_to_come: AtomicU64,
    /// How often it has been found absent or failing.
    pub outages: AtomicU64,
    /// Its space when last measured, for those who must not wait for the disk.
    pub last_space: Mutex<(u64, u64)>,
    drafts: AtomicU64,
}

fn name(BlockId { upload, index, length }: BlockId) -> String {
    format!("{}-{index}-{length}", HEXLOWER.encode(&upload.0))
}

fn parse(name: &str) -> Option<BlockId> {
    let (upload, rest) = name.split_once('-')?;
    let (upload, (index, length)) =
        (HEXLOWER.decode(upload.as_bytes()).ok()?, rest.split_once('-')?);
    Some(BlockId {
        upload: UploadId(upload.try_into().ok()?),
        index: index.parse().ok()?,
        length: length.parse().ok()?,
    })
}

impl Disk {
    /// It is absent until it has been looked at.
    pub fn new(medium: Arc<dyn StoreFileSystem>, path: &std::path::Path, mark: Mark) -> Self {
        let (shards, (blocks, bytes, bytes_to_come, outages, drafts)) =
            (std::array::from_fn(|_| Mutex::default()), Default::default());
        Self {
            medium,
            mark,
            dir: path.join(DIR),
            health: Health::Absent.into(),
            looking: Mutex::new(()),
            shards,
            blocks,
            bytes,
            bytes_to_come,
            outages,
            last_space: Mutex::default(),
            drafts,
        }
    }

    pub fn found_mark(&self) -> io::Result<Mark> {
        let file = self.dir.join(Mark::FILE);
        envelope::unseal(&self.medium.read(&file, None)?, &file).map_err(io::Error::other)
    }

    fn check_is_mounted(&self) -> io::Result<()> {
        if self.found_mark()? != self.mark {
            return Err(io::Error::other("another disk is mounted in its place"));
        }
        Ok(())
    }

    /// Returns 0 if the disk has no watermark, or a damaged one.
    pub fn read_watermark(&self) -> io::Result<u64> {
        let file = self.dir.join(Watermark::FILE);
        let bytes = match self.medium.read(&file, None) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        self.check_is_mounted()?;
        match envelope::unseal::<Watermark>(&bytes, &file) {
            Ok(watermark) if watermark.seed == self.mark.seed => Ok(watermark.commits),
            Err(newer @ StoredError::Newer { .. }) => Err(io::Error::other(newer)),
            _ => Ok(0),
        }
    }

    pub fn write_watermark(&self, commits: u64) -> io::Result<()> {
        self.check_is_mounted()?;
        let watermark = Watermark { seed: self.mark.seed, commits };
        self.medium.replace_atomically(&self.dir, Watermark::FILE, &envelope::seal(&watermark))
    }

    pub fn has_blocks(&self) -> io::Result<bool> {
        let shards = match self.shards_present() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            shards => shards?,
        };
        for shard in shards {
            if self.medium.list(&self.shard(shard))?.iter().any(|name| parse(name).is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn format(&self) -> io::Result<()> {
        self.medium.make_dir(&self.dir)?;
        self.medium.make_dir(&self.dir.join(DRAFTS))?;
        self.medium.replace_atomically(&self.dir, Mark::FILE, &envelope::seal(&self.mark))?;
        self.medium.sync_dir(self.dir.parent().unwrap_or(&self.dir))
    }

    /// How long it takes to write and sync so many bytes.
    pub fn time_write(&self, bytes: usize) -> io::Result<std::time::Duration> {
        let (file, mut noise) = (self.draft(), vec![0; bytes]);
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let began = std::time::Instant::now();
        let took = self.medium.write(&file, &[&noise]).map(|()| began.elapsed());
        let _ = self.medium.remove(&file);
        took
    }

    /// Finds out whether it has gone, or come back.
    pub fn look(&self) {
        let (_alone, was_sound) = (self.looking.lock(), self.is_sound());
        self.space();
        let take_stock = || {
            self.medium.make_dir(&self.dir.join(DRAFTS))?;
            for name in self.medium.list(&self.dir.join(DRAFTS))? {
                let _ = self.medium.remove(&self.dir.join(DRAFTS).join(name));
            }
            self.time_write(1)
                .map(drop)
                .or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })?;
            let present = self.shards_present()?;
            (0..=u8::MAX)
                .try_for_each(|shard| self.count(shard, present.contains(&shard)).map(drop))
        };
        let health = match self.found_mark() {
            Ok(mark) if mark == self.mark && was_sound => return,
            Ok(mark) if mark == self.mark => take_stock().map(|()| Health::Sound),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(Health::Absent),
        };
        *self.health.lock() = health.unwrap_or_else(|error| Health::Failing(error.to_string()));
        self.outages.fetch_add((!self.is_sound()).into(), Relaxed);
    }

    pub fn is_sound(&self) -> bool {
        *self.health.lock() == Health::Sound
    }

    /// The bytes of its file system, and those that are free.
    pub fn space(&self) -> (u64, u64) {
        let space = self.medium.space(&self.dir).unwrap_or_default();
        *self.last_space.lock() = space;
        space
    }

    fn draft(&self) -> PathBuf {
        self.dir.join(DRAFTS).join(self.drafts.fetch_add(1, Relaxed).to_string())
    }

    fn shard(&self, shard: u8) -> PathBuf {
        self.dir.join(format!("{shard:02x}"))
    }

    fn file(&self, id: BlockId) -> PathBuf {
        self.shard(id.upload.0[0]).join(name(id))
    }

    fn recount(&self, counts: &mut (u64, u64), new: (u64, u64)) {
        self.blocks.fetch_add(new.0.wrapping_sub(counts.0), Relaxed);
        self.bytes.fetch_add(new.1.wrapping_sub(counts.1), Relaxed);
        *counts = new;
    }

    /// Any error but a missing file or a lack of room takes the disk out of use, until it is looked at.
    fn noting<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| {
            if error.kind() != ErrorKind::NotFound && !is_full(error) {
                *self.health.lock() = Health::Failing(error.to_string());
                self.outages.fetch_add(1, Relaxed);
            }
        })
    }

    pub fn write(&self, block: &ObjectBlock) -> io::Result<()> {
        let (id, label, draft) = (block.label.id, envelope::seal(&block.label), self.draft());
        let write = || {
            self.medium
                .write(&draft, &[block.bytes(), &label, &(label.len() as u32).to_le_bytes()])?;
            let mut counts = self.shards[usize::from(id.upload.0[0])].lock();
            if counts.0 == 0 {
                self.medium.make_dir(&self.shard(id.upload.0[0]))?;
                self.medium.sync_dir(&self.dir)?;
            }
            let new = if self.has(id) {
                *counts
            } else {
                (counts.0 + 1, counts.1 + u64::from(id.length))
            };
            self.medium.rename(&draft, &self.file(id))?;
            self.recount(&mut counts, new);
            drop(counts);
            self.sync(id.upload.0[0])
        };
        self.noting(write()).inspect_err(|_| drop(self.medium.remove(&draft)))
    }

    pub fn sync(&self, shard: u8) -> io::Result<()> {
        self.noting(self.medium.sync_dir(&self.shard(shard)))
    }

    pub fn has(&self, id: BlockId) -> bool {
        self.medium.read(&self.file(id), Some(0)).is_ok()
    }

    /// `None` if it is rotten. Without `is_whole` only the label is read.
    pub fn read(&self, id: BlockId, is_whole: bool) -> io::Result<Option<ObjectBlock>> {
        let mut bytes = self.medium.read(&self.file(id), (!is_whole).then_some(LONGEST_LABEL))?;
        let split = bytes.split_last_chunk().and_then(|(rest, length)| {
            let (data, label) =
                rest.split_at(rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?);
            Some((
                data.len(),
                envelope::unseal::<BlockLabel>(label, &self.dir)
                    .ok()
                    .filter(|label| label.id == id)?,
            ))
        });
        let Some((length, label)) = split else { return Ok(None) };
        bytes.truncate(length);
        let block = ObjectBlock::unverified(label, bytes);
        Ok(if is_whole { block.into_verified() } else { Some(block) })
    }

    pub fn remove(&self, id: BlockId) {
        let mut counts = self.shards[usize::from(id.upload.0[0])].lock();
        if self.noting(self.medium.remove(&self.file(id))).is_ok() {
            let new = (counts.0.saturating_sub(1), counts.1.saturating_sub(id.length.into()));
            self.recount(&mut counts, new);
        }
    }

    fn shards_present(&self) -> io::Result<Vec<u8>> {
        Ok(self
            .medium
            .list(&self.dir)?
            .iter()
            .filter_map(|name| u8::from_str_radix(name, 16).ok())
            .collect())
    }

    /// Those that may have blocks, or are taken to.
    pub fn shards(&self) -> Vec<u8> {
        let counted = (0..=u8::MAX).filter(|&shard| self.shards[usize::from(shard)].lock().0 > 0);
        counted.chain(self.noting(self.shards_present()).unwrap_or_default()).collect()
    }

    pub fn list(&self, shard: u8) -> Vec<BlockId> {
        let ids = self.noting(self.count(shard, true)).unwrap_or_default();
        if ids.is_empty() {
            self.look();
        }
        ids
    }

    fn count(&self, shard: u8, may_exist: bool) -> io::Result<Vec<BlockId>> {
        let mut counts = self.shards[usize::from(shard)].lock();
        let names: Vec<String> = match may_exist.then(|| self.medium.list(&self.shard(shard))) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => return Err(error),
            // Blocks were counted there, so the disk may have gone for a moment.
            Some(Err(_)) if counts.0 > 0 => {
                self.outages.fetch_add(1, Relaxed);
                Vec::new()
            }
            names => names.and_then(Result::ok).unwrap_or_default(),
        };
        let ids: Vec<BlockId> = names
            .iter()
            .filter_map(|name| parse(name))
            .filter(|id| id.upload.0[0] == shard)
            .collect();
        self.recount(
            &mut counts,
            (ids.len() as u64, ids.iter().map(|id| u64::from(id.length)).sum()),
        );
        Ok(ids)
    }
}

/// How many sound blocks the disk at `path` holds, whichever node's it is.
#[cfg(any(test, feature = "lab"))]
pub fn count_intact_blocks(path: &std::path::Path) -> Option<usize> {
    let file = path.join(DIR).join(Mark::FILE);
    let mark = envelope::unseal(&std::fs::read(&file).ok()?, &file).ok()?;
    let disk = Disk::new(Arc::new(super::OsFileSystem), path, mark);
    let ids = disk.shards().into_iter().flat_map(|shard| disk.list(shard));
    let is_read = |id, is_whole| disk.read(id, is_whole).is_ok_and(|block| block.is_some());
    Some(ids.filter(|&id| is_read(id, false) & is_read(id, true)).count())
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
