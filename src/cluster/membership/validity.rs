//! Which records count, given that removals void records, and among them other removals.
//!
//! A record counts if its signer was admitted by one that counts, and every removal of its signer
//! that stands had seen it. A removal stands if it counts. Where that goes in a circle, as when
//! two nodes remove each other unawares, every removal in the circle stands.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{MemberChange, MemberRecord, NodeId, RecordId};

struct Removal<'a> {
    record: &'a MemberRecord,
    target: NodeId,
    /// The target's records that it had seen. Its whole past would take memory for each removal.
    seen_target_records: HashSet<RecordId>,
}

impl<'a> Removal<'a> {
    fn new(records: &[MemberRecord], record: &'a MemberRecord, target: NodeId) -> Self {
        // Each comes after those that it had seen, so one way back meets the whole past.
        let (mut awaited, mut seen) = (BTreeSet::from([record.id]), HashSet::new());
        for earlier in records.iter().rev() {
            if awaited.remove(&earlier.id) {
                awaited.extend(&earlier.parents);
                seen.extend((earlier.signer == target).then_some(earlier.id));
            }
        }
        Self { record, target, seen_target_records: seen }
    }

    fn invalidates(&self, record: &MemberRecord) -> bool {
        self.target == record.signer && !self.seen_target_records.contains(&record.id)
    }
}

/// Of records in the agreed order, those that count, and the nodes that are removed.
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
    let (mut standing, mut open): (Vec<&Removal>, Vec<&Removal>) =
        (Vec::new(), removals.iter().collect());
    while !open.is_empty() {
        // What counts even if every open removal stands, and what counts if none does.
        let surely = ValidRecords::given_removals(records, standing.iter().chain(&open).copied());
        let possibly = ValidRecords::given_removals(records, standing.iter().copied());
        let before = open.len();
        open.retain(|removal| possibly.ids.contains(&removal.record.id));
        standing.extend(open.extract_if(.., |removal| surely.ids.contains(&removal.record.id)));
        if open.len() < before {
            continue;
        }
        // A removed node must not strike back through a node that it admits afterwards.
        open.retain(|removal| surely.admitted.contains(&removal.record.signer));
        if open.len() == before {
            let circled: Vec<RecordId> = open
                .iter()
                .filter(|removal| is_in_removal_cycle(removal, &open))
                .map(|removal| removal.record.id)
                .collect();
            standing.extend(open.extract_if(.., |removal| {
                circled.is_empty() || circled.contains(&removal.record.id)
            }));
        }
    }
    let counted = ValidRecords::given_removals(records, standing.iter().copied());
    let removed = standing.iter().map(|removal| removal.target).collect();
    (records.iter().filter(|record| counted.ids.contains(&record.id)).collect(), removed)
}

struct ValidRecords {
    ids: HashSet<RecordId>,
    admitted: HashSet<NodeId>,
}

impl ValidRecords {
    fn given_removals<'a>(
        records: &[MemberRecord],
        removals: impl Iterator<Item = &'a Removal<'a>>,
    ) -> Self {
        let mut by_target: HashMap<NodeId, Vec<&Removal>> = HashMap::new();
        removals.for_each(|removal| by_target.entry(removal.target).or_default().push(removal));
        let (mut ids, mut admitted) = (HashSet::new(), HashSet::new());
        for record in records {
            if matches!(record.change, MemberChange::FoundCluster { .. }) {
                admitted.insert(record.signer);
            }
            let is_void = by_target
                .get(&record.signer)
                .into_iter()
                .flatten()
                .any(|removal| removal.invalidates(record));
            if admitted.contains(&record.signer) && !is_void {
                ids.insert(record.id);
                if let MemberChange::Admit { node, .. } = record.change {
                    admitted.insert(node);
                }
            }
        }
        Self { ids, admitted }
    }
}

/// Whether `removal` voids one that voids another, and so on back to itself.
fn is_in_removal_cycle(removal: &Removal<'_>, among: &[&Removal<'_>]) -> bool {
    let (mut reached, mut pending) = (HashSet::new(), vec![removal]);
    while let Some(next) = pending.pop() {
        pending.extend(
            among
                .iter()
                .filter(|other| next.invalidates(other.record) && reached.insert(other.record.id)),
        );
    }
    reached.contains(&removal.record.id)
}
