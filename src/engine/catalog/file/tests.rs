//! Tests that a catalog file of the first release is upgraded when it is loaded.

use std::time::UNIX_EPOCH;

use unicode_normalization::UnicodeNormalization;

use super::*;
use crate::engine::catalog::ngram_filter::NgramFilter;
use crate::query::{EntryKind, InodeAttributes};

/// Returns the filter that the first release stores for a block with this one name.
fn first_release_name_filter(name: &str) -> NgramFilter {
    let lower: String = name.nfd().flat_map(char::to_lowercase).collect();
    let mut bytes = vec![0_u8; 4096];
    for bit in NgramFilter::bits_required_by_substrings(&[name.into(), lower.into()]) {
        bytes[bit / 8] |= 1 << (bit % 8);
    }
    postcard::from_bytes(&postcard::to_stdvec(&bytes).unwrap()).unwrap()
}

fn may_contain(header: &BlockHeader, word: &str) -> bool {
    header.name_filter.has_all_bits(&NgramFilter::bits_required_by_substrings(&[word.into()]))
}

#[test]
fn a_catalog_of_the_first_release_keeps_its_rows_and_times_and_gains_the_case_folded_names() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(CATALOG_FILE_NAME);
    let times = CatalogTimes { current_as_of: UNIX_EPOCH, last_scan_began: UNIX_EPOCH };
    let spellings = [("Straße", "strasse"), ("İstanbul", "istanbul")];
    let mut released = CatalogFile::new(path.clone(), 7);
    released.start_temporary_file();
    for (name, folded) in spellings {
        let row = CatalogRow {
            parent_dir_key: Default::default(),
            name: name.as_bytes().into(),
            kind: EntryKind::File,
            attributes: InodeAttributes::default(),
            marker: None,
        };
        let (mut header, body) = encode_block(&[row]);
        header.name_filter = first_release_name_filter(name);
        assert!(!may_contain(&header, folded));
        released.append_block(Arc::new(header), body);
    }
    released.commit(&[], times);

    let (snapshot, loaded_times) = CatalogFile::new(path.clone(), 7).load().unwrap();

    assert_eq!(loaded_times, times);
    let names: Vec<_> = snapshot.rows().map(|row| row.unwrap().name.to_vec()).collect();
    assert_eq!(names, spellings.map(|(name, _)| name.as_bytes()));
    for (block, (_, folded)) in snapshot.blocks.iter().zip(spellings) {
        assert!(may_contain(&block.header, folded), "{folded}");
    }
    let file = Arc::new(File::open(path).unwrap());
    let saved = format::replay_log(&file, file.metadata().unwrap().len()).unwrap();
    assert!(upgrade::upgrade_name_filters(&saved).unwrap().is_none(), "the new filters were saved");
}
