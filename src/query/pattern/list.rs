//! The patterns of one `find` as the user gave them, with the flags that say how to read them.

use super::error::{MAX_LIST_BYTES, MAX_LISTED_GLOBS, MAX_LISTED_REGEXES, PatternError};

/// Patterns of which a path must match at least one.
#[derive(Clone, Debug, PartialEq)]
pub struct PatternList {
    pub texts: Vec<Vec<u8>>,
    pub syntax: PatternSyntax,
    pub case_rule: CaseRule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatternSyntax {
    /// A word in the name, or a glob.
    Glob,
    Regex,
}

/// Whether a pattern tells capitals from small letters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CaseRule {
    /// It does if it has a capital letter.
    Smart,
    Sensitive,
    Insensitive,
}

impl PatternList {
    pub fn check_limits(&self) -> Result<(), PatternError> {
        let max_count = match self.syntax {
            PatternSyntax::Glob => MAX_LISTED_GLOBS,
            PatternSyntax::Regex => MAX_LISTED_REGEXES,
        };
        let total_bytes: usize = self.texts.iter().map(Vec::len).sum();
        if self.texts.len() > max_count || total_bytes > MAX_LIST_BYTES {
            return Err(PatternError::ListTooLong);
        }
        Ok(())
    }

    /// Adds to an error which of the patterns it is about, if there are several.
    pub fn error_in(&self, text: &[u8], reason: PatternError) -> PatternError {
        const MAX_QUOTED_CHARS: usize = 60;
        if self.texts.len() == 1 {
            return reason;
        }
        let start = String::from_utf8_lossy(text).chars().take(MAX_QUOTED_CHARS).collect();
        PatternError::InList { start, reason: Box::new(reason) }
    }
}
