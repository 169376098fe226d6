//! The regular expressions of `find --regex`, which may match anywhere in a file name.
//!
//! The literal text that a match must contain is read from the expression, so that summaries and
//! catalogs can rule names out. Only plain syntax is read, and the rest counts as a wildcard.

use std::str::Chars;

use regex::bytes::{Regex, RegexBuilder};

use super::error::PatternError;
use crate::query::folding::{Folding, canonical_spelling};
use crate::query::outline::WILDCARD_BYTE;

/// The most memory that one expression may use to cache the states of its automaton.
const MAX_DFA_CACHE_BYTES: usize = 1 << 18;

/// A compiled regular expression for file names.
#[derive(Debug)]
pub struct NameRegex {
    regex: Regex,
    /// Every matching name fits one of these, if case is ignored. Each is ASCII text in which
    /// [`WILDCARD_BYTE`] stands for any text.
    pub outlines: Vec<Vec<u8>>,
}

impl NameRegex {
    /// Compiles an expression to an automaton of at most `max_bytes`.
    pub fn new(source: &[u8], ignores_case: bool, max_bytes: usize) -> Result<Self, PatternError> {
        let source = canonical_spelling(source, Folding::AccentForm);
        let source = String::from_utf8_lossy(&source);
        let compiled = RegexBuilder::new(&source)
            .case_insensitive(ignores_case)
            .dot_matches_new_line(true)
            .size_limit(max_bytes)
            .dfa_size_limit(MAX_DFA_CACHE_BYTES)
            .build();
        let regex = compiled.map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => PatternError::RegexTooLarge { max_bytes },
            other => PatternError::InvalidRegex(other.into()),
        })?;
        let outlines = read_outlines(&source).unwrap_or_else(|| vec![vec![WILDCARD_BYTE]]);
        Ok(Self { regex, outlines })
    }

    /// Returns the longest text that every matching name contains if case is ignored. It may be
    /// empty.
    pub fn longest_required_text(&self) -> &[u8] {
        let [outline] = &self.outlines[..] else { return b"" };
        let literals = outline.split(|&byte| byte == WILDCARD_BYTE);
        literals.max_by_key(|literal| literal.len()).unwrap_or_default()
    }

    pub fn is_match(&self, name: &[u8]) -> bool {
        self.regex.is_match(&canonical_spelling(name, Folding::AccentForm))
    }
}

/// Returns whether an expression has a capital letter, other than in an escape such as `\S`,
/// `\p{Greek}` or `\xFF`.
pub fn has_literal_capital(source: &[u8]) -> bool {
    let source = String::from_utf8_lossy(source);
    let mut rest = source.chars();
    while let Some(character) = rest.next() {
        if character.is_uppercase() {
            return true;
        }
        if character != '\\' {
            continue;
        }
        let argument_length = match rest.next() {
            Some('p' | 'P') => 1,
            Some('x') => 2,
            Some('u') => 4,
            Some('U') => 8,
            _ => continue,
        };
        if rest.as_str().starts_with('{') {
            rest.find(|&next| next == '}');
        } else {
            rest.nth(argument_length - 1);
        }
    }
    false
}

/// Returns an outline for each top-level alternative of a valid expression, or `None` if the
/// expression has syntax that could change how the rest of it is read.
fn read_outlines(source: &str) -> Option<Vec<Vec<u8>>> {
    let may_set_flags = source.replace("(?:", "").contains("(?");
    if may_set_flags {
        return None;
    }
    let mut outlines = Vec::new();
    let mut rest = source.chars();
    loop {
        outlines.push(read_alternative(&mut rest)?);
        // The only character that can follow an alternative is the `|` before the next one.
        if rest.next().is_none() {
            return Some(outlines);
        }
    }
}

