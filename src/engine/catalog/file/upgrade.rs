//! Upgrades the name filters in a catalog that an earlier release has written.
//!
//! Those filters lack the case-folded spellings of names, so `find strasse` would skip the block
//! that holds `Straße`. The names are all in the catalog, so the disk need not be read again.

use std::sync::Arc;

use crate::engine::catalog::block::{BlockBody, BlockColumn, CatalogBlock, CatalogDamaged};
use crate::engine::catalog::ngram_filter::NgramFilter;
use crate::engine::catalog::snapshot::CatalogSnapshot;

/// Returns the same rows with name filters of the latest version, or `None` if no filter is older.
pub fn upgrade_name_filters(
    snapshot: &CatalogSnapshot,
) -> Result<Option<CatalogSnapshot>, CatalogDamaged> {
    if snapshot.blocks.iter().all(|block| block.header.name_filter.is_latest_version()) {
        return Ok(None);
    }
    let blocks = snapshot.blocks.iter().map(upgrade_block).collect::<Result<_, _>>()?;
    Ok(Some(CatalogSnapshot { blocks }))
}

fn upgrade_block(block: &Arc<CatalogBlock>) -> Result<Arc<CatalogBlock>, CatalogDamaged> {
    if block.header.name_filter.is_latest_version() {
        return Ok(block.clone());
    }
    let mut names = Vec::new();
    block.read_column(BlockColumn::Names, &mut Vec::new(), &mut names)?;
    let mut header = Arc::unwrap_or_clone(block.header.clone());
    header.name_filter = NgramFilter::from_names(names.split(|&byte| byte == 0));
    let body = match &block.body {
        BlockBody::OnDisk { file, offset } => {
            BlockBody::OnDisk { file: file.clone(), offset: *offset }
        }
        BlockBody::InMemory(bytes) => BlockBody::InMemory(bytes.clone()),
    };
    Ok(Arc::new(CatalogBlock { header: Arc::new(header), body }))
}
