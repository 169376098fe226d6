//! Translates the pattern and the flags of `regexp_like` from PostgreSQL's syntax to that of the
//! `regex` crate.
//!
//! The two agree on the common operators. They differ in some escapes, in what is special between
//! brackets, and in how newlines are treated. Whatever is invalid in both is left for the crate to
//! report.

use crate::query::{CaseSensitivity, RegexError, RegexPattern};

/// The reason that the arguments of `regexp_like` cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum PostgresRegexError {
    #[error("regexp_like has no flag {0:?}; its flags are i, c, n, m, s, p, w, x, t and q")]
    UnknownFlag(char),
    #[error(
        "the escape \\{0} is not supported in a regular expression; to match a backslash, write \\\\"
    )]
    UnknownEscape(char),
    #[error(
        "[{0} is not supported between brackets; list the characters, or name a class such as \
         [:alpha:]"
    )]
    UnknownClass(String),
    #[error(transparent)]
    Regex(#[from] RegexError),
}

type Result<T> = std::result::Result<T, PostgresRegexError>;

/// Compiles a pattern with the flags that follow it in a call of `regexp_like`.
pub fn compile(pattern: &str, flags: &str) -> Result<RegexPattern> {
    let mut options = RegexOptions::default();
    options.apply_flags(flags)?;
    let rest = if options.is_literal { pattern } else { options.apply_prefix(pattern)? };
    let case = if options.ignores_case {
        CaseSensitivity::Insensitive
    } else {
        CaseSensitivity::Sensitive
    };
    let translated = if options.is_literal {
        regex::escape(rest)
    } else {
        Translator { rest, options, output: String::new() }.translate()?
    };
    Ok(RegexPattern::new(&translated, case)?)
}

/// The options that flags can set.
#[derive(Clone, Copy, Default)]
struct RegexOptions {
    ignores_case: bool,
    /// Whether `.` and `[^…]` never match a newline.
    wildcards_stop_at_newline: bool,
    /// Whether `^` and `$` also match at the start and the end of each line.
    anchors_match_lines: bool,
    /// Whether white space and comments in the pattern are ignored.
    is_expanded: bool,
    /// Whether the pattern is plain text, with no operators.
    is_literal: bool,
}

impl RegexOptions {
    /// Applies each flag in turn, so that the last one wins where they conflict.
    fn apply_flags(&mut self, flags: &str) -> Result<()> {
        for flag in flags.chars() {
            match flag {
                'i' | 'c' => self.ignores_case = flag == 'i',
                'x' | 't' => self.is_expanded = flag == 'x',
                'q' => self.is_literal = true,
                'n' | 'm' | 'p' | 'w' | 's' => {
                    self.wildcards_stop_at_newline = matches!(flag, 'n' | 'm' | 'p');
                    self.anchors_match_lines = matches!(flag, 'n' | 'm' | 'w');
                }
                other => return Err(PostgresRegexError::UnknownFlag(other)),
            }
        }
        Ok(())
    }

    /// Applies the options that a pattern may start with, such as `(?i)`, and returns the rest.
    fn apply_prefix<'a>(&mut self, pattern: &'a str) -> Result<&'a str> {
        if let Some(text) = pattern.strip_prefix("***=") {
            self.is_literal = true;
            return Ok(text);
        }
        let pattern = pattern.strip_prefix("***:").unwrap_or(pattern);
        if let Some(after_opening) = pattern.strip_prefix("(?")
            && let Some((flags, rest)) = after_opening.split_once(')')
            && flags.chars().all(|flag| flag.is_ascii_alphabetic())
        {
            self.apply_flags(flags)?;
            return Ok(rest);
        }
        Ok(pattern)
    }
}

struct Translator<'a> {
    /// The part of the pattern that has not been translated yet.
    rest: &'a str,
    options: RegexOptions,
    output: String,
}

