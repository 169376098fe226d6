//! Builds the next snapshot of a catalog, rewriting only the blocks that a change touches.

use std::collections::VecDeque;
use std::sync::Arc;

use super::block::{CatalogBlock, CatalogDamaged};
use super::decoded_block::DecodedBlock;
use super::file::CatalogFile;
use super::key::{RowKey, RowRange};
use super::row::{CatalogRow, RowChange};
use super::snapshot::CatalogSnapshot;

const TARGET_BLOCK_ROWS: usize = 1024;
/// A rewritten block with fewer rows is merged with the next one. A full block is split only once it
/// has this many extra rows, so that the remainder is not too small.
const MIN_BLOCK_ROWS: usize = TARGET_BLOCK_ROWS / 4;

/// Makes one pass over a snapshot and produces the next. Edits must be made in key order.
pub struct SnapshotEditor<'a> {
    file: &'a mut CatalogFile,
    on_change: &'a mut dyn FnMut(RowChange<'_>),
    /// The rows of the old block that is being rewritten, from the editor's position onwards.
    input_rows: VecDeque<CatalogRow>,
    /// The old blocks that the editor has not reached yet.
    input_blocks: &'a [Arc<CatalogBlock>],
    output_blocks: Vec<Arc<CatalogBlock>>,
    /// The rows that follow the output blocks, and are not yet encoded as a block.
    output_rows: Vec<CatalogRow>,
    replaced_blocks: Vec<Arc<CatalogBlock>>,
    decoded_block: DecodedBlock,
}

impl<'a> SnapshotEditor<'a> {
    pub fn new(
        old: &'a CatalogSnapshot,
        file: &'a mut CatalogFile,
        on_change: &'a mut dyn FnMut(RowChange<'_>),
    ) -> Self {
        Self {
            file,
            on_change,
            input_rows: VecDeque::new(),
            input_blocks: &old.blocks,
            output_blocks: Vec::new(),
            output_rows: Vec::new(),
            replaced_blocks: Vec::new(),
            decoded_block: DecodedBlock::default(),
        }
    }

    /// Removes all the rows in `range`, and puts `rows` in their place.
    pub fn replace_range(
        &mut self,
        range: &RowRange,
        rows: impl Iterator<Item = CatalogRow>,
    ) -> Result<(), CatalogDamaged> {
        self.copy_rows_before_key(Some(range.start()))?;
        loop {
            while let Some(row) = self.input_rows.pop_front_if(|row| row.key() < range.end()) {
                (self.on_change)(RowChange::Removed(&row));
            }
            let continues_in_next_block = self.input_rows.is_empty()
                && self.input_blocks.first().is_some_and(|next| next.first_key() < range.end());
            if !continues_in_next_block {
                break;
            }
            self.decode_next_block()?;
        }
        for row in rows {
            (self.on_change)(RowChange::Added(&row));
            self.push_output_row(row);
        }
        Ok(())
    }

    /// Returns the new snapshot, and the blocks of the old snapshot that are not in it.
    pub fn finish(mut self) -> Result<(CatalogSnapshot, Vec<Arc<CatalogBlock>>), CatalogDamaged> {
        self.copy_rows_before_key(None)?;
        self.flush_output_rows();
        Ok((CatalogSnapshot { blocks: self.output_blocks.into() }, self.replaced_blocks))
    }

    /// Copies everything before `key` to the output, or everything that is left if there is no key.
    /// Whole blocks are reused, but the block in which the key belongs is decoded.
    fn copy_rows_before_key(&mut self, key: Option<RowKey<'_>>) -> Result<(), CatalogDamaged> {
        let is_before_key = |other: RowKey<'_>| key.is_none_or(|key| other < key);
        loop {
            while let Some(row) = self.input_rows.pop_front_if(|row| is_before_key(row.key())) {
                self.push_output_row(row);
            }
            let Some((next, later)) = self.input_blocks.split_first() else { return Ok(()) };
            if !self.input_rows.is_empty() || !is_before_key(next.first_key()) {
                return Ok(());
            }
            let is_untouched = match later.first() {
                Some(following) => is_before_key(following.first_key()),
                None => key.is_none(),
            };
            let must_absorb_output_rows = (1..MIN_BLOCK_ROWS).contains(&self.output_rows.len());
            if is_untouched && !must_absorb_output_rows {
                self.flush_output_rows();
                self.output_blocks.push(next.clone());
                self.input_blocks = later;
            } else {
                self.decode_next_block()?;
            }
        }
    }

    fn decode_next_block(&mut self) -> Result<(), CatalogDamaged> {
        if let Some(block) = self.input_blocks.split_off_first() {
            self.decoded_block.set_block(block);
            self.input_rows = self.decoded_block.read_rows(0..block.row_count())?.into();
            self.replaced_blocks.push(block.clone());
        }
        Ok(())
    }

    fn push_output_row(&mut self, row: CatalogRow) {
        self.output_rows.push(row);
        if self.output_rows.len() == TARGET_BLOCK_ROWS + MIN_BLOCK_ROWS {
            self.output_blocks.push(self.file.append_rows(&self.output_rows[..TARGET_BLOCK_ROWS]));
            self.output_rows.drain(..TARGET_BLOCK_ROWS);
        }
    }

    fn flush_output_rows(&mut self) {
        if !self.output_rows.is_empty() {
            self.output_blocks.push(self.file.append_rows(&self.output_rows));
            self.output_rows.clear();
        }
    }
}
