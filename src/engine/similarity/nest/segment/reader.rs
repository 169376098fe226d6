//! Reads a segment file of the similarity index, one bucket at a time.

use std::fs::File;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::format::{FileRecord, PageLocation, SegmentFooter};
use crate::base::envelope::{self, StoredFileError, accept_if_valid};
use crate::engine::similarity::nest::counting_bloom::CountingBloomFilter;
use crate::engine::similarity::nest::error::NestError::{self, CorruptSegment};
use crate::query::{FEATURE_DIMENSIONS, FeatureVector};

/// A long file list is read in pieces of this size, since a search may want only its start.
const FILE_LIST_READ_BYTES: u64 = 16 << 10;

/// The bytes of a segment file that list the files of one slot.
pub type FileListByteRange = Range<u64>;

/// A reusable buffer that holds the slots of one bucket of a segment.
#[derive(Default)]
pub struct BucketPage {
    bytes: Vec<u8>,
    slot_count: usize,
    file_lists_offset: u64,
}

impl BucketPage {
    pub fn points(&self) -> &[FeatureVector] {
        bytemuck::cast_slice(&self.bytes[..self.slot_count * FEATURE_DIMENSIONS])
    }

    pub fn file_list_range(&self, slot: usize) -> FileListByteRange {
        let ends = self.bytes[self.slot_count * FEATURE_DIMENSIONS..].as_chunks().0;
        let end_of =
            |slot: usize| self.file_lists_offset + u64::from(u32::from_le_bytes(ends[slot]));
        let start = slot.checked_sub(1).map_or(self.file_lists_offset, end_of);
        start..end_of(slot)
    }
}

/// An open segment file of the similarity index. Only its footer is kept in memory.
pub struct Segment {
    pub path: PathBuf,
    file: File,
    footer: SegmentFooter,
    pub file_count: usize,
}

impl Segment {
    /// Fails if the file is a segment from a newer version of Glance, and ignores any other fault.
    pub fn reject_newer_version(path: &Path) -> Result<(), StoredFileError> {
        let Ok(file) = File::open(path) else { return Ok(()) };
        let Ok((bytes, _)) = SegmentFooter::read_encoded_with_offset(&file) else { return Ok(()) };
        match envelope::decode_envelope::<SegmentFooter>(&bytes, path) {
            Err(newer @ StoredFileError::Newer { .. }) => Err(newer),
            _ => Ok(()),
        }
    }

    pub fn open(path: &Path, model_id: u64) -> Result<Self, NestError> {
        let file = File::open(path)?;
        let (bytes, footer_offset) = SegmentFooter::read_encoded_with_offset(&file)?;
        let footer: SegmentFooter =
            envelope::decode_envelope(&bytes, path).map_err(|_| CorruptSegment)?;
        if !accept_if_valid(footer.hash_model_id == model_id)
            || !footer.has_valid_offsets(footer_offset)
        {
            return Err(CorruptSegment);
        }
        let file_count = footer.page_locations.iter().map(|page| page.file_count as usize).sum();
        Ok(Self { path: path.into(), file, footer, file_count })
    }

    fn locate_page(&self, bucket: u32) -> Option<&PageLocation> {
        let pages = &self.footer.page_locations;
        // In a large segment no bucket is empty, so a page's index is its bucket's number.
        if let Some(page) = pages.get(bucket as usize)
            && page.bucket == bucket
        {
            return Some(page);
        }
        let index = pages.binary_search_by_key(&bucket, |page| page.bucket).ok()?;
        Some(&pages[index])
    }

    fn read_and_verify_checksum(
        &self,
        offset: u64,
        buffer: &mut [u8],
        checksum: u32,
    ) -> Result<(), NestError> {
        self.file.read_exact_at(buffer, offset)?;
        if accept_if_valid(crc32fast::hash(buffer) == checksum) {
            Ok(())
        } else {
            Err(CorruptSegment)
        }
    }

    /// Reads the slots of a bucket into `page`, which is left empty if the segment has none.
    pub fn read_bucket(&self, bucket: u32, page: &mut BucketPage) -> Result<(), NestError> {
        page.slot_count = 0;
        let Some(location) = self.locate_page(bucket) else { return Ok(()) };
        let length = location.slot_array_byte_len();
        page.bytes.resize(page.bytes.len().max(length), 0);
        let buffer = &mut page.bytes[..length];
        self.read_and_verify_checksum(location.slots_offset, buffer, location.slots_checksum)?;
        page.slot_count = location.slot_count as usize;
        page.file_lists_offset = location.file_lists_offset;
        Ok(())
    }

