//! The unit of work in a scan of a catalog, and what the keys in a block's header tell about it.

use std::sync::Arc;

use crate::engine::catalog::block::CatalogBlock;
use crate::engine::catalog::key::{self, RowRange};
use crate::engine::catalog::view::CatalogView;

/// The rows of one block that lie in a range.
#[derive(Clone, Copy)]
pub struct BlockTask<'a> {
    pub view_index: usize,
    pub key_range: &'a RowRange,
    pub block: &'a Arc<CatalogBlock>,
}

impl BlockTask<'_> {
    pub fn covers_whole_block(&self) -> bool {
        self.key_range.start() <= self.block.first_key()
            && self.block.last_key() < self.key_range.end()
    }

    /// Returns the key of a directory of the view that has all the task's rows beneath it. It is the
    /// deepest one that the block's header reveals.
    pub fn enclosing_dir_key<'a>(&'a self, view: &'a CatalogView) -> &'a [u8] {
        let (first_dir, _) = self.block.first_key();
        let (last_dir, _) = self.block.last_key();
        let common_ancestor = key::common_ancestor(first_dir, last_dir);
        if key::is_within(common_ancestor, &view.start_dir_key) {
            common_ancestor
        } else {
            &view.start_dir_key
        }
    }
}
