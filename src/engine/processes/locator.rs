//! Finds the file system that holds an open file, and the paths that lead to it on this machine.
//!
//! The device that `stat` reports does not name the file system, since btrfs subvolumes and
//! overlays make up their own. The path that `/proc` shows is the one in the mount namespace of the
//! process. Both are therefore translated through the mount that the file was opened on.

use std::os::fd::BorrowedFd;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::file_status::{FileId, id_at_path};
use super::overlay::{UpperLayer, find_upper_layer};
use super::process::ProcessDir;
use super::references::read_link;
use crate::base::path;
use crate::engine::walk::{Mount, MountTable};

/// An open file whose place is to be found.
pub struct FileToLocate<'a> {
    pub handle: BorrowedFd<'a>,
    pub id: FileId,
    pub mount_id: u64,
    pub process: ProcessDir,
    /// The path in the mount namespace of the process, or `None` if it is too long to be shown.
    pub path: Option<&'a [u8]>,
}

/// Where an open file is.
pub struct FileLocation {
    pub file_system_device: u64,
    pub local_paths: Vec<Vec<u8>>,
    pub is_on_overlay: bool,
}

/// A mount in the namespace of another process.
#[derive(Clone)]
struct ForeignMount {
    mount: Mount,
    /// The root directory of that process, to which the mount point is relative.
    process_root: Vec<u8>,
}

/// Locates the files of one scan. Its locks are never held during a call that may hang.
pub struct FileLocator {
    mounts: MountTable,
    own_mount_by_id: HashMap<u64, Mount>,
    own_mounts_by_device: HashMap<u64, Vec<Mount>>,
    foreign_mount_by_id: Mutex<HashMap<u64, ForeignMount>>,
    /// The mount namespaces and root directories whose mount tables have been read.
    tables_read: Mutex<HashSet<(Vec<u8>, Vec<u8>)>>,
    upper_layer_by_device: Mutex<HashMap<u64, Option<UpperLayer>>>,
}

impl FileLocator {
    pub fn new(mounts: MountTable) -> Self {
        let mut own_mounts_by_device: HashMap<u64, Vec<Mount>> = HashMap::default();
        for mount in mounts.visible_mounts() {
            own_mounts_by_device.entry(mount.device_number()).or_default().push(mount.clone());
        }
        Self {
            own_mount_by_id: mounts
                .all_mounts()
                .iter()
                .map(|mount| (mount.id, mount.clone()))
                .collect(),
            own_mounts_by_device,
            mounts,
            foreign_mount_by_id: Mutex::default(),
            tables_read: Mutex::default(),
            upper_layer_by_device: Mutex::default(),
        }
    }

    /// Returns whether this machine has mounted the file system with this device.
    pub fn is_mounted(&self, device: u64) -> bool {
        self.own_mounts_by_device.contains_key(&device)
    }

    /// Returns whether the mount with this id is known to be a network or FUSE mount.
    pub fn is_remote_mount(&self, mount_id: u64) -> bool {
        self.own_mount_by_id.get(&mount_id).is_some_and(Mount::is_remote)
    }

    /// Returns where a file is, or `None` if it is only an object of the kernel, such as a memfd.
    pub fn locate(&self, file: &FileToLocate<'_>) -> Option<FileLocation> {
        if let Some(mount) = self.own_mount_by_id.get(&file.mount_id) {
            let mut location = self.locate_on_mount(file.handle, mount, file.path)?;
            if let Some(path) = file.path {
                location.local_paths.retain(|other| other != path);
                location.local_paths.insert(0, path.to_vec());
            }
            return Some(location);
        }
        let Some(foreign) = self.foreign_mount(file.mount_id, file.process) else {
            return self.locate_without_mount(file);
        };
        let below_root =
            file.path.and_then(|path| path::strip_ancestor(path, &foreign.process_root));
        let path_in_process = below_root.map(|relative| path::join(b"/", relative));
        self.locate_on_mount(file.handle, &foreign.mount, path_in_process.as_deref())
    }

