//! The source behind `glance similar`: the files whose metadata is nearest to given features.
//!
//! The features themselves are in the plan's sort key, which is the distance from them.

use super::columns::Column;
use super::entries;
use crate::query::reference_file::ReferenceFile;

/// The rows are files, so they have every column of a directory entry.
pub const SCHEMA: &[Column] = entries::SCHEMA;

/// The parameters of a search for similar files.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NearestFilesSource {
    /// Whether the search may use the similarity index, which can miss some of the nearest files.
    pub allows_approximate_search: bool,
    /// The file that the search starts from, which is left out of the results.
    pub reference_file: Option<ReferenceFile>,
}
