//! The state that all S3 operations share, and the conversions between the types of the object
//! store and those of the S3 API.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use s3s::dto::Timestamp;
use s3s::{S3Error, S3Response, S3Result, s3_error};
use tokio::sync::Semaphore;

use crate::store::{ObjectKey, ObjectRecord, Store, StoreError};

/// The most large uploads, and the most large downloads, that run at once. Each uses about 50 MiB of
/// memory, so further ones wait.
const MAX_LARGE_TRANSFERS: usize = 16;
/// The size above which an upload or a download counts against [`MAX_LARGE_TRANSFERS`].
const LARGE_TRANSFER_THRESHOLD_BYTES: u64 = 1 << 20;
/// The most objects or parts that one request removes from the store at the same time.
pub const MAX_CONCURRENT_REMOVALS: usize = 32;
/// The latest time that is reported, in seconds since 1970. It keeps a corrupt time within the years
/// that an HTTP date can express.
const MAX_TIMESTAMP_SECONDS: u64 = 1 << 37;

/// The response to an S3 operation, or the error to send in its place.
pub type OperationResult<T> = S3Result<S3Response<T>>;

/// Serves S3 operations from the object store.
pub struct S3Backend {
    pub store: Arc<Store>,
    pub large_upload_permits: Semaphore,
    pub large_download_permits: Arc<Semaphore>,
}

impl S3Backend {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            large_upload_permits: Semaphore::new(MAX_LARGE_TRANSFERS),
            large_download_permits: Arc::new(Semaphore::new(MAX_LARGE_TRANSFERS)),
        }
    }

    /// Returns the record of an object, or the error `NoSuchKey` if there is no such object.
    pub async fn get_record(&self, bucket: &str, name: &str) -> S3Result<ObjectRecord> {
        let key = object_key(bucket, name)?;
        self.store.client.get_record(&key).await.map_err(to_s3_error)
    }

    /// Removes an object. As in S3, it is not an error if the object does not exist.
    pub async fn remove_if_present(&self, key: ObjectKey) -> S3Result<()> {
        match self.store.client.remove(key).await {
            Err(StoreError::NotFound(_)) => Ok(()),
            other => other.map_err(to_s3_error),
        }
    }
}

/// Returns how many permits a transfer of this length must hold: one if it is large, or else none.
pub fn permits_needed_for_transfer(length: u64) -> u32 {
    u32::from(length > LARGE_TRANSFER_THRESHOLD_BYTES)
}

pub fn to_s3_error(error: impl Into<StoreError>) -> S3Error {
    match error.into() {
        StoreError::NotFound(_) => s3_error!(NoSuchKey, "the key does not exist"),
        other => s3_error!(ServiceUnavailable, "{other}"),
    }
}

/// Returns the store's key for the object `name` in `bucket`.
pub fn object_key(bucket: &str, name: &str) -> S3Result<ObjectKey> {
    ObjectKey::try_from(format!("{bucket}/{name}").into_bytes())
        .map_err(|reason| s3_error!(InvalidArgument, "{reason}"))
}

/// Converts microseconds since 1970 to a timestamp in whole seconds. HTTP dates have no fractions,
/// so a time that a client sends back in a condition then compares equal.
pub fn to_timestamp(micros: u64) -> Timestamp {
    let seconds = (micros / 1_000_000).min(MAX_TIMESTAMP_SECONDS);
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).into()
}
