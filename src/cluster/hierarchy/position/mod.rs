//! One node's place among its parent, its children and its fellow roots.
//!
//! A parent is always senior to its child, so there is never a cycle, whatever races with what. A
//! joining node is junior to all, so this does not narrow its choice. A senior that finds no room
//! takes a junior's place, and one that is like none of its seniors becomes a root that others
//! come to.

mod reattach;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::message::stamp;
use super::parent_search::{CLOSE, Search};
use super::{Action, BEAT, Branch, DEAD, Kin, Lead, Message, Offer, Outlook, Room, Settings};
use crate::cluster::membership::{NodeId, Roster};
use crate::engine::summary::Sketch;
use reattach::Pace;

/// A node's content counts as changed once it is less like its last sketch than this.
const UNCHANGED: f32 = 0.9;
/// On each beat a root looks at so many members, and hails at most so many that nobody lists.
const GLANCED: usize = 256;
const HAILED: usize = 2;

pub struct Hierarchy {
    me: NodeId,
    settings: Settings,
    roster: Arc<Roster>,
    chance: SmallRng,
    place: Place,
    depth: u8,
    children: BTreeMap<NodeId, (Branch, Instant)>,
    /// As last heard, with its own first.
    roots: Vec<NodeId>,
    sketch: Option<Sketch>,
    era: u32,
    census: u32,
    search: Option<Search>,
    pace: Pace,
    /// Who has leave to become a root, and until when.
    granted: Option<(NodeId, Instant)>,
    hailed: NodeId,
    /// The last parent that fell silent, and until when no search waits for it.
    mourned: Option<(NodeId, Instant)>,
    /// What its parent and its children last heard.
    told_up: Branch,
    told_down: (u8, u32, u32),
    outbox: Vec<(NodeId, Message)>,
}

enum Place {
    Loose,
    /// With when each other root was last heard to be one.
    Root(BTreeMap<NodeId, Instant>),
    Under(Parent),
}

struct Parent {
    node: NodeId,
    closeness: f32,
    era: u32,
    heard: Instant,
}

