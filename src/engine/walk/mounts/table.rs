//! Parses the kernel's mount table, `/proc/self/mountinfo`, and finds the mount that a path is on
//! without touching any file system.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

use foldhash::{HashMap, HashSet};

use crate::base::path;

pub const MOUNT_TABLE_PATH: &str = "/proc/self/mountinfo";

/// Network file system types, whose mount source names the same files on every machine.
pub const NETWORK_TYPES: [&str; 8] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "lustre", "glusterfs", "afs"];
/// The other file system types whose files can change without this kernel's knowledge.
const OTHER_REMOTE_TYPES: [&str; 8] =
    ["9p", "virtiofs", "gpfs", "gfs2", "ocfs2", "beegfs", "proc", "sysfs"];
/// File system types that store a machine's own files on its own disks.
const LOCAL_DISK_TYPES: [&str; 15] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "jfs", "reiserfs", "nilfs2",
    "vfat", "exfat", "ntfs3", "fuseblk",
];
/// File system types through which the kernel shows its own state. Nobody keeps files in them.
const PSEUDO_TYPES: [&str; 28] = [
    "proc",
    "sysfs",
    "devtmpfs",
    "devpts",
    "cgroup",
    "cgroup2",
    "cpuset",
    "securityfs",
    "selinuxfs",
    "smackfs",
    "debugfs",
    "tracefs",
    "configfs",
    "pstore",
    "efivarfs",
    "bpf",
    "mqueue",
    "fusectl",
    "binfmt_misc",
    "nsfs",
    "rpc_pipefs",
    "nfsd",
    "resctrl",
    "xenfs",
    "binder",
    "functionfs",
    "pidfs",
    "fuse.lxcfs",
];

/// One line of the mount table, as proc_pid_mountinfo(5) describes it.
#[derive(Clone, Debug)]
pub struct Mount {
    pub id: u64,
    pub parent_mount_id: u64,
    /// The device number, written as `major:minor`.
    pub device: String,
    /// The directory of the file system that is visible at `point`. For a bind mount it is not `/`.
    pub root_in_file_system: Vec<u8>,
    pub mount_point: Vec<u8>,
    /// The options of this mount alone, such as `rw,noatime`.
    pub options: String,
    pub file_system_type: String,
    pub source: String,
    /// The options of the file system, which all of its mounts share.
    pub super_options: String,
    /// A name shared by all mounts that were found to show the same files. It is set only if this
    /// mount had to be compared with others.
    pub same_files_alias: Option<String>,
}

