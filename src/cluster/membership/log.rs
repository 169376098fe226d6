//! The member log: the set of signed member records that one node holds, in memory and on disk.

use std::collections::BTreeSet;
use std::ops::Range;

use indexmap::IndexMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::change::MemberChange;
use super::identity::{ClusterId, NodeId, NodeSecretKey};
use super::record::{MemberRecord, RecordError, RecordId};
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;

/// The most admission records that a node shows to prove itself to a member that does not know it.
const MAX_ADMISSION_CHAIN_LENGTH: usize = 32;

/// The member records of one cluster. The log holds a record only if it holds all its ancestors.
///
/// Records are kept for ever and seldom read, so they stay encoded in one buffer. Decoded, each
/// would be several small allocations, spread over pages that could never be given back.
#[derive(Clone)]
pub struct MemberLog {
    cluster: ClusterId,
    /// The records in order of insertion, in which each comes after its parents.
    records: IndexMap<RecordId, LogEntry>,
    encoded_records: Vec<u8>,
    /// The newest records: those that are not the parent of any other.
    heads: BTreeSet<RecordId>,
}

/// What the log knows about a record without decoding it.
#[derive(Clone)]
struct LogEntry {
    /// Where the record is in the log's buffer of encoded records.
    byte_range: Range<usize>,
    /// The length of the record's longest chain of ancestors.
    longest_ancestor_chain_length: u32,
    is_admission: bool,
}

impl MemberLog {
    pub fn empty(cluster: ClusterId) -> Self {
        Self {
            cluster,
            records: IndexMap::new(),
            encoded_records: Vec::new(),
            heads: BTreeSet::new(),
        }
    }

    /// Starts the log of a new cluster, whose only member is `founder`.
    pub fn found_cluster(
        founder: &NodeSecretKey,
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

    /// Returns a hash that is equal for two logs only if they hold the same records.
    pub fn digest(&self) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        for head in &self.heads {
            hasher.update(&head.0);
        }
        hasher.finalize().into()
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

    fn bytes_of(&self, entry: &LogEntry) -> &[u8] {
        &self.encoded_records[entry.byte_range.clone()]
    }

    fn decode(&self, id: &RecordId, entry: &LogEntry) -> MemberRecord {
        MemberRecord::decode_unverified(*id, self.bytes_of(entry)).expect("it was decoded before")
    }

    pub fn records(&self) -> impl Iterator<Item = MemberRecord> {
        self.records_except(|_| false)
    }

    /// Returns the records for which `is_known` is false, each after its parents.
    pub fn records_except(
        &self,
        is_known: impl Fn(&RecordId) -> bool,
    ) -> impl Iterator<Item = MemberRecord> {
        let unknown = self.records.iter().filter(move |(id, _)| !is_known(id));
        unknown.map(|(id, entry)| self.decode(id, entry))
    }

    /// Returns the records in an order that is the same on every node that holds them, and in which
    /// each comes after its parents.
    pub fn records_in_canonical_order(&self) -> Vec<MemberRecord> {
        let sorted = self
            .records
            .iter()
            .sorted_unstable_by_key(|(id, entry)| (entry.longest_ancestor_chain_length, **id));
        sorted.map(|(id, entry)| self.decode(id, entry)).collect()
    }

    /// Signs a change that follows every record in the log, adds it, and returns the new record.
    pub fn sign_and_append(
        &mut self,
        identity: &NodeSecretKey,
        change: &MemberChange,
    ) -> Result<MemberRecord, RecordError> {
        let parents = self.heads.iter().copied().collect();
        let record = MemberRecord::sign(identity, self.cluster, parents, change)?;
        self.insert_if_parents_known(&record);
        Ok(record)
    }

    /// Adds records that may come in any order, and returns those that were new. A record is left
    /// out if one of its parents is neither in the log nor among the others.
    pub fn merge(&mut self, mut records: Vec<MemberRecord>) -> Vec<MemberRecord> {
        let mut added = Vec::new();
        records.retain(|record| record.cluster == self.cluster && !self.contains(&record.id));
        loop {
            let added_before = added.len();
            added.extend(records.extract_if(.., |record| self.insert_if_parents_known(record)));
            if added.len() == added_before {
                return added;
            }
        }
    }

    /// Adds a record if it is new and the log holds all its parents. Returns whether it did.
    fn insert_if_parents_known(&mut self, record: &MemberRecord) -> bool {
        if self.contains(&record.id) {
            return false;
        }
        let mut height = 0;
        for parent in &record.parents {
            let Some(parent) = self.records.get(parent) else { return false };
            height = height.max(parent.longest_ancestor_chain_length + 1);
        }
        self.heads.retain(|head| !record.parents.contains(head));
        self.heads.insert(record.id);

        let start = self.encoded_records.len();
        self.encoded_records.extend(record.signed_bytes());
        let entry = LogEntry {
            byte_range: start..self.encoded_records.len(),
            longest_ancestor_chain_length: height,
            is_admission: record.admitted_node().is_some(),
        };
        self.records.insert(record.id, entry);
        true
    }

    /// Returns the record that admitted `node`, then the one that admitted its signer, and so on
    /// towards the founder.
    pub fn admission_chain(&self, node: NodeId) -> Vec<MemberRecord> {
        let admissions = self.records.iter().filter(|(_, entry)| entry.is_admission);
        let admissions = admissions.map(|(id, entry)| self.decode(id, entry)).collect_vec();
        let admission_of =
            |node| admissions.iter().find(|record| record.admitted_node() == Some(node));
        std::iter::successors(admission_of(node), |record| admission_of(record.signer))
            .take(MAX_ADMISSION_CHAIN_LENGTH)
            .cloned()
            .collect()
    }
}

/// The member log as it is saved in the state directory.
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
        let records = log.records.values().map(|entry| log.bytes_of(entry).to_vec()).collect();
        Self { cluster: log.cluster, records }
    }

    /// Checks the signature of every stored record, and rebuilds the log from them.
    pub fn into_verified_log(self) -> Result<MemberLog, RecordError> {
        let records = self.records.iter().map(|bytes| MemberRecord::verify(bytes));
        let mut log = MemberLog::empty(self.cluster);
        log.merge(records.try_collect()?);
        Ok(log)
    }
}
