//! Escapes the control characters in S3 XML responses, so that clients read object keys back
//! unchanged.
//!
//! `s3s` escapes only markup. An XML parser turns a raw carriage return into a line feed, so the
//! client would read a different key. Most other control characters are not allowed in XML 1.0.

use s3s::{Body, HttpResponse};

/// Escapes the XML that `s3s` has written. The content of an object is a stream, and is left alone.
pub fn escape_control_chars_in_response(mut response: HttpResponse) -> HttpResponse {
    let Some(bytes) = response.body().bytes() else { return response };
    let Ok(document) = str::from_utf8(&bytes) else { return response };
    if !document.contains(needs_escape) {
        return response;
    }
    let is_error = !response.status().is_success();
    let mut escaped = String::with_capacity(document.len());
    for character in document.chars() {
        if is_error && !is_allowed_in_xml(character) {
            // An error's message is for people, and must not keep the client from parsing its code.
            escaped.extend(character.escape_unicode());
        } else if needs_escape(character) {
            // S3 writes a forbidden character like this too. A strict parser then fails, which is
            // better than a wrong key, and rclone lists again with `encoding-type=url`.
            escaped.push_str(&format!("&#x{:X};", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    *response.body_mut() = Body::from(escaped);
    response
}

/// Returns the key for a response that only echoes it, or `None` if XML cannot represent it.
/// Leaving such a key out lets the client parse the rest of the response.
pub fn key_if_valid_in_xml(key: String) -> Option<String> {
    key.chars().all(is_allowed_in_xml).then_some(key)
}

/// Returns whether XML 1.0 allows this character, even as a character reference.
fn is_allowed_in_xml(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// Returns whether the character must be written as a reference. That includes U+0085 and U+2028,
/// which XML 1.1 parsers treat as line endings.
fn needs_escape(character: char) -> bool {
    matches!(character, '\r' | '\u{85}' | '\u{2028}') || !is_allowed_in_xml(character)
}
