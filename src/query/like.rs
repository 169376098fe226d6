//! SQL's `LIKE` and `ILIKE`. A pattern is compiled to a regular expression, which is matched
//! against the normalized text.

use std::sync::Arc;

use regex::bytes::Regex;

use super::case_folding::{fold_case, matches_any_spelling};
use super::folding::Folding;
use super::outline::WILDCARD_BYTE;
use super::pattern::{
    MAX_PATTERN_BYTES, PatternError, canonical_chars, compile_anchored_regex, escape_for_regex,
};

/// Whether a pattern distinguishes upper from lower case, as `LIKE` does and `ILIKE` does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CaseSensitivity {
    Sensitive,
    Insensitive,
}

/// The compiled pattern on the right-hand side of `LIKE` or `ILIKE`.
#[derive(Clone, Debug)]
pub struct LikePattern {
    pub source: Vec<u8>,
    pub escape: Option<char>,
    pub case: CaseSensitivity,
    regex: Arc<Regex>,
    /// The pattern with each wildcard replaced by [`WILDCARD_BYTE`].
    outline: Vec<u8>,
    ends_with_percent: bool,
}

impl PartialEq for LikePattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.source, self.escape, self.case) == (&other.source, other.escape, other.case)
    }
}

impl CaseSensitivity {
    fn folding(self) -> Folding {
        match self {
            Self::Sensitive => Folding::Nothing,
            Self::Insensitive => Folding::AccentFormAndCase,
        }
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
            canonical_chars(escape.to_string().as_bytes(), case.folding()).pop()
        });
        let mut rest = canonical_chars(source, case.folding()).into_iter();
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
            source: source.to_vec(),
            escape,
            case,
            regex: Arc::new(compile_anchored_regex(&parts)?),
            outline: outline.into(),
            ends_with_percent,
        })
    }

    /// Returns the case-folded form of an `ILIKE` pattern. Returns `None` if folding changes
    /// nothing, if the result would exceed the size limits, or if the escape character is a letter.
    pub fn case_folded(&self) -> Option<Self> {
        if self.case == CaseSensitivity::Sensitive || self.escape.is_some_and(char::is_alphabetic) {
            return None;
        }
        Self::new(&fold_case(&self.source)?, self.escape, self.case).ok()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        matches_any_spelling(text, self.case.folding(), |text| self.regex.is_match(text))
    }

    /// Returns whether any text that begins with `start` could match. `start` must end with a
    /// slash.
    pub fn may_match_with_prefix(&self, start: &[u8]) -> bool {
        let prefix = self.outline.split(|&byte| byte == WILDCARD_BYTE).next().unwrap_or_default();
        let agrees = |start: &[u8]| start.starts_with(prefix) || prefix.starts_with(start);
        matches_any_spelling(start, self.case.folding(), agrees)
    }

    pub fn outline(&self) -> &[u8] {
        &self.outline
    }

    /// Returns whether every text that begins with `start` matches. `start` must end at, or just
    /// before, a slash.
    pub fn matches_all_with_prefix(&self, start: &[u8]) -> bool {
        self.ends_with_percent && self.matches(start)
    }
}
