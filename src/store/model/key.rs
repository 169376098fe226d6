//! The keys under which objects are stored.
//!
//! A user's key is `bucket/name`. The store keeps its own data, such as S3 access keys and the
//! parts of multipart uploads, under *hidden* keys, which begin with a zero byte.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::store::placement::PlacementHash;

const MAX_KEY_BYTES: usize = 1088;
/// A hidden key may be longer than a user's key, because it may contain one.
const MAX_HIDDEN_KEY_BYTES: usize = MAX_KEY_BYTES + 64;
/// The kind of hidden key under which the parts of multipart uploads are stored.
const PART_KEY_KIND: &str = "parts";

/// The key of an object, `bucket/name`. It may hold any bytes, and never becomes part of a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct ObjectKey(Vec<u8>);

/// Why some bytes are not a valid key for an object.
#[derive(Debug, thiserror::Error)]
pub enum ObjectKeyError {
    #[error("a key may have at most {MAX_KEY_BYTES} bytes; shorten it")]
    TooLong,
    #[error("{:?} is not a key; write it like bucket/name", crate::base::path::as_std_path(.0))]
    NotBucketAndName(Vec<u8>),
}

/// Identifies one part among all the multipart uploads of one object.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PartId {
    pub multipart_upload_id: u128,
    pub number: u16,
}

impl ObjectKey {
    /// Every hidden key sorts before these bytes, and every other key after them.
    pub(in crate::store) const HIDDEN_KEYS_UPPER_BOUND: &[u8] = b"\0\xff";

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Returns the hash that decides which nodes store the record under this key.
    pub fn placement_hash(&self) -> PlacementHash {
        PlacementHash::of(&self.0)
    }

    /// Builds a key that listings of users' objects omit, and that no command line can spell.
    pub fn new_hidden(kind: &str, pieces: &[&[u8]]) -> Self {
        Self([b"\0", kind.as_bytes(), b"/", &pieces.concat()].concat())
    }

    /// Returns the hidden key of one part of this object. The keys of the parts of one multipart
    /// upload differ only in their last two bytes.
    pub fn part_key(&self, part: PartId) -> Self {
        let upload = part.multipart_upload_id.to_be_bytes();
        let number = part.number.to_be_bytes();
        Self::new_hidden(PART_KEY_KIND, &[self.as_bytes(), &upload, &number])
    }

    /// Splits the key of a part into its object's key and its id. Returns `None` for other keys.
    pub fn split_part_key(&self) -> Option<(Self, PartId)> {
        let prefix = Self::new_hidden(PART_KEY_KIND, &[]);
        let rest = self.as_bytes().strip_prefix(prefix.as_bytes())?;
        let (rest, number) = rest.split_last_chunk()?;
        let (object_key, upload) = rest.split_last_chunk()?;
        let object_key = Self::try_from(object_key.to_vec()).ok()?;
        let part = PartId {
            multipart_upload_id: u128::from_be_bytes(*upload),
            number: u16::from_be_bytes(*number),
        };
        Some((object_key, part))
    }

    /// Returns the key of the object that this part belongs to, or `None` if this is not a part's
    /// key.
    pub(in crate::store) fn object_key_of_part(&self) -> Option<Self> {
        self.split_part_key().map(|(object_key, _)| object_key)
    }
}

impl TryFrom<Vec<u8>> for ObjectKey {
    type Error = ObjectKeyError;

    fn try_from(bytes: Vec<u8>) -> Result<Self, ObjectKeyError> {
        let is_hidden = bytes.starts_with(&[0]);
        let max_length = if is_hidden { MAX_HIDDEN_KEY_BYTES } else { MAX_KEY_BYTES };
        if bytes.len() > max_length {
            return Err(ObjectKeyError::TooLong);
        }
        match memchr::memchr(b'/', &bytes) {
            Some(slash) if slash > 0 && slash + 1 < bytes.len() => Ok(Self(bytes)),
            _ => Err(ObjectKeyError::NotBucketAndName(bytes)),
        }
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}", crate::base::path::as_std_path(&self.0))
    }
}
