//! Decodes the columns of a catalog block on demand, into buffers that are reused for the next block.

use std::ops::Range;
use std::sync::Arc;

use super::block::{
    BlockColumn, CatalogBlock, CatalogDamaged, NANOS_PER_SECOND, round_up_to_4_kib,
};
use super::key::{RowKey, RowRange};
use super::row::{CatalogRow, RowMarker};
use super::varint::VarintReader;
use crate::engine::walk::StartDir;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The consecutive rows of a block that are in one directory.
#[derive(Clone)]
struct DirRowSpan {
    /// The position of the directory's key in [`DecodedBlock::concatenated_dir_keys`].
    key_byte_range: Range<usize>,
    row_indexes: Range<usize>,
}

/// The decoded columns of one catalog block. A column must be loaded before its accessor is called,
/// because until then its buffer still holds an earlier block.
#[derive(Default)]
pub struct DecodedBlock {
    block: Option<Arc<CatalogBlock>>,
    /// Bit `n` is set once column `n` of the current block has been decoded.
    loaded_column_mask: u16,
    compressed_column_buffer: Vec<u8>,
    decompressed_column_buffer: Vec<u8>,
    concatenated_dir_keys: Vec<u8>,
    dir_row_spans: Vec<DirRowSpan>,
    /// The names of all the rows, each followed by a NUL.
    concatenated_names: Vec<u8>,
    are_names_loaded: bool,
    name_end_offsets: Vec<usize>,
    concatenated_extensions: Vec<u8>,
    /// Each distinct file type, as a kind and the position of an extension in `concatenated_extensions`.
    file_type_dictionary: Vec<(EntryKind, Range<usize>)>,
    /// For each row, the index of its file type in [`Self::types`].
    pub file_type_index_by_row: Vec<u16>,
    pub attributes: Vec<InodeAttributes>,
    /// The index of each row that has extra information, such as restrictive permissions or a read
    /// error, with that information.
    pub row_markers: Vec<(u32, RowMarker)>,
}

impl DecodedBlock {
    /// Makes `block` the current block. If it is current already, its decoded columns are kept.
    pub fn set_block(&mut self, block: &Arc<CatalogBlock>) {
        if self.block.as_ref().is_some_and(|current| Arc::ptr_eq(current, block)) {
            return;
        }
        self.block = Some(block.clone());
        self.loaded_column_mask = 0;
        self.are_names_loaded = false;
        self.attributes.resize(block.row_count(), InodeAttributes::default());
    }

    /// Makes `block` the current block, and returns the indexes of its rows that lie in `range`.
    pub fn set_block_and_locate_range(
        &mut self,
        block: &Arc<CatalogBlock>,
        range: &RowRange,
    ) -> Result<Range<usize>, CatalogDamaged> {
        self.set_block(block);
        let start =
            if range.start() <= block.first_key() { 0 } else { self.lower_bound(range.start())? };
        let end = if block.last_key() < range.end() {
            block.row_count()
        } else {
            self.lower_bound(range.end())?
        };
        Ok(start..end)
    }

    /// Decodes the columns that hold the wanted attributes into [`Self::attributes`].
    pub fn load_attributes(&mut self, wanted: AttributeMask) -> Result<(), CatalogDamaged> {
        let wants = |attribute| wanted.contains(attribute);
        let wants_owner =
            wants(AttributeMask::UID) || wants(AttributeMask::GID) || wants(AttributeMask::MODE);
        let columns = [
            // The allocated size is encoded relative to the size, so the size is decoded first.
            (BlockColumn::Size, wants(AttributeMask::SIZE) || wants(AttributeMask::ALLOCATED)),
            (BlockColumn::Allocated, wants(AttributeMask::ALLOCATED)),
            (BlockColumn::Mtime, wants(AttributeMask::MTIME)),
            (BlockColumn::Ctime, wants(AttributeMask::CTIME)),
            (BlockColumn::Owner, wants_owner),
            (BlockColumn::Links, wants(AttributeMask::LINKS)),
            (BlockColumn::Inode, wants(AttributeMask::INODE)),
        ];
        for (column, is_wanted) in columns {
            if is_wanted {
                self.load_column(column)?;
            }
        }
        Ok(())
    }

    /// Sets the device of each row to the one on which its inode number is unique.
    pub fn fill_row_device_numbers(&mut self, start: &StartDir) -> Result<(), CatalogDamaged> {
        for row in &mut self.attributes {
            row.device = start.device;
        }
        if start.has_subvolumes() || start.is_overlay() {
            self.load_column(BlockColumn::Markers)?;
            for (row, marker) in &self.row_markers {
                if let RowMarker::OnDevice(device) = marker {
                    self.attributes[*row as usize].device = *device;
                }
            }
        }
        Ok(())
    }

    /// Returns all the names as one NUL-separated string. This is cheaper than loading the column,
    /// which also finds where each name ends.
    pub fn load_concatenated_names(&mut self) -> Result<&[u8], CatalogDamaged> {
        if !self.are_names_loaded {
            let block = self.block.as_ref().ok_or(CatalogDamaged)?;
            block.read_column(
                BlockColumn::Names,
                &mut self.compressed_column_buffer,
                &mut self.concatenated_names,
            )?;
            self.are_names_loaded = true;
        }
        Ok(&self.concatenated_names)
    }

