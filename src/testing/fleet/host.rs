//! One machine of the simulated fleet: its files, its member log and, while it runs, its hierarchy.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::base::path;
use crate::cluster::hierarchy::{Hierarchy, HierarchyAction, HierarchySettings};
use crate::cluster::membership::{
    MemberChange, MemberLog, NodeDescription, NodeId, NodeIdentity, PublishedRoot, Roster,
};
use crate::engine::summary::{
    CountChange, CountingSummary, Summary, SummaryDelta, SummaryTrust, for_each_entry_key,
};
use crate::query::EntryKind;

/// The absolute paths of a host's files. The directories above them are implied.
pub type FilePaths = Vec<Vec<u8>>;

/// Hosts stand at random points in a square. This is the latency along one whole side of it.
const LATENCY_PER_SIDE: Duration = Duration::from_millis(10);
/// The latency between two hosts that stand at the same point.
const MIN_LATENCY: Duration = Duration::from_micros(100);

/// One machine of the simulated fleet. It has a single root directory, `/`.
pub struct FleetHost {
    pub id: NodeId,
    identity: NodeIdentity,
    pub membership: Arc<MembershipView>,
    /// The node's state in the hierarchy, or `None` while the node is not running.
    pub hierarchy: Option<Hierarchy>,
    pub incarnation: u32,
    /// When the hierarchy is next due to be polled.
    pub next_wake: Option<Instant>,
    /// Whether the node has built its first summary since it started.
    pub is_summarised: bool,
    /// Whether the host, while its node is down, drops connections instead of refusing them.
    pub is_silent: bool,
    /// The host's side of a network partition. Hosts on different sides cannot reach each other.
    pub partition: u8,
    coordinates: [f32; 2],
    /// The host's files and directories, each with the time at which it was created.
    pub entries: BTreeMap<Vec<u8>, Instant>,
    summary_counts: CountingSummary,
}

/// A member log, and the roster that follows from it.
pub struct MembershipView {
    log: MemberLog,
    pub roster: Arc<Roster>,
}

/// Lets the hosts that hold the same member records share one copy. A thousand separate copies would not
/// fit in memory.
#[derive(Default)]
pub struct SharedMemberLogs(HashMap<[u8; 32], Weak<MembershipView>>);

impl SharedMemberLogs {
    /// Returns the shared copy of a log, and creates it if no host holds that log yet.
    pub fn intern(&mut self, log: MemberLog) -> Arc<MembershipView> {
        let shared = self.0.entry(log.digest()).or_default();
        if let Some(view) = shared.upgrade() {
            return view;
        }
        let view = Arc::new(MembershipView { roster: Roster::from_log(&log).into(), log });
        *shared = Arc::downgrade(&view);
        view
    }

    /// Returns the shared copy of the log that has the records of both.
    pub fn union(
        &mut self,
        one: &Arc<MembershipView>,
        other: &Arc<MembershipView>,
    ) -> Arc<MembershipView> {
        if one.log.is_superset_of(&other.log) {
            return one.clone();
        }
        if other.log.is_superset_of(&one.log) {
            return other.clone();
        }
        let mut log = one.log.clone();
        log.merge(other.log.records_except(|id| one.log.contains(id)).collect());
        self.intern(log)
    }
}

impl FleetHost {
    /// Creates a host whose node is not running yet.
    pub fn new(
        identity: NodeIdentity,
        membership: Arc<MembershipView>,
        files: FilePaths,
        coordinates: [f32; 2],
        now: Instant,
    ) -> Self {
        let mut host = Self {
            id: identity.id(),
            identity,
            membership,
            hierarchy: None,
            incarnation: 0,
            next_wake: None,
            is_summarised: false,
            is_silent: false,
            partition: 0,
            coordinates,
            entries: BTreeMap::new(),
            summary_counts: CountingSummary::default(),
        };
        for file in &files {
            host.create_file(file, now);
        }
        host
    }

    /// Returns the change with which a host of this name describes itself to the cluster.
    pub fn description(name: String) -> MemberChange {
        let root = PublishedRoot {
            path: "/".into(),
            canonical_path: "/".into(),
            volume: None,
            reads_xml: false,
        };
        let description = NodeDescription { name, roots: vec![root], ..NodeDescription::default() };
        MemberChange::Describe(Arc::new(description))
    }

    pub fn is_running(&self) -> bool {
        self.hierarchy.is_some()
    }

    pub fn start(&mut self, incarnation: u32, settings: HierarchySettings, now: Instant) {
        let roster = self.membership.roster.clone();
        self.hierarchy = Some(Hierarchy::new(self.id, incarnation, settings, roster, now));
        self.incarnation = incarnation;
        self.is_summarised = false;
        self.next_wake = None;
    }

    /// Returns a copy of this host's member log, with one more change signed by this host.
    pub fn log_with_change(&self, change: &MemberChange) -> MemberLog {
        let mut log = self.membership.log.clone();
        log.sign_and_append(&self.identity, change).expect("it is short");
        log
    }

    pub fn latency_to(&self, other: &Self) -> Duration {
        let [dx, dy] = [0, 1].map(|axis| self.coordinates[axis] - other.coordinates[axis]);
        LATENCY_PER_SIDE.mul_f32(dx.hypot(dy)) + MIN_LATENCY
    }

    /// Creates or deletes a file, and passes the change to the hierarchy. Directories are never deleted.
    pub fn set_file_exists(&mut self, file: &[u8], exists: bool, now: Instant) {
        if exists {
            self.create_file(file, now);
        } else if self.entries.remove(file).is_some() {
            self.count_entry(file, CountChange::Remove);
        }
        if self.is_summarised
            && let Some(hierarchy) = &mut self.hierarchy
        {
            let (summary, delta) = self.summary_counts.commit();
            hierarchy.set_root_summary(0, summary, delta, now);
        }
    }

    /// Adds a file, and each directory above it that does not exist yet.
    fn create_file(&mut self, file: &[u8], now: Instant) {
        for levels_up in 0..path::components(file).count() as u32 {
            let entry = path::ancestor(file, levels_up);
            if self.entries.contains_key(entry) {
                break;
            }
            self.entries.insert(entry.into(), now);
            self.count_entry(entry, CountChange::Add);
        }
    }

    fn count_entry(&mut self, entry: &[u8], change: CountChange) {
        for_each_entry_key(entry, EntryKind::File, &mut |key| {
            self.summary_counts.update_count(key, change)
        });
    }

    /// Gives the hierarchy the whole summary, as a node does once it has read its files after a start.
    pub fn publish_first_summary(&mut self, now: Instant) {
        let (summary, _) = self.summary_counts.commit();
        let delta = SummaryDelta::between(&Summary::default(), &summary);
        if let Some(hierarchy) = &mut self.hierarchy {
            hierarchy.set_root_summary(0, summary, delta, now);
        }
        self.is_summarised = true;
    }

    /// Polls the hierarchy, or returns `None` if the node is not running.
    pub fn poll(&mut self, now: Instant) -> Option<(Vec<HierarchyAction>, Instant)> {
        let hierarchy = self.hierarchy.as_mut()?;
        if self.is_summarised {
            hierarchy.set_summary_freshness(SummaryTrust::Current(now), now);
        }
        Some(hierarchy.poll(now))
    }
}
