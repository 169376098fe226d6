//! When a node looks for a better place, and how it goes there.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use itertools::Itertools;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{ParentLink, TreePosition, TreeRole};
use crate::cluster::hierarchy::parent_search::{ParentSearch, SearchContext, SearchDecision};
use crate::cluster::hierarchy::{AttachmentPolicy, HierarchyMessage, ProbeReply};
use crate::cluster::membership::NodeId;

/// How long the peers of one round have to answer.
const PROBE_ROUND_TIMEOUT: Duration = Duration::from_millis(1500);
/// With no root known, it probes so many of the most senior members, and as many others.
const SEED_NODE_COUNT: usize = 3;
const MIN_SEARCH_INTERVAL: Duration = Duration::from_millis(100);
const MAX_SEARCH_INTERVAL: Duration = Duration::from_secs(600);
const MAX_MOVE_INTERVAL: Duration = Duration::from_secs(3600);

/// The more often a node has looked round or moved of late, the longer it waits to do so again.
pub struct SearchBackoff {
    pub next_search: Option<Instant>,
    /// The searches in a row that came to nothing.
    failed_searches: u32,
    last_search: Instant,
    search_interval: Duration,
    last_move: Instant,
    move_interval: Duration,
}

impl SearchBackoff {
    pub fn new(now: Instant) -> Self {
        let (pause, dwell) = (MIN_SEARCH_INTERVAL / 4, Duration::ZERO);
        Self {
            next_search: Some(now),
            failed_searches: 0,
            last_search: now,
            search_interval: pause,
            last_move: now,
            move_interval: dwell,
        }
    }

    fn record_search(&mut self, now: Instant) {
        let was_calm = now - self.last_search > 8 * self.search_interval;
        self.search_interval = if was_calm {
            MIN_SEARCH_INTERVAL
        } else {
            MAX_SEARCH_INTERVAL.min(2 * self.search_interval)
        };
        (self.last_search, self.failed_searches) = (now, 0);
    }

    fn record_move(&mut self, now: Instant) {
        let last = if now - self.last_move > 2 * MAX_MOVE_INTERVAL {
            Duration::ZERO
        } else {
            self.move_interval
        };
        (self.last_move, self.move_interval) =
            (now, (4 * last).clamp(5 * MIN_SEARCH_INTERVAL, MAX_MOVE_INTERVAL));
    }
}

impl TreePosition {
    /// Something has changed that may make another place the better one.
    pub(super) fn schedule_search(&mut self, now: Instant) {
        let SearchBackoff {
            next_search: due,
            last_search: searched,
            search_interval: pause,
            last_move: moved,
            move_interval: dwell,
            ..
        } = &mut self.backoff;
        let rested = *searched + pause.mul_f32(self.rng.random_range(0.5..1.0));
        due.get_or_insert(rested.max(*moved + *dwell).max(now));
    }

    pub fn skip_backoff(&mut self, now: Instant) {
        if self.backoff.failed_searches == 0 {
            self.backoff.next_search = self.backoff.next_search.map(|due| due.min(now));
        }
    }

    fn search_context(&self) -> SearchContext {
        let seniors =
            self.peer_roots().filter(|&root| self.seniority_of(root) < self.seniority_of(self.me));
        SearchContext {
            parent: self.parent().map(|(node, _)| node),
            is_root: self.is_root(),
            is_surplus_root: seniors.count() >= self.settings.max_roots,
            can_measure_closeness: self.sketch.is_some()
                || self.settings.attachment == AttachmentPolicy::Proximity,
            height: self.subtree_shape().height,
            max_depth: self.max_depth(),
            max_roots: self.settings.max_roots,
            failed_searches: self.backoff.failed_searches,
        }
    }

    pub(super) fn advance_search(&mut self, now: Instant) {
        let is_crowded = self.peer_roots().count() >= self.settings.max_roots;
        if self.search.is_none() && is_crowded && self.search_context().is_surplus_root {
            let soon = self.backoff.last_search + PROBE_ROUND_TIMEOUT / 3;
            self.backoff.next_search =
                Some(self.backoff.next_search.map_or(soon, |due| due.min(soon)));
        }
        if self.search.is_none() && self.backoff.next_search.take_if(|due| *due <= now).is_some() {
            let serial = self.rng.random_range(1..=u32::MAX);
            let mut search = ParentSearch::new(serial, self.settings.attachment, now);
            let parent = self.parent().map(|(node, _)| node);
            self.start_probe_round(
                &mut search,
                self.roots.iter().copied().chain(parent).collect(),
                now,
            );
            self.search = Some(search);
        }
        let is_due = |search: &mut ParentSearch| !search.is_waiting() || search.deadline <= now;
        let Some(mut search) = self.search.take_if(is_due) else { return };
        let here = self.search_context();
        let mut next = search.next_round(&here);
        if matches!(self.role, TreeRole::Detached) && search.take_seed_turn() {
            next.extend(self.choose_seed_nodes());
        }
        self.start_probe_round(&mut search, next, now);
        if search.is_waiting() {
            self.search = Some(search);
        } else {
            self.act_on_search_result(search, &here, now);
        }
    }

