//! A glob for one file name, with `*`, `?`, `[a-z]`, `[!a-z]` and `\` as in the shell.
//!
//! The glob is cut at each `*` into segments, each of which matches a fixed number of characters.
//! Taking the leftmost match of each segment is then always right, so matching never backtracks.
//! Compiling is cheap enough for a list of many thousands of globs.

use std::ops::RangeInclusive;

use super::error::PatternError;
use crate::query::outline::WILDCARD_BYTE;

/// A compiled glob that must match a whole name.
#[derive(Debug)]
pub struct NameGlob {
    /// The parts of the glob between its stars. There is always at least one, which may be empty.
    segments: Vec<Segment>,
    /// The glob's text with each wildcard replaced by [`WILDCARD_BYTE`].
    pub outline: String,
}

#[derive(Debug, Default)]
struct Segment(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Literal(String),
    OneOf(CharacterClass),
}

#[derive(Debug)]
struct CharacterClass {
    ranges: Vec<RangeInclusive<char>>,
    is_negated: bool,
}

impl NameGlob {
    pub fn new(mut rest: &[char]) -> Result<Self, PatternError> {
        let mut glob = Self { segments: vec![Segment::default()], outline: String::new() };
        while let Some(&character) = rest.split_off_first() {
            match character {
                '*' => glob.push_star(),
                '?' => glob.push_class(CharacterClass::ANY),
                '\\' => glob.push_literal(rest.split_off_first().copied().unwrap_or('\\')),
                '[' => match CharacterClass::parse(&mut rest)? {
                    Some(class) => glob.push_class(class),
                    None => glob.push_literal('['),
                },
                other => glob.push_literal(other),
            }
        }
        Ok(glob)
    }

    fn last_pieces(&mut self) -> &mut Vec<Piece> {
        let last = self.segments.len() - 1;
        &mut self.segments[last].0
    }

    fn push_star(&mut self) {
        self.outline.push(WILDCARD_BYTE.into());
        self.segments.push(Segment::default());
    }

    fn push_class(&mut self, class: CharacterClass) {
        self.outline.push(WILDCARD_BYTE.into());
        self.last_pieces().push(Piece::OneOf(class));
    }

    fn push_literal(&mut self, character: char) {
        self.outline.push(character);
        let pieces = self.last_pieces();
        match pieces.last_mut() {
            Some(Piece::Literal(text)) => text.push(character),
            _ => pieces.push(Piece::Literal(character.into())),
        }
    }

    /// Returns whether the glob matches `name`, which is in its canonical spelling and so is UTF-8.
    pub fn is_match(&self, name: &[u8]) -> bool {
        let Ok(name) = str::from_utf8(name) else { return false };
        match &self.segments[..] {
            [] => false,
            [whole] => whole.strip_from_start(name) == Some(""),
            [first, middle @ .., last] => {
                let after_first = first.strip_from_start(name);
                let between = after_first.and_then(|rest| last.strip_from_end(rest));
                between.is_some_and(|between| {
                    let skip_segment = |rest, segment: &Segment| segment.skip_leftmost_match(rest);
                    middle.iter().try_fold(between, skip_segment).is_some()
                })
            }
        }
    }
}

impl Segment {
    /// Returns the rest of `text` if it starts with a match of the segment.
    fn strip_from_start<'a>(&self, text: &'a str) -> Option<&'a str> {
        self.0.iter().try_fold(text, |rest, piece| match piece {
            Piece::Literal(literal) => rest.strip_prefix(literal.as_str()),
            Piece::OneOf(class) => rest.strip_prefix(|character| class.contains(character)),
        })
    }

    /// Returns the start of `text` if it ends with a match of the segment.
    fn strip_from_end<'a>(&self, text: &'a str) -> Option<&'a str> {
        self.0.iter().try_rfold(text, |rest, piece| match piece {
            Piece::Literal(literal) => rest.strip_suffix(literal.as_str()),
            Piece::OneOf(class) => rest.strip_suffix(|character| class.contains(character)),
        })
    }

    /// Returns what follows the leftmost match of the segment in `text`.
    fn skip_leftmost_match<'a>(&self, text: &'a str) -> Option<&'a str> {
        let match_at = |offset: usize| self.strip_from_start(&text[offset..]);
        match self.0.first() {
            None => Some(text),
            // The first byte of a character never occurs in the middle of another one.
            Some(Piece::Literal(literal)) => {
                memchr::memchr_iter(literal.as_bytes()[0], text.as_bytes()).find_map(match_at)
            }
            Some(Piece::OneOf(_)) => text.char_indices().find_map(|(offset, _)| match_at(offset)),
        }
    }
}

impl CharacterClass {
    const ANY: Self = Self { ranges: Vec::new(), is_negated: true };

    /// Consumes the class that follows a `[`. Returns `None` and consumes nothing if no `]` closes
    /// it.
    fn parse(rest: &mut &[char]) -> Result<Option<Self>, PatternError> {
        let is_negated = matches!(rest.first(), Some('!' | '^'));
        let body = &rest[usize::from(is_negated)..];
        if body.starts_with(&['[', ':']) && body.windows(2).skip(2).any(|pair| pair == [':', ']']) {
            return Err(PatternError::NamedClass);
        }
        let Some(close) = body.iter().skip(1).position(|&character| character == ']') else {
            return Ok(None);
        };
        let mut members = &body[..=close];
        *rest = &body[close + 2..];
        let mut ranges = Vec::new();
        loop {
            members = match *members {
                [low, '-', high, ..] if low > high => return Err(PatternError::BackwardRange),
                [low, '-', high, ref others @ ..] => {
                    ranges.push(low..=high);
                    others
                }
                [member, ref others @ ..] => {
                    ranges.push(member..=member);
                    others
                }
                [] => return Ok(Some(Self { ranges, is_negated })),
            };
        }
    }

    fn contains(&self, character: char) -> bool {
        self.ranges.iter().any(|range| range.contains(&character)) != self.is_negated
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    /// Parts of a glob, each with the regular expression that means the same.
    const GLOB_PARTS: &[(&str, &str)] = &[
        ("*", ".*"),
        ("*", ".*"),
        ("?", "."),
        ("a", "a"),
        ("b", "b"),
        ("é", "é"),
        ("[a-b]", "[a-b]"),
        ("[!é]", "[^é]"),
        (r"\*", r"\*"),
    ];

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(300))]

        #[test]
        fn a_glob_matches_what_its_regular_expression_does(
            parts in vec(select(GLOB_PARTS), 0..6),
            names in vec(vec(select(&['a', 'b', 'é', '*', '\n'][..]), 0..6), 50),
        ) {
            let glob_text: Vec<char> = parts.iter().flat_map(|(glob, _)| glob.chars()).collect();
            let regex_text: String = parts.iter().map(|(_, regex)| *regex).collect();
            let glob = NameGlob::new(&glob_text).unwrap();
            let regex = regex::Regex::new(&format!("(?s)^{regex_text}$")).unwrap();

            for name in names.iter().map(String::from_iter) {
                prop_assert_eq!(glob.is_match(name.as_bytes()), regex.is_match(&name), "{:?}", name);
            }
        }
    }
}
