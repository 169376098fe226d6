//! Divides the growing files of one machine among the nodes that run on it.
//!
//! Every node sees all the processes of its machine, so each would list the same files. Instead, a
//! file in a root is left to that root's node, and one node answers for everything else.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::path;
use crate::cluster::membership::{Member, NodeId};
use crate::coordinator::fan_out::SharesByNode;
use crate::engine::executor::{QueryPathInRoot, QueryShare};

/// Identifies a machine. Containers share a kernel but not their addresses, and machines behind one
/// NAT share an address but not their kernels.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct MachineKey<'a> {
    boot_id: &'a str,
    hosts: BTreeSet<&'a str>,
}

impl<'a> MachineKey<'a> {
    /// Returns `None` for a node with no root on a local disk, whose kernel is not known.
    fn of(member: &'a Member) -> Option<Self> {
        let description = &member.description;
        let mut volumes = description.roots.iter().filter_map(|root| root.volume.as_ref());
        let local_volume = volumes.find(|volume| volume.is_named_by_device())?;
        let (boot_id, _device) = local_volume.file_system.split_once(' ')?;
        let host_of = |address: &'a String| address.split("/tcp/").next();
        Some(Self { boot_id, hosts: description.addresses.iter().filter_map(host_of).collect() })
    }
}

/// Returns the share of each member that has its machine in common with another. The parts of a
/// share are roots, by their paths without symbolic links.
pub fn shares_of_growing_files(members: &[&Member], local_id: NodeId) -> SharesByNode {
    let mut members_by_machine: BTreeMap<MachineKey<'_>, Vec<&Member>> = BTreeMap::new();
    for &member in members {
        if let Some(machine) = MachineKey::of(member) {
            members_by_machine.entry(machine).or_default().push(member);
        }
    }
    let mut shares = SharesByNode::default();
    for mut neighbours in members_by_machine.into_values().filter(|members| members.len() > 1) {
        // The first node answers for what is in no root. This node is the one known to be up.
        neighbours.sort_by_key(|member| (member.id != local_id, &member.name));
        let roots = outermost_roots(&neighbours);
        let mut left_to_others = Vec::new();
        for member in &neighbours[1..] {
            let own_roots = roots.iter().filter(|(_, owner)| *owner == member.id);
            let parts: Vec<_> = own_roots
                .map(|(root, _)| QueryPathInRoot { root_path: root.to_vec(), path_index: None })
                .collect();
            left_to_others.extend(parts.clone());
            shares.insert(member.id, QueryShare::Only(parts));
        }
        shares.insert(neighbours[0].id, QueryShare::AllBut(left_to_others));
    }
    shares
}

/// Returns each root that lies within no other, with the first of the members that have it.
fn outermost_roots<'a>(members: &[&'a Member]) -> Vec<(&'a [u8], NodeId)> {
    let mut roots = Vec::new();
    for &member in members {
        let own_roots = member.description.roots.iter();
        roots.extend(own_roots.map(|root| (&root.canonical_path[..], member.id)));
    }
    roots.sort_by_key(|(root, _)| root.len());
    let mut outermost: Vec<(&[u8], NodeId)> = Vec::new();
    for (root, owner) in roots {
        if !outermost.iter().any(|(outer, _)| path::is_within(root, outer)) {
            outermost.push((root, owner));
        }
    }
    outermost
}
