//! An immutable version of a catalog. A new version shares every block that has not changed.

use std::sync::Arc;

use foldhash::HashSet;

use super::block::{BlockColumn, CatalogBlock, CatalogDamaged};
use super::decoded_block::DecodedBlock;
use super::key::{OwnedRowKey, RowKey, RowRange, to_owned_key};
use super::row::CatalogRow;

/// All the rows of a catalog at one moment.
#[derive(Clone, Default)]
pub struct CatalogSnapshot {
    /// The blocks are sorted by key, and their key ranges do not overlap.
    pub blocks: Arc<[Arc<CatalogBlock>]>,
}

impl CatalogSnapshot {
    pub fn file_count(&self) -> u64 {
        self.blocks.iter().map(|block| u64::from(block.header.file_count)).sum()
    }

    /// Returns the blocks that may have rows in the range.
    pub fn blocks_overlapping(&self, range: &RowRange) -> &[Arc<CatalogBlock>] {
        let first = self.blocks.partition_point(|block| block.last_key() < range.start());
        let rest = &self.blocks[first..];
        &rest[..rest.partition_point(|block| block.first_key() < range.end())]
    }

    /// Looks up one row. Passing the same `decoded` to a series of lookups saves decoding a block twice.
    pub fn find_row(
        &self,
        key: RowKey<'_>,
        decoded: &mut DecodedBlock,
    ) -> Result<Option<CatalogRow>, CatalogDamaged> {
        let block_index = self.blocks.partition_point(|block| block.last_key() < key);
        let Some(block) = self.blocks.get(block_index) else { return Ok(None) };
        decoded.set_block(block);
        let index = decoded.lower_bound(key)?;
        Ok(decoded.read_rows(index..index + 1)?.pop().filter(|row| row.key() == key))
    }

    /// Returns every row in order. A block that cannot be read yields one error in place of its rows.
    pub fn rows(&self) -> impl Iterator<Item = Result<CatalogRow, CatalogDamaged>> {
        let mut decoded = DecodedBlock::default();
        self.blocks.iter().flat_map(move |block| {
            decoded.set_block(block);
            let (rows, error) = match decoded.read_rows(0..block.row_count()) {
                Ok(rows) => (rows, None),
                Err(error) => (Vec::new(), Some(Err(error))),
            };
            rows.into_iter().map(Ok).chain(error)
        })
    }

    /// Returns a snapshot of only those blocks that this one does not share with `other`.
    pub fn blocks_not_in(&self, other: &Self) -> Self {
        let shared: HashSet<_> = other.blocks.iter().map(Arc::as_ptr).collect();
        let unshared = self.blocks.iter().filter(|block| !shared.contains(&Arc::as_ptr(block)));
        Self { blocks: unshared.cloned().collect() }
    }

    /// Returns the sorted keys of all the hard links to the given inodes.
    pub fn find_hard_links(
        &self,
        inodes: &HashSet<u64>,
    ) -> Result<Vec<OwnedRowKey>, CatalogDamaged> {
        let mut sorted_inodes: Vec<u64> = inodes.iter().copied().collect();
        sorted_inodes.sort_unstable();
        let mut decoded = DecodedBlock::default();
        let mut keys = Vec::new();
        for block in self.blocks.iter() {
            let first = sorted_inodes.partition_point(|&inode| inode < block.header.min_inode);
            if sorted_inodes.get(first).is_none_or(|&inode| inode > block.header.max_inode) {
                continue;
            }
            decoded.set_block(block);
            decoded.load_column(BlockColumn::Inode)?;
            for row in 0..decoded.attributes.len() {
                if inodes.contains(&decoded.attributes[row].inode) {
                    decoded.load_keys()?;
                    keys.push(to_owned_key(decoded.key(row)));
                }
            }
        }
        Ok(keys)
    }
}
