//! Multipart uploads. One in progress, a series, is a hidden object that holds the headers, and so is
//! each part. Any node can therefore take any step.

use futures::{StreamExt, TryStreamExt, stream};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::checksums::{self, ALGORITHM, Algorithm, TYPE};
use super::operations::Outcome;
use super::{Objects, failed, key, reading, reply_xml, request_xml, time, writing};
use crate::store::{About, Key, Listed, PartName, Record, StoreError};

const MOST_PARTS: u16 = 10_000;
const MIN_PART: u64 = 5 << 20;
/// A key ends in a NUL and the id, so that the series sort by their objects' keys.
pub const ID_LENGTH: usize = 32;

pub fn place(whole: &[u8], id: &str) -> Key {
    Key::hidden("uploads", &[whole, if id.is_empty() { b"" } else { b"\0" }, id.as_bytes()])
}

struct Series {
    whole: Key,
    id: u128,
    record: Record,
}

impl Series {
    fn part(&self, number: i32) -> S3Result<Key> {
        let number = u16::try_from(number).ok().filter(|number| (1..=MOST_PARTS).contains(number));
        let number = number.ok_or_else(|| {
            s3_error!(InvalidArgument, "a part's number is from 1 to {MOST_PARTS}")
        })?;
        Ok(self.whole.part(PartName { series: self.id, number }))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        Algorithm::named(checksums::header(&self.record.about, ALGORITHM)?).ok()
    }
}

