//! The S3 operations that list objects and multipart uploads. Results come in pages, and names that
//! are equal up to a delimiter are rolled up into one common prefix.

use data_encoding::BASE64URL_NOPAD;
use futures::TryStreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::multipart::{split_name_and_upload_id, upload_record_key};
use super::operations::OperationResult;
use super::{S3Backend, to_s3_error, to_timestamp};
use crate::store::ListedObject;

const MAX_PAGE_ENTRIES: i32 = 1000;
const URL_ENCODED_BYTES: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// Returns the number of entries for a page: as many as the client asked for, up to the maximum.
pub fn page_size(asked: Option<i32>) -> S3Result<usize> {
    usize::try_from(asked.unwrap_or(MAX_PAGE_ENTRIES).min(MAX_PAGE_ENTRIES))
        .map_err(|_| s3_error!(InvalidArgument, "a page cannot have fewer than no entries"))
}

/// The parameters that all the listing operations share.
struct ListingRequest<'a> {
    /// The bytes that precede an object's name in the store's keys, such as `bucket/`.
    key_prefix: Vec<u8>,
    prefix: &'a Option<String>,
    delimiter: &'a Option<String>,
    encoding: &'a Option<EncodingType>,
    page_size: usize,
}

#[derive(Default)]
struct ListingPage {
    entries: Vec<(String, ListedObject)>,
    prefixes: Vec<CommonPrefix>,
    /// The last name or common prefix on this page, if another page follows.
    next_marker: Option<String>,
}

impl ListingRequest<'_> {
    fn encode(&self, text: &str) -> String {
        if self.encoding.is_some() {
            utf8_percent_encode(text, URL_ENCODED_BYTES).to_string()
        } else {
            text.into()
        }
    }

    fn encode_optional(&self, text: &Option<String>) -> Option<String> {
        text.as_deref().map(|text| self.encode(text))
    }

    /// Returns the common prefix that a name is rolled up into, or `None` if the name is listed by
    /// itself.
    fn common_prefix<'n>(&self, name: &'n str) -> Option<&'n str> {
        let (prefix, delimiter) = (
            self.prefix.as_deref().unwrap_or_default(),
            self.delimiter.as_deref().filter(|it| !it.is_empty())?,
        );
        // The key of a multipart upload ends in a NUL and the upload id, which must not be searched
        // for the delimiter.
        let own = if self.key_prefix.starts_with(&[0]) {
            name.rsplit_once('\0').map_or(name, |it| it.0)
        } else {
            name
        };
        Some(&name[..prefix.len() + own.strip_prefix(prefix)?.find(delimiter)? + delimiter.len()])
    }

    /// Returns the store key after which a listing resumes once it has returned `name`. To skip all
    /// the names under a common prefix, this appends the byte 0xff, which UTF-8 never contains.
    fn resume_key(&self, name: &str) -> Vec<u8> {
        match self.common_prefix(name) {
            Some(prefix) => [&self.key_prefix, prefix.as_bytes(), b"\xff"].concat(),
            None => [&self.key_prefix, name.as_bytes()].concat(),
        }
    }

    fn take_objects(&self, page: &mut ListingPage) -> Option<Vec<Object>> {
        let object = |(name, listed): (String, ListedObject)| Object {
            key: Some(self.encode(&name)),
            size: listed.size.map(|size| size as i64),
            e_tag: Some(ETag::Strong(listed.etag)),
            last_modified: Some(to_timestamp(listed.modified)),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            ..Default::default()
        };
        Some(page.entries.drain(..).map(object).collect())
    }
}

impl S3Backend {
    async fn read_page(
        &self,
        search: &ListingRequest<'_>,
        marker: Option<&str>,
    ) -> S3Result<ListingPage> {
        let prefix =
            [&search.key_prefix, search.prefix.as_deref().unwrap_or_default().as_bytes()].concat();
        let (mut page, mut last) = (ListingPage::default(), None);
        let mut after = marker.map(|marker| search.resume_key(marker)).unwrap_or_default();
        let mut batches = self.store.list(prefix.clone(), after.clone());
        while search.page_size > 0
            && let Some(batch) = batches.try_next().await.map_err(to_s3_error)?
        {
            let mut is_in_a_prefix = false;
            for listed in batch {
                // A name that is not UTF-8 is skipped, because the S3 API cannot represent it.
                let Ok(name) = str::from_utf8(&listed.key.as_bytes()[search.key_prefix.len()..])
                else {
                    continue;
                };
                if listed.key.as_bytes() <= &after[..] {
                    continue;
                } else if page.entries.len() + page.prefixes.len() == search.page_size {
                    return Ok(ListingPage { next_marker: last, ..page });
                }
                let rolled = search.common_prefix(name);
                let shown = rolled.unwrap_or(name).to_owned();
                (after, is_in_a_prefix) = (search.resume_key(&shown), rolled.is_some());
                match is_in_a_prefix {
                    true => {
                        page.prefixes.push(CommonPrefix { prefix: Some(search.encode(&shown)) })
                    }
                    false => page.entries.push((shown.clone(), listed)),
                }
                last = Some(shown);
            }
            if is_in_a_prefix {
                batches = self.store.list(prefix.clone(), after.clone());
            }
        }
        Ok(page)
    }

