//! The source behind `glance writers`: the files that are growing, and the processes that write them.

use std::time::Duration;

use super::columns::Column;

/// Each file has one row, so that a sum of the rates counts nothing twice.
pub const SCHEMA: &[Column] = &[
    Column::Node,
    Column::Path,
    Column::BytesPerSecond,
    Column::Pid,
    Column::Command,
    Column::User,
    Column::Allocated,
    Column::Deleted,
    Column::Container,
    Column::OtherProcesses,
];

/// The parameters of a query for growing files.
#[derive(Clone, Debug, PartialEq)]
pub struct WritersSource {
    /// How long the files are watched.
    pub period: Duration,
}

/// The error for a period that is too short to measure anything, or too long to hold a node for.
#[derive(Debug, thiserror::Error)]
#[error("files can be watched for 100ms to 5min; `glance growth` covers longer times")]
pub struct WatchPeriodOutOfRange;

impl WritersSource {
    const MIN_PERIOD: Duration = Duration::from_millis(100);
    const MAX_PERIOD: Duration = Duration::from_secs(300);

    pub fn validate(&self) -> Result<(), WatchPeriodOutOfRange> {
        let is_in_range = (Self::MIN_PERIOD..=Self::MAX_PERIOD).contains(&self.period);
        if is_in_range { Ok(()) } else { Err(WatchPeriodOutOfRange) }
    }
}

impl Default for WritersSource {
    fn default() -> Self {
        Self { period: Duration::from_secs(3) }
    }
}