/// Consumes one top-level alternative, and returns its outline.
fn read_alternative(rest: &mut Chars<'_>) -> Option<Vec<u8>> {
    let is_at_end = |rest: &Chars<'_>| matches!(rest.clone().next(), None | Some('|'));
    let mut outline = vec![WILDCARD_BYTE];
    if rest.as_str().starts_with('^') {
        rest.next();
        outline.clear();
    }
    while !is_at_end(rest) {
        match rest.next()? {
            '$' if is_at_end(rest) && !outline.is_empty() => return Some(outline),
            repetition @ ('*' | '+' | '?' | '{') => {
                if repetition == '{' {
                    rest.find(|&next| next == '}')?;
                }
                // What is repeated may be absent.
                outline.pop();
                outline.push(WILDCARD_BYTE);
            }
            other => outline.push(read_atom(other, rest)?),
        }
    }
    outline.push(WILDCARD_BYTE);
    Some(outline)
}

/// Consumes the character, escape, class or group that starts with `first`. Returns the ASCII
/// character that it stands for, or else [`WILDCARD_BYTE`].
fn read_atom(first: char, rest: &mut Chars<'_>) -> Option<u8> {
    let literal = match first {
        '\\' => match rest.next()? {
            'd' | 'D' | 'w' | 'W' | 's' | 'S' | 'b' | 'B' | 'A' | 'z' | '<' | '>' => None,
            escaped if escaped.is_ascii_alphanumeric() => return None,
            escaped => Some(escaped),
        },
        '[' => {
            skip_class(rest)?;
            None
        }
        '(' => {
            skip_group(rest)?;
            None
        }
        '.' | '^' | '$' => None,
        other => Some(other),
    };
    let usable = literal.filter(|&character| character.is_ascii() && character != '/');
    Some(usable.map_or(WILDCARD_BYTE, |character| character as u8))
}

/// Consumes the rest of a group, whose `(` has been read.
fn skip_group(rest: &mut Chars<'_>) -> Option<()> {
    loop {
        match rest.next()? {
            ')' => return Some(()),
            other => read_atom(other, rest)?,
        };
    }
}

/// Consumes the rest of a class, whose `[` has been read. Returns `None` for a nested class, and
/// for one whose first member is `]`.
fn skip_class(rest: &mut Chars<'_>) -> Option<()> {
    if rest.as_str().trim_start_matches('^').starts_with(']') {
        return None;
    }
    loop {
        match rest.next()? {
            ']' => return Some(()),
            '[' => return None,
            '\\' => {
                rest.next();
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    const REGEX_PARTS: &[&str] = &[
        "a", "a", "b", "b", "ab", "^", "$", "|", "*", "+", "?", "{0,2}", "(", ")", "(a|b)", "(?:",
        "[", "]", "[]a]", "[^a]", "-", ".", r"\.", r"\b", r"\x61", "(?x) ",
    ];

    fn fits(outline: &[u8], name: &str) -> bool {
        let literals = str::from_utf8(outline).unwrap().split('\0').map(regex::escape);
        let whole = format!("^{}$", Vec::from_iter(literals).join(".*"));
        regex::Regex::new(&whole).unwrap().is_match(name)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(1500))]

        #[test]
        fn every_matching_name_fits_an_outline(
            parts in vec(select(REGEX_PARTS), 0..6),
            names in vec("[ab.\\]]{1,3}", 4),
        ) {
            let Ok(regex) = NameRegex::new(parts.concat().as_bytes(), false, 1 << 20) else {
                return Ok(());
            };
            for name in names.iter().filter(|name| regex.is_match(name.as_bytes())) {
                prop_assert!(regex.outlines.iter().any(|outline| fits(outline, name)), "{}", name);
            }
        }
    }

    #[test]
    fn an_outline_keeps_the_text_that_every_match_has() {
        for (source, expected) in [
            (r"^core\.\d+$", "core.*"),
            (r"\.log$|^tmp", "*.log|tmp*"),
            ("colou?r", "*colo*r*"),
            ("(?x) a b", "*"),
        ] {
            let outlines = NameRegex::new(source.as_bytes(), false, 1 << 20).unwrap().outlines;
            let shown = String::from_utf8(outlines.join(&b'|')).unwrap().replace('\0', "*");
            assert_eq!(shown, expected);
        }
    }

    #[test]
    fn a_capital_in_an_escape_is_not_a_letter_of_the_name() {
        assert!(!has_literal_capital(br"\S+\p{Greek}\pL\xFF"));
        assert!(has_literal_capital(br"\d\\S"));
    }
}
