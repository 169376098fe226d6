//! The source behind the table `objects`. Each stored object is a row that looks like a file.

use super::columns::Column;

/// The columns of an object. Its `path` is its key, its `node` is its first replica, and its three
/// times are the time of its put. It has one link, and its ids, `mode` and `inode` are 0.
pub const SCHEMA: &[Column] = &[
    Column::Node,
    Column::Path,
    Column::Dir,
    Column::Name,
    Column::Ext,
    Column::Kind,
    Column::Size,
    Column::Allocated,
    Column::Mtime,
    Column::Ctime,
    Column::Atime,
    Column::Uid,
    Column::Owner,
    Column::Gid,
    Column::Group,
    Column::Mode,
    Column::Links,
    Column::Inode,
    Column::Depth,
];
