//! Searches that travel through the simulated fleet, hop by hop, while all else goes on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Event, Fleet};
use crate::cluster::hierarchy::{Directions, Errand, Quest, SkippedNode};
use crate::cluster::membership::NodeId;
use crate::engine::summary::Sieve;
use crate::query::{Pattern, Plan, shorthand};
use crate::rpc::SILENCE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// With whether it has the file.
    Answered(bool),
    Skipped,
    Missing,
}

#[derive(Default)]
pub struct Outcome {
    /// The members that the host which was asked knew of.
    pub members: Vec<usize>,
    /// `None` while it runs, and if that host has crashed.
    pub fates: Option<Vec<(usize, Fate)>>,
    pub asked: BTreeSet<usize>,
    /// How often the plan crossed a link: in all, and until it came to the first host with the file.
    pub hops: usize,
    pub hops_to_first: Option<usize>,
    /// The longest chain of those.
    pub depth: u32,
    is_over: bool,
}

#[derive(Default)]
pub struct Queries {
    all: Vec<(Arc<Wanted>, Outcome)>,
    visits: Vec<Visit>,
}

struct Wanted {
    path: Vec<u8>,
    plan: Plan,
    sieve: Option<Sieve>,
}

/// One host's part in one query.
struct Visit {
    query: usize,
    host: usize,
    run: u32,
    /// The visit that asked for it.
    caller: Option<usize>,
    errand: Errand,
    awaited: usize,
    fates: Vec<(usize, Fate)>,
}

pub enum Step {
    Ask(usize),
    /// The visit has ended, and its caller learns whether well.
    Return(usize, bool),
}

impl Fleet {
    /// Starts a search for an absolute path.
    pub fn ask(&mut self, origin: usize, path: &[u8]) -> usize {
        let literal =
            |&byte: &u8| [b'\\', byte].into_iter().skip(usize::from(!b"*?[\\".contains(&byte)));
        let pattern = Pattern::search(&path.iter().flat_map(literal).collect::<Vec<_>>());
        let plan = shorthand::find(pattern.expect("it is escaped"), None);
        let charge: Vec<NodeId> =
            self.hosts[origin].records.roster.members().map(|it| it.id).collect();
        let members = charge.iter().map(|node| self.positions[node]).collect();
        let wanted = Wanted { path: path.into(), sieve: Sieve::of(&plan), plan };
        self.queries.all.push((wanted.into(), Outcome { members, ..Outcome::default() }));
        let query = self.queries.all.len() - 1;
        let visit = self.open(query, None, Errand::first(self.hosts[origin].id, charge));
        self.visit(visit);
        query
    }

    /// Waits for it to end.
    pub fn outcome(&mut self, query: usize) -> Outcome {
        let ended = self.pass_until(100 * SILENCE, |fleet| fleet.queries.all[query].1.is_over);
        ended.expect("every query ends");
        std::mem::take(&mut self.queries.all[query].1)
    }

    #[cfg(test)]
    pub fn find(&mut self, origin: usize, path: &[u8]) -> Outcome {
        let query = self.ask(origin, path);
        self.outcome(query)
    }

    fn open(&mut self, query: usize, caller: Option<usize>, errand: Errand) -> usize {
        let (host, awaited, fates) = (self.positions[&errand.to], 0, Vec::new());
        let run = self.hosts[host].run;
        self.queries.visits.push(Visit { query, host, run, caller, errand, awaited, fates });
        self.queries.visits.len() - 1
    }

    fn is_alive(&self, visit: usize) -> bool {
        let Visit { host, run, .. } = self.queries.visits[visit];
        self.hosts[host].overlay.is_some() && self.hosts[host].run == run
    }

    fn call(&mut self, caller: usize, errand: Errand) {
        let Visit { query, host: from, .. } = self.queries.visits[caller];
        if !self.positions.contains_key(&errand.to) {
            // A peer has named a node that does not exist, so the call fails at once.
            return errand.remainder(|_| false).into_iter().for_each(|it| self.call(caller, it));
        }
        self.queries.visits[caller].awaited += 1;
        let visit = self.open(query, Some(caller), errand);
        self.travel(from, self.queries.visits[visit].host, visit, Step::Ask(visit));
    }

