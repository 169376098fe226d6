//! Lists the query parameters and headers that each S3 operation understands, and rejects a request
//! with any other.
//!
//! `s3s` chooses an operation by the subresources that it knows, and ignores the others. For
//! example, it treats `PUT /bucket/key?encryption` as a plain put, which would overwrite the
//! object.

use hyper::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Uri};
use s3s::{S3Error, S3Result, s3_error};

use super::checksums::CONTENT_MD5;
use super::query_string::{parse_header, query_parameters};

/// What an operation takes in the body of its request.
#[derive(Clone, Copy, PartialEq)]
pub enum BodyKind {
    Empty,
    Xml,
    ObjectContent,
}

/// A supported S3 operation, with the parameters, headers and body that it accepts.
pub struct AllowedOperation {
    /// The name of the operation in the S3 API reference.
    name: &'static str,
    allowed_query_parameters: &'static [&'static str],
    /// Lists of the accepted header names. A name that ends in a hyphen is a prefix.
    allowed_header_groups: &'static [&'static [&'static str]],
    pub body_kind: BodyKind,
}

const GET_OBJECT_QUERY_PARAMETERS: &[&str] = &[
    "versionId",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];

/// The query parameters that carry the signature of a presigned URL.
const SIGNATURE_PARAMETERS: &[&str] = &[
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

/// The headers that any operation accepts. They only describe the request, or choose among options
/// (such as storage classes) that do not differ in this store.
const ALWAYS_ALLOWED_HEADERS: &[&str] = &[
    "x-amz-api-version",
    "x-amz-content-sha256",
    "x-amz-date",
    "x-amz-decoded-content-length",
    "x-amz-request-payer",
    "x-amz-security-token",
    "x-amz-storage-class",
    "x-amz-te",
    "x-amz-user-agent",
];

/// Headers of unsupported features, each with the values that ask only for what the store does
/// anyway.
const NO_OP_HEADER_VALUES: &[(&str, &[&str])] = &[
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-bucket-namespace", &["global"]),
    ("x-amz-bucket-object-lock-enabled", &["false", "False"]),
    ("x-amz-object-annotation-directive", &["COPY", "EXCLUDE"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced", "BucketOwnerPreferred", "ObjectWriter"]),
    ("x-amz-optional-object-attributes", &["RestoreStatus"]),
    ("x-amz-server-side-encryption-bucket-key-enabled", &["false", "False"]),
    ("x-amz-tagging-directive", &["COPY", "REPLACE"]),
];

/// The prefixes of headers that are accepted when empty. Some clients send them empty when the
/// feature is off.
const HEADER_PREFIXES_ALLOWED_IF_EMPTY: &[&str] = &[
    "x-amz-acl",
    "x-amz-expected-bucket-owner",
    "x-amz-grant-",
    "x-amz-object-lock-",
    "x-amz-server-side-encryption",
    "x-amz-tagging",
    "x-amz-website-redirect-location",
];

const GET_OBJECT_HEADERS: &[&str] = &[
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "range",
    "x-amz-checksum-mode",
];
/// The headers of user metadata. Some clients repeat them on every step of a multipart upload, but
/// as in S3, only the first step's values count.
const METADATA_HEADERS: &[&str] = &["x-amz-meta-", "x-amz-metadata-directive"];
const CHECKSUM_ALGORITHM_AND_TYPE_HEADERS: &[&str] =
    &["x-amz-checksum-algorithm", "x-amz-checksum-type", "x-amz-sdk-checksum-algorithm"];
const CHECKSUM_VALUE_HEADERS: &[&str] = &[
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];
const TRAILER_HEADERS: &[&str] = &["x-amz-trailer"];
const COPY_SOURCE_HEADERS: &[&str] = &[
    "x-amz-copy-source",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
];
/// The header that bypasses an object lock. It is accepted and has no effect, since no object is
/// ever locked.
const BYPASS_LOCK_HEADERS: &[&str] = &["x-amz-bypass-governance-retention"];

const OPERATIONS: &[AllowedOperation] = &[
    AllowedOperation::named("ListBuckets").with_query_parameters(&[
        "bucket-region",
        "max-buckets",
        "prefix",
    ]),
    AllowedOperation::named("CreateBucket")
        .with_header_groups(&[CHECKSUM_ALGORITHM_AND_TYPE_HEADERS, CHECKSUM_VALUE_HEADERS])
        .with_body_kind(BodyKind::Xml),
    AllowedOperation::named("DeleteBucket"),
    AllowedOperation::named("HeadBucket"),
    AllowedOperation::named("GetBucketLocation").with_query_parameters(&["location"]),
    AllowedOperation::named("GetBucketVersioning").with_query_parameters(&["versioning"]),
    AllowedOperation::named("GetObjectTagging").with_query_parameters(&["tagging", "versionId"]),
    AllowedOperation::named("GetObject")
        .with_query_parameters(GET_OBJECT_QUERY_PARAMETERS)
        .with_header_groups(&[GET_OBJECT_HEADERS]),
    AllowedOperation::named("HeadObject")
        .with_query_parameters(GET_OBJECT_QUERY_PARAMETERS)
        .with_header_groups(&[GET_OBJECT_HEADERS]),
    AllowedOperation::named("PutObject")
        .with_header_groups(&[
            METADATA_HEADERS,
            CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
            CHECKSUM_VALUE_HEADERS,
            TRAILER_HEADERS,
        ])
        .with_body_kind(BodyKind::ObjectContent),
    AllowedOperation::named("CopyObject").with_header_groups(&[
        COPY_SOURCE_HEADERS,
        METADATA_HEADERS,
        CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
    ]),
    AllowedOperation::named("DeleteObject")
        .with_query_parameters(&["versionId"])
        .with_header_groups(&[BYPASS_LOCK_HEADERS]),
    AllowedOperation::named("DeleteObjects")
        .with_query_parameters(&["delete"])
        .with_header_groups(&[
            BYPASS_LOCK_HEADERS,
            CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
            CHECKSUM_VALUE_HEADERS,
        ])
        .with_body_kind(BodyKind::Xml),
    AllowedOperation::named("ListObjects").with_query_parameters(&[
        "delimiter",
        "encoding-type",
        "marker",
        "max-keys",
        "prefix",
    ]),
    AllowedOperation::named("ListObjectsV2").with_query_parameters(&[
        "continuation-token",
        "delimiter",
        "encoding-type",
        "fetch-owner",
        "list-type",
        "max-keys",
        "prefix",
        "start-after",
    ]),
    AllowedOperation::named("CreateMultipartUpload")
        .with_query_parameters(&["uploads"])
        .with_header_groups(&[METADATA_HEADERS, CHECKSUM_ALGORITHM_AND_TYPE_HEADERS]),
    AllowedOperation::named("UploadPart")
        .with_query_parameters(&["partNumber", "uploadId"])
        .with_header_groups(&[
            METADATA_HEADERS,
            CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
            CHECKSUM_VALUE_HEADERS,
            TRAILER_HEADERS,
        ])
        .with_body_kind(BodyKind::ObjectContent),
    AllowedOperation::named("UploadPartCopy")
        .with_query_parameters(&["partNumber", "uploadId"])
        .with_header_groups(&[
            COPY_SOURCE_HEADERS,
            &["x-amz-copy-source-range"],
            METADATA_HEADERS,
            CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
        ]),
    AllowedOperation::named("CompleteMultipartUpload")
        .with_query_parameters(&["uploadId"])
        .with_header_groups(&[
            METADATA_HEADERS,
            CHECKSUM_ALGORITHM_AND_TYPE_HEADERS,
            CHECKSUM_VALUE_HEADERS,
            &["x-amz-mp-object-size"],
        ])
        .with_body_kind(BodyKind::Xml),
    AllowedOperation::named("AbortMultipartUpload").with_query_parameters(&["uploadId"]),
    AllowedOperation::named("ListParts").with_query_parameters(&[
        "max-parts",
        "part-number-marker",
        "uploadId",
    ]),
    AllowedOperation::named("ListMultipartUploads").with_query_parameters(&[
        "delimiter",
        "encoding-type",
        "key-marker",
        "max-uploads",
        "prefix",
        "upload-id-marker",
        "uploads",
    ]),
];

impl AllowedOperation {
    const fn named(name: &'static str) -> Self {
        Self {
            name,
            allowed_query_parameters: &[],
            allowed_header_groups: &[],
            body_kind: BodyKind::Empty,
        }
    }

    const fn with_query_parameters(self, parameters: &'static [&'static str]) -> Self {
        Self { allowed_query_parameters: parameters, ..self }
    }

    const fn with_header_groups(self, headers: &'static [&'static [&'static str]]) -> Self {
        Self { allowed_header_groups: headers, ..self }
    }

    const fn with_body_kind(self, body: BodyKind) -> Self {
        Self { body_kind: body, ..self }
    }

    /// Returns the operation with this name, if it is supported.
    pub fn find(name: &str) -> S3Result<&'static Self> {
        let found = OPERATIONS.iter().find(|operation| operation.name == name);
        found.ok_or_else(|| s3_error!(NotImplemented, "{name} is not supported here"))
    }

    /// Refuses a request that has anything which this operation would ignore.
    pub fn reject_unsupported_request_parts(&self, uri: &Uri, headers: &HeaderMap) -> S3Result<()> {
        let is_presigned =
            query_parameters(uri).any(|(name, _)| name == "X-Amz-Signature" || name == "Signature");
        for (name, value) in query_parameters(uri) {
            let is_understood = self.understands_parameter(&name, &value)
                || is_presigned && self.understands_presigned_parameter(&name, &value, headers);
            if !is_understood {
                return Err(self.unsupported_error(&format!("the query parameter {name:?}")));
            }
        }
        for (name, value) in headers {
            if header_affects_request_semantics(name) && !self.understands_header(name, value) {
                return Err(self.unsupported_error(&format!("the header {name}")));
            }
        }
        let has_body = headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0");
        if has_body && self.body_kind == BodyKind::Empty {
            return Err(s3_error!(InvalidRequest, "{} takes no body; send none", self.name));
        }
        Ok(())
    }

    fn unsupported_error(&self, what: &str) -> S3Error {
        s3_error!(
            NotImplemented,
            "{} does not support {what} as it was given, so nothing was done",
            self.name
        )
    }

    fn understands_parameter(&self, name: &str, value: &str) -> bool {
        let is_listed = self.allowed_query_parameters.contains(&name);
        match name {
            // An empty name comes from an empty query string, or from an extra `&`.
            "" => value.is_empty(),
            // The AWS SDKs add this parameter to name the operation that they intend.
            "x-id" => value == self.name,
            // Objects are not versioned, and S3 calls the only version of such an object "null".
            "versionId" => is_listed && value == "null",
            "encoding-type" => is_listed && value == "url",
            _ => is_listed,
        }
    }

    /// Returns whether a query parameter is acceptable in a presigned URL. Libraries that presign
    /// URLs add the signature to the query, and copy or move headers into it.
    fn understands_presigned_parameter(&self, name: &str, value: &str, sent: &HeaderMap) -> bool {
        if SIGNATURE_PARAMETERS.contains(&name) {
            return true;
        }
        let Some((name, value)) = parse_header(name, value) else { return false };
        if [CACHE_CONTROL.as_str(), CONTENT_TYPE.as_str(), CONTENT_MD5].contains(&name.as_str()) {
            // Some signers repeat these headers in the query, where they have no effect.
            return true;
        }
        if header_affects_request_semantics(&name) && sent.get(&name) == Some(&value) {
            // The parameter was also sent as a header, and is checked with the other headers.
            return true;
        }
        // User metadata is taken from the query. The checksums there are ignored, because SDKs
        // compute them when they sign the URL, before there is any content.
        let prefixes = ["x-amz-meta-", "x-amz-checksum-", "x-amz-sdk-checksum-"];
        let may_be_moved = prefixes.iter().any(|prefix| name.as_str().starts_with(prefix));
        is_header_safe_to_ignore(&name, &value)
            || may_be_moved && self.understands_header(&name, &value)
    }

    fn understands_header(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        let matches = |listed: &&str| match listed.ends_with('-') {
            true => name.as_str().starts_with(listed),
            false => name == listed,
        };
        is_header_safe_to_ignore(name, value)
            || self.allowed_header_groups.iter().copied().flatten().any(matches)
    }
}

/// Returns whether a header can change what a request means. Clients and proxies add many headers
/// that cannot, and those are ignored.
fn header_affects_request_semantics(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("x-amz-")
        || name.starts_with("if-")
        || ["range", "content-range", "trailer", "x-http-method-override"].contains(&name)
}

fn is_header_safe_to_ignore(name: &HeaderName, value: &HeaderValue) -> bool {
    let name = name.as_str();
    let is_unset = value.is_empty()
        && HEADER_PREFIXES_ALLOWED_IF_EMPTY.iter().any(|prefix| name.starts_with(prefix));
    let has_harmless_value = NO_OP_HEADER_VALUES
        .iter()
        .any(|(listed, values)| *listed == name && values.iter().any(|harmless| value == harmless));
    ALWAYS_ALLOWED_HEADERS.contains(&name) || is_unset || has_harmless_value
}
