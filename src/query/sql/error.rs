//! Errors in SQL text, and their display with a line, a column and an excerpt of the query.

use std::fmt;

use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, TokenizerError};
use unicode_width::UnicodeWidthStr;

pub type Result<T> = std::result::Result<T, CompileError>;

/// How many characters of the query to show on each side of an error.
const EXCERPT_CHARS_PER_SIDE: usize = 60;

/// An error found while compiling SQL. [`Self::into_sql_error`] adds the excerpt that is shown to
/// the user.
#[derive(Debug)]
pub struct CompileError {
    message: String,
    position: ErrorPosition,
}

#[derive(Debug)]
enum ErrorPosition {
    Unknown,
    At(Location),
    EndOfQuery,
}

impl CompileError {
    pub fn without_position(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), position: ErrorPosition::Unknown }
    }

    pub fn at_span(span: Span, message: impl fmt::Display) -> Self {
        Self::without_position(message).with_fallback_position(span)
    }

    pub fn unsupported(span: Span, what: impl fmt::Display) -> Self {
        let mut what = what.to_string();
        if let Some((cut, _)) = what.char_indices().nth(EXCERPT_CHARS_PER_SIDE) {
            what.replace_range(cut.., "…");
        }
        Self::at_span(span, format!("{what} is not supported; `glance query --help` lists what is"))
    }

    pub fn has_position(&self) -> bool {
        !matches!(self.position, ErrorPosition::Unknown)
    }

    /// Sets the position of the error, unless it already has one. Empty spans are ignored, since
    /// the parser gives some syntax nodes no position.
    pub fn with_fallback_position(mut self, span: Span) -> Self {
        if !self.has_position() && span.start.line > 0 {
            self.position = ErrorPosition::At(span.start);
        }
        self
    }

    /// Moves an error that points at `SELECT` to the keyword that its message starts with. Some
    /// clauses have no position in the syntax tree, so their errors first point at `SELECT`.
    pub fn move_position_to_clause_keyword(mut self, tokens: &[TokenWithSpan]) -> Self {
        let ErrorPosition::At(location) = self.position else { return self };
        let first_word = self.message.split(' ').next().unwrap_or_default();
        let mut following = tokens.iter().skip_while(|token| token.span.start != location);
        if following.next().is_some_and(|token| token_matches_word(token, "select"))
            && first_word.bytes().all(|letter| letter.is_ascii_uppercase())
            && let Some(keyword) = following.find(|token| token_matches_word(token, first_word))
        {
            self.position = ErrorPosition::At(keyword.span.start);
        }
        self
    }

    pub fn from_tokenizer(error: TokenizerError) -> Self {
        Self { message: error.message, position: ErrorPosition::At(error.location) }
    }

    /// Converts an error of the parser, whose position has to be extracted from the text of its
    /// message.
    pub fn from_parser(error: &ParserError) -> Self {
        let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
            return Self::nested_too_deeply();
        };
        let (message, position) = match split_off_location(text) {
            Some((message, location)) => (message, ErrorPosition::At(location)),
            None => (text.as_str(), ErrorPosition::EndOfQuery),
        };
        let message = message
            .replace("Expected: ", "expected ")
            .replace("found: EOF", "found the end of the query")
            .replace("found: ", "found ");
        Self { message, position }
    }

    pub fn nested_too_deeply() -> Self {
        Self::without_position(
            "the query nests too deeply; use fewer parentheses and operators in a row",
        )
    }

    /// Adds the excerpt of `sql` around the error's position, for display to the user.
    pub fn into_sql_error(self, sql: &str) -> SqlError {
        let excerpt = match self.position {
            ErrorPosition::Unknown => None,
            ErrorPosition::At(location) => {
                Some(Excerpt::new(sql, location.line as usize, location.column as usize))
            }
            ErrorPosition::EndOfQuery => {
                let last_line = sql.trim_end().split('\n').enumerate().last();
                last_line
                    .map(|(index, text)| Excerpt::new(sql, index + 1, text.chars().count() + 1))
            }
        };
        SqlError { message: self.message, excerpt }
    }
}

fn token_matches_word(token: &TokenWithSpan, expected: &str) -> bool {
    matches!(&token.token, Token::Word(word) if word.value.eq_ignore_ascii_case(expected))
}

/// Splits a message of the parser into its text and the location that it ends with.
fn split_off_location(text: &str) -> Option<(&str, Location)> {
    let (message, location) = text.rsplit_once(" at Line: ")?;
    let (line, column) = location.split_once(", Column: ")?;
    Some((message, Location::new(line.parse().ok()?, column.parse().ok()?)))
}

/// An error in a SQL query. It is displayed with an excerpt of the query, and a caret under the
/// position.
#[derive(Debug, thiserror::Error)]
pub struct SqlError {
    message: String,
    excerpt: Option<Excerpt>,
}

/// The position of an error, and the text on each side of it in the same line.
#[derive(Debug)]
struct Excerpt {
    line: usize,
    column: usize,
    text_before_error: String,
    text_from_error: String,
}

impl Excerpt {
    /// Cuts the excerpt out of `sql`. Lines and columns count from 1.
    fn new(sql: &str, line: usize, column: usize) -> Self {
        let text = sql.split('\n').nth(line.saturating_sub(1)).unwrap_or_default();
        let printable: Vec<char> = text
            .chars()
            .map(|character| if character.is_control() { ' ' } else { character })
            .collect();
        let offset = column.saturating_sub(1).min(printable.len());
        let before =
            printable[offset.saturating_sub(EXCERPT_CHARS_PER_SIDE)..offset].iter().collect();
        let after = printable[offset..].iter().take(EXCERPT_CHARS_PER_SIDE).collect();
        Self { line, column, text_before_error: before, text_from_error: after }
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Excerpt { line, column, text_before_error: before, text_from_error: after }) =
            &self.excerpt
        else {
            return f.write_str(&self.message);
        };
        let indent = " ".repeat(before.width());
        write!(
            f,
            "line {line}, column {column}: {}\n  {before}{}\n  {indent}^",
            self.message,
            after.trim_end()
        )
    }
}
