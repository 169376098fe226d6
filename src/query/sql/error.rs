//! Errors in SQL text, and their display with a line, a column and an excerpt of the query.

use std::fmt;

use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, TokenizerError};
use unicode_width::UnicodeWidthStr;

pub type Result<T> = std::result::Result<T, CompileError>;

/// How many characters of the query to show on each side of an error.
const CONTEXT_CHARS: usize = 60;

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
    End,
}

impl CompileError {
    pub fn without_position(message: impl Into<String>) -> Self {
        Self { message: message.into(), position: ErrorPosition::Unknown }
    }

    pub fn at(span: Span, message: impl Into<String>) -> Self {
        Self::without_position(message).or_at(span)
    }

    pub fn unsupported(span: Span, what: impl fmt::Display) -> Self {
        let mut what = what.to_string();
        if let Some((cut, _)) = what.char_indices().nth(CONTEXT_CHARS) {
            what.replace_range(cut.., "…");
        }
        Self::at(span, format!("{what} is not supported; `glance query --help` lists what is"))
    }

    pub fn has_position(&self) -> bool {
        !matches!(self.position, ErrorPosition::Unknown)
    }

    /// Sets the position of the error, unless it already has one. Empty spans are ignored, since
    /// the parser gives some syntax nodes no position.
    pub fn or_at(mut self, span: Span) -> Self {
        if !self.has_position() && span.start.line > 0 {
            self.position = ErrorPosition::At(span.start);
        }
        self
    }

    /// Moves an error that points at `SELECT` to the keyword that its message starts with. Some
    /// clauses have no position in the syntax tree, so their errors first point at `SELECT`.
    pub fn at_its_keyword(mut self, tokens: &[TokenWithSpan]) -> Self {
        let ErrorPosition::At(blamed) = self.position else { return self };
        let first_word = self.message.split(' ').next().unwrap_or_default();
        let is = |token: &TokenWithSpan, sought: &str| matches!(&token.token, Token::Word(word) if word.value.eq_ignore_ascii_case(sought));
        let mut onward = tokens.iter().skip_while(|token| token.span.start != blamed);
        if onward.next().is_some_and(|token| is(token, "select"))
            && first_word.bytes().all(|letter| letter.is_ascii_uppercase())
            && let Some(keyword) = onward.find(|token| is(token, first_word))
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
            return Self::too_deep();
        };
        let located = text.rsplit_once(" at Line: ").and_then(|(message, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((
                message,
                ErrorPosition::At(Location::new(line.parse().ok()?, column.parse().ok()?)),
            ))
        });
        let (message, place) = located.unwrap_or((text, ErrorPosition::End));
        let message = message
            .replace("Expected: ", "expected ")
            .replace("found: EOF", "found the end of the query");
        Self { message: message.replace("found: ", "found "), position: place }
    }

    pub fn too_deep() -> Self {
        Self::without_position(
            "the query nests too deeply; use fewer parentheses and operators in a row",
        )
    }

    pub fn into_sql_error(self, sql: &str) -> SqlError {
        let location = match self.position {
            ErrorPosition::Unknown => None,
            ErrorPosition::At(location) => Some((location.line as usize, location.column as usize)),
            ErrorPosition::End => sql
                .trim_end()
                .split('\n')
                .enumerate()
                .last()
                .map(|(at, line)| (at + 1, line.chars().count() + 1)),
        };
        let excerpt = location.map(|(line, column)| {
            let text = sql.split('\n').nth(line.saturating_sub(1)).unwrap_or_default();
            let plain: Vec<char> =
                text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
            let (before, after) = plain.split_at(column.saturating_sub(1).min(plain.len()));
            let before = before[before.len().saturating_sub(CONTEXT_CHARS)..].iter().collect();
            Excerpt { line, column, before, after: after.iter().take(CONTEXT_CHARS).collect() }
        });
        SqlError { message: self.message, excerpt }
    }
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
    before: String,
    after: String,
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Excerpt { line, column, before, after }) = &self.excerpt else {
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
