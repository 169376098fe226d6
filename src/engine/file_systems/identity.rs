//! Decides whether mounts, on one machine or on many, are the same file system.
//!
//! Mounts of one device under one running kernel always are. Mounts that name the same server are
//! only if their figures agree too, since one name may mean different servers in different places.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::usage::FileSystemUsage;
use crate::engine::walk::{KERNEL_BOOT_ID, Mount, Volume, VolumeNameBasis};

/// The share of its size by which two readings of one export may differ. They are not taken at the
/// same instant, and the size of a ZFS data set follows the free space of its pool.
const SAME_EXPORT_TOLERANCE: f64 = 0.01;
/// The share by which two readings may differ, if little but the figures says that they are of one
/// file system.
const SAME_FIGURES_TOLERANCE: f64 = 0.0001;

/// What one node knows about which file system a mount shows. Nodes send it to each other as JSON,
/// so a new field needs a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileSystemIdentity {
    /// The running kernel and a device number, for each device that shows the file system.
    devices: Vec<String>,
    /// The names under which other machines may know it, such as a server and an export.
    shared_names: Vec<Volume>,
    usage: FileSystemUsage,
    /// Whether the node reaches the file system as a client of some server.
    pub is_remote: bool,
    /// Whether one of the node's roots lies on the file system.
    pub holds_root: bool,
}

impl FileSystemIdentity {
    /// Describes the file system that all of `mounts` show.
    pub(super) fn new(mounts: &[Mount], usage: FileSystemUsage) -> Self {
        let mut identity = Self {
            devices: Vec::new(),
            shared_names: Vec::new(),
            usage,
            is_remote: mounts.iter().all(Mount::is_remote),
            holds_root: false,
        };
        for mount in mounts {
            let device = format!("{} {}", *KERNEL_BOOT_ID, mount.device);
            if !identity.devices.contains(&device) {
                identity.devices.push(device);
            }
            for name in shared_names_of(mount) {
                identity.add_shared_name(name);
            }
        }
        identity
    }

    pub(super) fn add_shared_name(&mut self, name: Volume) {
        if !self.shared_names.contains(&name) {
            self.shared_names.push(name);
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("an identity is plain data")
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }

    pub fn size(&self) -> u64 {
        self.usage.size
    }

    /// Returns whether the figures suggest one file system, although the names do not show it. That
    /// is so for a server whose name is spelt in two ways, and for a server and its client.
    pub fn may_be_the_same_as(&self, other: &Self) -> bool {
        let names_same_server = |own: &Volume| {
            other.shared_names.iter().any(|name| name.file_system == own.file_system)
        };
        (self.is_remote || other.is_remote)
            && self.usage.used > 0
            && have_same_figures(&self.usage, &other.usage)
            && !self.shared_names.iter().any(names_same_server)
    }
}

fn shared_names_of(mount: &Mount) -> Vec<Volume> {
    let source = mount.describe_source();
    let mut names = Vec::new();
    let is_identifying = matches!(
        source.volume_name_basis,
        VolumeNameBasis::Server | VolumeNameBasis::Loopback | VolumeNameBasis::LocalPath
    );
    if is_identifying {
        names.push(Volume::from_mount(Some(mount), &mount.mount_point, mount.device_number()));
    }
    if let Some(name) = source.storage_cluster_fs_name.filter(|_| source.is_clustered) {
        names.push(Volume {
            file_system: format!("{} {name}", source.file_system_family),
            inner_path: mount.root_in_file_system.clone(),
        });
    }
    names
}

/// Returns whether two readings are as alike as those of one file system at almost the same time.
pub(super) fn have_same_figures(left: &FileSystemUsage, right: &FileSystemUsage) -> bool {
    left.size == right.size
        && is_close(left.used, right.used, left.size, SAME_FIGURES_TOLERANCE)
        && is_close(left.inodes_used, right.inodes_used, left.inodes_used, SAME_EXPORT_TOLERANCE)
}

fn is_close(left: u64, right: u64, whole: u64, tolerance: f64) -> bool {
    left.abs_diff(right) as f64 <= whole as f64 * tolerance
}

/// One name of the file system at `index` in a list, with its figures.
struct NamedReading<'a> {
    index: usize,
    name: &'a Volume,
    usage: &'a FileSystemUsage,
}

