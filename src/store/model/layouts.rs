//! The layouts in the member records: the one to reach, and those that still count.
//!
//! A layout counts until a majority of the holders of each key has handed over. Every write that
//! was acknowledged under it is on a majority too, so some node that had it has passed it on. And
//! any majority includes a node that has handed over, which turns away callers who have not heard.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::cluster::membership::{LayoutChange, LayoutId, MemberChange, MemberLog, NodeId, Roster};
use crate::store::placement::{PlacementHash, ReplicaLayout};

#[derive(Default)]
pub struct LayoutHistory {
    /// The digest of the records that these are from.
    records: [u8; 32],
    /// Equal for two nodes only if they know the same layouts, and the same as retired.
    pub digest: u64,
    /// Those that are not retired. The last is the target.
    pub live: Vec<LayoutVersion>,
    /// Each time that an index was damaged or lost, and whose it was.
    pub incidents: BTreeMap<u64, NodeId>,
    /// The incidents after which an operator has reclaimed.
    pub reclaimed: BTreeSet<u64>,
    pub removed_members: BTreeSet<NodeId>,
}

#[derive(Clone)]
pub struct LayoutVersion {
    pub id: LayoutId,
    replicas: u8,
    pub layout: Arc<ReplicaLayout>,
    /// Its nodes that have not handed over.
    pub pending_handover: BTreeSet<NodeId>,
}

/// How many holders of one key may be missing.
fn spare(copies: usize) -> usize {
    copies.saturating_sub(1) / 2
}

impl LayoutVersion {
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.layout.nodes().iter().map(|(node, _)| NodeId(*node))
    }

    pub fn replicas(&self, item: PlacementHash) -> Vec<NodeId> {
        self.layout.replicas(item).map(|at| NodeId(self.layout.nodes()[at].0)).collect()
    }

    pub fn has_majority_without(&self, missing: usize) -> bool {
        missing <= spare(self.layout.replica_count())
    }

    fn weights(&self) -> BTreeMap<[u8; 32], u64> {
        self.layout.nodes().iter().copied().collect()
    }
}

fn apply(weights: &mut BTreeMap<[u8; 32], u64>, change: &LayoutChange) {
    weights.extend(change.weights.iter().map(|(node, weight)| (node.0, weight.0)));
    weights.retain(|_, weight| *weight > 0);
}

impl LayoutHistory {
    /// `None` if these are of that log. The records of removed nodes count here, since something
    /// may have been written under them.
    pub fn updated_from(&self, log: &MemberLog) -> Option<Self> {
        let records = Some(log.digest()).filter(|digest| *digest != self.records)?;
        let (mut known, mut handed) = (BTreeMap::new(), BTreeSet::new());
        let mut layouts = Self { records, ..Self::default() };
        let all = Vec::from_iter(log.records());
        for record in &all {
            match &record.change {
                MemberChange::Layout(change) => {
                    let before =
                        change.parent.map_or(Some(0), |id| known.get(&id).map(|(age, _)| *age));
                    known.extend(before.map(|age: u64| (change.id(), (age + 1, &**change))));
                }
                MemberChange::HandOver { node, from } => {
                    handed.extend(from.iter().map(|id| (*id, *node)))
                }
                MemberChange::IndexLost { node, incident } => {
                    layouts.incidents.insert(*incident, *node);
                }
                MemberChange::Reclaim { incidents } => layouts.reclaimed.extend(incidents),
                MemberChange::Remove { node } => {
                    layouts.removed_members.insert(*node);
                }
                _ => {}
            }
        }
        let mut order: Vec<_> =
            known.iter().map(|(&id, &(age, change))| (age, id, change)).collect();
        order.sort_by_key(|&(age, id, _)| (age, id));
        let (mut live, mut view) = (Vec::<LayoutVersion>::new(), xxhash_rust::xxh3::Xxh3::new());
        let (mut weights, mut last) = (BTreeMap::new(), None);
        for (at, &(_, id, change)) in order.iter().enumerate() {
            let ancestry =
                || std::iter::successors(Some(change), |it| it.parent.map(|id| known[&id].1));
            if change.parent != last.replace(id) {
                weights.clear();
                ancestry().collect::<Vec<_>>().iter().rev().for_each(|it| apply(&mut weights, it));
            }
            apply(&mut weights, change);
            let nodes = weights.keys().map(|node| NodeId(*node));
            let awaited: BTreeSet<_> =
                nodes.filter(|node| !handed.contains(&(id, *node))).collect();
            let copies = weights.len().min(change.replicas.into());
            let is_live = at + 1 == order.len() || awaited.len() > spare(copies);
            view.update(&[&id.0[..], &[is_live.into()]].concat());
            if is_live {
                let layout =
                    build(ancestry(), |id| self.live.iter().chain(&live).find(|it| it.id == id));
                live.push(LayoutVersion {
                    id,
                    replicas: change.replicas,
                    layout,
                    pending_handover: awaited,
                });
            }
        }
        Some(Self { digest: view.digest(), live, ..layouts })
    }

