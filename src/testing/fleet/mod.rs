//! A seeded simulator of a fleet. Member records, overlays, summaries and the wire format are the
//! shipped ones. Only the clock, the network and the disks are made up.

mod host;
mod query;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::event_queue::EventQueue;
use crate::cluster::hierarchy::{Hierarchy, HierarchyAction, HierarchyMessage, HierarchySettings};
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, NodeIdentity};
use crate::rpc::HierarchyBatch;
pub use host::{FilePaths, SimulatedHost};
use host::{MembershipView, SharedMemberLogs};
pub use query::{HostResult, SimulatedQueryOutcome};
use query::{QueryStep, SimulatedQueries};

pub struct SimulatedFleet {
    pub hosts: Vec<SimulatedHost>,
    pub rng: SmallRng,
    pub faults: NetworkFaults,
    settings: HierarchySettings,
    events: EventQueue<FleetEvent>,
    host_indexes: HashMap<NodeId, usize>,
    shared_logs: SharedMemberLogs,
    queries: SimulatedQueries,
    /// The bytes that went each way of each link, since it was last cleared.
    pub traffic: HashMap<(usize, usize), usize>,
    /// If it is there, it gets each batch that is sent, with its sender and receiver.
    pub captured_batches: Option<Vec<(usize, usize, Vec<u8>)>>,
}

#[derive(Clone, Copy, Default)]
pub struct NetworkFaults {
    /// The share of messages that are lost.
    pub loss_rate: f64,
    /// The most that one is held up, beyond the time for the distance.
    pub max_jitter: Duration,
}

enum FleetEvent {
    Wake(usize),
    /// A run of a host has read its files.
    Summarised(usize, u32),
    Arrival {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    /// The host has found that nothing listens at the peer's address.
    Refused {
        host: usize,
        peer: usize,
    },
    Query(QueryStep),
}

impl SimulatedFleet {
    pub fn new(seed: u64, settings: HierarchySettings) -> Self {
        let (hosts, weather, agenda, positions, views, queries, traffic) = Default::default();
        let chance = SmallRng::seed_from_u64(seed);
        Self {
            hosts,
            rng: chance,
            faults: weather,
            settings,
            events: agenda,
            host_indexes: positions,
            shared_logs: views,
            queries,
            traffic,
            captured_batches: None,
        }
    }

    pub fn running_hosts(&self) -> Vec<usize> {
        (0..self.hosts.len()).filter(|&at| self.hosts[at].hierarchy.is_some()).collect()
    }

    pub fn pick_random(&mut self, from: &[usize]) -> usize {
        from[self.rng.random_range(..from.len())]
    }

    /// Adds a host, on an invite from one that is up. The first founds the cluster.
    pub fn join(&mut self, files: FilePaths) -> usize {
        let (identity, at, up) =
            (NodeIdentity(self.rng.random()), self.hosts.len(), self.running_hosts());
        let (node, name) = (identity.id(), format!("n{at}"));
        let issuer = (at > 0).then(|| self.pick_random(&up));
        let mut log = match issuer {
            None => MemberLog::found_cluster(&identity, &name, 0).expect("it is short"),
            Some(issuer) => self.hosts[issuer]
                .log_with_change(&MemberChange::Admit { node, name: name.clone() }),
        };
        log.sign_and_append(&identity, &SimulatedHost::description(name)).expect("it is short");
        let records = self.shared_logs.intern(log);
        self.hosts.push(SimulatedHost::new(
            identity,
            records.clone(),
            files,
            self.rng.random(),
            self.events.now,
        ));
        self.host_indexes.insert(node, at);
        if let Some(issuer) = issuer {
            self.hosts[at].partition = self.hosts[issuer].partition;
            self.set_member_log(issuer, records);
        }
        self.start(at);
        at
    }

    pub fn start(&mut self, at: usize) {
        let (host, run) = (&mut self.hosts[at], self.rng.random());
        let roster = host.membership.roster.clone();
        host.hierarchy = Some(Hierarchy::new(host.id, run, self.settings, roster, self.events.now));
        (host.incarnation, host.is_summarised, host.next_wake) = (run, false, None);
        let reading = Duration::from_millis(self.rng.random_range(0..300));
        self.events.schedule(reading, FleetEvent::Summarised(at, run));
        self.poll(at);
    }

    /// A host that loses its power `is_silent`. One whose process dies refuses connections.
    pub fn crash(&mut self, at: usize, is_silent: bool) {
        (self.hosts[at].hierarchy, self.hosts[at].is_silent) = (None, is_silent);
    }

    pub fn set_file_exists(&mut self, at: usize, path: &[u8], exists: bool) {
        self.hosts[at].set_file_exists(path, exists, self.events.now);
        self.poll(at);
    }

    pub fn parent(&self, at: usize) -> Option<usize> {
        Some(self.host_indexes[&self.hosts[at].hierarchy.as_ref()?.parent()?.0])
    }

    /// From its parent up. It panics on a cycle.
    pub fn ancestors(&self, at: usize) -> Vec<usize> {
        let chain = std::iter::successors(self.parent(at), |&at| self.parent(at));
        let chain: Vec<usize> = chain.take(self.hosts.len()).collect();
        assert!(chain.len() < self.hosts.len(), "a cycle: {chain:?}");
        chain
    }

