//! The S3 operations for multipart uploads.
//!
//! An upload in progress is stored as a hidden object that holds its headers, and each part is
//! another hidden object. Any node can therefore serve any step of the upload.

use futures::{StreamExt, TryStreamExt, stream};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::backend::{
    MAX_CONCURRENT_REMOVALS, OperationResult, S3Backend, object_key, to_s3_error, to_timestamp,
};
use super::checksums::{self, ALGORITHM_HEADER, ChecksumAlgorithm, TYPE_HEADER};
use super::metadata::metadata_from_headers;
use super::query_string::headers_with_query_metadata;
use super::upload_keys::{bucket_uploads_prefix, split_name_and_upload_id, upload_record_key};
use super::{listing, reading, reply_xml, request_xml};
use crate::store::{ListedObject, ObjectKey, ObjectMetadata, ObjectRecord, PartId, StoreError};

/// The most parts in one multipart upload, as in S3.
const MAX_PARTS: u16 = 10_000;
/// The smallest size of any part but the last, as in S3.
const MIN_PART_BYTES: u64 = 5 << 20;
/// The number of hexadecimal digits in the id of a multipart upload.
const UPLOAD_ID_LENGTH: usize = 32;

/// A multipart upload that has begun, and has not been completed or aborted.
struct InProgressMultipartUpload {
    object_key: ObjectKey,
    id: u128,
    upload_marker_record: ObjectRecord,
}

impl InProgressMultipartUpload {
    fn part_key(&self, number: i32) -> S3Result<ObjectKey> {
        let Ok(number @ 1..=MAX_PARTS) = u16::try_from(number) else {
            return Err(s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"));
        };
        Ok(self.object_key.part_key(PartId { multipart_upload_id: self.id, number }))
    }

    /// Returns the checksum algorithm that the client chose when it began the upload.
    fn checksum_algorithm(&self) -> Option<ChecksumAlgorithm> {
        let name = checksums::stored_header(&self.upload_marker_record.metadata, ALGORITHM_HEADER)?;
        ChecksumAlgorithm::from_name(name).ok()
    }
}

/// Builds an `s3s` struct with its checksum fields filled in from the metadata of a part or an
/// object. It is a macro because several unrelated structs have these same fields.
macro_rules! with_checksums {
    ($metadata:expr, $kind:ident { $($fields:tt)* }) => {{
        let sum = |name| Some(String::from_utf8_lossy(checksums::stored_header($metadata, name)?).into_owned());
        $kind {
            checksum_crc32: sum("x-amz-checksum-crc32"),
            checksum_crc32c: sum("x-amz-checksum-crc32c"),
            checksum_crc64nvme: sum("x-amz-checksum-crc64nvme"),
            checksum_sha1: sum("x-amz-checksum-sha1"),
            checksum_sha256: sum("x-amz-checksum-sha256"),
            $($fields)*
        }
    }};
}

impl S3Backend {
    async fn find_upload(
        &self,
        bucket: &str,
        name: &str,
        id: &str,
    ) -> S3Result<InProgressMultipartUpload> {
        let object_key = object_key(bucket, name)?;
        let no_such_upload = || s3_error!(NoSuchUpload, "it has ended, or never began");
        let numeric_id = match u128::from_str_radix(id, 16) {
            Ok(number) if id.len() == UPLOAD_ID_LENGTH => number,
            _ => return Err(no_such_upload()),
        };
        let record_key = upload_record_key(&object_key, id);
        let record = self.store.client.find_record(&record_key).await.map_err(to_s3_error)?;
        Ok(InProgressMultipartUpload {
            object_key,
            id: numeric_id,
            upload_marker_record: record.ok_or_else(no_such_upload)?,
        })
    }

    async fn uploaded_parts(
        &self,
        upload: &InProgressMultipartUpload,
    ) -> S3Result<Vec<ListedObject>> {
        // The keys of an upload's parts differ only in their last two bytes, which hold the part number.
        let mut prefix = upload.part_key(1)?.as_bytes().to_vec();
        prefix.truncate(prefix.len() - size_of::<u16>());
        let mut parts =
            self.store.client.list(prefix, Vec::new()).try_concat().await.map_err(to_s3_error)?;
        parts.retain(|part| {
            part.key.split_part_key().is_some_and(|(key, _)| key == upload.object_key)
        });
        Ok(parts)
    }

