//! Adds disks to a node, drains them and removes them. Each change is saved in the state directory
//! before it takes effect.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::BlockStore;
use crate::base::envelope::{self, Stored};
use crate::store::model::BLOCK_BYTES;
use crate::store::replica::disks::disk::{Disk, DiskIdentity};
use crate::store::replica::disks::disk_list::{
    CapacityAndBandwidth, DiskEntry, DiskList, DiskRole,
};
use crate::store::replica::disks::disk_set::{DiskSet, ListedDisk};
use crate::store::replica::disks::error::DiskError;
use crate::store::replica::disks::spec::{DiskSpec, NewDisk};

impl BlockStore {
    /// Lets `change` edit a copy of the list of disks. If the list then differs, it is saved and
    /// put into use.
    fn edit_and_save_disk_list<T, Error: From<DiskError>>(
        &self,
        change: impl FnOnce(&mut DiskList, &DiskSet) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _only_change = self.disk_list_change_lock.lock();
        let old_set = self.disk_set();
        let mut list = old_set.stored_list.clone();
        let outcome = change(&mut list, &old_set)?;
        if list != old_set.stored_list {
            list.rescale_weights_if_needed(self.settings.bandwidth_share_of_disk_weight);
            self.file_system
                .replace_atomically(
                    &self.state_dir,
                    DiskList::FILE,
                    &envelope::encode_envelope(&list),
                )
                .map_err(DiskError::SaveList)?;
            let new_set = DiskSet::new(
                list,
                Some(&old_set),
                self.local_node,
                &self.file_system,
                &self.settings,
            );
            *self.disk_set.write() = Arc::new(new_set);
        }
        Ok(outcome)
    }

    /// Starts to use a disk. A disk that is already listed only takes the new capacity and
    /// bandwidth.
    ///
    /// A disk that has never been used gets the id `new_disk_id`. If a disk that is unknown to this
    /// node has blocks on it, `protect_blocks` is called before garbage collection can see them.
    pub fn add_or_update_disk<Error: From<DiskError>>(
        &self,
        new_disk: NewDisk,
        new_disk_id: u64,
        protect_blocks: impl FnOnce(&Path) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let is_state_dir = matches!(new_disk, NewDisk::StateDir);
        let is_from_config = matches!(new_disk, NewDisk::FromConfig(_));
        let DiskSpec { path, capacity, bandwidth } = match new_disk {
            NewDisk::StateDir => {
                DiskSpec { path: self.state_dir.clone(), capacity: None, bandwidth: None }
            }
            NewDisk::FromConfig(spec) | NewDisk::FromCommand(spec) => spec,
        };
        let figures = CapacityAndBandwidth { capacity, bandwidth };
        self.edit_and_save_disk_list(|list, _| {
            if is_state_dir && !list.entries.is_empty() {
                return Ok(());
            }
            let known_ids: Vec<u64> = list.entries.iter().map(|entry| entry.disk_id).collect();
            list.entries.retain(|entry| entry.path != path || entry.role != DiskRole::Removed);
            if let Some(entry) = list.entries.iter_mut().find(|entry| entry.path == path) {
                update_capacity_and_bandwidth(entry, figures, is_from_config);
                return Ok(());
            }

            let disk = self.open_or_initialize_disk(&path, new_disk_id)?;
            let disk_id = disk.identity.disk_id;
            let is_same_disk = |entry: &&mut DiskEntry| {
                entry.disk_id == disk_id && entry.role != DiskRole::Removed
            };
            if let Some(remounted) = list.entries.iter_mut().find(is_same_disk) {
                remounted.path = path;
                return Ok(());
            }
            let not_writable = |error| DiskError::NotWritable { path: path.clone(), error };
            if !known_ids.contains(&disk_id) && disk.has_any_block().map_err(not_writable)? {
                protect_blocks(&path)?;
            }

            let total_bytes = disk.measure_space().total_bytes;
            let default_capacity =
                if is_state_dir { total_bytes - total_bytes / 5 } else { total_bytes };
            let bandwidth = match bandwidth {
                Some(bandwidth) => bandwidth,
                None => measure_bandwidth(&disk, total_bytes).map_err(not_writable)?,
            };
            list.entries.push(DiskEntry {
                path,
                disk_id,
                capacity: capacity.unwrap_or(default_capacity).max(1),
                bandwidth: bandwidth.max(1),
                last_values_from_config: if is_from_config {
                    figures
                } else {
                    CapacityAndBandwidth::default()
                },
                is_state_dir,
                role: DiskRole::InUse,
            });
            Ok(())
        })
    }

