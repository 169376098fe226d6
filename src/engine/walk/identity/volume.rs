//! Derives from the mount table a name for each file system that other machines can compare, and
//! records how much that name proves.
//!
//! A name only suggests which mounts may show the same files. [`super::comparison`] settles that
//! from the contents of the mounts. Nodes of different versions compare the names that they
//! publish, so the name of an export must never change.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::base::path;
use crate::engine::walk::mounts::table::{Mount, NETWORK_TYPES};

/// File system types for which one file system can be mounted under several sources, because a disk
/// has a different name on each machine, or a client may name any of several servers.
const CLUSTERED_TYPES: [&str; 11] = [
    "gpfs",
    "beegfs",
    "gfs2",
    "ocfs2",
    "ceph",
    "ceph-fuse",
    "lustre",
    "glusterfs",
    "wekafs",
    "panfs",
    "pvfs2",
];
/// FUSE union file systems, whose source is a list of branches separated by colons.
const UNION_TYPES: [&str; 2] = ["mergerfs", "unionfs"];

/// An id that tells this running kernel from every other. Unlike a disk's UUID or
/// `/etc/machine-id`, it is not copied with a machine image, and containers that share the kernel's
/// devices share it too.
pub static KERNEL_BOOT_ID: LazyLock<String> =
    LazyLock::new(|| match std::fs::read_to_string("/proc/sys/kernel/random/boot_id") {
        Ok(boot_id) => boot_id.trim().into(),
        Err(_) => format!("{:032x}", rand::random::<u128>()),
    });

/// A file system and a path within it. It identifies the files under a path in terms that mean the
/// same on every machine, wherever they are mounted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    /// The name of the file system: a server, or a kernel's boot id and a device.
    pub file_system: String,
    /// The path within the file system, as opposed to the path at which it is mounted.
    pub inner_path: Vec<u8>,
}

impl Volume {
    /// Returns the volume at the path `real_path`, which `mount` contains. If the mount has an
    /// alias (a name shared by mounts found to show the same files), that names the file system.
    pub(in crate::engine) fn from_mount(
        mount: Option<&Mount>,
        real_path: &[u8],
        device: u64,
    ) -> Self {
        let mut volume = Self::from_mount_ignoring_alias(mount, real_path, device);
        if let Some(alias) = mount.and_then(|mount| mount.same_files_alias.as_ref()) {
            volume.file_system.clone_from(alias);
        }
        volume
    }

    /// Returns the volume as other nodes should see it. This ignores the mount's alias (a name
    /// shared by mounts found to show the same files), which is valid only within one query on this
    /// node.
    pub(in crate::engine::walk) fn from_mount_ignoring_alias(
        mount: Option<&Mount>,
        real_path: &[u8],
        device: u64,
    ) -> Self {
        let inner_path = mount
            .map_or_else(|| real_path.to_vec(), |mount| mount.to_path_in_file_system(real_path));
        match mount.and_then(Mount::origin) {
            Some(MountOrigin { name, export_dir, .. }) => Self {
                file_system: name,
                inner_path: path::normalize(&path::join(&export_dir, &inner_path)),
            },
            None => Self { file_system: format!("{} {device:x}", *KERNEL_BOOT_ID), inner_path },
        }
    }

    /// Parses a source of the form `server:/export` or `//server/share`.
    pub fn parse_remote(source: &str) -> Option<Self> {
        parse_remote_origin(source)
            .map(|origin| Self { file_system: origin.name, inner_path: origin.export_dir })
    }

    /// Returns this volume's path relative to `outer`, if it lies within `outer` on the same file
    /// system.
    pub fn relative_to(&self, outer: &Self) -> Option<&[u8]> {
        if self.file_system != outer.file_system {
            return None;
        }
        path::strip_ancestor(&self.inner_path, &outer.inner_path)
    }

    /// Returns whether the file system is named after a machine and one of its devices, rather than
    /// after a server.
    pub fn is_named_by_device(&self) -> bool {
        let device = self.file_system.split_once(' ').map(|(_machine, device)| device);
        device.is_some_and(|device| u64::from_str_radix(device, 16).is_ok())
    }
}

/// What the name of a [`Volume`] was derived from, which decides how much equal names prove. Member
/// records store this enum in postcard, so it cannot gain a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VolumeNameBasis {
    /// The name is the running kernel and a device. Equal names prove that the file system is the
    /// same.
    Device,
    /// The name is a server and one of its exports.
    Server,
    /// The name is an export at a loopback address, which may be a tunnel to any server.
    Loopback,
    /// The name is a directory or file of this machine, which a FUSE program presents at a second
    /// path.
    LocalPath,
    /// The name is a mount source that does not identify its files, such as `mountpoint-s3`.
    NonIdentifyingLabel,
    /// The name was configured with `shared-as`, on a root that is a mount of an export.
    DeclaredByClient,
    /// The name was configured with `shared-as` on any other root. The node is assumed to be that
    /// root's server.
    DeclaredByServer,
}

