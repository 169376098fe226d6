//! A small S3 client that signs requests with AWS Signature Version 4. Unlike an SDK, it also sends
//! invalid requests.

use std::collections::BTreeMap;
use std::ops::Deref;

use data_encoding::HEXLOWER;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::events::Event;
use s3s::crypto::{Checksum, Sha256};

use super::{Node, StoreCluster, send_raw_request};

/// The characters that Signature Version 4 requires to be percent-encoded.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// One node that serves S3, and a client with an access key for the bucket named `bucket`.
pub struct S3Server {
    pub pool: StoreCluster,
    client: S3Client,
}

impl S3Server {
    pub fn start() -> Self {
        let pool = StoreCluster::new(&[1], &["--s3", "127.0.0.1:0"]);
        let client = S3Client::new(pool.any_node(), pool.create_access_key("bucket"));
        Self { pool, client }
    }
}

impl Deref for S3Server {
    type Target = S3Client;

    fn deref(&self) -> &S3Client {
        &self.client
    }
}

/// Sends signed requests to the S3 port of one node.
pub struct S3Client {
    address: String,
    access_key: String,
    secret: String,
}

impl S3Client {
    pub fn new(node: &Node, [access_key, secret]: [String; 2]) -> Self {
        Self { address: node.address_of("--s3"), access_key, secret }
    }

    /// Starts to build a request. `target` is a path and a query string, neither of them
    /// percent-encoded.
    pub fn request(&self, method: &str, target: &str) -> S3Request<'_> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        S3Request {
            client: self,
            method: method.into(),
            path: percent_encode(path).replace("%2F", "/"),
            query: pairs
                .map(|(name, value)| (percent_encode(name), percent_encode(value)))
                .collect(),
            headers: BTreeMap::from([("host".into(), self.address.clone())]),
            unsigned_headers: String::new(),
            body: String::new(),
        }
    }

    #[track_caller]
    pub fn put(&self, key: &str, content: &str) {
        self.request("PUT", &format!("/bucket/{key}")).body(content).send().expect_success();
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> String {
        self.request("GET", &format!("/bucket/{key}")).send().expect_success().body
    }

    /// Starts a multipart upload, and returns the path and query string that address it.
    #[track_caller]
    pub fn start_upload(&self, key: &str) -> String {
        let reply = self.request("POST", &format!("/bucket/{key}?uploads")).send().expect_success();
        format!("/bucket/{key}?uploadId={}", reply.element_texts("UploadId")[0])
    }
}

/// A request that is being built, and has not been signed yet.
pub struct S3Request<'a> {
    client: &'a S3Client,
    method: String,
    path: String,
    query: Vec<(String, String)>,
    headers: BTreeMap<String, String>,
    unsigned_headers: String,
    body: String,
}

