//! S3's access keys. Each is a hidden object, so every node sees a key as soon as it is created or
//! revoked.

use std::sync::Arc;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use futures::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::buckets::BucketStore;
use super::objects::StoreClient;
use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;
use crate::store::model::{ClusterView, ObjectContent, ObjectKey, ObjectRecord, StoreError};

/// The number of characters in the id of an access key, including [`ID_PREFIX`].
const ID_LENGTH: usize = 20;
const ID_PREFIX: &str = "GL";

/// The credentials with which an S3 client may use one bucket.
#[derive(Clone, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub secret: String,
    pub bucket: String,
    /// When the key was created, in microseconds since 1970.
    pub created: u64,
}

impl FirstVersion for AccessKey {}

impl Stored for AccessKey {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-S3K";
    const REMEDY: &str = "revoke the key, and create another";
}

/// Creates, looks up and revokes S3 access keys.
pub struct AccessKeyStore {
    cluster: Arc<ClusterView>,
    client: Arc<StoreClient>,
    buckets: BucketStore,
}

/// Returns the hidden key under which the access key with this id is stored.
fn hidden_key_for_id(id: &str) -> ObjectKey {
    ObjectKey::new_hidden("keys", &[id.as_bytes()])
}

impl AccessKeyStore {
    pub(in crate::store) fn new(
        cluster: Arc<ClusterView>,
        client: Arc<StoreClient>,
        buckets: BucketStore,
    ) -> Self {
        Self { cluster, client, buckets }
    }

    /// Creates an access key for a bucket, and the bucket too if it does not exist.
    pub async fn create(&self, bucket: String) -> Result<AccessKey, StoreError> {
        if !s3s::path::check_bucket_name(&bucket) {
            return Err(StoreError::Failed(format!(
                "S3 does not allow {bucket:?} as a bucket's name; use 3 to 63 lower-case letters, \
                 digits, dots and dashes"
            )));
        }
        self.buckets.create_if_absent(&bucket).await?;
        let random_text = BASE32_NOPAD.encode(&rand::random::<[u8; 12]>());
        let id = format!("{ID_PREFIX}{}", &random_text[..ID_LENGTH - ID_PREFIX.len()]);
        let secret = HEXLOWER.encode(&rand::random::<[u8; 20]>());
        let key = AccessKey { id, secret, bucket, created: self.cluster.environment.now_micros() };
        self.client
            .put(hidden_key_for_id(&key.id), stream::iter([Ok(envelope::encode_envelope(&key))]))
            .await?;
        Ok(key)
    }

    /// Returns the access key with this id, or `None` if there is none.
    pub async fn find(&self, id: &str) -> Result<Option<AccessKey>, StoreError> {
        let Some(record) = self.find_record(id).await? else { return Ok(None) };
        let ObjectContent::Inline(bytes) = record.content else { return Ok(None) };
        envelope::decode_envelope(&bytes, id.as_ref()).map(Some).map_err(StoreError::failed)
    }

    /// Returns all access keys by bucket and then by age, with their secrets left empty.
    pub async fn list(&self) -> Result<Vec<AccessKey>, StoreError> {
        let prefix = hidden_key_for_id("").as_bytes().to_vec();
        let mut keys = Vec::new();
        for listed in self.client.list(prefix.clone(), Vec::new()).try_concat().await? {
            let id = String::from_utf8_lossy(&listed.key.as_bytes()[prefix.len()..]);
            if let Some(key) = self.find(&id).await? {
                keys.push(AccessKey { secret: String::new(), ..key });
            }
        }
        keys.sort_by_key(|key| (key.bucket.clone(), key.created));
        Ok(keys)
    }

    pub async fn revoke(&self, id: &str) -> Result<(), StoreError> {
        let Some(record) = self.find_record(id).await? else {
            return Err(StoreError::failed(
                "there is no such access key; `glance key list` shows them",
            ));
        };
        self.client.write_tombstone(&record).await
    }

    async fn find_record(&self, id: &str) -> Result<Option<ObjectRecord>, StoreError> {
        if id.len() != ID_LENGTH {
            return Ok(None);
        }
        self.client.find_record(&hidden_key_for_id(id)).await
    }
}
