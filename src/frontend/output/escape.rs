//! Escapes file names, which may hold any bytes, so that they are safe to print as text.
//!
//! There is one escape: `\xNN` stands for the byte NN. A backslash is itself escaped only where it
//! could be mistaken for that, so ordinary names, even with backslashes, are unchanged. Replacing
//! each `\xNN`, left to right, gives the original bytes back.

use std::borrow::Cow;
use std::io::Write;

/// Where escaped text is going, which decides what has to be escaped.
#[derive(Clone, Copy, PartialEq)]
pub enum EscapeTarget {
    /// Control characters are left alone, because JSON has its own escapes for them.
    Json,
    /// This escapes what `Terminal` does, and also a leading character that would make a
    /// spreadsheet run the cell as a formula.
    Csv,
    Terminal,
    /// Lines for other programs. Bytes that are not UTF-8 are passed through unchanged.
    Pipe,
}

/// Returns whether a terminal would act on the character, or let it reorder or break the line.
pub fn is_unsafe_on_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Replaces each byte that is not safe for `target` with `\xNN`.
pub fn escape(text: &[u8], target: EscapeTarget) -> Cow<'_, [u8]> {
    let formula_offset =
        if target == EscapeTarget::Csv { find_spreadsheet_formula_start(text) } else { None };
    // This is a fold with no early exit, so that the compiler can vectorise it.
    let is_plain_ascii = text
        .iter()
        .fold(true, |is_plain, &byte| is_plain & (b' '..=b'~').contains(&byte) & (byte != b'\\'));
    if is_plain_ascii && formula_offset.is_none() {
        return text.into();
    }
    let mut escaped = Vec::with_capacity(text.len() + 8);
    let mut append = |bytes: &[u8], must_escape: bool| {
        if !must_escape {
            return escaped.extend(bytes);
        }
        for byte in bytes {
            // Writing into a `Vec` cannot fail.
            let _ = write!(escaped, "\\x{byte:02x}");
        }
    };
    let mut offset = 0;
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let (bytes, rest) = text[offset..].split_at(character.len_utf8());
            let must_escape = match (character, target) {
                ('\\', EscapeTarget::Pipe) => false,
                ('\\', _) => {
                    matches!(rest, [b'x', a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit())
                }
                (_, EscapeTarget::Json) => false,
                (_, EscapeTarget::Pipe) => character.is_control(),
                _ => is_unsafe_on_terminal(character) || formula_offset == Some(offset),
            };
            append(bytes, must_escape);
            offset += bytes.len();
        }
        append(chunk.invalid(), target != EscapeTarget::Pipe);
        offset += chunk.invalid().len();
    }
    escaped.into()
}

/// Returns the offset of the character that makes a spreadsheet treat `text` as a formula, if any.
fn find_spreadsheet_formula_start(text: &[u8]) -> Option<usize> {
    let first = text.iter().position(|&byte| byte != b' ')?;
    b"=+-@".contains(&text[first]).then_some(first)
}

/// Replaces each `\xNN` with the byte that it stands for.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        if let Some(digits) = text.strip_prefix(br"\x").and_then(|after| after.get(..2))
            && let Ok(decoded) = data_encoding::HEXLOWER_PERMISSIVE.decode(digits)
        {
            bytes.extend(decoded);
            text = &text[4..];
        } else {
            bytes.push(*first);
            text = rest;
        }
    }
    bytes
}

/// Returns the bytes as text that cannot control a terminal.
pub fn escape_for_terminal(text: &[u8]) -> String {
    String::from_utf8_lossy(&escape(text, EscapeTarget::Terminal)).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    /// Bytes that form escapes, control characters, formulas, and valid and invalid UTF-8.
    const TRICKY_BYTES: &[u8] = b"\\\\xx5cAf= \n\x1b\xc3\xa9\xe9\xc2\x9b";

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(20_000))]

        #[test]
        fn unescaping_restores_any_name_byte_for_byte(name in vec(select(TRICKY_BYTES), 0..8)) {
            for target in [EscapeTarget::Json, EscapeTarget::Csv, EscapeTarget::Terminal] {
                let escaped = escape(&name, target);
                let text = str::from_utf8(&escaped).unwrap();
                let is_safe = target == EscapeTarget::Json || !text.contains(is_unsafe_on_terminal);
                prop_assert!(is_safe, "{:?}", text);
                prop_assert_eq!(&unescape(&escaped), &name, "{:?}", text);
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
