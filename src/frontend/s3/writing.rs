//! The S3 operations that put and copy objects. An upload is committed only after its length and
//! checksums have been verified.

use std::ops::Range;

use bytes::Bytes;
use futures::executor::{block_on, block_on_stream};
use futures::{SinkExt, Stream, StreamExt, TryStreamExt, channel::mpsc, stream};
use hyper::HeaderMap;
use s3s::dto::*;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, StdError, s3_error};

use super::backend::{
    OperationResult, S3Backend, object_key, permits_needed_for_transfer, to_s3_error, to_timestamp,
};
use super::checksums::{self, ChecksumAlgorithm, ContentHasher};
use super::metadata::{filter_stored_headers, metadata_from_headers};
use super::query_string::headers_with_query_metadata;
use super::reading;
use crate::store::{BLOCK_BYTES, MAX_OBJECT_BYTES, ObjectKey, ObjectMetadata, ObjectRecord};

/// How many blocks of an upload may wait to be hashed.
const HASH_QUEUE_BLOCKS: usize = 1;
/// How many hashed blocks of an upload may wait to be stored. MD5 and the disk are about equally
/// fast, so without a queue each would keep waiting for the other.
const STORE_QUEUE_BLOCKS: usize = 3;

/// Converts an error from reading a request body. It has to match on the debug text, because s3s
/// does not export the error types.
fn body_read_error_to_s3(error: StdError) -> S3Error {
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
    let new_block = |remaining: u64| Vec::with_capacity(remaining.min(BLOCK_BYTES as u64) as usize);
    let wrong_length = || s3_error!(IncompleteBody, "the content is not as long as was said");
    let mut remaining = length;
    let mut block = new_block(remaining);
    while let Some(mut bytes) = content.try_next().await? {
        while !bytes.is_empty() {
            let taken = bytes.split_to(bytes.len().min(BLOCK_BYTES - block.len()));
            remaining = remaining.checked_sub(taken.len() as u64).ok_or_else(wrong_length)?;
            block.extend_from_slice(&taken);
            if block.len() == BLOCK_BYTES {
                let full_block = std::mem::replace(&mut block, new_block(remaining));
                // Sending fails only if a later stage has failed, and that stage reports the error.
                let _ = blocks.feed(full_block).await;
            }
        }
    }
    // Sending the last block fails only if a later stage has failed and reports the error.
    let _ = blocks.feed(block).await;
    if remaining == 0 { Ok(()) } else { Err(wrong_length()) }
}

/// Hashes each block, and passes it on to be stored.
///
/// MD5 is the slowest step and cannot be parallelized, so one thread hashes all the blocks. The
/// thread is taken only once the first block arrives, so that a stalled client which holds no
/// transfer permit holds no thread either.
async fn hash_blocks(
    mut hasher: ContentHasher,
    mut blocks: mpsc::Receiver<Vec<u8>>,
    mut hashed: mpsc::Sender<Vec<u8>>,
) -> S3Result<ContentHasher> {
    let first = blocks.next().await;
    let work = tokio::task::spawn_blocking(move || {
        for block in first.into_iter().chain(block_on_stream(blocks)) {
            hasher.update(&block);
            // Sending fails only if storing has failed, and that stage reports the error.
            let _ = block_on(hashed.feed(block));
        }
        hasher
    });
    work.await.map_err(S3Error::internal_error)
}

/// An object that is about to be stored, with a stream of its content.
pub struct ObjectToStore<S> {
    pub key: ObjectKey,
    pub metadata: ObjectMetadata,
    pub checksum_algorithms: Vec<ChecksumAlgorithm>,
    pub length: u64,
    pub content: S,
}

impl S3Backend {
    /// Stores an object, and commits it if its checksums match the client's. `client_checksums` returns the
    /// client's checksums, and is called last because some arrive in trailers.
    async fn store_object<S: Stream<Item = S3Result<Bytes>> + Unpin>(
        &self,
        ObjectToStore { key, mut metadata, checksum_algorithms: algorithms, length, content }: ObjectToStore<S>,
        client_checksums: impl FnOnce() -> S3Result<HeaderMap>,
    ) -> S3Result<ObjectRecord> {
        if length > MAX_OBJECT_BYTES {
            return Err(s3_error!(
                EntityTooLarge,
                "an object may have at most {} GiB",
                MAX_OBJECT_BYTES >> 30
            ));
        }
        let _permit =
            self.large_upload_permits.acquire_many(permits_needed_for_transfer(length)).await;
        let mut upload = self.store.client.begin_upload(key);
        let (to_hash, unhashed) = mpsc::channel(HASH_QUEUE_BLOCKS);
        let (to_store, hashed) = mpsc::channel(STORE_QUEUE_BLOCKS);
        let storing = async { upload.write_stream(hashed.map(Ok)).await.map_err(to_s3_error) };
        // The hashing thread ends when the other two stages do, because that closes its channels.
        let hashing = hash_blocks(ContentHasher::new(&algorithms), unhashed, to_store);
        let splitting = split_into_blocks(content, length, to_hash);
        let ((), hasher, ()) = futures::try_join!(splitting, hashing, storing)?;
        let digests = hasher.finish_and_verify_against_headers(&client_checksums()?)?;
        digests.store_in_metadata(&mut metadata);
        upload.commit(metadata).await.map_err(to_s3_error)
    }

