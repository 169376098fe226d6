//! The regular expressions of `regexp_like`. They have the syntax of the `regex`
//! crate, which matches in linear time.

use std::sync::Arc;

use regex::bytes::{Regex, RegexBuilder};

use super::folding::{CaseSensitivity, Folding, canonical_spelling};

/// The longest regular expression, in bytes.
const MAX_TEXT_BYTES: usize = 32 << 10;
/// The most memory that one compiled regular expression may use. Each `\w` takes about 50 KB,
/// because it covers the letters of all scripts.
const MAX_COMPILED_BYTES: usize = 4 << 20;
/// The most memory that one thread may use to cache the states of one expression's automaton.
const MAX_DFA_CACHE_BYTES: usize = 1 << 20;

/// The reason that a regular expression cannot be used.
#[derive(Debug, thiserror::Error, PartialEq)]
pub enum RegexError {
    #[error("the regular expression is longer than {MAX_TEXT_BYTES} bytes; shorten it")]
    TooLong,
    #[error(
        "the regular expression takes more than {} MiB once compiled; repeat less, or write \
         [A-Za-z0-9_] for \\w",
        MAX_COMPILED_BYTES >> 20
    )]
    TooComplex,
    /// The field is the cause, as the `regex` crate words it.
    #[error(
        "the regular expression is invalid: {0}; to match a special character itself, put a \
         backslash before it"
    )]
    Invalid(String),
    /// The field names the feature, which no engine can match in linear time.
    #[error("{0} are not supported in a regular expression; combine several conditions instead")]
    Unsupported(&'static str),
}

impl From<regex::Error> for RegexError {
    fn from(error: regex::Error) -> Self {
        if matches!(error, regex::Error::CompiledTooBig(_)) {
            return Self::TooComplex;
        }
        // The message repeats the pattern over several lines, and its last line is the cause.
        let message = error.to_string();
        let last_line = message.lines().last().unwrap_or_default();
        let cause = last_line.trim_start_matches("error: ");
        if cause.starts_with("backreferences") {
            Self::Unsupported("back references")
        } else if cause.starts_with("look-around") {
            Self::Unsupported("look-ahead and look-behind")
        } else {
            Self::Invalid(cause.into())
        }
    }
}

/// A compiled regular expression, which may match anywhere in a text.
#[derive(Clone, Debug)]
pub struct RegexPattern {
    regex: Arc<Regex>,
    case_sensitivity: CaseSensitivity,
}

impl PartialEq for RegexPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text() == other.text() && self.case_sensitivity == other.case_sensitivity
    }
}

impl RegexPattern {
    /// The most regular expressions in one plan.
    pub const MAX_PER_PLAN: usize = 32;

    /// Compiles a regular expression in which `.` also matches a newline.
    pub fn new(pattern: &str, case: CaseSensitivity) -> Result<Self, RegexError> {
        if pattern.len() > MAX_TEXT_BYTES {
            return Err(RegexError::TooLong);
        }
        let regex = RegexBuilder::new(pattern)
            .case_insensitive(case == CaseSensitivity::Insensitive)
            .dot_matches_new_line(true)
            .size_limit(MAX_COMPILED_BYTES)
            .dfa_size_limit(MAX_DFA_CACHE_BYTES)
            .build()?;
        Ok(Self { regex: Arc::new(regex), case_sensitivity: case })
    }

    pub fn text(&self) -> &str {
        self.regex.as_str()
    }

    pub fn case_sensitivity(&self) -> CaseSensitivity {
        self.case_sensitivity
    }

    /// Returns whether any part of `text` matches. Each invalid byte counts as one character.
    pub fn matches(&self, text: &[u8]) -> bool {
        if std::str::from_utf8(text).is_ok() {
            return self.regex.is_match(text);
        }
        self.regex.is_match(&canonical_spelling(text, Folding::Nothing))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(pattern: &str) -> Result<RegexPattern, RegexError> {
        RegexPattern::new(pattern, CaseSensitivity::Sensitive)
    }

    #[test]
    fn a_dot_matches_one_invalid_byte_or_a_newline() {
        let pattern = compile("^a.b$").unwrap();

        assert!(pattern.matches(b"a\xffb"));
        assert!(pattern.matches(b"a\nb"));
        assert!(!pattern.matches(b"a\xff\xffb"));
    }

    #[test]
    fn each_refusal_names_its_cause() {
        assert_eq!(compile("(a"), Err(RegexError::Invalid("unclosed group".into())));
        assert_eq!(compile(r"(a)\1"), Err(RegexError::Unsupported("back references")));
        assert_eq!(compile("a(?=b)"), Err(RegexError::Unsupported("look-ahead and look-behind")));
        assert_eq!(compile("((a{255}){255}){255}"), Err(RegexError::TooComplex));
        assert_eq!(compile(&"a".repeat(MAX_TEXT_BYTES + 1)), Err(RegexError::TooLong));
    }
}
