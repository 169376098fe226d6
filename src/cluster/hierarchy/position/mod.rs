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

use super::message::short_hash;
use super::parent_search::{GOOD_PARENT_CLOSENESS, ParentSearch};
use super::{
    ChildCapacity, ChildHint, HEARTBEAT_INTERVAL, HierarchyAction, HierarchyMessage,
    HierarchySettings, NEIGHBOUR_TIMEOUT, ParentHeartbeat, ProbeReply, Relation, SubtreeShape,
};
use crate::cluster::membership::{NodeId, Roster};
use crate::engine::summary::SummarySketch;
use reattach::SearchBackoff;

/// A node's content counts as changed once it is less like its last sketch than this.
const UNCHANGED_CONTENT_SIMILARITY: f32 = 0.9;
/// On each beat a root looks at so many members, and hails at most so many that nobody lists.
const MAX_MEMBERS_CHECKED_PER_HEARTBEAT: usize = 256;
const MAX_DISCOVERY_PROBES_PER_HEARTBEAT: usize = 2;

pub struct TreePosition {
    me: NodeId,
    settings: HierarchySettings,
    roster: Arc<Roster>,
    rng: SmallRng,
    role: TreeRole,
    depth: u8,
    children: BTreeMap<NodeId, (SubtreeShape, Instant)>,
    /// As last heard, with its own first.
    roots: Vec<NodeId>,
    sketch: Option<SummarySketch>,
    content_epoch: u32,
    fleet_digest: u32,
    search: Option<ParentSearch>,
    backoff: SearchBackoff,
    /// Who has leave to become a root, and until when.
    root_grant: Option<(NodeId, Instant)>,
    discovery_cursor: NodeId,
    /// The last parent that fell silent, and until when no search waits for it.
    timed_out_parent: Option<(NodeId, Instant)>,
    /// What its parent and its children last heard.
    last_sent_to_parent: SubtreeShape,
    last_sent_to_children: (u8, u32, u32),
    outbox: Vec<(NodeId, HierarchyMessage)>,
}

enum TreeRole {
    Detached,
    /// With when each other root was last heard to be one.
    Root(BTreeMap<NodeId, Instant>),
    Child(ParentLink),
}

struct ParentLink {
    node: NodeId,
    closeness: f32,
    content_epoch: u32,
    last_heard: Instant,
}

