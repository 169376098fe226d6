//! Tests that the S3 endpoint refuses every request that it does not fully support, and verifies
//! every checksum.

use std::os::unix::fs::PermissionsExt;

use data_encoding::BASE64;
use s3s::crypto::{Checksum, Md5, Sha256};

use crate::support::*;
use s3_client::{S3Request, S3Server};

const METHODS: [&str; 7] = ["GET", "HEAD", "PUT", "POST", "DELETE", "PATCH", "OPTIONS"];

/// Every subresource in the S3 model of botocore 1.45.8, and those that choose an operation there
/// by being a required parameter.
const SUBRESOURCES: &str = "abac accelerate acl analytics analytics&id=1 annotation \
    annotation&annotationName=a attributes cors default-storage-class delete encryption \
    intelligent-tiering intelligent-tiering&id=1 inventory inventory&id=1 legal-hold lifecycle \
    list-type=2 location logging metadataAnnotationTable metadataConfiguration \
    metadataInventoryTable metadataJournalTable metadataTable metrics metrics&id=1 notification \
    object-lock ownershipControls part partNumber=1 policy policyStatus publicAccessBlock \
    renameObject replication requestPayment restore retention select&select-type=2 session tagging \
    torrent uploadId=1 uploads versionId=1 versioning versions website";

/// Query strings that S3 does not define, or that differ slightly from ones that it does.
const UNKNOWN_SUBRESOURCES: &str = "invented invented=1 ACL Tagging uploadid=1 list-type=3 x-id=Invented \
    x-amz-invented=1 x-amz-acl=public-read x-amz-copy-source=bucket/other tagging&invented \
    uploads&invented delete&invented location&acl =1 é";

/// The requests with a subresource that `docs/reference/s3.md` promises to support, and that need
/// no body.
const SUPPORTED_REQUESTS: [&str; 6] = [
    "GET /bucket?list-type=2",
    "GET /bucket?location",
    "GET /bucket?uploads",
    "GET /bucket?versioning",
    "GET /bucket/key?tagging",
    "POST /bucket/key?uploads",
];

