//! Detects the character encoding of an XML document, and decodes its bytes to text.

use std::borrow::Cow;

use encoding_rs::{Encoding, REPLACEMENT, UTF_8, UTF_16BE, UTF_16LE};

use super::error::XmlReadError;

/// Decodes a document. A byte-order mark takes precedence over the encoding in the XML declaration,
/// and a document with neither is UTF-8.
pub fn decode_document(bytes: &[u8]) -> Result<Cow<'_, str>, XmlReadError> {
    let (encoding, rest) = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, b'<', ..] => {
            return decode_utf32(bytes, u32::from_be_bytes);
        }
        [0xff, 0xfe, 0, 0, ..] | [b'<', 0, 0, 0, ..] => {
            return decode_utf32(bytes, u32::from_le_bytes);
        }
        [0xef, 0xbb, 0xbf, rest @ ..] => (UTF_8, rest),
        [0xfe, 0xff, rest @ ..] => (UTF_16BE, rest),
        [0xff, 0xfe, rest @ ..] => (UTF_16LE, rest),
        [0, b'<', ..] => (UTF_16BE, bytes),
        [b'<', 0, ..] => (UTF_16LE, bytes),
        [0x4c, 0x6f, 0xa7, 0x94, ..] => return Err(unsupported_encoding_error("EBCDIC")),
        _ => match declared_encoding_label(bytes) {
            Some(label) => match encoding_for_label(label) {
                // The declaration was readable as single bytes. If it names UTF-16, the file has
                // therefore been converted since, and is read as UTF-8.
                Some(encoding) => (encoding.output_encoding(), bytes),
                // The encoding is unknown but agrees with ASCII, so ASCII names can still be read.
                None if !is_stateful_encoding(label) => return Ok(String::from_utf8_lossy(bytes)),
                None => return Err(unsupported_encoding_error(label)),
            },
            None => (UTF_8, bytes),
        },
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(rest);
    text.ok_or_else(|| XmlReadError::Malformed(format!("it is not valid {}", encoding.name())))
}

fn unsupported_encoding_error(label: &str) -> XmlReadError {
    XmlReadError::Unreadable(format!("its encoding, {label:.40?}, is not supported"))
}

/// Returns whether the encoding uses ASCII bytes to spell other characters, so that reading it as
/// ASCII would give wrong names.
fn is_stateful_encoding(label: &str) -> bool {
    ["utf-7", "2022", "hz"].iter().any(|part| label.to_ascii_lowercase().contains(part))
}

/// Looks up an encoding by its label in the WHATWG Encoding Standard, or by a common variant of it.
fn encoding_for_label(label: &str) -> Option<&'static Encoding> {
    let label = label.to_ascii_lowercase();
    let spellings = [
        label.clone(),
        label.replace('_', "-"),
        label.replace(['_', '-'], ""),
        label.replace("cp932", "shift_jis").replace("cp936", "gbk"),
        label.replace("macroman", "macintosh"),
        label.replace("cp949", "euc-kr").replace("cp950", "big5"),
    ];
    let found = spellings.iter().find_map(|label| Encoding::for_label(label.as_bytes()));
    found.filter(|&encoding| encoding != REPLACEMENT)
}

/// Returns the value of `encoding` in the document's `<?xml ... ?>` declaration.
fn declared_encoding_label(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&rest[..memchr::memmem::find(rest, b"?>")?]).ok()?;
    let value = declaration.split_once("encoding")?.1.trim_start().strip_prefix('=')?;
    value.split(['"', '\'']).nth(1)
}

fn decode_utf32(
    bytes: &[u8],
    to_code_point: fn([u8; 4]) -> u32,
) -> Result<Cow<'_, str>, XmlReadError> {
    let (units, leftover) = bytes.as_chunks();
    let text: Option<String> =
        units.iter().map(|&bytes| char::from_u32(to_code_point(bytes))).collect();
    match text {
        Some(text) if leftover.is_empty() => Ok(Cow::Owned(text)),
        _ => Err(XmlReadError::Malformed("it is not valid UTF-32".into())),
    }
}
