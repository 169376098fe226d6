//! The one escape that keeps names as text: `\xNN` stands for the byte NN.
//!
//! A backslash is itself escaped only where it could be taken for that, so ordinary names, even
//! with backslashes, are unchanged. Replacing each `\xNN`, left to right, gives the bytes back.

use std::borrow::Cow;
use std::io::Write;

#[derive(Clone, Copy, PartialEq)]
pub enum EscapeTarget {
    /// Controls are left for JSON's own escapes.
    Json,
    /// Nor may a cell start as a formula does.
    Csv,
    Terminal,
    /// Lines for other programs, which take bytes that are not UTF-8 as they are.
    Pipe,
}

/// Whether a terminal would act on it, or let it reorder or break what follows.
pub fn is_unsafe_on_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn escape(text: &[u8], medium: EscapeTarget) -> Cow<'_, [u8]> {
    let formula_at = (medium == EscapeTarget::Csv)
        .then(|| text.iter().position(|&byte| byte != b' '))
        .flatten()
        .filter(|&at| b"=+-@".contains(&text[at]));
    // Without an early exit, this is done many bytes at a time.
    let is_plain =
        text.iter().fold(true, |plain, &b| plain & (b' '..=b'~').contains(&b) & (b != b'\\'));
    if is_plain && formula_at.is_none() {
        return text.into();
    }
    let mut escaped = Vec::with_capacity(text.len() + 8);
    let mut put = |bytes: &[u8], as_codes: bool| {
        if !as_codes {
            return escaped.extend(bytes);
        }
        bytes.iter().for_each(|byte| drop(write!(escaped, "\\x{byte:02x}")));
    };
    let mut at = 0;
    for chunk in text.utf8_chunks() {
        for c in chunk.valid().chars() {
            let (bytes, rest) = text[at..].split_at(c.len_utf8());
            let must_escape = match (c, medium) {
                ('\\', EscapeTarget::Pipe) => false,
                ('\\', _) => {
                    matches!(rest, [b'x', a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit())
                }
                (_, EscapeTarget::Json) => false,
                (_, EscapeTarget::Pipe) => c.is_control(),
                _ => is_unsafe_on_terminal(c) || formula_at == Some(at),
            };
            put(bytes, must_escape);
            at += bytes.len();
        }
        put(chunk.invalid(), medium != EscapeTarget::Pipe);
        at += chunk.invalid().len();
    }
    escaped.into()
}

pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let digits = text.strip_prefix(br"\x").and_then(|rest| rest.get(..2));
        let code = digits.and_then(|it| data_encoding::HEXLOWER_PERMISSIVE.decode(it).ok());
        text = if code.is_some() { &text[4..] } else { rest };
        bytes.push(code.map_or(*first, |code| code[0]));
    }
    bytes
}

/// Text that is safe on a terminal.
pub fn escape_for_terminal(text: &[u8]) -> String {
    String::from_utf8_lossy(&escape(text, EscapeTarget::Terminal)).into_owned()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn any_name_comes_back_byte_for_byte() {
        let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
        let alphabet = b"\\\\xx5cAf= \n\x1b\xc3\xa9\xe9\xc2\x9b";
        for _ in 0..20_000 {
            let length = rng.random_range(0..8);
            let name: Vec<u8> =
                (0..length).map(|_| alphabet[rng.random_range(0..alphabet.len())]).collect();
            for medium in [EscapeTarget::Json, EscapeTarget::Csv, EscapeTarget::Terminal] {
                let escaped = escape(&name, medium);
                let text = str::from_utf8(&escaped).unwrap();
                assert!(
                    medium == EscapeTarget::Json || !text.contains(is_unsafe_on_terminal),
                    "{text:?}"
                );
                assert_eq!(unescape(&escaped), name, "{text:?}");
            }
        }
    }

    #[test]
    fn an_ordinary_name_is_unchanged() {
        for name in ["café", "a b-c=d", r"C:\xyz\file", "日本語"] {
            assert_eq!(escape(name.as_bytes(), EscapeTarget::Csv), name.as_bytes());
        }
    }
}