/// A snapshot of the mount table, indexed by mount point and by parent mount.
#[derive(Clone, Default)]
pub struct MountTable {
    all_mounts: Vec<Mount>,
    /// For each reachable mount point, the index in `all` of the mount that is visible there.
    visible_index_by_mount_point: HashMap<Vec<u8>, usize>,
    /// For the id of each visible mount, the indexes in `all` of the visible mounts directly
    /// beneath it.
    child_indexes_by_mount_id: HashMap<u64, Vec<usize>>,
}

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read(MOUNT_TABLE_PATH)?))
    }

    pub fn parse(table: &[u8]) -> Self {
        let all = table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect();
        let mut mounts = Self { all_mounts: all, ..Self::default() };
        mounts.index_visible_mounts();
        mounts
    }

    /// Builds the indexes from the visible mounts alone. The table also lists mounts that are
    /// hidden by a later mount on the same point or above it.
    fn index_visible_mounts(&mut self) {
        let all = &self.all_mounts;
        let ids: HashSet<u64> = all.iter().map(|mount| mount.id).collect();
        let mut children: HashMap<u64, Vec<usize>> = HashMap::default();
        let mut by_parent_and_point: HashMap<(u64, &[u8]), usize> = HashMap::default();
        let mut to_visit = Vec::new();
        for (index, mount) in all.iter().enumerate() {
            if mount.parent_mount_id == mount.id || !ids.contains(&mount.parent_mount_id) {
                to_visit.push(index);
            } else {
                children.entry(mount.parent_mount_id).or_default().push(index);
                by_parent_and_point.insert((mount.parent_mount_id, &mount.mount_point), index);
            }
        }
        let stacked_on = |&under: &usize| {
            by_parent_and_point.get(&(all[under].id, &all[under].mount_point)).copied()
        };
        while let Some(index) = to_visit.pop() {
            let parent = &all[index];
            self.visible_index_by_mount_point.insert(parent.mount_point.clone(), index);
            for child in children.remove(&parent.id).unwrap_or_default() {
                let point = &all[child].mount_point;
                let is_under_a_sibling = (1..)
                    .map(|levels| path::ancestor(point, levels))
                    .take_while(|above| above.len() > parent.mount_point.len().max(1))
                    .any(|above| by_parent_and_point.contains_key(&(parent.id, above)));
                if *point == parent.mount_point || is_under_a_sibling {
                    continue;
                }
                let stack = std::iter::successors(Some(child), stacked_on).take(all.len());
                let top = stack.last().unwrap_or(child);
                self.child_indexes_by_mount_id.entry(parent.id).or_default().push(top);
                to_visit.push(top);
            }
        }
    }

    /// Returns every mount, including those that later mounts hide.
    pub fn all_mounts(&self) -> &[Mount] {
        &self.all_mounts
    }

    /// Returns the mounts that no other mount hides, in no particular order.
    pub fn visible_mounts(&self) -> impl Iterator<Item = &Mount> {
        self.visible_index_by_mount_point.values().map(|&index| &self.all_mounts[index])
    }

    /// Returns the mount that contains the path `real_path`. `id` is the mount id from `statx`, which
    /// kernels before 5.8 do not report.
    pub fn mount_containing(&self, real_path: &[u8], id: Option<u64>) -> Option<&Mount> {
        let has_id = |mount: &&Mount| id.is_none_or(|id| mount.id == id);
        let mut above =
            self.all_mounts.iter().filter(|mount| path::is_within(real_path, &mount.mount_point));
        self.visible_mount_at(real_path).filter(has_id).or_else(|| above.rfind(has_id))
    }

    /// Returns the mount that a path without symbolic links leads to, according to the table alone.
    pub fn visible_mount_at(&self, real_path: &[u8]) -> Option<&Mount> {
        let levels = path::components(real_path).count() as u32;
        let mut points = (0..=levels).map(|levels| path::ancestor(real_path, levels));
        points
            .find_map(|point| self.visible_index_by_mount_point.get(point))
            .map(|&index| &self.all_mounts[index])
    }

    /// Sets the alias of every mount of `device`. Mounts with the same alias show the same files.
    pub fn set_same_files_alias(&mut self, device: &str, alias: &str) {
        for mount in self.all_mounts.iter_mut().filter(|mount| mount.device == device) {
            mount.same_files_alias = Some(alias.into());
        }
    }

    /// Returns a hash that changes whenever the mounts on or beneath `real_path` change, or `None` if
    /// `real_path` is not a mount point.
    pub fn hash_of_mounts_under(&self, real_path: &[u8]) -> Option<u64> {
        let top =
            self.visible_mount_at(real_path).filter(|mount| mount.mount_point == real_path)?;
        let mut hasher = DefaultHasher::new();
        let mut to_visit = vec![top];
        while let Some(mount) = to_visit.pop() {
            (
                mount.id,
                &mount.device,
                &mount.root_in_file_system,
                &mount.mount_point,
                &mount.source,
            )
                .hash(&mut hasher);
            to_visit.extend(self.child_mounts(mount));
        }
        Some(hasher.finish())
    }

    /// Returns whether an automounter will unmount this mount once it has not been used for a while.
    pub fn expires_when_idle(&self, mount: &Mount) -> bool {
        let parent = self.all_mounts.iter().find(|parent| parent.id == mount.parent_mount_id);
        let automounter = parent.filter(|parent| parent.is_automount_point());
        let timeout = automounter.and_then(|automounter| automounter.super_option("timeout="));
        timeout.is_some_and(|seconds| seconds != "0")
    }

    /// Returns the visible mount at each mount point within `parent`.
    pub fn child_mounts<'a>(&'a self, parent: &'a Mount) -> impl Iterator<Item = &'a Mount> {
        self.child_indexes_by_mount_id
            .get(&parent.id)
            .into_iter()
            .flatten()
            .map(|&index| &self.all_mounts[index])
    }
}

