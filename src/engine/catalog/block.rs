//! Encodes about a thousand consecutive rows of a catalog as a block.
//!
//! A block is stored column by column, so that a query reads only the columns that it uses. Each
//! column is compressed with LZ4 and has its own CRC-32.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::key::{OwnedRowKey, RowKey, borrow_key, to_owned_key};
use super::ngram_filter::NgramFilter;
use super::row::CatalogRow;
use super::varint::{write_delta, write_length_prefixed, write_varint};
use crate::base::envelope::accept_if_valid;
use crate::query::{EntryKind, extension};

pub const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Part of a catalog cannot be read or fails its checksum. The catalog is then rebuilt from the disk.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the catalog is damaged")]
pub struct CatalogDamaged;

/// The columns of a catalog block, in the order in which they are stored.
#[derive(Clone, Copy)]
pub enum BlockColumn {
    /// For each directory, this column has the length of the prefix that its key shares with the
    /// previous key, the rest of its key, and its number of rows.
    Dirs,
    /// Each name in this column is followed by a NUL.
    Names,
    /// This column has a dictionary of file types (pairs of kind and extension), followed by each
    /// row's index into the dictionary.
    Types,
    Size,
    /// This column has 0 if the allocated size is the size rounded up to 4 KiB. Otherwise it has one
    /// more than the number of 512-byte blocks.
    Allocated,
    /// This column has the seconds and the nanoseconds, each as a difference from the previous row.
    Mtime,
    Ctime,
    /// This column has the uid, the gid and the mode of each row.
    Owner,
    Links,
    Inode,
    /// This column lists the few rows that have extra information (a `RowMarker`, such as
    /// restrictive permissions or a read error), each as its index and that information, in
    /// postcard.
    Markers,
}

const COLUMN_COUNT: usize = BlockColumn::Markers as usize + 1;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct ColumnLocation {
    /// The offset in the block's body at which the column ends and the next begins.
    end_offset: u32,
    checksum: u32,
}

/// The facts about a catalog block that stay in memory, so that queries can skip the block or add it
/// up without reading it.
#[derive(Clone, Serialize, Deserialize)]
pub struct BlockHeader {
    pub first_key: OwnedRowKey,
    pub last_key: OwnedRowKey,
    pub row_count: u32,
    pub file_count: u32,
    /// The bytes that `du` counts, without and with `--apparent-size`. It is `None` if a file has
    /// several hard links, because such a file must be counted only once.
    pub allocated_and_apparent_bytes: Option<[i128; 2]>,
    pub has_permission_restricted_dirs: bool,
    /// Whether any row stands for something that could not be read or is not entered.
    pub has_placeholder_rows: bool,
    pub min_inode: u64,
    pub max_inode: u64,
    pub name_filter: NgramFilter,
    column_locations: [ColumnLocation; COLUMN_COUNT],
}

/// Where the compressed columns of a catalog block are kept.
pub enum BlockBody {
    OnDisk {
        file: Arc<File>,
        offset: u64,
    },
    /// The block stays in memory because it could not be written, as on a full disk.
    InMemory(Vec<u8>),
}

pub struct CatalogBlock {
    pub header: Arc<BlockHeader>,
    pub body: BlockBody,
}

/// Rounds a file's size up to 4 KiB, which is the space that most file systems allocate to it.
pub fn round_up_to_4_kib(size: u64) -> u64 {
    size.saturating_add(4095) & !4095
}

/// Encodes rows as the header and the body of a block. The rows must be sorted, and not empty.
pub fn encode_block(rows: &[CatalogRow]) -> (BlockHeader, Vec<u8>) {
    let mut body = Vec::new();
    let locations = encode_columns(rows).map(|column| {
        let compressed = lz4_flex::compress_prepend_size(&column);
        body.extend_from_slice(&compressed);
        ColumnLocation { end_offset: body.len() as u32, checksum: crc32fast::hash(&compressed) }
    });
    (BlockHeader::new(rows, locations), body)
}

