//! The catalog at one moment. It never changes: a new one shares the blocks that stayed the same.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use super::block::{Block, CatalogDamaged, Column};
use super::decoded_block::Page;
use super::row::{Key, OwnedKey, Row, Span, borrowed, owned};

/// In order of their keys.
#[derive(Clone, Default)]
pub struct Snapshot(pub Arc<[Arc<Block>]>);

impl Snapshot {
    pub fn files(&self) -> u64 {
        self.0.iter().map(|block| u64::from(block.summary.files)).sum()
    }

    /// The blocks that may have rows in the span.
    pub fn blocks_in(&self, Span(from, to): &Span) -> &[Arc<Block>] {
        let onward = &self.0[self.0.partition_point(|block| block.last() < borrowed(from))..];
        &onward[..onward.partition_point(|block| block.first() < borrowed(to))]
    }

    pub fn find(&self, key: Key<'_>, page: &mut Page) -> Result<Option<Row>, CatalogDamaged> {
        let Some(block) = self.0.get(self.0.partition_point(|block| block.last() < key)) else {
            return Ok(None);
        };
        page.turn_to(block);
        let at = page.position(key)?;
        Ok(page.rows(at..at + 1)?.pop().filter(|row| row.key() == key))
    }

    pub fn rows(&self) -> impl Iterator<Item = Result<Row, CatalogDamaged>> {
        let mut page = Page::default();
        self.0.iter().flat_map(move |block| {
            page.turn_to(block);
            let rows = page.rows(0..block.summary.rows as usize);
            let damage = rows.as_ref().err().copied().map(Err);
            rows.into_iter().flatten().map(Ok).chain(damage)
        })
    }

    /// The blocks that `other` does not have.
    pub fn without(&self, other: &Self) -> Self {
        let shared: HashSet<_> = other.0.iter().map(Arc::as_ptr).collect();
        Self(self.0.iter().filter(|block| !shared.contains(&Arc::as_ptr(block))).cloned().collect())
    }

    /// Every name of these files.
    pub fn names_of(&self, inodes: &HashSet<u64>) -> Result<Vec<OwnedKey>, CatalogDamaged> {
        let mut sorted: Vec<u64> = inodes.iter().copied().collect();
        sorted.sort_unstable();
        let (mut page, mut names) = (Page::default(), Vec::new());
        for block in self.0.iter() {
            let (least, most) = block.summary.inodes;
            if sorted
                .get(sorted.partition_point(|&inode| inode < least))
                .is_none_or(|&next| next > most)
            {
                continue;
            }
            page.turn_to(block);
            page.load(Column::Inode)?;
            for at in 0..page.attributes.len() {
                if inodes.contains(&page.attributes[at].inode) {
                    page.load_keys()?;
                    names.push(owned(page.key(at)));
                }
            }
        }
        Ok(names)
    }
}

/// Turns the page to a block, and returns the positions of its rows that lie in the span.
pub fn rows_in(
    block: &Arc<Block>,
    Span(from, to): &Span,
    page: &mut Page,
) -> Result<Range<usize>, CatalogDamaged> {
    page.turn_to(block);
    let start = if borrowed(from) <= block.first() { 0 } else { page.position(borrowed(from))? };
    let is_to_the_end = block.last() < borrowed(to);
    Ok(start..if is_to_the_end {
        block.summary.rows as usize
    } else {
        page.position(borrowed(to))?
    })
}
