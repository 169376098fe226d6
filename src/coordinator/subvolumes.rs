//! Gives all the roots on one btrfs file system the same volume name for the duration of a query,
//! whichever subvolumes they are in.
//!
//! A root is published under the device number of its subvolume, because nodes of the first release
//! compare those numbers. But a walk continues into other subvolumes, so two nodes on one machine
//! can reach the same files from roots with different numbers. A root's provenance record has a
//! name for the whole file system, and that name is used instead.

use std::collections::HashMap;
use std::sync::Arc;

use crate::cluster::membership::Member;

/// Returns copies of the members in which each btrfs subvolume is named after its whole file
/// system, or `None` if no member has a root on btrfs.
pub fn unify_btrfs_subvolumes(members: &[&Member]) -> Option<Vec<Member>> {
    let mut file_system_by_subvolume: HashMap<&str, &String> = HashMap::new();
    for provenance in members.iter().flat_map(|member| member.root_provenances.iter()) {
        if let Some(file_system) = &provenance.source.storage_cluster_fs_name
            && provenance.source.is_local_disk()
        {
            file_system_by_subvolume.insert(&provenance.volume.file_system, file_system);
        }
    }
    if file_system_by_subvolume.is_empty() {
        return None;
    }
    let rename_volumes = |member: &&Member| {
        let mut member = Member::clone(member);
        let roots = Arc::make_mut(&mut member.description).roots.iter_mut();
        let root_volumes = roots.filter_map(|root| root.volume.as_mut());
        let provenances = Arc::make_mut(&mut member.root_provenances).iter_mut();
        let provenance_volumes = provenances.map(|provenance| &mut provenance.volume);
        for volume in root_volumes.chain(provenance_volumes) {
            if let Some(&file_system) = file_system_by_subvolume.get(volume.file_system.as_str()) {
                volume.file_system.clone_from(file_system);
            }
        }
        member
    };
    Some(members.iter().map(rename_volumes).collect())
}
