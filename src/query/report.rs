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
    pub const HUNG_FILE_SYSTEM_REASON: &str = "the file system is not responding";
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
pub struct RootGrowthPeriod {
    pub path: Vec<u8>,
    pub period: Duration,
}

/// A node's offer to read a query path that is on a file system mounted below a root, which other
/// nodes may also have mounted.
///
/// Unless the node has already read the path, the coordinator chooses one of the offering nodes to
/// read it, so that it is counted once.
#[derive(Clone, Debug, PartialEq)]
pub struct SharedMountReadOffer {
    /// The path as the query spells it.
    pub path: Vec<u8>,
    /// The index of the path in the plan's list of paths.
    pub plan_path_index: u32,
    /// Whether the node has already read the path, as it does when the file system is on a local
    /// disk.
    pub is_already_read: bool,
    /// The root that the file system is mounted below.
    pub enclosing_root: Vec<u8>,
    /// The identity of the mount: a `RootProvenance`, which says where its files come from, encoded
    /// in postcard.
    pub encoded_mount_identity: Vec<u8>,
    /// The path relative to the mount point.
    pub path_below_mount_point: Vec<u8>,
}

impl SharedMountReadOffer {
    /// Returns the problem to report if no node is chosen to read the path, which happens when the
    /// coordinator runs an earlier version.
    pub fn to_unassigned_path_problem(&self) -> PathProblem {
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
    pub time_since_full_scan: Duration,
}

/// What one node contributed to an answer, and what it could not read.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeReport {
    pub node_name: String,
    /// The node's public key. Nodes may briefly disagree about a node's name, but never about its
    /// key.
    pub public_key: [u8; 32],
    pub status: AnswerStatus,
    /// The reason that the node did not answer, if it did not.
    pub no_answer_reason: Option<String>,
    /// How many directories could not be read.
    pub unreadable_dir_count: u64,
    /// How many XML documents were malformed. They do not make the answer incomplete.
    pub malformed_xml_count: u64,
    /// The first [`Self::MAX_LISTED_PROBLEMS`] unreadable directories and malformed documents, sorted by
    /// path.
    pub listed_path_problems: Vec<PathProblem>,
    /// The paths on a shared file system that this node left for another node to read.
    pub paths_left_to_other_nodes: Vec<Vec<u8>>,
    /// The age of the catalogs that were read, or `None` if everything was read from disk. For a
    /// skipped node, it is the age of the node's summary.
    pub catalog_age: Option<CatalogAge>,
    /// In a growth query, the longest of the periods in `root_growth_periods`.
    pub longest_growth_period: Option<Duration>,
    pub root_growth_periods: Vec<RootGrowthPeriod>,
    /// The totals under each root, for `du` and `growth` when they group by directory.
    pub root_totals: Vec<RootTotal>,
    /// The mounts and snapshots that the query reaches but no root covers, in order of their
    /// paths. They do not make an answer incomplete.
    pub skipped_mounts: Vec<PathProblem>,
    /// How many more mounts and snapshots were not entered, beyond those listed in `skipped_mounts`.
    pub unlisted_skipped_mount_count: u64,
    /// Distinct sentences that tell the user why this node's part of the answer may be misleading.
    pub warnings: Vec<String>,
    /// The paths on shared mounts that this node offers to read. Each unread one also counts as a
    /// problem until the coordinator has assigned it to a node.
    pub shared_mount_read_offers: Vec<SharedMountReadOffer>,
}

impl NodeReport {
    pub const MAX_LISTED_PROBLEMS: usize = 20;
    pub const MAX_LISTED_SKIPPED_MOUNTS: usize = 10_000;
    /// The reason given for a node that accepted the query, but timed out before it began reading.
    pub const TIMED_OUT_BEFORE_READING_REASON: &str = "the time was up before it had read anything";

    pub fn for_answering_node(name: &str) -> Self {
        Self {
            node_name: name.into(),
            public_key: [0; 32],
            status: AnswerStatus::Answered,
            no_answer_reason: None,
            unreadable_dir_count: 0,
            malformed_xml_count: 0,
            listed_path_problems: Vec::new(),
            paths_left_to_other_nodes: Vec::new(),
            catalog_age: None,
            longest_growth_period: None,
            root_growth_periods: Vec::new(),
            root_totals: Vec::new(),
            skipped_mounts: Vec::new(),
            unlisted_skipped_mount_count: 0,
            warnings: Vec::new(),
            shared_mount_read_offers: Vec::new(),
        }
    }

    pub fn for_node_without_answer(
        name: &str,
        status: AnswerStatus,
        reason: impl Into<String>,
    ) -> Self {
        Self { status, no_answer_reason: Some(reason.into()), ..Self::for_answering_node(name) }
    }

    /// Returns whether the answer needed this node, but the node did not answer.
    pub fn is_missing(&self) -> bool {
        self.status > AnswerStatus::Skipped
    }

    pub fn is_complete(&self) -> bool {
        !self.is_missing() && self.unreadable_dir_count == 0
    }

    /// Returns whether the node gave up waiting for one of its file systems.
    pub(super) fn has_hung_file_system(&self) -> bool {
        self.listed_path_problems
            .iter()
            .any(|problem| problem.reason == PathProblem::HUNG_FILE_SYSTEM_REASON)
    }

    /// Records that the growth under `path` was measured over the last `period`.
    pub fn add_growth_period(&mut self, path: Vec<u8>, period: Duration) {
        self.longest_growth_period = self.longest_growth_period.max(Some(period));
        self.root_growth_periods.push(RootGrowthPeriod { path, period });
    }

