//! Finding the best place in the hierarchy.
//!
//! The paper has a joining node broadcast its summary. Here it probes the roots, and then goes down
//! the few branches that hold most of its names, so a search costs a few probes for each level.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{Attachment, Offer, Room};
use crate::cluster::membership::NodeId;

/// A peer is close from here up. A node leaves a parent for being too far only below `FAR`, and
/// for another only if that is closer by `MARGIN`, so that it does not go back and forth.
pub const CLOSE: f32 = 0.1;
const FAR: f32 = 0.07;
const MARGIN: f32 = 0.15;
/// Each level is a hop in every query, so of two that are about as close the higher is taken.
const PER_LEVEL: f32 = 0.03;
/// How many branches are followed on each level.
const BEAM: usize = 8;
/// The round trip at which a peer is half as close as it can be.
const NEAR: Duration = Duration::from_millis(2);
/// After so many searches that came to nothing, a node takes what it can get.
const TRIES: u32 = 4;

pub struct Search {
    pub serial: u32,
    pub deadline: Instant,
    /// Whom it has asked to be its parent, or for leave to become a root.
    pub courted: Option<Choice>,
    attachment: Attachment,
    asked: BTreeSet<NodeId>,
    /// When each was probed, and whether that was on a link known to be open.
    waiting: BTreeMap<NodeId, (Instant, bool)>,
    candidates: Vec<Candidate>,
    /// For the next round: branches with their promise and the depth of their room, and roots.
    leads: Vec<(NodeId, f32, u8)>,
    rumoured: BTreeSet<NodeId>,
    /// Those that answered as roots, by seniority.
    roots: BTreeMap<usize, NodeId>,
    has_seeds: bool,
    was_refused: bool,
}

#[derive(Clone, Copy)]
struct Candidate {
    node: NodeId,
    closeness: f32,
    depth: Option<u8>,
    room: Room,
}

/// Where the searching node stands.
pub struct Standpoint {
    pub parent: Option<NodeId>,
    pub is_root: bool,
    /// Whether it is a root, and as many as there may be are senior to it.
    pub is_surplus: bool,
    /// Whether it knows what it is close to.
    pub is_ready: bool,
    pub height: u8,
    pub max_depth: u8,
    pub max_roots: usize,
    pub tries: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Stay,
    Attach(NodeId),
    /// The most senior root lets one node at a time become another, or a fleet that starts all at
    /// once would be all roots.
    Claim {
        arbiter: NodeId,
        is_needed: bool,
    },
    BecomeRoot,
    Retry,
}

impl Search {
    pub fn new(serial: u32, attachment: Attachment, now: Instant) -> Self {
        let (asked, waiting, candidates, leads, rumoured, roots) = Default::default();
        let (deadline, courted, was_refused) = (now, None, false);
        Self {
            serial,
            deadline,
            courted,
            attachment,
            asked,
            waiting,
            candidates,
            leads,
            rumoured,
            roots,
            has_seeds: false,
            was_refused,
        }
    }

    /// Says whether the node is yet to be probed.
    pub fn ask(&mut self, node: NodeId, now: Instant) -> bool {
        let is_new = self.asked.insert(node);
        self.waiting.extend(is_new.then_some((node, (now, false))));
        is_new
    }

    /// Says whether to probe it again, since a first round trip includes connecting.
    pub fn take(&mut self, from: NodeId, ranks: [usize; 2], offer: Offer, now: Instant) -> bool {
        let Some((sent, is_timed)) = self.waiting.remove(&from) else { return false };
        let [own_rank, rank] = ranks;
        let closeness = match self.attachment {
            Attachment::Content => offer.similarity,
            Attachment::Proximity if is_timed => 1.0 / (1.0 + (now - sent).div_duration_f32(NEAR)),
            Attachment::Proximity => return self.waiting.insert(from, (now, true)).is_none(),
        };
        self.rumoured.extend(offer.roots);
        self.roots.extend((offer.depth == Some(0)).then_some((rank, from)));
        if rank < own_rank {
            let (node, depth, room) = (from, offer.depth, offer.room);
            self.candidates.push(Candidate { node, closeness, depth, room });
        }
        for (lead, depth) in offer.leads.iter().filter_map(|lead| Some((lead, offer.depth?))) {
            let is_by_content = self.attachment == Attachment::Content;
            let promise = if is_by_content { lead.promise } else { closeness };
            let depth = depth.saturating_add(lead.vacancy).saturating_add(1);
            self.leads.push((lead.node, promise, depth));
        }
        false
    }

