//! Finds the pasted character that is the real cause of a mistake in the config file.

use toml::Value;

use crate::query::ConfusableChar;

/// Explains a syntax error at `offset`, if a character on that line that passes for ASCII caused it.
pub fn explain_syntax_error(text: &str, offset: usize) -> Option<String> {
    let (before, after) = text.split_at_checked(offset)?;
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..].lines().next()?;
    if line.starts_with("```") {
        return Some("this is the fence of a Markdown code block; delete the line".into());
    }
    // TOML allows control characters nowhere, not even in a string or a comment.
    let control =
        line.chars().zip(1..).find(|&(found, _)| found.is_ascii_control() && found != '\t');
    let control = control.filter(|&(found, _)| after.starts_with(found));
    let (character, column) = control.or_else(|| first_non_ascii_outside_strings(line))?;
    Some(match ConfusableChar::from_char(character) {
        Some(lookalike) => format!("column {column} holds {lookalike}"),
        None => format!(
            "column {column} holds {character} (U+{:04X}), which is not ASCII; retype it, or put \
             the text in quotes",
            u32::from(character)
        ),
    })
}

/// Returns the first character that is not ASCII and is in no string or comment, with its column.
/// Failing that, it returns the curly quote that was meant to close an open string.
fn first_non_ascii_outside_strings(line: &str) -> Option<(char, usize)> {
    let (mut open_quote, mut false_quote) = (None, None);
    let mut characters = line.chars().zip(1..);
    while let Some((character, column)) = characters.next() {
        match (open_quote, character) {
            (None, '#') => return None,
            (None, '"' | '\'') => open_quote = Some(character),
            (None, _) if !character.is_ascii() => return Some((character, column)),
            (Some('"'), '\\') => _ = characters.next(),
            (Some(quote), _) if quote == character => (open_quote, false_quote) = (None, None),
            (Some(_), _)
                if ConfusableChar::from_char(character).is_some_and(ConfusableChar::is_quote) =>
            {
                false_quote = Some((character, column));
            }
            _ => {}
        }
    }
    false_quote
}

/// Returns the first character in any text of the value that cannot be seen or passes for ASCII.
pub fn lookalike_in(value: &Value) -> Option<ConfusableChar> {
    match value {
        Value::String(text) => ConfusableChar::first_in(text),
        Value::Array(items) => items.iter().find_map(lookalike_in),
        Value::Table(table) => table
            .iter()
            .find_map(|(key, value)| ConfusableChar::first_in(key).or_else(|| lookalike_in(value))),
        _ => None,
    }
}

/// Says where a file that is not UTF-8 goes wrong.
pub fn explain_encoding_error(bytes: &[u8]) -> String {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let line = 1 + valid.matches('\n').count();
    // Such a file was most likely saved by an editor on Windows.
    let (rest, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(&bytes[valid.len()..]);
    match rest.chars().next().and_then(ConfusableChar::from_char) {
        Some(lookalike) => {
            format!("line {line}: it is not UTF-8 text, and seems to hold {lookalike}")
        }
        None => format!("line {line}: it is not UTF-8 text; save it as UTF-8"),
    }
}
