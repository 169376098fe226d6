//! The S3 operations for multipart uploads.
//!
//! An upload in progress is stored as a hidden object that holds its headers, and each part is
//! another hidden object. Any node can therefore serve any step of the upload.

use futures::{StreamExt, TryStreamExt, stream};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::checksums::{self, ALGORITHM_HEADER, ChecksumAlgorithm, TYPE_HEADER};
use super::operations::OperationResult;
use super::{
    S3Backend, object_key, reading, reply_xml, request_xml, to_s3_error, to_timestamp, writing,
};
use crate::store::{ListedObject, ObjectKey, ObjectMetadata, ObjectRecord, PartId, StoreError};

const MAX_PARTS: u16 = 10_000;
const MIN_PART_BYTES: u64 = 5 << 20;
/// The number of hexadecimal digits in the id of a multipart upload.
pub const UPLOAD_ID_LENGTH: usize = 32;

/// Returns the hidden key that records a multipart upload. It is the object's key, a NUL and the
/// upload id, so that uploads sort by their objects' keys. With an empty id, it is a prefix for
/// listing uploads.
pub fn upload_record_key(whole: &[u8], id: &str) -> ObjectKey {
    ObjectKey::hidden("uploads", &[whole, if id.is_empty() { b"" } else { b"\0" }, id.as_bytes()])
}

/// A multipart upload that has begun, and has not been completed or aborted.
struct PendingUpload {
    object_key: ObjectKey,
    id: u128,
    record: ObjectRecord,
}

impl PendingUpload {
    fn part_key(&self, number: i32) -> S3Result<ObjectKey> {
        let number = u16::try_from(number).ok().filter(|number| (1..=MAX_PARTS).contains(number));
        let number = number.ok_or_else(|| {
            s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}")
        })?;
        Ok(self.object_key.part_key(PartId { multipart_upload_id: self.id, number }))
    }

    fn algorithm(&self) -> Option<ChecksumAlgorithm> {
        ChecksumAlgorithm::from_name(checksums::stored_header(
            &self.record.metadata,
            ALGORITHM_HEADER,
        )?)
        .ok()
    }
}

