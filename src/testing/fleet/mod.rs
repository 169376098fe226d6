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

use super::event_queue::Agenda;
use crate::cluster::hierarchy::{Action, Message, Overlay, Settings};
use crate::cluster::membership::{Change, Identity, Log, NodeId};
use crate::rpc::Batch;
pub use host::{Files, Host};
use host::{Records, Views};
pub use query::{Fate, Outcome};
use query::{Queries, Step};

pub struct Fleet {
    pub hosts: Vec<Host>,
    pub chance: SmallRng,
    pub weather: Weather,
    settings: Settings,
    agenda: Agenda<Event>,
    positions: HashMap<NodeId, usize>,
    views: Views,
    queries: Queries,
    /// The bytes that went each way of each link, since it was last cleared.
    pub traffic: HashMap<(usize, usize), usize>,
    /// If it is there, it gets each batch that is sent, with its sender and receiver.
    pub tap: Option<Vec<(usize, usize, Vec<u8>)>>,
}

#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// The share of messages that are lost.
    pub loss: f64,
    /// The most that one is held up, beyond the time for the distance.
    pub jitter: Duration,
}

enum Event {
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
    Query(Step),
}

impl Fleet {
    pub fn new(seed: u64, settings: Settings) -> Self {
        let (hosts, weather, agenda, positions, views, queries, traffic) = Default::default();
        let chance = SmallRng::seed_from_u64(seed);
        Self {
            hosts,
            chance,
            weather,
            settings,
            agenda,
            positions,
            views,
            queries,
            traffic,
            tap: None,
        }
    }

    pub fn up(&self) -> Vec<usize> {
        (0..self.hosts.len()).filter(|&at| self.hosts[at].overlay.is_some()).collect()
    }

    pub fn pick(&mut self, from: &[usize]) -> usize {
        from[self.chance.random_range(..from.len())]
    }

    /// Adds a host, on an invite from one that is up. The first founds the cluster.
    pub fn join(&mut self, files: Files) -> usize {
        let (identity, at, up) = (Identity(self.chance.random()), self.hosts.len(), self.up());
        let (node, name) = (identity.id(), format!("n{at}"));
        let issuer = (at > 0).then(|| self.pick(&up));
        let mut log = match issuer {
            None => Log::found(&identity, &name, 0).expect("it is short"),
            Some(issuer) => self.hosts[issuer].sign(&Change::Admit { node, name: name.clone() }),
        };
        log.sign(&identity, &Host::description(name)).expect("it is short");
        let records = self.views.of(log);
        self.hosts.push(Host::new(
            identity,
            records.clone(),
            files,
            self.chance.random(),
            self.agenda.now,
        ));
        self.positions.insert(node, at);
        if let Some(issuer) = issuer {
            self.hosts[at].side = self.hosts[issuer].side;
            self.adopt(issuer, records);
        }
        self.start(at);
        at
    }

    pub fn start(&mut self, at: usize) {
        let (host, run) = (&mut self.hosts[at], self.chance.random());
        let roster = host.records.roster.clone();
        host.overlay = Some(Overlay::new(host.id, run, self.settings, roster, self.agenda.now));
        (host.run, host.is_summarised, host.wake) = (run, false, None);
        let reading = Duration::from_millis(self.chance.random_range(0..300));
        self.agenda.plan(reading, Event::Summarised(at, run));
        self.poll(at);
    }

    /// A host that loses its power `is_silent`. One whose process dies refuses connections.
    pub fn crash(&mut self, at: usize, is_silent: bool) {
        (self.hosts[at].overlay, self.hosts[at].is_silent) = (None, is_silent);
    }

    pub fn change(&mut self, at: usize, path: &[u8], exists: bool) {
        self.hosts[at].change(path, exists, self.agenda.now);
        self.poll(at);
    }

