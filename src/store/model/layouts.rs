//! The history of layouts, as the member records give it. A layout says which nodes are the
//! replicas of each record and block. The newest one is the *target*, to which data is being moved.
//!
//! An older layout stays *live*, so that reads and writes still need its quorums, until a majority
//! of the replicas of each key has *handed over*: copied all its data to the target's replicas.
//! That is safe for two reasons. Every write that was acknowledged under the old layout is on a
//! majority too, so some node that had it has passed it on. And any majority includes a node that
//! has handed over, which rejects callers that have not heard of the newer layout.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::cluster::membership::{LayoutChange, LayoutId, MemberChange, MemberLog, NodeId, Roster};
use crate::store::placement::{PlacementHash, ReplicaLayout};

/// The weight of each node that stores data, by the bytes of its id.
type NodeWeights = BTreeMap<[u8; 32], u64>;

/// What the store derives from the member records: the live layouts, and the losses of indexes.
#[derive(Default)]
pub struct LayoutHistory {
    /// The digest of the member records from which this history was computed.
    member_log_digest: [u8; 32],
    /// Two nodes have the same digest only if they know the same layouts, and agree on which are
    /// live.
    pub layouts_digest: u64,
    /// The layouts whose quorums reads and writes need, oldest first. The last is the target.
    pub live_versions: Vec<LayoutVersion>,
    /// The id of each incident in which an index was damaged or lost, and the node whose index it
    /// was.
    pub(in crate::store) node_by_index_damage_incident: BTreeMap<u64, NodeId>,
    /// The ids of the cases of index damage that an operator has resolved with `glance store check
    /// --reclaim`.
    pub(in crate::store) resolved_index_damage_incidents: BTreeSet<u64>,
    pub(in crate::store) removed_members: BTreeSet<NodeId>,
}

/// One live layout, and how far its nodes are with handing over to the target.
#[derive(Clone)]
pub struct LayoutVersion {
    pub id: LayoutId,
    /// The number of replicas that was configured. A layout with fewer nodes than that has fewer.
    configured_replica_count: u8,
    pub layout: Arc<ReplicaLayout>,
    /// The nodes of this layout that have not yet handed over their data to a newer one.
    pub nodes_pending_handover: BTreeSet<NodeId>,
}

/// Returns how many of a key's replicas may be missing while the rest are still a majority.
fn tolerated_failures(replica_count: usize) -> usize {
    replica_count.saturating_sub(1) / 2
}

impl LayoutVersion {
    /// Returns the nodes that have a weight in this layout.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.layout.nodes_with_weights().iter().map(|(node, _)| NodeId(*node))
    }

    /// Returns the nodes that store a record or block under this layout.
    pub fn replica_nodes(&self, hash: PlacementHash) -> Vec<NodeId> {
        let nodes = self.layout.nodes_with_weights();
        self.layout.replica_positions(hash).map(|position| NodeId(nodes[position].0)).collect()
    }

    /// Returns whether a key still has a majority of its replicas when `missing` of them are
    /// absent.
    pub fn has_majority_despite_missing(&self, missing: usize) -> bool {
        missing <= tolerated_failures(self.layout.replica_count())
    }

    fn weights(&self) -> NodeWeights {
        self.layout.nodes_with_weights().iter().copied().collect()
    }
}

/// The layout changes in the member records. They form a tree, because two nodes may each sign a
/// change to the same parent.
#[derive(Default)]
struct LayoutChangeTree<'a> {
    /// Each change, with the number of changes on the path from the root to it.
    changes: BTreeMap<LayoutId, (u64, &'a LayoutChange)>,
}

impl<'a> LayoutChangeTree<'a> {
    /// Adds a change, unless its parent is unknown.
    fn insert(&mut self, change: &'a LayoutChange) {
        let parent_depth = match change.parent {
            None => Some(0),
            Some(parent) => self.changes.get(&parent).map(|(depth, _)| *depth),
        };
        if let Some(parent_depth) = parent_depth {
            self.changes.insert(change.id(), (parent_depth + 1, change));
        }
    }

