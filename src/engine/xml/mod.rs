//! Reads the element paths of XML documents, such as `/device/camera`, for `find --xml` and for
//! summaries. This is the only code that reads the contents of a user's files.

mod document;
mod elements;
mod encoding;
mod error;
mod search;

pub use document::{has_xml_extension, read_element_paths};
pub use error::XmlReadError;
pub use search::search_xml_files;
#[cfg(any(test, feature = "lab"))]
pub use {elements::for_each_element_path, encoding::decode_document};