    pub fn load_column(&mut self, column: BlockColumn) -> Result<(), CatalogDamaged> {
        let column_bit = 1 << column as u16;
        if self.loaded_column_mask & column_bit != 0 {
            return Ok(());
        }
        if matches!(column, BlockColumn::Names) {
            self.load_concatenated_names()?;
        } else {
            let block = self.block.as_ref().ok_or(CatalogDamaged)?;
            block.read_column(
                column,
                &mut self.compressed_column_buffer,
                &mut self.decompressed_column_buffer,
            )?;
        }
        self.decode_column(column)?;
        self.loaded_column_mask |= column_bit;
        Ok(())
    }

    fn decode_column(&mut self, column: BlockColumn) -> Result<(), CatalogDamaged> {
        let mut reader = VarintReader::new(&self.decompressed_column_buffer);
        let rows = &mut self.attributes[..];
        match column {
            BlockColumn::Dirs => self.decode_dirs()?,
            BlockColumn::Types => self.decode_file_types()?,
            BlockColumn::Names => {
                self.name_end_offsets.clear();
                self.name_end_offsets.extend(memchr::memchr_iter(0, &self.concatenated_names));
                if self.name_end_offsets.len() != rows.len() {
                    return Err(CatalogDamaged);
                }
            }
            BlockColumn::Size => {
                for row in rows {
                    row.size = reader.read();
                }
            }
            BlockColumn::Allocated => {
                for row in rows {
                    row.allocated_bytes = match reader.read().checked_sub(1) {
                        Some(block_count) => block_count.saturating_mul(512),
                        None => round_up_to_4_kib(row.size),
                    };
                }
            }
            BlockColumn::Mtime => decode_timestamps(reader, rows, |row| &mut row.mtime),
            BlockColumn::Ctime => decode_timestamps(reader, rows, |row| &mut row.ctime),
            BlockColumn::Owner => {
                for row in rows {
                    row.uid = reader.read() as u32;
                    row.gid = reader.read() as u32;
                    row.mode = reader.read() as u32;
                }
            }
            BlockColumn::Links => {
                for row in rows {
                    row.hard_link_count = reader.read() as u32;
                }
            }
            BlockColumn::Inode => {
                let mut previous = 0;
                for row in rows {
                    row.inode = reader.read_delta(&mut previous);
                }
            }
            BlockColumn::Markers => {
                self.row_markers = postcard::from_bytes(&self.decompressed_column_buffer)
                    .map_err(|_| CatalogDamaged)?;
                self.row_markers.retain(|(row, _)| (*row as usize) < rows.len());
            }
        }
        Ok(())
    }

    fn decode_dirs(&mut self) -> Result<(), CatalogDamaged> {
        let mut reader = VarintReader::new(&self.decompressed_column_buffer);
        let mut key = 0..0;
        let mut first_row = 0_usize;
        self.concatenated_dir_keys.clear();
        self.dir_row_spans.clear();
        while !reader.remaining.is_empty() {
            let shared_bytes = (reader.read() as usize).min(key.len());
            let key_start = self.concatenated_dir_keys.len();
            self.concatenated_dir_keys.extend_from_within(key.start..key.start + shared_bytes);
            self.concatenated_dir_keys.extend_from_slice(reader.read_length_prefixed());
            key = key_start..self.concatenated_dir_keys.len();

            let end_row = first_row.saturating_add(reader.read() as usize);
            if end_row == first_row || end_row > self.attributes.len() {
                return Err(CatalogDamaged);
            }
            self.dir_row_spans
                .push(DirRowSpan { key_byte_range: key.clone(), row_indexes: first_row..end_row });
            first_row = end_row;
        }
        if first_row == self.attributes.len() { Ok(()) } else { Err(CatalogDamaged) }
    }

    fn decode_file_types(&mut self) -> Result<(), CatalogDamaged> {
        let mut reader = VarintReader::new(&self.decompressed_column_buffer);
        self.concatenated_extensions.clear();
        self.file_type_dictionary.clear();
        self.file_type_index_by_row.clear();
        for _ in 0..reader.read() as u16 {
            let kind = *EntryKind::ALL.get(reader.read() as usize).ok_or(CatalogDamaged)?;
            let start = self.concatenated_extensions.len();
            self.concatenated_extensions.extend_from_slice(reader.read_length_prefixed());
            self.file_type_dictionary.push((kind, start..self.concatenated_extensions.len()));
        }
        let max_index =
            self.file_type_dictionary.len().checked_sub(1).ok_or(CatalogDamaged)? as u64;
        let is_one_byte_per_row = reader.remaining.len() == self.attributes.len();
        if is_one_byte_per_row {
            let clamp = |&byte| u16::from(byte).min(max_index as u16);
            self.file_type_index_by_row.extend(reader.remaining.iter().map(clamp));
        } else {
            let read_index = |_| reader.read().min(max_index) as u16;
            self.file_type_index_by_row.extend(self.attributes.iter().map(read_index));
        }
        Ok(())
    }

