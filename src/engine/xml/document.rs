//! Recognises XML documents by their extensions, and reads one from the disk on behalf of a user.

use std::fs::File;
use std::io::{self, Read};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::elements::for_each_element_path;
use super::encoding::decode_document;
use super::error::XmlReadError;
use crate::base::path;
use crate::engine::walk::QueryingUser;
use crate::query::{Column, EntryKind, Expr, Op, extension};

const XML_EXTENSIONS: [&str; 12] =
    ["xml", "xsd", "xsl", "xslt", "xhtml", "svg", "rss", "atom", "wsdl", "pom", "kml", "gpx"];
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

pub fn has_xml_extension(file_path: &[u8]) -> bool {
    let ext = extension(&file_path[path::file_name_offset(file_path)..], EntryKind::File);
    XML_EXTENSIONS.iter().any(|known| known.as_bytes() == &*ext)
}

/// Returns the condition for a plan that selects the same files as [`has_xml_extension`].
pub fn xml_extension_condition() -> Expr {
    let extensions = XML_EXTENSIONS.into_iter().map(Expr::text);
    Expr::Call(Op::In, [Expr::Column(Column::Ext)].into_iter().chain(extensions).collect())
}

/// Calls `visit` with the path of each element of a document, such as `/device/camera`, without namespace
/// prefixes. If this fails, the caller must discard the paths that it has been given.
pub fn read_element_paths(
    file_path: &[u8],
    viewer: Option<&QueryingUser>,
    visit: impl FnMut(&[u8]),
) -> Result<(), XmlReadError> {
    let file = open_without_updating_atime(file_path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(XmlReadError::Gone);
    }
    if let Some(viewer) = viewer
        && !viewer.may_read(&file)?
    {
        return Err(io::Error::from(Errno::ACCESS).into());
    }
    if metadata.len() > MAX_DOCUMENT_BYTES {
        let reason = format!("it is over {} MiB long", MAX_DOCUMENT_BYTES >> 20);
        return Err(XmlReadError::Unreadable(reason));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    file.take(MAX_DOCUMENT_BYTES).read_to_end(&mut bytes)?;
    for_each_element_path(&decode_document(&bytes)?, visit)
}

fn open_without_updating_atime(file_path: &[u8]) -> io::Result<File> {
    let flags =
        OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::open(file_path, flags, Mode::empty());
    // Only the file's owner and root may use `NOATIME`, so anyone else opens it in the usual way.
    let fd = open(flags | OFlags::NOATIME).or_else(|_| open(flags))?;
    Ok(File::from(fd))
}