/// The object content that the tests upload. It is the standard input for the check value of a CRC.
const CONTENT: &str = "123456789";
/// Each checksum header, with its value for `CONTENT`. The CRCs are the check values in their
/// specifications.
const CHECKSUMS: [(&str, &str); 6] = [
    ("content-md5", "JfnnlDI7RTiF9RgfG2JNCw=="),
    ("x-amz-checksum-crc32", "y/Q5Jg=="),
    ("x-amz-checksum-crc32c", "4waSgw=="),
    ("x-amz-checksum-crc64nvme", "rosUhgp5mIg="),
    ("x-amz-checksum-sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
    ("x-amz-checksum-sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
];

/// The body of a DeleteObjects request for the object `key`.
const DELETE_BODY: &str = "<Delete><Object><Key>key</Key></Object></Delete>";
/// The body of a CompleteMultipartUpload request with one part, which holds `CONTENT`.
const COMPLETE_BODY: &str = "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>\
    <ETag>25f9e794323b453885f5181f1b624d0b</ETag></Part></CompleteMultipartUpload>";

/// A bucket with the objects `key` and `other`, and an upload to `key` that has one part.
struct Fixture {
    server: S3Server,
    /// The path and query string of the multipart upload.
    upload: String,
    /// The path and query string of the upload's first part.
    part: String,
}

impl Fixture {
    fn new() -> Self {
        let server = S3Server::start();
        server.put("key", "precious");
        server.put("other", CONTENT);
        let upload = server.start_upload("key");
        let part = format!("{upload}&partNumber=1");
        server.request("PUT", &part).body(CONTENT).send().expect_success();
        Self { server, upload, part }
    }

    /// Returns a snapshot of everything that a request could change.
    fn state(&self) -> Vec<String> {
        let targets = ["/", "/bucket", "/bucket?uploads", &self.upload, "/bucket/key"];
        targets.map(|target| self.server.request("GET", target).send().expect_success().body).into()
    }

    /// Returns a valid request for each operation that changes something, with `extra` added to its
    /// query string.
    fn mutating_requests(&self, extra: &str) -> Vec<S3Request<'_>> {
        let request =
            |method, target: &str| self.server.request(method, &format!("{target}&{extra}"));
        vec![
            request("PUT", "/bucket?"),
            request("PUT", &self.part).header("x-amz-copy-source", "bucket/key"),
            request("PUT", &self.part).body(CONTENT),
            request("POST", &self.upload).body(COMPLETE_BODY),
            request("PUT", "/bucket/key?").body(CONTENT),
            request("PUT", "/bucket/key?").header("x-amz-copy-source", "bucket/other"),
            request("POST", "/bucket/key?uploads"),
            request("POST", "/bucket?delete").body(DELETE_BODY),
            request("DELETE", "/bucket/key?"),
        ]
    }
}

/// Returns a different checksum of the same length.
fn wrong(checksum: &str) -> String {
    format!("A{}", &checksum[1..])
}

/// Sends every method with every subresource to `path`. Only the supported ones may succeed.
fn try_every_subresource(server: &S3Server, path: &str) {
    for subresource in SUBRESOURCES.split(' ').chain(UNKNOWN_SUBRESOURCES.split(' ')) {
        let target = format!("{path}?{subresource}");
        for method in METHODS {
            let request = || server.request(method, &target);
            if SUPPORTED_REQUESTS.contains(&format!("{method} {target}").as_str()) {
                let reply = request().send().expect_success();
                if method == "POST" {
                    // The request started a multipart upload, which must not be left behind.
                    for id in reply.element_texts("UploadId") {
                        server
                            .request("DELETE", &format!("{path}?uploadId={id}"))
                            .send()
                            .expect_success();
                    }
                }
                continue;
            }
            request().send().expect_error_code();
            if method == "PUT" {
                request().body("<Configuration/>").send().expect_error_code();
                request().body("<Configuration/>").send_presigned().expect_error_code();
                request().header("x-amz-copy-source", "bucket/other").send().expect_error_code();
            }
        }
    }
}

#[test]
fn no_unsupported_subresource_of_an_object_succeeds_or_changes_anything() {
    let fixture = Fixture::new();
    let before = fixture.state();

    try_every_subresource(&fixture.server, "/bucket/key");

    assert_eq!(fixture.state(), before);
}

/// The bucket is empty, because only an empty bucket could be deleted by a misread request.
#[test]
fn no_unsupported_subresource_of_a_bucket_succeeds_or_changes_anything() {
    let server = S3Server::start();
    let buckets = || server.request("GET", "/").send().expect_success().element_texts("Name");

    try_every_subresource(&server, "/bucket");
    try_every_subresource(&server, "/");

    assert_eq!(buckets(), ["bucket"]);
    assert_eq!(server.pool.any_node().rows(&["store", "ls"]), json!([]));
    server.request("DELETE", "/bucket").send().expect_success();
    for subresource in ["abac", "default-storage-class", "invented"] {
        server.request("PUT", &format!("/bucket?{subresource}")).send().expect_error_code();
    }
    assert!(buckets().is_empty());
}

#[test]
fn a_change_with_a_parameter_or_header_that_it_would_ignore_is_refused() {
    let fixture = Fixture::new();
    let before = fixture.state();

    for parameter in ["invented", "versionId=1", "prefix=a", "x-id=RenameObject"] {
        for request in fixture.mutating_requests(parameter) {
            assert_eq!(request.send().expect_error_code(), "NotImplemented");
        }
    }
    for (name, value) in [
        ("x-amz-invented", "false"),
        ("x-amz-acl", "public-read"),
        ("x-amz-checksum-xxhash3", "AAAAAAAAAAA="),
        ("x-amz-expected-bucket-owner", "111122223333"),
        ("x-amz-if-match-size", "1"),
        ("x-amz-object-lock-event-hold", "ON"),
        ("x-amz-rename-source", "bucket/other"),
        ("x-amz-rename-source", ""),
        ("x-amz-invented", ""),
        ("x-amz-write-offset-bytes", "8"),
        ("content-range", "bytes 0-8/100"),
        ("if-match", "\"other\""),
        ("if-none-match", "*"),
        ("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT"),
        ("range", "bytes=0-1"),
    ] {
        for request in fixture.mutating_requests("") {
            assert_eq!(request.header(name, value).send().expect_error_code(), "NotImplemented");
        }
    }
    let request = |method, target: &str| fixture.server.request(method, target);
    let copy = || request("PUT", "/bucket/key").header("x-amz-copy-source", "bucket/other");
    copy().header("x-amz-copy-source-range", "bytes=0-1").send().expect_error_code();
    copy().body("ignored").send().expect_error_code();
    request("PUT", "/bucket/key?x-id=CopyObject").send().expect_error_code();
    request("DELETE", &format!("{}&invented", fixture.upload)).send().expect_error_code();
    request("DELETE", &fixture.part).send().expect_error_code();

    assert_eq!(fixture.state(), before);
}

#[test]
fn the_copy_of_a_private_file_comes_back_private() {
    let server = S3Server::start();
    let files = TempTree::new(&[("original", 10)]);
    std::fs::set_permissions(files.path_of("original"), PermissionsExt::from_mode(0o600)).unwrap();
    let node = server.pool.any_node();
    node.run(&["store", "put", &files.path_of("original"), "bucket/original"]).expect_exit(0);

    let copy = server.request("PUT", "/bucket/copy").header("x-amz-copy-source", "bucket/original");
    copy.send().expect_success();

    node.run(&["store", "get", "bucket/copy", &files.path_of("copy")]).expect_exit(0);
    assert_eq!(find(&[&files.path_of("copy")])[0].mode, 0o600);
}

#[test]
fn harmless_headers_and_parameters_from_sdks_are_accepted() {
    let fixture = Fixture::new();

    for request in fixture.mutating_requests("") {
        request
            .header("x-amz-acl", "private")
            .header("x-amz-request-payer", "requester")
            .header("x-amz-storage-class", "STANDARD_IA")
            .header("x-amz-tagging", "")
            .header("x-amz-user-agent", "aws-sdk-js/3")
            .header("amz-sdk-request", "attempt=1")
            .header("x-forwarded-for", "127.0.0.1")
            .send()
            .expect_success();
    }

    // These are the URLs that the AWS SDK for JavaScript signs.
    let put = "/bucket/key?x-id=PutObject&X-Amz-Content-Sha256=UNSIGNED-PAYLOAD&x-amz-meta-a=b\
        &x-amz-checksum-crc32=AAAAAA==&x-amz-sdk-checksum-algorithm=CRC32&Content-Type=text/plain";
    let get = "/bucket/key?x-id=GetObject&x-amz-checksum-mode=ENABLED&versionId=null\
        &response-content-type=text/x-asked";
    fixture.server.request("PUT", put).body(CONTENT).send_presigned().expect_success();
    let reply = fixture.server.request("GET", get).send_presigned().expect_success();
    assert_eq!(reply.body, CONTENT);
    assert_contains_all(&reply.head, &["x-amz-meta-a: b", "text/x-asked"]);
}

#[test]
fn xml_with_anything_that_would_be_ignored_changes_nothing() {
    let fixture = Fixture::new();
    let before = fixture.state();
    let send =
        |method, target, body: &str| fixture.server.request(method, target).body(body).send();

    for (original, changed) in [
        ("</Key>", "<![CDATA[-2]]></Key>"),
        ("</Key>", "</Key><Invented>1</Invented>"),
        ("</Delete>", "<DryRun>true</DryRun></Delete>"),
    ] {
        send("POST", "/bucket?delete", &DELETE_BODY.replace(original, changed)).expect_error_code();
    }
    for condition in ["<VersionId>1</VersionId>", "<ETag>\"other\"</ETag>", "<Size>1</Size>"] {
        let body = DELETE_BODY.replace("</Key>", &format!("</Key>{condition}"));
        assert_eq!(send("POST", "/bucket?delete", &body).element_texts("Code"), ["NotImplemented"]);
    }
    for changed in ["</Part><Invented/>", "<ChecksumXXHASH3>AA==</ChecksumXXHASH3></Part>"] {
        send("POST", &fixture.upload, &COMPLETE_BODY.replace("</Part>", changed))
            .expect_error_code();
    }
    let bucket = |inner| format!("<CreateBucketConfiguration>{inner}</CreateBucketConfiguration>");
    send("PUT", "/bucket", &bucket("<Tags><Tag><Key>a</Key></Tag></Tags>")).expect_error_code();

    assert_eq!(fixture.state(), before);
    send("PUT", "/bucket", &bucket("<LocationConstraint>eu-west-1</LocationConstraint>"))
        .expect_success();
}

#[test]
fn content_is_refused_if_any_one_of_its_checksums_is_wrong() {
    let fixture = Fixture::new();
    fixture.server.request("PUT", &fixture.part).body("earlier").send().expect_success();
    let before = fixture.state();
    let with_all = |target| {
        let mut request = fixture.server.request("PUT", target).body(CONTENT);
        for (name, checksum) in CHECKSUMS {
            request = request.header(name, checksum);
        }
        request
    };

    for target in ["/bucket/key", &fixture.part] {
        for (name, checksum) in CHECKSUMS {
            let request = with_all(target).header(name, &wrong(checksum));
            assert_eq!(request.send().expect_error_code(), "BadDigest");
        }
        with_all(target)
            .unsigned_header("content-md5", &wrong(CHECKSUMS[0].1))
            .send()
            .expect_error_code();
    }

    assert_eq!(fixture.state(), before);
    with_all(&fixture.part).send().expect_success();
    with_all("/bucket/key").send().expect_success();
    assert_eq!(fixture.server.get("key"), CONTENT);
}

#[test]
fn content_is_refused_if_a_trailer_is_wrong_missing_or_unannounced() {
    let server = S3Server::start();
    server.put("key", "precious");
    let put = |announced, trailers: &[&str]| {
        server.request("PUT", "/bucket/key").chunked(CONTENT, announced, trailers)
    };
    let crc32 = "x-amz-checksum-crc32";
    let both = "x-amz-checksum-crc32,x-amz-checksum-crc32c";
    let right = ["x-amz-checksum-crc32:y/Q5Jg==", "x-amz-checksum-crc32c:4waSgw=="];
    let wrong = ["x-amz-checksum-crc32:AAAAAA==", "x-amz-checksum-crc32c:AAAAAA=="];

    for (request, code) in [
        (put(crc32, &[wrong[0]]), "BadDigest"),
        (put(crc32, &[right[0], wrong[0]]), "BadDigest"),
        (put(both, &[right[0], wrong[1]]), "BadDigest"),
        (put(crc32, &[right[0]]).header(crc32, "AAAAAA=="), "BadDigest"),
        (put(crc32, &[wrong[0]]).header(CHECKSUMS[4].0, CHECKSUMS[4].1), "BadDigest"),
        (put(crc32, &[]), "InvalidRequest"),
        (put(crc32, &[right[0], wrong[1]]), "InvalidRequest"),
        (put("x-amz-checksum-md5", &["x-amz-checksum-md5:AAAA"]), "NotImplemented"),
    ] {
        assert_eq!(request.send().expect_error_code(), code);
    }

    assert_eq!(server.get("key"), "precious");
    put(both, &right).send().expect_success();
    assert_eq!(server.get("key"), CONTENT);
}

#[test]
fn an_xml_body_is_refused_if_any_one_of_its_checksums_is_wrong() {
    let fixture = Fixture::new();
    let before = fixture.state();
    let request = |method, target, body: &str| {
        let md5 = BASE64.encode(&Md5::checksum(body.as_bytes()));
        fixture.server.request(method, target).body(body).header("content-md5", &md5)
    };
    let delete = || request("POST", "/bucket?delete", DELETE_BODY);
    let complete = || request("POST", &fixture.upload, COMPLETE_BODY);
    let create = || request("PUT", "/bucket", "<CreateBucketConfiguration/>");

    for (name, checksum) in CHECKSUMS {
        for request in [delete(), create(), complete()] {
            assert_eq!(
                request.header(name, &wrong(checksum)).send().expect_error_code(),
                "BadDigest"
            );
        }
    }
    delete().header("x-amz-content-sha256", &"0".repeat(64)).send().expect_error_code();

    assert_eq!(fixture.state(), before);
    create().send().expect_success();
    complete().send().expect_success();
    let sha256 = BASE64.encode(&Sha256::checksum(DELETE_BODY.as_bytes()));
    delete().header("x-amz-checksum-sha256", &sha256).send().expect_success();
    assert_eq!(
        fixture.server.request("GET", "/bucket/key").send().expect_error_code(),
        "NoSuchKey"
    );
}

#[test]
fn each_checksum_of_a_completed_upload_is_verified_even_on_a_retry() {
    let Fixture { server, upload, part } = Fixture::new();
    let [_, (crc32, of_crc32), (crc32c, of_crc32c), ..] = CHECKSUMS;
    let with_both = |method, target, body| {
        server.request(method, target).body(body).header(crc32, of_crc32).header(crc32c, of_crc32c)
    };
    with_both("PUT", &part, CONTENT).send().expect_success();
    let complete =
        || with_both("POST", &upload, COMPLETE_BODY).header("x-amz-checksum-type", "FULL_OBJECT");

    for expected in ["precious", CONTENT] {
        for name in [crc32, crc32c] {
            assert_eq!(complete().header(name, "AAAAAA==").send().expect_error_code(), "BadDigest");
        }
        assert_eq!(server.get("key"), expected);
        complete().send().expect_success();
    }
}

#[test]
fn a_part_is_not_copied_from_a_range_past_the_end() {
    let fixture = Fixture::new();
    let before = fixture.state();
    let copy = |range| {
        let request = fixture.server.request("PUT", &fixture.part);
        request.header("x-amz-copy-source", "bucket/key").header("x-amz-copy-source-range", range)
    };

    for range in ["bytes=0-8", "bytes=7-100", "bytes=8-8", "bytes=8-", "bytes=-9"] {
        assert_eq!(copy(range).send().expect_error_code(), "InvalidRange");
    }

    assert_eq!(fixture.state(), before);
    copy("bytes=1-7").send().expect_success();
    assert_eq!(fixture.server.request("GET", &fixture.upload).send().element_texts("Size"), ["7"]);
}

#[test]
fn a_key_that_xml_would_alter_comes_back_unchanged_in_every_reply() {
    let server = S3Server::start();
    let get = |target: &str| server.request("GET", target).send().expect_success();

    for odd in ["\r", "\r\n", "\n", "\t", " ", "\u{85}", "\u{2028}", "<\"'>]]>", "😀"] {
        let prefix = format!("{odd}a{odd}/");
        let key = format!("{prefix}b{odd}");
        let only_key = [key.as_str()];
        let created =
            server.request("POST", &format!("/bucket/{key}?uploads")).send().expect_success();
        assert_eq!(created.element_texts("Key"), only_key);
        let upload = format!("/bucket/{key}?uploadId={}", created.element_texts("UploadId")[0]);
        server
            .request("PUT", &format!("{upload}&partNumber=1"))
            .body(CONTENT)
            .send()
            .expect_success();
        assert_eq!(get(&upload).element_texts("Key"), only_key);
        assert_eq!(get("/bucket?uploads").element_texts("Key"), only_key);
        let completed = server.request("POST", &upload).body(COMPLETE_BODY).send().expect_success();
        assert_eq!(completed.element_texts("Key"), only_key);

        for listing in ["/bucket?", "/bucket?list-type=2"] {
            assert_eq!(get(listing).element_texts("Key"), only_key);
            let rolled_up = get(&format!("{listing}&prefix={odd}&delimiter=/"));
            assert_eq!(
                sorted(rolled_up.element_texts("Prefix").into()),
                sorted(json!([odd, prefix]))
            );
        }
        assert_eq!(get(&format!("/bucket?marker={key}")).element_texts("Marker"), only_key);

        let escaped = quick_xml::escape::escape(&key).replace('\r', "&#13;");
        let deletion = DELETE_BODY.replace(">key<", &format!(">{escaped}<"));
        for body in [deletion.replace("</Key>", "</Key><VersionId>1</VersionId>"), deletion] {
            let reply =
                server.request("POST", "/bucket?delete").body(&body).send().expect_success();
            assert_eq!(reply.element_texts("Key"), only_key);
        }
        assert!(get("/bucket").element_texts("Key").is_empty());
    }
}

#[test]
fn a_character_that_xml_cannot_carry_is_never_sent_raw() {
    let server = S3Server::start();
    let get = |target: &str| server.request("GET", target).send().body;
    server.put("a\u{1}\u{ffff}", "<a>\r\u{1}</a>");

    assert_contains_all(&get("/bucket"), &["<Key>a&#x1;&#xFFFF;</Key>"]);
    assert_contains_all(&get("/bucket?encoding-type=url"), &["<Key>a%01%EF%BF%BF</Key>"]);
    assert_contains_all(&get("/bucket?max-keys=\u{1}"), &["InvalidArgument", r"\u{1}"]);
    assert_eq!(server.get("a\u{1}\u{ffff}"), "<a>\r\u{1}</a>");
}

/// Without `connection: close`, a client would send its next request into a connection that is
/// closing.
#[test]
fn a_reply_that_leaves_the_body_unread_announces_the_end_of_the_connection() {
    let pool = StoreCluster::new(&[1], &HTTP_AND_S3_FLAGS);
    for flag in ["--s3", "--http"] {
        let address = pool.any_node().address_of(flag);
        for method in ["PUT", "GET"] {
            // The body is never sent.
            let request = format!(
                "{method} /health HTTP/1.1\r\nhost: {address}\r\nexpect: 100-continue\r\n\
                 content-length: 3\r\n\r\n"
            );

            let reply = send_raw_request(&address, &request);

            assert_contains_all(&reply, &["connection: close\r\n"]);
        }

        // A request without a body leaves the connection open for the next one.
        let head = format!("GET /health HTTP/1.1\r\nhost: {address}\r\n");
        let replies =
            send_raw_request(&address, &format!("{head}\r\n{head}connection: close\r\n\r\n"));
        assert_eq!(replies.matches("HTTP/1.1 ").count(), 2, "{replies}");
    }
}
