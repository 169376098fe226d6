//! The metadata of an answer: which nodes took part, what they could not read, which route the
//! query took, and what it cost.

use std::time::Duration;

/// Whether a node contributed to the answer of a query, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AnswerStatus {
    Answered,
    /// The node was not asked, because the answer is complete without it.
    Skipped,
    /// The node stopped responding, or ran out of time before it had any result. In a running
    /// estimate, this means that the node has not reported yet.
    TimedOut,
    Unreachable,
}

impl AnswerStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Answered => "answered",
            Self::Skipped => "skipped",
            Self::TimedOut => "timed-out",
            Self::Unreachable => "unreachable",
        }
    }
}

/// A path that could not be read, or was not entered, and why.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PathProblem {
    pub path: Vec<u8>,
    pub reason: String,
}

impl PathProblem {
    pub const NOT_RESPONDING: &str = "the file system is not responding";
}

/// The bytes and files that one node counted under a top-level row of `du` or `growth`. The rows of
/// enclosing directories do not include them.
#[derive(Clone, Debug, PartialEq)]
pub struct RootTotal {
    pub path: Vec<u8>,
    pub bytes: i64,
    pub files: i64,
}

/// The period over which growth was measured, for one root or one path of the query.
#[derive(Clone, Debug, PartialEq)]
pub struct RootPeriod {
    pub path: Vec<u8>,
    pub period: Duration,
}

/// A node's offer to read a query path that is on a file system mounted below a root, which other
/// nodes may also have mounted.
///
/// Unless the node has already read the path, the coordinator chooses one of the offering nodes to
/// read it, so that it is counted once.
#[derive(Clone, Debug, PartialEq)]
pub struct MountOffer {
    /// The path as the query spells it.
    pub path: Vec<u8>,
    /// The index of the path in the plan's list of paths.
    pub position: u32,
    /// Whether the node has already read the path, as it does when the file system is on a local
    /// disk.
    pub is_read: bool,
    /// The root that the file system is mounted below.
    pub root: Vec<u8>,
    /// The identity of the mount: a `RootProvenance`, which says where its files come from, encoded
    /// in postcard.
    pub mount: Vec<u8>,
    /// The path relative to the mount point.
    pub relative: Vec<u8>,
}

impl MountOffer {
    /// Returns the problem to report if no node is chosen to read the path, which happens when the
    /// coordinator runs an earlier version.
    pub fn to_problem(&self) -> PathProblem {
        let reason = "it is on a file system that other nodes may count too; make it a \
                      root, or ask one node with --node";
        PathProblem { path: self.path.clone(), reason: reason.into() }
    }
}

/// How stale the catalogs that an answer was read from may be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CatalogAge {
    pub age: Duration,
    /// The time since the last full scan. It bounds the staleness for changes that raise no file
    /// system event.
    pub since_scan: Duration,
}

/// What one node contributed to an answer, and what it could not read.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeReport {
    pub name: String,
    /// The node's public key. Nodes may briefly disagree about a node's name, but never about its
    /// key.
    pub key: [u8; 32],
    pub status: AnswerStatus,
    /// The reason that the node did not answer, if it did not.
    pub reason: Option<String>,
    /// How many directories could not be read.
    pub unreadable: u64,
    /// How many XML documents were malformed. They do not make the answer incomplete.
    pub malformed: u64,
    /// The first [`Self::MAX_PROBLEMS`] unreadable directories and malformed documents, sorted by
    /// path.
    pub problems: Vec<PathProblem>,
    /// The paths on a shared file system that this node left for another node to read.
    pub deferred: Vec<Vec<u8>>,
    /// The age of the catalogs that were read, or `None` if everything was read from disk. For a
    /// skipped node, it is the age of the node's summary.
    pub catalog_age: Option<CatalogAge>,
    /// In a growth query, the longest of the periods in `root_periods`.
    pub period: Option<Duration>,
    pub root_periods: Vec<RootPeriod>,
    /// The totals under each root, for `du` and `growth` when they group by directory.
    pub root_totals: Vec<RootTotal>,
    /// The mounts and snapshots that the query reaches but no root covers, in order of their
    /// paths. They do not make an answer incomplete.
    pub not_entered: Vec<PathProblem>,
    /// How many more mounts and snapshots were not entered, beyond those listed in `not_entered`.
    pub not_entered_unnamed: u64,
    /// Distinct sentences that tell the user why this node's part of the answer may be misleading.
    pub warnings: Vec<String>,
    /// The paths on shared mounts that this node offers to read. Each unread one also counts as a
    /// problem until the coordinator has assigned it to a node.
    pub offers: Vec<MountOffer>,
}

impl NodeReport {
    pub const MAX_PROBLEMS: usize = 20;
    pub const MAX_NOT_ENTERED: usize = 10_000;
    /// The reason given for a node that accepted the query, but timed out before it began reading.
    pub const READ_NOTHING: &str = "the time was up before it had read anything";

    pub fn answered(name: &str) -> Self {
        Self {
            name: name.into(),
            key: [0; 32],
            status: AnswerStatus::Answered,
            reason: None,
            unreadable: 0,
            malformed: 0,
            problems: Vec::new(),
            deferred: Vec::new(),
            catalog_age: None,
            period: None,
            root_periods: Vec::new(),
            root_totals: Vec::new(),
            not_entered: Vec::new(),
            not_entered_unnamed: 0,
            warnings: Vec::new(),
            offers: Vec::new(),
        }
    }

    pub fn missing(name: &str, status: AnswerStatus, reason: impl Into<String>) -> Self {
        Self { status, reason: Some(reason.into()), ..Self::answered(name) }
    }

