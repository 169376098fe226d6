//! The roster: the cluster's current members, derived by replaying the valid records of the member
//! log.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::sync::Arc;

use indexmap::IndexMap;

use super::change::MemberChange;
use super::description::{NodeDescription, PublishedRoot};
use super::identity::{ClusterId, NodeId};
use super::log::MemberLog;
use super::record::MemberRecord;
use super::software::FeatureLevel;
use super::validity::valid_records_and_removed_nodes;
use super::weight::Weight;
use crate::base::path;
use crate::engine::walk::RootProvenance;
use crate::query::spelling;

/// The number of copies of each object until a member record sets another. Every cluster that has
/// set none uses this, so changing it would change existing clusters too.
const DEFAULT_REPLICA_COUNT: u8 = 3;

/// One node of the cluster, as the member log describes it.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub id: NodeId,
    /// The name that the node asked for. If two nodes took the same name at the same time through
    /// different members, the later one in the log's canonical order has its id appended.
    pub name: String,
    /// A number that is lower for a member that was admitted earlier. The numbers can differ from
    /// node to node, but all nodes that know two members put them in the same order.
    pub join_order: usize,
    pub weight: Weight,
    /// Whether the node's stored objects are being moved away, so that it can be removed.
    pub is_leaving: bool,
    pub description: Arc<NodeDescription>,
    /// Where those of the node's roots come from that other nodes may also mount. Older versions
    /// publish nothing here.
    pub root_provenances: Arc<Vec<RootProvenance>>,
}

/// The members of the cluster and its settings, at one state of the member log.
#[derive(Clone, Debug, PartialEq)]
pub struct Roster {
    pub cluster: ClusterId,
    /// The digest of the member log that this roster was derived from.
    pub member_log_digest: [u8; 32],
    /// The number of copies of each object, provided that so many nodes have a weight above 0.
    pub replica_count: u8,
    members: BTreeMap<NodeId, Member>,
    removed_nodes: HashSet<NodeId>,
}

/// A name that no member of the cluster has.
#[derive(Debug, thiserror::Error)]
#[error("no node is called {name:?}; did you mean {closest_name}? `glance status` lists them")]
pub struct UnknownNodeName {
    name: String,
    closest_name: String,
}

impl Member {
    /// Returns a member that has just been admitted, and has not yet described itself.
    fn newly_admitted(id: NodeId, name: &str, seniority: usize) -> Self {
        let description = NodeDescription { name: name.into(), ..NodeDescription::default() };
        Self {
            id,
            name: name.into(),
            join_order: seniority,
            weight: Weight::default(),
            is_leaving: false,
            description: Arc::new(description),
            root_provenances: Arc::default(),
        }
    }

    /// Returns where the member says that one of its roots comes from, unless another volume has
    /// been mounted at that root since.
    pub fn provenance_of_root(&self, root: &PublishedRoot) -> Option<&RootProvenance> {
        self.root_provenances.iter().find(|provenance| {
            provenance.root == root.path && Some(&provenance.volume) == root.volume.as_ref()
        })
    }

    /// Returns whether a path lies inside one of the member's roots, or above one. Paths are
    /// compared as they are spelt, without resolving symbolic links.
    pub fn has_root_overlapping(&self, given: &[u8]) -> bool {
        let mut roots = self.description.roots.iter();
        roots.any(|root| path::is_within(given, &root.path) || path::is_within(&root.path, given))
    }
}

impl Roster {
    pub fn from_log(log: &MemberLog) -> Self {
        let records = log.records_in_canonical_order();
        let (records, removed) = valid_records_and_removed_nodes(&records);
        let mut replay =
            RosterReplayState { members: IndexMap::new(), replica_count: DEFAULT_REPLICA_COUNT };
        for (position, record) in records.into_iter().enumerate() {
            replay.apply(record, position);
        }
        let RosterReplayState { mut members, replica_count: replicas } = replay;
        members.retain(|id, _| !removed.contains(id));

        let mut taken_names = HashSet::new();
        for member in members.values_mut() {
            if !taken_names.insert(member.name.clone()) {
                member.name = format!("{}~{}", member.name, member.id);
            }
        }
        Self {
            cluster: log.cluster(),
            member_log_digest: log.digest(),
            members: members.into_iter().collect(),
            removed_nodes: removed,
            replica_count: replicas,
        }
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    /// Returns every member once, in order of their ids, starting after `node` and wrapping round.
    pub fn members_wrapping_after(&self, node: NodeId) -> impl Iterator<Item = &Member> {
        let after = self.members.range((Bound::Excluded(node), Bound::Unbounded));
        after.chain(self.members.range(..=node)).map(|(_, member)| member)
    }

    pub fn get(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node)
    }