impl TreePosition {
    pub fn new(
        me: NodeId,
        run: u32,
        settings: HierarchySettings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            me,
            settings,
            roster,
            rng: SmallRng::seed_from_u64(run.into()),
            role: TreeRole::Detached,
            depth: 0,
            children: BTreeMap::new(),
            roots: Vec::new(),
            sketch: None,
            content_epoch: 0,
            fleet_digest: 0,
            search: None,
            backoff: SearchBackoff::new(now),
            root_grant: None,
            discovery_cursor: me,
            timed_out_parent: None,
            last_sent_to_parent: SubtreeShape::default(),
            last_sent_to_children: Default::default(),
            outbox: Vec::new(),
        }
    }

    pub fn is_root(&self) -> bool {
        matches!(self.role, TreeRole::Root(_))
    }

    pub fn parent(&self) -> Option<(NodeId, f32)> {
        match &self.role {
            TreeRole::Child(parent) => Some((parent.node, parent.closeness)),
            _ => None,
        }
    }

    /// Its own root or, while it has none, another.
    pub fn root(&self) -> Option<NodeId> {
        self.roots.iter().copied().find(|&root| root != self.me)
    }

    pub fn peer_roots(&self) -> impl Iterator<Item = NodeId> {
        let fellows = if let TreeRole::Root(fellows) = &self.role { Some(fellows) } else { None };
        fellows.into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub fn neighbours(&self) -> Vec<(NodeId, Relation)> {
        let parent = self.parent().map(|(node, _)| (node, Relation::Parent));
        let children = self.children.keys().map(|&node| (node, Relation::Child));
        children
            .chain(parent)
            .chain(self.peer_roots().map(|node| (node, Relation::PeerRoot)))
            .collect()
    }

    fn seniority_of(&self, node: NodeId) -> usize {
        self.roster.get(node).map_or(usize::MAX, |member| member.seniority)
    }

    fn subtree_shape(&self) -> SubtreeShape {
        let below = || self.children.values().map(|(branch, _)| branch);
        let vacancy = below().map(|branch| branch.free_slot_depth.saturating_add(1)).min();
        SubtreeShape {
            height: below().map(|branch| branch.height.saturating_add(1)).max().unwrap_or(0),
            free_slot_depth: vacancy
                .filter(|_| self.children.len() >= self.settings.out_degree)
                .unwrap_or(0),
        }
    }

    fn roots_hash(&self) -> u32 {
        short_hash(&self.roots.iter().flat_map(|root| root.0).collect::<Vec<_>>())
    }

    fn send(&mut self, to: NodeId, message: HierarchyMessage) {
        self.outbox.push((to, message));
    }

    pub fn set_roster(&mut self, roster: Arc<Roster>, now: Instant) {
        self.roster = roster;
        let own = self.seniority_of(self.me);
        for (peer, kin) in self.neighbours() {
            let rank = self.seniority_of(peer);
            if rank == usize::MAX
                || kin != Relation::PeerRoot && (kin == Relation::Parent) != (rank < own)
            {
                self.mark_unreachable(peer, now);
            }
        }
    }

    /// Returns the era of its content.
    pub fn set_sketch(&mut self, sketch: SummarySketch, now: Instant) -> u32 {
        if self
            .sketch
            .as_ref()
            .is_none_or(|old| old.similarity(&sketch) < UNCHANGED_CONTENT_SIMILARITY)
        {
            (self.sketch, self.content_epoch) = (Some(sketch), self.content_epoch + 1);
            self.schedule_search(now);
        }
        self.content_epoch
    }

    /// A node that is close to its parent has no reason to care what becomes of others.
    pub fn set_fleet_digest(&mut self, mut census: u32, now: Instant) {
        census ^= self.peer_roots().count() as u32;
        let is_content =
            self.parent().is_some_and(|(_, closeness)| closeness >= GOOD_PARENT_CLOSENESS);
        if std::mem::replace(&mut self.fleet_digest, census) != census && !is_content {
            self.schedule_search(now);
        }
    }

    /// Answers a probe. `promise` says how much of the asker's content a child's branch may hold.
    pub fn answer_probe(
        &mut self,
        to: NodeId,
        serial: u32,
        sketch: Option<&SummarySketch>,
        promise: impl Fn(NodeId) -> f32,
    ) {
        let seniors = self
            .children
            .iter()
            .filter(|(child, _)| self.seniority_of(**child) < self.seniority_of(to));
        let lead = |(&node, (branch, _)): (&NodeId, &(SubtreeShape, _))| ChildHint {
            node,
            name_overlap: promise(node),
            free_slot_depth: branch.free_slot_depth,
        };
        let offer = ProbeReply {
            search_id: serial,
            similarity: sketch.zip(self.sketch.as_ref()).map_or(0.0, |(a, b)| a.similarity(b)),
            depth: (!matches!(self.role, TreeRole::Detached)).then_some(self.depth),
            capacity: self.capacity_for(to).0,
            child_hints: seniors.map(lead).collect(),
            roots: self.roots.clone(),
        };
        self.send(to, HierarchyMessage::ProbeReply(offer));
    }

    /// Also says who would have to go.
    fn capacity_for(&self, node: NodeId) -> (ChildCapacity, Option<NodeId>) {
        let rank = self.seniority_of(node);
        if rank <= self.seniority_of(self.me) || matches!(self.role, TreeRole::Detached) {
            return (ChildCapacity::Full, None);
        } else if self.children.len() < self.settings.out_degree
            || self.children.contains_key(&node)
        {
            return (ChildCapacity::Free, None);
        }
        let juniors = self.children.iter().filter(|(child, _)| self.seniority_of(**child) > rank);
        let least_missed =
            juniors.min_by_key(|(child, (branch, _))| (branch.height, !self.seniority_of(**child)));
        least_missed.map_or((ChildCapacity::Full, None), |(&child, _)| {
            (ChildCapacity::ByEviction, Some(child))
        })
    }

    pub fn receive(&mut self, from: NodeId, message: HierarchyMessage, now: Instant) {
        match message {
            HierarchyMessage::ProbeReply(offer) => self.handle_probe_reply(from, offer, now),
            HierarchyMessage::Attach(branch) => match self.capacity_for(from) {
                (ChildCapacity::Full, _) => self.send(from, HierarchyMessage::RejectChild),
                (_, displaced) => {
                    if let Some(child) = displaced {
                        self.children.remove(&child);
                        self.send(child, HierarchyMessage::RejectChild);
                    }
                    self.mark_unreachable(from, now);
                    self.children.insert(from, (branch, now));
                    self.send_parent_heartbeat(from, None);
                }
            },
            HierarchyMessage::ChildHeartbeat(branch, known) => match self.children.get_mut(&from) {
                Some(child) => {
                    *child = (branch, now);
                    self.send_parent_heartbeat(from, Some(known));
                }
                None => self.send(from, HierarchyMessage::RejectChild),
            },
            HierarchyMessage::ParentHeartbeat(outlook) => {
                self.handle_parent_heartbeat(from, outlook, now)
            }
            HierarchyMessage::RequestRoot { known_root_count: roots, is_needed } => {
                let count = self.peer_roots().count() + 1;
                let is_free =
                    self.root_grant.is_none_or(|(node, until)| node == from || until <= now);
                let has_room = count < self.settings.max_roots || is_needed;
                if self.is_root() && is_free && has_room && count <= roots as usize {
                    self.root_grant = Some((from, now + HEARTBEAT_INTERVAL));
                    self.send(from, HierarchyMessage::GrantRoot);
                } else {
                    self.send(from, HierarchyMessage::RefuseRoot);
                }
            }
            HierarchyMessage::GrantRoot => self.handle_root_grant(from, now),
            HierarchyMessage::RefuseRoot => {
                self.search.iter_mut().for_each(|search| search.give_up_on(from))
            }
            HierarchyMessage::RejectChild
                if self.seniority_of(from) < self.seniority_of(self.me) =>
            {
                self.reject_as_parent(from, now)
            }
            HierarchyMessage::Leave => {
                self.children.remove(&from);
                self.remove_peer_root(from);
            }
            HierarchyMessage::AnnounceRoot { wants_reply } => match &mut self.role {
                TreeRole::Root(fellows) => {
                    if fellows.insert(from, now).is_none() || wants_reply {
                        self.send(from, HierarchyMessage::AnnounceRoot { wants_reply: false });
                    }
                    self.children.remove(&from);
                    self.root_grant.take_if(|(node, _)| *node == from);
                }
                TreeRole::Child(parent) if parent.node == from => {}
                _ => self.send(from, HierarchyMessage::Leave),
            },
            _ => {}
        }
    }

    fn send_parent_heartbeat(&mut self, child: NodeId, known: Option<u32>) {
        let roots = if known == Some(self.roots_hash()) { Vec::new() } else { self.roots.clone() };
        let outlook = ParentHeartbeat {
            depth: self.depth,
            content_epoch: self.content_epoch,
            fleet_digest: self.fleet_digest,
            roots,
        };
        self.send(child, HierarchyMessage::ParentHeartbeat(outlook));
    }

    fn handle_parent_heartbeat(&mut self, from: NodeId, outlook: ParentHeartbeat, now: Instant) {
        self.complete_attach(from, outlook.content_epoch, now);
        let parent = match &mut self.role {
            TreeRole::Child(parent) if parent.node == from => parent,
            _ => return self.send(from, HierarchyMessage::Leave),
        };
        parent.last_heard = now;
        if std::mem::replace(&mut parent.content_epoch, outlook.content_epoch)
            != outlook.content_epoch
        {
            self.schedule_search(now);
        }
        self.depth = outlook.depth.saturating_add(1);
        if !outlook.roots.is_empty() {
            self.roots = outlook.roots;
        }
        self.set_fleet_digest(outlook.fleet_digest, now);
        if self.depth > self.max_depth() {
            self.send(from, HierarchyMessage::Leave);
            self.reject_as_parent(from, now);
        }
    }

    fn max_depth(&self) -> u8 {
        self.settings.max_depth(self.roster.members().len())
    }

    fn remove_peer_root(&mut self, node: NodeId) {
        if let TreeRole::Root(fellows) = &mut self.role {
            fellows.remove(&node);
        }
    }

    /// It is not this node's parent, and will not become it.
    fn reject_as_parent(&mut self, node: NodeId, now: Instant) {
        self.search.iter_mut().for_each(|search| search.give_up_on(node));
        if self.parent().is_some_and(|(parent, _)| parent == node) {
            (self.role, self.search) = (TreeRole::Detached, None);
            self.backoff.next_search = Some(now);
        }
    }

    pub fn mark_unreachable(&mut self, peer: NodeId, now: Instant) {
        self.children.remove(&peer);
        self.remove_peer_root(peer);
        self.roots.retain(|&root| root != peer);
        self.reject_as_parent(peer, now);
    }

    /// `is_listed` says whether some summary that this node holds has an entry for a node.
    pub fn on_heartbeat(
        &mut self,
        is_listed: impl Fn(NodeId) -> bool,
        out: &mut Vec<HierarchyAction>,
        now: Instant,
    ) {
        let mut heard: Vec<_> = self.children.iter().map(|(&node, &(_, at))| (node, at)).collect();
        match &self.role {
            TreeRole::Detached => {}
            TreeRole::Child(parent) => {
                heard.push((parent.node, parent.last_heard));
                self.send(
                    parent.node,
                    HierarchyMessage::ChildHeartbeat(self.last_sent_to_parent, self.roots_hash()),
                );
            }
            TreeRole::Root(fellows) => {
                heard.extend(fellows.iter().map(|(&node, &at)| (node, at)));
                out.extend((!fellows.is_empty()).then_some(HierarchyAction::AnnounceAsRoot));
                // The channel loses messages, and has no mesh at first.
                let quiet = fellows
                    .iter()
                    .filter(|(_, at)| now - **at > HEARTBEAT_INTERVAL + HEARTBEAT_INTERVAL / 2);
                let ask = HierarchyMessage::AnnounceRoot { wants_reply: true };
                self.outbox.extend(quiet.map(|(&node, _)| (node, ask.clone())));
                self.probe_uncovered_members(is_listed);
            }
        }
        for (peer, _) in heard.into_iter().filter(|(_, at)| now - *at >= NEIGHBOUR_TIMEOUT) {
            if self.parent().is_some_and(|(parent, _)| parent == peer) {
                self.timed_out_parent = Some((peer, now + NEIGHBOUR_TIMEOUT));
            }
            self.mark_unreachable(peer, now);
        }
    }

    /// A member that no summary lists is down, or has roots that this one has not heard of, as
    /// after a partition. Its offer names them.
    fn probe_uncovered_members(&mut self, is_listed: impl Fn(NodeId) -> bool) {
        let (roster, mut left) = (self.roster.clone(), MAX_DISCOVERY_PROBES_PER_HEARTBEAT);
        for member in
            roster.members_after(self.discovery_cursor).take(MAX_MEMBERS_CHECKED_PER_HEARTBEAT)
        {
            self.discovery_cursor = member.id;
            if !is_listed(member.id) {
                self.send(member.id, HierarchyMessage::Probe { search_id: 0, sketch: None });
                left -= 1;
                if left == 0 {
                    return;
                }
            }
        }
    }

    /// Says when there is more to do, apart from beats.
    pub fn poll(&mut self, out: &mut Vec<HierarchyAction>, now: Instant) -> Option<Instant> {
        self.advance_search(now);
        if self.is_root() {
            self.roots = [self.me].into_iter().chain(self.peer_roots()).collect();
        }
        let (branch, outlook) =
            (self.subtree_shape(), (self.depth, self.content_epoch, self.roots_hash()));
        if let Some((parent, _)) = self.parent().filter(|_| self.last_sent_to_parent != branch) {
            self.send(parent, HierarchyMessage::ChildHeartbeat(branch, outlook.2));
        }
        if self.last_sent_to_children != outlook {
            let (children, known) = (self.children.clone(), Some(self.last_sent_to_children.2));
            children.into_keys().for_each(|child| self.send_parent_heartbeat(child, known));
        }
        (self.last_sent_to_parent, self.last_sent_to_children) = (branch, outlook);
        out.extend(self.outbox.drain(..).map(|(to, message)| HierarchyAction::Send(to, message)));
        self.search.as_ref().map(|search| search.deadline).or(self.backoff.next_search)
    }

    pub fn is_settled(&self) -> bool {
        !matches!(self.role, TreeRole::Detached)
            && self.search.is_none()
            && self.backoff.next_search.is_none()
    }
}