    pub async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> OperationResult<CreateMultipartUploadOutput> {
        let headers = headers_with_query_metadata(&request);
        let input = request.input;
        let mut metadata = metadata_from_headers(&headers)?;
        // An unsupported checksum algorithm is rejected here, before any part is uploaded.
        ChecksumAlgorithm::all_named_in_headers(&headers)?;
        for name in [ALGORITHM_HEADER, TYPE_HEADER] {
            if let Some(value) = headers.get(name) {
                metadata.headers.push((name.into(), value.as_bytes().into()));
            }
        }
        let id = format!("{:032x}", rand::random::<u128>());
        let record_key = upload_record_key(&object_key(&input.bucket, &input.key)?, &id);
        self.store.client.begin_upload(record_key).commit(metadata).await.map_err(to_s3_error)?;
        Ok(S3Response::new(CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: reply_xml::key_if_valid_in_xml(input.key),
            upload_id: Some(id),
            checksum_algorithm: input.checksum_algorithm,
            checksum_type: input.checksum_type,
            ..Default::default()
        }))
    }

    /// Checks that the upload still exists after a part was stored, and returns the part's ETag. If
    /// the upload has ended, this removes the part, which would otherwise never be deleted.
    async fn remove_part_if_upload_ended(
        &self,
        upload: &InProgressMultipartUpload,
        part: &ObjectRecord,
    ) -> S3Result<ETag> {
        if self
            .store
            .client
            .find_record(&upload.upload_marker_record.key)
            .await
            .map_err(to_s3_error)?
            .is_none()
        {
            self.remove_if_present(part.key.clone()).await?;
            return Err(s3_error!(NoSuchUpload, "it has ended"));
        }
        Ok(ETag::Strong(part.etag()))
    }

    pub async fn put_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> OperationResult<UploadPartOutput> {
        let body = request.input.body.take();
        let input = &request.input;
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let part_key = upload.part_key(input.part_number)?;
        let metadata = ObjectMetadata::default();
        let part = self
            .store_request_body(&request, body, part_key, metadata, upload.checksum_algorithm())
            .await?;
        let e_tag = Some(self.remove_part_if_upload_ended(&upload, &part).await?);
        Ok(S3Response::new(with_checksums!(
            &part.metadata,
            UploadPartOutput { e_tag, ..Default::default() }
        )))
    }

