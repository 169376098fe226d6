//! Makes the next snapshot, rewriting only the blocks that a change touches.

use std::collections::VecDeque;
use std::sync::Arc;

use super::block::{Block, CatalogDamaged};
use super::decoded_block::Page;
use super::file::Log;
use super::row::{Key, Row, Span, borrowed};
use super::snapshot::Snapshot;

const BLOCK_ROWS: usize = 1024;
/// A block with fewer rows takes in its neighbour, and a full one takes this many more before it splits.
const FEW_ROWS: usize = BLOCK_ROWS / 4;

/// The one stream out of a catalog. A row that changed goes, and comes again.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    Came(&'a Row),
    Went(&'a Row),
}

/// Edits must come in the order of their keys.
pub struct Editor<'a> {
    log: &'a mut Log,
    follow: &'a mut dyn FnMut(Change<'_>),
    /// What has not been passed: the rest of the block that is open, and the blocks after it.
    open: VecDeque<Row>,
    ahead: &'a [Arc<Block>],
    /// What has: whole blocks, and rows that are not yet one.
    behind: Vec<Arc<Block>>,
    loose: Vec<Row>,
    went: Vec<Arc<Block>>,
    page: Page,
}

impl<'a> Editor<'a> {
    pub fn new(old: &'a Snapshot, log: &'a mut Log, follow: &'a mut dyn FnMut(Change<'_>)) -> Self {
        let (open, behind, loose, went, page) = Default::default();
        Self { log, follow, open, ahead: &old.0, behind, loose, went, page }
    }

    /// Puts `rows` in place of all that the span holds.
    pub fn replace(
        &mut self,
        Span(from, to): &Span,
        rows: impl Iterator<Item = Row>,
    ) -> Result<(), CatalogDamaged> {
        self.pass(Some(borrowed(from)))?;
        loop {
            while let Some(row) = self.open.pop_front_if(|row| row.key() < borrowed(to)) {
                (self.follow)(Change::Went(&row));
            }
            if !self.open.is_empty()
                || self.ahead.first().is_none_or(|next| next.first() >= borrowed(to))
            {
                break;
            }
            self.open_next()?;
        }
        for row in rows {
            (self.follow)(Change::Came(&row));
            self.push(row);
        }
        Ok(())
    }

    /// The new snapshot, and the blocks that are not in it.
    pub fn finish(mut self) -> Result<(Snapshot, Vec<Arc<Block>>), CatalogDamaged> {
        self.pass(None)?;
        self.close();
        Ok((Snapshot(self.behind.into()), self.went))
    }

    /// Moves on to the key, with the block that it belongs in open, or to the end.
    fn pass(&mut self, key: Option<Key<'_>>) -> Result<(), CatalogDamaged> {
        let is_before = |other: Key<'_>| key.is_none_or(|key| other < key);
        loop {
            while let Some(row) = self.open.pop_front_if(|row| is_before(row.key())) {
                self.push(row);
            }
            let next =
                self.ahead.first().filter(|next| self.open.is_empty() && is_before(next.first()));
            let Some(next) = next else { return Ok(()) };
            let is_clear =
                self.ahead.get(1).map_or(key.is_none(), |after| is_before(after.first()));
            if is_clear && !(1..FEW_ROWS).contains(&self.loose.len()) {
                self.close();
                self.behind.push(next.clone());
                self.ahead = &self.ahead[1..];
            } else {
                self.open_next()?;
            }
        }
    }

    fn open_next(&mut self) -> Result<(), CatalogDamaged> {
        if let Some(block) = self.ahead.split_off_first() {
            self.page.turn_to(block);
            self.open = self.page.rows(0..block.summary.rows as usize)?.into();
            self.went.push(block.clone());
        }
        Ok(())
    }

    fn push(&mut self, row: Row) {
        self.loose.push(row);
        if self.loose.len() == BLOCK_ROWS + FEW_ROWS {
            self.behind.push(self.log.add(&self.loose[..BLOCK_ROWS]));
            self.loose.drain(..BLOCK_ROWS);
        }
    }

    fn close(&mut self) {
        if !self.loose.is_empty() {
            self.behind.push(self.log.add(&self.loose));
            self.loose.clear();
        }
    }
}
