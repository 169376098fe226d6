//! What a pattern fixes of the paths that it matches, in skeletons.

use super::strip_case_and_accents;
use crate::base::path;

/// Stands for a wildcard. No name has this byte.
pub const WILDCARD_BYTE: u8 = 0;

/// The steps from the top of a path down to its last name.
#[derive(Clone, Debug, PartialEq)]
pub struct PathOutline(pub Vec<OutlineStep>);

#[derive(Clone, Debug, PartialEq)]
pub enum OutlineStep {
    AnyLevels,
    /// A skeleton, which may have gaps.
    Name(Vec<u8>),
}

impl OutlineStep {
    pub fn name(text: &[u8]) -> Self {
        Self::Name(strip_case_and_accents(text).into())
    }

    /// The name, if it has no gap.
    pub fn literal_name(&self) -> Option<&[u8]> {
        match self {
            Self::Name(name) if !name.contains(&WILDCARD_BYTE) => Some(name),
            _ => None,
        }
    }
}

impl PathOutline {
    /// The name of `/` is the only one with a slash, and is no step.
    pub fn from_name(name: &[u8]) -> Self {
        let last = (!name.contains(&b'/')).then(|| OutlineStep::name(name));
        Self([OutlineStep::AnyLevels].into_iter().chain(last).collect())
    }

    /// Here a gap may span slashes, as in `LIKE`.
    pub fn from_path(text: &[u8]) -> Self {
        let steps = path::components(text).flat_map(|name| {
            [OutlineStep::name(name)]
                .into_iter()
                .chain(name.contains(&WILDCARD_BYTE).then_some(OutlineStep::AnyLevels))
        });
        Self(steps.collect())
    }
}