    pub async fn copy_part(
        &self,
        S3Request { input, headers, .. }: S3Request<UploadPartCopyInput>,
    ) -> OperationResult<UploadPartCopyOutput> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let source = self.find_copy_source(&input.copy_source, &input.bucket, &headers).await?;
        let range = range_to_copy(&source, input.copy_source_range.as_deref())?;
        let part_key = upload.part_key(input.part_number)?;
        let mut algorithms = ChecksumAlgorithm::all_named_in_headers(&headers)?;
        algorithms.extend(upload.checksum_algorithm());
        let part = self
            .copy_range_to_new_object(
                source,
                range,
                part_key,
                ObjectMetadata::default(),
                algorithms,
            )
            .await?;
        let e_tag = Some(self.remove_part_if_upload_ended(&upload, &part).await?);
        let last_modified = Some(to_timestamp(part.modified));
        let result = with_checksums!(&part.metadata, CopyPartResult { e_tag, last_modified });
        Ok(S3Response::new(UploadPartCopyOutput {
            copy_part_result: Some(result),
            ..Default::default()
        }))
    }

    pub async fn complete_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> OperationResult<CompleteMultipartUploadOutput> {
        request_xml::verify_complete_multipart_body(&request)?;
        let S3Request { input, headers, .. } = request;
        let requested_parts =
            input.multipart_upload.and_then(|upload| upload.parts).unwrap_or_default();
        if requested_parts.is_empty() {
            return Err(s3_error!(MalformedXML, "name at least one part"));
        }
        let record = match self.find_upload(&input.bucket, &input.key, &input.upload_id).await {
            Ok(upload) => {
                self.commit_parts_as_object(
                    &upload,
                    &requested_parts,
                    input.mpu_object_size,
                    &headers,
                )
                .await?
            }
            // A client that missed the reply retries after the upload has ended. The retry succeeds
            // if the object has the ETag that these parts give.
            Err(lookup_error) => {
                let etags: Vec<String> = requested_parts
                    .iter()
                    .flat_map(|part| &part.e_tag)
                    .map(|etag| etag.value().to_owned())
                    .collect();
                let etag = checksums::multipart_etag(&etags);
                let key = object_key(&input.bucket, &input.key)?;
                let existing = self.store.client.find_record(&key).await.map_err(to_s3_error)?;
                let completed =
                    existing.filter(|record| record.etag() == etag).ok_or(lookup_error)?;
                checksums::verify_completed_upload(&completed.metadata, &headers)?;
                completed
            }
        };
        let bucket = Some(input.bucket);
        let key = reply_xml::key_if_valid_in_xml(input.key);
        let e_tag = Some(ETag::Strong(record.etag()));
        Ok(S3Response::new(with_checksums!(
            &record.metadata,
            CompleteMultipartUploadOutput { bucket, key, e_tag, ..Default::default() }
        )))
    }

    /// Commits the object that is made of the requested parts, and then removes the upload.
    async fn commit_parts_as_object(
        &self,
        upload: &InProgressMultipartUpload,
        requested_parts: &[CompletedPart],
        size: Option<i64>,
        headers: &hyper::HeaderMap,
    ) -> S3Result<ObjectRecord> {
        if !requested_parts.is_sorted_by(|a, b| a.part_number < b.part_number) {
            return Err(s3_error!(InvalidPartOrder, "name the parts in rising order"));
        }
        let keys = requested_parts
            .iter()
            .map(|part| upload.part_key(part.part_number.unwrap_or(0)))
            .collect::<S3Result<_>>()?;
        let mut object = self.store.client.begin_upload(upload.object_key.clone());
        let parts = object.set_content_from_parts(keys).await.map_err(|error| match error {
            StoreError::NotFound(_) => s3_error!(InvalidPart, "a part has not been uploaded"),
            other => to_s3_error(other),
        })?;
        validate_requested_parts(requested_parts, &parts, size)?;
        let metadata = metadata_for_completed_object(upload, &parts, headers)?;
        let record = object.commit(metadata).await.map_err(to_s3_error)?;
        // The object is already committed, so a failure here is only logged. Aborting the upload
        // removes whatever is left.
        if let Err(error) = self.remove_parts_and_upload_marker(upload, parts).await {
            tracing::warn!("cannot clear up after the upload of {}: {error}", upload.object_key);
        }
        Ok(record)
    }

    /// Removes the parts of an upload, and then its record. The record goes last so that, after a
    /// failure, the remaining parts can still be found.
    async fn remove_parts_and_upload_marker(
        &self,
        upload: &InProgressMultipartUpload,
        joined_parts: Vec<ObjectRecord>,
    ) -> S3Result<()> {
        let write_tombstone = |part: ObjectRecord| async move {
            self.store.client.write_tombstone(&part).await.map_err(to_s3_error)
        };
        stream::iter(joined_parts)
            .map(Ok)
            .try_for_each_concurrent(MAX_CONCURRENT_REMOVALS, write_tombstone)
            .await?;
        let unused_parts = self.uploaded_parts(upload).await?;
        stream::iter(unused_parts)
            .map(Ok)
            .try_for_each_concurrent(MAX_CONCURRENT_REMOVALS, |part| {
                self.remove_if_present(part.key)
            })
            .await?;
        self.store.client.write_tombstone(&upload.upload_marker_record).await.map_err(to_s3_error)
    }

    pub async fn abort_upload(
        &self,
        S3Request { input, .. }: S3Request<AbortMultipartUploadInput>,
    ) -> OperationResult<AbortMultipartUploadOutput> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        self.remove_parts_and_upload_marker(&upload, Vec::new()).await?;
        Ok(S3Response::new(AbortMultipartUploadOutput::default()))
    }

    pub async fn abort_all_uploads(&self, bucket: &str) -> S3Result<()> {
        let prefix = bucket_uploads_prefix(bucket);
        let listing = self.store.client.list(prefix.clone(), Vec::new());
        for listed in listing.try_concat().await.map_err(to_s3_error)? {
            let name_and_id = String::from_utf8_lossy(&listed.key.as_bytes()[prefix.len()..]);
            let (name, id) = split_name_and_upload_id(&name_and_id);
            let upload = self.find_upload(bucket, &name, &id).await?;
            self.remove_parts_and_upload_marker(&upload, Vec::new()).await?;
        }
        Ok(())
    }

    pub async fn list_upload_parts(
        &self,
        S3Request { input, .. }: S3Request<ListPartsInput>,
    ) -> OperationResult<ListPartsOutput> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let page_size = listing::capped_page_size(input.max_parts)?;
        let part_number =
            |key: &ObjectKey| key.split_part_key().map(|(_, id)| i32::from(id.number));
        let mut listed = self.uploaded_parts(&upload).await?;
        listed.retain(|part| part_number(&part.key) > input.part_number_marker);
        let is_truncated = Some(listed.len() > page_size);
        let mut parts = Vec::new();
        for ListedObject { key, .. } in listed.into_iter().take(page_size) {
            let Some(part) = self.store.client.find_record(&key).await.map_err(to_s3_error)? else {
                continue;
            };
            let e_tag = Some(ETag::Strong(part.etag()));
            let last_modified = Some(to_timestamp(part.modified));
            let size = part.size().map(|size| size as i64);
            parts.push(with_checksums!(
                &part.metadata,
                Part { e_tag, last_modified, part_number: part_number(&key), size }
            ));
        }
        Ok(S3Response::new(ListPartsOutput {
            bucket: Some(input.bucket),
            key: reply_xml::key_if_valid_in_xml(input.key),
            upload_id: Some(input.upload_id),
            max_parts: Some(page_size as i32),
            part_number_marker: input.part_number_marker,
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            parts: Some(parts),
            is_truncated,
            ..Default::default()
        }))
    }
}

