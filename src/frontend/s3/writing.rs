//! The S3 operations that put, copy and delete objects. An upload is committed only after its
//! length and checksums have been verified.

use std::ops::Range;

use bytes::Bytes;
use futures::executor::{block_on, block_on_stream};
use futures::{SinkExt, Stream, StreamExt, TryStreamExt, channel::mpsc, stream};
use hyper::HeaderMap;
use itertools::Itertools;
use s3s::dto::*;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, StdError, s3_error};

use super::checksums::{self, ChecksumAlgorithm, ContentHasher};
use super::operations::OperationResult;
use super::request_xml::{self, XmlSchema};
use super::{
    LARGE_TRANSFER_BYTES, S3Backend, object_key, reading, reply_xml, to_s3_error, to_timestamp,
};
use crate::store::{
    BLOCK_BYTES, MAX_OBJECT_BYTES, ObjectKey, ObjectMetadata, ObjectRecord, StoreError,
};

/// The standard HTTP headers that are stored with an object, and returned when it is read.
const STORED_HEADERS: [&str; 6] = [
    "content-type",
    "content-encoding",
    "content-disposition",
    "content-language",
    "cache-control",
    "expires",
];
const USER_METADATA_PREFIX: &str = "x-amz-meta-";
/// For the users' metadata, as in S3, and for all that is kept.
const MAX_METADATA: [usize; 2] = [2 << 10, 8 << 10];
/// The blocks that may wait to be hashed and to be stored. MD5 and the disk are about as fast, and
/// with no slack each would wait for the other.
const QUEUED: [usize; 2] = [1, 3];
const MAX_KEYS_PER_DELETE: usize = 1000;

/// Returns the metadata to store with an object, taken from the headers of its request.
pub fn metadata_from_headers(given: &HeaderMap) -> S3Result<ObjectMetadata> {
    let kept = given.iter().filter(|(name, _)| {
        STORED_HEADERS.contains(&name.as_str()) || name.as_str().starts_with(USER_METADATA_PREFIX)
    });
    let mut headers =
        Vec::from_iter(kept.map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())));
    headers.retain_mut(|(name, value)| {
        if name == "content-encoding" {
            // `aws-chunked` describes how the request was sent, and not how the object is encoded.
            *value = String::from_utf8_lossy(value)
                .split(',')
                .filter(|it| it.trim() != "aws-chunked")
                .join(",")
                .trim()
                .into();
        }
        name.starts_with(USER_METADATA_PREFIX) || !value.is_empty()
    });
    let size = |prefix| {
        headers
            .iter()
            .filter_map(|(name, value)| Some(name.strip_prefix(prefix)?.len() + value.len()))
            .sum::<usize>()
    };
    if size(USER_METADATA_PREFIX) > MAX_METADATA[0] || size("") > MAX_METADATA[1] {
        return Err(s3_error!(
            MetadataTooLarge,
            "an object may have 2 KiB of user metadata, and 8 KiB of headers"
        ));
    }
    Ok(ObjectMetadata { etag: None, headers })
}

/// Converts an error from reading a request body. It has to match on the debug text, because s3s
/// does not export the error types.
fn body_error(error: StdError) -> S3Error {
    match format!("{error:?}") {
        text if text.contains("Sha256Mismatch") => {
            s3_error!(BadDigest, "the content does not match its x-amz-content-sha256")
        }
        text if text.contains("SignatureMismatch") => {
            s3_error!(SignatureDoesNotMatch, "a chunk's signature is wrong")
        }
        text if text.contains("Timeout") => s3_error!(RequestTimeout, "the content stalled"),
        _ => s3_error!(IncompleteBody, "the content was cut short"),
    }
}

/// Splits the content into blocks, and checks that it has `length` bytes. Blocks let reading,
/// hashing and storing run as a pipeline.
async fn split_into_blocks(
    mut content: impl Stream<Item = S3Result<Bytes>> + Unpin,
    length: u64,
    mut blocks: mpsc::Sender<Vec<u8>>,
) -> S3Result<()> {
    let (mut block, mut left) =
        (Vec::with_capacity(length.min(BLOCK_BYTES as u64) as usize), length);
    let differs = || s3_error!(IncompleteBody, "the content is not as long as was said");
    while let Some(mut bytes) = content.try_next().await? {
        while !bytes.is_empty() {
            let taken = bytes.split_to(bytes.len().min(BLOCK_BYTES - block.len()));
            left = left.checked_sub(taken.len() as u64).ok_or_else(differs)?;
            block.extend_from_slice(&taken);
            if block.len() == BLOCK_BYTES {
                let next = Vec::with_capacity(left.min(BLOCK_BYTES as u64) as usize);
                let _the_store_says_why = blocks.feed(std::mem::replace(&mut block, next)).await;
            }
        }
    }
    let _the_store_says_why = blocks.feed(block).await;
    if left == 0 { Ok(()) } else { Err(differs()) }
}