    pub fn add_unreadable_path(&mut self, problem: PathProblem) {
        self.unreadable_dir_count += 1;
        self.insert_into_problem_list(problem);
    }

    pub fn add_malformed_xml(&mut self, problem: PathProblem) {
        self.malformed_xml_count += 1;
        self.insert_into_problem_list(problem);
    }

    fn insert_into_problem_list(&mut self, problem: PathProblem) {
        let position = self.listed_path_problems.partition_point(|existing| *existing < problem);
        self.listed_path_problems.insert(position, problem);
        self.listed_path_problems.truncate(Self::MAX_LISTED_PROBLEMS);
    }

    /// Records a mount or snapshot that was not entered. If a path has several reasons, the first
    /// in alphabetical order is kept, so that the order of merging does not matter.
    pub fn add_skipped_mount(&mut self, problem: PathProblem) {
        match self.skipped_mounts.binary_search_by(|existing| existing.path.cmp(&problem.path)) {
            Ok(position) if problem < self.skipped_mounts[position] => {
                self.skipped_mounts[position] = problem
            }
            Ok(_) => {}
            Err(position) => self.skipped_mounts.insert(position, problem),
        }
        self.truncate_skipped_mounts(Self::MAX_LISTED_SKIPPED_MOUNTS);
    }

    /// Keeps the first `count` names in `skipped_mounts`, and only counts the rest.
    pub fn truncate_skipped_mounts(&mut self, count: usize) {
        let dropped = self.skipped_mounts.len().saturating_sub(count);
        self.skipped_mounts.truncate(count);
        self.unlisted_skipped_mount_count =
            self.unlisted_skipped_mount_count.saturating_add(dropped as u64);
    }

    pub fn add_warning(&mut self, warning: String) {
        if let Err(position) = self.warnings.binary_search(&warning) {
            self.warnings.insert(position, warning);
        }
    }

    /// Records that a catalog of this age contributed to the answer. The report keeps the greatest
    /// age.
    pub fn add_catalog_age(&mut self, other: CatalogAge) {
        let CatalogAge { age, time_since_full_scan: since_scan } =
            self.catalog_age.unwrap_or(other);
        self.catalog_age = Some(CatalogAge {
            age: age.max(other.age),
            time_since_full_scan: since_scan.max(other.time_since_full_scan),
        });
    }

    /// Merges in a report on another part of the same node's work.
    pub fn merge(&mut self, other: Self) {
        // The worse status wins, except that a node which answered for any part does not count as
        // skipped.
        let severity = |status| (status != AnswerStatus::Skipped, status);
        if severity(other.status) > severity(self.status) {
            self.status = other.status;
            self.no_answer_reason = other.no_answer_reason;
        }
        self.unreadable_dir_count =
            self.unreadable_dir_count.saturating_add(other.unreadable_dir_count);
        self.malformed_xml_count =
            self.malformed_xml_count.saturating_add(other.malformed_xml_count);
        for problem in other.listed_path_problems {
            self.insert_into_problem_list(problem);
        }
        self.paths_left_to_other_nodes.extend(other.paths_left_to_other_nodes);
        self.shared_mount_read_offers.extend(other.shared_mount_read_offers);
        if let Some(age) = other.catalog_age {
            self.add_catalog_age(age);
        }
        self.longest_growth_period = self.longest_growth_period.max(other.longest_growth_period);
        self.root_growth_periods.extend(other.root_growth_periods);
        self.root_totals.extend(other.root_totals);
        self.unlisted_skipped_mount_count =
            self.unlisted_skipped_mount_count.saturating_add(other.unlisted_skipped_mount_count);
        for problem in other.skipped_mounts {
            self.add_skipped_mount(problem);
        }
        for warning in other.warnings {
            self.add_warning(warning);
        }
    }
}

/// One step of a query's route: a node asked, skipped or failed to reach one branch of the
/// hierarchy.
#[derive(Clone, Debug, PartialEq)]
pub struct FanOutHop {
    pub from: String,
    pub to: String,
    pub outcome: HopOutcome,
    /// How many nodes the branch was responsible for.
    pub branch_node_count: u32,
    /// The reason that the branch was skipped or failed.
    pub skip_or_failure_reason: String,
    /// The number of hops between the coordinator and this one. A route lists each hop directly
    /// before the hops that it led to.
    pub hops_from_coordinator: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HopOutcome {
    Asked,
    Skipped,
    Failed,
}

impl HopOutcome {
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
    pub longest_forwarding_chain: u32,
    /// The progress of sampling, as a number of entries.
    pub sampling_entries_done: u64,
    /// The value that `sampling_entries_done` is expected to reach if everything is read.
    pub sampling_entries_expected: u64,
}

impl QueryCost {
    pub fn merge(&mut self, other: Self) {
        self.dirs_read = self.dirs_read.saturating_add(other.dirs_read);
        self.files_statted = self.files_statted.saturating_add(other.files_statted);
        self.nodes_asked = self.nodes_asked.saturating_add(other.nodes_asked);
        self.sampling_entries_done =
            self.sampling_entries_done.saturating_add(other.sampling_entries_done);
        self.sampling_entries_expected =
            self.sampling_entries_expected.saturating_add(other.sampling_entries_expected);
        self.longest_forwarding_chain =
            self.longest_forwarding_chain.max(other.longest_forwarding_chain);
    }
}