    fn travel(&mut self, from: usize, to: usize, visit: usize, step: Step) {
        match if from == to { Some(Duration::ZERO) } else { self.delay(from, to) } {
            Some(delay) => self.agenda.plan(delay, Event::Query(step)),
            None => self.agenda.plan(SILENCE, Event::Query(Step::Return(visit, false))),
        }
    }

    pub(super) fn take_step(&mut self, step: Step) {
        match step {
            Step::Ask(visit) if self.is_alive(visit) => self.visit(visit),
            Step::Ask(visit) => self.finish(visit),
            Step::Return(visit, is_well) => {
                let Visit { caller, errand, fates, host, .. } = &mut self.queries.visits[visit];
                let mut fates = if is_well { std::mem::take(fates) } else { Vec::new() };
                fates.extend((!is_well && errand.is_direct()).then_some((*host, Fate::Missing)));
                let heard: BTreeSet<NodeId> =
                    fates.iter().map(|(at, _)| self.hosts[*at].id).collect();
                let (left, caller) = (
                    errand.remainder(|node| heard.contains(&node)),
                    caller.expect("it was called"),
                );
                self.queries.visits[caller].fates.extend(fates);
                if self.is_alive(caller) {
                    left.into_iter().for_each(|errand| self.call(caller, errand));
                }
                self.queries.visits[caller].awaited -= 1;
                self.finish(caller);
            }
        }
    }

    fn visit(&mut self, visit: usize) {
        let Visit { query, host: at, caller, ref errand, .. } = self.queries.visits[visit];
        let is_hop = caller.is_some_and(|caller| self.queries.visits[caller].host != at);
        let (mut errand, (wanted, outcome)) = (errand.clone(), &mut self.queries.all[query]);
        let (wanted, host, now) = (wanted.clone(), &self.hosts[at], self.agenda.now);
        outcome.asked.insert(at);
        outcome.hops += usize::from(is_hop);
        outcome.depth = outcome.depth.max(if is_hop { errand.hops } else { 0 });
        if errand.is_direct() {
            let has_it = host.entries.contains_key(&wanted.path);
            outcome.hops_to_first = outcome.hops_to_first.or(has_it.then_some(outcome.hops));
            self.queries.visits[visit].fates.push((at, Fate::Answered(has_it)));
        } else if let Some(overlay) = &host.overlay {
            errand.charge.retain(|&node| host.records.roster.get(node).is_some());
            let quest = wanted.sieve.as_ref().map(|sieve| Quest { plan: &wanted.plan, sieve });
            let Directions { errands, skips } = overlay.direct(&errand, quest, now);
            for SkippedNode { node, age, .. } in skips.into_iter().flat_map(|skip| skip.nodes) {
                self.check_skip(self.positions[&node], &wanted.path, now - age);
                self.queries.visits[visit].fates.push((self.positions[&node], Fate::Skipped));
            }
            errands.into_iter().for_each(|errand| self.call(visit, errand));
        }
        self.finish(visit);
    }

    /// An answer says that, as of some time, a host did not have the file.
    fn check_skip(&self, at: usize, path: &[u8], as_of: Instant) {
        let since = self.hosts[at].entries.get(path);
        assert!(since.is_none_or(|&since| since >= as_of), "n{at} was wrongly ruled out");
    }

    fn finish(&mut self, visit: usize) {
        let is_alive = self.is_alive(visit);
        let Visit { query, host, caller, awaited: 0, ref fates, .. } = self.queries.visits[visit]
        else {
            return;
        };
        match caller.map(|caller| self.queries.visits[caller].host) {
            None => {
                let outcome = &mut self.queries.all[query].1;
                (outcome.fates, outcome.is_over) = (is_alive.then(|| fates.clone()), true);
            }
            Some(to) if is_alive => self.travel(host, to, visit, Step::Return(visit, true)),
            Some(_) => self.agenda.plan(SILENCE, Event::Query(Step::Return(visit, false))),
        }
    }
}

impl Outcome {
    /// The hosts that met this fate, in order.
    pub fn with(&self, fate: Fate) -> Vec<usize> {
        let fates = self.fates.iter().flatten().filter(|(_, met)| *met == fate);
        let mut hosts: Vec<usize> = fates.map(|(at, _)| *at).collect();
        hosts.sort_unstable();
        hosts
    }
}
