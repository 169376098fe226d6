//! Who is in an answer, who is not, and what it cost.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AnswerStatus {
    Answered,
    /// The answer is whole without it.
    Skipped,
    /// It fell silent, or ran out of time before it had anything to say. In a running estimate,
    /// it has yet to report.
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

/// What one node counted under an outermost row of `du` or `growth`. No row above it includes this.
#[derive(Clone, Debug, PartialEq)]
pub struct RootTotal {
    pub path: Vec<u8>,
    pub bytes: i64,
    pub files: i64,
}

/// How far back the growth of one root or `PATH` counts.
#[derive(Clone, Debug, PartialEq)]
pub struct RootPeriod {
    pub path: Vec<u8>,
    pub period: Duration,
}

/// A query's path on a file system below a root, which other nodes may have too. Unless it has been
/// read, the node that was asked chooses who reads it.
#[derive(Clone, Debug, PartialEq)]
pub struct MountOffer {
    /// The path as the query spells it, and its position in the plan.
    pub path: Vec<u8>,
    pub position: u32,
    /// Whether this node has read it already, as it does with a disk of its own.
    pub is_read: bool,
    /// The root that the file system is mounted below.
    pub root: Vec<u8>,
    /// The mount, encoded as the provenance of a root is in a member record.
    pub mount: Vec<u8>,
    /// The way down from the mount point to the path.
    pub relative: Vec<u8>,
}

impl MountOffer {
    /// What the answer says if nobody takes the offer up, as a node of an earlier version does not.
    pub fn to_problem(&self) -> PathProblem {
        let reason = "it is on a file system that other nodes may count too; make it a \
                      root, or ask one node with --node";
        PathProblem { path: self.path.clone(), reason: reason.into() }
    }
}

/// How old the catalogs behind an answer are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CatalogAge {
    pub age: Duration,
    /// For changes that raise no event.
    pub since_scan: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeReport {
    pub name: String,
    /// The node's key. Nodes may differ for a moment on a name, but not on this.
    pub key: [u8; 32],
    pub status: AnswerStatus,
    /// Why it did not answer.
    pub reason: Option<String>,
    /// How many directories could not be read.
    pub unreadable: u64,
    /// How many XML documents were malformed. The answer is whole without them.
    pub malformed: u64,
    /// The first [`Self::MAX_PROBLEMS`] of both, in order of their paths.
    pub problems: Vec<PathProblem>,
    /// Paths on a shared file system that were left to another node.
    pub deferred: Vec<Vec<u8>>,
    /// `None` if all was read live. For a node that was skipped, that of its summary.
    pub catalog_age: Option<CatalogAge>,
    /// For growth: how far back it counts, which is the longest of `root_periods`.
    pub period: Option<Duration>,
    pub root_periods: Vec<RootPeriod>,
    /// For `du` and `growth` by directory.
    pub root_totals: Vec<RootTotal>,
    /// The mounts and snapshots that the query reaches but no root covers, in order of their
    /// paths. They do not make an answer incomplete.
    pub not_entered: Vec<PathProblem>,
    /// How many more there are, which `not_entered` had no room for.
    pub not_entered_unnamed: u64,
    /// Whole sentences about why this node's part may mislead, each given once.
    pub warnings: Vec<String>,
    /// Each that is unread also counts as a problem, until the node that was asked has dealt with it.
    pub offers: Vec<MountOffer>,
}

impl NodeReport {
    pub const MAX_PROBLEMS: usize = 20;
    pub const MAX_NOT_ENTERED: usize = 10_000;
    /// The reason for a node that took the query, but whose time was up before it began.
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

    /// Whether the answer needed this node, and lacks it.
    pub fn is_missing(&self) -> bool {
        self.status > AnswerStatus::Skipped
    }

    pub fn is_complete(&self) -> bool {
        !self.is_missing() && self.unreadable == 0
    }

    /// Whether the node gave up waiting for one of its file systems.
    pub(super) fn has_hung_file_system(&self) -> bool {
        self.problems.iter().any(|problem| problem.reason == PathProblem::NOT_RESPONDING)
    }

    /// Notes that the growth under `path` counts from `period` ago.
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
        self.problems.insert(self.problems.partition_point(|held| *held < problem), problem);
        self.problems.truncate(Self::MAX_PROBLEMS);
    }

    /// Names a mount or snapshot that was left out. A path keeps the first of its reasons in
    /// alphabetical order, so that the order of merging does not matter.
    pub fn add_not_entered(&mut self, place: PathProblem) {
        match self.not_entered.binary_search_by(|held| held.path.cmp(&place.path)) {
            Ok(position) if place < self.not_entered[position] => {
                self.not_entered[position] = place
            }
            Ok(_) => {}
            Err(position) => self.not_entered.insert(position, place),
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

    /// Notes that a catalog of this age has a part in the answer.
    pub fn add_catalog_age(&mut self, other: CatalogAge) {
        let CatalogAge { age, since_scan } = self.catalog_age.unwrap_or(other);
        self.catalog_age = Some(CatalogAge {
            age: age.max(other.age),
            since_scan: since_scan.max(other.since_scan),
        });
    }

    /// Adds another part of the same node's work.
    pub fn merge(&mut self, other: Self) {
        // One that answered for some part was not skipped.
        let gravity = |status| (status != AnswerStatus::Skipped, status);
        if gravity(other.status) > gravity(self.status) {
            (self.status, self.reason) = (other.status, other.reason);
        }
        self.unreadable = self.unreadable.saturating_add(other.unreadable);
        self.malformed = self.malformed.saturating_add(other.malformed);
        other.problems.into_iter().for_each(|problem| self.list_problem(problem));
        self.deferred.extend(other.deferred);
        self.offers.extend(other.offers);
        other.catalog_age.into_iter().for_each(|recency| self.add_catalog_age(recency));
        self.period = self.period.max(other.period);
        self.root_periods.extend(other.root_periods);
        self.root_totals.extend(other.root_totals);
        self.not_entered_unnamed =
            self.not_entered_unnamed.saturating_add(other.not_entered_unnamed);
        for place in other.not_entered {
            self.add_not_entered(place);
        }
        for warning in other.warnings {
            self.add_warning(warning);
        }
    }
}

/// What one node did about one branch.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteHop {
    pub from: String,
    pub to: String,
    pub kind: HopKind,
    /// How many nodes the branch had to answer for.
    pub nodes: u32,
    /// Why it was skipped, or how it failed.
    pub reason: String,
    /// How many hops came before it. Each is followed by those that it led to.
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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueryCost {
    pub dirs_read: u64,
    /// Entries of any kind whose attributes were fetched.
    pub files_statted: u64,
    pub nodes_asked: u32,
    /// The longest chain of peers that the plan went through.
    pub hops: u32,
    /// How far a sample has come, in entries, and how far it expects a whole scan to go.
    pub work_done: u64,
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
