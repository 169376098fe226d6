//! Computes and verifies the checksums of S3 uploads: the MD5 that becomes the ETag, and any others
//! that the client sends or asks for.

use crc_fast::CrcAlgorithm;
use data_encoding::{BASE64, HEXLOWER};
use hyper::HeaderMap;
use hyper::header::HeaderValue;
use itertools::Itertools;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use s3s::{S3Result, s3_error};

use crate::store::{ObjectMetadata, ObjectRecord};

/// The prefix of the names of all S3 checksum headers.
pub const HEADER_PREFIX: &str = "x-amz-checksum-";
pub const TYPE_HEADER: &str = "x-amz-checksum-type";
pub const ALGORITHM_HEADER: &str = "x-amz-checksum-algorithm";
pub const CONTENT_MD5: &str = "content-md5";
const TRAILER_HEADER: &str = "x-amz-trailer";
/// A new algorithm must also be added to `multipart.rs`, `allow_list.rs` and `request_xml.rs`.
const ALGORITHM_NAMES: [&str; 5] = ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"];

/// One of the checksum algorithms of the S3 API, other than MD5.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ChecksumAlgorithm(&'static str);

impl ChecksumAlgorithm {
    pub fn from_name(name: &[u8]) -> S3Result<Self> {
        let known =
            ALGORITHM_NAMES.into_iter().find(|known| known.as_bytes().eq_ignore_ascii_case(name));
        known.map(Self).ok_or_else(|| {
            s3_error!(NotImplemented, "the checksums are {}", ALGORITHM_NAMES.join(", "))
        })
    }

    /// Returns the algorithm whose checksum a header or a trailer with this name holds.
    fn from_header_name(name: &str) -> S3Result<Self> {
        let name = name.to_ascii_lowercase();
        let algorithm = name.strip_prefix(HEADER_PREFIX).ok_or_else(|| {
            s3_error!(NotImplemented, "a trailer must be a checksum, and {name:?} is not one")
        })?;
        Self::from_name(algorithm.as_bytes())
    }

    /// Returns each algorithm for which these headers give a checksum, announce a trailer or
    /// request a checksum.
    pub fn all_named_in_headers(headers: &HeaderMap) -> S3Result<Vec<Self>> {
        let mut algorithms = Vec::new();
        for name in headers.keys().filter(|name| is_checksum_header(name.as_str())) {
            algorithms.push(Self::from_header_name(name.as_str())?);
        }
        for name in announced_trailers(headers) {
            algorithms.push(Self::from_header_name(&name)?);
        }
        for header in [ALGORITHM_HEADER, "x-amz-sdk-checksum-algorithm"] {
            for name in headers.get_all(header) {
                algorithms.push(Self::from_name(name.as_bytes())?);
            }
        }
        Ok(algorithms.into_iter().unique().collect())
    }

    pub fn header_name(self) -> String {
        format!("{HEADER_PREFIX}{}", self.0)
    }

    /// Returns the CRC variant and its width in bytes, or `None` if the algorithm is not a CRC.
    fn crc_variant_and_width(self) -> Option<(CrcAlgorithm, usize)> {
        match self.0 {
            "crc32" => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            "crc32c" => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            "crc64nvme" => Some((CrcAlgorithm::Crc64Nvme, 8)),
            _ => None,
        }
    }

    /// Computes the checksum of a multipart object from those of its parts, and returns it with its
    /// S3 checksum type. Returns `None` if a part lacks this checksum.
    pub fn combine_part_checksums(
        self,
        parts: &[ObjectRecord],
        wants_full_object: bool,
    ) -> Option<(String, &'static str)> {
        let header_name = self.header_name();
        let mut part_checksums = Vec::new();
        for part in parts {
            let encoded = stored_header(&part.metadata, &header_name)?;
            part_checksums.push(BASE64.decode(encoded).ok()?);
        }
        match self.crc_variant_and_width() {
            // S3 defines no composite checksum for the 64-bit CRC.
            Some((crc, width)) if wants_full_object || width == 8 => {
                let mut combined = 0;
                for (checksum, part) in part_checksums.iter().zip(parts) {
                    let part_crc =
                        checksum.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
                    combined = crc_fast::checksum_combine(
                        crc,
                        combined,
                        part_crc,
                        part.size().unwrap_or(0),
                    );
                }
                Some((BASE64.encode(&combined.to_be_bytes()[8 - width..]), "FULL_OBJECT"))
            }
            _ => {
                let mut hasher = ContentHasher::new(&[self]);
                hasher.update(&part_checksums.concat());
                let (_, checksum) = hasher.finish().non_md5_checksums.pop()?;
                Some((format!("{checksum}-{}", parts.len()), "COMPOSITE"))
            }
        }
    }
}

/// Returns the value of a header that is stored with an object.
pub fn stored_header<'a>(metadata: &'a ObjectMetadata, name: &str) -> Option<&'a [u8]> {
    metadata
        .headers
        .iter()
        .find(|(stored_name, _)| stored_name == name)
        .map(|(_, value)| &value[..])
}

/// Returns the ETag of a multipart object as S3 defines it: the MD5 of the parts' MD5s, a hyphen,
/// and the number of parts.
pub fn multipart_etag(etags: &[String]) -> String {
    let mut part_md5s = Vec::new();
    for etag in etags {
        part_md5s.extend(HEXLOWER.decode(etag.as_bytes()).unwrap_or_default());
    }
    format!("{}-{}", HEXLOWER.encode(&Md5::checksum(&part_md5s)), etags.len())
}

