//! Collects the causes of one file system's used space, and the checks that could not be made.

use std::cmp::Reverse;
use std::io;

use super::total::Total;
use crate::engine::walk::describe_io_error;
use crate::query::QueryCost;

/// A reason why space is in use. The rows of an explanation come in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Files,
    DeletedOpen,
    UnderMount,
    NotCovered,
    Snapshots,
    Shared,
    Metadata,
    Unexplained,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Self::Files => "files",
            Self::NotCovered => "not-covered",
            Self::DeletedOpen => "deleted-open",
            Self::UnderMount => "under-mount",
            Self::Snapshots => "snapshots",
            Self::Shared => "shared",
            Self::Metadata => "metadata",
            Self::Unexplained => "unexplained",
        }
    }
}

/// One row of an explanation.
pub struct CauseRow {
    pub cause: Cause,
    /// The space that the cause takes. It is negative for space that is saved.
    pub bytes: i128,
    /// What takes the space. This is bytes, because it holds the names of files and processes.
    pub detail: Vec<u8>,
    /// What to do about it. Commands are in backticks, and none of them changes any data.
    pub advice: Option<String>,
}

/// What would let a check be made.
#[derive(Clone, Copy, PartialEq)]
pub enum Remedy {
    MoreRights,
    MoreTime,
    LiveQuery,
    None,
}

/// A cause that could not be measured, or not in full.
pub struct MissedCheck {
    /// A clause that names the cause, and says why it was missed.
    pub description: String,
    pub remedy: Remedy,
}

/// The rows for one file system, which add up to its used space.
pub struct Explanation {
    pub rows: Vec<CauseRow>,
    pub is_exact: bool,
    pub cost: QueryCost,
}

/// What has been found out about one file system so far.
pub struct Findings {
    pub used_bytes: u64,
    pub missed_checks: Vec<MissedCheck>,
    pub cost: QueryCost,
    /// The number of directories whose content could not be measured.
    pub unreadable_dir_count: u64,
    rows: Vec<CauseRow>,
    has_estimate: bool,
}

impl Findings {
    pub fn new(used_bytes: u64) -> Self {
        Self {
            used_bytes,
            missed_checks: Vec::new(),
            cost: QueryCost::default(),
            unreadable_dir_count: 0,
            rows: Vec::new(),
            has_estimate: false,
        }
    }

    pub fn add(&mut self, row: CauseRow) {
        self.rows.push(row);
    }

    /// Adds a row for the total of a walk. If that is an estimate, the detail says so.
    pub fn add_total(&mut self, cause: Cause, total: Total, mut detail: Vec<u8>, advice: String) {
        self.has_estimate |= !total.is_exact();
        detail.extend(total.describe_uncertainty().bytes());
        self.add(CauseRow { cause, bytes: total.bytes.into(), detail, advice: Some(advice) });
    }

    pub fn add_missed_check(&mut self, description: impl Into<String>, remedy: Remedy) {
        let description = description.into();
        if self.missed_checks.iter().all(|missed| missed.description != description) {
            self.missed_checks.push(MissedCheck { description, remedy });
        }
    }

    /// Records that `what` could not be measured because of an error. `right` is the capability
    /// that is missing if the error is a refusal.
    pub fn add_failed_check(&mut self, what: &str, right: &str, error: &io::Error) {
        let (reason, remedy) = match error.kind() {
            io::ErrorKind::PermissionDenied => (format!("that needs {right}"), Remedy::MoreRights),
            io::ErrorKind::TimedOut => ("the time was up".into(), Remedy::MoreTime),
            _ => (describe_io_error(error), Remedy::None),
        };
        self.add_missed_check(format!("{what} could not be checked ({reason})"), remedy);
    }

    /// Returns the used space that the rows so far do not account for.
    pub fn remainder(&self) -> i128 {
        i128::from(self.used_bytes) - self.rows.iter().map(|row| row.bytes).sum::<i128>()
    }

    pub fn has_estimate(&self) -> bool {
        self.has_estimate
    }

    pub fn has_missed_check_with(&self, remedy: Remedy) -> bool {
        self.missed_checks.iter().any(|missed| missed.remedy == remedy)
    }

    pub fn into_explanation(mut self) -> Explanation {
        let is_exact = !self.has_estimate && !self.has_missed_check_with(Remedy::MoreTime);
        self.rows.sort_by_key(|row| (row.cause, Reverse(row.bytes.abs())));
        Explanation { rows: self.rows, is_exact, cost: self.cost }
    }
}
