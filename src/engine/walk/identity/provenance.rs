//! Builds the description that a node publishes of each root that other nodes may reach too, so
//! that the cluster can count a shared file system once.
//!
//! Member records are kept forever, so the description holds only what follows from the
//! configuration, the mount table and the NFS exports. Fingerprints of the files are requested only
//! when a query needs them.

use serde::{Deserialize, Serialize};

use crate::base::path;
use crate::engine::walk::mounts::exports::{self, NfsExport};
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::{MountSource, Root, Volume, VolumeNameBasis};

/// The maximum number of exported directories that are published for one root.
const MAX_EXPORTS_PER_ROOT: usize = 64;

/// Says where the files of one root come from, and which parts of it are exported. Member records
/// store this struct in postcard, so it cannot gain a field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RootProvenance {
    pub root: Vec<u8>,
    /// The volume that was described. The other fields are valid only while the root is published
    /// with this same volume.
    pub volume: Volume,
    pub source: MountSource,
    pub exports: Vec<ExportedPart>,
}

/// A part of a root that NFS clients can mount.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ExportedPart {
    /// The path of the exported part, relative to the root.
    pub path_within_root: Vec<u8>,
    /// The path that clients give after the server's name.
    pub path_mounted_by_clients: Vec<u8>,
}

/// Describes each root that another node could reach, which is every root except an unexported
/// local disk. `declared` lists the roots that have `shared-as`, and `before` is the previous
/// result. No root is accessed, so a dead mount cannot block this.
pub fn describe_shared_roots(
    roots: &[Root],
    declared: &[Vec<u8>],
    before: &[RootProvenance],
) -> Vec<RootProvenance> {
    let Ok(mounts) = MountTable::read() else { return before.to_vec() };
    let exports = exports::read();
    let describe = |root: &Root| {
        let mount = mounts.mount_containing(&root.real_path, None)?;
        if mount.is_automount_point() {
            // An automount that has expired will come back as it was, so its previous description
            // stays.
            return before.iter().find(|known| known.root == root.path).cloned();
        }
        let mut provenance = RootProvenance {
            root: root.path.clone(),
            volume: root.volume.clone()?,
            source: mount.describe_source(),
            exports: Vec::new(),
        };
        if declared.contains(&root.path) {
            let is_client = matches!(
                provenance.source.volume_name_basis,
                VolumeNameBasis::Server | VolumeNameBasis::Loopback
            );
            let basis = if is_client {
                VolumeNameBasis::DeclaredByClient
            } else {
                VolumeNameBasis::DeclaredByServer
            };
            provenance.source = MountSource::from_basis(basis);
        } else {
            provenance.exports = exported_parts(&root.real_path, mount, &mounts, &exports);
        }
        if provenance.source.is_local_disk() {
            provenance.source.storage_cluster_fs_name.clone_from(&root.whole_btrfs_name);
        }
        let is_private = provenance.source.is_local_disk()
            && provenance.source.storage_cluster_fs_name.is_none()
            && provenance.exports.is_empty();
        (!is_private).then_some(provenance)
    };
    roots.iter().filter_map(describe).collect()
}

/// Returns the exported parts of the root at `real_path`, which lies on `mount`.
fn exported_parts(
    real_path: &[u8],
    mount: &Mount,
    mounts: &MountTable,
    exports: &[NfsExport],
) -> Vec<ExportedPart> {
    let mut parts = Vec::new();
    for export in exports {
        let relative = match path::strip_ancestor(&export.directory, real_path) {
            Some(relative) => relative,
            None if path::is_within(real_path, &export.directory) => b"",
            None => continue,
        };
        let directory = path::join(real_path, relative);
        let directory_mount = mounts.mount_containing(&directory, None);
        if directory_mount.is_none_or(|directory_mount| directory_mount.device != mount.device) {
            continue;
        }
        let nfs4_roots = exports.iter().filter(|export| export.is_nfs4_root);
        let nfs4_paths = nfs4_roots
            .filter_map(|nfs4_root| path::strip_ancestor(&directory, &nfs4_root.directory));
        let client_paths = nfs4_paths.map(|below| path::join(b"/", below));
        for client_path in client_paths.chain([directory.clone()]) {
            parts.push(ExportedPart {
                path_within_root: relative.to_vec(),
                path_mounted_by_clients: client_path,
            });
        }
    }
    parts.sort();
    parts.dedup();
    parts.truncate(MAX_EXPORTS_PER_ROOT);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_has_the_exports_around_and_within_it_on_its_own_file_system() {
        let mounts = MountTable::parse(
            b"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 8:2 / /srv/home/big rw - xfs /dev/sda2 rw",
        );
        let exports = exports::parse(b"/srv *(fsid=0)\n/srv/home/a *\n/srv/home/big *\n/opt *");
        let mount = mounts.mount_containing(b"/srv/home", None).unwrap();

        let parts = exported_parts(b"/srv/home", mount, &mounts, &exports);

        let expected = [("", "/home"), ("", "/srv/home"), ("a", "/home/a"), ("a", "/srv/home/a")];
        let expected = expected.map(|(relative, client_path)| ExportedPart {
            path_within_root: relative.into(),
            path_mounted_by_clients: client_path.into(),
        });
        assert_eq!(parts, expected);
    }
}
