//! Unicode case folding, under which `Straße` equals `strasse` and `İstanbul` equals `istanbul`.
//!
//! The first release only put names in lower case, and its nodes may hold, merge and consult the
//! summaries of later ones. They look a pattern up as it is spelt, so a pattern must mean the same
//! to both. The work is therefore divided:
//!
//! - A node tries a pattern, as it came, on two spellings of each name: in lower case, and folded.
//!   Its summaries and its catalog's filters hold both.
//! - The client folds the pattern. If that changes it, the plan asks for either of the two patterns.
//!
//! So whatever a node can match is in its summary under the keys that every release looks up.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::canonical_combining_class;

use super::folding::{Folding, canonical_ascii_spelling, canonical_spelling};

/// The combining dot that follows the `i` when `İ` is put in lower case or case-folded.
const DOT_ABOVE: char = '\u{307}';

/// Returns the folded spelling of `text`, or `None` if that is just `text` in lower case.
pub fn case_folded_if_different(text: &[u8]) -> Option<Vec<u8>> {
    if text.is_ascii() {
        return None;
    }
    case_fold_lowercased_text(&canonical_spelling(text, Folding::AccentFormAndCase))
}

/// Returns whether `test` accepts the canonical spelling of `text` or, if case is ignored, its
/// case-folded spelling.
#[inline]
pub fn matches_any_spelling(text: &[u8], folding: Folding, test: impl Fn(&[u8]) -> bool) -> bool {
    if text.is_ascii() {
        return test(&canonical_ascii_spelling(text, folding));
    }
    let spelling = canonical_spelling(text, folding);
    if test(&spelling) {
        return true;
    }
    folding == Folding::AccentFormAndCase
        && case_fold_lowercased_text(&spelling).is_some_and(|folded| test(&folded))
}

/// Case-folds text that is already in lower case. Returns `None` if that changes nothing.
fn case_fold_lowercased_text(lower: &[u8]) -> Option<Vec<u8>> {
    let lower = String::from_utf8_lossy(lower);
    if !lower.chars().any(may_change_when_folded) {
        return None;
    }
    // Cherokee letters fold to capitals, and a capital would make the folded pattern
    // case-sensitive.
    let letters = lower.nfd().default_case_fold().flat_map(char::to_lowercase);
    let mut base = ' ';
    let without_dots = letters.filter(|&character| {
        if canonical_combining_class(character) == 0 {
            base = character;
        }
        (base, character) != ('i', DOT_ABOVE)
    });
    let folded: String = without_dots.nfc().collect();
    (folded != lower).then(|| folded.into_bytes())
}

/// Returns whether case folding may change this character of a lower-case text. It is a quick test
/// that lets most names skip the folding.
fn may_change_when_folded(character: char) -> bool {
    if character.is_ascii() || !character.is_lowercase() {
        return character == DOT_ABOVE;
    }
    !std::iter::once(character).default_case_fold().eq([character])
}

#[cfg(test)]
mod tests {
    use crate::query::{Entry, EvalInput, Pattern, shorthand, sql};

    fn finds(pattern: &str, path: &str) -> bool {
        let plan = shorthand::find_plan(Pattern::for_find(pattern.as_bytes()).unwrap(), None);
        plan.filter.unwrap().is_true_for(EvalInput::Entry(&Entry::test_file_at(path.as_bytes())))
    }

    fn selects(condition: &str, path: &str) -> bool {
        let query = format!("SELECT path FROM files WHERE {condition}");
        let plan = sql::compile(&query, &jiff::ZonedDateTime::now()).unwrap();
        plan.filter.unwrap().is_true_for(EvalInput::Entry(&Entry::test_file_at(path.as_bytes())))
    }

    #[test]
    fn every_character_finds_what_unicode_folds_it_with() {
        let mut pairs = 0;
        for character in ('\u{80}'..'\u{20000}').filter(|letter| letter.is_alphabetic()) {
            let folded = caseless::default_case_fold_str(&character.to_string());
            if folded == character.to_string() {
                continue;
            }
            pairs += 1;
            for (typed, file_name) in
                [(folded.clone(), character.into()), (character.into(), folded)]
            {
                let typed: String = typed.to_lowercase();
                assert!(finds(&format!("<{typed}>"), &format!("/<{file_name}>")), "{character:?}");
            }
        }
        assert!(pairs > 1400, "{pairs}");
    }

    #[test]
    fn find_folds_both_the_pattern_and_the_name() {
        for (pattern, path, expected) in [
            ("istanbul", "/İstanbul.txt", true),
            ("istanbul", "/I\u{307}STANBUL.txt", true),
            ("i\u{307}stanbul", "/Istanbul.txt", true),
            ("ị", "/İ\u{323}", true),
            ("İstanbul", "/istanbul.txt", false),
            ("strasse", "/Straße", true),
            ("strasse", "/STRAẞE", true),
            ("straße", "/STRASSE", true),
            ("Strasse", "/Straße", false),
            ("wasser", "/Waſſer", true),
            ("οδος", "/ΟΔΟΣ.txt", true),
            ("kelvin", "/\u{212a}elvin", true),
            ("office*", "/oﬃce.doc", true),
            ("µm", "/5ΜM", true),
            ("gross/straße/*.c", "/Groß/Strasse/a.c", true),
            ("zaba", "/żaba", false),
        ] {
            assert_eq!(finds(pattern, path), expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn a_letter_that_folds_to_two_is_still_one_for_wildcards_and_classes() {
        assert!(finds("stra?e", "/Straße"));
        assert!(finds("stra[ßx]e", "/Straße"));
        assert!(!finds("stra[ßx]e", "/Strase"));
        assert!(!finds("[!ß]*", "/ßa"));
        assert!(selects("name ILIKE 'stra_e'", "/Straße"));
    }

    #[test]
    fn ilike_folds_and_like_does_not() {
        assert!(selects("name ILIKE 'ISTANBUL%'", "/İstanbul.txt"));
        assert!(selects("name ILIKE 'İSTANBUL%'", "/istanbul.txt"));
        assert!(selects("path ILIKE '/straße/%'", "/STRASSE/a"));
        assert!(!selects("name NOT ILIKE 'straße'", "/STRASSE"));
        assert!(!selects("name LIKE 'strasse'", "/straße"));
    }
}