    /// The incidents after which no operator has reclaimed yet, each with its node.
    pub fn open_incidents(&self) -> impl Iterator<Item = (u64, NodeId)> {
        let open = self.incidents.iter().filter(|(incident, _)| !self.reclaimed.contains(incident));
        open.map(|(incident, node)| (*incident, *node))
    }

    pub fn target(&self) -> Option<&LayoutVersion> {
        self.live.last()
    }

    pub fn previous_versions(&self) -> &[LayoutVersion] {
        self.live.split_last().map_or(&[], |(_, old)| old)
    }

    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.live.iter().flat_map(LayoutVersion::nodes).collect()
    }

    /// What would make the target agree with the roster, unless it does.
    pub fn proposed_change(&self, roster: &Roster) -> Option<LayoutChange> {
        let mut old = self.target().map(LayoutVersion::weights).unwrap_or_default();
        let changed =
            roster.members().filter(|it| old.remove(&it.id.0).unwrap_or(0) != it.weight.0);
        let mut weights: Vec<_> = changed.map(|member| (member.id, member.weight)).collect();
        weights.extend(old.into_keys().map(|node| (NodeId(node), Default::default())));
        let is_due =
            !weights.is_empty() || self.target().is_some_and(|it| it.replicas != roster.replicas);
        is_due.then(|| LayoutChange {
            parent: self.target().map(|it| it.id),
            replicas: roster.replicas,
            weights,
        })
    }

    /// The target as it would be under that roster.
    pub fn preview(&self, roster: &Roster) -> ReplicaLayout {
        let weights = roster.members().map(|member| (member.id.0, member.weight.0)).collect();
        let base = self.target().map(|it| it.layout.clone()).unwrap_or_default();
        base.after_changes([(weights, roster.replicas.into())].into_iter())
    }
}

/// Takes a layout's change, its parent's, and so on, and goes on from the first that is at hand.
fn build<'a>(
    ancestry: impl Iterator<Item = &'a LayoutChange>,
    at_hand: impl Fn(LayoutId) -> Option<&'a LayoutVersion>,
) -> Arc<ReplicaLayout> {
    let mut base = None;
    let is_needed = |change: &&LayoutChange| {
        base = at_hand(change.id());
        base.is_none()
    };
    let changes: Vec<_> = ancestry.take_while(is_needed).collect();
    let mut weights = base.map(LayoutVersion::weights).unwrap_or_default();
    let base = base.map(|stage| stage.layout.clone()).unwrap_or_default();
    let step = |change: &&LayoutChange| {
        apply(&mut weights, change);
        (weights.clone(), change.replicas.into())
    };
    if changes.is_empty() {
        base
    } else {
        base.after_changes(changes.iter().rev().map(step)).into()
    }
}
