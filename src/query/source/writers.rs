//! The source behind `glance writers`: the files that are growing, and the processes that write them.

use std::time::Duration;

use super::columns::Column;

pub const SCHEMA: &[Column] =
    &[Column::Node, Column::Path, Column::BytesPerSecond, Column::Pid, Column::Command];

/// The parameters of a query for growing files.
#[derive(Clone, Debug, PartialEq)]
pub struct WritersSource {
    /// How long the files are watched.
    pub period: Duration,
}

impl Default for WritersSource {
    fn default() -> Self {
        Self { period: Duration::from_secs(3) }
    }
}