    /// Returns the key of each directory in the block, with the indexes of its rows.
    pub fn dirs_with_row_ranges(&self) -> impl Iterator<Item = (&[u8], Range<usize>)> {
        self.dir_row_spans.iter().map(|run| {
            (&self.concatenated_dir_keys[run.key_byte_range.clone()], run.row_indexes.clone())
        })
    }

    /// Returns each distinct pair of kind and extension in the block.
    pub fn distinct_kinds_and_extensions(&self) -> impl Iterator<Item = (EntryKind, &[u8])> {
        self.file_type_dictionary
            .iter()
            .map(|(kind, ext)| (*kind, &self.concatenated_extensions[ext.clone()]))
    }

    pub fn kind(&self, row: usize) -> EntryKind {
        self.file_type_dictionary[usize::from(self.file_type_index_by_row[row])].0
    }

    pub fn extension(&self, row: usize) -> &[u8] {
        let (_, range) = &self.file_type_dictionary[usize::from(self.file_type_index_by_row[row])];
        &self.concatenated_extensions[range.clone()]
    }

    pub fn name(&self, row: usize) -> &[u8] {
        let start = row.checked_sub(1).map_or(0, |previous| self.name_end_offsets[previous] + 1);
        &self.concatenated_names[start..self.name_end_offsets[row]]
    }

    /// Returns the row whose name contains the byte at `offset` of the concatenated names.
    pub fn row_at_name_offset(&self, offset: usize) -> usize {
        self.name_end_offsets.partition_point(|&end| end < offset)
    }

    pub fn key(&self, row: usize) -> RowKey<'_> {
        let run = &self.dir_row_spans
            [self.dir_row_spans.partition_point(|run| run.row_indexes.end <= row)];
        (&self.concatenated_dir_keys[run.key_byte_range.clone()], self.name(row))
    }

    pub fn load_keys(&mut self) -> Result<(), CatalogDamaged> {
        self.load_column(BlockColumn::Dirs)?;
        self.load_column(BlockColumn::Names)
    }

    /// Returns the number of rows of the block that sort before the key.
    pub fn lower_bound(&mut self, (dir, name): RowKey<'_>) -> Result<usize, CatalogDamaged> {
        self.load_column(BlockColumn::Dirs)?;
        let run_index = self
            .dir_row_spans
            .partition_point(|run| &self.concatenated_dir_keys[run.key_byte_range.clone()] < dir);
        let Some(DirRowSpan { key_byte_range: key, row_indexes: mut rows }) =
            self.dir_row_spans.get(run_index).cloned()
        else {
            return Ok(self.attributes.len());
        };
        if !name.is_empty() && self.concatenated_dir_keys[key] == *dir {
            self.load_column(BlockColumn::Names)?;
            while !rows.is_empty() {
                let middle = rows.start.midpoint(rows.end);
                if self.name(middle) < name {
                    rows.start = middle + 1;
                } else {
                    rows.end = middle;
                }
            }
        }
        Ok(rows.start)
    }

    /// Decodes every column, and returns the rows with the wanted indexes.
    pub fn read_rows(&mut self, wanted: Range<usize>) -> Result<Vec<CatalogRow>, CatalogDamaged> {
        self.load_keys()?;
        self.load_column(BlockColumn::Types)?;
        self.load_column(BlockColumn::Markers)?;
        self.load_attributes(AttributeMask::ALL)?;
        let mut rows = Vec::with_capacity(wanted.len());
        for (dir, dir_rows) in self.dirs_with_row_ranges() {
            let indexes = intersect_ranges(&dir_rows, &wanted);
            if indexes.is_empty() {
                continue;
            }
            let dir: Arc<[u8]> = dir.into();
            rows.extend(indexes.map(|index| CatalogRow {
                parent_dir_key: dir.clone(),
                name: self.name(index).into(),
                kind: self.kind(index),
                attributes: InodeAttributes { device: 0, ..self.attributes[index] },
                marker: None,
            }));
        }
        for (index, marker) in &self.row_markers {
            let index = *index as usize;
            if wanted.contains(&index) {
                rows[index - wanted.start].marker = Some(Box::new(marker.clone()));
            }
        }
        Ok(rows)
    }
}

#[inline]
pub fn intersect_ranges(one: &Range<usize>, other: &Range<usize>) -> Range<usize> {
    one.start.max(other.start)..one.end.min(other.end)
}

fn decode_timestamps(
    mut reader: VarintReader<'_>,
    rows: &mut [InodeAttributes],
    field: impl Fn(&mut InodeAttributes) -> &mut i128,
) {
    let mut previous_seconds = 0;
    let mut previous_fraction = 0;
    for row in rows {
        let seconds = i128::from(reader.read_delta(&mut previous_seconds) as i64);
        let fraction = i128::from(reader.read_delta(&mut previous_fraction));
        *field(row) = seconds * NANOS_PER_SECOND + fraction;
    }
}