    pub fn lose(&mut self, node: NodeId) {
        self.waiting.remove(&node);
        if let Some(Choice::Attach(courted) | Choice::Claim { arbiter: courted, .. }) = self.courted
            && courted == node
        {
            self.refuse();
        }
    }

    pub fn refuse(&mut self) {
        match self.courted.take() {
            Some(Choice::Attach(node)) => self.candidates.retain(|other| other.node != node),
            Some(_) => self.courted = Some(Choice::Retry),
            None => return,
        }
        self.was_refused = true;
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty() || self.courted.is_some_and(|choice| choice != Choice::Retry)
    }

    /// Gives up on those that have not answered, and says whom to probe next.
    pub fn next_round(&mut self, here: &Standpoint) -> Vec<NodeId> {
        self.waiting.clear();
        self.refuse();
        let has_fallback = here.parent.is_some()
            || here.is_root && !here.is_surplus
            || self.best(Room::Free, 0.0, here.height, here).is_some();
        let mut leads = std::mem::take(&mut self.leads);
        leads.retain(|(node, promise, _)| {
            !self.asked.contains(node) && (*promise >= FAR || !has_fallback)
        });
        let worth = |&(_, promise, depth): &(NodeId, f32, u8)| {
            promise - PER_LEVEL * f32::from(depth) - f32::from(depth >= here.max_depth)
        };
        leads.sort_by(|a, b| worth(b).total_cmp(&worth(a)));
        let roots = std::mem::take(&mut self.rumoured).into_iter();
        roots.chain(leads.iter().take(BEAM).map(|lead| lead.0)).collect()
    }

    /// Holds once, if it has heard from no root.
    pub fn needs_seeds(&mut self) -> bool {
        self.roots.is_empty() && !std::mem::replace(&mut self.has_seeds, true)
    }

    pub fn roots(&self) -> Vec<NodeId> {
        self.roots.values().copied().collect()
    }

    pub fn closeness(&self, node: NodeId) -> Option<f32> {
        self.candidates.iter().find(|it| it.node == node).map(|it| it.closeness)
    }

    /// The best with such room, at least so close, under which a branch of this height fits.
    fn best(&self, room: Room, least: f32, height: u8, here: &Standpoint) -> Option<Choice> {
        let fitting = self.candidates.iter().filter_map(|it| {
            let depth = it.depth.filter(|depth| depth.saturating_add(height) < here.max_depth)?;
            let is_fit = it.room == room && it.closeness >= least && Some(it.node) != here.parent;
            is_fit.then_some((it.node, it.closeness - PER_LEVEL * f32::from(depth)))
        });
        fitting.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(node, _)| Choice::Attach(node))
    }

    pub fn choose(&self, here: &Standpoint) -> Choice {
        let is_patient = here.tries < TRIES;
        let retry = (self.was_refused && is_patient).then_some(Choice::Retry);
        let fitting = |least| {
            let free = self.best(Room::Free, least, here.height, here);
            free.or(retry).or_else(|| self.best(Room::Made, least, here.height, here))
        };
        let claim = |is_needed| {
            let arbiter = *self.roots.values().next().filter(|_| is_patient)?;
            Some(Choice::Claim { arbiter, is_needed })
        };
        let as_root =
            || claim(false).filter(|_| here.is_ready && self.roots.len() < here.max_roots);
        // Those beneath it that end up too deep find other places.
        let any = || {
            fitting(0.0).or_else(|| {
                self.best(Room::Free, 0.0, 0, here).or_else(|| self.best(Room::Made, 0.0, 0, here))
            })
        };
        let choice = match here.parent.map(|parent| self.closeness(parent)) {
            _ if self.courted == Some(Choice::Retry) => Some(Choice::Retry),
            Some(None) => is_patient.then_some(Choice::Retry),
            Some(Some(now)) if now < FAR => fitting(CLOSE).or_else(as_root),
            Some(Some(now)) => self.best(Room::Free, now + MARGIN, here.height, here),
            None if here.is_surplus => fitting(CLOSE).or_else(any),
            None if here.is_root => fitting(CLOSE),
            None => fitting(CLOSE).or_else(as_root).or_else(any).or_else(|| claim(true)).or({
                // With no root in sight, a senior that answered is about to become one.
                let must_wait = is_patient && !self.candidates.is_empty();
                Some(if must_wait { Choice::Retry } else { Choice::BecomeRoot })
            }),
        };
        choice.unwrap_or(Choice::Stay)
    }
}
