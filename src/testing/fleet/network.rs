//! The hosts of the simulated fleet, and the faulty network that carries their hierarchy's messages.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::host::{FilePaths, FleetHost, MemberLogInterner, MembershipView};
use super::search_state::{InFlightQueryMessage, SimulatedQueries};
use crate::cluster::hierarchy::{Hierarchy, HierarchyAction, HierarchyMessage, HierarchySettings};
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, NodeSecretKey};
use crate::rpc::HierarchyBatch;
use crate::testing::event_queue::EventQueue;

/// The longest that a host takes, after it starts, to build its first summary.
const MAX_SUMMARY_BUILD_MILLIS: u64 = 300;

/// A whole simulated cluster. The same seed and the same calls always give the same run.
pub struct SimulatedFleet {
    pub hosts: Vec<FleetHost>,
    pub rng: SmallRng,
    pub faults: NetworkFaults,
    pub(super) settings: HierarchySettings,
    pub(super) events: EventQueue<FleetEvent>,
    pub(super) host_index_by_id: HashMap<NodeId, usize>,
    member_log_interner: MemberLogInterner,
    pub(super) queries: SimulatedQueries,
    /// The bytes that each host has sent to each other one, since this map was last cleared.
    pub bytes_sent_by_link: HashMap<(usize, usize), usize>,
    /// If this is `Some`, each batch that is sent is added to it, after its sender and its receiver.
    pub captured_batches: Option<Vec<(usize, usize, Vec<u8>)>>,
}

/// How unreliable the simulated network is.
#[derive(Clone, Copy, Default)]
pub struct NetworkFaults {
    /// The share of messages that are lost.
    pub loss_rate: f64,
    /// The most that a message is delayed, beyond the latency between the two hosts.
    pub max_jitter: Duration,
}

/// Something that is to happen at a later simulated time.
pub(super) enum FleetEvent {
    /// A host's hierarchy has asked to be polled at this time.
    Wake {
        host: usize,
    },
    /// A host has finished reading its files after a start.
    SummaryBuilt {
        host: usize,
        incarnation: u32,
    },
    /// An encoded batch of hierarchy messages reaches its receiver.
    BatchArrival {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    /// A host learns that nothing listens at a peer's address.
    ConnectionRefused {
        host: usize,
        peer: usize,
    },
    Query(InFlightQueryMessage),
}

impl SimulatedFleet {
    pub fn new(seed: u64, settings: HierarchySettings) -> Self {
        Self {
            hosts: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
            faults: NetworkFaults::default(),
            settings,
            events: EventQueue::default(),
            host_index_by_id: HashMap::new(),
            member_log_interner: MemberLogInterner::default(),
            queries: SimulatedQueries::default(),
            bytes_sent_by_link: HashMap::new(),
            captured_batches: None,
        }
    }

    pub fn running_hosts(&self) -> Vec<usize> {
        (0..self.hosts.len()).filter(|&host| self.hosts[host].is_running()).collect()
    }

    pub fn pick_random_host(&mut self, hosts: &[usize]) -> usize {
        hosts[self.rng.random_range(..hosts.len())]
    }

    /// Adds and starts a host with these files, and returns its index. The first host founds the cluster,
    /// and each later one is admitted by a random host that is running.
    pub fn add_and_start_host(&mut self, files: FilePaths) -> usize {
        let identity = NodeSecretKey(self.rng.random());
        let node = identity.id();
        let index = self.hosts.len();
        let name = format!("n{index}");
        let issuer = (index > 0).then(|| self.pick_random_host(&self.running_hosts()));
        let mut log = match issuer {
            None => MemberLog::found_cluster(&identity, &name, 0).expect("it is short"),
            Some(issuer) => self.hosts[issuer]
                .log_with_change(&MemberChange::Admit { node, name: name.clone() }),
        };
        log.sign_and_append(&identity, &FleetHost::describe_self_change(name))
            .expect("it is short");
        let membership = self.member_log_interner.intern(log);

        let coordinates = self.rng.random();
        self.hosts.push(FleetHost::new(
            identity,
            membership.clone(),
            files,
            coordinates,
            self.events.now,
        ));
        self.host_index_by_id.insert(node, index);
        if let Some(issuer) = issuer {
            self.hosts[index].network_partition_side = self.hosts[issuer].network_partition_side;
            self.set_member_log(issuer, membership);
        }
        self.start_host(index);
        index
    }

    /// Starts a host's node in a new incarnation.
    pub fn start_host(&mut self, host: usize) {
        let incarnation = self.rng.random();
        self.hosts[host].start(incarnation, self.settings, self.events.now);
        let build_time = Duration::from_millis(self.rng.random_range(0..MAX_SUMMARY_BUILD_MILLIS));
        self.events.schedule(build_time, FleetEvent::SummaryBuilt { host, incarnation });
        self.poll_host(host);
    }

    /// Stops a host's node. With `is_silent` the host acts as if it had lost power. Otherwise only its
    /// process has died, so it refuses connections and its peers learn of that at once.
    pub fn crash(&mut self, host: usize, is_silent: bool) {
        self.hosts[host].hierarchy = None;
        self.hosts[host].drops_connections_while_down = is_silent;
    }

    /// Creates or deletes a file on a host, whether or not its node is running.
    pub fn set_file_exists(&mut self, host: usize, path: &[u8], exists: bool) {
        self.hosts[host].set_file_exists(path, exists, self.events.now);
        self.poll_host(host);
    }

