//! Classifies and words the I/O errors that reading a directory tree produces.

use std::io;

/// Returns whether an error means only that an entry was deleted or replaced since it was listed.
pub fn has_vanished(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP))
}

/// Returns the text of an I/O error without its "(os error N)" suffix.
pub fn describe_io_error(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