impl Hierarchy {
    pub fn new(
        me: NodeId,
        run: u32,
        settings: Settings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            me,
            settings,
            roster,
            chance: SmallRng::seed_from_u64(run.into()),
            place: Place::Loose,
            depth: 0,
            children: BTreeMap::new(),
            roots: Vec::new(),
            sketch: None,
            era: 0,
            census: 0,
            search: None,
            pace: Pace::new(now),
            granted: None,
            hailed: me,
            mourned: None,
            told_up: Branch::default(),
            told_down: Default::default(),
            outbox: Vec::new(),
        }
    }

    pub fn is_root(&self) -> bool {
        matches!(self.place, Place::Root(_))
    }

    pub fn parent(&self) -> Option<(NodeId, f32)> {
        match &self.place {
            Place::Under(parent) => Some((parent.node, parent.closeness)),
            _ => None,
        }
    }

    /// Its own root or, while it has none, another.
    pub fn root(&self) -> Option<NodeId> {
        self.roots.iter().copied().find(|&root| root != self.me)
    }

    pub fn fellows(&self) -> impl Iterator<Item = NodeId> {
        let fellows = if let Place::Root(fellows) = &self.place { Some(fellows) } else { None };
        fellows.into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub fn neighbours(&self) -> Vec<(NodeId, Kin)> {
        let parent = self.parent().map(|(node, _)| (node, Kin::Parent));
        let children = self.children.keys().map(|&node| (node, Kin::Child));
        children.chain(parent).chain(self.fellows().map(|node| (node, Kin::Fellow))).collect()
    }

    fn rank(&self, node: NodeId) -> usize {
        self.roster.get(node).map_or(usize::MAX, |member| member.seniority)
    }

    fn branch(&self) -> Branch {
        let below = || self.children.values().map(|(branch, _)| branch);
        let vacancy = below().map(|branch| branch.vacancy.saturating_add(1)).min();
        Branch {
            height: below().map(|branch| branch.height.saturating_add(1)).max().unwrap_or(0),
            vacancy: vacancy
                .filter(|_| self.children.len() >= self.settings.out_degree)
                .unwrap_or(0),
        }
    }

    fn roots_stamp(&self) -> u32 {
        stamp(&self.roots.iter().flat_map(|root| root.0).collect::<Vec<_>>())
    }

    fn send(&mut self, to: NodeId, message: Message) {
        self.outbox.push((to, message));
    }

    pub fn set_roster(&mut self, roster: Arc<Roster>, now: Instant) {
        self.roster = roster;
        let own = self.rank(self.me);
        for (peer, kin) in self.neighbours() {
            let rank = self.rank(peer);
            if rank == usize::MAX || kin != Kin::Fellow && (kin == Kin::Parent) != (rank < own) {
                self.lose(peer, now);
            }
        }
    }

    /// Returns the era of its content.
    pub fn set_sketch(&mut self, sketch: Sketch, now: Instant) -> u32 {
        if self.sketch.as_ref().is_none_or(|old| old.similarity(&sketch) < UNCHANGED) {
            (self.sketch, self.era) = (Some(sketch), self.era + 1);
            self.review(now);
        }
        self.era
    }

    /// A node that is close to its parent has no reason to care what becomes of others.
    pub fn set_census(&mut self, mut census: u32, now: Instant) {
        census ^= self.fellows().count() as u32;
        let is_content = self.parent().is_some_and(|(_, closeness)| closeness >= CLOSE);
        if std::mem::replace(&mut self.census, census) != census && !is_content {
            self.review(now);
        }
    }

    /// Answers a probe. `promise` says how much of the asker's content a child's branch may hold.
    pub fn offer(
        &mut self,
        to: NodeId,
        serial: u32,
        sketch: Option<&Sketch>,
        promise: impl Fn(NodeId) -> f32,
    ) {
        let seniors = self.children.iter().filter(|(child, _)| self.rank(**child) < self.rank(to));
        let lead = |(&node, (branch, _)): (&NodeId, &(Branch, _))| Lead {
            node,
            promise: promise(node),
            vacancy: branch.vacancy,
        };
        let offer = Offer {
            serial,
            similarity: sketch.zip(self.sketch.as_ref()).map_or(0.0, |(a, b)| a.similarity(b)),
            depth: (!matches!(self.place, Place::Loose)).then_some(self.depth),
            room: self.room_for(to).0,
            leads: seniors.map(lead).collect(),
            roots: self.roots.clone(),
        };
        self.send(to, Message::Offer(offer));
    }

    /// Also says who would have to go.
    fn room_for(&self, node: NodeId) -> (Room, Option<NodeId>) {
        let rank = self.rank(node);
        if rank <= self.rank(self.me) || matches!(self.place, Place::Loose) {
            return (Room::None, None);
        } else if self.children.len() < self.settings.out_degree
            || self.children.contains_key(&node)
        {
            return (Room::Free, None);
        }
        let juniors = self.children.iter().filter(|(child, _)| self.rank(**child) > rank);
        let least_missed =
            juniors.min_by_key(|(child, (branch, _))| (branch.height, !self.rank(**child)));
        least_missed.map_or((Room::None, None), |(&child, _)| (Room::Made, Some(child)))
    }

    pub fn receive(&mut self, from: NodeId, message: Message, now: Instant) {
        match message {
            Message::Offer(offer) => self.take_offer(from, offer, now),
            Message::Attach(branch) => match self.room_for(from) {
                (Room::None, _) => self.send(from, Message::Dismiss),
                (_, displaced) => {
                    if let Some(child) = displaced {
                        self.children.remove(&child);
                        self.send(child, Message::Dismiss);
                    }
                    self.lose(from, now);
                    self.children.insert(from, (branch, now));
                    self.send_outlook(from, None);
                }
            },
            Message::Pulse(branch, known) => match self.children.get_mut(&from) {
                Some(child) => {
                    *child = (branch, now);
                    self.send_outlook(from, Some(known));
                }
                None => self.send(from, Message::Dismiss),
            },
            Message::Outlook(outlook) => self.take_outlook(from, outlook, now),
            Message::Claim { roots, is_needed } => {
                let count = self.fellows().count() + 1;
                let is_free = self.granted.is_none_or(|(node, until)| node == from || until <= now);
                let has_room = count < self.settings.max_roots || is_needed;
                if self.is_root() && is_free && has_room && count <= roots as usize {
                    self.granted = Some((from, now + BEAT));
                    self.send(from, Message::Grant);
                } else {
                    self.send(from, Message::Refuse);
                }
            }
            Message::Grant => self.take_grant(from, now),
            Message::Refuse => self.search.iter_mut().for_each(|search| search.lose(from)),
            Message::Dismiss if self.rank(from) < self.rank(self.me) => self.part_from(from, now),
            Message::Leave => {
                self.children.remove(&from);
                self.drop_fellow(from);
            }
            Message::Announce { wants_reply } => match &mut self.place {
                Place::Root(fellows) => {
                    if fellows.insert(from, now).is_none() || wants_reply {
                        self.send(from, Message::Announce { wants_reply: false });
                    }
                    self.children.remove(&from);
                    self.granted.take_if(|(node, _)| *node == from);
                }
                Place::Under(parent) if parent.node == from => {}
                _ => self.send(from, Message::Leave),
            },
            _ => {}
        }
    }

    fn send_outlook(&mut self, child: NodeId, known: Option<u32>) {
        let roots = if known == Some(self.roots_stamp()) { Vec::new() } else { self.roots.clone() };
        let outlook = Outlook { depth: self.depth, era: self.era, census: self.census, roots };
        self.send(child, Message::Outlook(outlook));
    }

    fn take_outlook(&mut self, from: NodeId, outlook: Outlook, now: Instant) {
        self.settle_under(from, outlook.era, now);
        let parent = match &mut self.place {
            Place::Under(parent) if parent.node == from => parent,
            _ => return self.send(from, Message::Leave),
        };
        parent.heard = now;
        if std::mem::replace(&mut parent.era, outlook.era) != outlook.era {
            self.review(now);
        }
        self.depth = outlook.depth.saturating_add(1);
        if !outlook.roots.is_empty() {
            self.roots = outlook.roots;
        }
        self.set_census(outlook.census, now);
        if self.depth > self.max_depth() {
            self.send(from, Message::Leave);
            self.part_from(from, now);
        }
    }

    fn max_depth(&self) -> u8 {
        self.settings.max_depth(self.roster.members().len())
    }

    fn drop_fellow(&mut self, node: NodeId) {
        if let Place::Root(fellows) = &mut self.place {
            fellows.remove(&node);
        }
    }

    /// It is not this node's parent, and will not become it.
    fn part_from(&mut self, node: NodeId, now: Instant) {
        self.search.iter_mut().for_each(|search| search.lose(node));
        if self.parent().is_some_and(|(parent, _)| parent == node) {
            (self.place, self.search) = (Place::Loose, None);
            self.pace.due = Some(now);
        }
    }

    pub fn lose(&mut self, peer: NodeId, now: Instant) {
        self.children.remove(&peer);
        self.drop_fellow(peer);
        self.roots.retain(|&root| root != peer);
        self.part_from(peer, now);
    }

    /// `is_listed` says whether some summary that this node holds has an entry for a node.
    pub fn beat(
        &mut self,
        is_listed: impl Fn(NodeId) -> bool,
        out: &mut Vec<Action>,
        now: Instant,
    ) {
        let mut heard: Vec<_> = self.children.iter().map(|(&node, &(_, at))| (node, at)).collect();
        match &self.place {
            Place::Loose => {}
            Place::Under(parent) => {
                heard.push((parent.node, parent.heard));
                self.send(parent.node, Message::Pulse(self.told_up, self.roots_stamp()));
            }
            Place::Root(fellows) => {
                heard.extend(fellows.iter().map(|(&node, &at)| (node, at)));
                out.extend((!fellows.is_empty()).then_some(Action::Announce));
                // The channel loses messages, and has no mesh at first.
                let quiet = fellows.iter().filter(|(_, at)| now - **at > BEAT + BEAT / 2);
                let ask = Message::Announce { wants_reply: true };
                self.outbox.extend(quiet.map(|(&node, _)| (node, ask.clone())));
                self.hail(is_listed);
            }
        }
        for (peer, _) in heard.into_iter().filter(|(_, at)| now - *at >= DEAD) {
            if self.parent().is_some_and(|(parent, _)| parent == peer) {
                self.mourned = Some((peer, now + DEAD));
            }
            self.lose(peer, now);
        }
    }

    /// A member that no summary lists is down, or has roots that this one has not heard of, as
    /// after a partition. Its offer names them.
    fn hail(&mut self, is_listed: impl Fn(NodeId) -> bool) {
        let (roster, mut left) = (self.roster.clone(), HAILED);
        for member in roster.members_after(self.hailed).take(GLANCED) {
            self.hailed = member.id;
            if !is_listed(member.id) {
                self.send(member.id, Message::Probe { serial: 0, sketch: None });
                left -= 1;
                if left == 0 {
                    return;
                }
            }
        }
    }

    /// Says when there is more to do, apart from beats.
    pub fn poll(&mut self, out: &mut Vec<Action>, now: Instant) -> Option<Instant> {
        self.go_on_searching(now);
        if self.is_root() {
            self.roots = [self.me].into_iter().chain(self.fellows()).collect();
        }
        let (branch, outlook) = (self.branch(), (self.depth, self.era, self.roots_stamp()));
        if let Some((parent, _)) = self.parent().filter(|_| self.told_up != branch) {
            self.send(parent, Message::Pulse(branch, outlook.2));
        }
        if self.told_down != outlook {
            let (children, known) = (self.children.clone(), Some(self.told_down.2));
            children.into_keys().for_each(|child| self.send_outlook(child, known));
        }
        (self.told_up, self.told_down) = (branch, outlook);
        out.extend(self.outbox.drain(..).map(|(to, message)| Action::Send(to, message)));
        self.search.as_ref().map(|search| search.deadline).or(self.pace.due)
    }

    pub fn is_settled(&self) -> bool {
        !matches!(self.place, Place::Loose) && self.search.is_none() && self.pace.due.is_none()
    }
}
