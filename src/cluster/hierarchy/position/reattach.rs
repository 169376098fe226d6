//! When a node looks for a better place, and how it goes there.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use itertools::Itertools;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Hierarchy, Parent, Place};
use crate::cluster::hierarchy::parent_search::{Choice, Search, Standpoint};
use crate::cluster::hierarchy::{Attachment, Message, Offer};
use crate::cluster::membership::NodeId;

/// How long the peers of one round have to answer.
const ROUND: Duration = Duration::from_millis(1500);
/// With no root known, it probes so many of the most senior members, and as many others.
const SEEDS: usize = 3;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const LONGEST_DWELL: Duration = Duration::from_secs(3600);

/// The more often a node has looked round or moved of late, the longer it waits to do so again.
pub struct Pace {
    pub due: Option<Instant>,
    /// The searches in a row that came to nothing.
    tries: u32,
    searched: Instant,
    pause: Duration,
    moved: Instant,
    dwell: Duration,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        let (pause, dwell) = (SHORTEST_PAUSE / 4, Duration::ZERO);
        Self { due: Some(now), tries: 0, searched: now, pause, moved: now, dwell }
    }

    fn note_search(&mut self, now: Instant) {
        let was_calm = now - self.searched > 8 * self.pause;
        self.pause = if was_calm { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * self.pause) };
        (self.searched, self.tries) = (now, 0);
    }

    fn note_move(&mut self, now: Instant) {
        let last = if now - self.moved > 2 * LONGEST_DWELL { Duration::ZERO } else { self.dwell };
        (self.moved, self.dwell) = (now, (4 * last).clamp(5 * SHORTEST_PAUSE, LONGEST_DWELL));
    }
}

impl Hierarchy {
    /// Something has changed that may make another place the better one.
    pub(super) fn review(&mut self, now: Instant) {
        let Pace { due, searched, pause, moved, dwell, .. } = &mut self.pace;
        let rested = *searched + pause.mul_f32(self.chance.random_range(0.5..1.0));
        due.get_or_insert(rested.max(*moved + *dwell).max(now));
    }

    pub fn hurry(&mut self, now: Instant) {
        if self.pace.tries == 0 {
            self.pace.due = self.pace.due.map(|due| due.min(now));
        }
    }

    fn standpoint(&self) -> Standpoint {
        let seniors = self.fellows().filter(|&root| self.rank(root) < self.rank(self.me));
        Standpoint {
            parent: self.parent().map(|(node, _)| node),
            is_root: self.is_root(),
            is_surplus: seniors.count() >= self.settings.max_roots,
            is_ready: self.sketch.is_some() || self.settings.attachment == Attachment::Proximity,
            height: self.branch().height,
            max_depth: self.max_depth(),
            max_roots: self.settings.max_roots,
            tries: self.pace.tries,
        }
    }

    pub(super) fn go_on_searching(&mut self, now: Instant) {
        let is_crowded = self.fellows().count() >= self.settings.max_roots;
        if self.search.is_none() && is_crowded && self.standpoint().is_surplus {
            let soon = self.pace.searched + ROUND / 3;
            self.pace.due = Some(self.pace.due.map_or(soon, |due| due.min(soon)));
        }
        if self.search.is_none() && self.pace.due.take_if(|due| *due <= now).is_some() {
            let serial = self.chance.random_range(1..=u32::MAX);
            let mut search = Search::new(serial, self.settings.attachment, now);
            let parent = self.parent().map(|(node, _)| node);
            self.probe(&mut search, self.roots.iter().copied().chain(parent).collect(), now);
            self.search = Some(search);
        }
        let is_due = |search: &mut Search| !search.is_waiting() || search.deadline <= now;
        let Some(mut search) = self.search.take_if(is_due) else { return };
        let here = self.standpoint();
        let mut next = search.next_round(&here);
        if matches!(self.place, Place::Loose) && search.needs_seeds() {
            next.extend(self.seeds());
        }
        self.probe(&mut search, next, now);
        if search.is_waiting() {
            self.search = Some(search);
        } else {
            self.conclude(search, &here, now);
        }
    }

