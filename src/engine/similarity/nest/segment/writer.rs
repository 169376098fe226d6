//! Writes a segment file of the similarity index, from the table in memory or from other segments.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128;

use super::format::{FileRecord, PageLocation, SegmentFooter};
use super::reader::{Segment, SegmentReader};
use crate::base::{envelope, path};
use crate::engine::similarity::nest::counting_bloom::CountingBloomFilter;
use crate::engine::similarity::nest::error::NestError;
use crate::engine::similarity::nest::fingerprint::{file_fingerprint, point_as_bytes};
use crate::engine::similarity::nest::table::CuckooTable;
use crate::query::FeatureVector;

const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// A collection of files that goes into a new segment.
pub enum SegmentInput<'a> {
    Table(&'a CuckooTable),
    /// An existing segment, without the files whose fingerprints are in `tombstones`.
    Segment {
        reader: Box<SegmentReader<'a>>,
        tombstones: &'a HashSet<u64>,
    },
}

impl SegmentInput<'_> {
    fn for_each_file_in_bucket(
        &mut self,
        bucket: u32,
        mut visit: impl FnMut(&FeatureVector, &[u8], u64),
    ) -> Result<(), NestError> {
        match self {
            Self::Table(table) => {
                let slots = table.bucket_points(bucket).iter().zip(table.bucket_paths(bucket));
                for (point, paths) in slots {
                    for path in paths {
                        visit(point, path, file_fingerprint(point, path));
                    }
                }
                Ok(())
            }
            Self::Segment { reader, tombstones } => {
                reader.for_each_file_in_bucket(bucket, |point, path, fingerprint| {
                    if !tombstones.contains(&fingerprint) {
                        visit(point, path, fingerprint);
                    }
                })
            }
        }
    }
}

/// The distinct directories of a segment's files, numbered in order of first use.
#[derive(Default)]
struct DirPathInterner {
    index_by_hash: HashMap<u128, u32>,
    /// The paths one after another, each with its final slash.
    concatenated_paths: Vec<u8>,
    path_ends: Vec<u64>,
}

impl DirPathInterner {
    fn intern(&mut self, dir: &[u8]) -> u32 {
        *self.index_by_hash.entry(xxh3_128(dir)).or_insert_with(|| {
            self.concatenated_paths.extend(dir);
            self.path_ends.push(self.concatenated_paths.len() as u64);
            self.path_ends.len() as u32 - 1
        })
    }
}

/// The files of one bucket, collected until the bucket is written as a page.
#[derive(Default)]
struct PageContents {
    encoded_file_lists_by_point: IndexMap<FeatureVector, Vec<u8>, foldhash::fast::RandomState>,
    fingerprints: Vec<u64>,
}

impl PageContents {
    fn add_file(
        &mut self,
        point: &FeatureVector,
        path: &[u8],
        fingerprint: u64,
        dirs: &mut DirPathInterner,
    ) {
        let (dir, name) = path.split_at(path::file_name_offset(path));
        let [first, second, ..] = fingerprint.to_le_bytes();
        let record =
            FileRecord { dir_index: dirs.intern(dir), fingerprint_prefix: [first, second], name };
        let list = self.encoded_file_lists_by_point.entry(*point).or_default();
        *list = postcard::to_extend(&record, std::mem::take(list)).expect("it is plain data");
        self.fingerprints.push(fingerprint);
    }
}

/// Writes the parts of a segment file in order, and keeps track of their offsets.
struct SegmentWriter {
    file: BufWriter<File>,
    offset: u64,
}

impl SegmentWriter {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.offset += bytes.len() as u64;
        Ok(())
    }

    fn append_page(&mut self, bucket: u32, page: &PageContents) -> io::Result<PageLocation> {
        let file_lists_offset = self.offset;
        let mut slots =
            page.encoded_file_lists_by_point.keys().map(point_as_bytes).collect_vec().concat();
        for list in page.encoded_file_lists_by_point.values() {
            self.append(list)?;
            slots.extend(((self.offset - file_lists_offset) as u32).to_le_bytes());
        }
        let mut filter = CountingBloomFilter::with_capacity(page.fingerprints.len());
        for &fingerprint in &page.fingerprints {
            filter.adjust_item_counters(fingerprint, 1);
        }
        let slots_offset = self.offset;
        self.append(&slots)?;
        self.append(&filter.0)?;
        Ok(PageLocation {
            bucket,
            slot_count: page.encoded_file_lists_by_point.len() as u32,
            file_count: page.fingerprints.len() as u32,
            file_lists_offset,
            slots_offset,
            slots_checksum: crc32fast::hash(&slots),
            bloom_filter_checksum: crc32fast::hash(&filter.0),
        })
    }
}

/// Writes the files of all the inputs to a new segment, and opens it. The file is not synced,
/// because damage from a crash is detected and the catalog can supply every file again.
pub fn write_segment(
    path: &Path,
    model_id: u64,
    bucket_count: u32,
    inputs: &mut [SegmentInput<'_>],
) -> Result<Segment, NestError> {
    let temp_path = path.with_extension("new");
    let file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temp_path)?;
    let file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
    let mut writer = SegmentWriter { file, offset: 0 };
    let mut dirs = DirPathInterner::default();
    let mut pages = Vec::new();
    for bucket in 0..bucket_count {
        let mut page = PageContents::default();
        for input in inputs.iter_mut() {
            input.for_each_file_in_bucket(bucket, |point, path, fingerprint| {
                page.add_file(point, path, fingerprint, &mut dirs);
            })?;
        }
        if !page.encoded_file_lists_by_point.is_empty() {
            pages.push(writer.append_page(bucket, &page)?);
        }
    }

    let mut dir_offsets = vec![writer.offset];
    dir_offsets.extend(dirs.path_ends.iter().map(|end| writer.offset + end));
    let footer = envelope::encode_envelope(&SegmentFooter {
        hash_model_id: model_id,
        page_locations: pages,
        dir_path_offsets: dir_offsets,
    });
    writer.append(&dirs.concatenated_paths)?;
    writer.append(&footer)?;
    writer.append(&(footer.len() as u64).to_le_bytes())?;
    writer.file.flush()?;
    std::fs::rename(temp_path, path)?;
    Segment::open(path, model_id)
}
