//! The source of directory entries, which is behind the tables `files`, `dirs` and `entries`.
//!
//! This file lists the columns of those tables, and computes their values.

use super::columns::Column;
use crate::query::accounts::{self, AccountDatabase};
use crate::query::entry::{Entry, EntryKind};
use crate::query::value::Value;

/// The kinds of directory entries that are rows of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKinds {
    /// Regular files.
    Files,
    Dirs,
    /// Every entry, including symbolic links, devices, pipes and sockets.
    All,
}

impl EntryKinds {
    /// Returns whether an entry of this kind is a row.
    pub fn includes(self, kind: EntryKind) -> bool {
        match self {
            Self::Files => kind == EntryKind::File,
            Self::Dirs => kind == EntryKind::Dir,
            Self::All => true,
        }
    }
}

/// The columns of a directory, which are those of any entry followed by the directory's totals.
pub const DIRS_SCHEMA: &[Column] = &[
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
    Column::Target,
    Column::Broken,
    Column::Orphaned,
    Column::Mount,
    Column::TotalSize,
    Column::TotalAllocated,
    Column::TotalFiles,
    Column::NewestMtime,
];

/// How many columns at the end of [`DIRS_SCHEMA`] only directories have.
const DIRECTORY_TOTAL_COUNT: usize = 4;
/// How many columns at the start of [`DIRS_SCHEMA`] `SELECT *` gives.
const STAT_COLUMN_COUNT: usize = 19;

/// The columns of any directory entry.
pub const SCHEMA: &[Column] = DIRS_SCHEMA.split_at(DIRS_SCHEMA.len() - DIRECTORY_TOTAL_COUNT).0;

/// The columns that `SELECT *` gives for an entry, which are those that need no more than its `stat`.
/// Scripts depend on this list, so it never grows.
pub const STAT_COLUMNS: &[Column] = DIRS_SCHEMA.split_at(STAT_COLUMN_COUNT).0;

impl Column {
    /// Returns whether the column is a total of everything beneath a directory.
    pub fn is_directory_total(self) -> bool {
        matches!(
            self,
            Self::TotalSize | Self::TotalAllocated | Self::TotalFiles | Self::NewestMtime
        )
    }

    /// Returns whether some row may have no value in the column.
    pub fn is_nullable(self) -> bool {
        !STAT_COLUMNS.contains(&self)
    }
}

impl<'a> Entry<'a> {
    /// Returns the value that this entry has in a column.
    pub fn column_value(&self, column: Column) -> Value<'a> {
        let attributes = self.attributes;
        match column {
            Column::Node => Value::borrowed_text(self.node.as_bytes()),
            Column::Path => Value::borrowed_text(self.path),
            Column::Dir => Value::borrowed_text(self.parent_dir()),
            Column::Name => Value::borrowed_text(self.name()),
            Column::Ext => Value::Text(self.ext()),
            Column::Kind => Value::borrowed_text(self.kind.name().as_bytes()),
            Column::Size => attributes.size.into(),
            Column::Allocated => attributes.allocated_bytes.into(),
            Column::Mtime => Value::Int(attributes.mtime),
            Column::Ctime => Value::Int(attributes.ctime),
            Column::Atime => Value::Int(attributes.atime),
            Column::Uid => attributes.uid.into(),
            Column::Owner => Value::text(accounts::name_or_id_recording_failure(
                AccountDatabase::Users,
                attributes.uid,
            )),
            Column::Gid => attributes.gid.into(),
            Column::Group => Value::text(accounts::name_or_id_recording_failure(
                AccountDatabase::Groups,
                attributes.gid,
            )),
            Column::Mode => attributes.mode.into(),
            Column::Links => attributes.hard_link_count.into(),
            Column::Inode => attributes.inode.into(),
            Column::Depth => self.depth_below_query_root.into(),
            Column::Orphaned => accounts::is_unknown_user_recording_failure(attributes.uid).into(),
            // The executor replaces an entry's other columns with `Expr::Computed`, because their
            // values depend on more than the entry.
            _ => Value::Null,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schema_follows_the_enum() {
        assert!(DIRS_SCHEMA.iter().enumerate().all(|(index, &column)| column as usize == index));
    }
}