/// Returns the byte range of the source that `UploadPartCopy` copies. A read would truncate a range
/// that passes the end of the object, but a copy rejects it, because the part would be shorter than
/// the client expects.
fn range_to_copy(source: &ObjectRecord, range: Option<&str>) -> S3Result<std::ops::Range<u64>> {
    let range = range.map(Range::parse).transpose();
    let range =
        range.map_err(|_| s3_error!(InvalidArgument, "write the range like bytes=0-1023"))?;
    let size = source.size().unwrap_or(0);
    let is_past_the_end = match range {
        Some(Range::Int { last: Some(last), .. }) => last >= size,
        Some(Range::Suffix { length }) => length > size,
        _ => false,
    };
    if is_past_the_end {
        return Err(s3_error!(InvalidRange, "the source has only {size} bytes"));
    }
    reading::resolve_range(source, range)
}

/// Checks the stored parts against the ETags, checksums and total size that the client listed.
fn validate_requested_parts(
    requested_parts: &[CompletedPart],
    parts: &[ObjectRecord],
    size: Option<i64>,
) -> S3Result<()> {
    for (index, (requested, part)) in requested_parts.iter().zip(parts).enumerate() {
        let number = requested.part_number.unwrap_or(0);
        let is_last = index + 1 == parts.len();
        if !etag_and_checksums_match(requested, part) {
            return Err(s3_error!(InvalidPart, "part {number} has another ETag or checksum"));
        }
        if !is_last && part.size() < Some(MIN_PART_BYTES) {
            return Err(s3_error!(
                EntityTooSmall,
                "part {number} is not the last, so it needs 5 MiB"
            ));
        }
    }
    let total = parts.iter().filter_map(ObjectRecord::size).sum::<u64>() as i64;
    if size.is_some_and(|size| size != total) {
        return Err(s3_error!(InvalidRequest, "the parts have {total} bytes"));
    }
    Ok(())
}

/// Returns whether a stored part has the ETag that the client listed, and every checksum that it listed.
fn etag_and_checksums_match(requested: &CompletedPart, part: &ObjectRecord) -> bool {
    let stored = with_checksums!(&part.metadata, CompletedPart { ..Default::default() });
    let checksum_pairs = [
        (&requested.checksum_crc32, &stored.checksum_crc32),
        (&requested.checksum_crc32c, &stored.checksum_crc32c),
        (&requested.checksum_crc64nvme, &stored.checksum_crc64nvme),
        (&requested.checksum_sha1, &stored.checksum_sha1),
        (&requested.checksum_sha256, &stored.checksum_sha256),
    ];
    let checksums_match =
        checksum_pairs.iter().all(|(listed, stored)| listed.is_none() || listed == stored);
    checksums_match && requested.e_tag.as_ref().is_some_and(|etag| etag.value() == part.etag())
}

/// Returns the metadata of a completed upload: the headers given when it began, with the ETag and
/// checksums of the whole object.
fn metadata_for_completed_object(
    upload: &InProgressMultipartUpload,
    parts: &[ObjectRecord],
    request_headers: &hyper::HeaderMap,
) -> S3Result<ObjectMetadata> {
    let etag = checksums::multipart_etag(&Vec::from_iter(parts.iter().map(ObjectRecord::etag)));
    let mut metadata =
        ObjectMetadata { etag: Some(etag), ..upload.upload_marker_record.metadata.clone() };
    let kind = checksums::stored_header(&metadata, TYPE_HEADER)
        .or(request_headers.get(TYPE_HEADER).map(|value| value.as_bytes()));
    let wants_full_object = kind == Some(b"FULL_OBJECT");
    metadata.headers.retain(|(name, _)| !name.starts_with(checksums::HEADER_PREFIX));
    let mut algorithms = ChecksumAlgorithm::all_named_in_headers(request_headers)?;
    if algorithms.is_empty() {
        algorithms.extend(upload.checksum_algorithm());
    }
    for algorithm in algorithms {
        let Some((sum, kind)) = algorithm.combine_part_checksums(parts, wants_full_object) else {
            continue;
        };
        metadata.headers.push((algorithm.header_name(), sum.into()));
        if checksums::stored_header(&metadata, TYPE_HEADER).is_none() {
            metadata.headers.push((TYPE_HEADER.into(), kind.into()));
        }
    }
    checksums::verify_completed_upload(&metadata, request_headers)?;
    Ok(metadata)
}
