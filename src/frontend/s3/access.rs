//! Authenticates and authorizes S3 requests.
//!
//! An access key may do anything in its own bucket, and nothing in any other. The key is read from
//! the store for every request, so revoking it takes effect on all nodes at once.

use std::collections::HashMap;
use std::sync::Arc;

use hyper::{HeaderMap, Uri, header};
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use super::allow_list::{AllowedOperation, BodyKind};
use super::backend::to_s3_error;
use super::query_string::query_parameter;
use super::request_xml::RequestBodyRecorder;
use crate::daemon::NodeHandle;

/// The bucket of the access key that signed a request. It is passed to the operation in the
/// request's extensions.
#[derive(Clone)]
pub struct AuthorizedBucket(pub String);

/// Supplies `s3s` with the secret of each access key, and checks that each request is allowed.
#[derive(Clone)]
pub struct AccessControl {
    node: NodeHandle,
    /// The bucket of each access key that has been used. It is safe to cache, because a key's
    /// bucket never changes.
    bucket_by_key_id: Arc<Mutex<HashMap<String, String>>>,
}

impl AccessControl {
    pub fn new(node: NodeHandle) -> Self {
        Self { node, bucket_by_key_id: Arc::default() }
    }
}

#[async_trait::async_trait]
impl S3Auth for AccessControl {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        // The reason names nodes and the client is not authenticated yet, so the reason goes only
        // to the log.
        let unavailable = |reason: String| {
            tracing::debug!("cannot look up an S3 key: {reason:?}");
            s3_error!(ServiceUnavailable, "this node cannot reach the store; see `glance status`")
        };
        self.node.ensure_not_removed().map_err(|error| unavailable(error.to_string()))?;
        let store = self.node.store();
        let key =
            store.access_keys.find(id).await.map_err(|error| unavailable(error.to_string()))?;
        let key =
            key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such access key"))?;
        self.bucket_by_key_id.lock().insert(key.id, key.bucket);
        Ok(key.secret.into())
    }
}

#[async_trait::async_trait]
impl S3Access for AccessControl {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let key_id = request.credentials().map(|credentials| &credentials.access_key);
        let Some(own_bucket) = key_id.and_then(|id| self.bucket_by_key_id.lock().get(id).cloned())
        else {
            return Err(s3_error!(
                AccessDenied,
                "sign the request; `glance key create` makes a key"
            ));
        };
        check_headers_are_signed(request.headers(), request.uri())?;
        if let Some(bucket) = request.s3_path().get_bucket_name() {
            if bucket != own_bucket {
                return Err(s3_error!(AccessDenied, "this key is for the bucket {own_bucket}"));
            }
            if request.s3_op().name() != "CreateBucket"
                && self
                    .node
                    .store()
                    .buckets
                    .find_record(bucket)
                    .await
                    .map_err(to_s3_error)?
                    .is_none()
            {
                return Err(s3_error!(NoSuchBucket, "the bucket has been deleted"));
            }
        }
        let operation = AllowedOperation::find(request.s3_op().name())?;
        operation.reject_unsupported_request_parts(request.uri(), request.headers())?;
        if operation.body_kind == BodyKind::Xml
            && let Some(copy) = request.extensions_mut().get::<RequestBodyRecorder>()
        {
            copy.start_recording();
        }
        request.extensions_mut().insert(AuthorizedBucket(own_bucket));
        Ok(())
    }
}

/// Rejects a request that has an `x-amz-…` header which its signature does not cover. Otherwise,
/// anyone with a presigned PUT could add a header that turns it into a copy of any object.
fn check_headers_are_signed(headers: &HeaderMap, uri: &Uri) -> S3Result<()> {
    let authorization = headers.get(header::AUTHORIZATION);
    if authorization.is_some_and(|value| value.as_bytes().starts_with(b"AWS ")) {
        // s3s does not check the date of a version 2 signature, so it could be replayed at any
        // later time.
        return Err(s3_error!(InvalidRequest, "sign with AWS4-HMAC-SHA256, and not version 2"));
    }
    let signed_names = match query_parameter(uri, "X-Amz-Signature") {
        Some(_) => query_parameter(uri, "X-Amz-SignedHeaders"),
        None => signed_headers_in_authorization(headers),
    };
    // A presigned URL of version 2 has no list of signed headers, because it signs all the
    // `x-amz-…` ones.
    let Some(signed_names) = signed_names else { return Ok(()) };
    for name in headers.keys() {
        let name = name.as_str();
        let must_be_signed = name.starts_with("x-amz-") && name != "x-amz-content-sha256";
        if must_be_signed && !signed_names.split(';').any(|signed| signed.trim() == name) {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
    }
    Ok(())
}

/// Returns the semicolon-separated list of signed headers that the `Authorization` header gives.
fn signed_headers_in_authorization(headers: &HeaderMap) -> Option<String> {
    let authorization = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (_, rest) = authorization.split_once("SignedHeaders=")?;
    rest.split(',').next().map(String::from)
}