    fn locate_on_mount(
        &self,
        handle: BorrowedFd<'_>,
        mount: &Mount,
        path: Option<&[u8]>,
    ) -> Option<FileLocation> {
        if !mount.can_hold_files() {
            return None;
        }
        let path = path.filter(|path| path::is_within(path, &mount.mount_point));
        let inner_path = path.map(|path| path_in_file_system(mount, path));
        let mut location = FileLocation {
            file_system_device: mount.device_number(),
            local_paths: Vec::new(),
            is_on_overlay: mount.file_system_type == "overlay",
        };
        if location.is_on_overlay
            && let Some(layer) = self.upper_layer(mount, handle)
        {
            location.file_system_device = layer.device;
            if let (Some(dir), Some(inner_path)) = (&layer.dir_in_file_system, &inner_path) {
                let relative = path::strip_ancestor(inner_path, b"/").unwrap_or_default();
                location.local_paths = self.local_paths(layer.device, &path::join(dir, relative));
            }
        }
        if let Some(inner_path) = &inner_path {
            location.local_paths.extend(self.local_paths(mount.device_number(), inner_path));
        }
        Some(location)
    }

    /// Locates a file whose mount is in no table. The mount may have been detached by `umount -l`,
    /// lie above the root directory of its process, or be internal to the kernel.
    fn locate_without_mount(&self, file: &FileToLocate<'_>) -> Option<FileLocation> {
        let mut location = FileLocation {
            file_system_device: file.id.device,
            local_paths: Vec::new(),
            is_on_overlay: false,
        };
        if let Some(path) = file.path
            && let Some(mount) = self.mounts.visible_mount_at(path)
            && !mount.is_remote()
            && id_at_path(path::ancestor(path, 1)).is_some_and(|dir| dir.device == file.id.device)
        {
            location.file_system_device = mount.device_number();
            location.local_paths.push(path.to_vec());
            return mount.can_hold_files().then_some(location);
        }
        let is_block_device = rustix::fs::major(file.id.device) != 0;
        (is_block_device || self.is_mounted(file.id.device)).then_some(location)
    }

    /// Returns the paths at which this machine shows a path within a file system, shortest first.
    fn local_paths(&self, device: u64, inner_path: &[u8]) -> Vec<Vec<u8>> {
        let mut paths = Vec::new();
        for mount in self.own_mounts_by_device.get(&device).into_iter().flatten() {
            let Some(relative) = path::strip_ancestor(inner_path, &mount.root_in_file_system)
            else {
                continue;
            };
            let path = path::join(&mount.mount_point, relative);
            if self.mounts.visible_mount_at(&path).is_some_and(|visible| visible.id == mount.id) {
                paths.push(path);
            }
        }
        paths.sort_by(|left, right| (left.len(), left).cmp(&(right.len(), right)));
        paths
    }

    /// Looks a mount up in the table of a process. Mount ids are unique across namespaces.
    fn foreign_mount(&self, mount_id: u64, process: ProcessDir) -> Option<ForeignMount> {
        if let Some(known) = self.foreign_mount_by_id.lock().get(&mount_id) {
            return Some(known.clone());
        }
        let dir = process.path();
        let namespace = read_link(&format!("{dir}/ns/mnt")).ok()?;
        let process_root = read_link(&format!("{dir}/root")).ok()?;
        let table_key = (namespace, process_root.clone());
        if self.tables_read.lock().contains(&table_key) {
            return None;
        }
        let table = MountTable::parse(&std::fs::read(format!("{dir}/mountinfo")).ok()?);
        self.tables_read.lock().insert(table_key);
        let mut known = self.foreign_mount_by_id.lock();
        for mount in table.all_mounts() {
            let foreign = ForeignMount { mount: mount.clone(), process_root: process_root.clone() };
            known.insert(mount.id, foreign);
        }
        known.get(&mount_id).cloned()
    }

    fn upper_layer(&self, overlay: &Mount, file: BorrowedFd<'_>) -> Option<UpperLayer> {
        let device = overlay.device_number();
        if let Some(known) = self.upper_layer_by_device.lock().get(&device) {
            return known.clone();
        }
        let layer = find_upper_layer(overlay, file, &self.mounts);
        self.upper_layer_by_device.lock().insert(device, layer.clone());
        layer
    }
}

fn path_in_file_system(mount: &Mount, path: &[u8]) -> Vec<u8> {
    // The kernel marks the source of a bind mount in this way once it has been deleted.
    let inner_path = mount.to_path_in_file_system(path);
    inner_path.strip_suffix(b"//deleted").unwrap_or(&inner_path).to_vec()
}
