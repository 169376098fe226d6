//! The layout of a segment file of the similarity index.
//!
//! A segment holds a page for each bucket that is not empty, then the paths of all directories, then
//! a [`SegmentFooter`], and last the footer's length as a little-endian `u64`. A page holds:
//!
//! 1. for each slot, the list of its files as [`FileRecord`]s;
//! 2. the point of each slot, and then the end of each slot's list as a `u32`;
//! 3. a counting Bloom filter of the fingerprints of the files.
//!
//! The footer's version stands for the whole file. If the layout of a page changes, the migration
//! can give old footers a model id that matches no model, and their segments are then rebuilt.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use crate::base::envelope::{Stored, accept_if_valid};
use crate::base::migration::FirstVersion;
use crate::engine::similarity::nest::counting_bloom::CountingBloomFilter;
use crate::engine::similarity::nest::error::NestError;
use crate::engine::similarity::nest::fingerprint::file_fingerprint;
use crate::query::{FEATURE_DIMENSIONS, FeatureVector};

/// Each slot of a page takes a point, and four bytes for the end of its file list.
const BYTES_PER_SLOT: usize = FEATURE_DIMENSIONS + 4;

/// The position, the size and the checksums of one bucket's page.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PageLocation {
    pub bucket: u32,
    pub slot_count: u32,
    pub file_count: u32,
    pub file_lists_offset: u64,
    pub slots_offset: u64,
    /// The CRC-32 of the points and the ends of their lists.
    pub slots_checksum: u32,
    pub bloom_filter_checksum: u32,
}

impl PageLocation {
    pub fn slot_array_byte_len(&self) -> usize {
        self.slot_count as usize * BYTES_PER_SLOT
    }

    fn end_offset(&self) -> u64 {
        let filter_bytes = CountingBloomFilter::bytes_for_items(self.file_count as usize);
        self.slots_offset.saturating_add((self.slot_array_byte_len() + filter_bytes) as u64)
    }
}

/// The table of contents at the end of a segment file.
#[derive(Serialize, Deserialize)]
pub struct SegmentFooter {
    /// The id of the hash model under which the files were put into their buckets.
    pub hash_model_id: u64,
    pub page_locations: Vec<PageLocation>,
    /// The offset of each directory's path, followed by the offset at which the last path ends.
    pub dir_path_offsets: Vec<u64>,
}

impl FirstVersion for SegmentFooter {}

impl Stored for SegmentFooter {
    const FILE: &str = "segment";
    const MAGIC: [u8; 8] = *b"GLNC-SEG";
    const REMEDY: &str = "it is made again from the catalog";
}

impl SegmentFooter {
    /// Reads the encoded footer of a segment file, and returns it with its offset.
    pub fn read_encoded_with_offset(file: &File) -> Result<(Vec<u8>, u64), NestError> {
        let end = file.metadata()?.len().checked_sub(8).ok_or(NestError::CorruptSegment)?;
        let mut length = [0; 8];
        file.read_exact_at(&mut length, end)?;
        let start = end.checked_sub(u64::from_le_bytes(length)).ok_or(NestError::CorruptSegment)?;
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start)?;
        Ok((bytes, start))
    }

    /// Returns whether the pages and the directories are in order, and end before the footer.
    pub fn has_valid_offsets(&self, footer_offset: u64) -> bool {
        let page_offsets = self
            .page_locations
            .iter()
            .flat_map(|page| [page.file_lists_offset, page.slots_offset, page.end_offset()]);
        let offsets =
            page_offsets.chain(self.dir_path_offsets.iter().copied()).chain([footer_offset]);
        self.page_locations.is_sorted_by(|page, next| page.bucket < next.bucket)
            && offsets.is_sorted()
    }
}

/// One file in the list of a slot, as it is stored in postcard.
#[derive(Serialize, Deserialize)]
pub struct FileRecord<'a> {
    /// The index of the file's directory among the segment's directories.
    pub dir_index: u32,
    /// The first two bytes of the file's fingerprint, which serve as the record's checksum.
    pub fingerprint_prefix: [u8; 2],
    pub name: &'a [u8],
}

impl<'a> FileRecord<'a> {
    /// Decodes the record at the start of `bytes`, and advances `bytes` past it.
    pub fn decode_next(bytes: &mut &'a [u8]) -> Option<Self> {
        let (record, rest) = postcard::take_from_bytes(bytes).ok()?;
        *bytes = rest;
        Some(record)
    }

    /// Appends the file's name to `path`, which holds the path of its directory. Returns the file's
    /// fingerprint, after checking it against the stored prefix.
    pub fn append_name_and_verify_fingerprint(
        &self,
        point: &FeatureVector,
        path: &mut Vec<u8>,
    ) -> Result<u64, NestError> {
        path.extend(self.name);
        let fingerprint = file_fingerprint(point, path);
        if !accept_if_valid(fingerprint.to_le_bytes()[..2] == self.fingerprint_prefix) {
            return Err(NestError::CorruptSegment);
        }
        Ok(fingerprint)
    }
}
