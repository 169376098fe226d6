//! SQL's `LIKE`, as a regular expression over a canonical spelling of the text.

use std::sync::Arc;

use regex::bytes::Regex;

use super::case_folding::{any_spelling, fold_case};
use super::folding::Folding;
use super::outline::GAP;
use super::pattern::{MAX_LENGTH, PatternError, characters, literal, whole};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    Mind,
    Ignore,
}

/// The right-hand side of `LIKE` or `ILIKE`.
#[derive(Clone, Debug)]
pub struct Like {
    pub source: Vec<u8>,
    pub escape: Option<char>,
    pub case: Case,
    regex: Arc<Regex>,
    /// With a [`GAP`] for each wildcard.
    outline: Vec<u8>,
    ends_open: bool,
}

impl PartialEq for Like {
    fn eq(&self, other: &Self) -> bool {
        (&self.source, self.escape, self.case) == (&other.source, other.escape, other.case)
    }
}

impl Case {
    fn folding(self) -> Folding {
        match self {
            Self::Mind => Folding::Nothing,
            Self::Ignore => Folding::AccentFormAndCase,
        }
    }
}

impl Like {
    pub fn new(source: &[u8], escape: Option<char>, case: Case) -> Result<Self, PatternError> {
        if source.len() > MAX_LENGTH {
            return Err(PatternError::TooLong);
        }
        let folded_escape = escape
            .and_then(|escape| characters(escape.to_string().as_bytes(), case.folding()).pop());
        let mut rest = characters(source, case.folding()).into_iter();
        let (mut parts, mut outline) = (Vec::new(), String::new());
        while let Some(character) = rest.next() {
            let fixed = match character {
                _ if Some(character) == folded_escape => {
                    rest.next().ok_or(PatternError::TrailingEscape)?
                }
                '%' | '_' => {
                    parts.push(if character == '%' { ".*" } else { "." }.into());
                    outline.push(GAP.into());
                    continue;
                }
                other => other,
            };
            parts.push(literal(fixed));
            outline.push(fixed);
        }
        let ends_open = parts.last().is_some_and(|part| part == ".*");
        Ok(Self {
            source: source.to_vec(),
            escape,
            case,
            regex: Arc::new(whole(&parts)?),
            outline: outline.into(),
            ends_open,
        })
    }

    /// Returns this `ILIKE` with its case folded, if that makes a difference. One that would grow
    /// past the limits has no such form, and nor has one whose escape is a letter.
    pub fn case_folded(&self) -> Option<Self> {
        if self.case == Case::Mind || self.escape.is_some_and(char::is_alphabetic) {
            return None;
        }
        Self::new(&fold_case(&self.source)?, self.escape, self.case).ok()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        any_spelling(text, self.case.folding(), |text| self.regex.is_match(text))
    }

    /// Whether some text that begins with `start`, which ends at a slash, could match.
    pub fn may_match_from(&self, start: &[u8]) -> bool {
        let prefix = self.outline.split(|&byte| byte == GAP).next().unwrap_or_default();
        let agrees = |start: &[u8]| start.starts_with(prefix) || prefix.starts_with(start);
        any_spelling(start, self.case.folding(), agrees)
    }

    pub fn outline(&self) -> &[u8] {
        &self.outline
    }

    /// Whether every text that begins with `start`, which ends at or before a slash, matches.
    pub fn matches_all_from(&self, start: &[u8]) -> bool {
        self.ends_open && self.matches(start)
    }
}
