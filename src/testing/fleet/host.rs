//! One simulated machine: its files, its member records and, while it is up, its overlay.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::base::path;
use crate::cluster::hierarchy::{Action, Overlay};
use crate::cluster::membership::{
    Change, Description, Identity, Log, NodeId, PublishedRoot, Roster,
};
use crate::engine::summary::{Counters, Delta, Sign, Summary, Trust, keys_of_entry};
use crate::query::Kind;

/// Absolute paths. The directories above them are implied.
pub type Files = Vec<Vec<u8>>;

/// The time that a message takes across the square in which the hosts stand, and at the least.
const ACROSS: (Duration, Duration) = (Duration::from_millis(10), Duration::from_micros(100));

pub struct Host {
    pub id: NodeId,
    identity: Identity,
    pub records: Arc<Records>,
    pub overlay: Option<Overlay>,
    pub run: u32,
    pub wake: Option<Instant>,
    pub is_summarised: bool,
    pub is_silent: bool,
    /// Hosts on different sides of a partition hear nothing of each other.
    pub side: u8,
    place: [f32; 2],
    /// Each with since when it has been there.
    pub entries: BTreeMap<Vec<u8>, Instant>,
    counters: Counters,
}

pub struct Records {
    log: Log,
    pub roster: Arc<Roster>,
}

/// Hosts that hold the same records share them, or a thousand would not fit.
#[derive(Default)]
pub struct Views(HashMap<[u8; 32], Weak<Records>>);

impl Views {
    pub fn of(&mut self, log: Log) -> Arc<Records> {
        let known = self.0.entry(log.digest()).or_default();
        known.upgrade().unwrap_or_else(|| {
            let records = Arc::new(Records { roster: Roster::of(&log).into(), log });
            *known = Arc::downgrade(&records);
            records
        })
    }

    pub fn union(&mut self, one: &Arc<Records>, other: &Arc<Records>) -> Arc<Records> {
        if one.log.includes(&other.log) {
            return one.clone();
        } else if other.log.includes(&one.log) {
            return other.clone();
        }
        let mut log = one.log.clone();
        log.merge(other.log.records_but(|id| one.log.holds(id)).collect());
        self.of(log)
    }
}

impl Host {
    pub fn new(
        identity: Identity,
        records: Arc<Records>,
        files: Files,
        place: [f32; 2],
        now: Instant,
    ) -> Self {
        let (overlay, run, wake, is_summarised, is_silent, side, entries, counters) =
            Default::default();
        let id = identity.id();
        let mut host = Self {
            id,
            identity,
            records,
            overlay,
            run,
            wake,
            is_summarised,
            is_silent,
            side,
            place,
            entries,
            counters,
        };
        files.iter().for_each(|file| host.change(file, true, now));
        host
    }

    pub fn description(name: String) -> Change {
        let root =
            PublishedRoot { path: "/".into(), real: "/".into(), volume: None, reads_xml: false };
        Change::Describe(Description { name, roots: vec![root], ..Description::default() }.into())
    }

    pub fn sign(&self, change: &Change) -> Log {
        let mut log = self.records.log.clone();
        log.sign(&self.identity, change).expect("it is short");
        log
    }

    pub fn distance(&self, other: &Self) -> Duration {
        let [across, along] = [0, 1].map(|axis| self.place[axis] - other.place[axis]);
        ACROSS.0.mul_f32(across.hypot(along)) + ACROSS.1
    }

    /// Only a file may cease to exist.
    pub fn change(&mut self, file: &[u8], exists: bool, now: Instant) {
        let mut count = |at: &[u8], sign| {
            keys_of_entry(at, Kind::File, &mut |key| self.counters.count(key, sign))
        };
        if !exists && self.entries.remove(file).is_some() {
            count(file, Sign::Remove);
        }
        for levels in (0..path::components(file).count() as u32).filter(|_| exists) {
            let at = path::ancestor(file, levels);
            if self.entries.contains_key(at) {
                break;
            }
            self.entries.insert(at.into(), now);
            count(at, Sign::Add);
        }
        if let Some(overlay) = self.overlay.as_mut().filter(|_| self.is_summarised) {
            let (summary, delta) = self.counters.commit();
            overlay.set_part(0, summary, delta, now);
        }
    }

    pub fn summarise(&mut self, now: Instant) {
        let (summary, _) = self.counters.commit();
        let delta = Delta::between(&Summary::default(), &summary);
        if let Some(overlay) = &mut self.overlay {
            overlay.set_part(0, summary, delta, now);
        }
        self.is_summarised = true;
    }

    pub fn poll(&mut self, now: Instant) -> Option<(Vec<Action>, Instant)> {
        let overlay = self.overlay.as_mut()?;
        if self.is_summarised {
            overlay.set_trust(Trust::Current(now), now);
        }
        Some(overlay.poll(now))
    }
}
