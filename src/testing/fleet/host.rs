//! One simulated machine: its files, its member records and, while it is up, its overlay.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::base::path;
use crate::cluster::hierarchy::{Hierarchy, HierarchyAction};
use crate::cluster::membership::{
    MemberChange, MemberLog, NodeDescription, NodeId, NodeIdentity, PublishedRoot, Roster,
};
use crate::engine::summary::{
    CountChange, CountingSummary, Summary, SummaryDelta, SummaryTrust, for_each_entry_key,
};
use crate::query::EntryKind;

/// Absolute paths. The directories above them are implied.
pub type FilePaths = Vec<Vec<u8>>;

/// The time that a message takes across the square in which the hosts stand, and at the least.
const ACROSS: (Duration, Duration) = (Duration::from_millis(10), Duration::from_micros(100));

pub struct SimulatedHost {
    pub id: NodeId,
    identity: NodeIdentity,
    pub membership: Arc<MembershipView>,
    pub hierarchy: Option<Hierarchy>,
    pub incarnation: u32,
    pub next_wake: Option<Instant>,
    pub is_summarised: bool,
    pub is_silent: bool,
    /// Hosts on different sides of a partition hear nothing of each other.
    pub partition: u8,
    coordinates: [f32; 2],
    /// Each with since when it has been there.
    pub entries: BTreeMap<Vec<u8>, Instant>,
    counters: CountingSummary,
}

pub struct MembershipView {
    log: MemberLog,
    pub roster: Arc<Roster>,
}

/// Hosts that hold the same records share them, or a thousand would not fit.
#[derive(Default)]
pub struct SharedMemberLogs(HashMap<[u8; 32], Weak<MembershipView>>);

impl SharedMemberLogs {
    pub fn intern(&mut self, log: MemberLog) -> Arc<MembershipView> {
        let known = self.0.entry(log.digest()).or_default();
        known.upgrade().unwrap_or_else(|| {
            let records = Arc::new(MembershipView { roster: Roster::from_log(&log).into(), log });
            *known = Arc::downgrade(&records);
            records
        })
    }

    pub fn union(
        &mut self,
        one: &Arc<MembershipView>,
        other: &Arc<MembershipView>,
    ) -> Arc<MembershipView> {
        if one.log.is_superset_of(&other.log) {
            return one.clone();
        } else if other.log.is_superset_of(&one.log) {
            return other.clone();
        }
        let mut log = one.log.clone();
        log.merge(other.log.records_except(|id| one.log.contains(id)).collect());
        self.intern(log)
    }
}

impl SimulatedHost {
    pub fn new(
        identity: NodeIdentity,
        records: Arc<MembershipView>,
        files: FilePaths,
        place: [f32; 2],
        now: Instant,
    ) -> Self {
        let (overlay, run, wake, is_summarised, is_silent, side, entries, counters) =
            Default::default();
        let id = identity.id();
        let mut host = Self {
            id,
            identity,
            membership: records,
            hierarchy: overlay,
            incarnation: run,
            next_wake: wake,
            is_summarised,
            is_silent,
            partition: side,
            coordinates: place,
            entries,
            counters,
        };
        files.iter().for_each(|file| host.set_file_exists(file, true, now));
        host
    }

    pub fn description(name: String) -> MemberChange {
        let root = PublishedRoot {
            path: "/".into(),
            canonical_path: "/".into(),
            volume: None,
            reads_xml: false,
        };
        MemberChange::Describe(
            NodeDescription { name, roots: vec![root], ..NodeDescription::default() }.into(),
        )
    }

    pub fn log_with_change(&self, change: &MemberChange) -> MemberLog {
        let mut log = self.membership.log.clone();
        log.sign_and_append(&self.identity, change).expect("it is short");
        log
    }

    pub fn latency_to(&self, other: &Self) -> Duration {
        let [across, along] = [0, 1].map(|axis| self.coordinates[axis] - other.coordinates[axis]);
        ACROSS.0.mul_f32(across.hypot(along)) + ACROSS.1
    }

    /// Only a file may cease to exist.
    pub fn set_file_exists(&mut self, file: &[u8], exists: bool, now: Instant) {
        let mut count = |at: &[u8], sign| {
            for_each_entry_key(at, EntryKind::File, &mut |key| {
                self.counters.update_count(key, sign)
            })
        };
        if !exists && self.entries.remove(file).is_some() {
            count(file, CountChange::Remove);
        }
        for levels in (0..path::components(file).count() as u32).filter(|_| exists) {
            let at = path::ancestor(file, levels);
            if self.entries.contains_key(at) {
                break;
            }
            self.entries.insert(at.into(), now);
            count(at, CountChange::Add);
        }
        if let Some(overlay) = self.hierarchy.as_mut().filter(|_| self.is_summarised) {
            let (summary, delta) = self.counters.commit();
            overlay.set_root_summary(0, summary, delta, now);
        }
    }

    pub fn publish_first_summary(&mut self, now: Instant) {
        let (summary, _) = self.counters.commit();
        let delta = SummaryDelta::between(&Summary::default(), &summary);
        if let Some(overlay) = &mut self.hierarchy {
            overlay.set_root_summary(0, summary, delta, now);
        }
        self.is_summarised = true;
    }

    pub fn poll(&mut self, now: Instant) -> Option<(Vec<HierarchyAction>, Instant)> {
        let overlay = self.hierarchy.as_mut()?;
        if self.is_summarised {
            overlay.set_summary_freshness(SummaryTrust::Current(now), now);
        }
        Some(overlay.poll(now))
    }
}