    /// Opens the disk at `path` under the identity that it has, or gives it one if it has none.
    fn open_or_initialize_disk(&self, path: &Path, new_disk_id: u64) -> Result<Disk, DiskError> {
        let not_writable = |error| DiskError::NotWritable { path: path.into(), error };
        let new_identity = DiskIdentity { node: self.local_node, disk_id: new_disk_id };
        let mut disk = Disk::new(self.file_system.clone(), path, new_identity);
        match disk.read_identity() {
            Ok(identity) if identity.node != self.local_node => {
                return Err(DiskError::BelongsToAnotherNode { path: path.into() });
            }
            Ok(identity) => disk.identity = identity,
            Err(error) => match error.kind() {
                ErrorKind::NotFound => disk.initialize().map_err(not_writable)?,
                ErrorKind::Other => return Err(DiskError::DecodeIdentity(error)),
                _ => return Err(not_writable(error)),
            },
        }
        Ok(disk)
    }

    /// Marks a disk as draining, and returns how many bytes must move off it. With `force`, a disk
    /// whose remaining blocks cannot be read is removed at once.
    pub fn start_draining_disk(
        &self,
        path: &Path,
        force: bool,
        dry_run: bool,
    ) -> Result<u64, DiskError> {
        self.edit_and_save_disk_list(|list, disk_set| {
            let Some(listed) =
                disk_set.in_use_and_draining_disks().find(|listed| listed.entry.path == path)
            else {
                return Err(DiskError::UnknownDisk { path: path.into() });
            };
            let can_take_blocks =
                |other: &&ListedDisk| other.id() != listed.id() && other.disk.is_healthy();
            let room: u64 = disk_set
                .disks_in_use()
                .filter(can_take_blocks)
                .map(ListedDisk::available_bytes)
                .sum();
            let bytes = listed.disk.stored_bytes();
            let role = match listed.health_error() {
                Some(_) if force => DiskRole::Removed,
                Some(error) => return Err(DiskError::RemovalNeedsForce(Box::new(error))),
                None if bytes > room && !listed.is_draining() => {
                    return Err(DiskError::NoRoomToDrain { bytes, room });
                }
                None if force && listed.is_draining() && self.has_only_corrupt_blocks(listed) => {
                    DiskRole::Removed
                }
                None => DiskRole::Draining,
            };
            if dry_run {
                return Ok(bytes);
            }
            for entry in list.entries.iter_mut().filter(|entry| entry.path == path) {
                entry.role = role;
            }
            if role == DiskRole::Removed {
                self.has_lost_copies_since_check.store(true, Relaxed);
            }
            Ok(bytes)
        })
    }

    fn has_only_corrupt_blocks(&self, listed: &ListedDisk) -> bool {
        let corrupt_copies = self.corrupt_copies.lock();
        let on_this_disk = corrupt_copies.iter().filter(|copy| copy.disk_id == listed.id());
        listed.disk.block_count() <= on_this_disk.count() as u64
    }

    /// Removes the draining disks that have become empty. The caller must ensure that no block is
    /// still being written to a disk that was in use when that write began.
    pub fn remove_drained_disks(&self) -> Result<(), DiskError> {
        self.edit_and_save_disk_list(|list, disk_set| {
            for listed in disk_set.in_use_and_draining_disks() {
                if !listed.is_draining() || !listed.is_known_empty() {
                    continue;
                }
                for entry in list.entries.iter_mut().filter(|entry| entry.disk_id == listed.id()) {
                    entry.role = DiskRole::Removed;
                }
            }
            Ok(())
        })
    }
}

/// Puts a listed disk back into use with a new capacity and bandwidth. The configuration is read at
/// every start, so it has this effect only when its values have changed.
fn update_capacity_and_bandwidth(
    entry: &mut DiskEntry,
    figures: CapacityAndBandwidth,
    is_from_config: bool,
) {
    if is_from_config {
        if entry.last_values_from_config == figures {
            return;
        }
        entry.last_values_from_config = figures;
    }
    entry.role = DiskRole::InUse;
    entry.capacity = figures.capacity.unwrap_or(entry.capacity);
    entry.bandwidth = figures.bandwidth.unwrap_or(entry.bandwidth);
}

/// Times the writing of a sample file, and returns the rate in bytes per second.
fn measure_bandwidth(disk: &Disk, file_system_bytes: u64) -> std::io::Result<u64> {
    let sample_bytes = (2 * BLOCK_BYTES).min(file_system_bytes as usize / 16).max(1);
    let elapsed = disk.time_sample_write(sample_bytes)?;
    Ok((sample_bytes as f64 / elapsed.as_secs_f64()) as u64)
}