fn is_checksum_header(header: &str) -> bool {
    header
        .strip_prefix(HEADER_PREFIX)
        .is_some_and(|rest| !["type", "mode", "algorithm"].contains(&rest))
}

fn announced_trailers(headers: &HeaderMap) -> Vec<String> {
    let mut names = Vec::new();
    for list in headers.get_all(TRAILER_HEADER) {
        let list = String::from_utf8_lossy(list.as_bytes()).to_ascii_lowercase();
        let listed = list.split(',').map(str::trim).filter(|name| !name.is_empty());
        names.extend(listed.map(String::from));
    }
    names
}

/// Returns the headers together with the trailers, which must be just those that were announced.
pub fn merge_headers_and_announced_trailers(
    headers: &HeaderMap,
    trailers: &HeaderMap,
) -> S3Result<HeaderMap> {
    let announced = announced_trailers(headers);
    if let Some(name) = announced.iter().find(|name| !trailers.contains_key(name.as_str())) {
        return Err(s3_error!(InvalidRequest, "the trailer {name} was announced, but not sent"));
    }
    let mut merged = headers.clone();
    for (name, value) in trailers {
        if !announced.iter().any(|expected| expected == name.as_str()) {
            return Err(s3_error!(
                InvalidRequest,
                "announce the trailer {name} in {TRAILER_HEADER}"
            ));
        }
        merged.append(name, value.clone());
    }
    Ok(merged)
}

/// Checks each checksum in a `CompleteMultipartUpload` request against that of the assembled
/// object.
pub fn verify_completed_upload(object: &ObjectMetadata, headers: &HeaderMap) -> S3Result<()> {
    for (name, claim) in headers.iter().filter(|(name, _)| is_checksum_header(name.as_str())) {
        // A composite checksum ends in a hyphen and the number of parts, which clients may omit.
        let matches = stored_header(object, name.as_str()).is_some_and(|sum| {
            let without_count = sum.split(|&byte| byte == b'-').next();
            claim.as_bytes() == sum || Some(claim.as_bytes()) == without_count
        });
        if !matches {
            return Err(s3_error!(BadDigest, "the parts do not add up to the {name}"));
        }
    }
    Ok(())
}

/// Computes the MD5 of some content, and any number of other checksums.
pub struct ContentHasher {
    md5: Md5,
    non_md5_hasher: ChecksumHasher,
}

/// The checksums of some content.
pub struct ContentDigests {
    md5: [u8; 16],
    /// The checksums other than MD5, each encoded in base 64.
    non_md5_checksums: Vec<(ChecksumAlgorithm, String)>,
}

impl ContentHasher {
    pub fn new(algorithms: &[ChecksumAlgorithm]) -> Self {
        let wants = |name| algorithms.contains(&ChecksumAlgorithm(name));
        let others = ChecksumHasher {
            crc32: wants("crc32").then(Checksum::new),
            crc32c: wants("crc32c").then(Checksum::new),
            crc64nvme: wants("crc64nvme").then(Checksum::new),
            sha1: wants("sha1").then(Checksum::new),
            sha256: wants("sha256").then(Checksum::new),
        };
        Self { md5: Md5::new(), non_md5_hasher: others }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.non_md5_hasher.update(bytes);
    }

    fn finish(self) -> ContentDigests {
        let sums = self.non_md5_hasher.finalize();
        let named = [
            ("crc32", sums.checksum_crc32),
            ("crc32c", sums.checksum_crc32c),
            ("crc64nvme", sums.checksum_crc64nvme),
            ("sha1", sums.checksum_sha1),
            ("sha256", sums.checksum_sha256),
        ];
        let others =
            named.into_iter().filter_map(|(name, sum)| Some((ChecksumAlgorithm(name), sum?)));
        ContentDigests { md5: self.md5.finalize(), non_md5_checksums: others.collect() }
    }

    /// Finishes the checksums, and checks them against every one that the client sent.
    pub fn finish_and_verify_against_headers(
        self,
        headers: &HeaderMap,
    ) -> S3Result<ContentDigests> {
        let digests = self.finish();
        for claim in headers.get_all(CONTENT_MD5) {
            digests.verify_md5(claim)?;
        }
        for (name, claim) in headers.iter().filter(|(name, _)| is_checksum_header(name.as_str())) {
            let algorithm = ChecksumAlgorithm::from_header_name(name.as_str())?;
            if !digests
                .non_md5_checksums
                .iter()
                .any(|(used, sum)| *used == algorithm && claim == sum)
            {
                return Err(s3_error!(BadDigest, "the content does not match its {name}"));
            }
        }
        Ok(digests)
    }
}

impl ContentDigests {
    fn verify_md5(&self, claim: &HeaderValue) -> S3Result<()> {
        match BASE64.decode(claim.as_bytes()) {
            Ok(claim) if claim == self.md5 => Ok(()),
            Ok(claim) if claim.len() == self.md5.len() => {
                Err(s3_error!(BadDigest, "the content does not match its Content-MD5"))
            }
            _ => Err(s3_error!(InvalidDigest, "Content-MD5 is not an MD5 in base 64")),
        }
    }

    /// Stores the checksums in an object's metadata. The MD5 becomes its ETag.
    pub fn store_in_metadata(self, metadata: &mut ObjectMetadata) {
        metadata.etag = Some(HEXLOWER.encode(&self.md5));
        let has_others = !self.non_md5_checksums.is_empty();
        for (algorithm, sum) in self.non_md5_checksums {
            metadata.headers.push((algorithm.header_name(), sum.into()));
        }
        if has_others {
            metadata.headers.push((TYPE_HEADER.into(), "FULL_OBJECT".into()));
        }
    }
}