/// Builds an `s3s` struct with its checksum fields filled in from the metadata of a part or an
/// object. It is a macro because several unrelated structs have these same fields.
macro_rules! with_sums {
    ($about:expr, $kind:ident { $($fields:tt)* }) => {{
        let sum = |name| Some(String::from_utf8_lossy(checksums::stored_header($about, name)?).into_owned());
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
    async fn find_upload(&self, bucket: &str, name: &str, id: &str) -> S3Result<PendingUpload> {
        let (whole, unknown) =
            (object_key(bucket, name)?, || s3_error!(NoSuchUpload, "it has ended, or never began"));
        let number = u128::from_str_radix(id, 16)
            .ok()
            .filter(|_| id.len() == UPLOAD_ID_LENGTH)
            .ok_or_else(unknown)?;
        let record = self
            .store
            .find_record(&upload_record_key(whole.as_bytes(), id))
            .await
            .map_err(to_s3_error)?;
        Ok(PendingUpload { object_key: whole, id: number, record: record.ok_or_else(unknown)? })
    }

    async fn uploaded_parts(&self, series: &PendingUpload) -> S3Result<Vec<ListedObject>> {
        let first = series.part_key(1)?;
        let prefix = first.as_bytes()[..first.as_bytes().len() - 2].to_vec();
        let mut all =
            self.store.list(prefix, Vec::new()).try_concat().await.map_err(to_s3_error)?;
        all.retain(|it| it.key.as_part().is_some_and(|(whole, _)| whole == series.object_key));
        Ok(all)
    }

    pub async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> OperationResult<CreateMultipartUploadOutput> {
        let (headers, input) =
            (super::access::headers_with_query_metadata(&request), request.input);
        let (id, mut about) =
            (format!("{:032x}", rand::random::<u128>()), writing::metadata_from_headers(&headers)?);
        ChecksumAlgorithm::all_in(&headers)?;
        about.headers.extend(
            [ALGORITHM_HEADER, TYPE_HEADER]
                .into_iter()
                .filter_map(|name| Some((name.into(), headers.get(name)?.as_bytes().into()))),
        );
        self.store
            .begin_upload(upload_record_key(object_key(&input.bucket, &input.key)?.as_bytes(), &id))
            .commit(about)
            .await
            .map_err(to_s3_error)?;
        Ok(S3Response::new(CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: reply_xml::key_if_representable(input.key),
            upload_id: Some(id),
            checksum_algorithm: input.checksum_algorithm,
            checksum_type: input.checksum_type,
            ..Default::default()
        }))
    }

    /// Checks that the upload still exists after a part was stored, and returns the part's ETag. If
    /// the upload has ended, this removes the part, which would otherwise never be deleted.
    async fn confirm_part(&self, series: &PendingUpload, part: &ObjectRecord) -> S3Result<ETag> {
        if self.store.find_record(&series.record.key).await.map_err(to_s3_error)?.is_none() {
            self.remove_if_present(part.key.clone()).await?;
            return Err(s3_error!(NoSuchUpload, "it has ended"));
        }
        Ok(ETag::Strong(part.etag()))
    }

    pub async fn put_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> OperationResult<UploadPartOutput> {
        let (body, input) = (request.input.body.take(), &request.input);
        let series = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let part = self
            .store_request_body(
                &request,
                body,
                series.part_key(input.part_number)?,
                ObjectMetadata::default(),
                series.algorithm(),
            )
            .await?;
        let e_tag = Some(self.confirm_part(&series, &part).await?);
        Ok(S3Response::new(with_sums!(
            &part.metadata,
            UploadPartOutput { e_tag, ..Default::default() }
        )))
    }

    pub async fn copy_part(
        &self,
        S3Request { input, headers, .. }: S3Request<UploadPartCopyInput>,
    ) -> OperationResult<UploadPartCopyOutput> {
        let series = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let source = self.find_copy_source(&input.copy_source, &input.bucket, &headers).await?;
        let span = range_to_copy(&source, input.copy_source_range.as_deref())?;
        let part_key = series.part_key(input.part_number)?;
        let mut algorithms = ChecksumAlgorithm::all_in(&headers)?;
        algorithms.extend(series.algorithm());
        let part =
            self.store_copy(source, span, part_key, ObjectMetadata::default(), algorithms).await?;
        let (e_tag, last_modified) =
            (Some(self.confirm_part(&series, &part).await?), Some(to_timestamp(part.modified)));
        let result = with_sums!(&part.metadata, CopyPartResult { e_tag, last_modified });
        Ok(S3Response::new(UploadPartCopyOutput {
            copy_part_result: Some(result),
            ..Default::default()
        }))
    }

    pub async fn complete_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> OperationResult<CompleteMultipartUploadOutput> {
        request_xml::check_completion_body(&request)?;
        let S3Request { input, headers, .. } = request;
        let named =
            input.multipart_upload.and_then(|it| it.parts).filter(|parts| !parts.is_empty());
        let named = named.ok_or_else(|| s3_error!(MalformedXML, "name at least one part"))?;
        let record = match self.find_upload(&input.bucket, &input.key, &input.upload_id).await {
            Ok(series) => self.join_parts(&series, &named, input.mpu_object_size, &headers).await?,
            // A client that missed the reply retries after the upload has ended. The retry succeeds
            // if the object has the ETag that these parts give.
            Err(unknown) => {
                let etags = named.iter().flat_map(|it| &it.e_tag).map(|it| it.value().to_owned());
                let etag = checksums::multipart_etag(&Vec::from_iter(etags));
                let made = self
                    .store
                    .find_record(&object_key(&input.bucket, &input.key)?)
                    .await
                    .map_err(to_s3_error)?;
                let made = made.filter(|record| record.etag() == etag).ok_or(unknown)?;
                checksums::verify_completed(&made.metadata, &headers)?;
                made
            }
        };
        let (bucket, key, e_tag) = (
            Some(input.bucket),
            reply_xml::key_if_representable(input.key),
            Some(ETag::Strong(record.etag())),
        );
        Ok(S3Response::new(with_sums!(
            &record.metadata,
            CompleteMultipartUploadOutput { bucket, key, e_tag, ..Default::default() }
        )))
    }

    async fn join_parts(
        &self,
        series: &PendingUpload,
        named: &[CompletedPart],
        size: Option<i64>,
        headers: &hyper::HeaderMap,
    ) -> S3Result<ObjectRecord> {
        if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
            return Err(s3_error!(InvalidPartOrder, "name the parts in rising order"));
        }
        let keys = named
            .iter()
            .map(|part| series.part_key(part.part_number.unwrap_or(0)))
            .collect::<S3Result<_>>()?;
        let mut upload = self.store.begin_upload(series.object_key.clone());
        let parts = upload.assemble_parts(keys).await.map_err(|error| match error {
            StoreError::NotFound(_) => s3_error!(InvalidPart, "a part has not been uploaded"),
            other => to_s3_error(other),
        })?;
        check_parts(named, &parts, size)?;
        let record = upload
            .commit(completed_metadata(series, &parts, headers)?)
            .await
            .map_err(to_s3_error)?;
        // The object is already committed, so a failure here is only logged. Aborting the upload
        // removes whatever is left.
        if let Err(error) = self.remove_upload(series, parts).await {
            tracing::warn!("cannot clear up after the upload of {}: {error}", series.object_key);
        }
        Ok(record)
    }

    /// Removes the parts of an upload, and then its record. The record goes last so that, after a
    /// failure, the remaining parts can still be found.
    async fn remove_upload(
        &self,
        series: &PendingUpload,
        joined: Vec<ObjectRecord>,
    ) -> S3Result<()> {
        let bury = |part: ObjectRecord| async move {
            self.store.write_tombstone(&part).await.map_err(to_s3_error)
        };
        stream::iter(joined).map(Ok).try_for_each_concurrent(32, bury).await?;
        stream::iter(self.uploaded_parts(series).await?)
            .map(Ok)
            .try_for_each_concurrent(32, |part| self.remove_if_present(part.key))
            .await?;
        self.store.write_tombstone(&series.record).await.map_err(to_s3_error)
    }

    pub async fn abort_upload(
        &self,
        S3Request { input, .. }: S3Request<AbortMultipartUploadInput>,
    ) -> OperationResult<AbortMultipartUploadOutput> {
        self.remove_upload(
            &self.find_upload(&input.bucket, &input.key, &input.upload_id).await?,
            Vec::new(),
        )
        .await?;
        Ok(S3Response::new(AbortMultipartUploadOutput::default()))
    }

    pub async fn abort_all_uploads(&self, bucket: &str) -> S3Result<()> {
        let prefix = upload_record_key(format!("{bucket}/").as_bytes(), "").as_bytes().to_vec();
        for listed in
            self.store.list(prefix.clone(), Vec::new()).try_concat().await.map_err(to_s3_error)?
        {
            let (name, id) = split_name_and_upload_id(&String::from_utf8_lossy(
                &listed.key.as_bytes()[prefix.len()..],
            ));
            self.remove_upload(&self.find_upload(bucket, &name, &id).await?, Vec::new()).await?;
        }
        Ok(())
    }

    pub async fn list_upload_parts(
        &self,
        S3Request { input, .. }: S3Request<ListPartsInput>,
    ) -> OperationResult<ListPartsOutput> {
        let (series, most) = (
            self.find_upload(&input.bucket, &input.key, &input.upload_id).await?,
            super::listing::page_size(input.max_parts)?,
        );
        let number = |key: &ObjectKey| key.as_part().map(|(_, name)| i32::from(name.number));
        let mut listed = self.uploaded_parts(&series).await?;
        listed.retain(|part| number(&part.key) > input.part_number_marker);
        let (is_truncated, mut parts) = (Some(listed.len() > most), Vec::new());
        for ListedObject { key, .. } in listed.into_iter().take(most) {
            let Some(part) = self.store.find_record(&key).await.map_err(to_s3_error)? else {
                continue;
            };
            let (e_tag, last_modified) =
                (Some(ETag::Strong(part.etag())), Some(to_timestamp(part.modified)));
            parts.push(with_sums!(
                &part.metadata,
                Part {
                    e_tag,
                    last_modified,
                    part_number: number(&key),
                    size: part.size().map(|it| it as i64)
                }
            ));
        }
        Ok(S3Response::new(ListPartsOutput {
            bucket: Some(input.bucket),
            key: reply_xml::key_if_representable(input.key),
            upload_id: Some(input.upload_id),
            max_parts: Some(most as i32),
            part_number_marker: input.part_number_marker,
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            parts: Some(parts),
            is_truncated,
            ..Default::default()
        }))
    }
}

