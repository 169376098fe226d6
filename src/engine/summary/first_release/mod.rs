//! A copy of how the first release computes summary keys, for tests of clusters that mix releases.
//!
//! That release has no Unicode case folding. This code must never change.

mod tests;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::canonical_combining_class;

use super::keys::{NameHash, SummaryKey, TreeKind};

pub fn to_lower_case(text: &str) -> String {
    let lower = text.nfd().flat_map(char::to_lowercase);
    lower.map(|letter| if letter == 'ς' { 'σ' } else { letter }).nfc().collect()
}

pub fn strip_case_and_accents(text: &str) -> String {
    to_lower_case(text).nfd().filter(|&part| canonical_combining_class(part) == 0).collect()
}

/// Returns the keys that the file `/dir/name` and its directory add to a summary, if neither name has
/// a dot. A search for exactly that path looks up the same keys.
pub fn summary_keys(dir: &str, name: &str) -> Vec<SummaryKey> {
    let names = [strip_case_and_accents(dir), strip_case_and_accents(name)];
    let hashes = names.each_ref().map(|name| NameHash::new(name.as_bytes()));
    let mut keys = vec![SummaryKey::sub_path(TreeKind::Files, &hashes)];
    for (index, name) in names.iter().enumerate() {
        keys.push(SummaryKey::sub_path(TreeKind::Files, &[hashes[index]]));
        keys.push(SummaryKey::for_name_at_depth(TreeKind::Files, index + 1, hashes[index]));
        keys.extend(format!("/{name}/").as_bytes().windows(4).map(SummaryKey::ngram));
    }
    keys
}
