//! The source behind the table `objects`. Each stored object is a row that looks like a file.

use super::columns::Column;
use super::entries;

/// The columns of an object. Its `path` is its key, its `node` is its first replica, and its three
/// times are the time of its put. It has one link, and its ids, `mode` and `inode` are 0.
pub const SCHEMA: &[Column] = entries::STAT_COLUMNS;
