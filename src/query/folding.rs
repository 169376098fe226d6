//! Normalizes file names for matching, so that differences in Unicode accent form or letter case
//! can be ignored.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::canonical_combining_class;

/// Which differences between two texts are ignored when they are compared. The accent form is
/// whether an accented letter is one code point or several (NFC or NFD).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Folding {
    Nothing,
    AccentForm,
    AccentFormAndCase,
}

/// Whether a pattern distinguishes upper from lower case, as `LIKE` does and `ILIKE` does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CaseSensitivity {
    Sensitive,
    Insensitive,
}

impl CaseSensitivity {
    pub(super) fn folding(self) -> Folding {
        match self {
            Self::Sensitive => Folding::Nothing,
            Self::Insensitive => Folding::AccentFormAndCase,
        }
    }
}

/// The private-use code point to which an invalid UTF-8 byte is added, to stand for that byte.
const INVALID_BYTE_CODE_POINT_BASE: u32 = 0x10_FE00;

/// Returns `text` as valid UTF-8, normalized as `folding` asks. Each invalid byte becomes its own
/// private-use character, so that it counts as one character and equals only itself.
pub fn canonical_spelling(text: &[u8], folding: Folding) -> Cow<'_, [u8]> {
    if text.is_ascii() {
        return canonical_ascii_spelling(text, folding);
    }
    let characters = text.utf8_chunks().flat_map(|chunk| {
        let invalid = chunk
            .invalid()
            .iter()
            .filter_map(|&byte| char::from_u32(INVALID_BYTE_CODE_POINT_BASE + u32::from(byte)));
        chunk.valid().chars().chain(invalid)
    });
    let normalized: String = match folding {
        Folding::Nothing => characters.collect(),
        Folding::AccentForm => characters.nfc().collect(),
        Folding::AccentFormAndCase => {
            let lower = characters.nfd().flat_map(char::to_lowercase);
            lower.map(|letter| if letter == 'ς' { 'σ' } else { letter }).nfc().collect()
        }
    };
    Cow::Owned(normalized.into_bytes())
}

/// Returns the same as [`canonical_spelling`], faster, for text that is known to be ASCII.
#[inline]
pub fn canonical_ascii_spelling(text: &[u8], folding: Folding) -> Cow<'_, [u8]> {
    let lower = folding == Folding::AccentFormAndCase && text.iter().any(u8::is_ascii_uppercase);
    if lower { Cow::Owned(text.to_ascii_lowercase()) } else { Cow::Borrowed(text) }
}

/// Returns `text` in lower case and without accents. Texts that are equal under any [`Folding`]
/// give the same result, and a substring gives a substring of the result.
///
/// Summaries are keyed by this form, and nodes of every release must agree on it, so it cannot
/// change. See [`super::case_folding`].
pub fn strip_case_and_accents(text: &[u8]) -> Cow<'_, [u8]> {
    let folded = canonical_spelling(text, Folding::AccentFormAndCase);
    if folded.is_ascii() {
        return folded;
    }
    let decomposed = String::from_utf8_lossy(&folded).into_owned();
    let bare = decomposed.nfd().filter(|&part| canonical_combining_class(part) == 0);
    Cow::Owned(bare.collect::<String>().into_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::entry::lower_case;

    #[test]
    fn the_stripped_form_of_a_character_ignores_folding_and_neighbours() {
        let has_other_spellings = |&character: &char| {
            !character.to_lowercase().eq([character]) || !character.nfd().eq([character])
        };
        let is_mark = |&character: &char| canonical_combining_class(character) != 0;
        let is_plain_hangul = |&character: &char| ('\u{ac40}'..'\u{d7a4}').contains(&character);
        let all = ('\u{80}'..'\u{30000}').filter(|character| !is_plain_hangul(character));
        for character in
            all.filter(|character| has_other_spellings(character) || is_mark(character))
        {
            let alone = character.to_string().into_bytes();
            let within = format!("A{character}\u{323}").into_bytes();
            let bare = strip_case_and_accents(&alone);

            assert!(!bare.contains(&b'.') && !bare.contains(&b'/'), "{character:?}");
            assert_eq!(*strip_case_and_accents(&within), [b"a", &*bare].concat(), "{character:?}");
            assert_eq!(
                strip_case_and_accents(&lower_case(&within)),
                strip_case_and_accents(&within),
                "{character:?}"
            );
            for folding in [Folding::AccentForm, Folding::AccentFormAndCase] {
                assert_eq!(
                    strip_case_and_accents(&canonical_spelling(&alone, folding)),
                    bare,
                    "{character:?}"
                );
            }
        }
    }
}