/// Hashes each block, and passes it on to be stored.
///
/// MD5 is the slowest step and cannot be parallelized, so one thread hashes all the blocks. The
/// thread is taken only once the first block arrives, so that a stalled client which holds no
/// transfer permit holds no thread either.
async fn hash_blocks(
    mut sums: ContentHasher,
    mut blocks: mpsc::Receiver<Vec<u8>>,
    mut hashed: mpsc::Sender<Vec<u8>>,
) -> S3Result<ContentHasher> {
    let first = blocks.next().await;
    let work = tokio::task::spawn_blocking(move || {
        for block in first.into_iter().chain(block_on_stream(blocks)) {
            sums.update(&block);
            let _the_store_says_why = block_on(hashed.feed(block));
        }
        sums
    });
    work.await.map_err(S3Error::internal_error)
}

/// An object that is about to be stored, with a stream of its content.
pub struct NewObject<S> {
    pub key: ObjectKey,
    pub about: ObjectMetadata,
    pub algorithms: Vec<ChecksumAlgorithm>,
    pub length: u64,
    pub content: S,
}

impl S3Backend {
    /// Stores an object, and commits it if its checksums match the client's. `claims` returns the
    /// client's checksums, and is called last because some arrive in trailers.
    async fn store_object<S: Stream<Item = S3Result<Bytes>> + Unpin>(
        &self,
        NewObject { key, mut about, algorithms, length, content }: NewObject<S>,
        claims: impl FnOnce() -> S3Result<HeaderMap>,
    ) -> S3Result<ObjectRecord> {
        if length > MAX_OBJECT_BYTES {
            return Err(s3_error!(
                EntityTooLarge,
                "an object may have at most {} GiB",
                MAX_OBJECT_BYTES >> 30
            ));
        }
        let _turn = self.upload_permits.acquire_many((length > LARGE_TRANSFER_BYTES).into()).await;
        let (mut upload, [(to_hash, unhashed), (to_store, hashed)]) =
            (self.store.begin_upload(key), QUEUED.map(mpsc::channel));
        let storing = async { upload.write_content(hashed.map(Ok)).await.map_err(to_s3_error) };
        // The hashing thread ends when the other two stages do, because that closes its channels.
        let hashing = hash_blocks(ContentHasher::new(&algorithms), unhashed, to_store);
        let ((), sums, ()) =
            futures::try_join!(split_into_blocks(content, length, to_hash), hashing, storing)?;
        sums.verify(&claims()?)?.add_to(&mut about);
        upload.commit(about).await.map_err(to_s3_error)
    }

    /// Stores the body of a request.
    pub async fn store_request_body<T: Sync>(
        &self,
        request: &S3Request<T>,
        body: Option<StreamingBlob>,
        key: ObjectKey,
        about: ObjectMetadata,
        usual: Option<ChecksumAlgorithm>,
    ) -> S3Result<ObjectRecord> {
        let length = ["x-amz-decoded-content-length", "content-length"]
            .iter()
            .find_map(|name| request.headers.get(*name)?.to_str().ok()?.parse().ok());
        let length =
            length.ok_or_else(|| s3_error!(MissingContentLength, "say how long the content is"))?;
        let content = stream::iter(body).flatten().map_err(body_error);
        let mut algorithms = ChecksumAlgorithm::all_in(&request.headers)?;
        algorithms.extend(usual);
        let claims = || {
            let trailers = request.trailing_headers.as_ref().and_then(|trailers| trailers.take());
            checksums::with_trailers(&request.headers, &trailers.unwrap_or_default())
        };
        self.store_object(NewObject { key, about, algorithms, length, content }, claims).await
    }

    pub async fn find_copy_source(
        &self,
        source: &CopySource,
        bucket: &str,
        given: &HeaderMap,
    ) -> S3Result<ObjectRecord> {
        let name = match source {
            CopySource::Bucket { bucket: from, .. } if **from != *bucket => {
                return Err(s3_error!(AccessDenied, "this key is for the bucket {bucket}"));
            }
            CopySource::Bucket { key, version_id, .. }
                if version_id.as_deref().is_none_or(|it| it == "null") =>
            {
                key
            }
            _ => {
                return Err(s3_error!(
                    NotImplemented,
                    "the source must be a bucket and a key, with no version"
                ));
            }
        };
        let record =
            self.store.get_record(&object_key(bucket, name)?).await.map_err(to_s3_error)?;
        reading::check_conditions(
            &record,
            given,
            "x-amz-copy-source-",
            S3ErrorCode::PreconditionFailed,
        )?;
        Ok(record)
    }