    /// Returns whether the answer needed this node, but the node did not answer.
    pub fn is_missing(&self) -> bool {
        self.status > AnswerStatus::Skipped
    }

    pub fn is_complete(&self) -> bool {
        !self.is_missing() && self.unreadable == 0
    }

    /// Returns whether the node gave up waiting for one of its file systems.
    pub(super) fn has_hung_file_system(&self) -> bool {
        self.problems.iter().any(|problem| problem.reason == PathProblem::NOT_RESPONDING)
    }

    /// Records that the growth under `path` was measured over the last `period`.
    pub fn add_period(&mut self, path: Vec<u8>, period: Duration) {
        self.period = self.period.max(Some(period));
        self.root_periods.push(RootPeriod { path, period });
    }

    pub fn add_problem(&mut self, problem: PathProblem) {
        self.unreadable += 1;
        self.list_problem(problem);
    }

    pub fn add_malformed(&mut self, problem: PathProblem) {
        self.malformed += 1;
        self.list_problem(problem);
    }

    fn list_problem(&mut self, problem: PathProblem) {
        let position = self.problems.partition_point(|existing| *existing < problem);
        self.problems.insert(position, problem);
        self.problems.truncate(Self::MAX_PROBLEMS);
    }

    /// Records a mount or snapshot that was not entered. If a path has several reasons, the first
    /// in alphabetical order is kept, so that the order of merging does not matter.
    pub fn add_not_entered(&mut self, problem: PathProblem) {
        match self.not_entered.binary_search_by(|existing| existing.path.cmp(&problem.path)) {
            Ok(position) if problem < self.not_entered[position] => {
                self.not_entered[position] = problem
            }
            Ok(_) => {}
            Err(position) => self.not_entered.insert(position, problem),
        }
        self.truncate_not_entered(Self::MAX_NOT_ENTERED);
    }

    /// Keeps the first `count` names in `not_entered`, and only counts the rest.
    pub fn truncate_not_entered(&mut self, count: usize) {
        let dropped = self.not_entered.len().saturating_sub(count);
        self.not_entered.truncate(count);
        self.not_entered_unnamed = self.not_entered_unnamed.saturating_add(dropped as u64);
    }

    pub fn add_warning(&mut self, warning: String) {
        if let Err(position) = self.warnings.binary_search(&warning) {
            self.warnings.insert(position, warning);
        }
    }

    /// Records that a catalog of this age contributed to the answer. The report keeps the greatest
    /// age.
    pub fn add_catalog_age(&mut self, other: CatalogAge) {
        let CatalogAge { age, since_scan } = self.catalog_age.unwrap_or(other);
        self.catalog_age = Some(CatalogAge {
            age: age.max(other.age),
            since_scan: since_scan.max(other.since_scan),
        });
    }

    /// Merges in a report on another part of the same node's work.
    pub fn merge(&mut self, other: Self) {
        // The worse status wins, except that a node which answered for any part does not count as
        // skipped.
        let severity = |status| (status != AnswerStatus::Skipped, status);
        if severity(other.status) > severity(self.status) {
            self.status = other.status;
            self.reason = other.reason;
        }
        self.unreadable = self.unreadable.saturating_add(other.unreadable);
        self.malformed = self.malformed.saturating_add(other.malformed);
        for problem in other.problems {
            self.list_problem(problem);
        }
        self.deferred.extend(other.deferred);
        self.offers.extend(other.offers);
        if let Some(age) = other.catalog_age {
            self.add_catalog_age(age);
        }
        self.period = self.period.max(other.period);
        self.root_periods.extend(other.root_periods);
        self.root_totals.extend(other.root_totals);
        self.not_entered_unnamed =
            self.not_entered_unnamed.saturating_add(other.not_entered_unnamed);
        for problem in other.not_entered {
            self.add_not_entered(problem);
        }
        for warning in other.warnings {
            self.add_warning(warning);
        }
    }
}

/// One step of a query's route: a node asked, skipped or failed to reach one branch of the
/// hierarchy.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteHop {
    pub from: String,
    pub to: String,
    pub kind: HopKind,
    /// How many nodes the branch was responsible for.
    pub nodes: u32,
    /// The reason that the branch was skipped or failed.
    pub reason: String,
    /// The number of hops between the coordinator and this one. A route lists each hop directly
    /// before the hops that it led to.
    pub level: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HopKind {
    Asked,
    Skipped,
    Failed,
}

impl HopKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Asked => "asked",
            Self::Skipped => "skipped",
            Self::Failed => "failed",
        }
    }
}

/// How much work a query did.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueryCost {
    pub dirs_read: u64,
    /// How many entries, of any kind, had their attributes fetched.
    pub files_statted: u64,
    pub nodes_asked: u32,
    /// The length of the longest chain of nodes that forwarded the plan.
    pub hops: u32,
    /// The progress of sampling, as a number of entries.
    pub work_done: u64,
    /// The value that `work_done` is expected to reach if everything is read.
    pub work_expected: u64,
}

impl QueryCost {
    pub fn merge(&mut self, other: Self) {
        self.dirs_read = self.dirs_read.saturating_add(other.dirs_read);
        self.files_statted = self.files_statted.saturating_add(other.files_statted);
        self.nodes_asked = self.nodes_asked.saturating_add(other.nodes_asked);
        self.work_done = self.work_done.saturating_add(other.work_done);
        self.work_expected = self.work_expected.saturating_add(other.work_expected);
        self.hops = self.hops.max(other.hops);
    }
}