    pub fn parent(&self, host: usize) -> Option<usize> {
        let (parent, _) = self.hosts[host].hierarchy.as_ref()?.parent_and_closeness()?;
        Some(self.host_index_by_id[&parent])
    }

    /// Returns a host's parent, that one's parent, and so on. It panics if they form a cycle.
    pub fn ancestors(&self, host: usize) -> Vec<usize> {
        let chain = std::iter::successors(self.parent(host), |&ancestor| self.parent(ancestor));
        let chain: Vec<usize> = chain.take(self.hosts.len()).collect();
        assert!(chain.len() < self.hosts.len(), "a cycle: {chain:?}");
        chain
    }

    /// Returns the hosts with which a host has exchanged any message since `bytes_sent_by_link` was last cleared.
    pub fn peers(&self, host: usize) -> BTreeSet<usize> {
        let links =
            self.bytes_sent_by_link.keys().filter(|&&(from, to)| from == host || to == host);
        links.map(|&(from, to)| if from == host { to } else { from }).collect()
    }

    /// Returns whether every running host has built its summary, and has a settled hierarchy.
    pub fn is_settled(&self) -> bool {
        self.hosts.iter().all(|host| match &host.hierarchy {
            Some(hierarchy) => host.has_built_first_summary && hierarchy.is_settled(),
            None => true,
        })
    }

    /// Polls a host's hierarchy, sends its messages, and schedules its next poll.
    pub(super) fn poll_host(&mut self, host: usize) {
        let now = self.events.now;
        let Some((actions, next_poll)) = self.hosts[host].poll_hierarchy(now) else { return };
        if self.hosts[host].next_poll_at.is_none_or(|scheduled| next_poll < scheduled) {
            self.hosts[host].next_poll_at = Some(next_poll.max(now));
            self.events
                .schedule(next_poll.saturating_duration_since(now), FleetEvent::Wake { host });
        }
        for action in actions {
            match action {
                HierarchyAction::Send(to, message) => self.send(host, to, message),
                HierarchyAction::PublishSummaryUpdate(to, update) => {
                    self.send(host, to, update.into_message())
                }
                HierarchyAction::AnnounceAsRoot => {
                    let hierarchy = self.hosts[host].hierarchy.as_ref();
                    for root in hierarchy.map(Hierarchy::peer_roots).unwrap_or_default() {
                        self.send(
                            host,
                            root,
                            HierarchyMessage::AnnounceRoot { wants_reply: false },
                        );
                    }
                }
            }
        }
    }

    /// Draws the time that one message takes between two hosts, or returns `None` if it is lost.
    pub(super) fn sample_delay_unless_lost(&mut self, from: usize, to: usize) -> Option<Duration> {
        let sender = &self.hosts[from];
        let receiver = &self.hosts[to];
        // The fourth power makes most delays short, and a few long.
        let jitter = self.faults.max_jitter.mul_f64(self.rng.random::<f64>().powi(4));
        let is_lost = sender.network_partition_side != receiver.network_partition_side
            || self.rng.random_bool(self.faults.loss_rate);
        (!is_lost).then_some(sender.latency_to(receiver) + jitter)
    }

    fn send(&mut self, from: usize, to: NodeId, message: HierarchyMessage) {
        let Some(&to) = self.host_index_by_id.get(&to) else { return };
        let batch = HierarchyBatch {
            incarnation: self.hosts[from].incarnation,
            member_log_digest_prefix: u32::MAX,
            messages: vec![message],
        };
        let bytes = batch.encode();
        *self.bytes_sent_by_link.entry((from, to)).or_default() += bytes.len();
        if let Some(captured) = &mut self.captured_batches {
            captured.push((from, to, bytes.clone()));
        }
        let Some(delay) = self.sample_delay_unless_lost(from, to) else { return };
        if self.hosts[to].is_running() {
            self.events.schedule(delay, FleetEvent::BatchArrival { from, to, bytes });
        } else if !self.hosts[to].drops_connections_while_down {
            self.events.schedule(2 * delay, FleetEvent::ConnectionRefused { host: from, peer: to });
        }
    }

    /// Hands an encoded batch of hierarchy messages to a host. It panics if the batch does not decode.
    pub fn deliver_hierarchy_batch(&mut self, from: usize, to: usize, bytes: &[u8]) {
        self.sync_member_logs(from, to);
        let batch = HierarchyBatch::decode(bytes).expect("we wrote it");
        let sender = self.hosts[from].id;
        if let Some(hierarchy) = &mut self.hosts[to].hierarchy {
            for message in batch.messages {
                hierarchy.receive(sender, batch.incarnation, message, self.events.now);
            }
        }
        self.poll_host(to);
    }

    /// Merges the member logs of two hosts, as real nodes do when they connect and whenever they differ.
    fn sync_member_logs(&mut self, one: usize, other: usize) {
        if self.hosts[one].is_running() && self.hosts[other].is_running() {
            let merged = self
                .member_log_interner
                .union(&self.hosts[one].membership, &self.hosts[other].membership);
            self.set_member_log(one, merged.clone());
            self.set_member_log(other, merged);
        }
    }

    fn set_member_log(&mut self, host: usize, membership: Arc<MembershipView>) {
        let host = &mut self.hosts[host];
        if let Some(hierarchy) = &mut host.hierarchy {
            hierarchy.set_roster(membership.roster.clone(), self.events.now);
        }
        host.membership = membership;
    }
}