impl NamedReading<'_> {
    fn is_same_file_system(&self, other: &Self) -> bool {
        if self.name == other.name {
            let size = self.usage.size;
            return is_close(size, other.usage.size, size, SAME_EXPORT_TOLERANCE)
                && is_close(self.usage.used, other.usage.used, size, SAME_EXPORT_TOLERANCE);
        }
        // Exports that lie side by side may be different volumes that are equally empty.
        let is_nested = self.name.relative_to(other.name).is_some()
            || other.name.relative_to(self.name).is_some();
        is_nested && have_same_figures(self.usage, other.usage)
    }
}

/// Returns, for each identity, the index of the first one that is of the same file system.
pub fn group_by_file_system(identities: &[&FileSystemIdentity]) -> Vec<usize> {
    let mut groups = DisjointSets::new(identities.len());
    let mut first_by_device: HashMap<&str, usize> = HashMap::default();
    let mut readings_by_server: HashMap<&str, Vec<NamedReading<'_>>> = HashMap::default();
    for (index, identity) in identities.iter().enumerate() {
        for device in &identity.devices {
            let first = *first_by_device.entry(device).or_insert(index);
            groups.join(first, index);
        }
        for name in &identity.shared_names {
            let reading = NamedReading { index, name, usage: &identity.usage };
            let earlier_readings = readings_by_server.entry(&name.file_system).or_default();
            let mut is_repeated = false;
            for earlier in earlier_readings.iter() {
                if earlier.is_same_file_system(&reading) {
                    groups.join(earlier.index, index);
                    is_repeated |= earlier.name == name;
                }
            }
            if !is_repeated {
                earlier_readings.push(reading);
            }
        }
    }
    (0..identities.len()).map(|index| groups.first_of_set(index)).collect()
}

/// A union-find structure, in which the lowest index of each set stands for it.
struct DisjointSets {
    parents: Vec<usize>,
}

impl DisjointSets {
    fn new(len: usize) -> Self {
        Self { parents: (0..len).collect() }
    }

    fn first_of_set(&self, mut index: usize) -> usize {
        while self.parents[index] != index {
            index = self.parents[index];
        }
        index
    }

    fn join(&mut self, left: usize, right: usize) {
        let left = self.first_of_set(left);
        let right = self.first_of_set(right);
        self.parents[left.max(right)] = left.min(right);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::walk::MountTable;

    /// Returns the identity of a mount of a terabyte on the machine `host`.
    fn mounted(host: &str, type_and_source: &str, used_gigabytes: u64) -> FileSystemIdentity {
        let line = format!("2 1 8:1 / /mnt rw - {type_and_source} rw");
        let used = used_gigabytes * 1_000_000_000;
        let usage = FileSystemUsage { size: 1_000_000_000_000, used, ..Default::default() };
        let table = MountTable::parse(line.as_bytes());
        let identity = FileSystemIdentity::new(table.all_mounts(), usage);
        FileSystemIdentity { devices: vec![format!("{host} 8:1")], ..identity }
    }

    #[test]
    fn mounts_are_one_file_system_only_if_a_device_or_a_name_with_its_figures_says_so() {
        let disk = "ext4 /dev/sda1";
        let home = "nfs4 filer:/home";
        for (left, right, is_same) in [
            (mounted("a", disk, 5), mounted("a", disk, 90), true),
            (mounted("a", disk, 5), mounted("b", disk, 5), false),
            (mounted("a", home, 5), mounted("b", "nfs Filer:/home/", 6), true),
            (mounted("a", home, 5), mounted("b", home, 90), false),
            (mounted("a", home, 5), mounted("b", "nfs4 filer:/home/ann", 5), true),
            (mounted("a", home, 5), mounted("b", "nfs4 filer:/home/ann", 6), false),
            (mounted("a", home, 5), mounted("b", "nfs4 filer:/mail", 5), false),
            (mounted("a", home, 5), mounted("b", "nfs4 other:/home", 5), false),
            (mounted("a", "gpfs /dev/tank", 5), mounted("b", "gpfs tank", 5), true),
            (mounted("a", "fuse mountpoint-s3", 0), mounted("b", "fuse mountpoint-s3", 0), false),
        ] {
            let expected = if is_same { [0, 0] } else { [0, 1] };

            assert_eq!(group_by_file_system(&[&left, &right]), expected, "{left:?} {right:?}");
        }
    }
}
