//! SQL's functions on text, with the meanings that PostgreSQL gives them.
//!
//! Positions count characters from 1. A file name need not be UTF-8, so each invalid byte counts as
//! one character and is kept as it is. Where PostgreSQL would stop with an error, the result is
//! NULL, because evaluation cannot fail.

use memchr::memmem;

use super::Value;

/// The longest text that `replace` and `||` build. A longer result is NULL. Without a limit, a few
/// nested calls could fill the memory of every node.
pub const MAX_BUILT_TEXT_BYTES: usize = 64 << 10;

/// Returns the number of characters in `text`.
pub fn character_count(text: &[u8]) -> usize {
    let chunks = text.utf8_chunks();
    chunks.map(|chunk| chunk.valid().chars().count() + chunk.invalid().len()).sum()
}

/// Returns the number of bytes in the first `count` characters of `text`, or in all of it if it is
/// shorter.
fn byte_length_of_characters(text: &[u8], count: i128) -> usize {
    let count = count.clamp(0, text.len() as i128) as usize;
    if text.is_ascii() {
        return count;
    }
    let character_lengths = text.utf8_chunks().flat_map(|chunk| {
        let valid_lengths = chunk.valid().chars().map(char::len_utf8);
        valid_lengths.chain(std::iter::repeat_n(1, chunk.invalid().len()))
    });
    character_lengths.take(count).sum()
}

/// Returns the `length` characters from the position `start`, or all from there to the end.
/// Positions below 1 use up the length, but hold no characters. A negative length gives `None`.
pub fn substr(text: &[u8], start: i128, length: Option<i128>) -> Option<&[u8]> {
    let skipped_count = start.saturating_sub(1);
    let end = match length {
        Some(..0) => return None,
        Some(length) => byte_length_of_characters(text, skipped_count.saturating_add(length)),
        None => text.len(),
    };
    Some(&text[byte_length_of_characters(text, skipped_count)..end])
}

/// Splits `text` at each `delimiter`, and returns the field at `position`. A negative position
/// counts from the end, a missing field is empty, and the position 0 gives `None`.
pub fn split_part<'a>(text: &'a [u8], delimiter: &[u8], position: i128) -> Option<&'a [u8]> {
    if position == 0 {
        return None;
    }
    if delimiter.is_empty() {
        return Some(if matches!(position, 1 | -1) { text } else { b"" });
    }
    let wanted_index = if position > 0 {
        position - 1
    } else {
        let field_count = memmem::find_iter(text, delimiter).count() + 1;
        field_count as i128 + position
    };
    let field_ends = memmem::find_iter(text, delimiter).chain([text.len()]);
    let mut field_start = 0;
    for (index, field_end) in (0..).zip(field_ends) {
        if index == wanted_index {
            return Some(&text[field_start..field_end]);
        }
        field_start = field_end + delimiter.len();
    }
    Some(b"")
}

/// Replaces every `old` in `text` with `new`. Returns `None` if that makes the text too long.
pub fn replace(text: &[u8], old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    if old.is_empty() {
        return Some(text.to_vec());
    }
    let max_length = MAX_BUILT_TEXT_BYTES.max(text.len());
    let mut replaced = Vec::with_capacity(text.len());
    let mut copied_up_to = 0;
    for match_start in memmem::find_iter(text, old) {
        replaced.extend_from_slice(&text[copied_up_to..match_start]);
        replaced.extend_from_slice(new);
        copied_up_to = match_start + old.len();
        if replaced.len() > max_length {
            return None;
        }
    }
    replaced.extend_from_slice(&text[copied_up_to..]);
    (replaced.len() <= max_length).then_some(replaced)
}

/// Joins the values, with numbers written in decimal. Returns `None` if a value is NULL, or if the
/// result is too long.
pub fn concatenate<'a>(values: impl Iterator<Item = Value<'a>>) -> Option<Vec<u8>> {
    let mut joined = Vec::new();
    for value in values {
        match value {
            Value::Null => return None,
            Value::Int(number) => joined.extend_from_slice(number.to_string().as_bytes()),
            Value::Float(number) => joined.extend_from_slice(number.to_string().as_bytes()),
            Value::Text(text) => joined.extend_from_slice(&text),
        }
        if joined.len() > MAX_BUILT_TEXT_BYTES {
            return None;
        }
    }
    Some(joined)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_invalid_byte_is_one_character_and_is_kept() {
        let name = b"\xc3\xa9\xff\xe2\x82z";

        assert_eq!(character_count(name), 5);
        assert_eq!(substr(name, 1, Some(1)).unwrap(), "é".as_bytes());
        assert_eq!(substr(name, 2, Some(2)).unwrap(), b"\xff\xe2");
        assert_eq!(substr(name, 4, None).unwrap(), b"\x82z");
        assert_eq!(replace(name, b"z", b"").unwrap(), b"\xc3\xa9\xff\xe2\x82");
    }

    #[test]
    fn the_most_extreme_positions_do_not_overflow() {
        assert_eq!(substr(b"abc", i128::MIN, Some(i128::MAX)).unwrap(), b"");
        assert_eq!(substr(b"abc", 2, Some(i128::MAX)).unwrap(), b"bc");
        assert_eq!(substr(b"abc", i128::MAX, Some(i128::MAX)).unwrap(), b"");
        assert_eq!(split_part(b"a/b", b"/", i128::MIN).unwrap(), b"");
        assert_eq!(split_part(b"a/b", b"/", i128::MAX).unwrap(), b"");
    }

    #[test]
    fn text_cannot_grow_past_the_limit() {
        let half = vec![b'a'; MAX_BUILT_TEXT_BYTES / 2];
        let halves = |count| std::iter::repeat_n(Value::borrowed_text(&half), count);

        assert!(replace(&half, b"a", b"aa").is_some());
        assert!(replace(&half, b"a", b"aaa").is_none());
        assert!(concatenate(halves(2)).is_some());
        assert!(concatenate(halves(3)).is_none());
    }
}