    /// Returns the changes by depth and then by id, an order on which all nodes agree.
    fn changes_oldest_first(&self) -> Vec<(LayoutId, &'a LayoutChange)> {
        let mut ordered: Vec<_> = self.changes.iter().collect();
        ordered.sort_by_key(|(id, (depth, _))| (*depth, **id));
        ordered.into_iter().map(|(id, (_, change))| (*id, *change)).collect()
    }

    /// Returns the change, its parent, and so on up to the root.
    fn change_and_ancestors(
        &self,
        change: &'a LayoutChange,
    ) -> impl Iterator<Item = &'a LayoutChange> {
        std::iter::successors(Some(change), |child| child.parent.map(|id| self.changes[&id].1))
    }

    /// Computes the weights after a change by replaying every change from the root.
    fn weights_after(&self, change: &'a LayoutChange) -> NodeWeights {
        let newest_first: Vec<_> = self.change_and_ancestors(change).collect();
        let mut weights = NodeWeights::new();
        for ancestor in newest_first.into_iter().rev() {
            apply_change(&mut weights, ancestor);
        }
        weights
    }
}

fn apply_change(weights: &mut NodeWeights, change: &LayoutChange) {
    weights.extend(change.changed_weights.iter().map(|(node, weight)| (node.0, weight.0)));
    weights.retain(|_, weight| *weight > 0);
}

/// Computes the layout that the first change in `ancestry` gives. To save time it starts from the
/// nearest ancestor for which `find_computed` returns a layout.
fn compute_layout<'a, 'b>(
    ancestry: impl Iterator<Item = &'a LayoutChange>,
    find_computed: impl Fn(LayoutId) -> Option<&'b LayoutVersion>,
) -> Arc<ReplicaLayout> {
    let mut base = None;
    let mut changes_since_base = Vec::new();
    for change in ancestry {
        base = find_computed(change.id());
        if base.is_some() {
            break;
        }
        changes_since_base.push(change);
    }
    let base_layout = base.map(|version| version.layout.clone()).unwrap_or_default();
    if changes_since_base.is_empty() {
        return base_layout;
    }
    let mut weights = base.map(LayoutVersion::weights).unwrap_or_default();
    let steps = changes_since_base.into_iter().rev().map(|change| {
        apply_change(&mut weights, change);
        (weights.clone(), usize::from(change.replica_count))
    });
    Arc::new(base_layout.after_changes(steps))
}

impl LayoutHistory {
    /// Computes the history that `log` gives, or returns `None` if `self` is already that history.
    ///
    /// Layouts that were signed by nodes which have since been removed still count, because data
    /// may have been written under them.
    pub fn rebuilt_if_log_changed(&self, log: &MemberLog) -> Option<Self> {
        let member_log_digest = log.digest();
        if member_log_digest == self.member_log_digest {
            return None;
        }
        let mut updated = Self { member_log_digest, ..Self::default() };
        let records = Vec::from_iter(log.records());
        let mut tree = LayoutChangeTree::default();
        let mut handovers = BTreeSet::new();
        for record in &records {
            match &record.change {
                MemberChange::StartLayout(change) => tree.insert(change),
                MemberChange::ConfirmLayoutHandover { node, from } => {
                    handovers.extend(from.iter().map(|layout| (*layout, *node)));
                }
                MemberChange::IndexLost { node, incident } => {
                    updated.node_by_index_damage_incident.insert(*incident, *node);
                }
                MemberChange::AllowOrphanBlockDeletion { incidents } => {
                    updated.resolved_index_damage_incidents.extend(incidents)
                }
                MemberChange::Remove { node } => {
                    updated.removed_members.insert(*node);
                }
                _ => {}
            }
        }
        updated.compute_live_versions(&tree, &handovers, &self.live_versions);
        Some(updated)
    }

