//! The sources that a plan can read its rows from, each with its schema.
//!
//! Each source has a module here that declares its parameters and its columns, and a module of the
//! same name in `engine::executor` that produces its rows. Stored objects are the exception: the
//! coordinator lists them from the object store.

mod columns;
mod entries;
mod file_system_history;
mod file_systems;
mod growth;
mod nearest_files;
mod objects;
mod used_space_causes;
mod writers;
mod xml_elements;

pub use columns::{Column, PathDetail};
pub use entries::EntryKinds;
pub use file_systems::FileSystemSelection;
pub use growth::GrowthSource;
pub use nearest_files::NearestFilesSource;
pub use writers::WritersSource;
pub use xml_elements::XmlElementsSource;

/// Where the rows of a plan come from.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    /// The directory entries under the plan's paths.
    Entries(EntryKinds),
    /// The changes in disk usage that the catalogs have recorded.
    Growth(GrowthSource),
    /// The objects in the object store.
    Objects,
    /// The files that most resemble a given one.
    NearestFiles(NearestFilesSource),
    /// The XML documents that contain a given element.
    XmlElements(XmlElementsSource),
    /// The file systems that are mounted, and how full they are.
    FileSystems(FileSystemSelection),
    /// The samples that the nodes have kept of how full their file systems were.
    FileSystemHistory(FileSystemSelection),
    /// The causes that add up to the used space of each file system.
    UsedSpaceCauses(FileSystemSelection),
    /// The files that are growing, and the processes that write them.
    Writers(WritersSource),
}

impl Source {
    /// Returns the columns that a plan over this source may use.
    pub fn schema(&self) -> &'static [Column] {
        match self {
            Self::Entries(EntryKinds::Dirs) => entries::DIRS_SCHEMA,
            Self::Entries(_) => entries::SCHEMA,
            Self::Growth(_) => growth::SCHEMA,
            Self::Objects => objects::SCHEMA,
            Self::NearestFiles(_) => nearest_files::SCHEMA,
            Self::XmlElements(_) => xml_elements::SCHEMA,
            Self::FileSystems(_) => file_systems::SCHEMA,
            Self::FileSystemHistory(_) => file_system_history::SCHEMA,
            Self::UsedSpaceCauses(_) => used_space_causes::SCHEMA,
            Self::Writers(_) => writers::SCHEMA,
        }
    }

    /// Returns the further columns that nodes may ask each other for, but that SQL cannot name.
    pub fn internal_columns(&self) -> &'static [Column] {
        match self {
            Self::FileSystems(_) => file_systems::INTERNAL_COLUMNS,
            _ => &[],
        }
    }

    /// Returns which file systems the source covers, if each of its rows is about one of them.
    pub fn file_system_selection(&self) -> Option<FileSystemSelection> {
        match self {
            Self::FileSystems(selection)
            | Self::FileSystemHistory(selection)
            | Self::UsedSpaceCauses(selection) => Some(*selection),
            _ => None,
        }
    }

    /// Returns the columns of `SELECT *`.
    pub fn wildcard_columns(&self) -> &'static [Column] {
        match self {
            Self::Entries(_) => entries::STAT_COLUMNS,
            _ => self.schema(),
        }
    }

    /// Returns whether the rows are records about a machine's disks. They are not directory entries,
    /// so they do not depend on its roots, and no summary describes them.
    pub fn yields_records(&self) -> bool {
        matches!(
            self,
            Self::FileSystems(_)
                | Self::FileSystemHistory(_)
                | Self::UsedSpaceCauses(_)
                | Self::Writers(_)
        )
    }

    /// Returns the table whose rows this source selects from or summarizes.
    pub fn table(&self) -> Table {
        match self {
            Self::Entries(EntryKinds::Files) | Self::NearestFiles(_) | Self::XmlElements(_) => {
                Table::Files
            }
            Self::Entries(EntryKinds::Dirs) => Table::Dirs,
            Self::Entries(EntryKinds::All) | Self::Growth(_) => Table::Entries,
            Self::Objects => Table::Objects,
            Self::FileSystems(_) => Table::FileSystems,
            Self::FileSystemHistory(_) => Table::FileSystemHistory,
            Self::UsedSpaceCauses(_) => Table::UsedSpaceCauses,
            Self::Writers(_) => Table::Writers,
        }
    }
}

/// A table that SQL can name after `FROM`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Files,
    Dirs,
    Entries,
    Objects,
    FileSystems,
    FileSystemHistory,
    UsedSpaceCauses,
    Writers,
}

impl Table {
    /// Every table, with its name in SQL and on the wire.
    pub const NAMES: [(Self, &str); 8] = [
        (Self::Files, "files"),
        (Self::Dirs, "dirs"),
        (Self::Entries, "entries"),
        (Self::Objects, "objects"),
        (Self::FileSystems, "filesystems"),
        (Self::FileSystemHistory, "filesystem_history"),
        (Self::UsedSpaceCauses, "used_space"),
        (Self::Writers, "writers"),
    ];

    /// Returns the source that yields the rows of this table.
    pub fn source(self) -> Source {
        match self {
            Self::Objects => Source::Objects,
            Self::FileSystems => Source::FileSystems(FileSystemSelection::default()),
            Self::FileSystemHistory => Source::FileSystemHistory(FileSystemSelection::default()),
            Self::UsedSpaceCauses => Source::UsedSpaceCauses(FileSystemSelection::default()),
            Self::Writers => Source::Writers(WritersSource::default()),
            Self::Files | Self::Dirs | Self::Entries => Source::Entries(self.entry_kinds()),
        }
    }

    /// Returns the kinds of entries that are rows of this table. An object counts as a file.
    pub fn entry_kinds(self) -> EntryKinds {
        match self {
            Self::Files | Self::Objects => EntryKinds::Files,
            Self::Dirs => EntryKinds::Dirs,
            Self::Entries
            | Self::FileSystems
            | Self::FileSystemHistory
            | Self::UsedSpaceCauses
            | Self::Writers => EntryKinds::All,
        }
    }
}
