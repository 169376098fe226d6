//! Converts between the HTTP headers of S3 requests and responses, and the metadata that is stored
//! with an object.

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use itertools::Itertools;
use s3s::{S3Result, s3_error};

use crate::store::ObjectMetadata;

/// The standard HTTP headers that are stored with an object, and returned when it is read.
const STORED_HEADERS: [&str; 6] = [
    "content-type",
    "content-encoding",
    "content-disposition",
    "content-language",
    "cache-control",
    "expires",
];
const USER_METADATA_PREFIX: &str = "x-amz-meta-";
/// The most bytes in the names and values of an object's user metadata, as in S3.
const MAX_USER_METADATA_BYTES: usize = 2 << 10;
/// The most bytes in the names and values of all the headers that are stored with an object.
const MAX_STORED_HEADER_BYTES: usize = 8 << 10;

/// Returns the metadata to store with an object, taken from the headers of its request.
pub fn metadata_from_headers(request_headers: &HeaderMap) -> S3Result<ObjectMetadata> {
    let mut headers = Vec::new();
    let mut user_metadata_bytes = 0;
    let mut total_bytes = 0;
    for (name, value) in request_headers {
        let name = name.as_str();
        let value = match name {
            "content-encoding" => without_aws_chunked(value),
            _ => value.as_bytes().to_vec(),
        };
        if let Some(user_name) = name.strip_prefix(USER_METADATA_PREFIX) {
            user_metadata_bytes += user_name.len() + value.len();
        } else if !STORED_HEADERS.contains(&name) || value.is_empty() {
            continue;
        }
        total_bytes += name.len() + value.len();
        headers.push((name.to_owned(), value));
    }
    if user_metadata_bytes > MAX_USER_METADATA_BYTES || total_bytes > MAX_STORED_HEADER_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "an object may have 2 KiB of user metadata, and 8 KiB of headers"
        ));
    }
    Ok(ObjectMetadata { etag: None, headers })
}

/// Removes `aws-chunked` from a `Content-Encoding`, since it describes how the request was sent and
/// not how the object is encoded.
fn without_aws_chunked(content_encoding: &HeaderValue) -> Vec<u8> {
    let encodings = String::from_utf8_lossy(content_encoding.as_bytes());
    let kept = encodings.split(',').filter(|encoding| encoding.trim() != "aws-chunked").join(",");
    kept.trim().into()
}

/// Returns those of an object's stored headers whose names `is_wanted` accepts.
pub fn filter_stored_headers(
    metadata: &ObjectMetadata,
    is_wanted: impl Fn(&str) -> bool,
) -> HeaderMap {
    let parse = |(name, value): &(String, Vec<u8>)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    metadata.headers.iter().filter(|(name, _)| is_wanted(name)).filter_map(parse).collect()
}
