//! The operations that are supported. Each also needs an entry in the allow-list.

use futures::TryStreamExt;
use s3s::dto::*;
use s3s::{S3, S3Request as Request, S3Response as Response, S3Result, s3_error};

use super::access::OwnBucket;
use super::request_xml::{self, Schema};
use super::{Objects, failed, time};

pub type Outcome<T> = S3Result<Response<T>>;

fn done<T: Default>() -> Outcome<T> {
    Ok(Response::new(T::default()))
}

#[async_trait::async_trait]
impl S3 for Objects {
    async fn list_buckets(&self, request: Request<ListBucketsInput>) -> Outcome<ListBucketsOutput> {
        let name = request.extensions.get().map(|OwnBucket(name)| name.clone()).unwrap_or_default();
        let record = self.store.bucket(&name).await.map_err(failed)?;
        let prefix = request.input.prefix.as_deref().unwrap_or_default();
        let record = record.filter(|_| name.starts_with(prefix));
        let bucket = record.map(|it| Bucket {
            name: Some(name),
            creation_date: Some(time(it.modified)),
            bucket_region: None,
        });
        Ok(Response::new(ListBucketsOutput {
            buckets: Some(Vec::from_iter(bucket)),
            ..Default::default()
        }))
    }

    async fn create_bucket(
        &self,
        request: Request<CreateBucketInput>,
    ) -> Outcome<CreateBucketOutput> {
        request_xml::check(&request, Schema::CREATE_BUCKET)?;
        self.store.create_bucket(&request.input.bucket).await.map_err(failed)?;
        done()
    }

    async fn delete_bucket(
        &self,
        request: Request<DeleteBucketInput>,
    ) -> Outcome<DeleteBucketOutput> {
        let name = request.input.bucket;
        let mut pages = self.store.list(format!("{name}/").into(), Vec::new());
        while let Some(page) = pages.try_next().await.map_err(failed)? {
            if !page.is_empty() {
                return Err(s3_error!(BucketNotEmpty, "delete its objects first"));
            }
        }
        self.abort_all(&name).await?;
        if let Some(record) = self.store.bucket(&name).await.map_err(failed)? {
            self.store.bury(&record).await.map_err(failed)?;
        }
        done()
    }

    async fn head_bucket(&self, _: Request<HeadBucketInput>) -> Outcome<HeadBucketOutput> {
        done()
    }

    async fn get_bucket_location(
        &self,
        _: Request<GetBucketLocationInput>,
    ) -> Outcome<GetBucketLocationOutput> {
        done()
    }

    async fn get_bucket_versioning(
        &self,
        _: Request<GetBucketVersioningInput>,
    ) -> Outcome<GetBucketVersioningOutput> {
        done()
    }

    /// The AWS CLI asks before it copies a large object.
    async fn get_object_tagging(
        &self,
        request: Request<GetObjectTaggingInput>,
    ) -> Outcome<GetObjectTaggingOutput> {
        self.store
            .existing(&super::key(&request.input.bucket, &request.input.key)?)
            .await
            .map_err(failed)?;
        done()
    }

    async fn get_object(&self, request: Request<GetObjectInput>) -> Outcome<GetObjectOutput> {
        self.get(request).await
    }

    async fn head_object(&self, request: Request<HeadObjectInput>) -> Outcome<HeadObjectOutput> {
        self.head(request).await
    }

    async fn put_object(&self, request: Request<PutObjectInput>) -> Outcome<PutObjectOutput> {
        self.put(request).await
    }

    async fn copy_object(&self, request: Request<CopyObjectInput>) -> Outcome<CopyObjectOutput> {
        self.copy(request).await
    }

    async fn delete_object(
        &self,
        request: Request<DeleteObjectInput>,
    ) -> Outcome<DeleteObjectOutput> {
        self.delete(request).await
    }

    async fn delete_objects(
        &self,
        request: Request<DeleteObjectsInput>,
    ) -> Outcome<DeleteObjectsOutput> {
        self.delete_many(request).await
    }

    async fn list_objects(&self, request: Request<ListObjectsInput>) -> Outcome<ListObjectsOutput> {
        self.list_by_marker(request).await
    }

    async fn list_objects_v2(
        &self,
        request: Request<ListObjectsV2Input>,
    ) -> Outcome<ListObjectsV2Output> {
        self.list_by_token(request).await
    }

    async fn create_multipart_upload(
        &self,
        request: Request<CreateMultipartUploadInput>,
    ) -> Outcome<CreateMultipartUploadOutput> {
        self.begin_series(request).await
    }

    async fn upload_part(&self, request: Request<UploadPartInput>) -> Outcome<UploadPartOutput> {
        self.put_part(request).await
    }

    async fn upload_part_copy(
        &self,
        request: Request<UploadPartCopyInput>,
    ) -> Outcome<UploadPartCopyOutput> {
        self.copy_part(request).await
    }

    async fn complete_multipart_upload(
        &self,
        request: Request<CompleteMultipartUploadInput>,
    ) -> Outcome<CompleteMultipartUploadOutput> {
        self.complete(request).await
    }

    async fn abort_multipart_upload(
        &self,
        request: Request<AbortMultipartUploadInput>,
    ) -> Outcome<AbortMultipartUploadOutput> {
        self.abort(request).await
    }

    async fn list_parts(&self, request: Request<ListPartsInput>) -> Outcome<ListPartsOutput> {
        self.parts(request).await
    }

    async fn list_multipart_uploads(
        &self,
        request: Request<ListMultipartUploadsInput>,
    ) -> Outcome<ListMultipartUploadsOutput> {
        self.list_series(request).await
    }
}
