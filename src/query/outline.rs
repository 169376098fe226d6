//! What a pattern fixes of the paths that it matches, in skeletons.

use super::skeleton;
use crate::base::path;

/// Stands for a wildcard. No name has this byte.
pub const GAP: u8 = 0;

/// The steps from the top of a path down to its last name.
#[derive(Clone, Debug, PartialEq)]
pub struct Outline(pub Vec<Step>);

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    AnyLevels,
    /// A skeleton, which may have gaps.
    Name(Vec<u8>),
}

impl Step {
    pub fn name(text: &[u8]) -> Self {
        Self::Name(skeleton(text).into())
    }

    /// The name, if it has no gap.
    pub fn whole(&self) -> Option<&[u8]> {
        match self {
            Self::Name(name) if !name.contains(&GAP) => Some(name),
            _ => None,
        }
    }
}

impl Outline {
    /// The name of `/` is the only one with a slash, and is no step.
    pub fn of_name(name: &[u8]) -> Self {
        let last = (!name.contains(&b'/')).then(|| Step::name(name));
        Self([Step::AnyLevels].into_iter().chain(last).collect())
    }

    /// Here a gap may span slashes, as in `LIKE`.
    pub fn of_path(text: &[u8]) -> Self {
        let steps = path::components(text).flat_map(|name| {
            [Step::name(name)].into_iter().chain(name.contains(&GAP).then_some(Step::AnyLevels))
        });
        Self(steps.collect())
    }
}
