//! How a command that gave an answer ended, which decides its exit status.

/// Whether a command's answer covers everything that was asked. Each variant's value is its exit
/// status, so the worse of two results is their maximum.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Completeness {
    Complete = 0,
    /// The command gave an answer, but some nodes, files or objects are missing from it.
    Incomplete = 1,
}

impl Completeness {
    pub fn complete_if(is_complete: bool) -> Self {
        if is_complete { Self::Complete } else { Self::Incomplete }
    }
}
