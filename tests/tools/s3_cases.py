"""Runs one boto3 test case against the bucket named "bucket" on three nodes.

Usage: s3_cases.py CASE ENDPOINT ENDPOINT ENDPOINT
"""

import base64
import hashlib
import http.client
import io
import json
import os
import random
import socket
import subprocess
import sys
import urllib.parse
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
ENDPOINTS = sys.argv[2:]
IN_BUCKET = {"Bucket": "bucket"}


def client(endpoint: str, **credentials: str) -> Any:
    config = Config(retries={"total_max_attempts": 1}, signature_version="s3v4")
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", config=config, **credentials)


first, second, third = map(client, ENDPOINTS)


def glance(*args: str) -> bytes:
    return subprocess.run([os.environ["GLANCE"], *args], check=True, stdout=subprocess.PIPE).stdout


def error_code(call: Callable[..., Any], **arguments: Any) -> str:
    """Calls the operation on the bucket, and returns its S3 error code, or "no refusal" if it succeeds."""
    try:
        call(**(IN_BUCKET | arguments))
    except ClientError as error:
        return str(error.response["Error"]["Code"])
    return "no refusal"


def content(key: str, **more: Any) -> bytes:
    """Returns the content of an object, read through the third node."""
    return bytes(third.get_object(**IN_BUCKET, Key=key, **more)["Body"].read())


def fetch(method: str, url: str, body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
    """Sends a plain HTTP request, and returns the status and the body of the reply."""
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, f"{parts.path}?{parts.query}", body, named)
    reply = connection.getresponse()
    return reply.status, reply.read()


def presigned(operation: str, key: str, seconds: int = 600, extra: str = "") -> str:
    """Returns a presigned URL whose signature also covers the query string `extra`."""

    def extend(request: Any, **_: Any) -> None:
        request.url += f"?{extra}" if extra else ""

    signer = client(ENDPOINTS[0])
    signer.meta.events.register("before-sign", extend)
    return str(signer.generate_presigned_url(operation, IN_BUCKET | {"Key": key}, seconds))


def crc32(data: bytes) -> str:
    return base64.b64encode(zlib.crc32(data).to_bytes(4, "big")).decode()


def large() -> None:
    """Checks a multipart upload and a download of 100 MiB."""
    data, out = random.Random(0).randbytes(100 * MIB), io.BytesIO()
    first.upload_fileobj(io.BytesIO(data), "bucket", "large", ExtraArgs={"Metadata": {"kept": "yes"}})
    part_digests = b"".join(
        hashlib.md5(data[index : index + 8 * MIB]).digest() for index in range(0, len(data), 8 * MIB)
    )
    head = second.head_object(**IN_BUCKET, Key="large", ChecksumMode="ENABLED")
    assert head["ETag"] == f'"{hashlib.md5(part_digests).hexdigest()}-13"'
    assert head["Metadata"] == {"kept": "yes"} and head["ChecksumCRC32"].endswith("-13")
    glance("store", "check")
    second.download_fileobj("bucket", "large", out)
    assert out.getvalue() == data == glance("store", "get", "bucket/large", "-")
    third.delete_object(**IN_BUCKET, Key="large")


def listing() -> None:
    """Checks the paging, prefixes and delimiters of both listing operations on 2,500 keys."""
    keys = sorted(
        [f"flat/{index:04} é+" for index in range(1200)]
        + [f"deep/{index % 3}/{index}" for index in range(1299)]
        + ["z"]
    )
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: first.put_object(**IN_BUCKET, Key=key, Body=key.encode()), keys))
    for operation in ["list_objects", "list_objects_v2"]:

        def listed(operation: str = operation, **options: Any) -> list[list[str]]:
            pages = second.get_paginator(operation).paginate(**IN_BUCKET, **options)
            return [
                [item["Prefix"] for item in page.get("CommonPrefixes", [])]
                + [item["Key"] for item in page.get("Contents", [])]
                for page in pages
            ]

        assert listed() == [keys[:1000], keys[1000:2000], keys[2000:]]
        assert listed(Delimiter="/") == [["deep/", "flat/", "z"]]
        assert listed(Delimiter="/", MaxKeys=1) == [["deep/"], ["flat/"], ["z"]]
        assert listed(Delimiter="/", Prefix="deep/", MaxKeys=2) == [["deep/0/", "deep/1/"], ["deep/2/"]]
        assert listed(Prefix="none") == listed(MaxKeys=0) == [[]]
    assert third.list_objects_v2(**IN_BUCKET, StartAfter=keys[-2])["KeyCount"] == 1
    assert error_code(first.delete_bucket) == "BucketNotEmpty"
    batch = {"Objects": [{"Key": key} for key in [*keys[:999], "absent"]]}
    assert len(third.delete_objects(**IN_BUCKET, Delete=batch)["Deleted"]) == 1000
    assert len(json.loads(glance("store", "ls", "--json"))["rows"]) == 1501