    pub fn is_removed(&self, node: NodeId) -> bool {
        self.removed_nodes.contains(&node)
    }

    /// Returns whether every member, up or down, has published at least this feature level.
    ///
    /// The answer can turn false again, when a node is downgraded or an older one joins.
    #[cfg_attr(not(test), allow(dead_code, reason = "no rule depends on a feature level yet"))]
    pub fn all_members_support(&self, level: FeatureLevel) -> bool {
        self.members().all(|member| member.description.software.feature_level >= level)
    }

    pub fn member_named(&self, name: &str) -> Result<&Member, UnknownNodeName> {
        self.members().find(|member| member.name == name).ok_or_else(|| {
            let names = self.members().map(|member| member.name.as_str());
            let closest_name = spelling::closest_match(name, names).unwrap_or_default().to_string();
            UnknownNodeName { name: name.into(), closest_name }
        })
    }

    /// Returns whether `node` is a member, or `admission_chain` leads from it to a member. The
    /// chain lets a new node prove itself before its admission has reached this one.
    pub fn is_member_or_admitted(
        &self,
        mut node: NodeId,
        admission_chain: &[MemberRecord],
    ) -> bool {
        for record in admission_chain {
            if self.get(node).is_some() || self.is_removed(node) {
                break;
            }
            if record.admitted_node() != Some(node) || record.cluster != self.cluster {
                return false;
            }
            node = record.signer;
        }
        self.get(node).is_some()
    }
}

/// The state of the cluster part of the way through replaying the member log.
struct RosterReplayState {
    /// The members in the order in which they took their current names.
    members: IndexMap<NodeId, Member>,
    replica_count: u8,
}

impl RosterReplayState {
    /// Applies the record that is at `position` among the log's valid records.
    fn apply(&mut self, record: &MemberRecord, position: usize) {
        match &record.change {
            MemberChange::FoundCluster { name, .. } => self.admit(record.signer, name, position),
            MemberChange::Admit { node, name } => self.admit(*node, name, position),
            MemberChange::SetWeight { node, weight } => {
                if let Some(member) = self.members.get_mut(node) {
                    member.weight = *weight;
                    member.is_leaving = false;
                }
            }
            MemberChange::Drain { node } => {
                if let Some(member) = self.members.get_mut(node) {
                    member.weight = Weight(0);
                    member.is_leaving = true;
                }
            }
            MemberChange::SetRootProvenance(roots) => {
                if let Some(member) = self.members.get_mut(&record.signer) {
                    member.root_provenances = roots.clone();
                }
            }
            MemberChange::SetReplicas(count) => self.replica_count = *count,
            MemberChange::SetNodeDescription(description) => {
                self.set_description(record.signer, description)
            }
            MemberChange::Remove { .. }
            | MemberChange::IndexLost { .. }
            | MemberChange::AllowOrphanBlockDeletion { .. }
            | MemberChange::StartLayout(_)
            | MemberChange::ConfirmLayoutHandover { .. }
            | MemberChange::Unknown => {}
        }
    }

    fn admit(&mut self, node: NodeId, name: &str, seniority: usize) {
        self.members.entry(node).or_insert_with(|| Member::newly_admitted(node, name, seniority));
    }

    fn set_description(&mut self, node: NodeId, description: &Arc<NodeDescription>) {
        let Some((index, _, member)) = self.members.get_full_mut(&node) else { return };
        member.description = description.clone();
        if member.name != description.name {
            member.name.clone_from(&description.name);
            self.members.move_index(index, self.members.len() - 1);
        }
    }
}
