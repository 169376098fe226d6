//! Checks the XML body of a request before its operation acts on it.
//!
//! `s3s` parses such a body and keeps the bytes to itself. It verifies no checksum of them, and it
//! skips unknown elements and CDATA sections, so it reads `<Key>a<![CDATA[b]]></Key>` as the key
//! `a`. The bytes are therefore copied on their way to `s3s`, and checked here.

use std::sync::Arc;

use hyper::header::{CONTENT_LENGTH, HeaderMap};
use parking_lot::Mutex;
use quick_xml::Reader;
use quick_xml::events::Event;
use s3s::{S3Request, S3Result, s3_error};

use super::checksums::{self, ContentHasher};

/// The elements that an XML request body may contain, as paths below its root element.
#[derive(Clone, Copy)]
pub struct AllowedXmlElements(&'static [&'static str]);

impl AllowedXmlElements {
    pub const CREATE_BUCKET: Self = Self(&["LocationConstraint"]);
    /// The body of `DeleteObjects`. Versions and conditions pass this check, so that the response
    /// can reject each such object individually.
    pub const DELETE_OBJECTS: Self = Self(&[
        "Quiet",
        "Object",
        "Object/Key",
        "Object/VersionId",
        "Object/ETag",
        "Object/LastModifiedTime",
        "Object/Size",
    ]);
    pub const COMPLETE_UPLOAD: Self = Self(&[
        "Part",
        "Part/PartNumber",
        "Part/ETag",
        "Part/ChecksumCRC32",
        "Part/ChecksumCRC32C",
        "Part/ChecksumCRC64NVME",
        "Part/ChecksumSHA1",
        "Part/ChecksumSHA256",
    ]);

    /// Refuses a document that holds anything which `s3s` would skip.
    pub fn reject_unsupported_content(self, document: &[u8]) -> S3Result<()> {
        let mut reader = Reader::from_reader(document);
        reader.config_mut().expand_empty_elements = true;
        let mut open_elements = Vec::new();
        loop {
            let event = reader
                .read_event()
                .map_err(|error| s3_error!(MalformedXML, "the body is not XML: {error}"))?;
            match event {
                Event::Start(element) => {
                    let name = element.name();
                    let name: &str = name.as_ref();
                    open_elements.push(name.to_owned());
                    let path = open_elements[1..].join("/");
                    if open_elements.len() > 1 && !self.0.contains(&path.as_str()) {
                        return Err(s3_error!(
                            NotImplemented,
                            "the element {path:?} is not supported here, so nothing was done"
                        ));
                    }
                }
                Event::End(_) => {
                    open_elements.pop();
                }
                Event::CData(_) | Event::DocType(_) => {
                    return Err(s3_error!(
                        NotImplemented,
                        "CDATA and DOCTYPE are not supported here; send plain, escaped text"
                    ));
                }
                Event::Eof => return Ok(()),
                _ => {}
            }
        }
    }
}

/// A copy of a request's body, which is carried in the request's extensions. It records nothing
/// until it is enabled. Its size is bounded, because `s3s` stops reading an XML body at a limit.
#[derive(Clone, Default)]
pub struct RequestBodyRecorder(Arc<Mutex<Option<Vec<u8>>>>);

impl RequestBodyRecorder {
    pub fn start_recording(&self) {
        *self.0.lock() = Some(Vec::new());
    }

    pub fn append_if_recording(&self, bytes: &[u8]) {
        if let Some(copy) = self.0.lock().as_mut() {
            copy.extend_from_slice(bytes);
        }
    }
}

/// Verifies the body against every checksum in the request's headers, and against `schema`.
pub fn verify_body_checksums_and_elements<T>(
    request: &S3Request<T>,
    schema: AllowedXmlElements,
) -> S3Result<()> {
    verify_body_against_given_checksums(request, schema, &request.headers)
}

/// Verifies the body of `CompleteMultipartUpload`. Only `Content-MD5` applies to it, because the
/// `x-amz-checksum-…` headers of that request describe the object.
pub fn verify_complete_multipart_body<T>(request: &S3Request<T>) -> S3Result<()> {
    let mut body_checksums = HeaderMap::new();
    for md5 in request.headers.get_all(checksums::CONTENT_MD5) {
        body_checksums.append(checksums::CONTENT_MD5, md5.clone());
    }
    verify_body_against_given_checksums(
        request,
        AllowedXmlElements::COMPLETE_UPLOAD,
        &body_checksums,
    )
}

fn verify_body_against_given_checksums<T>(
    request: &S3Request<T>,
    schema: AllowedXmlElements,
    client_checksums: &HeaderMap,
) -> S3Result<()> {
    let copy =
        request.extensions.get::<RequestBodyRecorder>().and_then(|copy| copy.0.lock().take());
    let body = copy.unwrap_or_default();
    let length = request.headers.get(CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if length.unwrap_or(0) != body.len() {
        return Err(s3_error!(IncompleteBody, "send the XML whole, with a Content-Length"));
    }
    let mut hasher =
        ContentHasher::new(&checksums::ChecksumAlgorithm::all_named_in_headers(client_checksums)?);
    hasher.update(&body);
    hasher.finish_and_verify_against_headers(client_checksums)?;
    schema.reject_unsupported_content(&body)
}