/// What the mount table says about a file system, besides its name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountSource {
    pub volume_name_basis: VolumeNameBasis,
    /// The file system type without any `fuse.` prefix. It is empty for a local disk, and if the
    /// type is unknown.
    pub file_system_family: String,
    /// Whether two mounts of this file system type can show the same files under different sources.
    pub is_clustered: bool,
    /// The name that the storage cluster gives the file system, if the mount table shows it. For a
    /// btrfs subvolume, this is the name of the whole file system.
    pub storage_cluster_fs_name: Option<String>,
}

impl MountSource {
    /// Returns a source of which nothing is known except what its name was derived from.
    pub fn from_basis(basis: VolumeNameBasis) -> Self {
        Self {
            volume_name_basis: basis,
            file_system_family: String::new(),
            is_clustered: false,
            storage_cluster_fs_name: None,
        }
    }

    /// Returns whether this is a disk of one machine, which its device number identifies with
    /// certainty.
    pub fn is_local_disk(&self) -> bool {
        self.volume_name_basis == VolumeNameBasis::Device && self.file_system_family.is_empty()
    }
}

/// The server or other source that a mount gets its files from, under a name that can be compared
/// between mounts.
#[derive(Debug, PartialEq)]
pub struct MountOrigin {
    name: String,
    /// The directory of that source that is mounted.
    export_dir: Vec<u8>,
    volume_name_basis: VolumeNameBasis,
}

impl Mount {
    /// Returns where the mount's files come from, or `None` if only its device number identifies
    /// them.
    pub fn origin(&self) -> Option<MountOrigin> {
        let subtype = self.file_system_type.strip_prefix("fuse").filter(|rest| *rest != "blk");
        if subtype.is_none() && !NETWORK_TYPES.contains(&self.file_system_type.as_str()) {
            return None;
        }
        if self.file_system_family() == "ceph"
            && let Some(origin) = parse_ceph_origin(&self.source)
        {
            return Some(origin);
        }
        if !self.is_union_branch_list()
            && let Some(origin) = parse_remote_origin(&self.source)
        {
            return Some(origin);
        }
        // Any other source, such as a directory, has a meaning only on this machine. Many FUSE
        // programs give just their own name as the source, which identifies nothing.
        let program = subtype?.trim_start_matches('.');
        if ["", "none", "fuse", "/dev/fuse", program].contains(&self.source.as_str()) {
            return None;
        }
        Some(MountOrigin {
            name: format!("{} {} {}", *KERNEL_BOOT_ID, self.file_system_type, self.source),
            export_dir: b"/".to_vec(),
            volume_name_basis: if self.source.starts_with('/') {
                VolumeNameBasis::LocalPath
            } else {
                VolumeNameBasis::NonIdentifyingLabel
            },
        })
    }

    /// Summarises the mount's source and type, for comparison with other mounts.
    pub(in crate::engine) fn describe_source(&self) -> MountSource {
        let basis =
            self.origin().map_or(VolumeNameBasis::Device, |origin| origin.volume_name_basis);
        let is_clustered = self.is_clustered();
        let is_fuse = self.file_system_type.starts_with("fuse") && self.is_remote();
        let is_network_or_fuse = is_fuse || NETWORK_TYPES.contains(&self.file_system_type.as_str());
        if !is_clustered && !is_network_or_fuse {
            return MountSource::from_basis(basis);
        }
        let family = self.file_system_family().to_owned();
        MountSource {
            volume_name_basis: basis,
            file_system_family: family,
            is_clustered,
            storage_cluster_fs_name: self.storage_cluster_fs_name(),
        }
    }

    /// Returns the file system type under one name for all of its clients and protocol versions,
    /// such as `nfs` for `nfs4`.
    fn file_system_family(&self) -> &str {
        match self.file_system_type.strip_prefix("fuse.").unwrap_or(&self.file_system_type) {
            "nfs4" => "nfs",
            "smb3" => "cifs",
            "ceph-fuse" => "ceph",
            other => other,
        }
    }

    fn is_clustered(&self) -> bool {
        // GFS2 and OCFS2 can also be formatted for a single machine. They then use no lock manager,
        // and count as a local disk.
        let has_no_lock_manager = self.mount_option_value("lockproto") == Some("lock_nolock")
            || (self.mount_option_value("heartbeat") == Some("none")
                && self.mount_option_value("cluster_stack").is_none());
        CLUSTERED_TYPES.contains(&self.file_system_family()) && !has_no_lock_manager
    }

    fn storage_cluster_fs_name(&self) -> Option<String> {
        let name = match self.file_system_family() {
            "gpfs" => Some(self.source.trim_start_matches("/dev/")),
            "beegfs" => self.mount_option_value("sysMgmtdHost"),
            "gfs2" => self.mount_option_value("locktable"),
            _ => None,
        };
        name.map(str::to_owned)
    }