impl Translator<'_> {
    fn translate(mut self) -> Result<String> {
        if self.options.anchors_match_lines {
            self.output.push_str("(?m)");
        }
        while let Some(character) = self.next_character() {
            match character {
                '\\' => self.translate_escape()?,
                '[' if self.consume("[:<:]]") => self.output.push_str(r"\b{start}"),
                '[' if self.consume("[:>:]]") => self.output.push_str(r"\b{end}"),
                '[' => self.translate_brackets()?,
                '.' if self.options.wildcards_stop_at_newline => self.output.push_str(r"[^\n]"),
                '{' if !self.rest.starts_with(|next: char| next.is_ascii_digit()) => {
                    self.push_literal('{');
                }
                '(' if self.consume("?#") => self.skip_past(')'),
                '#' if self.options.is_expanded => self.skip_past('\n'),
                _ if self.options.is_expanded && character.is_whitespace() => {}
                _ => self.output.push(character),
            }
        }
        Ok(self.output)
    }

    fn next_character(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    /// Skips `prefix` if the rest of the pattern starts with it, and returns whether it did.
    fn consume(&mut self, prefix: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(prefix) else { return false };
        self.rest = rest;
        true
    }

    fn skip_past(&mut self, end: char) {
        self.rest = self.rest.split_once(end).map_or("", |(_, rest)| rest);
    }

    fn push_literal(&mut self, character: char) {
        self.output.push_str(&regex::escape(character.encode_utf8(&mut [0; 4])));
    }

    /// Translates what follows a backslash.
    fn translate_escape(&mut self) -> Result<()> {
        let Some(character) = self.next_character() else {
            self.output.push('\\');
            return Ok(());
        };
        match character {
            'b' => self.push_literal('\u{8}'),
            'B' => self.push_literal('\\'),
            'e' => self.push_literal('\u{1b}'),
            'd' => self.output.push_str("[0-9]"),
            'D' => self.output.push_str("[^0-9]"),
            'm' => self.output.push_str(r"\b{start}"),
            'M' => self.output.push_str(r"\b{end}"),
            'y' => self.output.push_str(r"\b"),
            'Y' => self.output.push_str(r"\B"),
            'Z' => self.output.push_str(r"\z"),
            'x' => {
                let is_other = |next: char| !next.is_ascii_hexdigit();
                let digit_count = self.rest.find(is_other).unwrap_or(self.rest.len());
                let (digits, rest) = self.rest.split_at(digit_count);
                self.output.push_str(&format!(r"\x{{{digits}}}"));
                self.rest = rest;
            }
            'a'
            | 'f'
            | 'n'
            | 'r'
            | 't'
            | 'v'
            | 'u'
            | 'U'
            | 's'
            | 'S'
            | 'w'
            | 'W'
            | 'A'
            | '1'..='9' => self.output.extend(['\\', character]),
            _ if character.is_ascii_alphanumeric() => {
                return Err(PostgresRegexError::UnknownEscape(character));
            }
            _ => self.push_literal(character),
        }
        Ok(())
    }

    /// Translates what follows an opening bracket, up to and including the closing one.
    fn translate_brackets(&mut self) -> Result<()> {
        let is_negated = self.consume("^");
        self.output.push_str(if is_negated { "[^" } else { "[" });
        // A closing bracket stands for itself if it comes first.
        let mut is_first = true;
        while !self.rest.is_empty() {
            if !is_first && self.consume("]") {
                if is_negated && self.options.wildcards_stop_at_newline {
                    self.output.push_str(r"\n");
                }
                self.output.push(']');
                break;
            }
            is_first = false;
            self.translate_bracket_member()?;
            if !self.rest.starts_with("-]") && self.consume("-") {
                self.output.push('-');
                self.translate_bracket_member()?;
            }
        }
        Ok(())
    }

    /// Translates one character, escape or named class between brackets.
    fn translate_bracket_member(&mut self) -> Result<()> {
        match self.next_character() {
            Some('\\') => self.translate_escape()?,
            Some('[') if self.rest.starts_with([':', '.', '=']) => self.translate_named_class()?,
            Some(character) => self.push_literal(character),
            None => {}
        }
        Ok(())
    }

    /// Translates a class such as `[:alpha:]`, whose opening bracket has been read. The crate's own
    /// named classes cover only ASCII.
    fn translate_named_class(&mut self) -> Result<()> {
        let length = self.rest.find(']').map_or(self.rest.len(), |bracket| bracket + 1);
        let (name, rest) = self.rest.split_at(length);
        self.rest = rest;
        self.output.push_str(match name {
            ":alpha:]" => r"\p{Alphabetic}",
            ":alnum:]" => r"\p{Alphabetic}0-9",
            ":upper:]" => r"\p{Uppercase}",
            ":lower:]" => r"\p{Lowercase}",
            ":digit:]" => "0-9",
            ":xdigit:]" => "0-9A-Fa-f",
            ":word:]" => r"\w",
            ":space:]" => r"\s",
            ":blank:]" => r" \t",
            ":punct:]" => r"\p{Punctuation}\p{Symbol}",
            ":cntrl:]" => r"\p{Control}",
            ":print:]" => r"\P{Control}",
            ":graph:]" => r"[^\p{Control}\s]",
            ":ascii:]" => "[:ascii:]",
            _ => return Err(PostgresRegexError::UnknownClass(name.into())),
        });
        Ok(())
    }
}
