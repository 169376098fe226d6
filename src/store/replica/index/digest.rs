//! A small digest of a set of records. Comparing the digest of a salvaged index with the one from
//! before the damage shows which keys may have the wrong record.
//!
//! The digest is an invertible Bloom lookup table with one hash function. Each key falls in one of
//! 256 buckets, and a bucket holds the XOR of its records' fingerprints. Where two digests differ
//! by a single record, the difference is that record's fingerprint, which gives the hash of its
//! key.

use std::collections::BTreeMap;
use std::ops::BitXor;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const BUCKET_COUNT: usize = 256;

/// The fingerprint of one record, or the XOR of several.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct RecordFingerprint {
    #[serde(with = "postcard::fixint::le")]
    key_hash: u64,
    #[serde(with = "postcard::fixint::le")]
    value_hash: u64,
    /// A hash of the other two fields. It no longer matches them after several fingerprints are
    /// XORed.
    #[serde(with = "postcard::fixint::le")]
    checksum: u64,
}

impl RecordFingerprint {
    pub fn of(key: &[u8], value: &[u8]) -> Self {
        Self::from_hashes(xxh3_64(key), xxh3_64(value))
    }

    fn from_hashes(key: u64, value: u64) -> Self {
        Self {
            key_hash: key,
            value_hash: value,
            checksum: xxh3_64_with_seed(&key.to_le_bytes(), value),
        }
    }

    /// Returns the hash of the key, if this is the fingerprint of exactly one record.
    fn key_hash_if_single_record(self) -> Option<u64> {
        (self == Self::from_hashes(self.key_hash, self.value_hash)).then_some(self.key_hash)
    }
}

impl BitXor for RecordFingerprint {
    type Output = Self;

    fn bitxor(self, other: Self) -> Self {
        Self {
            key_hash: self.key_hash ^ other.key_hash,
            value_hash: self.value_hash ^ other.value_hash,
            checksum: self.checksum ^ other.checksum,
        }
    }
}

fn bucket_of(key_hash: u64) -> u8 {
    key_hash as u8
}

/// The XOR of the fingerprints of all records in a set, for each bucket of keys.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecordSetDigest(Vec<RecordFingerprint>);

impl Default for RecordSetDigest {
    fn default() -> Self {
        Self(vec![RecordFingerprint::default(); BUCKET_COUNT])
    }
}

impl RecordSetDigest {
    pub fn has_all_buckets(&self) -> bool {
        self.0.len() == BUCKET_COUNT
    }

    /// Adds a record to the digest, or takes it out if it was added before.
    pub fn add_or_remove_record(&mut self, record: RecordFingerprint) {
        let sum = &mut self.0[usize::from(bucket_of(record.key_hash))];
        *sum = *sum ^ record;
    }

    fn bucket_xor(&self, bucket: u8) -> RecordFingerprint {
        self.0[usize::from(bucket)]
    }
}

/// The keys whose latest records a rebuilt index may lack (its *gaps*), by the digest's bucket that
/// they fall in.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PossiblyLostKeys(BTreeMap<u8, DamagedBucket>);

/// One bucket of keys in which a rebuilt index differs from the index before the damage.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct DamagedBucket {
    /// The hash of the only key that is affected. `None` means any key in the bucket.
    only_affected_key_hash: Option<u64>,
    /// The XOR of the bucket's fingerprints before the damage, if that is known.
    xor_before_damage: Option<RecordFingerprint>,
    /// The XOR of the bucket's fingerprints in the rebuilt index. It shows whether the bucket has
    /// been written to since.
    xor_after_rebuild: RecordFingerprint,
}

impl PossiblyLostKeys {
    /// Returns the set of all keys, for an index that may have lost any record.
    pub fn all_keys() -> Self {
        Self((0..=u8::MAX).map(|bucket| (bucket, DamagedBucket::default())).collect())
    }

    /// Finds the keys whose records may be lost, by comparing the digest of what the index `held`
    /// with that of what was `salvaged`. `earlier` are the keys that were already in doubt before
    /// this damage.
    pub fn from_digest_difference(
        held: &RecordSetDigest,
        earlier: &Self,
        salvaged: &RecordSetDigest,
    ) -> Self {
        let mut gaps = BTreeMap::new();
        for bucket in 0..=u8::MAX {
            let expected = match earlier.0.get(&bucket) {
                None => Some(held.bucket_xor(bucket)),
                Some(gap) if gap.xor_after_rebuild == held.bucket_xor(bucket) => {
                    gap.xor_before_damage
                }
                // The bucket has been written to while still damaged from before, so its right
                // content is unknown.
                Some(_) => None,
            };
            let found = salvaged.bucket_xor(bucket);
            if expected != Some(found) {
                let key =
                    expected.and_then(|expected| (expected ^ found).key_hash_if_single_record());
                gaps.insert(
                    bucket,
                    DamagedBucket {
                        only_affected_key_hash: key,
                        xor_before_damage: expected,
                        ..DamagedBucket::default()
                    },
                );
            }
        }
        Self(gaps)
    }

    /// Narrows the damage in a bucket to one key, if `record` was salvaged in place of another
    /// version of itself.
    pub fn narrow_bucket_to_one_key(
        &mut self,
        salvaged: &RecordSetDigest,
        record: RecordFingerprint,
    ) {
        let bucket = bucket_of(record.key_hash);
        if let Some(gap) = self.0.get_mut(&bucket)
            && let Some(expected) = gap.xor_before_damage
            && (expected ^ salvaged.bucket_xor(bucket) ^ record).key_hash_if_single_record()
                == Some(record.key_hash)
        {
            gap.only_affected_key_hash = Some(record.key_hash);
        }
    }

    /// Remembers what each damaged bucket holds in the index that has just been rebuilt.
    pub fn record_rebuilt_digest(&mut self, rebuilt: &RecordSetDigest) {
        for (bucket, gap) in &mut self.0 {
            gap.xor_after_rebuild = rebuilt.bucket_xor(*bucket);
        }
    }

    /// Forgets the damaged buckets that hold again exactly what they held before the damage.
    pub fn remove_restored_buckets(&mut self, current: &RecordSetDigest) {
        self.0.retain(|bucket, gap| gap.xor_before_damage != Some(current.bucket_xor(*bucket)));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns whether the index may lack the latest record of this key.
    pub fn contains(&self, key: &[u8]) -> bool {
        let hash = xxh3_64(key);
        self.0
            .get(&bucket_of(hash))
            .is_some_and(|gap| gap.only_affected_key_hash.is_none_or(|lost| lost == hash))
    }
}
