//! Declares every column of every source: its name, its type, and what must be read to compute it.
//!
//! Each source lists the columns that it has in its own `SCHEMA`. Sources share a column where it
//! means the same, as `node` and `size` do, because a plan names its columns on the wire.

use crate::query::entry::AttributeMask;
use crate::query::value::ValueType;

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

/// Declares the `Column` enum and its properties from one list, so that they cannot differ.
macro_rules! columns {
    ($($variant:ident($name:literal, $value_type:ident, $attributes:ident, $path:ident),)*) => {
        /// A column that SQL can read from a row.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Column {
            $($variant,)*
        }

        const ALL_COLUMNS: &[Column] = &[$(Column::$variant,)*];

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

            /// Returns how much of the path a catalog scan must unpack before the column can be read.
            pub fn required_path_detail(self) -> PathDetail {
                match self {
                    $(Self::$variant => PathDetail::$path,)*
                }
            }
        }
    };
}

// Each line gives a column's name and its `ValueType`, and then the `AttributeMask` and the
// `PathDetail` that it needs when the row is a directory entry.
columns! {
    Node("node", Text, NONE, None),
    Path("path", Text, NONE, Name),
    Dir("dir", Text, NONE, Directory),
    Name("name", Text, NONE, Name),
    Ext("ext", Text, NONE, None),
    Kind("kind", Text, NONE, None),
    Size("size", Bytes, SIZE, None),
    Allocated("allocated", Bytes, ALLOCATED, None),
    Mtime("mtime", Time, MTIME, None),
    Ctime("ctime", Time, CTIME, None),
    Atime("atime", Time, ATIME, None),
    Uid("uid", Number, UID, None),
    Owner("owner", Text, UID, None),
    Gid("gid", Number, GID, None),
    Group("group", Text, GID, None),
    Mode("mode", Mode, MODE, None),
    Links("links", Number, LINKS, None),
    Inode("inode", Number, INODE, None),
    Depth("depth", Number, NONE, Directory),
    Target("target", Text, NONE, Name),
    Broken("broken", Bool, NONE, Name),
    Orphaned("orphaned", Bool, UID, None),
    Mount("mount", Text, NONE, Name),

    // The totals of a directory.
    TotalSize("total_size", Bytes, NONE, Name),
    TotalAllocated("total_allocated", Bytes, NONE, Name),
    TotalFiles("total_files", Number, NONE, Name),
    NewestMtime("newest_mtime", Time, NONE, Name),

    // The columns of file systems and of their history.
    Type("type", Text, NONE, None),
    Used("used", Bytes, NONE, None),
    Available("available", Bytes, NONE, None),
    Percent("percent", Number, NONE, None),
    Inodes("inodes", Number, NONE, None),
    InodesUsed("inodes_used", Number, NONE, None),
    BytesPerDay("bytes_per_day", Bytes, NONE, None),
    DaysLeft("days_left", Number, NONE, None),
    InodesPercent("inodes_percent", Number, NONE, None),
    RunsOutOf("runs_out_of", Text, NONE, None),
    Device("device", Text, NONE, None),
    DeviceId("device_id", Text, NONE, None),
    FileSystemIdentity("file_system_identity", Text, NONE, None),
    Time("time", Time, NONE, None),

    // The columns of the causes of used space.
    Cause("cause", Text, NONE, None),
    Bytes("bytes", Bytes, NONE, None),
    Detail("detail", Text, NONE, None),
    Advice("advice", Text, NONE, None),

    // The columns of the files that are growing.
    BytesPerSecond("bytes_per_second", Bytes, NONE, None),
    Pid("pid", Number, NONE, None),
    Command("command", Text, NONE, None),
    User("user", Text, NONE, None),
    Container("container", Text, NONE, None),
    OtherProcesses("other_processes", Text, NONE, None),
    Deleted("deleted", Bool, NONE, None),
}

impl Column {
    /// Returns the column of this name, in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        ALL_COLUMNS.iter().copied().find(|column| column.name().eq_ignore_ascii_case(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_column_is_found_by_its_name_in_any_case() {
        for &column in ALL_COLUMNS {
            assert_eq!(Column::from_name(&column.name().to_uppercase()), Some(column));
        }
    }
}