    pub fn parent(&self, at: usize) -> Option<usize> {
        Some(self.positions[&self.hosts[at].overlay.as_ref()?.parent()?.0])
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

    pub fn pass(&mut self, time: Duration) {
        let end = self.agenda.now + time;
        while let Some(event) = self.agenda.next_until(end) {
            match event {
                Event::Wake(at) if self.hosts[at].wake == Some(self.agenda.now) => {
                    self.hosts[at].wake = None;
                    self.poll(at);
                }
                Event::Summarised(at, run) if self.hosts[at].run == run => {
                    self.hosts[at].summarise(self.agenda.now);
                    self.poll(at);
                }
                Event::Wake(_) | Event::Summarised(..) => {}
                Event::Arrival { from, to, bytes } => self.deliver(from, to, &bytes),
                Event::Refused { host, peer } => {
                    let peer = self.hosts[peer].id;
                    self.hosts[host]
                        .overlay
                        .iter_mut()
                        .for_each(|it| it.lose(peer, self.agenda.now));
                    self.poll(host);
                }
                Event::Query(step) => self.take_step(step),
            }
        }
    }

    /// Says how long it took for the condition to hold, if it did within `patience`.
    pub fn pass_until(
        &mut self,
        patience: Duration,
        holds: impl Fn(&Self) -> bool,
    ) -> Option<Duration> {
        let began = self.agenda.now;
        while !holds(self) {
            if self.agenda.now - began >= patience {
                return None;
            }
            self.pass(Duration::from_millis(50));
        }
        Some(self.agenda.now - began)
    }

    pub fn is_settled(&self) -> bool {
        self.hosts.iter().all(|host| {
            host.overlay.as_ref().is_none_or(|it| host.is_summarised && it.is_settled())
        })
    }

    fn poll(&mut self, at: usize) {
        let (host, now) = (&mut self.hosts[at], self.agenda.now);
        let Some((actions, next)) = host.poll(now) else { return };
        if host.wake.is_none_or(|planned| next < planned) {
            host.wake = Some(next.max(now));
            self.agenda.plan(next.saturating_duration_since(now), Event::Wake(at));
        }
        for action in actions {
            match action {
                Action::Send(to, message) => self.send(at, to, message),
                Action::Publish(to, draft) => self.send(at, to, draft.finish()),
                Action::Announce => {
                    for root in self.hosts[at].overlay.as_ref().map_or(Vec::new(), Overlay::fellows)
                    {
                        self.send(at, root, Message::Announce { wants_reply: false });
                    }
                }
            }
        }
    }

    /// `None` if it is lost.
    fn delay(&mut self, from: usize, to: usize) -> Option<Duration> {
        let (one, other) = (&self.hosts[from], &self.hosts[to]);
        let delay =
            one.distance(other) + self.weather.jitter.mul_f64(self.chance.random::<f64>().powi(4));
        (one.side == other.side && !self.chance.random_bool(self.weather.loss)).then_some(delay)
    }

    fn send(&mut self, from: usize, to: NodeId, message: Message) {
        let (Some(&to), run) = (self.positions.get(&to), self.hosts[from].run) else { return };
        let bytes = Batch { run, records: u32::MAX, messages: vec![message] }.encode();
        *self.traffic.entry((from, to)).or_default() += bytes.len();
        self.tap.iter_mut().for_each(|tap| tap.push((from, to, bytes.clone())));
        match (self.delay(from, to), &self.hosts[to]) {
            (Some(delay), Host { overlay: Some(_), .. }) => {
                self.agenda.plan(delay, Event::Arrival { from, to, bytes })
            }
            (Some(delay), Host { is_silent: false, .. }) => {
                self.agenda.plan(2 * delay, Event::Refused { host: from, peer: to });
            }
            _ => {}
        }
    }

    /// The bytes must be a batch.
    pub fn deliver(&mut self, from: usize, to: usize, bytes: &[u8]) {
        self.compare(from, to);
        let (Batch { run, messages, .. }, from) =
            (Batch::decode(bytes).expect("we wrote it"), self.hosts[from].id);
        if let Some(overlay) = &mut self.hosts[to].overlay {
            messages
                .into_iter()
                .for_each(|message| overlay.receive(from, run, message, self.agenda.now));
        }
        self.poll(to);
    }

    /// As two nodes do when they connect, and whenever their records differ.
    fn compare(&mut self, one: usize, other: usize) {
        let hosts = [one, other].map(|at| &self.hosts[at]);
        if hosts.iter().all(|host| host.overlay.is_some()) {
            let records = self.views.union(&hosts[0].records, &hosts[1].records);
            self.adopt(one, records.clone());
            self.adopt(other, records);
        }
    }

    fn adopt(&mut self, at: usize, records: Arc<Records>) {
        let host = &mut self.hosts[at];
        host.overlay
            .iter_mut()
            .for_each(|it| it.set_roster(records.roster.clone(), self.agenda.now));
        host.records = records;
    }
}
