//! The hidden keys under which the store records the multipart uploads that are in progress.
//!
//! Such a key holds the object's key, a NUL and the upload id, so that uploads sort by their
//! objects' keys, as S3 lists them.

use crate::store::ObjectKey;

const NAMESPACE: &str = "uploads";

/// Returns the hidden key that records one multipart upload of an object.
pub fn upload_record_key(object_key: &ObjectKey, upload_id: &str) -> ObjectKey {
    ObjectKey::new_hidden(NAMESPACE, &[object_key.as_bytes(), b"\0", upload_id.as_bytes()])
}

/// Returns the prefix that the keys of all multipart uploads in a bucket share.
pub fn bucket_uploads_prefix(bucket: &str) -> Vec<u8> {
    ObjectKey::new_hidden(NAMESPACE, &[bucket.as_bytes(), b"/"]).as_bytes().to_vec()
}

/// Splits what follows [`bucket_uploads_prefix`] in a key into the object's name and the upload id.
pub fn split_name_and_upload_id(listed: &str) -> (String, String) {
    let (name, id) = listed.rsplit_once('\0').unwrap_or((listed, ""));
    (name.into(), id.into())
}