fn encode_columns(rows: &[CatalogRow]) -> [Vec<u8>; COLUMN_COUNT] {
    let mut columns: [Vec<u8>; COLUMN_COUNT] = Default::default();
    let [dirs, names, types, sizes, allocations, mtimes, ctimes, owners, links, inodes, markers] =
        &mut columns;
    encode_dirs_column(rows, dirs);

    let mut type_dictionary = IndexSet::<_, foldhash::fast::RandomState>::default();
    let mut type_indexes = Vec::new();
    let mut previous_mtime = [0; 2];
    let mut previous_ctime = [0; 2];
    let mut previous_inode = 0;
    for CatalogRow { name, kind, attributes, .. } in rows {
        names.extend_from_slice(name);
        names.push(0);
        let (type_index, _) = type_dictionary.insert_full((*kind as u8, extension(name, *kind)));
        write_varint(&mut type_indexes, type_index as u64);
        write_varint(sizes, attributes.size);
        let is_typical = attributes.allocated_bytes == round_up_to_4_kib(attributes.size);
        write_varint(
            allocations,
            if is_typical { 0 } else { 1 + attributes.allocated_bytes / 512 },
        );
        write_timestamp_delta(mtimes, &mut previous_mtime, attributes.mtime);
        write_timestamp_delta(ctimes, &mut previous_ctime, attributes.ctime);
        write_varint(owners, attributes.uid.into());
        write_varint(owners, attributes.gid.into());
        write_varint(owners, attributes.mode.into());
        write_varint(links, attributes.hard_link_count.into());
        write_delta(inodes, &mut previous_inode, attributes.inode);
    }

    write_varint(types, type_dictionary.len() as u64);
    for (kind, ext) in &type_dictionary {
        types.push(*kind);
        write_length_prefixed(types, ext);
    }
    types.append(&mut type_indexes);

    let marked_rows: Vec<_> = (0_u32..)
        .zip(rows)
        .filter_map(|(index, row)| Some((index, row.marker.as_deref()?)))
        .collect();
    *markers = postcard::to_stdvec(&marked_rows).unwrap_or_default();
    columns
}

fn encode_dirs_column(rows: &[CatalogRow], output: &mut Vec<u8>) {
    let mut previous_dir = &b""[..];
    for run in rows.chunk_by(|a, b| {
        Arc::ptr_eq(&a.parent_dir_key, &b.parent_dir_key) || a.parent_dir_key == b.parent_dir_key
    }) {
        let dir = &*run[0].parent_dir_key;
        let shared_bytes = dir.iter().zip(previous_dir).take_while(|(a, b)| a == b).count();
        write_varint(output, shared_bytes as u64);
        write_length_prefixed(output, &dir[shared_bytes..]);
        write_varint(output, run.len() as u64);
        previous_dir = dir;
    }
}

#[inline]
fn write_timestamp_delta(output: &mut Vec<u8>, previous: &mut [u64; 2], nanoseconds: i128) {
    let [previous_seconds, previous_fraction] = previous;
    let seconds = nanoseconds.div_euclid(NANOS_PER_SECOND);
    write_delta(output, previous_seconds, seconds as u64);
    write_delta(output, previous_fraction, (nanoseconds - seconds * NANOS_PER_SECOND) as u64);
}

/// Reverses `lz4_flex::compress_prepend_size`, replacing the contents of `output`.
pub fn decompress(compressed: &[u8], output: &mut Vec<u8>) -> Result<(), CatalogDamaged> {
    let (length, compressed) = compressed.split_first_chunk().ok_or(CatalogDamaged)?;
    let length = u32::from_le_bytes(*length) as usize;
    // LZ4 compresses at most 255-fold, so a greater length is corrupt and must not be allocated.
    if length / 256 > compressed.len() {
        return Err(CatalogDamaged);
    }
    output.resize(length, 0);
    match lz4_flex::decompress_into(compressed, output) {
        Ok(written) if written == length => Ok(()),
        _ => Err(CatalogDamaged),
    }
}

