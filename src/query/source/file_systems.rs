//! The source behind `glance df` and the table `filesystems`: how full each file system is.

use super::columns::Column;

pub const SCHEMA: &[Column] = &[
    Column::Node,
    Column::Mount,
    Column::Type,
    Column::Size,
    Column::Used,
    Column::Available,
    Column::Percent,
    Column::Inodes,
    Column::InodesUsed,
    Column::BytesPerDay,
    Column::DaysLeft,
    Column::InodesPercent,
    Column::RunsOutOf,
    Column::Device,
    Column::DeviceId,
];

/// The column through which the coordinator finds the file systems that nodes share.
pub const INTERNAL_COLUMNS: &[Column] = &[Column::FileSystemIdentity];

/// Which of a machine's file systems a query covers when it names no path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileSystemSelection {
    /// Whether file systems that are on no disk, such as tmpfs, are included.
    pub includes_all: bool,
}
