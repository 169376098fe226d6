//! Reads the query string of an S3 request, including the headers that a presigned URL carries in it.

use hyper::header::{HeaderName, HeaderValue};
use hyper::{HeaderMap, Uri};
use percent_encoding::percent_decode_str;
use s3s::S3Request;

/// Iterates over the percent-decoded name and value of each query parameter.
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
