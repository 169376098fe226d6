//! The source behind `glance df --why`: the causes that add up to a file system's used space.

use super::columns::Column;

pub const SCHEMA: &[Column] =
    &[Column::Node, Column::Mount, Column::Cause, Column::Bytes, Column::Detail, Column::Advice];
