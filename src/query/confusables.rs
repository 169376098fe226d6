//! Detects characters that are invisible or that look like ASCII, such as curly quotes. Word
//! processors and web pages put them into text that people then paste into a query.

use std::fmt;

use unicode_normalization::UnicodeNormalization;

/// Each confusable character with its name, and the ASCII character that was probably intended, if
/// any.
const NAMED_CONFUSABLES: [(char, &str, Option<char>); 31] = [
    ('\u{a0}', "a no-break space", Some(' ')),
    ('\u{ab}', "an angle quote", Some('"')),
    ('\u{ad}', "a soft hyphen", None),
    ('\u{b4}', "an acute accent", Some('\'')),
    ('\u{bb}', "an angle quote", Some('"')),
    ('\u{2007}', "a figure space", Some(' ')),
    ('\u{2009}', "a thin space", Some(' ')),
    ('\u{200b}', "a zero-width space", None),
    ('\u{200c}', "a zero-width non-joiner", None),
    ('\u{200d}', "a zero-width joiner", None),
    ('\u{200e}', "a left-to-right mark", None),
    ('\u{200f}', "a right-to-left mark", None),
    ('\u{2010}', "a typographic hyphen", Some('-')),
    ('\u{2011}', "a no-break hyphen", Some('-')),
    ('\u{2012}', "a figure dash", Some('-')),
    ('\u{2013}', "an en dash", Some('-')),
    ('\u{2014}', "an em dash", Some('-')),
    ('\u{2018}', "a curly quote", Some('\'')),
    ('\u{2019}', "a curly quote", Some('\'')),
    ('\u{201a}', "a curly quote", Some('\'')),
    ('\u{201c}', "a curly quote", Some('"')),
    ('\u{201d}', "a curly quote", Some('"')),
    ('\u{201e}', "a curly quote", Some('"')),
    ('\u{202f}', "a narrow no-break space", Some(' ')),
    ('\u{2032}', "a prime", Some('\'')),
    ('\u{2033}', "a double prime", Some('"')),
    ('\u{2060}', "a word joiner", None),
    ('\u{2212}', "a minus sign", Some('-')),
    ('\u{2215}', "a division slash", Some('/')),
    ('\u{3000}', "an ideographic space", Some(' ')),
    ('\u{feff}', "a byte order mark", None),
];

/// A character that is invisible or looks like ASCII. It is displayed as its name, its code point
/// and advice on what to type instead.
#[derive(Clone, Copy)]
pub struct ConfusableChar {
    character: char,
    name: &'static str,
    intended_ascii: Option<char>,
}

impl ConfusableChar {
    pub fn from_char(character: char) -> Option<Self> {
        if let Some(&(_, name, meant)) = NAMED_CONFUSABLES.iter().find(|known| known.0 == character)
        {
            return Some(Self { character, name, intended_ascii: meant });
        }
        let (name, meant) = match character {
            '\t' | '\n' | '\r' | ' '..='~' => return None,
            _ if character.is_control() => ("a control character", None),
            _ if character.is_whitespace() => ("an unusual space", Some(' ')),
            '\u{202a}'..='\u{202e}' | '\u{2061}'..='\u{206f}' | '\u{fe00}'..='\u{fe0f}' => {
                ("an invisible formatting character", None)
            }
            '\u{ff01}'..='\u{ff5e}' => ("a full-width character", character.nfkc().next()),
            _ => return None,
        };
        Some(Self { character, name, intended_ascii: meant })
    }

    pub fn first_in(text: &str) -> Option<Self> {
        text.chars().find_map(Self::from_char)
    }

    /// Returns whether the character is invisible or looks like a space.
    pub fn is_invisible_or_space(self) -> bool {
        matches!(self.intended_ascii, None | Some(' '))
    }

    pub fn is_quote(self) -> bool {
        matches!(self.intended_ascii, Some('"' | '\''))
    }
}

impl fmt::Display for ConfusableChar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (U+{:04X}); ", self.name, u32::from(self.character))?;
        match self.intended_ascii {
            None => write!(f, "delete it"),
            Some(' ') => write!(f, "replace it with an ordinary space"),
            Some(meant) => write!(f, "replace it with {meant}"),
        }
    }
}