def objects() -> None:
    """Checks metadata, ranges and conditional reads."""
    data = random.Random(1).randbytes(4 * MIB + 5)
    kept = {"ContentType": "text/x-kept", "CacheControl": "no-cache", "Metadata": {"one": "1"}}
    etag = first.put_object(**IN_BUCKET, Key="a//b", Body=data, **kept)["ETag"]
    head = second.head_object(**IN_BUCKET, Key="a//b", ChecksumMode="ENABLED")
    assert etag == head["ETag"] == f'"{hashlib.md5(data).hexdigest()}"'
    assert {name: head[name] for name in kept} == kept and head["ChecksumCRC32"] == crc32(data)
    for span, part in [("0-0", data[:1]), ("-7", data[-7:]), ("4194300-", data[4194300:]), ("5-99999999", data[5:])]:
        assert content("a//b", Range=f"bytes={span}") == part
    assert content("a//b", IfMatch=etag, IfUnmodifiedSince=head["LastModified"]) == data
    for code, options in [
        ("InvalidRange", {"Range": "bytes=99999999-"}),
        ("PreconditionFailed", {"IfMatch": '"other"'}),
        ("304", {"IfNoneMatch": etag}),
        ("304", {"IfModifiedSince": head["LastModified"]}),
        ("NoSuchKey", {"Key": "a/b"}),
        ("NotImplemented", {"VersionId": "3"}),
    ]:
        assert error_code(third.get_object, **({"Key": "a//b"} | options)) == code, options

    second.copy_object(**IN_BUCKET, Key="copy", CopySource="bucket/a//b")
    second.copy_object(
        **IN_BUCKET, Key="a//b", CopySource="bucket/a//b", MetadataDirective="REPLACE", Metadata={"two": "2"}
    )
    assert [first.head_object(**IN_BUCKET, Key=key)["Metadata"] for key in ["copy", "a//b"]] == [
        {"one": "1"},
        {"two": "2"},
    ]
    for code, wrong in [
        ("BadDigest", {"ChecksumCRC32": crc32(b"other")}),
        ("BadDigest", {"ContentMD5": base64.b64encode(bytes(16)).decode()}),
        ("MetadataTooLarge", {"Metadata": {"long": "x" * 2100}}),
        ("NotImplemented", {"ServerSideEncryption": "AES256"}),
        ("NotImplemented", {"IfNoneMatch": "*"}),
        ("NotImplemented", {"ACL": "public-read"}),
    ]:
        assert error_code(first.put_object, Key="copy", Body=b"new", **wrong) == code, wrong
    assert content("copy") == content("a//b") == data
    assert error_code(first.get_bucket_policy) == "NotImplemented"
    for algorithm in ["SHA1", "SHA256"]:
        first.put_object(**IN_BUCKET, Key="dir/", Body=b"", ChecksumAlgorithm=algorithm)
        assert f"Checksum{algorithm}" in third.head_object(**IN_BUCKET, Key="dir/", ChecksumMode="ENABLED")


