//! Listings, in pages, with the names that share a prefix up to a delimiter rolled into one.

use data_encoding::BASE64URL_NOPAD;
use futures::TryStreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::multipart::{place, split};
use super::operations::Outcome;
use super::{Objects, failed, time};
use crate::store::Listed;

const PAGE: i32 = 1000;
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

pub fn most(asked: Option<i32>) -> S3Result<usize> {
    usize::try_from(asked.unwrap_or(PAGE).min(PAGE))
        .map_err(|_| s3_error!(InvalidArgument, "a page cannot have fewer than no entries"))
}

struct Search<'a> {
    /// What comes before the names in the store's keys.
    base: Vec<u8>,
    prefix: &'a Option<String>,
    delimiter: &'a Option<String>,
    encoding: &'a Option<EncodingType>,
    most: usize,
}

#[derive(Default)]
struct Page {
    entries: Vec<(String, Listed)>,
    prefixes: Vec<CommonPrefix>,
    /// The last name or prefix, if there are more.
    next: Option<String>,
}

impl Search<'_> {
    fn encode(&self, text: &str) -> String {
        if self.encoding.is_some() {
            utf8_percent_encode(text, ENCODED).to_string()
        } else {
            text.into()
        }
    }

    fn echo(&self, text: &Option<String>) -> Option<String> {
        text.as_deref().map(|text| self.encode(text))
    }

    /// The common prefix that stands for a name, if one does.
    fn rolled<'n>(&self, name: &'n str) -> Option<&'n str> {
        let (prefix, delimiter) = (
            self.prefix.as_deref().unwrap_or_default(),
            self.delimiter.as_deref().filter(|it| !it.is_empty())?,
        );
        // A series has its id after a NUL.
        let own = if self.base.starts_with(&[0]) {
            name.rsplit_once('\0').map_or(name, |it| it.0)
        } else {
            name
        };
        Some(&name[..prefix.len() + own.strip_prefix(prefix)?.find(delimiter)? + delimiter.len()])
    }

    /// The key after which all is new to one who has had this name. UTF-8 has no byte 0xff.
    fn beyond(&self, name: &str) -> Vec<u8> {
        match self.rolled(name) {
            Some(prefix) => [&self.base, prefix.as_bytes(), b"\xff"].concat(),
            None => [&self.base, name.as_bytes()].concat(),
        }
    }

    fn objects(&self, page: &mut Page) -> Option<Vec<Object>> {
        let object = |(name, listed): (String, Listed)| Object {
            key: Some(self.encode(&name)),
            size: listed.size.map(|size| size as i64),
            e_tag: Some(ETag::Strong(listed.etag)),
            last_modified: Some(time(listed.modified)),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            ..Default::default()
        };
        Some(page.entries.drain(..).map(object).collect())
    }
}

