//! The S3 operations that list objects and multipart uploads. Results come in pages, and names that
//! are equal up to a delimiter are rolled up into one common prefix.

use data_encoding::BASE64URL_NOPAD;
use futures::TryStreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::backend::{OperationResult, S3Backend, to_s3_error, to_timestamp};
use super::upload_keys::{bucket_uploads_prefix, split_name_and_upload_id};
use crate::store::ListedObject;

/// The most entries in one page of a listing, as in S3.
const MAX_PAGE_ENTRIES: i32 = 1000;
/// The bytes that are percent-encoded in a listing when the client asks for `encoding-type=url`.
const URL_ENCODED_BYTES: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// Returns the number of entries for a page: as many as the client asked for, up to the maximum.
pub fn capped_page_size(requested: Option<i32>) -> S3Result<usize> {
    usize::try_from(requested.unwrap_or(MAX_PAGE_ENTRIES).min(MAX_PAGE_ENTRIES))
        .map_err(|_| s3_error!(InvalidArgument, "a page cannot have fewer than no entries"))
}

/// The parameters that all the listing operations share.
struct ListingRequest<'a> {
    /// The bytes that precede an object's name in the store's keys, such as `bucket/`.
    store_namespace_prefix: Vec<u8>,
    requested_name_prefix: &'a Option<String>,
    delimiter: &'a Option<String>,
    encoding: &'a Option<EncodingType>,
    page_size: usize,
}

#[derive(Default)]
struct ListingPage {
    entries: Vec<(String, ListedObject)>,
    common_prefixes: Vec<CommonPrefix>,
    /// The last name or common prefix on this page, if another page follows.
    next_marker: Option<String>,
}

impl ListingRequest<'_> {
    fn url_encode_if_requested(&self, text: &str) -> String {
        if self.encoding.is_some() {
            utf8_percent_encode(text, URL_ENCODED_BYTES).to_string()
        } else {
            text.into()
        }
    }

    fn url_encode_option_if_requested(&self, text: &Option<String>) -> Option<String> {
        text.as_deref().map(|text| self.url_encode_if_requested(text))
    }

    /// Returns the common prefix that a name is rolled up into, or `None` if the name is listed by
    /// itself.
    fn common_prefix<'n>(&self, name: &'n str) -> Option<&'n str> {
        let prefix = self.requested_name_prefix.as_deref().unwrap_or_default();
        let delimiter = non_empty(self.delimiter)?;
        // The key of a multipart upload ends in a NUL and the upload id, which must not be searched
        // for the delimiter.
        let lists_uploads = self.store_namespace_prefix.starts_with(&[0]);
        let object_name = match name.rsplit_once('\0') {
            Some((object_name, _)) if lists_uploads => object_name,
            _ => name,
        };
        let delimiter_offset = prefix.len() + object_name.strip_prefix(prefix)?.find(delimiter)?;
        Some(&name[..delimiter_offset + delimiter.len()])
    }

    /// Returns the store key after which a listing resumes once it has returned `name`. To skip all
    /// the names under a common prefix, this appends the byte 0xff, which UTF-8 never contains.
    fn store_key_to_resume_after(&self, name: &str) -> Vec<u8> {
        match self.common_prefix(name) {
            Some(prefix) => [&self.store_namespace_prefix, prefix.as_bytes(), b"\xff"].concat(),
            None => [&self.store_namespace_prefix, name.as_bytes()].concat(),
        }
    }

    fn drain_page_into_s3_objects(&self, page: &mut ListingPage) -> Option<Vec<Object>> {
        let object = |(name, listed): (String, ListedObject)| Object {
            key: Some(self.url_encode_if_requested(&name)),
            size: listed.size.map(|size| size as i64),
            e_tag: Some(ETag::Strong(listed.etag)),
            last_modified: Some(to_timestamp(listed.modified)),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            ..Default::default()
        };
        Some(page.entries.drain(..).map(object).collect())
    }
}

fn non_empty(parameter: &Option<String>) -> Option<&str> {
    parameter.as_deref().filter(|text| !text.is_empty())
}

/// Returns the name after which a `ListObjectsV2` continuation token resumes the listing.
fn decode_continuation_token(token: &str) -> S3Result<String> {
    let invalid = || s3_error!(InvalidArgument, "that is not a continuation token from here");
    let bytes = BASE64URL_NOPAD.decode(token.as_bytes()).map_err(|_| invalid())?;
    String::from_utf8(bytes).map_err(|_| invalid())
}

impl S3Backend {
    /// Reads one page of a listing, starting after the name or common prefix `marker`.
    async fn read_listing_page(
        &self,
        request: &ListingRequest<'_>,
        marker: Option<&str>,
    ) -> S3Result<ListingPage> {
        let prefix = [
            &request.store_namespace_prefix,
            request.requested_name_prefix.as_deref().unwrap_or_default().as_bytes(),
        ]
        .concat();
        let mut page = ListingPage::default();
        let mut last_listed = None;
        let mut after =
            marker.map(|marker| request.store_key_to_resume_after(marker)).unwrap_or_default();
        let mut batches = self.store.client.list(prefix.clone(), after.clone());
        while request.page_size > 0
            && let Some(batch) = batches.try_next().await.map_err(to_s3_error)?
        {
            let mut ends_in_common_prefix = false;
            for listed in batch {
                // A name that is not UTF-8 is skipped, because the S3 API cannot represent it.
                let Ok(name) =
                    str::from_utf8(&listed.key.as_bytes()[request.store_namespace_prefix.len()..])
                else {
                    continue;
                };
                if listed.key.as_bytes() <= &after[..] {
                    continue;
                }
                if page.entries.len() + page.common_prefixes.len() == request.page_size {
                    return Ok(ListingPage { next_marker: last_listed, ..page });
                }
                let common_prefix = request.common_prefix(name);
                let listed_name = common_prefix.unwrap_or(name).to_owned();
                after = request.store_key_to_resume_after(&listed_name);
                ends_in_common_prefix = common_prefix.is_some();
                if ends_in_common_prefix {
                    page.common_prefixes.push(CommonPrefix {
                        prefix: Some(request.url_encode_if_requested(&listed_name)),
                    });
                } else {
                    page.entries.push((listed_name.clone(), listed));
                }
                last_listed = Some(listed_name);
            }
            // Restarting the store's listing skips the remaining keys under the common prefix without reading them.
            if ends_in_common_prefix {
                batches = self.store.client.list(prefix.clone(), after.clone());
            }
        }
        Ok(page)
    }