def parts() -> None:
    """Checks how multipart uploads are validated, completed and aborted."""
    pieces = [random.Random(index).randbytes(size) for index, size in enumerate([5 * MIB + 1, 5 * MIB, 3, 3])]
    options = {"ChecksumAlgorithm": "CRC32", "ChecksumType": "FULL_OBJECT"}
    upload_args, other = (
        {"Key": "k", "UploadId": first.create_multipart_upload(**IN_BUCKET, Key="k", **options)["UploadId"]}
        for _ in range(2)
    )
    first.upload_part(**IN_BUCKET, **other, PartNumber=1, Body=pieces[0])
    first.upload_part(**IN_BUCKET, **upload_args, PartNumber=1, Body=pieces[1])
    sent = [
        {
            "PartNumber": index,
            "ETag": second.upload_part(**IN_BUCKET, **upload_args, PartNumber=index, Body=piece)["ETag"],
        }
        for index, piece in enumerate(pieces, 1)
    ]
    first.put_object(**IN_BUCKET, Key="source", Body=b"-" + pieces[1])
    third.upload_part_copy(
        **IN_BUCKET, **upload_args, PartNumber=2, CopySource="bucket/source", CopySourceRange="bytes=1-5242880"
    )
    pages = third.get_paginator("list_parts").paginate(**IN_BUCKET, **upload_args, MaxParts=3)
    assert [part["Size"] for page in pages for part in page["Parts"]] == [len(piece) for piece in pieces]
    pages = third.get_paginator("list_multipart_uploads").paginate(**IN_BUCKET, MaxUploads=1)
    assert [item["UploadId"] for page in pages for item in page["Uploads"]] == sorted(
        [upload_args["UploadId"], other["UploadId"]]
    )

    whole, complete = b"".join(pieces[:3]), third.complete_multipart_upload
    for code, named in [
        ("EntityTooSmall", sent),
        ("InvalidPartOrder", sent[::-1]),
        ("InvalidPart", [sent[0] | {"PartNumber": 2}]),
        ("InvalidPart", [sent[0] | {"PartNumber": 9}]),
    ]:
        assert error_code(complete, **upload_args, MultipartUpload={"Parts": named}) == code, named
    assert (
        error_code(complete, **upload_args, MultipartUpload={"Parts": sent[:3]}, ChecksumCRC32=crc32(b""))
        == "BadDigest"
    )
    complete(**IN_BUCKET, **upload_args, MultipartUpload={"Parts": sent[:3]}, ChecksumCRC32=crc32(whole))
    assert error_code(first.abort_multipart_upload, **upload_args) == "NoSuchUpload"
    first.abort_multipart_upload(**IN_BUCKET, **other)
    glance("store", "check")
    assert content("k") == whole and content("k", Range="bytes=5242879-5242883") == whole[5242879:5242884]

    # An abort that races with the completion may win or lose, but never leaves an object with missing blocks.
    for _ in range(8):
        upload_args = {"Key": "k", "UploadId": first.create_multipart_upload(**IN_BUCKET, Key="k")["UploadId"]}
        part = {
            "PartNumber": 1,
            "ETag": first.upload_part(**IN_BUCKET, **upload_args, PartNumber=1, Body=b"raced")["ETag"],
        }
        with ThreadPoolExecutor(2) as pool:
            done = pool.submit(error_code, complete, **upload_args, MultipartUpload={"Parts": [part]})
            pool.submit(error_code, second.abort_multipart_upload, **upload_args)
        whole = b"raced" if done.result() == "no refusal" else whole
        glance("store", "check")
        assert content("k") == whole
    upload_args = {"Key": "k", "UploadId": first.create_multipart_upload(**IN_BUCKET, Key="k")["UploadId"]}
    part = {"PartNumber": 1, "ETag": first.upload_part(**IN_BUCKET, **upload_args, PartNumber=1, Body=b"twice")["ETag"]}
    assert [error_code(complete, **upload_args, MultipartUpload={"Parts": [part]}) for _ in range(2)] == [
        "no refusal"
    ] * 2
    first.delete_objects(**IN_BUCKET, Delete={"Objects": [{"Key": "k"}, {"Key": "source"}]})


def access() -> None:
    """Checks that an access key or a presigned URL grants only what it should, until it is revoked or expires."""
    [[key, secret, *_]] = json.loads(glance("key", "create", "other", "--json"))["rows"]
    others = [client(item, aws_access_key_id=key, aws_secret_access_key=secret) for item in ENDPOINTS]
    others[0].put_object(Bucket="other", Key="private", Body=b"private")
    assert [item["Name"] for item in first.list_buckets()["Buckets"]] == ["bucket"]
    assert error_code(first.get_object, Bucket="other", Key="private") == "AccessDenied"
    assert error_code(first.copy_object, Key="k", CopySource="other/private") == "AccessDenied"
    assert error_code(first.create_bucket, Bucket="third") == "AccessDenied"
    wrong_secret = client(ENDPOINTS[0], aws_access_key_id=key, aws_secret_access_key="wrong")
    assert error_code(wrong_secret.list_objects, Bucket="other") == "SignatureDoesNotMatch"

    assert fetch("PUT", presigned("put_object", "k"), b"sent")[0] == 200
    assert fetch("GET", presigned("get_object", "k")) == (200, b"sent")
    for etag, expected in [(first.head_object(**IN_BUCKET, Key="k")["ETag"], (206, b"nt")), ('"old"', (200, b"sent"))]:
        assert fetch("GET", presigned("get_object", "k"), range="bytes=2-", if_range=etag) == expected
    assert fetch("GET", presigned("get_object", "k").replace("/k?", "/j?"))[0] == 403
    assert fetch("GET", presigned("get_object", "k").split("?")[0])[0] == 403
    assert fetch("GET", presigned("get_object", "k", seconds=-1))[0] in (400, 403)
    assert fetch("PUT", presigned("put_object", "j"), b"", x_amz_copy_source="bucket/k")[0] == 403

    assert fetch("PUT", presigned("put_object", "j", extra="x-amz-meta-from=query"), b"")[0] == 200
    assert first.head_object(**IN_BUCKET, Key="j")["Metadata"] == {"from": "query"}
    assert fetch("PUT", presigned("put_object", "j", extra="x-amz-tagging=a"), b"")[0] == 501
    old = boto3.client("s3", endpoint_url=ENDPOINTS[0], region_name="us-east-1", config=Config(signature_version="s3"))
    assert error_code(old.get_object, Key="k") == "InvalidRequest"

    assert all(item.list_objects(Bucket="other")["Contents"] for item in others)
    assert secret.encode() not in glance("key", "list") and key.encode() in glance("key", "list")
    glance("key", "revoke", key)
    assert [error_code(item.list_objects, Bucket="other") for item in others] == ["InvalidAccessKeyId"] * 3


