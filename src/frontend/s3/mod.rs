//! The S3 API over the object store. `s3s` speaks the protocol, and checks signatures.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`access`] | who may make a request |
//! | [`allow_list`] | the parameters and headers that each operation understands |
//! | [`request_xml`], [`reply_xml`] | check the XML that comes in, and escape what goes out |
//! | [`operations`] | give each operation to its module; the buckets |
//! | [`reading`], [`writing`], [`multipart`], [`listing`] | the operations on objects |
//! | [`checksums`] | MD5 and the other sums of what comes in |
//! | [`chunks`] | keep the chunks of a body small |

mod access;
mod allow_list;
mod checksums;
mod chunks;
mod listing;
mod multipart;
mod operations;
mod reading;
mod reply_xml;
mod request_xml;
mod writing;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::{Body as _, Frame};
use hyper::service::service_fn;
use hyper::{Method, Request, header};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::dto::Timestamp;
use s3s::service::S3ServiceBuilder;
use s3s::{Body, HttpError, S3Error, S3Result, StdError, s3_error};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tower_http::timeout::TimeoutBody;

#[cfg(any(test, feature = "lab"))]
pub use {chunks::ChunkSplitter, request_xml::XmlSchema};

use super::listener::{self, RequestBody};
use crate::daemon::NodeHandle;
use crate::store::{ObjectKey, Store, StoreError};
use request_xml::BodyCopy;

/// In each direction. Each holds some 50 MiB, and the rest wait.
const MAX_LARGE_TRANSFERS: usize = 16;
const LARGE_TRANSFER_BYTES: u64 = 1 << 20;
const MAX_XML_BYTES: usize = 4 << 20;

struct S3Backend {
    store: Arc<Store>,
    upload_permits: Semaphore,
    download_permits: Arc<Semaphore>,
}

pub async fn serve(listener: TcpListener, door: NodeHandle) {
    let (uploads, downloads) =
        (Semaphore::new(MAX_LARGE_TRANSFERS), Semaphore::new(MAX_LARGE_TRANSFERS).into());
    let mut builder = S3ServiceBuilder::new(S3Backend {
        store: door.store(),
        upload_permits: uploads,
        download_permits: downloads,
    });
    let (mut config, gate) = (S3Config::default(), access::AccessControl::new(door));
    config.xml_max_body_size = MAX_XML_BYTES;
    builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
    builder.set_auth(gate.clone());
    builder.set_access(gate);
    let service = builder.build();
    let answer = move |mut request: Request<RequestBody>| {
        let service = service.clone();
        async move {
            // s3s would read a whole form into memory before it asks whose it is.
            let kinds = request.headers().get_all(header::CONTENT_TYPE).iter();
            let is_form = kinds
                .map(|it| it.as_bytes().to_ascii_lowercase())
                .any(|it| it.starts_with(b"multipart/"));
            if is_form && request.method() == Method::POST {
                let refusal = s3_error!(
                    NotImplemented,
                    "uploads from HTML forms are not supported; use a presigned PUT"
                );
                return refusal.to_http_response().map_err(|error| HttpError::new(error.into()));
            }
            let payload = request.headers().get("x-amz-content-sha256");
            let is_chunked = payload.is_some_and(|it| it.as_bytes().starts_with(b"STREAMING-"));
            let copy = BodyCopy::default();
            request.extensions_mut().insert(copy.clone());
            let request = request.map(|body| within_limits(body, is_chunked, copy));
            service.call(request).await.map(reply_xml::escape_response)
        }
    };
    listener::serve(listener, service_fn(answer)).await;
}

fn within_limits(body: RequestBody, is_chunked: bool, copy: BodyCopy) -> Body {
    // The wrappers hide a body's length, which s3s needs when no header gives one.
    if body.is_end_stream() {
        return Body::empty();
    }
    let body = http_body_util::BodyExt::map_frame(body, move |frame| {
        if let Some(bytes) = frame.data_ref() {
            copy.append(bytes);
        }
        frame
    });
    let body = Body::http_body_unsync(TimeoutBody::new(listener::READ_TIMEOUT, body));
    if !is_chunked {
        return body;
    }
    let mut chunks = chunks::ChunkSplitter::new();
    let recut = body.map(move |bytes| {
        let frames = chunks.split(bytes?)?.into_iter().map(|it| Ok::<_, StdError>(Frame::data(it)));
        Ok::<_, StdError>(stream::iter(frames))
    });
    Body::http_body_unsync(StreamBody::new(recut.try_flatten()))
}

fn to_s3_error(error: impl Into<StoreError>) -> S3Error {
    match error.into() {
        StoreError::NotFound(_) => s3_error!(NoSuchKey, "the key does not exist"),
        other => s3_error!(ServiceUnavailable, "{other}"),
    }
}

fn object_key(bucket: &str, name: &str) -> S3Result<ObjectKey> {
    ObjectKey::try_from(format!("{bucket}/{name}").into_bytes())
        .map_err(|reason| s3_error!(InvalidArgument, "{reason}"))
}

/// In whole seconds, as HTTP's dates are, so that they compare equal when they come back.
fn to_timestamp(micros: u64) -> Timestamp {
    (SystemTime::UNIX_EPOCH + Duration::from_secs((micros / 1_000_000).min(1 << 37))).into()
}
