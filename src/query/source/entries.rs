//! The source of directory entries, which is behind the tables `files`, `dirs` and `entries`.
//!
//! This file declares every column: its name, its type, the attributes that must be fetched for it
//! and the way to its value. The other sources describe their rows with some of the same columns.

use crate::query::accounts::{self, AccountDatabase};
use crate::query::entry::{AttributeMask, Entry, EntryKind};
use crate::query::value::{Value, ValueType};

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

/// Declares the `Column` enum and the schema of entries from one list, so that they cannot differ.
macro_rules! columns {
    ($($variant:ident($name:literal, $value_type:ident, $attributes:ident),)*) => {
        /// A column that SQL can read from a row.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Column {
            $($variant,)*
        }

        /// The columns of a directory entry, in the order of `SELECT *`.
        pub const SCHEMA: &[Column] = &[$(Column::$variant,)*];

        impl Column {
            /// Returns the name of the column in SQL, in answers and on the wire.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn value_type(self) -> ValueType {
                match self {
                    $(Self::$variant => ValueType::$value_type,)*
                }
            }

            /// Returns the inode attributes that must be fetched before the column can be read.
            pub fn required_attributes(self) -> AttributeMask {
                match self {
                    $(Self::$variant => AttributeMask::$attributes,)*
                }
            }
        }
    };
}

// Each line gives a column's name, its `ValueType` and the `AttributeMask` that it needs.
columns! {
    Node("node", Text, NONE),
    Path("path", Text, NONE),
    Dir("dir", Text, NONE),
    Name("name", Text, NONE),
    Ext("ext", Text, NONE),
    Kind("kind", Text, NONE),
    Size("size", Bytes, SIZE),
    Allocated("allocated", Bytes, ALLOCATED),
    Mtime("mtime", Time, MTIME),
    Ctime("ctime", Time, CTIME),
    Atime("atime", Time, ATIME),
    Uid("uid", Number, UID),
    Owner("owner", Text, UID),
    Gid("gid", Number, GID),
    Group("group", Text, GID),
    Mode("mode", Mode, MODE),
    Links("links", Number, LINKS),
    Inode("inode", Number, INODE),
    Depth("depth", Number, NONE),
}

/// How much of an entry's path must be known to compute a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathDetail {
    /// At most the extension, which a catalog stores apart from the names.
    None,
    /// The directory that holds the entry.
    Directory,
    /// The directory and the entry's own name.
    Name,
}

impl Column {
    /// Returns how much of the path a catalog scan must unpack before this column can be read.
    pub fn required_path_detail(self) -> PathDetail {
        match self {
            Self::Path | Self::Name => PathDetail::Name,
            Self::Dir | Self::Depth => PathDetail::Directory,
            Self::Node
            | Self::Ext
            | Self::Kind
            | Self::Size
            | Self::Allocated
            | Self::Mtime
            | Self::Ctime
            | Self::Atime
            | Self::Uid
            | Self::Owner
            | Self::Gid
            | Self::Group
            | Self::Mode
            | Self::Links
            | Self::Inode => PathDetail::None,
        }
    }

    /// Returns the column of this name, in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        SCHEMA.iter().copied().find(|column| column.name().eq_ignore_ascii_case(name))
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
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_column_is_found_by_its_name_in_any_case() {
        for &column in SCHEMA {
            assert_eq!(Column::from_name(&column.name().to_uppercase()), Some(column));
        }
    }

    #[test]
    fn the_schema_follows_the_enum() {
        assert!(SCHEMA.iter().enumerate().all(|(index, &column)| column as usize == index));
    }
}