def limits() -> None:
    """Checks that requests which stall or are too large are refused."""
    url = urllib.parse.urlsplit(presigned("put_object", "k"))
    for length, sent, code in [(1 << 50, 0, b"EntityTooLarge"), (9 * MIB, 5 * MIB, b"RequestTimeout")]:
        with socket.create_connection((url.hostname or "", url.port or 0), timeout=60) as stream:
            head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nhost: {url.netloc}\r\ncontent-length: {length}\r\n\r\n"
            stream.sendall(head.encode() + bytes(sent))
            assert code in stream.makefile("rb").read()
    form = fetch("POST", f"{ENDPOINTS[0]}/bucket", b"", content_type="multipart/form-data; boundary=x")
    assert form[0] == 501
    assert error_code(first.delete_objects, Delete={"Objects": [{"Key": "k"}] * 1001}) == "MalformedXML"


def odd_keys() -> None:
    """Checks keys that contain control characters."""
    for key in ["cr\r", "crlf\r\n/a", "\x01control", "\uffff"]:
        upload_args = {"Key": key, "UploadId": first.create_multipart_upload(**IN_BUCKET, Key=key)["UploadId"]}
        part = {
            "PartNumber": 1,
            "ETag": first.upload_part(**IN_BUCKET, **upload_args, PartNumber=1, Body=b"odd")["ETag"],
        }
        # XML can carry a carriage return but not the other characters, so replies that echo those keys omit them.
        echo = key if "\r" in key else None
        assert second.list_parts(**IN_BUCKET, **upload_args).get("Key") == echo
        if echo:
            assert [upload["Key"] for upload in second.list_multipart_uploads(**IN_BUCKET)["Uploads"]] == [key]
        done = second.complete_multipart_upload(**IN_BUCKET, **upload_args, MultipartUpload={"Parts": [part]})
        assert done.get("Key") == echo and content(key) == b"odd"
        assert [entry["Key"] for entry in third.list_objects_v2(**IN_BUCKET)["Contents"]] == [key]
        deleted = third.delete_objects(**IN_BUCKET, Delete={"Objects": [{"Key": key}]})["Deleted"]
        assert [entry.get("Key") for entry in deleted] == [echo]
    old = boto3.client("s3", endpoint_url=ENDPOINTS[0], region_name="us-east-1", config=Config(signature_version="s3"))
    url = old.generate_presigned_url(
        "put_object", IN_BUCKET | {"Key": "v2", "ContentType": "a/b", "Metadata": {"a": "b"}}
    )
    assert fetch("PUT", url, b"sent", content_type="a/b", x_amz_meta_a="b")[0] == 200
    assert fetch("GET", old.generate_presigned_url("get_object", IN_BUCKET | {"Key": "v2"})) == (200, b"sent")
    first.delete_object(**IN_BUCKET, Key="v2")


def subresources() -> None:
    """Tries every subresource that the installed botocore knows, so that those which S3 gains later are covered."""
    model = first.meta.service_model
    queries = {model.operation_model(name).http["requestUri"].partition("?")[2] for name in model.operation_names}
    assert {"acl", "encryption", "uploads"} <= queries
    signer = S3SigV4Auth(boto3.Session().get_credentials(), "s3", "us-east-1")

    def accepted(path: str) -> set[str]:
        found = set()
        for query in queries - {""}:
            for method in ["GET", "HEAD", "PUT", "POST", "DELETE"]:
                request = AWSRequest(method, f"{ENDPOINTS[0]}{path}?{query}")
                signer.add_auth(request)
                if fetch(method, request.url, **dict(request.headers.items()))[0] < 400:
                    found.add(f"{method} {query}")
        return found

    assert accepted("/bucket") == {"GET list-type=2", "GET location", "GET uploads", "GET versioning"}
    first.put_object(**IN_BUCKET, Key="k", Body=b"precious")
    assert accepted("/bucket/k") == {"GET tagging", "POST uploads"}
    assert content("k") == b"precious"


CASES = [large, listing, objects, parts, access, limits, odd_keys, subresources]
{case.__name__: case for case in CASES}[sys.argv[1]]()
