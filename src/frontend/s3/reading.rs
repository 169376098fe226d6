//! The S3 operations `GetObject` and `HeadObject`, with byte ranges and conditional headers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use hyper::header::{self, HeaderValue};
use s3s::dto::{
    self, ETag, ETagCondition, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput,
    StreamingBlob, Timestamp, TimestampFormat,
};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::backend::{
    OperationResult, S3Backend, permits_needed_for_transfer, to_s3_error, to_timestamp,
};
use super::metadata::filter_stored_headers;
use super::{checksums, query_string};
use crate::store::ObjectRecord;

/// The response headers that a `response-…` query parameter may override.
const OVERRIDABLE_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

/// Lets `Bytes` own a shared block of an object without copying it.
struct SharedBlock(Arc<Vec<u8>>);

impl AsRef<[u8]> for SharedBlock {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Checks `If-Match` and the other conditional headers, whose names have `prefix` in front.
/// `unchanged` is the error code for a failed `If-None-Match` or `If-Modified-Since`.
pub fn check_conditional_headers(
    record: &ObjectRecord,
    headers: &HeaderMap,
    prefix: &str,
    unchanged: S3ErrorCode,
) -> S3Result<()> {
    let etag = record.etag();
    let modified = to_timestamp(record.modified);
    // Each of these closures returns `None` if the request has no usable header of that name.
    let header_text = |name: &str| headers.get(format!("{prefix}{name}"))?.to_str().ok();
    let etag_matches = |name| Some(etag_list_matches(header_text(name)?, &etag));
    let is_unmodified_since = |name| {
        let since = Timestamp::parse(TimestampFormat::HttpDate, header_text(name)?).ok()?;
        Some(modified <= since)
    };
    if etag_matches("if-match").or(is_unmodified_since("if-unmodified-since")) == Some(false) {
        return Err(s3_error!(PreconditionFailed, "the object has changed"));
    }
    if etag_matches("if-none-match").or(is_unmodified_since("if-modified-since")) == Some(true) {
        let mut error_headers = HeaderMap::new();
        if let Ok(value) = ETag::Strong(etag).to_http_header() {
            error_headers.insert(header::ETAG, value);
        }
        let mut error = S3Error::new(unchanged);
        error.set_headers(error_headers);
        return Err(error);
    }
    Ok(())
}

/// Returns whether a comma-separated list of ETags contains `etag` or the wildcard `*`.
fn etag_list_matches(list: &str, etag: &str) -> bool {
    let mut conditions =
        list.split(',').filter_map(|item| item.trim().parse::<ETagCondition>().ok());
    conditions.any(|condition| condition.as_etag().is_none_or(|listed| listed.value() == etag))
}

/// Returns whether `If-Range` allows a partial response. A client that has part of a different
/// version must get the whole object instead.
fn if_range_allows_partial(record: &ObjectRecord, headers: &HeaderMap) -> bool {
    let Some(validator) = headers.get(header::IF_RANGE) else { return true };
    let validator = validator.to_str().unwrap_or_default();
    validator == format!("\"{}\"", record.etag())
        || Timestamp::parse(TimestampFormat::HttpDate, validator)
            .is_ok_and(|time| time == to_timestamp(record.modified))
}

/// Returns the bytes of the object that a `Range` header selects, or all of them if there is no
/// range.
pub fn resolve_range(record: &ObjectRecord, range: Option<dto::Range>) -> S3Result<Range<u64>> {
    let size = record.size().unwrap_or(0);
    let Some(range) = range else { return Ok(0..size) };
    match range.check(size) {
        Ok(bytes) if !bytes.is_empty() => Ok(bytes),
        _ => Err(s3_error!(InvalidRange, "the object has {size} bytes")),
    }
}

fn content_range_header_value(record: &ObjectRecord, Range { start, end }: &Range<u64>) -> String {
    format!("bytes {start}-{}/{}", end - 1, record.size().unwrap_or(0))
}

fn response_headers<T>(record: &ObjectRecord, request: &S3Request<T>) -> HeaderMap {
    let wants_checksums = request.headers.contains_key("x-amz-checksum-mode")
        && !request.headers.contains_key(header::RANGE);
    let is_overridden = |name: &str| {
        query_string::query_parameter(&request.uri, &format!("response-{name}")).is_some()
    };
    let mut headers = filter_stored_headers(&record.metadata, |name| {
        !is_overridden(name) && (wants_checksums || !name.starts_with(checksums::HEADER_PREFIX))
    });
    if !is_overridden("content-type") {
        headers
            .entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("application/octet-stream"));
    }
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers
}