    /// Fills in `live_versions` and `digest`. Layouts that are in `reusable` are not computed again.
    fn compute_live_versions(
        &mut self,
        tree: &LayoutChangeTree,
        handovers: &BTreeSet<(LayoutId, NodeId)>,
        reusable: &[LayoutVersion],
    ) {
        let changes = tree.changes_oldest_first();
        let mut hasher = Xxh3::new();
        let mut weights = NodeWeights::new();
        let mut previous_id = None;
        for (position, &(id, change)) in changes.iter().enumerate() {
            if change.parent == previous_id {
                apply_change(&mut weights, change);
            } else {
                weights = tree.weights_after(change);
            }
            previous_id = Some(id);

            let nodes = weights.keys().map(|node| NodeId(*node));
            let pending_handover: BTreeSet<_> =
                nodes.filter(|node| !handovers.contains(&(id, *node))).collect();
            let replica_count = weights.len().min(change.replica_count.into());
            let is_target = position + 1 == changes.len();
            let is_live = is_target || pending_handover.len() > tolerated_failures(replica_count);
            hasher.update(&[&id.0[..], &[is_live.into()]].concat());
            if is_live {
                let find_computed = |id| {
                    reusable.iter().chain(&self.live_versions).find(|version| version.id == id)
                };
                let layout = compute_layout(tree.change_and_ancestors(change), find_computed);
                let configured_replicas = change.replica_count;
                self.live_versions.push(LayoutVersion {
                    id,
                    configured_replica_count: configured_replicas,
                    layout,
                    nodes_pending_handover: pending_handover,
                });
            }
        }
        self.layouts_digest = hasher.digest();
    }

    /// Returns the id and the node of each case of index damage that no operator has resolved yet
    /// with `glance store check --reclaim`.
    pub(in crate::store) fn unresolved_index_damage(&self) -> impl Iterator<Item = (u64, NodeId)> {
        let all =
            self.node_by_index_damage_incident.iter().map(|(incident, node)| (*incident, *node));
        all.filter(|(incident, _)| !self.resolved_index_damage_incidents.contains(incident))
    }

    /// Returns the newest layout, or `None` if no node has ever had a weight.
    pub fn target_version(&self) -> Option<&LayoutVersion> {
        self.live_versions.last()
    }

    /// Returns the live layouts that are older than the target.
    pub fn older_live_versions(&self) -> &[LayoutVersion] {
        self.live_versions.split_last().map_or(&[], |(_, previous)| previous)
    }

    /// Returns the nodes that have a weight in any live layout.
    pub fn live_storage_nodes(&self) -> BTreeSet<NodeId> {
        self.live_versions.iter().flat_map(LayoutVersion::nodes).collect()
    }

    /// Returns the change that would give the target the roster's weights and number of replicas,
    /// or `None` if it has them already.
    pub fn change_needed_for_roster(&self, roster: &Roster) -> Option<LayoutChange> {
        let target = self.target_version();
        let mut old_weights = target.map(LayoutVersion::weights).unwrap_or_default();
        let mut weights = Vec::new();
        for member in roster.members() {
            let old_weight = old_weights.remove(&member.id.0).unwrap_or(0);
            if old_weight != member.weight.0 {
                weights.push((member.id, member.weight));
            }
        }
        // The nodes that are left are no longer members, so their weights become zero.
        weights.extend(old_weights.into_keys().map(|node| (NodeId(node), Default::default())));

        let has_other_replicas =
            target.is_some_and(|target| target.configured_replica_count != roster.replica_count);
        if weights.is_empty() && !has_other_replicas {
            return None;
        }
        let parent = target.map(|target| target.id);
        Some(LayoutChange { parent, replica_count: roster.replica_count, changed_weights: weights })
    }

    /// Returns the layout that would become the target if `roster` were the cluster's roster.
    pub fn preview_layout_for_roster(&self, roster: &Roster) -> ReplicaLayout {
        let weights = roster.members().map(|member| (member.id.0, member.weight.0)).collect();
        let base = self.target_version().map(|target| target.layout.clone()).unwrap_or_default();
        base.after_changes([(weights, roster.replica_count.into())].into_iter())
    }
}
