//! SQL's `LIKE` and `ILIKE`. A pattern is compiled to a regular expression, which is matched
//! against the normalized text.

use std::sync::Arc;

use regex::bytes::{Regex, RegexBuilder};

use super::case_folding::{case_folded_if_different, matches_any_spelling};
use super::folding::CaseSensitivity;
use super::outline::WILDCARD_BYTE;
use super::pattern::{MAX_PATTERN_BYTES, PatternError, normalized_chars};

/// The most memory that the compiled regular expression of one pattern may use.
const MAX_REGEX_BYTES: usize = 1 << 19;
/// The most memory that one pattern may use to cache the states of its automaton.
const MAX_DFA_CACHE_BYTES: usize = 1 << 18;

/// The compiled pattern on the right-hand side of `LIKE` or `ILIKE`.
#[derive(Clone, Debug)]
pub struct LikePattern {
    pub pattern_text: Vec<u8>,
    pub escape_char: Option<char>,
    pub case_sensitivity: CaseSensitivity,
    regex: Arc<Regex>,
    /// The pattern with each wildcard replaced by [`WILDCARD_BYTE`].
    text_with_wildcards_marked: Vec<u8>,
    ends_with_percent: bool,
}

impl PartialEq for LikePattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.pattern_text, self.escape_char, self.case_sensitivity)
            == (&other.pattern_text, other.escape_char, other.case_sensitivity)
    }
}

impl LikePattern {
    pub fn new(
        source: &[u8],
        escape: Option<char>,
        case: CaseSensitivity,
    ) -> Result<Self, PatternError> {
        if source.len() > MAX_PATTERN_BYTES {
            return Err(PatternError::TooLong);
        }
        let folded_escape = escape.and_then(|escape| {
            normalized_chars(escape.to_string().as_bytes(), case.folding()).pop()
        });
        let mut rest = normalized_chars(source, case.folding()).into_iter();
        let mut parts = Vec::new();
        let mut outline = String::new();
        while let Some(character) = rest.next() {
            let literal = match character {
                _ if Some(character) == folded_escape => {
                    rest.next().ok_or(PatternError::TrailingEscape)?
                }
                '%' | '_' => {
                    parts.push(if character == '%' { ".*" } else { "." }.into());
                    outline.push(WILDCARD_BYTE.into());
                    continue;
                }
                other => other,
            };
            parts.push(escape_for_regex(literal));
            outline.push(literal);
        }
        let ends_with_percent = parts.last().is_some_and(|part| part == ".*");
        Ok(Self {
            pattern_text: source.to_vec(),
            escape_char: escape,
            case_sensitivity: case,
            regex: Arc::new(compile_anchored_regex(&parts)?),
            text_with_wildcards_marked: outline.into(),
            ends_with_percent,
        })
    }

    /// Returns the case-folded form of an `ILIKE` pattern. Returns `None` if folding changes
    /// nothing, if the result would exceed the size limits, or if the escape character is a letter.
    pub fn case_folded(&self) -> Option<Self> {
        if self.case_sensitivity == CaseSensitivity::Sensitive
            || self.escape_char.is_some_and(char::is_alphabetic)
        {
            return None;
        }
        Self::new(
            &case_folded_if_different(&self.pattern_text)?,
            self.escape_char,
            self.case_sensitivity,
        )
        .ok()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        matches_any_spelling(text, self.case_sensitivity.folding(), |text| {
            self.regex.is_match(text)
        })
    }

    /// Returns whether any text that begins with `start` could match. `start` must end with a
    /// slash.
    pub fn may_match_with_prefix(&self, start: &[u8]) -> bool {
        let prefix = self
            .text_with_wildcards_marked
            .split(|&byte| byte == WILDCARD_BYTE)
            .next()
            .unwrap_or_default();
        let agrees = |start: &[u8]| start.starts_with(prefix) || prefix.starts_with(start);
        matches_any_spelling(start, self.case_sensitivity.folding(), agrees)
    }

    pub fn text_with_wildcards_marked(&self) -> &[u8] {
        &self.text_with_wildcards_marked
    }

    /// Returns whether every text that begins with `start` matches. `start` must end at, or just
    /// before, a slash.
    pub fn matches_all_with_prefix(&self, start: &[u8]) -> bool {
        self.ends_with_percent && self.matches(start)
    }
}

fn escape_for_regex(character: char) -> String {
    regex::escape(character.encode_utf8(&mut [0; 4]))
}

/// Compiles the concatenation of `parts` to a regular expression that must match a whole text. A
/// leading or trailing `.*` is dropped together with its anchor, so that the search can start from
/// whichever end is fixed.
fn compile_anchored_regex(parts: &[String]) -> Result<Regex, PatternError> {
    let is_fixed = |part: &String| part != ".*";
    let first_fixed = parts.iter().position(is_fixed);
    let last_fixed = parts.iter().rposition(is_fixed);
    let (Some(first), Some(last)) = (first_fixed, last_fixed) else {
        let regex = if parts.is_empty() { "^$" } else { "" };
        return Regex::new(regex).map_err(|_| PatternError::TooComplex);
    };
    let start = if first == 0 { "^" } else { "" };
    let end = if last + 1 == parts.len() { "$" } else { "" };
    RegexBuilder::new(&format!("{start}{}{end}", parts[first..=last].concat()))
        .dot_matches_new_line(true)
        .size_limit(MAX_REGEX_BYTES)
        .dfa_size_limit(MAX_DFA_CACHE_BYTES)
        .build()
        .map_err(|_| PatternError::TooComplex)
}
