//! Brings the name filters of a catalog from an earlier release up to date.
//!
//! A filter without the folded spellings of its names would make `find strasse` pass by the block
//! that holds `Straße`. The names are all in the catalog, so the disk need not be read again.

use std::sync::Arc;

use crate::engine::catalog::block::{Block, Body, CatalogDamaged, Column};
use crate::engine::catalog::ngram_filter::Grams;
use crate::engine::catalog::snapshot::Snapshot;

/// Returns the same rows with current filters, or `None` if every filter is current already.
pub fn with_current_filters(snapshot: &Snapshot) -> Result<Option<Snapshot>, CatalogDamaged> {
    if snapshot.0.iter().all(|block| block.summary.grams.is_current()) {
        return Ok(None);
    }
    let blocks = snapshot.0.iter().map(with_current_filter).collect::<Result<_, _>>()?;
    Ok(Some(Snapshot(blocks)))
}

fn with_current_filter(block: &Arc<Block>) -> Result<Arc<Block>, CatalogDamaged> {
    if block.summary.grams.is_current() {
        return Ok(block.clone());
    }
    let mut names = Vec::new();
    block.column(Column::Names, &mut Vec::new(), &mut names)?;
    let mut summary = Arc::unwrap_or_clone(block.summary.clone());
    summary.grams = Grams::of(names.split(|&byte| byte == 0));
    let body = match &block.body {
        Body::Stored(file, offset) => Body::Stored(file.clone(), *offset),
        Body::Unsaved(bytes) => Body::Unsaved(bytes.clone()),
    };
    Ok(Arc::new(Block { summary: Arc::new(summary), body }))
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use unicode_normalization::UnicodeNormalization;

    use super::*;
    use crate::engine::catalog::block;
    use crate::engine::catalog::file::{Dates, Log};
    use crate::engine::catalog::row::Row;
    use crate::query::{EntryKind, InodeAttributes};

    /// The filter that the first release stored for a block with this one name.
    fn released_filter(name: &str) -> Grams {
        let lower: String = name.nfd().flat_map(char::to_lowercase).collect();
        let mut bytes = vec![0_u8; 4096];
        for bit in Grams::bits(&[name.into(), lower.into()]) {
            bytes[bit / 8] |= 1 << (bit % 8);
        }
        postcard::from_bytes(&postcard::to_stdvec(&bytes).unwrap()).unwrap()
    }

    #[test]
    fn a_released_catalog_keeps_its_rows_and_dates_and_learns_the_folded_names() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Log::new(dir.path().join("entries"), 7);
        let dates = Dates { current: UNIX_EPOCH, scanned: UNIX_EPOCH };
        let words = [("Straße", "strasse"), ("İstanbul", "istanbul")];
        let mut released = open();
        released.begin();
        for (name, word) in words {
            let row = Row {
                dir: Default::default(),
                name: name.as_bytes().into(),
                kind: EntryKind::File,
                attributes: InodeAttributes::default(),
                mark: None,
            };
            let (mut summary, body) = block::encode(&[row]);
            summary.grams = released_filter(name);
            assert!(!summary.grams.has_all(&Grams::bits(&[word.into()])));
            released.store(Arc::new(summary), body);
        }
        released.commit(&[], dates);

        let (snapshot, loaded_dates) = open().load().unwrap();

        assert_eq!(loaded_dates, dates);
        let names: Vec<_> = snapshot.rows().map(|row| row.unwrap().name.to_vec()).collect();
        assert_eq!(names, words.map(|(name, _)| name.as_bytes()));
        for (block, (_, word)) in snapshot.0.iter().zip(words) {
            assert!(block.summary.grams.has_all(&Grams::bits(&[word.into()])), "{word}");
        }
        let file = Arc::new(std::fs::File::open(dir.path().join("entries")).unwrap());
        let saved =
            crate::engine::catalog::file::replay(&file, file.metadata().unwrap().len()).unwrap();
        assert!(with_current_filters(&saved).unwrap().is_none(), "the new filters were saved");
    }
}
