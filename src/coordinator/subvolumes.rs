//! Gives the roots on one btrfs one name for a query, whichever subvolumes they are in.
//!
//! A root is published under its subvolume's device number, since nodes of the first release
//! compare those. But a walk goes on into other subvolumes, so two nodes on one machine can reach
//! the same files from roots with different numbers. Their provenance names the whole file system.

use std::collections::HashMap;
use std::sync::Arc;

use crate::cluster::membership::Member;

/// Returns the members with their volumes renamed, or `None` if none has a root on btrfs.
pub fn unify(members: &[&Member]) -> Option<Vec<Member>> {
    let mut names: HashMap<&str, &String> = HashMap::new();
    for provenance in members.iter().flat_map(|member| member.provenance.iter()) {
        if let Some(whole) = &provenance.source.cluster_name
            && provenance.source.is_local_disk()
        {
            names.insert(&provenance.volume.file_system, whole);
        }
    }
    if names.is_empty() {
        return None;
    }
    let rename = |member: &&Member| {
        let mut member = Member::clone(member);
        let roots = Arc::make_mut(&mut member.description).roots.iter_mut();
        let published = roots.filter_map(|root| root.volume.as_mut());
        let provenance = Arc::make_mut(&mut member.provenance).iter_mut();
        for volume in published.chain(provenance.map(|provenance| &mut provenance.volume)) {
            if let Some(&whole) = names.get(volume.file_system.as_str()) {
                volume.file_system.clone_from(whole);
            }
        }
        member
    };
    Some(members.iter().map(rename).collect())
}
