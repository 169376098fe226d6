//! The source behind `glance find --xml`: the XML documents that contain a given element.

use super::columns::Column;
use super::entries;
use crate::query::pattern::Pattern;

/// The rows are the documents' files, so they have every column of a directory entry.
pub const SCHEMA: &[Column] = entries::SCHEMA;

/// The parameters of a search in XML documents.
#[derive(Clone, Debug, PartialEq)]
pub struct XmlElementsSource {
    /// A document is a row if the path of one of its elements matches this pattern.
    pub element_path_pattern: Pattern,
}