    /// Stores the body of a request as an object. For a part, `upload_algorithm` is the checksum algorithm of its multipart upload.
    pub async fn store_request_body<T: Sync>(
        &self,
        request: &S3Request<T>,
        body: Option<StreamingBlob>,
        key: ObjectKey,
        metadata: ObjectMetadata,
        upload_algorithm: Option<ChecksumAlgorithm>,
    ) -> S3Result<ObjectRecord> {
        let length = ["x-amz-decoded-content-length", "content-length"]
            .iter()
            .find_map(|name| request.headers.get(*name)?.to_str().ok()?.parse().ok());
        let length =
            length.ok_or_else(|| s3_error!(MissingContentLength, "say how long the content is"))?;
        let content = stream::iter(body).flatten().map_err(body_read_error_to_s3);
        let mut algorithms = ChecksumAlgorithm::all_named_in_headers(&request.headers)?;
        algorithms.extend(upload_algorithm);
        let client_checksums = || {
            let trailers = request.trailing_headers.as_ref().and_then(|trailers| trailers.take());
            checksums::merge_headers_and_announced_trailers(
                &request.headers,
                &trailers.unwrap_or_default(),
            )
        };
        self.store_object(
            ObjectToStore { key, metadata, checksum_algorithms: algorithms, length, content },
            client_checksums,
        )
        .await
    }

    /// Returns the record of the object that a copy reads, after checking its bucket and the request's conditions on it.
    pub async fn find_copy_source(
        &self,
        source: &CopySource,
        bucket: &str,
        headers: &HeaderMap,
    ) -> S3Result<ObjectRecord> {
        let name = match source {
            CopySource::Bucket { bucket: from, .. } if **from != *bucket => {
                return Err(s3_error!(AccessDenied, "this key is for the bucket {bucket}"));
            }
            CopySource::Bucket { key, version_id, .. }
                if version_id.as_deref().is_none_or(|version| version == "null") =>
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
        let record = self.get_record(bucket, name).await?;
        reading::check_conditional_headers(
            &record,
            headers,
            "x-amz-copy-source-",
            S3ErrorCode::PreconditionFailed,
        )?;
        Ok(record)
    }

    /// Stores a byte range of `source` as a new object.
    pub async fn copy_range_to_new_object(
        &self,
        source: ObjectRecord,
        range: Range<u64>,
        key: ObjectKey,
        metadata: ObjectMetadata,
        algorithms: Vec<ChecksumAlgorithm>,
    ) -> S3Result<ObjectRecord> {
        let length = range.end - range.start;
        let content = self.stream_object_range(source, range);
        let no_checksums = || Ok(HeaderMap::new());
        self.store_object(
            ObjectToStore { key, metadata, checksum_algorithms: algorithms, length, content },
            no_checksums,
        )
        .await
    }

    pub async fn put(
        &self,
        mut request: S3Request<PutObjectInput>,
    ) -> OperationResult<PutObjectOutput> {
        let body = request.input.body.take();
        let key = object_key(&request.input.bucket, &request.input.key)?;
        let metadata = metadata_from_headers(&headers_with_query_metadata(&request))?;
        let record = self.store_request_body(&request, body, key, metadata, None).await?;
        let output =
            PutObjectOutput { e_tag: Some(ETag::Strong(record.etag())), ..Default::default() };
        let checksum_headers = filter_stored_headers(&record.metadata, |name| {
            name.starts_with(checksums::HEADER_PREFIX)
        });
        Ok(S3Response::with_headers(output, checksum_headers))
    }

    pub async fn copy(
        &self,
        S3Request { input, headers, .. }: S3Request<CopyObjectInput>,
    ) -> OperationResult<CopyObjectOutput> {
        let source = self.find_copy_source(&input.copy_source, &input.bucket, &headers).await?;
        let key = object_key(&input.bucket, &input.key)?;
        let source_headers = filter_stored_headers(&source.metadata, |_| true);
        let metadata = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            Some(MetadataDirective::REPLACE) => metadata_from_headers(&headers)?,
            None | Some(MetadataDirective::COPY) => metadata_from_headers(&source_headers)?,
            _ => {
                return Err(s3_error!(
                    InvalidArgument,
                    "the metadata directive is COPY or REPLACE"
                ));
            }
        };
        // The source's file attributes are always kept, or else the copy of a private file would be
        // restored as readable by everyone.
        let metadata = metadata.with_file_attributes_of(&source.metadata);
        let range = reading::resolve_range(&source, None)?;
        let mut algorithms = ChecksumAlgorithm::all_named_in_headers(&headers)?;
        if algorithms.is_empty() {
            algorithms = ChecksumAlgorithm::all_named_in_headers(&source_headers)?;
        }
        let record =
            self.copy_range_to_new_object(source, range, key, metadata, algorithms).await?;
        let e_tag = Some(ETag::Strong(record.etag()));
        let last_modified = Some(to_timestamp(record.modified));
        let result = CopyObjectResult { e_tag, last_modified, ..Default::default() };
        Ok(S3Response::new(CopyObjectOutput {
            copy_object_result: Some(result),
            ..Default::default()
        }))
    }
}