/// Splits a listed upload key into the object's name and the upload id.
pub fn split_name_and_upload_id(listed: &str) -> (String, String) {
    let (name, id) = listed.rsplit_once('\0').unwrap_or((listed, ""));
    (name.into(), id.into())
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
fn check_parts(named: &[CompletedPart], parts: &[ObjectRecord], size: Option<i64>) -> S3Result<()> {
    for (at, (named, part)) in named.iter().zip(parts).enumerate() {
        let held = with_sums!(&part.metadata, CompletedPart { ..Default::default() });
        let sums = |it: &CompletedPart| {
            [
                &it.checksum_crc32,
                &it.checksum_crc32c,
                &it.checksum_crc64nvme,
                &it.checksum_sha1,
                &it.checksum_sha256,
            ]
            .map(Clone::clone)
        };
        let agrees = sums(named)
            .into_iter()
            .zip(sums(&held))
            .all(|(given, held)| given.is_none() || given == held);
        let number = named.part_number.unwrap_or(0);
        if !agrees || named.e_tag.as_ref().is_none_or(|etag| etag.value() != part.etag()) {
            return Err(s3_error!(InvalidPart, "part {number} has another ETag or checksum"));
        } else if at + 1 < parts.len() && part.size() < Some(MIN_PART_BYTES) {
            return Err(s3_error!(
                EntityTooSmall,
                "part {number} is not the last, so it needs 5 MiB"
            ));
        }
    }
    let total = parts.iter().filter_map(ObjectRecord::size).sum::<u64>() as i64;
    size.filter(|size| *size != total)
        .map_or(Ok(()), |_| Err(s3_error!(InvalidRequest, "the parts have {total} bytes")))
}

/// Returns the metadata of a completed upload: the headers given when it began, with the ETag and
/// checksums of the whole object.
fn completed_metadata(
    series: &PendingUpload,
    parts: &[ObjectRecord],
    given: &hyper::HeaderMap,
) -> S3Result<ObjectMetadata> {
    let etag = checksums::multipart_etag(&Vec::from_iter(parts.iter().map(ObjectRecord::etag)));
    let mut about = ObjectMetadata { etag: Some(etag), ..series.record.metadata.clone() };
    let kind = checksums::stored_header(&about, TYPE_HEADER)
        .or(given.get(TYPE_HEADER).map(|it| it.as_bytes()));
    let is_whole_wanted = kind == Some(b"FULL_OBJECT");
    about.headers.retain(|(name, _)| !name.starts_with(checksums::HEADER_PREFIX));
    let mut algorithms = ChecksumAlgorithm::all_in(given)?;
    if algorithms.is_empty() {
        algorithms.extend(series.algorithm());
    }
    for algorithm in algorithms {
        let Some((sum, kind)) = algorithm.combine_parts(parts, is_whole_wanted) else { continue };
        about.headers.push((algorithm.header_name(), sum.into()));
        if checksums::stored_header(&about, TYPE_HEADER).is_none() {
            about.headers.push((TYPE_HEADER.into(), kind.into()));
        }
    }
    checksums::verify_completed(&about, given)?;
    Ok(about)
}