    fn seeds(&mut self) -> Vec<NodeId> {
        let others = || self.roster.members().filter(|member| member.id != self.me);
        let seniors = others().k_smallest_by_key(SEEDS, |member| member.seniority);
        seniors.chain(others().sample(&mut self.chance, SEEDS)).map(|member| member.id).collect()
    }

    fn probe(&mut self, search: &mut Search, nodes: Vec<NodeId>, now: Instant) {
        search.deadline = now + ROUND;
        let mourned = self.mourned.filter(|&(_, until)| until > now).map(|(node, _)| node);
        for node in nodes.into_iter().filter(|&node| Some(node) != mourned) {
            if node != self.me && self.roster.get(node).is_some() && search.ask(node, now) {
                self.send_probe(node, search.serial);
            }
        }
    }

    fn send_probe(&mut self, node: NodeId, serial: u32) {
        let is_of_use =
            self.settings.attachment == Attachment::Content && self.rank(node) < self.rank(self.me);
        self.send(
            node,
            Message::Probe { serial, sketch: self.sketch.clone().filter(|_| is_of_use) },
        );
    }

    pub(super) fn take_offer(&mut self, from: NodeId, offer: Offer, now: Instant) {
        if let Place::Root(fellows) = &self.place {
            let strange =
                offer.roots.iter().filter(|it| **it != self.me && !fellows.contains_key(it));
            let greeting = Message::Announce { wants_reply: true };
            self.outbox.extend(strange.map(|&root| (root, greeting.clone())));
        }
        let (ranks, serial) = ([self.me, from].map(|node| self.rank(node)), offer.serial);
        let search = self.search.as_mut().filter(|search| search.serial == serial);
        if search.is_some_and(|search| search.take(from, ranks, offer, now)) {
            self.send_probe(from, serial);
        }
    }

    fn conclude(&mut self, mut search: Search, here: &Standpoint, now: Instant) {
        if let Place::Under(parent) = &mut self.place {
            parent.closeness = search.closeness(parent.node).unwrap_or(parent.closeness);
        }
        let choice = search.choose(here);
        match choice {
            Choice::Stay => return self.pace.note_search(now),
            Choice::BecomeRoot => return self.become_root(&search, now),
            Choice::Retry => {
                let pause = SHORTEST_PAUSE * (1 << self.pace.tries.min(4));
                self.pace.due = Some(now + pause.mul_f32(self.chance.random_range(0.5..1.5)));
                return self.pace.tries += 1;
            }
            Choice::Attach(node) => self.send(node, Message::Attach(self.branch())),
            Choice::Claim { arbiter, is_needed } => {
                let roots = search.roots().len() as u32;
                self.send(arbiter, Message::Claim { roots, is_needed });
            }
        }
        search.courted = Some(choice);
        self.search = Some(search);
    }

    pub(super) fn take_grant(&mut self, from: NodeId, now: Instant) {
        let is_awaited = |search: &mut Search| matches!(search.courted, Some(Choice::Claim { arbiter, .. }) if arbiter == from);
        if let Some(search) = self.search.take_if(is_awaited) {
            self.become_root(&search, now);
        }
    }

    fn become_root(&mut self, search: &Search, now: Instant) {
        self.go_to(Place::Root(BTreeMap::new()), now);
        self.depth = 0;
        for root in search.roots() {
            self.send(root, Message::Announce { wants_reply: true });
        }
    }

    /// If this is the node that it asked to be its parent.
    pub(super) fn settle_under(&mut self, node: NodeId, era: u32, now: Instant) {
        let is_awaited = |search: &mut Search| search.courted == Some(Choice::Attach(node));
        if let Some(search) = self.search.take_if(is_awaited) {
            let closeness = search.closeness(node).unwrap_or(0.0);
            self.go_to(Place::Under(Parent { node, closeness, era, heard: now }), now);
        }
    }

    fn go_to(&mut self, place: Place, now: Instant) {
        let left: Vec<_> = self.fellows().chain(self.parent().map(|(node, _)| node)).collect();
        if !matches!(std::mem::replace(&mut self.place, place), Place::Loose) {
            self.pace.note_move(now);
        }
        self.pace.note_search(now);
        let new = self.parent().map(|(node, _)| node);
        for node in left.into_iter().filter(|&node| Some(node) != new) {
            self.send(node, Message::Leave);
        }
    }
}
