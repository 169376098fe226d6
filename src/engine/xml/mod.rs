//! The element paths of XML documents. This is the only code that reads what a user's file holds.

mod elements;
mod encoding;
mod search;

use std::fs::File;
use std::io::{self, Read};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

pub use search::search_xml_files;
#[cfg(any(test, feature = "lab"))]
pub use {elements::for_each_element_path, encoding::decode_document};

use super::walk::{Viewer, describe_io_error, has_vanished};
use crate::base::path;
use crate::query::{Column, EntryKind, Expr, Op, extension};

const XML_EXTENSIONS: [&str; 12] =
    ["xml", "xsd", "xsl", "xslt", "xhtml", "svg", "rss", "atom", "wsdl", "pom", "kml", "gpx"];
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

/// Why a document gave no paths.
#[derive(Debug, PartialEq)]
pub enum XmlReadError {
    Gone,
    /// It has no elements to speak of.
    Malformed(String),
    /// It may have any.
    Unreadable(String),
}

impl From<io::Error> for XmlReadError {
    fn from(error: io::Error) -> Self {
        if has_vanished(&error) { Self::Gone } else { Self::Unreadable(describe_io_error(&error)) }
    }
}

pub fn has_xml_extension(at: &[u8]) -> bool {
    let ext = extension(&at[path::name_offset(at)..], EntryKind::File);
    XML_EXTENSIONS.iter().any(|known| known.as_bytes() == &*ext)
}

/// The same, as a condition.
fn xml_extension_condition() -> Expr {
    let extensions = XML_EXTENSIONS.into_iter().map(Expr::text);
    Expr::Call(Op::In, [Expr::Column(Column::Ext)].into_iter().chain(extensions).collect())
}

/// Shows the path of each element, as in `/device/camera`, by local names. If it fails, those that
/// were shown do not count.
pub fn read_element_paths(
    at: &[u8],
    viewer: Option<&Viewer>,
    each: impl FnMut(&[u8]),
) -> Result<(), XmlReadError> {
    let flags =
        OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::open(at, flags, Mode::empty());
    // Only its owner and root may leave its access time alone.
    let opened = open(flags | OFlags::NOATIME).or_else(|_| open(flags));
    let file = File::from(opened.map_err(io::Error::from)?);
    let about = file.metadata()?;
    if !about.is_file() {
        return Err(XmlReadError::Gone);
    } else if !viewer.map_or(Ok(true), |viewer| viewer.may_read(&file))? {
        return Err(io::Error::from(Errno::ACCESS).into());
    } else if about.len() > MAX_DOCUMENT_BYTES {
        return Err(XmlReadError::Unreadable(format!(
            "it is over {} MiB long",
            MAX_DOCUMENT_BYTES >> 20
        )));
    }
    let mut bytes = Vec::with_capacity(about.len() as usize + 1);
    file.take(MAX_DOCUMENT_BYTES).read_to_end(&mut bytes)?;
    elements::for_each_element_path(&encoding::decode_document(&bytes)?, each)
}
