//! Says how far a summary can be relied on to contain everything in its tree.

use std::time::Instant;

/// How complete and how recent a summary is, which decides whether a query may skip its node.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum SummaryFreshness {
    /// The summary may lack any entry, so it rules out no query.
    #[default]
    Incomplete,
    /// The summary has every change until this time, and later changes reach it at once.
    Current(Instant),
    /// The summary has every change until this time, and later changes reach it only with the next scan.
    AsOf(Instant),
}

impl SummaryFreshness {
    /// Returns how complete and recent the union of two summaries is, which is only as good as the
    /// worse of them.
    pub(super) fn least_fresh(self, other: Self) -> Self {
        match (self, other) {
            (Self::Incomplete, _) | (_, Self::Incomplete) => Self::Incomplete,
            (Self::Current(one), Self::Current(other)) => Self::Current(one.min(other)),
            (Self::AsOf(one) | Self::Current(one), Self::AsOf(other) | Self::Current(other)) => {
                Self::AsOf(one.min(other))
            }
        }
    }
}