    fn choose_seed_nodes(&mut self) -> Vec<NodeId> {
        let others = || self.roster.members().filter(|member| member.id != self.me);
        let seniors = others().k_smallest_by_key(SEED_NODE_COUNT, |member| member.seniority);
        seniors
            .chain(others().sample(&mut self.rng, SEED_NODE_COUNT))
            .map(|member| member.id)
            .collect()
    }

    fn start_probe_round(&mut self, search: &mut ParentSearch, nodes: Vec<NodeId>, now: Instant) {
        search.deadline = now + PROBE_ROUND_TIMEOUT;
        let mourned = self.timed_out_parent.filter(|&(_, until)| until > now).map(|(node, _)| node);
        for node in nodes.into_iter().filter(|&node| Some(node) != mourned) {
            if node != self.me && self.roster.get(node).is_some() && search.begin_probe(node, now) {
                self.send_probe(node, search.id);
            }
        }
    }

    fn send_probe(&mut self, node: NodeId, serial: u32) {
        let is_of_use = self.settings.attachment == AttachmentPolicy::Content
            && self.seniority_of(node) < self.seniority_of(self.me);
        self.send(
            node,
            HierarchyMessage::Probe {
                search_id: serial,
                sketch: self.sketch.clone().filter(|_| is_of_use),
            },
        );
    }

    pub(super) fn handle_probe_reply(&mut self, from: NodeId, offer: ProbeReply, now: Instant) {
        if let TreeRole::Root(fellows) = &self.role {
            let strange =
                offer.roots.iter().filter(|it| **it != self.me && !fellows.contains_key(it));
            let greeting = HierarchyMessage::AnnounceRoot { wants_reply: true };
            self.outbox.extend(strange.map(|&root| (root, greeting.clone())));
        }
        let (ranks, serial) =
            ([self.me, from].map(|node| self.seniority_of(node)), offer.search_id);
        let search = self.search.as_mut().filter(|search| search.id == serial);
        if search.is_some_and(|search| search.record_probe_reply(from, ranks, offer, now)) {
            self.send_probe(from, serial);
        }
    }

    fn act_on_search_result(
        &mut self,
        mut search: ParentSearch,
        here: &SearchContext,
        now: Instant,
    ) {
        if let TreeRole::Child(parent) = &mut self.role {
            parent.closeness = search.closeness(parent.node).unwrap_or(parent.closeness);
        }
        let choice = search.decide(here);
        match choice {
            SearchDecision::Stay => return self.backoff.record_search(now),
            SearchDecision::BecomeRoot => return self.become_root(&search, now),
            SearchDecision::Retry => {
                let pause = MIN_SEARCH_INTERVAL * (1 << self.backoff.failed_searches.min(4));
                self.backoff.next_search =
                    Some(now + pause.mul_f32(self.rng.random_range(0.5..1.5)));
                return self.backoff.failed_searches += 1;
            }
            SearchDecision::Attach(node) => {
                self.send(node, HierarchyMessage::Attach(self.subtree_shape()))
            }
            SearchDecision::RequestRoot { arbiter, is_needed } => {
                let roots = search.roots().len() as u32;
                self.send(
                    arbiter,
                    HierarchyMessage::RequestRoot { known_root_count: roots, is_needed },
                );
            }
        }
        search.pending_request = Some(choice);
        self.search = Some(search);
    }

    pub(super) fn handle_root_grant(&mut self, from: NodeId, now: Instant) {
        let is_awaited = |search: &mut ParentSearch| matches!(search.pending_request, Some(SearchDecision::RequestRoot { arbiter, .. }) if arbiter == from);
        if let Some(search) = self.search.take_if(is_awaited) {
            self.become_root(&search, now);
        }
    }

    fn become_root(&mut self, search: &ParentSearch, now: Instant) {
        self.change_role(TreeRole::Root(BTreeMap::new()), now);
        self.depth = 0;
        for root in search.roots() {
            self.send(root, HierarchyMessage::AnnounceRoot { wants_reply: true });
        }
    }

    /// If this is the node that it asked to be its parent.
    pub(super) fn complete_attach(&mut self, node: NodeId, era: u32, now: Instant) {
        let is_awaited = |search: &mut ParentSearch| {
            search.pending_request == Some(SearchDecision::Attach(node))
        };
        if let Some(search) = self.search.take_if(is_awaited) {
            let closeness = search.closeness(node).unwrap_or(0.0);
            self.change_role(
                TreeRole::Child(ParentLink {
                    node,
                    closeness,
                    content_epoch: era,
                    last_heard: now,
                }),
                now,
            );
        }
    }

    fn change_role(&mut self, place: TreeRole, now: Instant) {
        let left: Vec<_> = self.peer_roots().chain(self.parent().map(|(node, _)| node)).collect();
        if !matches!(std::mem::replace(&mut self.role, place), TreeRole::Detached) {
            self.backoff.record_move(now);
        }
        self.backoff.record_search(now);
        let new = self.parent().map(|(node, _)| node);
        for node in left.into_iter().filter(|&node| Some(node) != new) {
            self.send(node, HierarchyMessage::Leave);
        }
    }
}
