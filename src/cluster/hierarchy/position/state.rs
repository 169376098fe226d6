//! The state of one node's position in the hierarchy, and what can be read from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cluster::hierarchy::message::{HierarchyMessage, SubtreeShape, short_hash};
use crate::cluster::hierarchy::neighbour::Relation;
use crate::cluster::hierarchy::parent_search::ParentSearch;
use crate::cluster::hierarchy::search_backoff::SearchBackoff;
use crate::cluster::hierarchy::settings::HierarchySettings;
use crate::cluster::membership::{NodeId, Roster};
use crate::engine::summary::SummarySketch;

/// The place in the order of joining that is given to a node that is not a member. It comes after
/// every member's.
pub(super) const NON_MEMBER_JOIN_ORDER: usize = usize::MAX;

/// One node's links in the hierarchy, and its search for a better parent.
pub struct TreePosition {
    pub(super) me: NodeId,
    pub(super) settings: HierarchySettings,
    pub(super) roster: Arc<Roster>,
    pub(super) rng: SmallRng,
    pub(super) role: TreeRole,
    /// The number of links between this node and its root.
    pub(super) depth: u8,
    pub(super) children: BTreeMap<NodeId, ChildLink>,
    /// The roots of the hierarchy as last heard, starting with this node's own.
    pub(super) known_tree_roots: Vec<NodeId>,
    /// A sample of this node's file names, with which its similarity to other nodes is measured.
    pub(super) file_name_sketch: Option<SummarySketch>,
    /// Counts the times that this node's files have changed enough to need a new sample of their
    /// names.
    pub(super) content_epoch: u32,
    /// A hash that changes when any node's files change substantially, and with the number of
    /// roots.
    pub(super) cluster_content_digest: u32,
    pub(super) active_parent_search: Option<ParentSearch>,
    pub(super) search_backoff: SearchBackoff,
    /// The node that this root has allowed to become a root too, and when that permission expires.
    pub(super) pending_root_grant: Option<(NodeId, Instant)>,
    /// The last member that this root has checked for being covered by a summary.
    pub(super) last_member_checked_for_coverage: NodeId,
    /// The last parent that went silent, and until when searches leave it out so as not to wait for it.
    pub(super) timed_out_parent: Option<(NodeId, Instant)>,
    pub(super) shape_last_sent_to_parent: SubtreeShape,
    pub(super) state_last_sent_to_children: StateForChildren,
    pub(super) outbox: Vec<(NodeId, HierarchyMessage)>,
}

/// Whether a node is a root, a child, or neither.
pub(super) enum TreeRole {
    /// The node is still looking for a parent.
    Detached,
    /// The node is a root. The map holds the other roots, each with the time of its last announcement.
    Root(BTreeMap<NodeId, Instant>),
    Child(ParentLink),
}

/// What a node knows about its parent.
pub(super) struct ParentLink {
    pub node: NodeId,
    pub closeness: f32,
    pub content_epoch: u32,
    pub last_heard: Instant,
}

/// What a node knows about one of its children.
pub(super) struct ChildLink {
    pub subtree_shape: SubtreeShape,
    pub last_heard: Instant,
}

/// The values that a node's children are told as soon as they change, without waiting for a heartbeat.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct StateForChildren {
    pub depth: u8,
    pub content_epoch: u32,
    pub roots_hash: u32,
}

impl TreePosition {
    pub fn new(
        me: NodeId,
        incarnation: u32,
        settings: HierarchySettings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            me,
            settings,
            roster,
            rng: SmallRng::seed_from_u64(incarnation.into()),
            role: TreeRole::Detached,
            depth: 0,
            children: BTreeMap::new(),
            known_tree_roots: Vec::new(),
            file_name_sketch: None,
            content_epoch: 0,
            cluster_content_digest: 0,
            active_parent_search: None,
            search_backoff: SearchBackoff::new(now),
            pending_root_grant: None,
            last_member_checked_for_coverage: me,
            timed_out_parent: None,
            shape_last_sent_to_parent: SubtreeShape::default(),
            state_last_sent_to_children: StateForChildren::default(),
            outbox: Vec::new(),
        }
    }

    pub fn is_root(&self) -> bool {
        matches!(self.role, TreeRole::Root(_))
    }

    pub(super) fn is_detached(&self) -> bool {
        matches!(self.role, TreeRole::Detached)
    }

    /// Returns whether the node is attached, and neither is searching for a parent nor plans to.
    pub fn is_settled(&self) -> bool {
        !self.is_detached()
            && self.active_parent_search.is_none()
            && self.search_backoff.next_search_at.is_none()
    }

    /// Returns this node's parent, and how close the two are, from 0 to 1.
    pub fn parent_and_closeness(&self) -> Option<(NodeId, f32)> {
        match &self.role {
            TreeRole::Child(parent) => Some((parent.node, parent.closeness)),
            _ => None,
        }
    }

    pub(super) fn parent_id(&self) -> Option<NodeId> {
        self.parent_and_closeness().map(|(node, _)| node)
    }

    /// Returns the root of this node's tree or, while it has none, any other root that it knows of.
    pub fn own_or_any_known_root(&self) -> Option<NodeId> {
        self.known_tree_roots.iter().copied().find(|&root| root != self.me)
    }

    /// Returns the other roots, if this node is a root itself.
    pub fn peer_roots(&self) -> impl Iterator<Item = NodeId> {
        let peers = if let TreeRole::Root(peers) = &self.role { Some(peers) } else { None };
        peers.into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub fn neighbours(&self) -> Vec<(NodeId, Relation)> {
        let children = self.children.keys().map(|&node| (node, Relation::Child));
        let parent = self.parent_id().map(|node| (node, Relation::Parent));
        let peer_roots = self.peer_roots().map(|node| (node, Relation::PeerRoot));
        children.chain(parent).chain(peer_roots).collect()
    }

    /// Returns a number that is lower for a node that joined the cluster earlier.
    pub(super) fn join_order_of(&self, node: NodeId) -> usize {
        self.roster.get(node).map_or(NON_MEMBER_JOIN_ORDER, |member| member.join_order)
    }

    /// Returns whether `node` joined the cluster before `other` did.
    pub(super) fn joined_before(&self, node: NodeId, other: NodeId) -> bool {
        self.join_order_of(node) < self.join_order_of(other)
    }

    pub(super) fn max_depth(&self) -> u8 {
        self.settings.max_depth(self.roster.members().len())
    }

    /// Describes the subtree of which this node is the top.
    pub(super) fn subtree_shape(&self) -> SubtreeShape {
        let subtrees = || self.children.values().map(|child| child.subtree_shape);
        let height = subtrees().map(|subtree| subtree.height.saturating_add(1)).max().unwrap_or(0);
        let free_slot_depth = if self.children.len() < self.settings.out_degree {
            0
        } else {
            subtrees().map(|subtree| subtree.free_slot_depth.saturating_add(1)).min().unwrap_or(0)
        };
        SubtreeShape { height, free_slot_depth }
    }

    /// Hashes the list of roots, so that a parent need not send it to a child that knows it.
    pub(super) fn roots_hash(&self) -> u32 {
        let ids: Vec<u8> = self.known_tree_roots.iter().flat_map(|root| root.0).collect();
        short_hash(&ids)
    }

    pub(super) fn queue_message(&mut self, to: NodeId, message: HierarchyMessage) {
        self.outbox.push((to, message));
    }
}
