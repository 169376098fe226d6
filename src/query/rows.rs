//! Packs query values end to end into one buffer, so that a million rows need only one allocation.
//!
//! Each value is a tag byte and its payload, little-endian: 0 for NULL, 1 and an `i64`, 2 and an
//! `i128`, 3 and an `f64`, or 4, a `u32` length and that many bytes. Equal values pack to equal
//! bytes, so the packed form also serves as a group's key.

use super::Value;

const NULL_TAG: u8 = 0;
const INT_TAG: u8 = 1;
const WIDE_INT_TAG: u8 = 2;
const FLOAT_TAG: u8 = 3;
const TEXT_TAG: u8 = 4;

/// Appends a value to `into` in packed form: a tag byte for its type, and then its payload.
pub fn pack_value(value: &Value<'_>, into: &mut Vec<u8>) {
    let mut put = |tag, payload: &[u8]| {
        into.push(tag);
        into.extend_from_slice(payload);
    };
    match value {
        Value::Null => put(NULL_TAG, &[]),
        Value::Int(number) => match i64::try_from(*number) {
            Ok(narrow) => put(INT_TAG, &narrow.to_le_bytes()),
            Err(_) => put(WIDE_INT_TAG, &number.to_le_bytes()),
        },
        Value::Float(number) => put(FLOAT_TAG, &number.to_le_bytes()),
        Value::Text(text) => {
            put(TEXT_TAG, &(text.len() as u32).to_le_bytes());
            into.extend_from_slice(text);
        }
    }
}

/// An iterator over values that [`pack_value`] has serialized end to end. It stops at the end of
/// the bytes, or at the first malformed value.
pub struct PackedValueIter<'a>(pub &'a [u8]);

impl PackedValueIter<'_> {
    fn take_array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*head)
    }
}

impl<'a> Iterator for PackedValueIter<'a> {
    type Item = Value<'a>;

    fn next(&mut self) -> Option<Value<'a>> {
        Some(match self.take_array()? {
            [NULL_TAG] => Value::Null,
            [INT_TAG] => Value::Int(i64::from_le_bytes(self.take_array()?).into()),
            [WIDE_INT_TAG] => Value::Int(i128::from_le_bytes(self.take_array()?)),
            [FLOAT_TAG] => Value::from_f64(f64::from_le_bytes(self.take_array()?)),
            [TEXT_TAG] => {
                let length = u32::from_le_bytes(self.take_array()?) as usize;
                Value::borrowed_text(self.0.split_off(..length)?)
            }
            _ => return None,
        })
    }
}

/// A batch of rows that all have the same number of values, serialized end to end in one buffer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PackedRows {
    packed_bytes: Vec<u8>,
    len: usize,
}

impl PackedRows {
    /// Validates serialized rows from the network. Returns `None` unless the bytes contain only
    /// whole rows of `width` values.
    pub fn from_packed(packed: Vec<u8>, width: usize) -> Option<Self> {
        let mut rest = PackedValueIter(&packed);
        let mut value_count = 0_usize;
        while !rest.0.is_empty() {
            rest.next()?;
            value_count += 1;
        }
        let len = value_count.checked_div(width).unwrap_or(0);
        (len * width == value_count).then_some(Self { packed_bytes: packed, len })
    }

    pub fn into_packed(self) -> Vec<u8> {
        self.packed_bytes
    }

    /// Splits the serialized rows into chunks of whole rows. Each chunk ends with the first row
    /// that brings it to `length` bytes.
    pub fn into_chunks(self, length: usize) -> Vec<Vec<u8>> {
        if self.packed_bytes.len() <= length {
            return vec![self.packed_bytes];
        }
        let width = self.values().count() / self.len;
        let mut rest = PackedValueIter(&self.packed_bytes);
        let mut chunks = Vec::new();
        while !rest.0.is_empty() {
            let start = rest.0;
            let mut chunk_length = 0;
            // `nth` consumes one whole row.
            while chunk_length < length && rest.nth(width - 1).is_some() {
                chunk_length = start.len() - rest.0.len();
            }
            chunks.push(start[..chunk_length].into());
        }
        chunks
    }

    pub fn push<'a>(&mut self, row: impl IntoIterator<Item = Value<'a>>) {
        for value in row {
            pack_value(&value, &mut self.packed_bytes);
        }
        self.len += 1;
    }

    /// Moves the rows of `other` to the end, and leaves it empty for reuse.
    pub fn append(&mut self, other: &mut Self) {
        self.packed_bytes.append(&mut other.packed_bytes);
        self.len += std::mem::take(&mut other.len);
    }

    /// Keeps the first `len` rows.
    pub fn truncate(&mut self, len: usize, width: usize) {
        if len < self.len {
            let mut rest = PackedValueIter(&self.packed_bytes);
            rest.by_ref().take(len * width).for_each(drop);
            self.packed_bytes.truncate(self.packed_bytes.len() - rest.0.len());
            self.len = len;
        }
    }

    /// Iterates over the serialized bytes of each row.
    pub fn iter_packed(&self, width: usize) -> impl Iterator<Item = &[u8]> {
        let mut rest = PackedValueIter(&self.packed_bytes);
        (0..self.len).map(move |_| {
            let row = rest.0;
            rest.by_ref().take(width).for_each(drop);
            &row[..row.len() - rest.0.len()]
        })
    }

    pub fn retain(&mut self, width: usize, mut is_kept: impl FnMut(&[u8]) -> bool) {
        let kept: Vec<&[u8]> = self.iter_packed(width).filter(|row| is_kept(row)).collect();
        *self = Self { packed_bytes: kept.concat(), len: kept.len() };
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn byte_len(&self) -> usize {
        self.packed_bytes.len()
    }

    /// Iterates over every value of every row, in order.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        PackedValueIter(&self.packed_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_round_trip_and_truncated_rows_are_refused() {
        let row = [
            Value::Int(i128::MIN),
            Value::Null,
            Value::Float(0.5),
            Value::Int(-1),
            Value::text(*b"\xff\0"),
        ];
        let mut rows = PackedRows::default();
        rows.push(row.clone());
        let packed = rows.into_packed();

        let back = PackedRows::from_packed(packed.clone(), row.len()).unwrap();

        assert!(back.values().eq(row.clone()));
        for cut in 1..packed.len() {
            assert_eq!(PackedRows::from_packed(packed[..cut].to_vec(), row.len()), None);
        }
    }
}