impl S3Request<'_> {
    /// Sets a header that the signature covers.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Adds a header that the signature does not cover. Unlike `header`, this can send one name
    /// several times.
    pub fn unsigned_header(mut self, name: &str, value: &str) -> Self {
        self.unsigned_headers += &format!("{name}: {value}\r\n");
        self
    }

    pub fn body(self, body: &str) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Sends the content in the `aws-chunked` encoding. Each trailer is a line `name:value`.
    pub fn chunked(self, content: &str, announced: &str, trailers: &[&str]) -> Self {
        let trailers: String = trailers.iter().map(|line| format!("{line}\r\n")).collect();
        self.header("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
            .header("content-encoding", "aws-chunked")
            .header("x-amz-decoded-content-length", &content.len().to_string())
            .header("x-amz-trailer", announced)
            .body(&format!("{:x}\r\n{content}\r\n0\r\n{trailers}\r\n", content.len()))
    }

    /// Sends the request with its signature in a header.
    pub fn send(mut self) -> S3Reply {
        let time = now();
        self.headers.insert("x-amz-date".into(), time.clone());
        let payload = self.headers.entry("x-amz-content-sha256".into());
        let payload = payload.or_insert("UNSIGNED-PAYLOAD".into()).clone();
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
            self.client.access_key,
            credential_scope(&time),
            self.signed_headers(),
            self.signature(&time, &payload)
        );
        self.unsigned_header("authorization", &authorization).transmit()
    }

    /// Sends the request with its signature in the URL.
    pub fn send_presigned(mut self) -> S3Reply {
        let time = now();
        for (name, value) in [
            ("X-Amz-Algorithm", "AWS4-HMAC-SHA256"),
            (
                "X-Amz-Credential",
                &format!("{}/{}", self.client.access_key, credential_scope(&time)),
            ),
            ("X-Amz-Date", &time),
            ("X-Amz-Expires", "600"),
            ("X-Amz-SignedHeaders", &self.signed_headers()),
        ] {
            self.query.push((name.into(), percent_encode(value)));
        }
        let signature = self.signature(&time, "UNSIGNED-PAYLOAD");
        self.query.push(("X-Amz-Signature".into(), signature));
        self.transmit()
    }

    fn signed_headers(&self) -> String {
        self.headers.keys().cloned().collect::<Vec<_>>().join(";")
    }

    fn query_string(&self) -> String {
        let mut pairs = self.query.clone();
        pairs.sort();
        let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
        pairs.join("&")
    }

    fn header_lines(&self, end: &str) -> String {
        self.headers.iter().map(|(name, value)| format!("{name}:{value}{end}")).collect()
    }

    /// Computes the Version 4 signature of the request.
    fn signature(&self, time: &str, payload: &str) -> String {
        let canonical_request = [
            &self.method,
            &self.path,
            &self.query_string(),
            &self.header_lines("\n"),
            &self.signed_headers(),
            payload,
        ];
        let digest = HEXLOWER.encode(&Sha256::checksum(canonical_request.join("\n").as_bytes()));
        let credential_scope = credential_scope(time);
        let mut key = format!("AWS4{}", self.client.secret).into_bytes();
        for part in credential_scope.split('/') {
            key = hmac(&key, part);
        }
        HEXLOWER
            .encode(&hmac(&key, &format!("AWS4-HMAC-SHA256\n{time}\n{credential_scope}\n{digest}")))
    }

    /// Sends the request as it is, on a new connection, and parses the reply.
    fn transmit(self) -> S3Reply {
        let line = format!("{} {}?{}", self.method, self.path, self.query_string());
        let headers = self.header_lines("\r\n") + &self.unsigned_headers;
        let request = format!(
            "{line} HTTP/1.1\r\n{headers}connection: close\r\ncontent-length: {}\r\n\r\n{}",
            self.body.len(),
            self.body
        );
        let reply = send_raw_request(&self.client.address, &request);
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{request}"));
        S3Reply {
            status: head[9..12].parse().unwrap(),
            head: head.into(),
            body: body.into(),
            request,
        }
    }
}

/// The reply to an S3 request.
#[derive(Debug)]
pub struct S3Reply {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
    /// The text of the request, which failed assertions print.
    request: String,
}

impl S3Reply {
    /// Asserts that the HTTP status is in the 200s.
    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!((200..300).contains(&self.status), "{}\n{}", self.request, self.body);
        self
    }

    /// Asserts that the request failed, and returns the S3 error code.
    #[track_caller]
    pub fn expect_error_code(self) -> String {
        assert!(self.status >= 400, "{}\n{}", self.request, self.head);
        self.element_texts("Code").concat()
    }

    /// Returns the text of each element with this name, as a parser of XML 1.1 reads it. Such a
    /// parser normalizes more kinds of line ends than one of XML 1.0.
    pub fn element_texts(&self, name: &str) -> Vec<String> {
        let mut reader = quick_xml::Reader::from_str(&self.body);
        let mut texts = Vec::new();
        let mut text = String::new();
        loop {
            match reader.read_event().unwrap() {
                Event::Start(_) => text.clear(),
                Event::Text(piece) => text += &piece.xml11_content(),
                Event::GeneralRef(reference) => {
                    let escaped = format!("&{};", reference.xml11_content());
                    text += &quick_xml::escape::unescape(&escaped).unwrap();
                }
                Event::End(end) if AsRef::<str>::as_ref(&end.name()) == name => {
                    texts.push(text.clone());
                }
                Event::Eof => return texts,
                _ => {}
            }
        }
    }
}

fn percent_encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Returns the current time in the format of the `x-amz-date` header.
fn now() -> String {
    let timestamp = jiff::Timestamp::now().to_string();
    format!("{}Z", timestamp[..19].replace(['-', ':'], ""))
}

fn credential_scope(time: &str) -> String {
    format!("{}/us-east-1/s3/aws4_request", &time[..8])
}

/// Computes HMAC-SHA-256, as RFC 2104 defines it.
fn hmac(key: &[u8], message: &str) -> Vec<u8> {
    let mut key = if key.len() > 64 { Sha256::checksum(key).to_vec() } else { key.to_vec() };
    key.resize(64, 0);
    let padded = |pad: u8| key.iter().map(|byte| byte ^ pad).collect::<Vec<_>>();
    let inner = Sha256::checksum(&[&padded(0x36), message.as_bytes()].concat());
    Sha256::checksum(&[&padded(0x5c), &inner[..]].concat()).to_vec()
}