impl BlockHeader {
    fn new(rows: &[CatalogRow], columns: [ColumnLocation; COLUMN_COUNT]) -> Self {
        let sum = |bytes: fn(&CatalogRow) -> u64| rows.iter().map(bytes).map(i128::from).sum();
        let allocated_size = |row: &CatalogRow| row.attributes.allocated_bytes;
        let apparent_size =
            |row: &CatalogRow| if row.kind == EntryKind::Dir { 0 } else { row.attributes.size };
        let has_hard_links = rows.iter().any(CatalogRow::has_other_hard_links);
        let inodes = rows.iter().map(|row| row.attributes.inode);
        Self {
            first_key: rows.first().map(|row| to_owned_key(row.key())).unwrap_or_default(),
            last_key: rows.last().map(|row| to_owned_key(row.key())).unwrap_or_default(),
            row_count: rows.len() as u32,
            file_count: rows.iter().filter(|row| row.kind == EntryKind::File).count() as u32,
            allocated_and_apparent_bytes: (!has_hard_links)
                .then(|| [sum(allocated_size), sum(apparent_size)]),
            has_permission_restricted_dirs: rows
                .iter()
                .any(CatalogRow::is_permission_restricted_dir),
            has_placeholder_rows: rows.iter().any(CatalogRow::is_placeholder),
            min_inode: inodes.clone().min().unwrap_or(u64::MAX),
            max_inode: inodes.max().unwrap_or(0),
            name_filter: NgramFilter::from_names(rows.iter().map(|row| &*row.name)),
            column_locations: columns,
        }
    }

    /// Returns whether a header that was read from disk is consistent enough to decode its block.
    pub fn is_valid(&self) -> bool {
        (1..=u16::MAX.into()).contains(&self.row_count)
            && self.file_count <= self.row_count
            && self.first_key <= self.last_key
            && self.column_locations.is_sorted_by_key(|column| column.end_offset)
    }

    pub fn has_hard_linked_files(&self) -> bool {
        self.allocated_and_apparent_bytes.is_none()
    }

    pub fn body_length(&self) -> usize {
        self.column_locations[COLUMN_COUNT - 1].end_offset as usize
    }
}

impl CatalogBlock {
    pub fn first_key(&self) -> RowKey<'_> {
        borrow_key(&self.header.first_key)
    }

    pub fn last_key(&self) -> RowKey<'_> {
        borrow_key(&self.header.last_key)
    }

    pub fn row_count(&self) -> usize {
        self.header.row_count as usize
    }

    /// Replaces the contents of `output` with a range of the body, without verifying any checksum.
    pub fn read_body(
        &self,
        range: Range<usize>,
        output: &mut Vec<u8>,
    ) -> Result<(), CatalogDamaged> {
        output.resize(range.len(), 0);
        match &self.body {
            BlockBody::OnDisk { file, offset } => {
                file.read_exact_at(output, offset + range.start as u64).map_err(|_| CatalogDamaged)
            }
            BlockBody::InMemory(bytes) => {
                output.copy_from_slice(bytes.get(range).ok_or(CatalogDamaged)?);
                Ok(())
            }
        }
    }

    /// Reads a column into the buffer `compressed`, verifies its checksum, and decompresses it into
    /// `output`.
    pub fn read_column(
        &self,
        column: BlockColumn,
        compressed: &mut Vec<u8>,
        output: &mut Vec<u8>,
    ) -> Result<(), CatalogDamaged> {
        let columns = &self.header.column_locations;
        let index = column as usize;
        let start = index.checked_sub(1).map_or(0, |previous| columns[previous].end_offset);
        self.read_body(start as usize..columns[index].end_offset as usize, compressed)?;
        if !accept_if_valid(crc32fast::hash(compressed) == columns[index].checksum) {
            return Err(CatalogDamaged);
        }
        decompress(compressed, output)
    }
}