/// The checksums of a part or an object, in the fields that several types of `s3s` have for them.
macro_rules! with_sums {
    ($about:expr, $kind:ident { $($fields:tt)* }) => {{
        let sum = |name| Some(String::from_utf8_lossy(checksums::header($about, name)?).into_owned());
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

impl Objects {
    async fn series(&self, bucket: &str, name: &str, id: &str) -> S3Result<Series> {
        let (whole, unknown) =
            (key(bucket, name)?, || s3_error!(NoSuchUpload, "it has ended, or never began"));
        let number = u128::from_str_radix(id, 16)
            .ok()
            .filter(|_| id.len() == ID_LENGTH)
            .ok_or_else(unknown)?;
        let record = self.store.lookup(&place(whole.bytes(), id)).await.map_err(failed)?;
        Ok(Series { whole, id: number, record: record.ok_or_else(unknown)? })
    }

    async fn parts_of(&self, series: &Series) -> S3Result<Vec<Listed>> {
        let first = series.part(1)?;
        let prefix = first.bytes()[..first.bytes().len() - 2].to_vec();
        let mut all = self.store.list(prefix, Vec::new()).try_concat().await.map_err(failed)?;
        all.retain(|it| it.key.as_part().is_some_and(|(whole, _)| whole == series.whole));
        Ok(all)
    }

    pub async fn begin_series(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Outcome<CreateMultipartUploadOutput> {
        let (headers, input) = (super::access::with_metadata(&request), request.input);
        let (id, mut about) =
            (format!("{:032x}", rand::random::<u128>()), writing::about(&headers)?);
        Algorithm::all_in(&headers)?;
        about.headers.extend(
            [ALGORITHM, TYPE]
                .into_iter()
                .filter_map(|name| Some((name.into(), headers.get(name)?.as_bytes().into()))),
        );
        self.store
            .begin(place(key(&input.bucket, &input.key)?.bytes(), &id))
            .commit(about)
            .await
            .map_err(failed)?;
        Ok(S3Response::new(CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: reply_xml::echo(input.key),
            upload_id: Some(id),
            checksum_algorithm: input.checksum_algorithm,
            checksum_type: input.checksum_type,
            ..Default::default()
        }))
    }

    /// A part that lands after its series has ended would stay for ever.
    async fn confirm(&self, series: &Series, part: &Record) -> S3Result<ETag> {
        if self.store.lookup(&series.record.key).await.map_err(failed)?.is_none() {
            self.remove(part.key.clone()).await?;
            return Err(s3_error!(NoSuchUpload, "it has ended"));
        }
        Ok(ETag::Strong(part.etag()))
    }

    pub async fn put_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> Outcome<UploadPartOutput> {
        let (body, input) = (request.input.body.take(), &request.input);
        let series = self.series(&input.bucket, &input.key, &input.upload_id).await?;
        let part = self
            .receive(
                &request,
                body,
                series.part(input.part_number)?,
                About::default(),
                series.algorithm(),
            )
            .await?;
        let e_tag = Some(self.confirm(&series, &part).await?);
        Ok(S3Response::new(with_sums!(
            &part.about,
            UploadPartOutput { e_tag, ..Default::default() }
        )))
    }

    pub async fn copy_part(
        &self,
        S3Request { input, headers, .. }: S3Request<UploadPartCopyInput>,
    ) -> Outcome<UploadPartCopyOutput> {
        let series = self.series(&input.bucket, &input.key, &input.upload_id).await?;
        let source = self.source(&input.copy_source, &input.bucket, &headers).await?;
        let span = span_to_copy(&source, input.copy_source_range.as_deref())?;
        let part_key = series.part(input.part_number)?;
        let mut algorithms = Algorithm::all_in(&headers)?;
        algorithms.extend(series.algorithm());
        let part = self.duplicate(source, span, part_key, About::default(), algorithms).await?;
        let (e_tag, last_modified) =
            (Some(self.confirm(&series, &part).await?), Some(time(part.modified)));
        let result = with_sums!(&part.about, CopyPartResult { e_tag, last_modified });
        Ok(S3Response::new(UploadPartCopyOutput {
            copy_part_result: Some(result),
            ..Default::default()
        }))
    }

    pub async fn complete(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Outcome<CompleteMultipartUploadOutput> {
        request_xml::check_completion(&request)?;
        let S3Request { input, headers, .. } = request;
        let named =
            input.multipart_upload.and_then(|it| it.parts).filter(|parts| !parts.is_empty());
        let named = named.ok_or_else(|| s3_error!(MalformedXML, "name at least one part"))?;
        let record = match self.series(&input.bucket, &input.key, &input.upload_id).await {
            Ok(series) => self.join(&series, &named, input.mpu_object_size, &headers).await?,
            // A client that missed the reply asks again.
            Err(unknown) => {
                let etags = named.iter().flat_map(|it| &it.e_tag).map(|it| it.value().to_owned());
                let etag = checksums::etag_of_parts(&Vec::from_iter(etags));
                let made =
                    self.store.lookup(&key(&input.bucket, &input.key)?).await.map_err(failed)?;
                let made = made.filter(|record| record.etag() == etag).ok_or(unknown)?;
                checksums::verify_completed(&made.about, &headers)?;
                made
            }
        };
        let (bucket, key, e_tag) =
            (Some(input.bucket), reply_xml::echo(input.key), Some(ETag::Strong(record.etag())));
        Ok(S3Response::new(with_sums!(
            &record.about,
            CompleteMultipartUploadOutput { bucket, key, e_tag, ..Default::default() }
        )))
    }

    async fn join(
        &self,
        series: &Series,
        named: &[CompletedPart],
        size: Option<i64>,
        headers: &hyper::HeaderMap,
    ) -> S3Result<Record> {
        if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
            return Err(s3_error!(InvalidPartOrder, "name the parts in rising order"));
        }
        let keys = named
            .iter()
            .map(|part| series.part(part.part_number.unwrap_or(0)))
            .collect::<S3Result<_>>()?;
        let mut upload = self.store.begin(series.whole.clone());
        let parts = upload.join(keys).await.map_err(|error| match error {
            StoreError::NotFound(_) => s3_error!(InvalidPart, "a part has not been uploaded"),
            other => failed(other),
        })?;
        check_parts(named, &parts, size)?;
        let record = upload.commit(describe(series, &parts, headers)?).await.map_err(failed)?;
        // The object is there. What a failure leaves of the series, an abort removes.
        if let Err(error) = self.end(series, parts).await {
            tracing::warn!("cannot clear up after the upload of {}: {error}", series.whole);
        }
        Ok(record)
    }

    /// The series goes last, so that whatever is left can still be found.
    async fn end(&self, series: &Series, joined: Vec<Record>) -> S3Result<()> {
        let bury = |part: Record| async move { self.store.bury(&part).await.map_err(failed) };
        stream::iter(joined).map(Ok).try_for_each_concurrent(32, bury).await?;
        stream::iter(self.parts_of(series).await?)
            .map(Ok)
            .try_for_each_concurrent(32, |part| self.remove(part.key))
            .await?;
        self.store.bury(&series.record).await.map_err(failed)
    }

    pub async fn abort(
        &self,
        S3Request { input, .. }: S3Request<AbortMultipartUploadInput>,
    ) -> Outcome<AbortMultipartUploadOutput> {
        self.end(&self.series(&input.bucket, &input.key, &input.upload_id).await?, Vec::new())
            .await?;
        Ok(S3Response::new(AbortMultipartUploadOutput::default()))
    }

    pub async fn abort_all(&self, bucket: &str) -> S3Result<()> {
        let prefix = place(format!("{bucket}/").as_bytes(), "").bytes().to_vec();
        for listed in
            self.store.list(prefix.clone(), Vec::new()).try_concat().await.map_err(failed)?
        {
            let (name, id) = split(&String::from_utf8_lossy(&listed.key.bytes()[prefix.len()..]));
            self.end(&self.series(bucket, &name, &id).await?, Vec::new()).await?;
        }
        Ok(())
    }

    pub async fn parts(
        &self,
        S3Request { input, .. }: S3Request<ListPartsInput>,
    ) -> Outcome<ListPartsOutput> {
        let (series, most) = (
            self.series(&input.bucket, &input.key, &input.upload_id).await?,
            super::listing::most(input.max_parts)?,
        );
        let number = |key: &Key| key.as_part().map(|(_, name)| i32::from(name.number));
        let mut listed = self.parts_of(&series).await?;
        listed.retain(|part| number(&part.key) > input.part_number_marker);
        let (is_truncated, mut parts) = (Some(listed.len() > most), Vec::new());
        for Listed { key, .. } in listed.into_iter().take(most) {
            let Some(part) = self.store.lookup(&key).await.map_err(failed)? else { continue };
            let (e_tag, last_modified) =
                (Some(ETag::Strong(part.etag())), Some(time(part.modified)));
            parts.push(with_sums!(
                &part.about,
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
            key: reply_xml::echo(input.key),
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

/// An object's name, and the id of its series.
pub fn split(listed: &str) -> (String, String) {
    let (name, id) = listed.rsplit_once('\0').unwrap_or((listed, ""));
    (name.into(), id.into())
}

/// A read is cut off at the end of the object, but a copy is refused: the part would be shorter
/// than the client believes.
fn span_to_copy(source: &Record, range: Option<&str>) -> S3Result<std::ops::Range<u64>> {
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
    reading::span(source, range)
}

fn check_parts(named: &[CompletedPart], parts: &[Record], size: Option<i64>) -> S3Result<()> {
    for (at, (named, part)) in named.iter().zip(parts).enumerate() {
        let held = with_sums!(&part.about, CompletedPart { ..Default::default() });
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
        } else if at + 1 < parts.len() && part.size() < Some(MIN_PART) {
            return Err(s3_error!(
                EntityTooSmall,
                "part {number} is not the last, so it needs 5 MiB"
            ));
        }
    }
    let total = parts.iter().filter_map(Record::size).sum::<u64>() as i64;
    size.filter(|size| *size != total)
        .map_or(Ok(()), |_| Err(s3_error!(InvalidRequest, "the parts have {total} bytes")))
}

/// The headers from the start of the series, with the sums of the whole.
fn describe(series: &Series, parts: &[Record], given: &hyper::HeaderMap) -> S3Result<About> {
    let etag = checksums::etag_of_parts(&Vec::from_iter(parts.iter().map(Record::etag)));
    let mut about = About { etag: Some(etag), ..series.record.about.clone() };
    let kind = checksums::header(&about, TYPE).or(given.get(TYPE).map(|it| it.as_bytes()));
    let is_whole_wanted = kind == Some(b"FULL_OBJECT");
    about.headers.retain(|(name, _)| !name.starts_with(checksums::PREFIX));
    let mut algorithms = Algorithm::all_in(given)?;
    if algorithms.is_empty() {
        algorithms.extend(series.algorithm());
    }
    for algorithm in algorithms {
        let Some((sum, kind)) = algorithm.of_parts(parts, is_whole_wanted) else { continue };
        about.headers.push((algorithm.header(), sum.into()));
        if checksums::header(&about, TYPE).is_none() {
            about.headers.push((TYPE.into(), kind.into()));
        }
    }
    checksums::verify_completed(&about, given)?;
    Ok(about)
}
