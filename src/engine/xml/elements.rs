//! Lists the path of each element of an XML document, and checks that the elements form one tree.
//!
//! No entity is fetched or expanded, so an element that is defined only inside an entity is not listed.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::error::XmlReadError;
use crate::base::path;

const MAX_ELEMENT_DEPTH: usize = 256;
const MAX_ELEMENT_PATH_BYTES: usize = 16 << 10;

/// Parses a document, and calls `visit` with the path of each element, without namespace prefixes.
pub fn for_each_element_path(text: &str, mut visit: impl FnMut(&[u8])) -> Result<(), XmlReadError> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().check_comments = true;
    if text.bytes().any(|byte| byte < b' ' && !b"\t\n\r".contains(&byte)) {
        return Err(XmlReadError::Malformed(
            "it is not well-formed XML: a control character".into(),
        ));
    }
    let mut element_path = b"/".to_vec();
    let mut depth = 0;
    let mut has_root = false;
    // The parser's own messages are not used, because they quote the document, which the person who
    // sees the message may not be allowed to read.
    let fault = loop {
        match reader.read_event() {
            Ok(Event::Start(_)) if has_root && depth == 0 => break "a second outermost element",
            Ok(Event::Start(tag)) if !is_well_formed_tag(&tag) => break "a broken tag",
            Ok(Event::Start(tag)) => {
                path::push(&mut element_path, tag.local_name().as_ref().as_ref());
                depth += 1;
                has_root = true;
                if depth > MAX_ELEMENT_DEPTH || element_path.len() > MAX_ELEMENT_PATH_BYTES {
                    return Err(XmlReadError::Unreadable(format!(
                        "its elements nest more than {MAX_ELEMENT_DEPTH} deep, or their path is over {MAX_ELEMENT_PATH_BYTES} bytes long"
                    )));
                }
                visit(&element_path);
            }
            Ok(Event::End(_)) => {
                element_path.truncate(path::ancestor(&element_path, 1).len());
                depth = depth.saturating_sub(1);
            }
            Ok(Event::Text(text)) if AsRef::<[u8]>::as_ref(&*text).trim_ascii().is_empty() => {}
            Ok(Event::Text(_) | Event::CData(_) | Event::GeneralRef(_)) if depth == 0 => {
                break "text outside the outermost element";
            }
            Ok(Event::GeneralRef(reference)) if reference.resolve_char_ref().is_err() => {
                break "a broken reference";
            }
            Ok(Event::Eof) if depth > 0 => break "an element that is never closed",
            Ok(Event::Eof) if !has_root => break "no element",
            Ok(Event::Eof) => return Ok(()),
            Ok(_) => {}
            Err(quick_xml::Error::IllFormed(_)) => break "a tag or a reference that does not fit",
            Err(_) => break "broken markup",
        }
    };
    let parsed_bytes = text.bytes().take(reader.buffer_position() as usize);
    let line = 1 + parsed_bytes.filter(|&byte| byte == b'\n').count();
    Err(XmlReadError::Malformed(format!("it is not well-formed XML: {fault}, by line {line}")))
}

fn is_well_formed_tag(tag: &BytesStart<'_>) -> bool {
    let name = tag.local_name();
    let name: &[u8] = name.as_ref().as_ref();
    let may_start = |byte: &u8| byte.is_ascii_alphabetic() || *byte == b'_' || !byte.is_ascii();
    let may_follow = |byte: &u8| may_start(byte) || byte.is_ascii_digit() || b"-.:".contains(byte);
    // The parser's check for repeated attributes is turned off, because it takes quadratic time.
    name.first().is_some_and(may_start)
        && name.iter().all(may_follow)
        && tag.attributes().with_checks(false).all(|attribute| attribute.is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::xml::encoding::decode_document;

    fn element_paths(bytes: impl AsRef<[u8]>) -> Result<String, XmlReadError> {
        let mut paths = Vec::new();
        for_each_element_path(&decode_document(bytes.as_ref())?, |path| {
            paths.push(String::from_utf8_lossy(path).into_owned())
        })?;
        Ok(paths.join(" "))
    }

    #[test]
    fn every_encoding_gives_the_same_paths() {
        let text = |label| format!("<?xml version='1.0' encoding = '{label}'?>\r\n<a><яд/></a>");
        let with_bom = |label| format!("\u{feff}{}", text(label));
        let utf16 = |text: String, to_bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(to_bytes).collect()
        };
        let utf32 = |text: String, to_bytes: fn(u32) -> [u8; 4]| {
            text.chars().flat_map(|character| to_bytes(character.into())).collect()
        };
        let encode = |label: &'static str, encoding: &'static encoding_rs::Encoding| {
            encoding.encode(&text(label)).0.into_owned()
        };
        let documents: [Vec<u8>; 11] = [
            text("UTF-8").into(),
            text("utf-16").into(),
            with_bom("ISO-8859-1").into(),
            utf16(with_bom("UTF-16"), u16::to_le_bytes),
            utf16(with_bom("UTF-16"), u16::to_be_bytes),
            utf16(text("UTF-16BE"), u16::to_be_bytes),
            utf32(with_bom("UTF-32"), u32::to_le_bytes),
            utf32(text("UTF-32BE"), u32::to_be_bytes),
            encode("KOI8-R", encoding_rs::KOI8_R),
            encode("cp932", encoding_rs::SHIFT_JIS),
            encode("ISO-2022-JP", encoding_rs::ISO_2022_JP),
        ];
        for document in documents {
            assert_eq!(element_paths(&document).as_deref(), Ok("/a /a/яд"), "{document:?}");
        }
    }

    #[test]
    fn namespace_prefixes_are_dropped_and_only_elements_give_paths() {
        let document = "<!DOCTYPE p:a [<!ENTITY e '<no/>'><!ENTITY x SYSTEM 'file:///dev/zero'>]>\
                        <p:a xmlns:p='urn:p'><!-- <no/> --><![CDATA[<no/>]]>&e;&x;<b c='>'/></p:a>";
        assert_eq!(element_paths(document).as_deref(), Ok("/a /a/b"));
    }

    #[test]
    fn a_document_that_is_not_a_single_tree_is_malformed() {
        let broken: [&[u8]; 9] = [
            b"",
            b"text",
            b"<a>",
            b"<a></b>",
            b"<a/><b/>",
            b"<a b></a>",
            b"<a/b></a/b>",
            b"</a>",
            b"<a>\xff</a>",
        ];
        for document in broken {
            assert!(
                matches!(element_paths(document), Err(XmlReadError::Malformed(_))),
                "{document:?}"
            );
        }
        assert!(matches!(element_paths("<a>".repeat(100_000)), Err(XmlReadError::Unreadable(_))));
    }
}
