//! The members, as the records that count describe them.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::sync::Arc;

use indexmap::IndexMap;

use super::{
    ClusterId, MemberChange, MemberLog, MemberRecord, NodeDescription, NodeId, PublishedRoot,
    Weight, validity,
};
use crate::base::path;
use crate::engine::walk::RootProvenance;
use crate::query::spelling;

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub id: NodeId,
    /// The name that it asked for, unless another took that at the same time through another
    /// issuer. Then the later in the agreed order has its id added.
    pub name: String,
    /// Lower for one that was admitted earlier. Any two nodes that know two members order them alike.
    pub seniority: usize,
    pub weight: Weight,
    /// Whether it is being drained, to be removed.
    pub is_leaving: bool,
    pub description: Arc<NodeDescription>,
    /// For those of its roots that other nodes may reach too. Older versions publish none.
    pub provenance: Arc<Vec<RootProvenance>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Roster {
    pub cluster: ClusterId,
    /// Of the log that this was derived from.
    pub digest: [u8; 32],
    /// The number of copies of each object, if there are so many nodes with a weight.
    pub replicas: u8,
    members: BTreeMap<NodeId, Member>,
    removed: HashSet<NodeId>,
}

impl Member {
    /// What it has said about one of its roots, unless the root has changed since.
    pub fn provenance_of_root(&self, root: &PublishedRoot) -> Option<&RootProvenance> {
        self.provenance.iter().find(|provenance| {
            provenance.root == root.path && Some(&provenance.volume) == root.volume.as_ref()
        })
    }

    /// Whether `given` is spelt within one of its roots, or above one.
    pub fn has_root_overlapping(&self, given: &[u8]) -> bool {
        let mut roots = self.description.roots.iter();
        roots.any(|root| path::is_within(given, &root.path) || path::is_within(&root.path, given))
    }
}

impl Roster {
    pub fn from_log(log: &MemberLog) -> Self {
        let records = log.records_in_canonical_order();
        let (records, removed) = validity::valid_records_and_removed_nodes(&records);
        // In the order in which they took their names.
        let mut members: IndexMap<NodeId, Member> = IndexMap::new();
        let mut replicas = 3;
        let newcomer = |id, name: &String, seniority| {
            let description =
                Arc::new(NodeDescription { name: name.clone(), ..NodeDescription::default() });
            Member {
                id,
                name: name.clone(),
                seniority,
                weight: Weight::default(),
                is_leaving: false,
                description,
                provenance: Arc::default(),
            }
        };
        for (at, MemberRecord { signer, change, .. }) in records.into_iter().enumerate() {
            match change {
                MemberChange::FoundCluster { name, .. } => {
                    members.entry(*signer).or_insert_with(|| newcomer(*signer, name, at));
                }
                MemberChange::Admit { node, name } => {
                    members.entry(*node).or_insert_with(|| newcomer(*node, name, at));
                }
                MemberChange::SetWeight { node, weight } => {
                    members
                        .entry(*node)
                        .and_modify(|it| (it.weight, it.is_leaving) = (*weight, false));
                }
                MemberChange::Drain { node } => {
                    members
                        .entry(*node)
                        .and_modify(|it| (it.weight, it.is_leaving) = (Weight(0), true));
                }
                MemberChange::Provenance(roots) => {
                    members.entry(*signer).and_modify(|member| member.provenance = roots.clone());
                }
                MemberChange::SetReplicas(count) => replicas = *count,
                MemberChange::Describe(description) => {
                    let Some((position, _, member)) = members.get_full_mut(signer) else {
                        continue;
                    };
                    member.description = description.clone();
                    if member.name != description.name {
                        member.name.clone_from(&description.name);
                        members.move_index(position, members.len() - 1);
                    }
                }
                MemberChange::Remove { .. }
                | MemberChange::IndexLost { .. }
                | MemberChange::Reclaim { .. }
                | MemberChange::Layout(_)
                | MemberChange::HandOver { .. }
                | MemberChange::Unknown => {}
            }
        }
        members.retain(|id, _| !removed.contains(id));
        let mut taken = HashSet::new();
        for member in members.values_mut().filter(|member| !taken.insert(member.name.clone())) {
            member.name = format!("{}~{}", member.name, member.id);
        }
        Self {
            cluster: log.cluster(),
            digest: log.digest(),
            members: members.into_iter().collect(),
            removed,
            replicas,
        }
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    /// The members after `node` in order of their keys, and then round to it again.
    pub fn members_after(&self, node: NodeId) -> impl Iterator<Item = &Member> {
        let after = self.members.range((Bound::Excluded(node), Bound::Unbounded));
        after.chain(self.members.range(..=node)).map(|(_, member)| member)
    }

    pub fn get(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node)
    }

    pub fn is_removed(&self, node: NodeId) -> bool {
        self.removed.contains(&node)
    }

    pub fn member_named(&self, name: &str) -> Result<&Member, String> {
        self.members().find(|member| member.name == name).ok_or_else(|| {
            let nearest =
                spelling::closest_match(name, self.members().map(|member| member.name.as_str()))
                    .unwrap_or_default();
            format!(
                "no node is called {name:?}; did you mean {nearest}? `glance status` lists them"
            )
        })
    }

    /// Whether `node` is a member, or shows a chain of admissions that leads to one.
    pub fn is_member_or_admitted(&self, mut node: NodeId, credentials: &[MemberRecord]) -> bool {
        for record in credentials {
            match record.change {
                _ if self.get(node).is_some() || self.is_removed(node) => break,
                MemberChange::Admit { node: admitted, .. }
                    if admitted == node && record.cluster == self.cluster =>
                {
                    node = record.signer
                }
                _ => return false,
            }
        }
        self.get(node).is_some()
    }
}
