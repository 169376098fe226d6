//! The S3 operations `GetObject` and `HeadObject`, with byte ranges and conditional headers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use hyper::header::{self, HeaderName, HeaderValue};
use s3s::dto::{
    self, ETag, ETagCondition, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput,
    StreamingBlob, Timestamp, TimestampFormat,
};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::operations::OperationResult;
use super::{
    LARGE_TRANSFER_BYTES, S3Backend, access, checksums, object_key, to_s3_error, to_timestamp,
};
use crate::store::{ObjectMetadata, ObjectRecord};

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

/// Returns those of an object's stored headers whose names `is_wanted` accepts.
pub fn select_headers(about: &ObjectMetadata, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let parse = |(name, value): &(String, Vec<u8>)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    about.headers.iter().filter(|(name, _)| is_wanted(name)).filter_map(parse).collect()
}

/// Checks `If-Match` and the other conditional headers, whose names have `prefix` in front.
/// `unchanged` is the error code for a failed `If-None-Match` or `If-Modified-Since`.
pub fn check_conditions(
    record: &ObjectRecord,
    given: &HeaderMap,
    prefix: &str,
    unchanged: S3ErrorCode,
) -> S3Result<()> {
    let (etag, modified) = (record.etag(), to_timestamp(record.modified));
    let text = |name: &str| given.get(format!("{prefix}{name}"))?.to_str().ok();
    let matches = |name| {
        let mut each =
            text(name)?.split(',').filter_map(|it| it.trim().parse::<ETagCondition>().ok());
        Some(each.any(|it| it.as_etag().is_none_or(|it| it.value() == etag)))
    };
    let is_older =
        |name| Some(modified <= Timestamp::parse(TimestampFormat::HttpDate, text(name)?).ok()?);
    if matches("if-match").or(is_older("if-unmodified-since")) == Some(false) {
        return Err(s3_error!(PreconditionFailed, "the object has changed"));
    } else if matches("if-none-match").or(is_older("if-modified-since")) == Some(true) {
        let mut error = S3Error::new(unchanged);
        error.set_headers(HeaderMap::from_iter(
            ETag::Strong(etag).to_http_header().map(|it| (header::ETAG, it)),
        ));
        return Err(error);
    }
    Ok(())
}

/// Returns whether `If-Range` allows a partial response. A client that has part of a different
/// version must get the whole object instead.
fn may_resume(record: &ObjectRecord, given: &HeaderMap) -> bool {
    given.get(header::IF_RANGE).is_none_or(|held| {
        let held = held.to_str().unwrap_or_default();
        held == format!("\"{}\"", record.etag())
            || Timestamp::parse(TimestampFormat::HttpDate, held)
                .is_ok_and(|it| it == to_timestamp(record.modified))
    })
}

/// Returns the bytes of the object that a `Range` header selects, or all of them if there is no
/// range.
pub fn resolve_range(record: &ObjectRecord, range: Option<dto::Range>) -> S3Result<Range<u64>> {
    let size = record.size().unwrap_or(0);
    let span = range.map(|range| range.check(size).ok().filter(|span| !span.is_empty()));
    span.unwrap_or(Some(0..size))
        .ok_or_else(|| s3_error!(InvalidRange, "the object has {size} bytes"))
}

fn content_range(record: &ObjectRecord, Range { start, end }: &Range<u64>) -> String {
    format!("bytes {start}-{}/{}", end - 1, record.size().unwrap_or(0))
}

fn response_headers<T>(record: &ObjectRecord, request: &S3Request<T>) -> HeaderMap {
    let wants_sums = request.headers.contains_key("x-amz-checksum-mode")
        && !request.headers.contains_key(header::RANGE);
    let is_overridden =
        |name: &str| access::query_parameter(&request.uri, &format!("response-{name}")).is_some();
    let mut all = select_headers(&record.metadata, |name| {
        !is_overridden(name) && (wants_sums || !name.starts_with(checksums::HEADER_PREFIX))
    });
    if !is_overridden("content-type") {
        all.entry(header::CONTENT_TYPE)
            .or_insert(HeaderValue::from_static("application/octet-stream"));
    }
    all.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    all
}

impl S3Backend {
    pub fn read_content(
        &self,
        record: ObjectRecord,
        span: Range<u64>,
    ) -> impl Stream<Item = S3Result<Bytes>> + Unpin + use<> {
        self.store
            .stream_content(record, span)
            .map_ok(|piece| Bytes::from_owner(SharedBlock(piece)))
            .map_err(to_s3_error)
    }

    pub async fn get(
        &self,
        request: S3Request<GetObjectInput>,
    ) -> OperationResult<GetObjectOutput> {
        let GetObjectInput { bucket, key: name, range, .. } = &request.input;
        let record =
            self.store.get_record(&object_key(bucket, name)?).await.map_err(to_s3_error)?;
        check_conditions(&record, &request.headers, "", S3ErrorCode::NotModified)?;
        let range = range.filter(|_| may_resume(&record, &request.headers));
        let (span, headers) = (resolve_range(&record, range)?, response_headers(&record, &request));
        let output = GetObjectOutput {
            content_length: Some((span.end - span.start) as i64),
            content_range: range.map(|_| content_range(&record, &span)),
            e_tag: Some(ETag::Strong(record.etag())),
            last_modified: Some(to_timestamp(record.modified)),
            ..Default::default()
        };
        let turn = self
            .download_permits
            .clone()
            .acquire_many_owned((span.end - span.start > LARGE_TRANSFER_BYTES).into())
            .await;
        let mut pieces = self.read_content(record, span);
        // The first block is read before the response starts, so that an unreadable object gives an
        // error status and not a truncated body.
        let first = pieces.try_next().await?;
        // The mutex is never locked. It only makes the stream `Sync`, as `s3s` requires.
        let mut held = parking_lot::Mutex::new((pieces, turn));
        let rest = stream::poll_fn(move |context| held.get_mut().0.poll_next_unpin(context));
        let body = Some(StreamingBlob::wrap(stream::iter(first.map(Ok)).chain(rest)));
        Ok(S3Response::with_headers(GetObjectOutput { body, ..output }, headers))
    }

    pub async fn head(
        &self,
        request: S3Request<HeadObjectInput>,
    ) -> OperationResult<HeadObjectOutput> {
        let HeadObjectInput { bucket, key: name, range, .. } = &request.input;
        let record =
            self.store.get_record(&object_key(bucket, name)?).await.map_err(to_s3_error)?;
        check_conditions(&record, &request.headers, "", S3ErrorCode::NotModified)?;
        let range = range.filter(|_| may_resume(&record, &request.headers));
        let span = resolve_range(&record, range)?;
        let output = HeadObjectOutput {
            content_length: Some((span.end - span.start) as i64),
            content_range: range.map(|_| content_range(&record, &span)),
            e_tag: Some(ETag::Strong(record.etag())),
            last_modified: Some(to_timestamp(record.modified)),
            ..Default::default()
        };
        // s3s applies the `response-…` parameters only to a GET, so they are applied here for a
        // HEAD.
        let mut headers = response_headers(&record, &request);
        for (name, value) in access::query_parameters(&request.uri) {
            let name =
                name.strip_prefix("response-").filter(|name| OVERRIDABLE_HEADERS.contains(name));
            headers.extend(name.and_then(|name| access::parse_header(name, &value)));
        }
        Ok(S3Response::with_headers(output, headers))
    }
}
