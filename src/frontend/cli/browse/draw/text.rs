//! Makes any name safe to draw, and fits text into a number of columns.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::frontend::output::escape_for_terminal;

const ELLIPSIS: char = '…';
/// The most combining marks that one character may carry. More would spill into other lines.
const MAX_COMBINING_MARKS: usize = 3;

/// Returns a name as text that cannot control the terminal, and in which nothing is invisible.
/// What does not qualify is written as `\xNN`, as in all of Glance's output.
pub fn visible(name: &[u8]) -> String {
    let mut text = String::new();
    // A mark at the start has no character to sit on.
    let mut marks_in_a_row = MAX_COMBINING_MARKS;
    for character in escape_for_terminal(name).chars() {
        marks_in_a_row = if character.width() == Some(0) { marks_in_a_row + 1 } else { 0 };
        if is_invisible(character) || marks_in_a_row > MAX_COMBINING_MARKS {
            for byte in character.to_string().bytes() {
                text += &format!("\\x{byte:02x}");
            }
        } else {
            text.push(character);
        }
    }
    text
}

/// Returns whether the character only joins others, separates them or sets their direction.
fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2060}'..='\u{206f}' | '\u{feff}')
}

/// Returns the text, with its middle replaced by an ellipsis if it is wider than `width`.
pub fn shorten(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let Some(room) = width.checked_sub(1) else { return String::new() };
    let start = longest_start(text, room / 2);
    format!("{start}{ELLIPSIS}{}", longest_end(text, room - start.width()))
}

/// Returns the text, with its end replaced by an ellipsis if it is wider than `width`.
pub fn cut_end(text: &str, width: usize) -> String {
    match width.checked_sub(1) {
        _ if text.width() <= width => text.into(),
        Some(room) => format!("{}{ELLIPSIS}", longest_start(text, room)),
        None => String::new(),
    }
}

fn longest_start(text: &str, width: usize) -> &str {
    let ends = text.char_indices().map(|(offset, character)| offset + character.len_utf8());
    let starts = ends.map(|end| &text[..end]);
    starts.take_while(|start| start.width() <= width).last().unwrap_or_default()
}

/// Returns as much of the end of the text as fits into `width`.
pub fn longest_end(text: &str, width: usize) -> &str {
    let bases = text.char_indices().rev().filter(|(_, character)| character.width() != Some(0));
    let ends = bases.map(|(offset, _)| &text[offset..]);
    ends.take_while(|end| end.width() <= width).last().unwrap_or_default()
}

/// Breaks text into lines of at most `width` columns, at spaces where it can.
pub fn wrap(mut text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    loop {
        let fitting = longest_start(text, width);
        // If not even one character fits, the rest is left for the screen's edge to cut.
        if fitting.len() == text.len() || fitting.is_empty() {
            lines.push(text.into());
            return lines;
        }
        let is_whole_word = text[fitting.len()..].starts_with(' ');
        let end = match fitting.rfind(' ') {
            Some(space) if space > 0 && !is_whole_word => space,
            _ => fitting.len(),
        };
        lines.push(text[..end].into());
        text = text[end..].strip_prefix(' ').unwrap_or(&text[end..]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::frontend::output::unescape;

    const PIECES: &[&str] =
        &["a", " ", "\\", "x41", "\n", "\x1b", "日", "\u{301}", "\u{202e}", "\u{200d}", "👍"];

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(500))]

        #[test]
        fn a_drawn_name_stands_for_its_bytes_and_fits(pieces in vec(select(PIECES), 0..20), width in 2..20_usize) {
            let name = pieces.concat();

            let text = visible(name.as_bytes());

            prop_assert_eq!(unescape(text.as_bytes()), name.as_bytes());
            prop_assert!(!text.contains(char::is_control));
            prop_assert!(shorten(&text, width).width() <= width);
            prop_assert!(cut_end(&text, width).width() <= width);
            let lines = wrap(&text, width);
            prop_assert!(lines.iter().all(|line| line.width() <= width));
            prop_assert_eq!(lines.concat().replace(' ', ""), text.replace(' ', ""));
        }
    }
}