impl Mount {
    pub(in crate::engine::walk) fn parse(line: &[u8]) -> Option<Self> {
        let text = |field: &[u8]| String::from_utf8_lossy(&unescape(field)).into_owned();
        let mut fields = line.split(|&byte| byte == b' ');
        let id = text(fields.next()?).parse().ok()?;
        let parent = text(fields.next()?).parse().ok()?;
        let device = text(fields.next()?);
        let root = unescape(fields.next()?);
        let point = unescape(fields.next()?);
        let options = text(fields.next()?);
        fields.find(|field| field == b"-")?;
        Some(Self {
            id,
            parent_mount_id: parent,
            device,
            root_in_file_system: root,
            mount_point: point,
            options,
            file_system_type: text(fields.next()?),
            source: text(fields.next()?),
            super_options: fields.next().map(text).unwrap_or_default(),
            same_files_alias: None,
        })
    }

    /// Converts `real_path`, a path on this mount, to the path of the same entry within the file system.
    pub fn to_path_in_file_system(&self, real_path: &[u8]) -> Vec<u8> {
        path::join(
            &self.root_in_file_system,
            path::strip_ancestor(real_path, &self.mount_point).unwrap_or_default(),
        )
    }

    /// Returns the device number of the file system, in the form that `stat` reports.
    pub fn device_number(&self) -> u64 {
        let (major, minor) = self.device.split_once(':').unwrap_or_default();
        rustix::fs::makedev(major.parse().unwrap_or(0), minor.parse().unwrap_or(0))
    }

    pub fn can_hold_files(&self) -> bool {
        !PSEUDO_TYPES.contains(&self.file_system_type.as_str())
    }

    pub fn is_local_disk(&self) -> bool {
        // ZFS mounts a snapshot, as `dataset@name`, whenever someone looks into it. Such a mount
        // must not be mistaken for another disk.
        let is_zfs_snapshot = self.file_system_type == "zfs" && self.source.contains('@');
        LOCAL_DISK_TYPES.contains(&self.file_system_type.as_str()) && !is_zfs_snapshot
    }

    pub fn is_automount_point(&self) -> bool {
        self.file_system_type == "autofs"
    }

    /// Returns whether the whole file system is read-only, and not just this mount of it.
    pub fn is_file_system_read_only(&self) -> bool {
        self.super_options.split(',').any(|option| option == "ro")
    }

    pub fn is_btrfs(&self) -> bool {
        self.file_system_type == "btrfs"
    }

    /// Returns the path of the btrfs subvolume that is mounted, or `None` for other file systems.
    pub fn subvolume(&self) -> Option<&str> {
        self.super_option("subvol=")
    }

    fn super_option(&self, prefix: &str) -> Option<&str> {
        self.super_options.split(',').find_map(|option| option.strip_prefix(prefix))
    }

    /// Returns whether this mount shows a part of the same file system and subvolume as `other`.
    pub fn is_same_device_and_subvolume(&self, other: &Self) -> bool {
        self.device == other.device
            && self.super_option("subvolid=") == other.super_option("subvolid=")
    }

    /// Returns whether the files can change without this kernel's knowledge.
    pub fn is_remote(&self) -> bool {
        let file_system_type = self.file_system_type.as_str();
        let is_fuse = file_system_type.starts_with("fuse") && file_system_type != "fuseblk";
        is_fuse
            || NETWORK_TYPES.contains(&file_system_type)
            || OTHER_REMOTE_TYPES.contains(&file_system_type)
    }
}

/// Decodes the octal escapes, such as `\040`, that the mount table uses for spaces, tabs, newlines
/// and backslashes.
pub(in crate::engine::walk) fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                decoded.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                decoded.push(*byte);
                rest
            }
            [] => return decoded,
        };
    }
}
