//! The content of a screen once it has been loaded: its rows, and how far they can be trusted.

use std::time::Duration;

use jiff::Timestamp;

use super::place::{Disk, Filter, Selection};
use crate::query::{Answer, ConfidenceInterval, NodeReport, QueryCost};

/// The most subdirectories, files or groups that one screen lists.
pub const MAX_LISTED_ROWS: usize = 10_000;

/// The rows of one screen.
pub struct Listing {
    pub rows: Vec<Row>,
    /// The files that the rows divide among them. Opening a row narrows this selection.
    pub selection: Option<Selection>,
    /// The total of the whole selection, which includes any rows that were cut.
    pub total: Usage,
    /// Whether rows were left out, because there are more than [`MAX_LISTED_ROWS`].
    pub is_cut: bool,
    /// A paragraph to show above the rows.
    pub notice: Option<String>,
    /// The present figures of the disk, if the screen is about one.
    pub disk: Option<Disk>,
    pub coverage: Coverage,
}

impl Listing {
    /// Returns a listing whose total is the sum of its rows.
    pub fn new(rows: Vec<Row>, selection: Option<Selection>, coverage: Coverage) -> Self {
        let mut total = Usage::default();
        for row in &rows {
            total.add(&row.usage);
        }
        Self { rows, selection, total, is_cut: false, notice: None, disk: None, coverage }
    }
}

/// One line of a listing.
#[derive(Clone)]
pub struct Row {
    /// The row's name, which may hold any bytes.
    pub label: Vec<u8>,
    pub subject: Subject,
    /// The node that the row is about, if it is about only one of several.
    pub node: Option<String>,
    pub usage: Usage,
    pub flag: Option<RowFlag>,
    /// A few words to show after the name.
    pub note: Option<String>,
}

impl Row {
    pub fn new(label: impl Into<Vec<u8>>, subject: Subject, usage: Usage) -> Self {
        Self { label: label.into(), subject, node: None, usage, flag: None, note: None }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.subject, Subject::Directory(_))
    }

    /// Returns the part of `selection` that this row stands for, if it stands for files.
    pub fn narrow(&self, selection: &Selection) -> Option<Selection> {
        let mut narrowed = match &self.subject {
            Subject::Directory(path) => selection.with_path(path),
            Subject::File(file) => selection.with_path(&file.path),
            Subject::Group(_) | Subject::Node | Subject::WholeSelection => selection.clone(),
            Subject::Disk(_) | Subject::Cause(_) | Subject::Remainder => return None,
        };
        if let Subject::Group(filter) = &self.subject
            && !narrowed.filters.contains(filter)
        {
            narrowed.filters.push(Filter::clone(filter));
        }
        if let Some(node) = &self.node {
            narrowed.nodes = vec![node.clone()];
        }
        Some(narrowed)
    }
}

/// What a row stands for.
#[derive(Clone)]
pub enum Subject {
    /// A directory, with its absolute path.
    Directory(Vec<u8>),
    /// Any entry that is not a directory.
    File(Box<FileDetails>),
    /// The files of one owner, type or age.
    Group(Box<Filter>),
    /// The files on the row's node.
    Node,
    /// All files of the listing's selection. This is the way from the disks to the roots.
    WholeSelection,
    Disk(Box<Disk>),
    Cause(Box<CauseDetails>),
    /// The part of a total that no other row accounts for. It cannot be opened.
    Remainder,
}

/// The attributes of a file. If several nodes have the path, the sizes are their sums.
#[derive(Clone)]
pub struct FileDetails {
    pub path: Vec<u8>,
    pub kind: Vec<u8>,
    pub apparent_bytes: f64,
    pub allocated_bytes: f64,
    pub uids: Vec<u32>,
    pub nodes: Vec<String>,
}

/// What `glance df --why` says about one cause.
#[derive(Clone)]
pub struct CauseDetails {
    pub detail: Vec<u8>,
    pub advice: Vec<u8>,
}

/// The figures of a row. A figure is `None` if it is not known.
#[derive(Clone, Default)]
pub struct Usage {
    pub bytes: Option<f64>,
    pub files: Option<f64>,
    /// The latest modification time, in nanoseconds since 1970.
    pub mtime: Option<f64>,
    /// The confidence interval of `bytes`, if that was estimated from a sample.
    pub bytes_interval: Option<ConfidenceInterval>,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        let sum = |a: Option<f64>, b: Option<f64>| a.into_iter().chain(b).reduce(|a, b| a + b);
        self.bytes = sum(self.bytes, other.bytes);
        self.files = sum(self.files, other.files);
        self.mtime = self.mtime.into_iter().chain(other.mtime).reduce(f64::max);
    }
}

/// The marks that ncdu puts before a row.
#[derive(Clone, Copy, PartialEq)]
pub enum RowFlag {
    /// The directory could not be read, or the node did not answer.
    Unreadable,
    UnreadableBelow,
    /// The row is a mount or a snapshot that the totals leave out.
    NotEntered,
    /// The row is neither a regular file nor a directory.
    SpecialFile,
    HardLinked,
}

impl RowFlag {
    pub fn symbol(self) -> char {
        match self {
            Self::Unreadable => '!',
            Self::UnreadableBelow => '.',
            Self::NotEntered => '>',
            Self::SpecialFile => '@',
            Self::HardLinked => 'H',
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Unreadable => "could not be read, or did not answer",
            Self::UnreadableBelow => "something within it could not be read",
            Self::NotEntered => "a mount or snapshot that is not counted here",
            Self::SpecialFile => "neither a regular file nor a directory",
            Self::HardLinked => "has several names; totals count it once",
        }
    }
}

/// Says who contributed to a listing, how exactly and when.
#[derive(Clone)]
pub struct Coverage {
    /// False for a running estimate.
    pub is_exact: bool,
    pub node_reports: Vec<NodeReport>,
    pub cost: QueryCost,
    pub read_at: Timestamp,
    /// The period that was asked for, if the listing shows growth.
    pub growth_period: Option<Duration>,
    /// If the listing shows the causes of used space, what it says about those that were not checked.
    pub unexplained_detail: Option<Vec<u8>>,
}

impl Coverage {
    /// Returns the coverage of an answer that has just arrived.
    pub fn of_answer(answer: &Answer) -> Self {
        Self {
            is_exact: answer.is_exact,
            node_reports: answer.node_reports.clone(),
            cost: answer.cost,
            read_at: Timestamp::now(),
            growth_period: None,
            unexplained_detail: None,
        }
    }

    /// Allows for a second answer on the same screen. A node that it lacks counts as missing.
    pub fn include_gaps_of(&mut self, other: &Answer) {
        self.is_exact &= other.is_exact;
        for missing in other.node_reports.iter().filter(|report| report.is_missing()) {
            self.node_reports.retain(|report| report.node_name != missing.node_name);
            self.node_reports.push(missing.clone());
        }
    }

    pub fn is_complete(&self) -> bool {
        self.node_reports.iter().all(NodeReport::is_complete)
    }
}
