//! S3's keys and buckets. They are hidden objects, so every node sees a change as soon as it is made.

use std::sync::Arc;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use futures::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;
use crate::store::model::object::ObjectContent;
use crate::store::{ObjectKey, ObjectRecord, Store, StoreError};

#[derive(Clone, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub secret: String,
    pub bucket: String,
    /// In microseconds since 1970.
    pub created: u64,
}

impl FirstVersion for AccessKey {}

impl Stored for AccessKey {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-S3K";
    const REMEDY: &str = "revoke the key, and create another";
}

const ID_LENGTH: usize = 20;

fn place_of_key(id: &str) -> Option<ObjectKey> {
    (id.len() == ID_LENGTH).then(|| ObjectKey::hidden("keys", &[id.as_bytes()]))
}

fn place_of_bucket(name: &str) -> ObjectKey {
    ObjectKey::hidden("buckets", &[name.as_bytes()])
}

impl Store {
    pub async fn find_record(
        self: &Arc<Self>,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, StoreError> {
        match self.get_record(key).await {
            Err(StoreError::NotFound(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// It makes the bucket too, if need be.
    pub async fn create_access_key(
        self: &Arc<Self>,
        bucket: String,
    ) -> Result<AccessKey, StoreError> {
        if !s3s::path::check_bucket_name(&bucket) {
            return Err(format!(
                "S3 does not allow {bucket:?} as a bucket's name; use 3 to 63 lower-case letters, digits, dots and dashes"
            )
            .into());
        }
        self.create_bucket(&bucket).await?;
        let id =
            format!("GL{}", &BASE32_NOPAD.encode(&rand::random::<[u8; 12]>())[..ID_LENGTH - 2]);
        let secret = HEXLOWER.encode(&rand::random::<[u8; 20]>());
        let key = AccessKey { id, secret, bucket, created: self.world.now_micros() };
        let place = ObjectKey::hidden("keys", &[key.id.as_bytes()]);
        self.put(place, stream::iter([Ok(envelope::seal(&key))])).await.map(|()| key)
    }

    pub async fn find_access_key(
        self: &Arc<Self>,
        id: &str,
    ) -> Result<Option<AccessKey>, StoreError> {
        let Some(place) = place_of_key(id) else { return Ok(None) };
        let Some(ObjectRecord { content: ObjectContent::Inline(bytes), .. }) =
            self.find_record(&place).await?
        else {
            return Ok(None);
        };
        Ok(Some(envelope::unseal(&bytes, id.as_ref()).map_err(|error| error.to_string())?))
    }

    /// Without their secrets.
    pub async fn list_access_keys(self: &Arc<Self>) -> Result<Vec<AccessKey>, StoreError> {
        let (prefix, mut keys) = (ObjectKey::hidden("keys", &[]).as_bytes().to_vec(), Vec::new());
        for listed in self.list(prefix.clone(), Vec::new()).try_concat().await? {
            let key = self
                .find_access_key(&String::from_utf8_lossy(&listed.key.as_bytes()[prefix.len()..]))
                .await?;
            keys.extend(key.map(|key| AccessKey { secret: String::new(), ..key }));
        }
        keys.sort_by(|a, b| (&a.bucket, a.created).cmp(&(&b.bucket, b.created)));
        Ok(keys)
    }

    pub async fn revoke_access_key(self: &Arc<Self>, id: &str) -> Result<(), StoreError> {
        let unknown = || "there is no such access key; `glance key list` shows them".to_string();
        let record = self.find_record(&place_of_key(id).ok_or_else(unknown)?).await?;
        Ok(self.write_tombstone(&record.ok_or_else(unknown)?).await?)
    }

    /// Its record, which says when it was made.
    pub async fn find_bucket(
        self: &Arc<Self>,
        name: &str,
    ) -> Result<Option<ObjectRecord>, StoreError> {
        self.find_record(&place_of_bucket(name)).await
    }

    pub async fn create_bucket(self: &Arc<Self>, name: &str) -> Result<(), StoreError> {
        match self.find_bucket(name).await? {
            Some(_) => Ok(()),
            None => self.put(place_of_bucket(name), stream::empty()).await,
        }
    }
}
