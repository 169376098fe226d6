//! Which disks a node has, what each weighs, and how they come and go.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Health, Mark};
use super::{BlockStore, DiskSpec, NewDisk, StoreFileSystem};
use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;
use crate::cluster::membership::NodeId;
use crate::store::model::object::{BlockId, ObjectBlock};
use crate::store::placement::{DiskPlacement, common_factor};
use crate::store::{BLOCK_BYTES, StoreSettings};

const PRIME: u32 = 8191;
/// The share of the weights that whole slots are to make up, and the fewest slots in all.
const USED: f64 = 0.95;
const FEWEST: f64 = 64.0;
/// What is left free on a file system, if that is no more than a twentieth of it.
const RESERVE: u64 = 256 << 20;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Duty {
    InUse,
    Draining,
    /// It is remembered so that an old `--disk` does not bring it back.
    Removed,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub path: PathBuf,
    seed: u64,
    capacity: u64,
    bandwidth: u64,
    /// As a flag last had them. Only a flag that differs undoes `disk add`.
    flagged: (Option<u64>, Option<u64>),
    /// The state directory, which serves where no disk was given.
    is_implied: bool,
    duty: Duty,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct List {
    entries: Vec<Entry>,
    /// The capacity and the bandwidth that count as 1, and the weight of one slot. They change
    /// only if they must, since that moves most blocks.
    scale: (f64, f64, f64),
}

impl FirstVersion for List {}

impl Stored for List {
    const FILE: &str = "disks";
    const MAGIC: [u8; 8] = *b"GLNC-DKS";
    const REMEDY: &str = "move that one file aside, and start with a --disk for each disk";

    fn is_valid(&self) -> bool {
        let fits = |share| {
            let slots = |entry| self.weight(entry, share) / self.scale.2;
            self.in_use().all(|entry| slots(entry) >= 0.0)
                && self.in_use().map(slots).sum::<f64>() < 1e15
        };
        fits(0.0) && fits(1.0)
    }
}

impl List {
    fn in_use(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.duty == Duty::InUse)
    }

    fn weight(&self, entry: &Entry, bandwidth_share: f64) -> f64 {
        let (capacity, bandwidth, _) = self.scale;
        bandwidth_share * entry.bandwidth as f64 / bandwidth
            + (1.0 - bandwidth_share) * entry.capacity as f64 / capacity
    }

    fn rescale(&mut self, bandwidth_share: f64) {
        let weights = |list: &Self| {
            list.in_use().map(|entry| list.weight(entry, bandwidth_share)).collect_vec()
        };
        let slots = weights(self).iter().sum::<f64>() / self.scale.2;
        if self.in_use().count() > 0 && !(FEWEST / 8.0..f64::from(PRIME) * 0.9).contains(&slots) {
            let most =
                |amount: fn(&Entry) -> u64| self.in_use().map(amount).max().unwrap_or(1) as f64;
            self.scale = (most(|entry| entry.capacity), most(|entry| entry.bandwidth), 0.0);
            let (unit, total) =
                (common_factor(&weights(self), USED), weights(self).iter().sum::<f64>());
            self.scale.2 = unit / (FEWEST * unit / total).ceil();
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct DiskReport {
    pub path: PathBuf,
    /// Its share of the node's blocks.
    pub weight: f64,
    pub state: String,
    pub blocks: u64,
    pub bytes: u64,
    pub capacity: u64,
    pub bandwidth: u64,
    pub warning: Option<String>,
}

#[derive(Clone)]
pub struct Bay {
    pub entry: Entry,
    pub disk: Arc<Disk>,
    pub was_sound: Arc<AtomicBool>,
}

impl Bay {
    pub fn seed(&self) -> u64 {
        self.entry.seed
    }

    pub fn is_draining(&self) -> bool {
        self.entry.duty == Duty::Draining
    }

    fn is_surely_empty(&self) -> bool {
        self.disk.look();
        self.disk.is_sound() && self.disk.blocks.load(Relaxed) == 0
    }

    pub fn room(&self) -> u64 {
        self.room_in(self.disk.space())
    }

    fn room_in(&self, (total, free): (u64, u64)) -> u64 {
        let reserve = if self.entry.is_implied { total / 5 } else { RESERVE.min(total / 20) };
        self.entry
            .capacity
            .saturating_sub(self.disk.bytes.load(Relaxed))
            .min(free.saturating_sub(reserve))
    }

    pub fn trouble(&self) -> Option<String> {
        let path = &self.entry.path;
        match &*self.disk.health.lock() {
            Health::Sound => None,
            Health::Absent => {
                Some(format!("the disk {path:?} is absent; mount it, or remove it with --force"))
            }
            Health::Failing(reason) => Some(format!("the disk {path:?} is failing: {reason}")),
        }
    }

    pub fn write(&self, block: &ObjectBlock) -> Result<(), String> {
        let path = &self.entry.path;
        let length = u64::from(block.label.id.length);
        let to_come = self.disk.bytes_to_come.fetch_add(length, Relaxed) + length;
        let outcome = match self.trouble() {
            Some(trouble) => Err(trouble),
            None if self.room() < to_come => Err(format!("the disk {path:?} is full")),
            None => self.disk.write(block).map_err(|error| format!("the disk {path:?}: {error}")),
        };
        self.disk.bytes_to_come.fetch_sub(length, Relaxed);
        outcome
    }
}

pub struct Rack {
    list: List,
    /// All but the removed.
    bays: Vec<Bay>,
    shelf: DiskPlacement,
}

impl Rack {
    fn new(
        list: List,
        old: &[Bay],
        node: NodeId,
        medium: &Arc<dyn StoreFileSystem>,
        settings: &StoreSettings,
    ) -> Self {
        let bay = |entry: &Entry| match old
            .iter()
            .find(|bay| bay.seed() == entry.seed && bay.entry.path == entry.path)
        {
            Some(bay) => Bay { entry: entry.clone(), ..bay.clone() },
            None => {
                let disk = Disk::new(medium.clone(), &entry.path, Mark { node, seed: entry.seed });
                disk.look();
                Bay { entry: entry.clone(), disk: disk.into(), was_sound: Arc::new(true.into()) }
            }
        };
        let slots = |entry: &Entry| {
            (entry.seed, list.weight(entry, settings.bandwidth_share) / list.scale.2 + 1e-9)
        };
        let shelf =
            DiskPlacement::new(&list.in_use().map(slots).collect_vec(), settings.clustering, PRIME);
        Self {
            bays: list.entries.iter().filter(|it| it.duty != Duty::Removed).map(bay).collect(),
            shelf,
            list,
        }
    }

    pub fn listed(&self) -> impl Iterator<Item = &Bay> {
        self.bays.iter()
    }

    pub fn present(&self) -> impl Iterator<Item = &Bay> {
        self.bays.iter().filter(|bay| *bay.disk.health.lock() != Health::Absent)
    }

    pub fn in_use(&self) -> impl Iterator<Item = &Bay> {
        self.bays.iter().filter(|bay| bay.entry.duty == Duty::InUse)
    }

    pub fn home(&self, id: BlockId) -> Option<&Bay> {
        self.in_use().nth(self.shelf.disk_for(id.placement_hash())?)
    }
}

fn belongs_to_another_node(path: &Path) -> String {
    format!(
        "{path:?} holds the blocks of another node, or of this one before its state directory was \
         lost. They may be the only copies, so keep them. Start with the --state-dir that belongs \
         to them, or give another directory as the disk"
    )
}

impl BlockStore {
    pub fn open(
        me: NodeId,
        medium: Arc<dyn StoreFileSystem>,
        dir: PathBuf,
        settings: StoreSettings,
    ) -> Result<Self, String> {
        let file = dir.join(List::FILE);
        let mut list: List = match medium.read(&file, None) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => List::default(),
            Err(error) => return Err(format!("cannot read {}: {error}", file.display())),
            Ok(bytes) => envelope::unseal(&bytes, &file).map_err(|error| error.to_string())?,
        };
        list.entries.iter_mut().filter(|it| it.is_implied).for_each(|it| it.path.clone_from(&dir));
        let rack = Arc::new(Rack::new(list, &[], me, &medium, &settings)).into();
        let (changing, rotten, has_lost, discarded) = Default::default();
        Ok(Self { me, medium, dir, settings, rack, changing, rotten, has_lost, discarded })
    }

    fn change(
        &self,
        change: impl FnOnce(&mut List, &Rack) -> Result<(), String>,
    ) -> Result<(), String> {
        let (_alone, rack) = (self.changing.lock(), self.rack());
        let mut list = rack.list.clone();
        change(&mut list, &rack)?;
        if list != rack.list {
            list.rescale(self.settings.bandwidth_share);
            let saved =
                self.medium.replace_atomically(&self.dir, List::FILE, &envelope::seal(&list));
            saved.map_err(|error| format!("cannot save the list of disks: {error}"))?;
            *self.rack.write() =
                Rack::new(list, &rack.bays, self.me, &self.medium, &self.settings).into();
        }
        Ok(())
    }

    pub fn has_ever_had_disk(&self) -> bool {
        !self.rack().list.entries.is_empty()
    }

    pub fn was_removed(&self, path: &Path) -> bool {
        self.rack().list.entries.iter().any(|entry| entry.path == path && entry.duty != Duty::InUse)
    }

    pub fn file_system_size(&self, path: &Path) -> Result<u64, String> {
        let space = self.medium.space(path);
        let (size, _) = space.map_err(|error| format!("cannot use {path:?} as a disk: {error}"))?;
        Ok(size)
    }

    /// One that is known only takes the new figures. If one that is not known has blocks on it,
    /// `protect_blocks` is called before any sweep can see them.
    pub fn add(
        &self,
        new: NewDisk,
        seed: u64,
        protect_blocks: impl FnOnce(&Path) -> Result<(), String>,
    ) -> Result<(), String> {
        let (is_implied, is_flag) =
            (matches!(new, NewDisk::StateDir), matches!(new, NewDisk::FromConfig(_)));
        let DiskSpec { path, capacity, bandwidth } = match new {
            NewDisk::StateDir => {
                DiskSpec { path: self.dir.clone(), capacity: None, bandwidth: None }
            }
            NewDisk::FromConfig(spec) | NewDisk::FromCommand(spec) => spec,
        };
        let figures = (capacity, bandwidth);
        self.change(|list, _| {
            if is_implied && !list.entries.is_empty() {
                return Ok(());
            }
            let known_seeds = list.entries.iter().map(|entry| entry.seed).collect_vec();
            list.entries.retain(|entry| entry.path != path || entry.duty != Duty::Removed);
            if let Some(known) = list.entries.iter_mut().find(|entry| entry.path == path) {
                if is_flag && std::mem::replace(&mut known.flagged, figures) == figures {
                    return Ok(());
                }
                known.duty = Duty::InUse;
                (known.capacity, known.bandwidth) = (capacity.unwrap_or(known.capacity), bandwidth.unwrap_or(known.bandwidth));
                return Ok(());
            }
            let cannot = |error: std::io::Error| format!("cannot use {path:?} as a disk: {error}; give a directory that glanced may write");
            let mut disk = Disk::new(self.medium.clone(), &path, Mark { node: self.me, seed });
            match disk.found_mark() {
                Ok(mark) if mark.node != self.me => {
                    return Err(belongs_to_another_node(&path));
                }
                Ok(mark) => disk.mark = mark,
                Err(error) if error.kind() == ErrorKind::NotFound => disk.format().map_err(cannot)?,
                Err(error) if error.kind() == ErrorKind::Other => return Err(error.to_string()),
                Err(error) => return Err(cannot(error)),
            }
            if let Some(moved) = list.entries.iter_mut().find(|it| it.seed == disk.mark.seed && it.duty != Duty::Removed) {
                moved.path = path;
                return Ok(());
            }
            if !known_seeds.contains(&disk.mark.seed) && disk.has_blocks().map_err(cannot)? {
                protect_blocks(&path)?;
            }
            let (total, _) = disk.space();
            let capacity = capacity.unwrap_or(if is_implied { total - total / 5 } else { total }).max(1);
            let sample = (2 * BLOCK_BYTES).min(total as usize / 16).max(1);
            let measure = || disk.time_write(sample).map(|time| (sample as f64 / time.as_secs_f64()) as u64);
            let bandwidth = bandwidth.map_or_else(measure, Ok).map_err(cannot)?.max(1);
            list.entries.push(Entry { path, seed: disk.mark.seed, capacity, bandwidth, flagged: if is_flag { figures } else { (None, None) }, is_implied, duty: Duty::InUse });
            Ok(())
        })
    }

    /// Says how many bytes must move. With `force`, one that cannot be read is given up at once.
    pub fn drain(&self, path: &Path, force: bool, dry_run: bool) -> Result<u64, String> {
        let mut bytes = 0;
        self.change(|list, rack| {
            let bay = rack.listed().find(|bay| bay.entry.path == path);
            let bay = bay.ok_or(format!("{path:?} is not a disk of this node; `glance disk list` shows them"))?;
            let others = rack.in_use().filter(|other| other.seed() != bay.seed() && other.disk.is_sound());
            let room: u64 = others.map(Bay::room).sum();
            bytes = bay.disk.bytes.load(Relaxed);
            if let Some(trouble) = bay.trouble().filter(|_| !force) {
                return Err(format!("{trouble}. --force gives it up, and with it any block that no other node holds"));
            } else if bytes > room && bay.trouble().is_none() && !bay.is_draining() {
                return Err(format!("it holds {bytes} bytes and the other disks have room for {room}; add a disk, or lower the node's weight first"));
            }
            let rotten = self.rotten.lock().iter().filter(|(_, seed)| *seed == bay.seed()).count();
            let is_spent = force && bay.is_draining() && bay.disk.blocks.load(Relaxed) <= rotten as u64;
            let duty = if bay.trouble().is_some() || is_spent { Duty::Removed } else { Duty::Draining };
            list.entries.iter_mut().filter(|it| it.path == path && !dry_run).for_each(|it| it.duty = duty);
            self.has_lost.fetch_or(duty == Duty::Removed && !dry_run, Relaxed);
            Ok(())
        })?;
        Ok(bytes)
    }

    /// To be called when no block is on its way to a disk that was in use when it set out.
    pub fn retire_drained(&self) -> Result<(), String> {
        self.change(|list, rack| {
            for bay in rack.listed().filter(|bay| bay.is_draining() && bay.is_surely_empty()) {
                list.entries
                    .iter_mut()
                    .filter(|it| it.seed == bay.seed())
                    .for_each(|it| it.duty = Duty::Removed);
            }
            Ok(())
        })
    }

    pub fn are_surely_empty(&self) -> bool {
        self.rack().listed().all(Bay::is_surely_empty)
    }

    /// Of the disks that were given, if any ever was.
    pub fn configured_capacity(&self) -> Option<u64> {
        let rack = self.rack();
        let given = rack.in_use().filter(|bay| !bay.entry.is_implied).map(|bay| bay.entry.capacity);
        rack.list
            .entries
            .iter()
            .any(|entry| !entry.is_implied)
            .then(|| given.fold(0, u64::saturating_add))
    }

    pub fn capacity(&self) -> u64 {
        self.rack().in_use().map(|bay| bay.entry.capacity).fold(0, u64::saturating_add)
    }

    pub fn reports(&self) -> Vec<DiskReport> {
        let (rack, share) = (self.rack(), self.settings.bandwidth_share);
        let total: f64 = rack.list.in_use().map(|entry| rack.list.weight(entry, share)).sum();
        let report = |bay: &Bay| {
            let Bay { entry, disk, .. } = bay;
            let (health, space) = (disk.health.lock().clone(), *disk.last_space.lock());
            let state = match health {
                Health::Absent => "absent",
                Health::Failing(_) => "failing",
                _ if bay.is_draining() => "draining",
                _ if bay.room_in(space) < (BLOCK_BYTES as u64).min(entry.capacity / 20) => "full",
                _ => "ok",
            };
            DiskReport {
                path: entry.path.clone(),
                weight: if bay.is_draining() {
                    0.0
                } else {
                    rack.list.weight(entry, share) / total
                },
                state: state.into(),
                blocks: disk.blocks.load(Relaxed),
                bytes: disk.bytes.load(Relaxed),
                capacity: entry.capacity,
                bandwidth: entry.bandwidth,
                warning: bay
                    .trouble()
                    .or((state == "full").then(|| format!("the disk {:?} is full", entry.path))),
            }
        };
        rack.listed().map(report).collect()
    }
}