    /// Implements `ListObjects`, whose pages continue from the last name that was listed.
    pub async fn list_objects_by_marker(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsInput>,
    ) -> OperationResult<ListObjectsOutput> {
        let ListObjectsInput { bucket, prefix, delimiter, encoding_type: encoding, marker, .. } =
            &input;
        let request = ListingRequest {
            store_namespace_prefix: format!("{bucket}/").into(),
            requested_name_prefix: prefix,
            delimiter,
            encoding,
            page_size: capped_page_size(input.max_keys)?,
        };
        let mut page = self.read_listing_page(&request, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsOutput {
            name: Some(bucket.clone()),
            prefix: request.url_encode_option_if_requested(prefix).or(Some(String::new())),
            marker: request.url_encode_option_if_requested(marker).or(Some(String::new())),
            delimiter: request.url_encode_option_if_requested(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(request.page_size as i32),
            is_truncated: Some(page.next_marker.is_some()),
            next_marker: request.url_encode_option_if_requested(&page.next_marker),
            contents: request.drain_page_into_s3_objects(&mut page),
            common_prefixes: Some(page.common_prefixes),
            request_charged: None,
        }))
    }

    /// Implements `ListObjectsV2`, whose pages continue from an opaque token.
    pub async fn list_objects_by_continuation_token(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsV2Input>,
    ) -> OperationResult<ListObjectsV2Output> {
        let ListObjectsV2Input {
            bucket,
            prefix,
            delimiter,
            encoding_type: encoding,
            continuation_token,
            start_after,
            ..
        } = &input;
        let request = ListingRequest {
            store_namespace_prefix: format!("{bucket}/").into(),
            requested_name_prefix: prefix,
            delimiter,
            encoding,
            page_size: capped_page_size(input.max_keys)?,
        };
        let marker = match non_empty(continuation_token) {
            Some(token) => Some(decode_continuation_token(token)?),
            None => start_after.clone(),
        };
        let mut page = self.read_listing_page(&request, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsV2Output {
            name: Some(bucket.clone()),
            prefix: request.url_encode_option_if_requested(prefix).or(Some(String::new())),
            start_after: request.url_encode_option_if_requested(start_after),
            delimiter: request.url_encode_option_if_requested(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(request.page_size as i32),
            key_count: Some((page.entries.len() + page.common_prefixes.len()) as i32),
            is_truncated: Some(page.next_marker.is_some()),
            continuation_token: continuation_token.clone(),
            next_continuation_token: page
                .next_marker
                .as_ref()
                .map(|name| BASE64URL_NOPAD.encode(name.as_bytes())),
            contents: request.drain_page_into_s3_objects(&mut page),
            common_prefixes: Some(page.common_prefixes),
            request_charged: None,
        }))
    }

    pub async fn list_uploads(
        &self,
        S3Request { input, .. }: S3Request<ListMultipartUploadsInput>,
    ) -> OperationResult<ListMultipartUploadsOutput> {
        let ListMultipartUploadsInput {
            bucket,
            prefix,
            delimiter,
            encoding_type: encoding,
            key_marker,
            upload_id_marker,
            ..
        } = &input;
        let request = ListingRequest {
            store_namespace_prefix: bucket_uploads_prefix(bucket),
            requested_name_prefix: prefix,
            delimiter,
            encoding,
            page_size: capped_page_size(input.max_uploads)?,
        };
        let marker = non_empty(key_marker).map(|name| {
            if request.common_prefix(name) == Some(name) {
                return name.to_owned();
            }
            // `~` sorts after every upload id, so with no id the listing skips all uploads of this name.
            let upload_id = non_empty(upload_id_marker).unwrap_or("~");
            format!("{name}\0{upload_id}")
        });
        let page = self.read_listing_page(&request, marker.as_deref()).await?;
        let upload = |(name, listed): (String, ListedObject)| {
            let (name, id) = split_name_and_upload_id(&name);
            MultipartUpload {
                key: Some(request.url_encode_if_requested(&name)),
                upload_id: Some(id),
                initiated: Some(to_timestamp(listed.modified)),
                ..Default::default()
            }
        };
        let (next_name, next_id) =
            page.next_marker.as_deref().map(split_name_and_upload_id).unzip();
        Ok(S3Response::new(ListMultipartUploadsOutput {
            bucket: Some(bucket.clone()),
            prefix: request.url_encode_option_if_requested(prefix),
            delimiter: request.url_encode_option_if_requested(delimiter),
            encoding_type: encoding.clone(),
            key_marker: request.url_encode_option_if_requested(key_marker),
            upload_id_marker: upload_id_marker.clone(),
            max_uploads: Some(request.page_size as i32),
            is_truncated: Some(page.next_marker.is_some()),
            next_key_marker: request.url_encode_option_if_requested(&next_name),
            next_upload_id_marker: next_id,
            uploads: Some(page.entries.into_iter().map(upload).collect()),
            common_prefixes: Some(page.common_prefixes),
            request_charged: None,
        }))
    }
}
