//! Implements the `s3s` trait of S3 operations. Bucket operations are handled here, and the rest
//! are passed to their own modules. A new operation also needs an entry in the allow-list.

use futures::TryStreamExt;
use s3s::dto::*;
use s3s::{S3, S3Request as Request, S3Response as Response, s3_error};

use super::access::AuthorizedBucket;
use super::backend::{OperationResult, S3Backend, to_s3_error, to_timestamp};
use super::request_xml::{self, AllowedXmlElements};

fn empty_response<T: Default>() -> OperationResult<T> {
    Ok(Response::new(T::default()))
}

#[async_trait::async_trait]
impl S3 for S3Backend {
    async fn list_buckets(
        &self,
        request: Request<ListBucketsInput>,
    ) -> OperationResult<ListBucketsOutput> {
        let name =
            request.extensions.get().map(|AuthorizedBucket(name)| name.clone()).unwrap_or_default();
        let record = self.store.buckets.find_record(&name).await.map_err(to_s3_error)?;
        let prefix = request.input.prefix.as_deref().unwrap_or_default();
        let mut buckets = Vec::new();
        if let Some(record) = record
            && name.starts_with(prefix)
        {
            let creation_date = Some(to_timestamp(record.modified));
            buckets.push(Bucket { name: Some(name), creation_date, bucket_region: None });
        }
        Ok(Response::new(ListBucketsOutput { buckets: Some(buckets), ..Default::default() }))
    }

    async fn create_bucket(
        &self,
        request: Request<CreateBucketInput>,
    ) -> OperationResult<CreateBucketOutput> {
        request_xml::verify_body_checksums_and_elements(
            &request,
            AllowedXmlElements::CREATE_BUCKET,
        )?;
        self.store.buckets.create_if_absent(&request.input.bucket).await.map_err(to_s3_error)?;
        empty_response()
    }

    async fn delete_bucket(
        &self,
        request: Request<DeleteBucketInput>,
    ) -> OperationResult<DeleteBucketOutput> {
        let name = request.input.bucket;
        let mut pages = self.store.client.list(format!("{name}/").into(), Vec::new());
        while let Some(page) = pages.try_next().await.map_err(to_s3_error)? {
            if !page.is_empty() {
                return Err(s3_error!(BucketNotEmpty, "delete its objects first"));
            }
        }
        self.abort_all_uploads(&name).await?;
        if let Some(record) = self.store.buckets.find_record(&name).await.map_err(to_s3_error)? {
            self.store.client.write_tombstone(&record).await.map_err(to_s3_error)?;
        }
        empty_response()
    }

    async fn head_bucket(&self, _: Request<HeadBucketInput>) -> OperationResult<HeadBucketOutput> {
        empty_response()
    }

    async fn get_bucket_location(
        &self,
        _: Request<GetBucketLocationInput>,
    ) -> OperationResult<GetBucketLocationOutput> {
        empty_response()
    }

    async fn get_bucket_versioning(
        &self,
        _: Request<GetBucketVersioningInput>,
    ) -> OperationResult<GetBucketVersioningOutput> {
        empty_response()
    }

    /// Returns an empty set of tags. Tags are not supported, but the AWS CLI asks for them before
    /// it copies a large object.
    async fn get_object_tagging(
        &self,
        request: Request<GetObjectTaggingInput>,
    ) -> OperationResult<GetObjectTaggingOutput> {
        self.get_record(&request.input.bucket, &request.input.key).await?;
        empty_response()
    }

    async fn get_object(
        &self,
        request: Request<GetObjectInput>,
    ) -> OperationResult<GetObjectOutput> {
        self.get(request).await
    }

    async fn head_object(
        &self,
        request: Request<HeadObjectInput>,
    ) -> OperationResult<HeadObjectOutput> {
        self.head(request).await
    }

    async fn put_object(
        &self,
        request: Request<PutObjectInput>,
    ) -> OperationResult<PutObjectOutput> {
        self.put(request).await
    }

    async fn copy_object(
        &self,
        request: Request<CopyObjectInput>,
    ) -> OperationResult<CopyObjectOutput> {
        self.copy(request).await
    }

    async fn delete_object(
        &self,
        request: Request<DeleteObjectInput>,
    ) -> OperationResult<DeleteObjectOutput> {
        self.delete(request).await
    }

    async fn delete_objects(
        &self,
        request: Request<DeleteObjectsInput>,
    ) -> OperationResult<DeleteObjectsOutput> {
        self.delete_many(request).await
    }

    async fn list_objects(
        &self,
        request: Request<ListObjectsInput>,
    ) -> OperationResult<ListObjectsOutput> {
        self.list_objects_by_marker(request).await
    }

    async fn list_objects_v2(
        &self,
        request: Request<ListObjectsV2Input>,
    ) -> OperationResult<ListObjectsV2Output> {
        self.list_objects_by_continuation_token(request).await
    }

    async fn create_multipart_upload(
        &self,
        request: Request<CreateMultipartUploadInput>,
    ) -> OperationResult<CreateMultipartUploadOutput> {
        self.begin_upload(request).await
    }

    async fn upload_part(
        &self,
        request: Request<UploadPartInput>,
    ) -> OperationResult<UploadPartOutput> {
        self.put_part(request).await
    }

    async fn upload_part_copy(
        &self,
        request: Request<UploadPartCopyInput>,
    ) -> OperationResult<UploadPartCopyOutput> {
        self.copy_part(request).await
    }

    async fn complete_multipart_upload(
        &self,
        request: Request<CompleteMultipartUploadInput>,
    ) -> OperationResult<CompleteMultipartUploadOutput> {
        self.complete_upload(request).await
    }

    async fn abort_multipart_upload(
        &self,
        request: Request<AbortMultipartUploadInput>,
    ) -> OperationResult<AbortMultipartUploadOutput> {
        self.abort_upload(request).await
    }

    async fn list_parts(
        &self,
        request: Request<ListPartsInput>,
    ) -> OperationResult<ListPartsOutput> {
        self.list_upload_parts(request).await
    }

    async fn list_multipart_uploads(
        &self,
        request: Request<ListMultipartUploadsInput>,
    ) -> OperationResult<ListMultipartUploadsOutput> {
        self.list_uploads(request).await
    }
}