    pub async fn list_by_marker(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsInput>,
    ) -> OperationResult<ListObjectsOutput> {
        let ListObjectsInput { bucket, prefix, delimiter, encoding_type: encoding, marker, .. } =
            &input;
        let search = ListingRequest {
            key_prefix: format!("{bucket}/").into(),
            prefix,
            delimiter,
            encoding,
            page_size: page_size(input.max_keys)?,
        };
        let mut page = self.read_page(&search, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsOutput {
            name: Some(bucket.clone()),
            prefix: search.encode_optional(prefix).or(Some(String::new())),
            marker: search.encode_optional(marker).or(Some(String::new())),
            delimiter: search.encode_optional(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(search.page_size as i32),
            is_truncated: Some(page.next_marker.is_some()),
            next_marker: search.encode_optional(&page.next_marker),
            contents: search.take_objects(&mut page),
            common_prefixes: Some(page.prefixes),
            request_charged: None,
        }))
    }

    pub async fn list_by_token(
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
        let search = ListingRequest {
            key_prefix: format!("{bucket}/").into(),
            prefix,
            delimiter,
            encoding,
            page_size: page_size(input.max_keys)?,
        };
        let decode = |token: &String| {
            let name = BASE64URL_NOPAD
                .decode(token.as_bytes())
                .ok()
                .and_then(|it| String::from_utf8(it).ok());
            name.ok_or_else(|| {
                s3_error!(InvalidArgument, "that is not a continuation token from here")
            })
        };
        let marker = continuation_token
            .as_ref()
            .filter(|it| !it.is_empty())
            .map(decode)
            .transpose()?
            .or(start_after.clone());
        let mut page = self.read_page(&search, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsV2Output {
            name: Some(bucket.clone()),
            prefix: search.encode_optional(prefix).or(Some(String::new())),
            start_after: search.encode_optional(start_after),
            delimiter: search.encode_optional(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(search.page_size as i32),
            key_count: Some((page.entries.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next_marker.is_some()),
            continuation_token: continuation_token.clone(),
            next_continuation_token: page
                .next_marker
                .as_ref()
                .map(|name| BASE64URL_NOPAD.encode(name.as_bytes())),
            contents: search.take_objects(&mut page),
            common_prefixes: Some(page.prefixes),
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
        let base = upload_record_key(format!("{bucket}/").as_bytes(), "").as_bytes().to_vec();
        let search = ListingRequest {
            key_prefix: base,
            prefix,
            delimiter,
            encoding,
            page_size: page_size(input.max_uploads)?,
        };
        let marker = key_marker.as_ref().filter(|it| !it.is_empty()).map(|name| {
            match search.common_prefix(name) {
                Some(rolled) if rolled == name => name.clone(),
                _ => format!(
                    "{name}\0{}",
                    upload_id_marker.as_deref().filter(|it| !it.is_empty()).unwrap_or("~")
                ),
            }
        });
        let page = self.read_page(&search, marker.as_deref()).await?;
        let upload = |(name, listed): (String, ListedObject)| {
            let (name, id) = split_name_and_upload_id(&name);
            MultipartUpload {
                key: Some(search.encode(&name)),
                upload_id: Some(id),
                initiated: Some(to_timestamp(listed.modified)),
                ..Default::default()
            }
        };
        let (next_name, next_id) =
            page.next_marker.as_deref().map(split_name_and_upload_id).unzip();
        Ok(S3Response::new(ListMultipartUploadsOutput {
            bucket: Some(bucket.clone()),
            prefix: search.encode_optional(prefix),
            delimiter: search.encode_optional(delimiter),
            encoding_type: encoding.clone(),
            key_marker: search.encode_optional(key_marker),
            upload_id_marker: upload_id_marker.clone(),
            max_uploads: Some(search.page_size as i32),
            is_truncated: Some(page.next_marker.is_some()),
            next_key_marker: search.encode_optional(&next_name),
            next_upload_id_marker: next_id,
            uploads: Some(page.entries.into_iter().map(upload).collect()),
            common_prefixes: Some(page.prefixes),
            request_charged: None,
        }))
    }
}