    /// Those that a host has sent anything to or had anything from, as far as `traffic` goes back.
    pub fn peers(&self, at: usize) -> BTreeSet<usize> {
        let links = self.traffic.keys().filter(|(from, to)| *from == at || *to == at);
        links.map(|(from, to)| from + to - at).collect()
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.events.now + time;
        while let Some(event) = self.events.pop_until(end) {
            match event {
                FleetEvent::Wake(at) if self.hosts[at].next_wake == Some(self.events.now) => {
                    self.hosts[at].next_wake = None;
                    self.poll(at);
                }
                FleetEvent::Summarised(at, run) if self.hosts[at].incarnation == run => {
                    self.hosts[at].publish_first_summary(self.events.now);
                    self.poll(at);
                }
                FleetEvent::Wake(_) | FleetEvent::Summarised(..) => {}
                FleetEvent::Arrival { from, to, bytes } => self.deliver(from, to, &bytes),
                FleetEvent::Refused { host, peer } => {
                    let peer = self.hosts[peer].id;
                    self.hosts[host]
                        .hierarchy
                        .iter_mut()
                        .for_each(|it| it.mark_unreachable(peer, self.events.now));
                    self.poll(host);
                }
                FleetEvent::Query(step) => self.handle_query_step(step),
            }
        }
    }

    /// Says how long it took for the condition to hold, if it did within `patience`.
    pub fn run_until(
        &mut self,
        patience: Duration,
        holds: impl Fn(&Self) -> bool,
    ) -> Option<Duration> {
        let began = self.events.now;
        while !holds(self) {
            if self.events.now - began >= patience {
                return None;
            }
            self.run_for(Duration::from_millis(50));
        }
        Some(self.events.now - began)
    }

    pub fn is_settled(&self) -> bool {
        self.hosts.iter().all(|host| {
            host.hierarchy.as_ref().is_none_or(|it| host.is_summarised && it.is_settled())
        })
    }

    fn poll(&mut self, at: usize) {
        let (host, now) = (&mut self.hosts[at], self.events.now);
        let Some((actions, next)) = host.poll(now) else { return };
        if host.next_wake.is_none_or(|planned| next < planned) {
            host.next_wake = Some(next.max(now));
            self.events.schedule(next.saturating_duration_since(now), FleetEvent::Wake(at));
        }
        for action in actions {
            match action {
                HierarchyAction::Send(to, message) => self.send(at, to, message),
                HierarchyAction::Publish(to, draft) => self.send(at, to, draft.into_message()),
                HierarchyAction::AnnounceAsRoot => {
                    for root in
                        self.hosts[at].hierarchy.as_ref().map_or(Vec::new(), Hierarchy::peer_roots)
                    {
                        self.send(at, root, HierarchyMessage::AnnounceRoot { wants_reply: false });
                    }
                }
            }
        }
    }

    /// `None` if it is lost.
    fn sample_delay(&mut self, from: usize, to: usize) -> Option<Duration> {
        let (one, other) = (&self.hosts[from], &self.hosts[to]);
        let delay = one.latency_to(other)
            + self.faults.max_jitter.mul_f64(self.rng.random::<f64>().powi(4));
        (one.partition == other.partition && !self.rng.random_bool(self.faults.loss_rate))
            .then_some(delay)
    }

    fn send(&mut self, from: usize, to: NodeId, message: HierarchyMessage) {
        let (Some(&to), run) = (self.host_indexes.get(&to), self.hosts[from].incarnation) else {
            return;
        };
        let bytes = HierarchyBatch {
            incarnation: run,
            member_log_digest_prefix: u32::MAX,
            messages: vec![message],
        }
        .encode();
        *self.traffic.entry((from, to)).or_default() += bytes.len();
        self.captured_batches.iter_mut().for_each(|tap| tap.push((from, to, bytes.clone())));
        match (self.sample_delay(from, to), &self.hosts[to]) {
            (Some(delay), SimulatedHost { hierarchy: Some(_), .. }) => {
                self.events.schedule(delay, FleetEvent::Arrival { from, to, bytes })
            }
            (Some(delay), SimulatedHost { is_silent: false, .. }) => {
                self.events.schedule(2 * delay, FleetEvent::Refused { host: from, peer: to });
            }
            _ => {}
        }
    }

    /// The bytes must be a batch.
    pub fn deliver(&mut self, from: usize, to: usize, bytes: &[u8]) {
        self.sync_member_logs(from, to);
        let (HierarchyBatch { incarnation: run, messages, .. }, from) =
            (HierarchyBatch::decode(bytes).expect("we wrote it"), self.hosts[from].id);
        if let Some(overlay) = &mut self.hosts[to].hierarchy {
            messages
                .into_iter()
                .for_each(|message| overlay.receive(from, run, message, self.events.now));
        }
        self.poll(to);
    }

    /// As two nodes do when they connect, and whenever their records differ.
    fn sync_member_logs(&mut self, one: usize, other: usize) {
        let hosts = [one, other].map(|at| &self.hosts[at]);
        if hosts.iter().all(|host| host.hierarchy.is_some()) {
            let records = self.shared_logs.union(&hosts[0].membership, &hosts[1].membership);
            self.set_member_log(one, records.clone());
            self.set_member_log(other, records);
        }
    }

    fn set_member_log(&mut self, at: usize, records: Arc<MembershipView>) {
        let host = &mut self.hosts[at];
        host.hierarchy
            .iter_mut()
            .for_each(|it| it.set_roster(records.roster.clone(), self.events.now));
        host.membership = records;
    }
}
