//! Finds characters in the config file that are invisible or look like ASCII, such as a no-break
//! space or a curly quote. They come from pasting, and cause errors that are hard to see.

use toml::Value;

use crate::query::ConfusableChar;

/// Explains the syntax error at byte `offset`, if a pasted character on that line caused it.
pub fn explain_syntax_error(text: &str, offset: usize) -> Option<String> {
    let (before, after) = text.split_at_checked(offset)?;
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..].lines().next()?;
    if line.starts_with("```") {
        return Some("this is the fence of a Markdown code block; delete the line".into());
    }
    // TOML allows control characters nowhere, not even in a string or a comment.
    let first_control =
        line.chars().zip(1..).find(|&(found, _)| found.is_ascii_control() && found != '\t');
    let (character, column) = match first_control {
        Some((control, column)) if after.starts_with(control) => (control, column),
        _ => first_non_ascii_outside_strings(line)?,
    };
    Some(match ConfusableChar::from_char(character) {
        Some(confusable) => format!("column {column} holds {confusable}"),
        None => format!(
            "column {column} holds {character} (U+{:04X}), which is not ASCII; retype it, or put \
             the text in quotes",
            u32::from(character)
        ),
    })
}

/// Returns the first character that is not ASCII and is in no string or comment, with its column.
/// If there is none, it returns the curly quote that was meant to close an open string.
fn first_non_ascii_outside_strings(line: &str) -> Option<(char, usize)> {
    let mut open_quote = None;
    let mut curly_quote = None;
    let mut characters = line.chars().zip(1..);
    while let Some((character, column)) = characters.next() {
        match (open_quote, character) {
            (None, '#') => return None,
            (None, '"' | '\'') => open_quote = Some(character),
            (None, _) if !character.is_ascii() => return Some((character, column)),
            (Some('"'), '\\') => {
                // The escaped character cannot close the string.
                characters.next();
            }
            (Some(quote), _) if quote == character => {
                open_quote = None;
                curly_quote = None;
            }
            (Some(_), _)
                if ConfusableChar::from_char(character).is_some_and(ConfusableChar::is_quote) =>
            {
                curly_quote = Some((character, column));
            }
            _ => {}
        }
    }
    curly_quote
}

/// Returns the first character in any string of a TOML value that is invisible or looks like ASCII.
pub fn first_confusable_in(value: &Value) -> Option<ConfusableChar> {
    match value {
        Value::String(text) => ConfusableChar::first_in(text),
        Value::Array(items) => items.iter().find_map(first_confusable_in),
        Value::Table(table) => table.iter().find_map(|(key, value)| {
            ConfusableChar::first_in(key).or_else(|| first_confusable_in(value))
        }),
        _ => None,
    }
}
