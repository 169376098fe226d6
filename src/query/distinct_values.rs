//! The set of values behind `COUNT(DISTINCT …)`.
//!
//! Sets from different threads and nodes merge by union, so a value that several have seen counts
//! once. Each value is kept as a digest of 16 bytes, so that millions of paths fit in memory.

use foldhash::HashSet;

use super::Value;
use super::rows::pack_value;

/// Stands for one value. A short value is held whole: it is packed, and padded with zeros. For a
/// longer one this is [`HASHED_VALUE_TAG`] and 120 bits of the BLAKE3 hash of the packed value. The
/// chance that any two of ten million values share those bits is below 10⁻²².
///
/// Nodes exchange digests, so their definition cannot change.
pub type ValueDigest = [u8; 16];

/// The first byte of a hashed digest. No packed value begins with it.
const HASHED_VALUE_TAG: u8 = 0xff;

/// The different values, other than NULL, that an expression has had in one group.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DistinctValues(HashSet<ValueDigest>);

impl DistinctValues {
    pub fn insert(&mut self, value: &Value<'_>) {
        if !value.is_null() {
            self.0.insert(digest_of(value));
        }
    }

    pub fn insert_digests(&mut self, digests: impl IntoIterator<Item = ValueDigest>) {
        // `extend` would reserve room for all of them, although most may be in the set already.
        for digest in digests {
            self.0.insert(digest);
        }
    }

    pub fn digests(&self) -> impl ExactSizeIterator<Item = ValueDigest> {
        self.0.iter().copied()
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// Returns roughly how much memory the set has allocated. Its hash table has a control byte for
    /// each slot, and keeps one slot in eight free.
    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * (size_of::<ValueDigest>() + 1) * 8 / 7
    }
}

fn digest_of(value: &Value<'_>) -> ValueDigest {
    let mut digest = ValueDigest::default();
    let mut packed = Vec::with_capacity(digest.len() + value.as_text().map_or(0, <[u8]>::len));
    pack_value(value, &mut packed);
    if let Some(start) = digest.get_mut(..packed.len()) {
        start.copy_from_slice(&packed);
    } else {
        digest[0] = HASHED_VALUE_TAG;
        blake3::Hasher::new().update(&packed).finalize_xof().fill(&mut digest[1..]);
    }
    digest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_differ_only_in_their_length_or_type_are_distinct() {
        let mut values = DistinctValues::default();
        for _ in 0..2 {
            for length in 0..40 {
                values.insert(&Value::text(vec![0; length]));
            }
            for other in [Value::Int(0), Value::Int(i128::MAX), Value::Float(0.5), Value::Null] {
                values.insert(&other);
            }
        }
        assert_eq!(values.count(), 43);
    }
}
