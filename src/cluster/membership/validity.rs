//! Decides which member records are valid, given that removing a node invalidates the records that
//! it signs afterwards, and that those may be removals themselves.
//!
//! A record is valid if a valid record admitted its signer, and if it is an ancestor of every
//! effective removal of its signer. A removal is effective if its own record is valid. Where that
//! definition is circular, as when two nodes remove each other at the same time, every removal in
//! the cycle is effective.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::change::MemberChange;
use super::identity::NodeId;
use super::record::{MemberRecord, RecordId};

/// A record that removes a node, with what is needed to tell which records it invalidates.
struct Removal<'a> {
    record: &'a MemberRecord,
    removed_node: NodeId,
    /// The ancestors of the removal that the target signed. Keeping all ancestors would take memory
    /// in proportion to the whole log for each removal.
    removed_nodes_records_seen: HashSet<RecordId>,
}

impl<'a> Removal<'a> {
    fn new(records: &[MemberRecord], record: &'a MemberRecord, target: NodeId) -> Self {
        // Each record comes after its parents, so one backward pass meets every ancestor.
        let mut unvisited_ancestors = BTreeSet::from([record.id]);
        let mut seen_target_records = HashSet::new();
        for earlier in records.iter().rev() {
            if unvisited_ancestors.remove(&earlier.id) {
                unvisited_ancestors.extend(&earlier.parents);
                if earlier.signer == target {
                    seen_target_records.insert(earlier.id);
                }
            }
        }
        Self { record, removed_node: target, removed_nodes_records_seen: seen_target_records }
    }

    fn invalidates(&self, record: &MemberRecord) -> bool {
        self.removed_node == record.signer && !self.removed_nodes_records_seen.contains(&record.id)
    }
}

/// Takes a log's records in canonical order, and returns the valid ones and the removed nodes.
pub fn valid_records_and_removed_nodes(
    records: &[MemberRecord],
) -> (Vec<&MemberRecord>, HashSet<NodeId>) {
    let removals: Vec<Removal> = records
        .iter()
        .filter_map(|record| match record.change {
            MemberChange::Remove { node } => Some(Removal::new(records, record, node)),
            _ => None,
        })
        .collect();
    let effective = effective_removals(records, &removals);
    let valid = ValidRecords::given_removals(records, effective.iter().copied());
    let valid_records = records.iter().filter(|record| valid.ids.contains(&record.id)).collect();
    let removed_nodes = effective.iter().map(|removal| removal.removed_node).collect();
    (valid_records, removed_nodes)
}

/// Returns the removals that take effect. Each round decides at least one of the undecided ones.
fn effective_removals<'a>(
    records: &[MemberRecord],
    removals: &'a [Removal<'a>],
) -> Vec<&'a Removal<'a>> {
    let mut effective: Vec<&Removal> = Vec::new();
    let mut undecided: Vec<&Removal> = removals.iter().collect();
    while !undecided.is_empty() {
        // A record is surely valid if it stays so when every undecided removal takes effect, and
        // possibly valid if it is so when none does.
        let surely_valid =
            ValidRecords::given_removals(records, effective.iter().chain(&undecided).copied());
        let possibly_valid = ValidRecords::given_removals(records, effective.iter().copied());
        let undecided_before = undecided.len();
        undecided.retain(|removal| possibly_valid.ids.contains(&removal.record.id));
        effective.extend(
            undecided.extract_if(.., |removal| surely_valid.ids.contains(&removal.record.id)),
        );
        if undecided.len() < undecided_before {
            continue;
        }

        // A removed node must not be able to remove others through a node that it admits later.
        undecided.retain(|removal| surely_valid.admitted_nodes.contains(&removal.record.signer));
        if undecided.len() < undecided_before {
            continue;
        }

        let in_cycle: Vec<RecordId> = undecided
            .iter()
            .filter(|removal| is_in_removal_cycle(removal, &undecided))
            .map(|removal| removal.record.id)
            .collect();
        effective.extend(undecided.extract_if(.., |removal| {
            in_cycle.is_empty() || in_cycle.contains(&removal.record.id)
        }));
    }
    effective
}

/// The records that are valid if certain removals take effect, and the nodes that they admit.
struct ValidRecords {
    ids: HashSet<RecordId>,
    admitted_nodes: HashSet<NodeId>,
}

impl ValidRecords {
    fn given_removals<'a>(
        records: &[MemberRecord],
        removals: impl Iterator<Item = &'a Removal<'a>>,
    ) -> Self {
        let mut removals_by_target: HashMap<NodeId, Vec<&Removal>> = HashMap::new();
        for removal in removals {
            removals_by_target.entry(removal.removed_node).or_default().push(removal);
        }
        let mut ids = HashSet::new();
        let mut admitted = HashSet::new();
        for record in records {
            if matches!(record.change, MemberChange::FoundCluster { .. }) {
                admitted.insert(record.signer);
            }
            let mut signer_removals = removals_by_target.get(&record.signer).into_iter().flatten();
            let is_invalidated = signer_removals.any(|removal| removal.invalidates(record));
            if admitted.contains(&record.signer) && !is_invalidated {
                ids.insert(record.id);
                admitted.extend(record.admitted_node());
            }
        }
        Self { ids, admitted_nodes: admitted }
    }
}

/// Returns whether `removal` invalidates a removal that invalidates another, and so on back to
/// itself.
fn is_in_removal_cycle(removal: &Removal<'_>, among: &[&Removal<'_>]) -> bool {
    let mut reached = HashSet::new();
    let mut pending = vec![removal];
    while let Some(next) = pending.pop() {
        for &other in among {
            if next.invalidates(other.record) && reached.insert(other.record.id) {
                pending.push(other);
            }
        }
    }
    reached.contains(&removal.record.id)
}
