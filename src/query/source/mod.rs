//! The sources that a plan can read its rows from, each with its schema.
//!
//! Each source has a module here that declares its parameters and its columns, and a module of the
//! same name in `engine::executor` that produces its rows. Stored objects are the exception: the
//! coordinator lists them from the object store.

mod entries;
mod growth;
mod nearest_files;
mod objects;
mod xml_elements;

pub use entries::{Column, EntryKinds, PathDetail};
pub use growth::GrowthSource;
pub use nearest_files::NearestFilesSource;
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
}

impl Source {
    /// Returns the columns that a plan over this source may use, in the order of `SELECT *`.
    pub fn schema(&self) -> &'static [Column] {
        match self {
            Self::Entries(_) => entries::SCHEMA,
            Self::Growth(_) => growth::SCHEMA,
            Self::Objects => objects::SCHEMA,
            Self::NearestFiles(_) => nearest_files::SCHEMA,
            Self::XmlElements(_) => xml_elements::SCHEMA,
        }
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
}

impl Table {
    /// Every table, with its name in SQL and on the wire.
    pub const NAMES: [(Self, &str); 4] = [
        (Self::Files, "files"),
        (Self::Dirs, "dirs"),
        (Self::Entries, "entries"),
        (Self::Objects, "objects"),
    ];

    /// Returns the source that yields the rows of this table.
    pub fn source(self) -> Source {
        match self {
            Self::Objects => Source::Objects,
            Self::Files | Self::Dirs | Self::Entries => Source::Entries(self.entry_kinds()),
        }
    }

    /// Returns the kinds of entries that are rows of this table. An object counts as a file.
    pub fn entry_kinds(self) -> EntryKinds {
        match self {
            Self::Files | Self::Objects => EntryKinds::Files,
            Self::Dirs => EntryKinds::Dirs,
            Self::Entries => EntryKinds::All,
        }
    }
}
