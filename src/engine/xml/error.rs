//! The reasons why the elements of an XML document cannot be listed.

use std::io;

use crate::engine::walk::{describe_io_error, has_vanished};

/// The reason why an XML document has given no element paths. The text is shown beside the document's
/// path, and never quotes its contents.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum XmlReadError {
    /// The file has been removed, or replaced by something that is not a regular file.
    #[error("it is no longer a file")]
    Gone,
    /// The file is not well-formed XML, so it counts as having no elements.
    #[error("{0}")]
    Malformed(String),
    /// The file could not be read or is beyond a limit, so it may have any element.
    #[error("{0}")]
    Unreadable(String),
}

impl From<io::Error> for XmlReadError {
    fn from(error: io::Error) -> Self {
        if has_vanished(&error) { Self::Gone } else { Self::Unreadable(describe_io_error(&error)) }
    }
}
