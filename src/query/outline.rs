//! The literal text that a pattern requires of every path it matches, in lower case and without
//! accents. It is looked up in a node's summary to rule the node out without asking it.

use super::strip_case_and_accents;
use crate::base::path;

/// The byte that stands for a wildcard in a pattern's outline (its literal text, with the wildcards
/// marked). It is NUL, which no file name contains.
pub const WILDCARD_BYTE: u8 = 0;

/// The literal text and wildcards of a pattern, as one step for each path component from the root
/// down.
#[derive(Clone, Debug, PartialEq)]
pub struct PathOutline(pub Vec<OutlineStep>);

/// One path component of a [`PathOutline`].
#[derive(Clone, Debug, PartialEq)]
pub enum OutlineStep {
    /// Any number of directory levels, like `**` in a glob.
    AnyLevels,
    /// One name, in lower case and without accents. It may contain [`WILDCARD_BYTE`].
    Name(Vec<u8>),
}

impl OutlineStep {
    pub fn from_name(text: &[u8]) -> Self {
        Self::Name(strip_case_and_accents(text).into())
    }

    /// Returns the name if this step is a single name with no wildcard.
    pub fn literal_name(&self) -> Option<&[u8]> {
        match self {
            Self::Name(name) if !name.contains(&WILDCARD_BYTE) => Some(name),
            _ => None,
        }
    }
}

impl PathOutline {
    /// Returns the steps that match a path which ends in `name`, at any depth. The only name with a
    /// slash is that of `/`, which adds no step.
    pub fn from_name(name: &[u8]) -> Self {
        let mut steps = vec![OutlineStep::AnyLevels];
        if !name.contains(&b'/') {
            steps.push(OutlineStep::from_name(name));
        }
        Self(steps)
    }

    /// Returns the steps that match a whole path in which a wildcard may span slashes, as `%` does
    /// in `LIKE`.
    pub fn from_path(text: &[u8]) -> Self {
        let mut steps = Vec::new();
        for name in path::components(text) {
            steps.push(OutlineStep::from_name(name));
            if name.contains(&WILDCARD_BYTE) {
                steps.push(OutlineStep::AnyLevels);
            }
        }
        Self(steps)
    }
}