impl Objects {
    async fn page(&self, search: &Search<'_>, marker: Option<&str>) -> S3Result<Page> {
        let prefix =
            [&search.base, search.prefix.as_deref().unwrap_or_default().as_bytes()].concat();
        let (mut page, mut last) = (Page::default(), None);
        let mut after = marker.map(|marker| search.beyond(marker)).unwrap_or_default();
        let mut batches = self.store.list(prefix.clone(), after.clone());
        while search.most > 0
            && let Some(batch) = batches.try_next().await.map_err(failed)?
        {
            let mut is_in_a_prefix = false;
            for listed in batch {
                // S3 has no way to spell a name that is not UTF-8.
                let Ok(name) = str::from_utf8(&listed.key.bytes()[search.base.len()..]) else {
                    continue;
                };
                if listed.key.bytes() <= &after[..] {
                    continue;
                } else if page.entries.len() + page.prefixes.len() == search.most {
                    return Ok(Page { next: last, ..page });
                }
                let rolled = search.rolled(name);
                let shown = rolled.unwrap_or(name).to_owned();
                (after, is_in_a_prefix) = (search.beyond(&shown), rolled.is_some());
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
    ) -> Outcome<ListObjectsOutput> {
        let ListObjectsInput { bucket, prefix, delimiter, encoding_type: encoding, marker, .. } =
            &input;
        let search = Search {
            base: format!("{bucket}/").into(),
            prefix,
            delimiter,
            encoding,
            most: most(input.max_keys)?,
        };
        let mut page = self.page(&search, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsOutput {
            name: Some(bucket.clone()),
            prefix: search.echo(prefix).or(Some(String::new())),
            marker: search.echo(marker).or(Some(String::new())),
            delimiter: search.echo(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(search.most as i32),
            is_truncated: Some(page.next.is_some()),
            next_marker: search.echo(&page.next),
            contents: search.objects(&mut page),
            common_prefixes: Some(page.prefixes),
            request_charged: None,
        }))
    }

    pub async fn list_by_token(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsV2Input>,
    ) -> Outcome<ListObjectsV2Output> {
        let ListObjectsV2Input {
            bucket,
            prefix,
            delimiter,
            encoding_type: encoding,
            continuation_token,
            start_after,
            ..
        } = &input;
        let search = Search {
            base: format!("{bucket}/").into(),
            prefix,
            delimiter,
            encoding,
            most: most(input.max_keys)?,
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
        let mut page = self.page(&search, marker.as_deref()).await?;
        Ok(S3Response::new(ListObjectsV2Output {
            name: Some(bucket.clone()),
            prefix: search.echo(prefix).or(Some(String::new())),
            start_after: search.echo(start_after),
            delimiter: search.echo(delimiter),
            encoding_type: encoding.clone(),
            max_keys: Some(search.most as i32),
            key_count: Some((page.entries.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next.is_some()),
            continuation_token: continuation_token.clone(),
            next_continuation_token: page
                .next
                .as_ref()
                .map(|name| BASE64URL_NOPAD.encode(name.as_bytes())),
            contents: search.objects(&mut page),
            common_prefixes: Some(page.prefixes),
            request_charged: None,
        }))
    }

    pub async fn list_series(
        &self,
        S3Request { input, .. }: S3Request<ListMultipartUploadsInput>,
    ) -> Outcome<ListMultipartUploadsOutput> {
        let ListMultipartUploadsInput {
            bucket,
            prefix,
            delimiter,
            encoding_type: encoding,
            key_marker,
            upload_id_marker,
            ..
        } = &input;
        let base = place(format!("{bucket}/").as_bytes(), "").bytes().to_vec();
        let search = Search { base, prefix, delimiter, encoding, most: most(input.max_uploads)? };
        let marker =
            key_marker.as_ref().filter(|it| !it.is_empty()).map(|name| match search.rolled(name) {
                Some(rolled) if rolled == name => name.clone(),
                _ => format!(
                    "{name}\0{}",
                    upload_id_marker.as_deref().filter(|it| !it.is_empty()).unwrap_or("~")
                ),
            });
        let page = self.page(&search, marker.as_deref()).await?;
        let upload = |(name, listed): (String, Listed)| {
            let (name, id) = split(&name);
            MultipartUpload {
                key: Some(search.encode(&name)),
                upload_id: Some(id),
                initiated: Some(time(listed.modified)),
                ..Default::default()
            }
        };
        let (next_name, next_id) = page.next.as_deref().map(split).unzip();
        Ok(S3Response::new(ListMultipartUploadsOutput {
            bucket: Some(bucket.clone()),
            prefix: search.echo(prefix),
            delimiter: search.echo(delimiter),
            encoding_type: encoding.clone(),
            key_marker: search.echo(key_marker),
            upload_id_marker: upload_id_marker.clone(),
            max_uploads: Some(search.most as i32),
            is_truncated: Some(page.next.is_some()),
            next_key_marker: search.echo(&next_name),
            next_upload_id_marker: next_id,
            uploads: Some(page.entries.into_iter().map(upload).collect()),
            common_prefixes: Some(page.prefixes),
            request_charged: None,
        }))
    }
}