    /// Reads the Bloom filter of the files in a bucket. Returns `None` if the bucket is empty.
    pub fn read_bloom_filter(&self, bucket: u32) -> Result<Option<CountingBloomFilter>, NestError> {
        let Some(location) = self.locate_page(bucket) else { return Ok(None) };
        let mut filter = CountingBloomFilter::with_capacity(location.file_count as usize);
        let offset = location.slots_offset + location.slot_array_byte_len() as u64;
        self.read_and_verify_checksum(offset, &mut filter.0, location.bloom_filter_checksum)?;
        Ok(Some(filter))
    }

    fn read_range(&self, range: Range<u64>) -> Result<Vec<u8>, NestError> {
        let length = range.end.checked_sub(range.start).ok_or(CorruptSegment)?;
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }

    fn read_dir_path(&self, dir_index: u32) -> Result<Vec<u8>, NestError> {
        let index = dir_index as usize;
        let bounds = self.footer.dir_path_offsets.get(index..index + 2).ok_or(CorruptSegment)?;
        self.read_range(bounds[0]..bounds[1])
    }

    /// Calls `visit` with the path and the fingerprint of each file of one slot, until it breaks.
    pub fn for_each_file_in_slot(
        &self,
        point: &FeatureVector,
        mut unread: FileListByteRange,
        mut visit: impl FnMut(&[u8], u64) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, NestError> {
        while !unread.is_empty() {
            let piece_end = unread.end.min(unread.start + FILE_LIST_READ_BYTES);
            let piece = self.read_range(unread.start..piece_end)?;
            let mut rest = &piece[..];
            while let Some(record) = FileRecord::decode_next(&mut rest) {
                let mut path = self.read_dir_path(record.dir_index)?;
                let fingerprint = record.append_name_and_verify_fingerprint(point, &mut path)?;
                if visit(&path, fingerprint).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            let decoded_bytes = piece.len() - rest.len();
            if decoded_bytes == 0 {
                return Err(CorruptSegment);
            }
            unread.start += decoded_bytes as u64;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Reads the whole segment, and calls `visit` with the fingerprint of each of its files.
    pub fn for_each_fingerprint(&self, mut visit: impl FnMut(u64)) -> Result<(), NestError> {
        let mut reader = self.reader()?;
        for page in &self.footer.page_locations {
            reader.for_each_file_in_bucket(page.bucket, |_, _, fingerprint| visit(fingerprint))?;
        }
        Ok(())
    }

    pub fn reader(&self) -> Result<SegmentReader<'_>, NestError> {
        let start = *self.footer.dir_path_offsets.first().ok_or(CorruptSegment)?;
        let end = *self.footer.dir_path_offsets.last().ok_or(CorruptSegment)?;
        let dir_paths = self.read_range(start..end)?;
        Ok(SegmentReader { segment: self, dir_paths, page: BucketPage::default() })
    }
}

/// Reads all the files of many buckets. It keeps the segment's directory paths in memory, so that a
/// file costs no read of its own.
pub struct SegmentReader<'a> {
    segment: &'a Segment,
    dir_paths: Vec<u8>,
    page: BucketPage,
}

impl SegmentReader<'_> {
    fn dir_path(&self, dir_index: u32) -> Option<&[u8]> {
        let offsets = &self.segment.footer.dir_path_offsets;
        let start = offsets.get(dir_index as usize)? - offsets[0];
        let end = offsets.get(dir_index as usize + 1)? - offsets[0];
        self.dir_paths.get(start as usize..end as usize)
    }

    /// Calls `visit` with the point, the path and the fingerprint of each file in a bucket.
    pub fn for_each_file_in_bucket(
        &mut self,
        bucket: u32,
        mut visit: impl FnMut(&FeatureVector, &[u8], u64),
    ) -> Result<(), NestError> {
        let Some(location) = self.segment.locate_page(bucket) else { return Ok(()) };
        self.segment.read_bucket(bucket, &mut self.page)?;
        let lists_offset = location.file_lists_offset;
        let file_lists = self.segment.read_range(lists_offset..location.slots_offset)?;
        let mut path = Vec::new();
        for (slot, point) in self.page.points().iter().enumerate() {
            let Range { start, end } = self.page.file_list_range(slot);
            let range = (start - lists_offset) as usize..(end - lists_offset) as usize;
            let Some(mut rest) = file_lists.get(range) else { return Err(CorruptSegment) };
            while !rest.is_empty() {
                let record = FileRecord::decode_next(&mut rest).ok_or(CorruptSegment)?;
                path.clear();
                path.extend(self.dir_path(record.dir_index).ok_or(CorruptSegment)?);
                let fingerprint = record.append_name_and_verify_fingerprint(point, &mut path)?;
                visit(point, &path, fingerprint);
            }
        }
        Ok(())
    }
}
