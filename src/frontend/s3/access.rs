//! Authenticates and authorizes S3 requests.
//!
//! An access key may do anything in its own bucket, and nothing in any other. The key is read from
//! the store for every request, so revoking it takes effect on all nodes at once.

use std::collections::HashMap;
use std::sync::Arc;

use hyper::header::{HeaderName, HeaderValue};
use hyper::{HeaderMap, Uri, header};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Request, S3Result, s3_error};

use super::allow_list::{AllowedOperation, BodyKind};
use super::request_xml::BodyCopy;
use super::to_s3_error;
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
    pub fn new(door: NodeHandle) -> Self {
        Self { node: door, bucket_by_key_id: Arc::default() }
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
        let key = self
            .node
            .store()
            .find_access_key(id)
            .await
            .map_err(|error| unavailable(error.to_string()))?;
        let key =
            key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such access key"))?;
        self.bucket_by_key_id.lock().insert(key.id, key.bucket);
        Ok(key.secret.into())
    }
}

#[async_trait::async_trait]
impl S3Access for AccessControl {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let own = request
            .credentials()
            .and_then(|it| self.bucket_by_key_id.lock().get(&it.access_key).cloned());
        let own = own.ok_or_else(|| {
            s3_error!(AccessDenied, "sign the request; `glance key create` makes a key")
        })?;
        check_headers_are_signed(request.headers(), request.uri())?;
        if let Some(bucket) = request.s3_path().get_bucket_name() {
            if bucket != own {
                return Err(s3_error!(AccessDenied, "this key is for the bucket {own}"));
            }
            if request.s3_op().name() != "CreateBucket"
                && self.node.store().find_bucket(bucket).await.map_err(to_s3_error)?.is_none()
            {
                return Err(s3_error!(NoSuchBucket, "the bucket has been deleted"));
            }
        }
        let operation = AllowedOperation::find(request.s3_op().name())?;
        operation.check(request.uri(), request.headers())?;
        if operation.body == BodyKind::Xml
            && let Some(copy) = request.extensions_mut().get::<BodyCopy>()
        {
            copy.enable();
        }
        request.extensions_mut().insert(AuthorizedBucket(own));
        Ok(())
    }
}

pub fn query_parameters(uri: &Uri) -> impl Iterator<Item = (String, String)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = uri.query().unwrap_or_default().split('&');
    pairs
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(move |(name, value)| (decode(name), decode(value)))
}

pub fn query_parameter(uri: &Uri, name: &str) -> Option<String> {
    query_parameters(uri).find(|(given, _)| given == name).map(|(_, value)| value)
}

pub fn parse_header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((name.parse().ok()?, value.parse().ok()?))
}

/// Returns the query parameters whose names start with `prefix`, as headers. Some libraries move
/// `x-amz-…` headers into the query when they presign a URL.
fn headers_in_query(uri: &Uri, prefix: &str) -> HeaderMap {
    let headers = query_parameters(uri).filter_map(|(name, value)| parse_header(&name, &value));
    headers.filter(|(name, _)| name.as_str().starts_with(prefix)).collect()
}

/// Returns the request's headers, together with any user metadata in the query of a presigned URL.
pub fn headers_with_query_metadata<T>(request: &S3Request<T>) -> HeaderMap {
    let mut headers = request.headers.clone();
    if query_parameter(&request.uri, "X-Amz-Signature").is_some() {
        headers.extend(headers_in_query(&request.uri, "x-amz-meta-"));
    }
    headers
}

/// Rejects a request that has an `x-amz-…` header which its signature does not cover. Otherwise,
/// anyone with a presigned PUT could add a header that turns it into a copy of any object.
fn check_headers_are_signed(headers: &HeaderMap, uri: &Uri) -> S3Result<()> {
    if headers.get(header::AUTHORIZATION).is_some_and(|it| it.as_bytes().starts_with(b"AWS ")) {
        // s3s does not check the date of a version 2 signature, so it could be replayed at any
        // later time.
        return Err(s3_error!(InvalidRequest, "sign with AWS4-HMAC-SHA256, and not version 2"));
    }
    let in_header = || {
        let given = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
        Some(given.split_once("SignedHeaders=")?.1.split(',').next()?.to_owned())
    };
    let signed = match query_parameter(uri, "X-Amz-Signature") {
        Some(_) => query_parameter(uri, "X-Amz-SignedHeaders"),
        None => in_header(),
    };
    // A presigned URL of version 2 has no list of signed headers, because it signs all the
    // `x-amz-…` ones.
    let Some(signed) = signed else { return Ok(()) };
    let is_loose = |name: &&str| {
        name.starts_with("x-amz-")
            && *name != "x-amz-content-sha256"
            && !signed.split(';').any(|it| it.trim() == *name)
    };
    let loose = headers.keys().map(|name| name.as_str()).find(is_loose);
    loose.map_or(Ok(()), |name| Err(s3_error!(AccessDenied, "the header {name} is not signed")))
}
