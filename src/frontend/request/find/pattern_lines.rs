//! Decodes a text that has one pattern on each line, however an editor saved it.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use itertools::Itertools;

use crate::query::PatternSyntax;

/// The byte order mark, which also turns up within a file that was joined from several.
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Returns the distinct patterns in a text. Lines may end in LF, CRLF or CR, and blank ones are
/// skipped. Space around a glob is dropped, but in a regular expression it counts.
pub fn parse_pattern_lines(saved: &[u8], syntax: PatternSyntax) -> Result<Vec<Vec<u8>>> {
    let text = convert_from_utf_16(saved)?;
    ensure!(
        !text.contains(&0),
        "it has a NUL byte, so it is not a list of patterns; save it as UTF-8 text, with one \
         pattern on each line"
    );
    let mut patterns = Vec::new();
    for line in text.split(|byte| b"\r\n".contains(byte)) {
        let decoded = match str::from_utf8(line) {
            Ok(decoded) => Cow::Borrowed(decoded),
            Err(_) => {
                // The line may have been typed on Windows, or copied from a name that has just
                // these bytes, so both readings are searched for.
                patterns.push(trim_bytes(line, syntax).to_vec());
                WINDOWS_1252.decode_without_bom_handling(line).0
            }
        };
        let decoded = decoded.trim_start_matches(BYTE_ORDER_MARK);
        if !decoded.trim().is_empty() {
            patterns.push(trim_bytes(decoded.as_bytes(), syntax).to_vec());
        }
    }
    ensure!(!patterns.is_empty(), "it has no patterns; write one on each line");
    Ok(patterns.into_iter().unique().collect())
}

fn trim_bytes(line: &[u8], syntax: PatternSyntax) -> &[u8] {
    match syntax {
        PatternSyntax::Glob => line.trim_ascii(),
        PatternSyntax::Regex => line,
    }
}

/// Converts UTF-16 to UTF-8, and returns any other text as it is, without a byte order mark.
fn convert_from_utf_16(saved: &[u8]) -> Result<Cow<'_, [u8]>> {
    let (encoding, body) = match (Encoding::for_bom(saved), saved) {
        (Some((encoding, mark_length)), _) => (encoding, &saved[mark_length..]),
        // Without a mark, UTF-16 shows in the zero bytes of its first two characters.
        (None, [1..=255, 0, 1..=255, 0, ..]) => (UTF_16LE, saved),
        (None, [0, 1..=255, 0, 1..=255, ..]) => (UTF_16BE, saved),
        (None, _) => return Ok(saved.into()),
    };
    if encoding == encoding_rs::UTF_8 {
        return Ok(body.into());
    }
    let (text, is_malformed) = encoding.decode_without_bom_handling(body);
    ensure!(!is_malformed, "it starts as UTF-16 but does not go on so; save it as UTF-8");
    Ok(text.into_owned().into_bytes().into())
}
