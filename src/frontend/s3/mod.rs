//! Serves the S3 API from the object store. The `s3s` crate parses the protocol and checks signatures.
//!
//! | module | what it does |
//! | --- | --- |
//! | [`access`] | decides who may make a request |
//! | [`allow_list`] | lists the parameters and headers that each operation understands |
//! | [`operations`] | dispatches each operation, and implements those on buckets |
//! | [`reading`], [`writing`], [`deleting`], [`multipart`], [`listing`] | implement the operations on objects |
//! | [`backend`] | holds the state that the operations share |
//! | [`request_xml`], [`reply_xml`] | check the XML of requests, and escape that of responses |
//! | [`query_string`], [`metadata`] | read query parameters, and choose the headers that are stored |
//! | [`checksums`] | computes and verifies the checksums of uploads |
//! | [`chunks`] | keeps the chunks of a streamed body small |
//! | [`upload_keys`] | builds the keys that record multipart uploads |

mod access;
mod allow_list;
mod backend;
mod checksums;
mod chunks;
mod deleting;
mod listing;
mod metadata;
mod multipart;
mod operations;
mod query_string;
mod reading;
mod reply_xml;
mod request_xml;
mod upload_keys;
mod writing;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::{Body as _, Frame};
use hyper::service::service_fn;
use hyper::{Method, Request, header};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use s3s::{Body, HttpError, StdError, s3_error};
use tokio::net::TcpListener;
use tower_http::timeout::TimeoutBody;

#[cfg(any(test, feature = "lab"))]
pub use {chunks::ChunkSplitter, request_xml::AllowedXmlElements};

use super::listener::{self, ReadTrackingBody};
use crate::daemon::NodeHandle;
use access::AccessControl;
use backend::S3Backend;
use request_xml::RequestBodyRecorder;

/// The largest XML body that a request may have.
const MAX_XML_BYTES: usize = 4 << 20;

/// Serves S3 requests on the connections that `listener` accepts.
pub async fn serve(listener: TcpListener, node: NodeHandle) {
    let workers = node.workers();
    let mut config = S3Config::default();
    config.xml_max_body_size = MAX_XML_BYTES;
    let mut builder = S3ServiceBuilder::new(S3Backend::new(node.store()));
    builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
    let access_control = AccessControl::new(node);
    builder.set_auth(access_control.clone());
    builder.set_access(access_control);
    let service = builder.build();
    let handle_request = move |mut request: Request<ReadTrackingBody>| {
        let service = service.clone();
        async move {
            // s3s would read a whole form into memory before it authenticates the sender.
            if is_form_upload(&request) {
                let refusal = s3_error!(
                    NotImplemented,
                    "uploads from HTML forms are not supported; use a presigned PUT"
                );
                return refusal.to_http_response().map_err(|error| HttpError::new(error.into()));
            }
            let payload_hash = request.headers().get("x-amz-content-sha256");
            let is_chunked =
                payload_hash.is_some_and(|hash| hash.as_bytes().starts_with(b"STREAMING-"));
            let copy = RequestBodyRecorder::default();
            request.extensions_mut().insert(copy.clone());
            let request =
                request.map(|body| add_recording_timeout_and_rechunking(body, is_chunked, copy));
            service.call(request).await.map(reply_xml::escape_control_chars_in_response)
        }
    };
    let service = service_fn(handle_request);
    workers
        .register_async_worker(listener::HttpListener { name: "s3 listener", listener, service })
        .await;
}

fn is_form_upload(request: &Request<ReadTrackingBody>) -> bool {
    let mut content_types = request.headers().get_all(header::CONTENT_TYPE).iter();
    request.method() == Method::POST
        && content_types
            .any(|value| value.as_bytes().to_ascii_lowercase().starts_with(b"multipart/"))
}

/// Wraps a request body so that it is recorded in `copy`, times out if it stalls, and has only small chunks.
fn add_recording_timeout_and_rechunking(
    body: ReadTrackingBody,
    is_chunked: bool,
    copy: RequestBodyRecorder,
) -> Body {
    // An empty body is not wrapped, because the wrappers hide its length, which s3s needs when no header gives one.
    if body.is_end_stream() {
        return Body::empty();
    }
    let body = http_body_util::BodyExt::map_frame(body, move |frame| {
        if let Some(bytes) = frame.data_ref() {
            copy.append_if_recording(bytes);
        }
        frame
    });
    let body = Body::http_body_unsync(TimeoutBody::new(listener::READ_TIMEOUT, body));
    if !is_chunked {
        return body;
    }
    let mut splitter = chunks::ChunkSplitter::new();
    let frames = body.map(move |bytes| {
        let pieces = splitter.rechunk_next_bytes(bytes?)?;
        let frames = pieces.into_iter().map(|piece| Ok::<_, StdError>(Frame::data(piece)));
        Ok::<_, StdError>(stream::iter(frames))
    });
    Body::http_body_unsync(StreamBody::new(frames.try_flatten()))
}
