//! The source behind `glance growth`: how disk usage has changed, by the history of each catalog.

use std::time::Duration;

use super::columns::Column;

/// The columns that a history keeps of a change. `mtime` is the time of the change, and `size` and
/// `allocated` are differences.
pub const SCHEMA: &[Column] = &[
    Column::Node,
    Column::Ext,
    Column::Kind,
    Column::Size,
    Column::Allocated,
    Column::Mtime,
    Column::Uid,
    Column::Owner,
    Column::Gid,
    Column::Group,
];

/// The parameters of a query for growth.
#[derive(Clone, Debug, PartialEq)]
pub struct GrowthSource {
    /// How far back from now the changes are counted.
    pub lookback_period: Duration,
}
