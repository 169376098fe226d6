//! One machine of the simulated fleet: its files, its member log and, while it runs, its hierarchy.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::base::path;
use crate::cluster::hierarchy::{Hierarchy, HierarchyAction, HierarchySettings};
use crate::cluster::membership::{
    MemberChange, MemberLog, NodeDescription, NodeId, NodeSecretKey, PublishedRoot, Roster,
};
use crate::engine::summary::{
    CountChange, CountingSummary, Summary, SummaryDelta, SummaryFreshness, for_each_entry_key,
};
use crate::query::EntryKind;

/// The absolute paths of a host's files. The directories above them are implied.
pub type FilePaths = Vec<Vec<u8>>;

/// Hosts stand at random points in a square. This is the latency along one whole side of it.
const LATENCY_PER_UNIT_DISTANCE: Duration = Duration::from_millis(10);
/// The latency between two hosts that stand at the same point.
const MIN_LATENCY: Duration = Duration::from_micros(100);

/// One machine of the simulated fleet. It has a single root directory, `/`.
pub struct FleetHost {
    pub id: NodeId,
    identity: NodeSecretKey,
    pub membership: Arc<MembershipView>,
    /// The node's state in the hierarchy, or `None` while the node is not running.
    pub hierarchy: Option<Hierarchy>,
    pub incarnation: u32,
    /// When the hierarchy is next due to be polled.
    pub next_poll_at: Option<Instant>,
    /// Whether the node has built its first summary since it started.
    pub has_built_first_summary: bool,
    /// Whether the host, while its node is down, drops connections instead of refusing them.
    pub drops_connections_while_down: bool,
    /// The host's side of a network partition. Hosts on different sides cannot reach each other.
    pub network_partition_side: u8,
    latency_coordinates: [f32; 2],
    /// The host's files and directories, each with the time at which it was created.
    pub creation_time_by_path: BTreeMap<Vec<u8>, Instant>,
    counting_summary: CountingSummary,
}

/// A member log, and the roster that follows from it.
pub struct MembershipView {
    log: MemberLog,
    pub roster: Arc<Roster>,
}

/// Lets the hosts that hold the same member records share one copy. A thousand separate copies would not
/// fit in memory.
#[derive(Default)]
pub struct MemberLogInterner(HashMap<[u8; 32], Weak<MembershipView>>);

impl MemberLogInterner {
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
        identity: NodeSecretKey,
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
            next_poll_at: None,
            has_built_first_summary: false,
            drops_connections_while_down: false,
            network_partition_side: 0,
            latency_coordinates: coordinates,
            creation_time_by_path: BTreeMap::new(),
            counting_summary: CountingSummary::default(),
        };
        for file in &files {
            host.create_file(file, now);
        }
        host
    }

    /// Returns the change with which a host of this name describes itself to the cluster.
    pub fn describe_self_change(name: String) -> MemberChange {
        let root = PublishedRoot {
            path: "/".into(),
            canonical_path: "/".into(),
            volume: None,
            reads_xml: false,
        };
        let description = NodeDescription { name, roots: vec![root], ..NodeDescription::default() };
        MemberChange::SetNodeDescription(Arc::new(description))
    }

    pub fn is_running(&self) -> bool {
        self.hierarchy.is_some()
    }

    pub fn start(&mut self, incarnation: u32, settings: HierarchySettings, now: Instant) {
        let roster = self.membership.roster.clone();
        self.hierarchy = Some(Hierarchy::new(self.id, incarnation, settings, roster, now));
        self.incarnation = incarnation;
        self.has_built_first_summary = false;
        self.next_poll_at = None;
    }

    /// Returns a copy of this host's member log, with one more change signed by this host.
    pub fn log_with_change(&self, change: &MemberChange) -> MemberLog {
        let mut log = self.membership.log.clone();
        log.sign_and_append(&self.identity, change).expect("it is short");
        log
    }

    pub fn latency_to(&self, other: &Self) -> Duration {
        let [dx, dy] =
            [0, 1].map(|axis| self.latency_coordinates[axis] - other.latency_coordinates[axis]);
        LATENCY_PER_UNIT_DISTANCE.mul_f32(dx.hypot(dy)) + MIN_LATENCY
    }

    /// Creates or deletes a file, and passes the change to the hierarchy. Directories are never deleted.
    pub fn set_file_exists(&mut self, file: &[u8], exists: bool, now: Instant) {
        if exists {
            self.create_file(file, now);
        } else if self.creation_time_by_path.remove(file).is_some() {
            self.update_summary_for_entry(file, CountChange::Remove);
        }
        if self.has_built_first_summary
            && let Some(hierarchy) = &mut self.hierarchy
        {
            let (summary, delta) = self.counting_summary.commit();
            hierarchy.set_root_directory_summary(0, summary, delta, now);
        }
    }

    /// Adds a file, and each directory above it that does not exist yet.
    fn create_file(&mut self, file: &[u8], now: Instant) {
        for levels_up in 0..path::components(file).count() as u32 {
            let entry = path::ancestor(file, levels_up);
            if self.creation_time_by_path.contains_key(entry) {
                break;
            }
            self.creation_time_by_path.insert(entry.into(), now);
            self.update_summary_for_entry(entry, CountChange::Add);
        }
    }

    fn update_summary_for_entry(&mut self, entry: &[u8], change: CountChange) {
        for_each_entry_key(entry, EntryKind::File, &mut |key| {
            self.counting_summary.update_count(key, change)
        });
    }

    /// Gives the hierarchy the whole summary, as a node does once it has read its files after a start.
    pub fn publish_first_summary(&mut self, now: Instant) {
        let (summary, _) = self.counting_summary.commit();
        let delta = SummaryDelta::between(&Summary::default(), &summary);
        if let Some(hierarchy) = &mut self.hierarchy {
            hierarchy.set_root_directory_summary(0, summary, delta, now);
        }
        self.has_built_first_summary = true;
    }

    /// Polls the hierarchy, or returns `None` if the node is not running.
    pub fn poll_hierarchy(&mut self, now: Instant) -> Option<(Vec<HierarchyAction>, Instant)> {
        let hierarchy = self.hierarchy.as_mut()?;
        if self.has_built_first_summary {
            hierarchy.set_summary_freshness(SummaryFreshness::Current(now), now);
        }
        Some(hierarchy.poll(now))
    }
}