    /// Returns whether the source is a list of branches such as mergerfs's `1:2`, which only looks
    /// like `server:export`.
    fn is_union_branch_list(&self) -> bool {
        let first = self.source.split(':').next().unwrap_or_default();
        let is_number = !first.is_empty() && first.bytes().all(|byte| byte.is_ascii_digit());
        UNION_TYPES.contains(&self.file_system_family())
            || (is_number && self.file_system_type.starts_with("fuse"))
    }

    /// Returns the value of the mount option `name=value`.
    fn mount_option_value(&self, name: &str) -> Option<&str> {
        let mut options = self.options.split(',').chain(self.super_options.split(','));
        options.find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }
}

/// Parses a mount source of the form `server:/export` or `//server/share`.
fn parse_remote_origin(source: &str) -> Option<MountOrigin> {
    let (server, export) = match source.strip_prefix("//") {
        Some(rest) => rest.split_once('/')?,
        None if source.starts_with('/') => return None,
        None => source.split_once(":/").or_else(|| source.rsplit_once(':'))?,
    };
    let server = server.to_lowercase();
    let export_dir = path::normalize(export.as_bytes());
    let host = server.rsplit('@').next().unwrap_or_default();
    if ["localhost", "[::1]", ""].contains(&host) || host.starts_with("127.") {
        let name = format!("{} {server}", *KERNEL_BOOT_ID);
        return Some(MountOrigin {
            name,
            export_dir,
            volume_name_basis: VolumeNameBasis::Loopback,
        });
    }
    Some(MountOrigin { name: server, export_dir, volume_name_basis: VolumeNameBasis::Server })
}

/// Parses a CephFS source of the form `user@fsid.name=/directory`. The user is dropped, since every
/// user sees the same files.
fn parse_ceph_origin(source: &str) -> Option<MountOrigin> {
    let (device, directory) =
        source.split_once("=/").filter(|(device, _)| !device.contains('/'))?;
    let (_user, file_system) = device.rsplit_once('@')?;
    let (fsid, name) = file_system.split_once('.')?;
    // The kernel shows an fsid of all zeros if the mount command gave none.
    let has_fsid = fsid.contains(|digit| !matches!(digit, '0' | '-'));
    has_fsid.then(|| MountOrigin {
        name: format!("ceph {}.{name}", fsid.to_lowercase()),
        export_dir: path::normalize(directory.as_bytes()),
        volume_name_basis: VolumeNameBasis::Server,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(file_system: &str, source: &str) -> Mount {
        let line = format!("2 1 0:9 / /mnt rw shared:1 - {file_system} {source} rw");
        Mount::parse(line.as_bytes()).unwrap()
    }

    fn origin(file_system: &str, source: &str) -> Option<MountOrigin> {
        mount(file_system, source).origin()
    }

    #[test]
    fn an_export_has_one_origin_however_it_is_mounted() {
        let export_dir = b"/vol/my home".to_vec();
        let expected = Some(MountOrigin {
            name: "filer".into(),
            export_dir,
            volume_name_basis: VolumeNameBasis::Server,
        });
        assert_eq!(origin("nfs4", r"Filer:/vol/my\040home/"), expected);
        assert_eq!(origin("fuse", r"filer:/vol/my\040home"), expected);
        assert_eq!(origin("cifs", r"//filer/vol/my\040home"), expected);
    }

    #[test]
    fn a_source_that_means_something_else_on_each_machine_is_not_shared_between_them() {
        assert_eq!(origin("ext4", "/dev/sda1"), None);
        assert_eq!(origin("fuse.encfs", "encfs"), None);
        for (file_system, source) in [
            ("nfs", "localhost:/srv"),
            ("nfs4", "127.0.0.1:/"),
            ("fuse", "/srv"),
            ("fuse", "mountpoint-s3"),
            ("fuse.mergerfs", "/a:/b"),
            ("fuse.mergerfs", "disk1:disk2"),
            ("fuse.rclone", "1:2:3"),
        ] {
            let name = origin(file_system, source).unwrap().name;
            assert!(name.starts_with(&*KERNEL_BOOT_ID), "{source}");
        }
    }

    #[test]
    fn cephfs_is_named_without_its_user() {
        let fsid = "4c5d1f0a-7b3e-4e29-9a61-0d2f8c6b7e15";
        let volume = |source: String| Volume::from_mount(Some(&mount("ceph", &source)), b"/mnt", 9);
        let whole = volume(format!("admin@{fsid}.tank=/"));

        assert_eq!(
            volume(format!("web.01@{fsid}.tank=/a:/b")).relative_to(&whole),
            Some(&b"a:/b"[..])
        );
        assert_eq!(volume(format!("admin@{fsid}.scratch=/")).relative_to(&whole), None);
        assert!(!whole.is_named_by_device());
        assert!(volume("admin@.tank=/".into()).is_named_by_device());
    }
}
