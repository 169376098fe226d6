//! The S3 operations `DeleteObject` and `DeleteObjects`.

use futures::{StreamExt, stream};
use itertools::Itertools;
use s3s::dto::{
    self, Delete, DeleteObjectInput, DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput,
    DeletedObject, ObjectIdentifier,
};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::backend::{MAX_CONCURRENT_REMOVALS, OperationResult, S3Backend, object_key};
use super::reply_xml;
use super::request_xml::{self, AllowedXmlElements};

/// The most objects that one `DeleteObjects` request may name, as in S3.
const MAX_KEYS_PER_DELETE: usize = 1000;

impl S3Backend {
    pub async fn delete(
        &self,
        request: S3Request<DeleteObjectInput>,
    ) -> OperationResult<DeleteObjectOutput> {
        let key = object_key(&request.input.bucket, &request.input.key)?;
        self.remove_if_present(key).await?;
        Ok(S3Response::new(DeleteObjectOutput::default()))
    }

    pub async fn delete_many(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> OperationResult<DeleteObjectsOutput> {
        request_xml::verify_body_checksums_and_elements(
            &request,
            AllowedXmlElements::DELETE_OBJECTS,
        )?;
        let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
        if objects.len() > MAX_KEYS_PER_DELETE {
            return Err(s3_error!(
                MalformedXML,
                "delete at most {MAX_KEYS_PER_DELETE} objects at once"
            ));
        }
        let deletions =
            stream::iter(objects).map(|object| self.delete_one_of_batch(&bucket, object));
        let results: Vec<_> = deletions.buffered(MAX_CONCURRENT_REMOVALS).collect().await;
        let (deleted, errors) = results.into_iter().partition_result();
        let is_quiet = quiet == Some(true);
        Ok(S3Response::new(DeleteObjectsOutput {
            deleted: (!is_quiet).then_some(deleted),
            errors: Some(errors),
            request_charged: None,
        }))
    }

    /// Deletes one object of a `DeleteObjects` request, and returns its entry for the response.
    async fn delete_one_of_batch(
        &self,
        bucket: &str,
        object: ObjectIdentifier,
    ) -> Result<DeletedObject, dto::Error> {
        let result = self.delete_rejecting_versions_and_conditions(bucket, &object).await;
        let key = reply_xml::key_if_valid_in_xml(object.key);
        match result {
            Ok(()) => Ok(DeletedObject { key, ..Default::default() }),
            Err(error) => Err(dto::Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(Into::into),
                key,
                version_id: None,
            }),
        }
    }

    async fn delete_rejecting_versions_and_conditions(
        &self,
        bucket: &str,
        object: &ObjectIdentifier,
    ) -> S3Result<()> {
        let key = object_key(bucket, &object.key)?;
        let has_version = object.version_id.as_deref().is_some_and(|version| version != "null");
        let has_condition =
            object.e_tag.is_some() || object.size.is_some() || object.last_modified_time.is_some();
        if has_version || has_condition {
            return Err(s3_error!(
                NotImplemented,
                "versions and conditions are not supported, so {:?} was not deleted",
                object.key
            ));
        }
        self.remove_if_present(key).await
    }
}
