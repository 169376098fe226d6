//! The set of records that a node holds.

use std::collections::BTreeSet;
use std::ops::Range;

use indexmap::IndexMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Change, ClusterId, Identity, NodeId, Record, RecordError, RecordId};
use crate::base::envelope::Stored;

/// The most admissions that a node shows to a member that has not heard of it.
const MAX_CREDENTIALS: usize = 32;

/// Records of one cluster. It holds a record only with all that the record had seen.
///
/// They are kept for ever and seldom read, so they lie encoded in one buffer. Decoded, each would be
/// several small allocations, strewn over pages that could then never be given back.
#[derive(Clone)]
pub struct Log {
    cluster: ClusterId,
    /// Each comes after those that it had seen.
    records: IndexMap<RecordId, Held>,
    encoded: Vec<u8>,
    /// The records that no other has seen.
    heads: BTreeSet<RecordId>,
}

#[derive(Clone)]
struct Held {
    /// Where it is in the buffer.
    place: Range<usize>,
    /// The length of the longest chain of records before it.
    height: u32,
    is_admission: bool,
}

impl Log {
    pub fn empty(cluster: ClusterId) -> Self {
        Self { cluster, records: IndexMap::new(), encoded: Vec::new(), heads: BTreeSet::new() }
    }

    /// A new cluster of one.
    pub fn found(founder: &Identity, name: &str, nonce: u64) -> Result<Self, RecordError> {
        let mut log = Self::empty(ClusterId::new(founder.id(), nonce));
        log.sign(founder, &Change::Found { name: name.into(), nonce })?;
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

    pub fn holds(&self, id: &RecordId) -> bool {
        self.records.contains_key(id)
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn includes(&self, other: &Self) -> bool {
        other.heads.iter().all(|head| self.holds(head))
    }

    pub fn ids(&self) -> impl Iterator<Item = RecordId> {
        self.records.keys().copied()
    }

    fn decode(&self, (id, held): (&RecordId, &Held)) -> Record {
        Record::decode(*id, &self.encoded[held.place.clone()]).expect("it was decoded before")
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.records_but(|_| false)
    }

    pub fn records_but(
        &self,
        is_known: impl Fn(&RecordId) -> bool,
    ) -> impl Iterator<Item = Record> {
        self.records.iter().filter(move |(id, _)| !is_known(id)).map(|it| self.decode(it))
    }

    /// The records in an order that every holder of them agrees on, and in which each comes
    /// after those that it had seen.
    pub fn in_agreed_order(&self) -> Vec<Record> {
        let order = self.records.iter().sorted_unstable_by_key(|(id, held)| (held.height, **id));
        order.map(|it| self.decode(it)).collect()
    }

    pub fn sign(&mut self, identity: &Identity, change: &Change) -> Result<Record, RecordError> {
        let record =
            Record::sign(identity, self.cluster, self.heads.iter().copied().collect(), change)?;
        self.insert(&record);
        Ok(record)
    }

    /// Adds records that come in any order, and returns the new ones. One that had seen a record
    /// which is neither here nor among them is left out.
    pub fn merge(&mut self, mut records: Vec<Record>) -> Vec<Record> {
        let mut added = Vec::new();
        records.retain(|record| record.cluster == self.cluster && !self.holds(&record.id));
        loop {
            let before = added.len();
            added.extend(records.extract_if(.., |record| self.insert(record)));
            if added.len() == before {
                return added;
            }
        }
    }

    fn insert(&mut self, record: &Record) -> bool {
        let height = record
            .seen
            .iter()
            .try_fold(0, |height, id| Some((self.records.get(id)?.height + 1).max(height)));
        let Some(height) = height.filter(|_| !self.holds(&record.id)) else { return false };
        self.heads.retain(|head| !record.seen.contains(head));
        self.heads.insert(record.id);
        let place = self.encoded.len()..self.encoded.len() + record.bytes().len();
        let is_admission = matches!(record.change, Change::Admit { .. });
        self.encoded.extend(record.bytes());
        self.records.insert(record.id, Held { place, height, is_admission });
        true
    }

    /// The admission of `node`, that of its issuer, and so on towards the founder.
    pub fn credentials(&self, node: NodeId) -> Vec<Record> {
        let admissions = self.records.iter().filter(|(_, held)| held.is_admission);
        let admissions = admissions.map(|it| self.decode(it)).collect_vec();
        let admission = |node| {
            admissions.iter().find(|record| matches!(record.change, Change::Admit { node: admitted, .. } if admitted == node))
        };
        std::iter::successors(admission(node), |record| admission(record.signer))
            .take(MAX_CREDENTIALS)
            .cloned()
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredLog {
    cluster: ClusterId,
    records: Vec<Vec<u8>>,
}

impl Stored for StoredLog {
    const FILE: &str = "members";
    const MAGIC: [u8; 8] = *b"GLNC-MEM";
    const VERSION: u32 = 1;
    const REMEDY: &str = "move that one file aside, then start with the same --name and with --join and any invite of the cluster";
}

impl StoredLog {
    pub fn new(log: &Log) -> Self {
        Self {
            cluster: log.cluster,
            records: log
                .records
                .values()
                .map(|held| log.encoded[held.place.clone()].to_vec())
                .collect(),
        }
    }

    pub fn open(self) -> Result<Log, RecordError> {
        let mut log = Log::empty(self.cluster);
        log.merge(
            self.records.iter().map(|bytes| Record::verify(bytes)).collect::<Result<_, _>>()?,
        );
        Ok(log)
    }
}
