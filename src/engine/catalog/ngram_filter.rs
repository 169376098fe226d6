//! A filter of the short runs of letters in a block's names, so that `find` can pass most blocks by.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::query::fold_case;

const BITS: u32 = 15;
const BYTES: usize = 1 << (BITS - 3);
/// It follows the bits, where the first release does not look. That release wrote no version, and
/// left out the folded spellings of names.
const VERSION: u8 = 2;

#[derive(Clone, Serialize, Deserialize)]
pub struct Grams(#[serde(with = "serde_bytes")] Vec<u8>);

/// The bits for each run of three and of four bytes.
fn for_each_bit(text: &[u8], mut visit: impl FnMut(usize)) {
    let mut hash = |run: u32| visit((run.wrapping_mul(0x9e37_79b1) >> (32 - BITS)) as usize);
    let mut run = 0_u32;
    for (at, byte) in text.iter().enumerate() {
        run = run << 8 | u32::from(byte.to_ascii_lowercase());
        if at >= 2 {
            hash(run & 0xff_ffff);
        }
        if at >= 3 {
            hash(run);
        }
    }
}

impl Grams {
    /// A name goes in as it is, decomposed in lower case, and with its case folded, so that any
    /// ASCII in any spelling that a pattern may compare is there.
    pub fn of<'a>(names: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut bytes, mut last) = (vec![0; BYTES + 1], &b""[..]);
        let mut add = |text: &[u8]| for_each_bit(text, |bit| bytes[bit / 8] |= 1 << (bit % 8));
        for name in names {
            let shared = name.iter().zip(last).take_while(|(a, b)| a == b).count();
            add(&name[shared.saturating_sub(3)..]);
            if !name.is_ascii() {
                let text = String::from_utf8_lossy(name);
                add(text.nfd().flat_map(char::to_lowercase).collect::<String>().as_bytes());
                add(&fold_case(name).unwrap_or_default());
            }
            last = name;
        }
        bytes[BYTES] = VERSION;
        Self(bytes)
    }

    pub fn is_current(&self) -> bool {
        self.0.get(BYTES) == Some(&VERSION)
    }

    /// The bits that a name with all these ASCII words in it has.
    pub fn bits(words: &[Vec<u8>]) -> Vec<usize> {
        let mut bits = Vec::new();
        words.iter().for_each(|word| for_each_bit(word, |bit| bits.push(bit)));
        bits
    }

    pub fn has_all(&self, bits: &[usize]) -> bool {
        bits.iter().all(|bit| self.0.get(bit / 8).is_none_or(|byte| byte >> (bit % 8) & 1 == 1))
    }
}
