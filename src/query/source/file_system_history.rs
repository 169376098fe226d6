//! The source behind `glance df --history` and the table `filesystem_history`: how full each file
//! system has been.

use super::columns::Column;

pub const SCHEMA: &[Column] = &[
    Column::Node,
    Column::Mount,
    Column::Time,
    Column::Size,
    Column::Used,
    Column::Available,
    Column::Inodes,
    Column::InodesUsed,
];
