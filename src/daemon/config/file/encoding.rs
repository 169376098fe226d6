//! Decodes the bytes of a config file, in UTF-8 or in the UTF-16 that editors on Windows write.

use crate::query::ConfusableChar;

/// Why the bytes of a config file are not text.
#[derive(Debug, thiserror::Error)]
pub enum ConfigEncodingError {
    #[error("it is not UTF-8 text; save it as UTF-8")]
    NotText,
    #[error("line {line}: it is not UTF-8 text; save it as UTF-8")]
    InvalidByte { line: usize },
    #[error("line {line}: it is not UTF-8 text, and seems to hold {character}")]
    ConfusableByte { line: usize, character: String },
}

/// Returns the file's text, with no byte order mark and with Unix line endings.
pub fn decode(bytes: &[u8]) -> Result<String, ConfigEncodingError> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|_| invalid_utf8_error(bytes))?.into(),
    };
    if text.contains('\0') {
        return Err(ConfigEncodingError::NotText);
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Result<String, ConfigEncodingError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(ConfigEncodingError::NotText) };
    let units: Vec<u16> = pairs.iter().copied().map(to_unit).collect();
    String::from_utf16(&units).map_err(|_| ConfigEncodingError::NotText)
}

/// Returns an error with the line of the first byte that is not UTF-8, and its likely meaning.
fn invalid_utf8_error(bytes: &[u8]) -> ConfigEncodingError {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let line = 1 + valid.matches('\n').count();
    // A file that is not UTF-8 was most likely saved by an editor on Windows.
    let (rest, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(&bytes[valid.len()..]);
    match rest.chars().next().and_then(ConfusableChar::from_char) {
        Some(found) => ConfigEncodingError::ConfusableByte { line, character: found.to_string() },
        None => ConfigEncodingError::InvalidByte { line },
    }
}
