//! A Bloom filter of the three- and four-byte substrings of the names in a catalog block. It lets
//! `find` skip most blocks without reading them.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::query::case_folded_if_different;

const FILTER_INDEX_BITS: u32 = 15;
const FILTER_BYTES: usize = 1 << (FILTER_INDEX_BITS - 3);
/// This byte is stored after the filter's bits, where the first release does not look. That release
/// writes no version, and leaves the case-folded spellings of names out of its filters.
const FILTER_VERSION: u8 = 2;

#[derive(Clone, Serialize, Deserialize)]
pub struct NgramFilter(#[serde(with = "serde_bytes")] Vec<u8>);

/// Calls `visit` with the filter bit of each three- and four-byte substring, ignoring ASCII case.
fn for_each_ngram_bit(text: &[u8], mut visit: impl FnMut(usize)) {
    let bit_of =
        |ngram: u32| (ngram.wrapping_mul(0x9e37_79b1) >> (32 - FILTER_INDEX_BITS)) as usize;
    let mut last_four_bytes = 0_u32;
    for (index, byte) in text.iter().enumerate() {
        last_four_bytes = last_four_bytes << 8 | u32::from(byte.to_ascii_lowercase());
        if index >= 2 {
            visit(bit_of(last_four_bytes & 0xff_ffff));
        }
        if index >= 3 {
            visit(bit_of(last_four_bytes));
        }
    }
}

impl NgramFilter {
    /// Builds the filter of a block's names. Each name is added as it is, decomposed in lower case,
    /// and case-folded, so that the filter has the ASCII of every spelling that a pattern may match.
    pub fn from_names<'a>(names: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut bytes = vec![0; FILTER_BYTES + 1];
        let mut add =
            |text: &[u8]| for_each_ngram_bit(text, |bit| bytes[bit / 8] |= 1 << (bit % 8));
        let mut previous = &b""[..];
        for name in names {
            // The n-grams within a prefix that the previous name shares have been added already.
            let shared_bytes = name.iter().zip(previous).take_while(|(a, b)| a == b).count();
            add(&name[shared_bytes.saturating_sub(3)..]);
            if !name.is_ascii() {
                let text = String::from_utf8_lossy(name);
                add(text.nfd().flat_map(char::to_lowercase).collect::<String>().as_bytes());
                add(&case_folded_if_different(name).unwrap_or_default());
            }
            previous = name;
        }
        bytes[FILTER_BYTES] = FILTER_VERSION;
        Self(bytes)
    }

    pub fn is_latest_version(&self) -> bool {
        self.0.get(FILTER_BYTES) == Some(&FILTER_VERSION)
    }

    /// Returns the filter bits that any name sets if it contains all these ASCII substrings.
    pub fn bits_required_by_substrings(substrings: &[Vec<u8>]) -> Vec<usize> {
        let mut bits = Vec::new();
        for substring in substrings {
            for_each_ngram_bit(substring, |bit| bits.push(bit));
        }
        bits
    }

    pub fn has_all_bits(&self, bits: &[usize]) -> bool {
        bits.iter().all(|bit| self.0.get(bit / 8).is_none_or(|byte| byte >> (bit % 8) & 1 == 1))
    }
}