    pub async fn store_copy(
        &self,
        source: ObjectRecord,
        span: Range<u64>,
        key: ObjectKey,
        about: ObjectMetadata,
        algorithms: Vec<ChecksumAlgorithm>,
    ) -> S3Result<ObjectRecord> {
        let (length, content) = (span.end - span.start, self.read_content(source, span));
        let no_claims = || Ok(HeaderMap::new());
        self.store_object(NewObject { key, about, algorithms, length, content }, no_claims).await
    }

    pub async fn put(
        &self,
        mut request: S3Request<PutObjectInput>,
    ) -> OperationResult<PutObjectOutput> {
        let (body, key) =
            (request.input.body.take(), object_key(&request.input.bucket, &request.input.key)?);
        let record = self
            .store_request_body(
                &request,
                body,
                key,
                metadata_from_headers(&super::access::headers_with_query_metadata(&request))?,
                None,
            )
            .await?;
        let output =
            PutObjectOutput { e_tag: Some(ETag::Strong(record.etag())), ..Default::default() };
        Ok(S3Response::with_headers(
            output,
            reading::select_headers(&record.metadata, |name| {
                name.starts_with(checksums::HEADER_PREFIX)
            }),
        ))
    }

    pub async fn copy(
        &self,
        S3Request { input, headers, .. }: S3Request<CopyObjectInput>,
    ) -> OperationResult<CopyObjectOutput> {
        let (source, key) = (
            self.find_copy_source(&input.copy_source, &input.bucket, &headers).await?,
            object_key(&input.bucket, &input.key)?,
        );
        let held = reading::select_headers(&source.metadata, |_| true);
        let about = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            Some(MetadataDirective::REPLACE) => metadata_from_headers(&headers)?,
            None | Some(MetadataDirective::COPY) => metadata_from_headers(&held)?,
            _ => {
                return Err(s3_error!(
                    InvalidArgument,
                    "the metadata directive is COPY or REPLACE"
                ));
            }
        };
        // The source's file attributes are always kept, or else the copy of a private file would be
        // restored as readable by everyone.
        let about = about.with_file_attributes_of(&source.metadata);
        let span = reading::resolve_range(&source, None)?;
        let mut algorithms = ChecksumAlgorithm::all_in(&headers)?;
        if algorithms.is_empty() {
            algorithms = ChecksumAlgorithm::all_in(&held)?;
        }
        let record = self.store_copy(source, span, key, about, algorithms).await?;
        let (e_tag, last_modified) =
            (Some(ETag::Strong(record.etag())), Some(to_timestamp(record.modified)));
        let result = CopyObjectResult { e_tag, last_modified, ..Default::default() };
        Ok(S3Response::new(CopyObjectOutput {
            copy_object_result: Some(result),
            ..Default::default()
        }))
    }

    /// Removes an object. As in S3, it is not an error if the object does not exist.
    pub async fn remove_if_present(&self, key: ObjectKey) -> S3Result<()> {
        match self.store.remove(key).await {
            Err(StoreError::NotFound(_)) => Ok(()),
            other => other.map_err(to_s3_error),
        }
    }

    pub async fn delete(
        &self,
        request: S3Request<DeleteObjectInput>,
    ) -> OperationResult<DeleteObjectOutput> {
        self.remove_if_present(object_key(&request.input.bucket, &request.input.key)?).await?;
        Ok(S3Response::new(DeleteObjectOutput::default()))
    }

    pub async fn delete_many(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> OperationResult<DeleteObjectsOutput> {
        request_xml::check_body(&request, XmlSchema::DELETE_OBJECTS)?;
        let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
        if objects.len() > MAX_KEYS_PER_DELETE {
            return Err(s3_error!(
                MalformedXML,
                "delete at most {MAX_KEYS_PER_DELETE} objects at once"
            ));
        }
        let bucket = &bucket;
        let remove = |object: ObjectIdentifier| async move {
            let is_plain = object.version_id.is_none_or(|it| it == "null")
                && object.e_tag.is_none()
                && object.size.is_none()
                && object.last_modified_time.is_none();
            let outcome = match object_key(bucket, &object.key) {
                Ok(_) if !is_plain => Err(s3_error!(
                    NotImplemented,
                    "versions and conditions are not supported, so {:?} was not deleted",
                    object.key
                )),
                Ok(key) => self.remove_if_present(key).await,
                Err(error) => Err(error),
            };
            let key = reply_xml::key_if_representable(object.key);
            match outcome {
                Ok(()) => Ok(DeletedObject { key, ..Default::default() }),
                Err(error) => Err(Error {
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(Into::into),
                    key,
                    version_id: None,
                }),
            }
        };
        let outcomes: Vec<_> = stream::iter(objects).map(remove).buffered(32).collect().await;
        let (deleted, errors) = outcomes.into_iter().partition_result();
        let deleted = Some(deleted).filter(|_| quiet != Some(true));
        Ok(S3Response::new(DeleteObjectsOutput {
            deleted,
            errors: Some(errors),
            request_charged: None,
        }))
    }
}
