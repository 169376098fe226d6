//! S3's buckets. Each is an empty hidden object, so every node sees a bucket as soon as it is
//! created.

use std::sync::Arc;

use futures::stream;

use super::objects::StoreClient;
use crate::store::model::{ObjectKey, ObjectRecord, StoreError};

/// Creates and looks up S3 buckets.
#[derive(Clone)]
pub struct BucketStore {
    client: Arc<StoreClient>,
}

fn hidden_key_for_bucket(name: &str) -> ObjectKey {
    ObjectKey::new_hidden("buckets", &[name.as_bytes()])
}

impl BucketStore {
    pub(in crate::store) fn new(client: Arc<StoreClient>) -> Self {
        Self { client }
    }

    /// Returns the record of a bucket, which says when it was created, or `None` if it does not
    /// exist.
    pub async fn find_record(&self, name: &str) -> Result<Option<ObjectRecord>, StoreError> {
        self.client.find_record(&hidden_key_for_bucket(name)).await
    }

    /// Creates a bucket, unless it exists already.
    pub async fn create_if_absent(&self, name: &str) -> Result<(), StoreError> {
        if self.find_record(name).await?.is_some() {
            return Ok(());
        }
        self.client.put(hidden_key_for_bucket(name), stream::empty()).await
    }
}
