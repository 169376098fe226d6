//! The reasons for which a pattern is refused, and the limits that they name.

use crate::query::RegexError;

/// The longest pattern, in bytes.
pub const MAX_PATTERN_BYTES: usize = 4096;
/// The most path components in a pattern. Matching tracks each component, and the end of the
/// pattern, in one bit of a `u64`.
pub const MAX_COMPONENTS: usize = 60;
/// The most globs in one list.
pub const MAX_LISTED_GLOBS: usize = 50_000;
/// The most regular expressions in one list. Each costs far more to compile than a glob.
pub const MAX_LISTED_REGEXES: usize = 5_000;
/// The most bytes in all patterns of a list together. The list must fit in one request to a node.
pub const MAX_LIST_BYTES: usize = 768 << 10;

/// The reason that a glob, a regular expression or a `LIKE` pattern is invalid.
#[derive(Debug, thiserror::Error, PartialEq)]
pub enum PatternError {
    #[error(
        "the pattern is longer than {MAX_PATTERN_BYTES} bytes or {MAX_COMPONENTS} components; shorten it"
    )]
    TooLong,
    #[error("the pattern has a range that runs backwards, such as [z-a]; swap its ends")]
    BackwardRange,
    #[error("named classes such as [[:digit:]] are not supported; write a range, like [0-9]")]
    NamedClass,
    #[error("the pattern ends with its escape character; double it to match it")]
    TrailingEscape,
    #[error("the pattern is too intricate; use fewer wildcards")]
    TooComplex,
    #[error("{0}. For a glob such as '*.c', leave out --regex")]
    InvalidRegex(RegexError),
    #[error(
        "the regular expression takes more than {} KiB once compiled; repeat less, write \
         [A-Za-z0-9_] for \\w, or give fewer expressions at a time",
        max_bytes >> 10
    )]
    RegexTooLarge { max_bytes: usize },
    #[error(
        "one search takes at most {MAX_LISTED_GLOBS} patterns, or {MAX_LISTED_REGEXES} regular \
         expressions, of {} KiB in all; split the list",
        MAX_LIST_BYTES >> 10
    )]
    ListTooLong,
    /// One pattern among several is invalid. `start` holds its first characters.
    #[error("in '{start}': {reason}")]
    InList { start: String, reason: Box<PatternError> },
}
