//! The set of records that a node holds.

use std::collections::BTreeSet;
use std::ops::Range;

use indexmap::IndexMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{ClusterId, MemberChange, MemberRecord, NodeId, NodeIdentity, RecordError, RecordId};
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;

/// The most admissions that a node shows to a member that has not heard of it.
const MAX_ADMISSION_CHAIN_LENGTH: usize = 32;

/// Records of one cluster. It holds a record only with all that the record had seen.
///
/// They are kept for ever and seldom read, so they lie encoded in one buffer. Decoded, each would be
/// several small allocations, strewn over pages that could then never be given back.
#[derive(Clone)]
pub struct MemberLog {
    cluster: ClusterId,
    /// Each comes after those that it had seen.
    records: IndexMap<RecordId, LogEntry>,
    encoded: Vec<u8>,
    /// The records that no other has seen.
    heads: BTreeSet<RecordId>,
}

#[derive(Clone)]
struct LogEntry {
    /// Where it is in the buffer.
    byte_range: Range<usize>,
    /// The length of the longest chain of records before it.
    height: u32,
    is_admission: bool,
}

impl MemberLog {
    pub fn empty(cluster: ClusterId) -> Self {
        Self { cluster, records: IndexMap::new(), encoded: Vec::new(), heads: BTreeSet::new() }
    }

    /// A new cluster of one.
    pub fn found_cluster(
        founder: &NodeIdentity,
        name: &str,
        nonce: u64,
    ) -> Result<Self, RecordError> {
        let mut log = Self::empty(ClusterId::new(founder.id(), nonce));
        log.sign_and_append(founder, &MemberChange::FoundCluster { name: name.into(), nonce })?;
        Ok(log)
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// Equal for two logs only if they hold the same records.
    pub fn digest(&self) -> [u8; 32] {
        self.heads
            .iter()
            .fold(&mut blake3::Hasher::new(), |hasher, head| hasher.update(&head.0))
            .finalize()
            .into()
    }

    pub fn contains(&self, id: &RecordId) -> bool {
        self.records.contains_key(id)
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn is_superset_of(&self, other: &Self) -> bool {
        other.heads.iter().all(|head| self.contains(head))
    }

    pub fn record_ids(&self) -> impl Iterator<Item = RecordId> {
        self.records.keys().copied()
    }

    fn decode(&self, (id, held): (&RecordId, &LogEntry)) -> MemberRecord {
        MemberRecord::decode_unverified(*id, &self.encoded[held.byte_range.clone()])
            .expect("it was decoded before")
    }

    pub fn records(&self) -> impl Iterator<Item = MemberRecord> {
        self.records_except(|_| false)
    }

    pub fn records_except(
        &self,
        is_known: impl Fn(&RecordId) -> bool,
    ) -> impl Iterator<Item = MemberRecord> {
        self.records.iter().filter(move |(id, _)| !is_known(id)).map(|it| self.decode(it))
    }

    /// The records in an order that every holder of them agrees on, and in which each comes
    /// after those that it had seen.
    pub fn records_in_canonical_order(&self) -> Vec<MemberRecord> {
        let order = self.records.iter().sorted_unstable_by_key(|(id, held)| (held.height, **id));
        order.map(|it| self.decode(it)).collect()
    }

    pub fn sign_and_append(
        &mut self,
        identity: &NodeIdentity,
        change: &MemberChange,
    ) -> Result<MemberRecord, RecordError> {
        let record = MemberRecord::sign(
            identity,
            self.cluster,
            self.heads.iter().copied().collect(),
            change,
        )?;
        self.insert(&record);
        Ok(record)
    }

    /// Adds records that come in any order, and returns the new ones. One that had seen a record
    /// which is neither here nor among them is left out.
    pub fn merge(&mut self, mut records: Vec<MemberRecord>) -> Vec<MemberRecord> {
        let mut added = Vec::new();
        records.retain(|record| record.cluster == self.cluster && !self.contains(&record.id));
        loop {
            let before = added.len();
            added.extend(records.extract_if(.., |record| self.insert(record)));
            if added.len() == before {
                return added;
            }
        }
    }

    fn insert(&mut self, record: &MemberRecord) -> bool {
        let height = record
            .parents
            .iter()
            .try_fold(0, |height, id| Some((self.records.get(id)?.height + 1).max(height)));
        let Some(height) = height.filter(|_| !self.contains(&record.id)) else { return false };
        self.heads.retain(|head| !record.parents.contains(head));
        self.heads.insert(record.id);
        let place = self.encoded.len()..self.encoded.len() + record.bytes().len();
        let is_admission = matches!(record.change, MemberChange::Admit { .. });
        self.encoded.extend(record.bytes());
        self.records.insert(record.id, LogEntry { byte_range: place, height, is_admission });
        true
    }

    /// The admission of `node`, that of its issuer, and so on towards the founder.
    pub fn admission_chain(&self, node: NodeId) -> Vec<MemberRecord> {
        let admissions = self.records.iter().filter(|(_, held)| held.is_admission);
        let admissions = admissions.map(|it| self.decode(it)).collect_vec();
        let admission = |node| {
            admissions.iter().find(|record| matches!(record.change, MemberChange::Admit { node: admitted, .. } if admitted == node))
        };
        std::iter::successors(admission(node), |record| admission(record.signer))
            .take(MAX_ADMISSION_CHAIN_LENGTH)
            .cloned()
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredMemberLog {
    cluster: ClusterId,
    records: Vec<Vec<u8>>,
}

impl FirstVersion for StoredMemberLog {}

impl Stored for StoredMemberLog {
    const FILE: &str = "members";
    const MAGIC: [u8; 8] = *b"GLNC-MEM";
    const REMEDY: &str = "move that one file aside, then start with the same --name and with --join and any invite of the cluster";
}

impl StoredMemberLog {
    pub fn new(log: &MemberLog) -> Self {
        Self {
            cluster: log.cluster,
            records: log
                .records
                .values()
                .map(|held| log.encoded[held.byte_range.clone()].to_vec())
                .collect(),
        }
    }

    pub fn into_verified_log(self) -> Result<MemberLog, RecordError> {
        let mut log = MemberLog::empty(self.cluster);
        log.merge(
            self.records
                .iter()
                .map(|bytes| MemberRecord::verify(bytes))
                .collect::<Result<_, _>>()?,
        );
        Ok(log)
    }
}