impl S3Backend {
    pub fn stream_object_range(
        &self,
        record: ObjectRecord,
        bytes: Range<u64>,
    ) -> impl Stream<Item = S3Result<Bytes>> + Unpin + use<> {
        self.store
            .client
            .stream_content(record, bytes)
            .map_ok(|block| Bytes::from_owner(SharedBlock(block)))
            .map_err(to_s3_error)
    }

    pub async fn get(
        &self,
        request: S3Request<GetObjectInput>,
    ) -> OperationResult<GetObjectOutput> {
        let GetObjectInput { bucket, key: name, range, .. } = &request.input;
        let record = self.get_record(bucket, name).await?;
        check_conditional_headers(&record, &request.headers, "", S3ErrorCode::NotModified)?;
        let range = if if_range_allows_partial(&record, &request.headers) { *range } else { None };
        let bytes = resolve_range(&record, range)?;
        let headers = response_headers(&record, &request);
        let output = GetObjectOutput {
            content_length: Some((bytes.end - bytes.start) as i64),
            content_range: range.map(|_| content_range_header_value(&record, &bytes)),
            e_tag: Some(ETag::Strong(record.etag())),
            last_modified: Some(to_timestamp(record.modified)),
            ..Default::default()
        };
        let permit_count = permits_needed_for_transfer(bytes.end - bytes.start);
        let permit = self.large_download_permits.clone().acquire_many_owned(permit_count).await;
        let mut blocks = self.stream_object_range(record, bytes);
        // The first block is read before the response starts, so that an unreadable object gives an
        // error status and not a truncated body.
        let first = blocks.try_next().await?;
        // The body owns the permit until it is dropped. The mutex is never locked: it only makes the stream `Sync`, as `s3s` requires.
        let mut body_state = parking_lot::Mutex::new((blocks, permit));
        let rest = stream::poll_fn(move |context| body_state.get_mut().0.poll_next_unpin(context));
        let body = Some(StreamingBlob::wrap(stream::iter(first.map(Ok)).chain(rest)));
        Ok(S3Response::with_headers(GetObjectOutput { body, ..output }, headers))
    }

    pub async fn head(
        &self,
        request: S3Request<HeadObjectInput>,
    ) -> OperationResult<HeadObjectOutput> {
        let HeadObjectInput { bucket, key: name, range, .. } = &request.input;
        let record = self.get_record(bucket, name).await?;
        check_conditional_headers(&record, &request.headers, "", S3ErrorCode::NotModified)?;
        let range = if if_range_allows_partial(&record, &request.headers) { *range } else { None };
        let bytes = resolve_range(&record, range)?;
        let output = HeadObjectOutput {
            content_length: Some((bytes.end - bytes.start) as i64),
            content_range: range.map(|_| content_range_header_value(&record, &bytes)),
            e_tag: Some(ETag::Strong(record.etag())),
            last_modified: Some(to_timestamp(record.modified)),
            ..Default::default()
        };
        // s3s applies the `response-…` parameters only to a GET, so they are applied here for a
        // HEAD.
        let mut headers = response_headers(&record, &request);
        for (parameter, value) in query_string::query_parameters(&request.uri) {
            if let Some(name) = parameter.strip_prefix("response-")
                && OVERRIDABLE_HEADERS.contains(&name)
            {
                headers.extend(query_string::parse_header(name, &value));
            }
        }
        Ok(S3Response::with_headers(output, headers))
    }
}
