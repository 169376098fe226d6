//! What the overlays of two nodes say to each other.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::membership::NodeId;
use crate::engine::summary::{SummaryDelta, SummaryShape, SummarySketch};
use crate::query::PathProblem;

#[derive(Clone)]
pub enum HierarchyMessage {
    /// What would you be like as a parent? It has no sketch until the sender has a summary.
    Probe {
        search_id: u32,
        sketch: Option<SummarySketch>,
    },
    ProbeReply(ProbeReply),
    /// Take me as a child. The answer is an outlook or a dismissal.
    Attach(SubtreeShape),
    /// May I become a root, given that I have seen so many? The answer is a grant or a refusal.
    RequestRoot {
        known_root_count: u32,
        is_needed: bool,
    },
    GrantRoot,
    RefuseRoot,
    /// From a child, with the stamp of the roots that it knows. The answer is as for `Attach`.
    ChildHeartbeat(SubtreeShape, u32),
    ParentHeartbeat(ParentHeartbeat),
    /// You are no child of mine.
    RejectChild,
    /// I am no child of yours, and no root.
    Leave,
    /// I am a root.
    AnnounceRoot {
        wants_reply: bool,
    },
    /// This node is now in this run.
    NewIncarnation(NodeId, u32),
    Subscribe(SubscribeRequest),
    Update(SummaryUpdate),
}

#[derive(Clone)]
pub struct ProbeReply {
    pub search_id: u32,
    pub similarity: f32,
    /// `None` while it has no place itself. A root's is 0.
    pub depth: Option<u8>,
    pub capacity: ChildCapacity,
    pub child_hints: Vec<ChildHint>,
    pub roots: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ChildCapacity {
    Free,
    /// If it dismisses a child that is junior to the one who asks.
    ByEviction,
    Full,
}

/// A child that may be worth a probe.
#[derive(Clone, Copy)]
pub struct ChildHint {
    pub node: NodeId,
    /// The share of the asker's names that its branch may hold.
    pub name_overlap: f32,
    pub free_slot_depth: u8,
}

/// A node and all beneath it.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct SubtreeShape {
    pub height: u8,
    /// How far down the nearest node with room is.
    pub free_slot_depth: u8,
}

#[derive(Clone)]
pub struct ParentHeartbeat {
    pub depth: u8,
    /// Changes with the sender's content.
    pub content_epoch: u32,
    /// Changes with anyone's content, and with the number of roots.
    pub fleet_digest: u32,
    /// The sender's own first. Empty if the child knows them.
    pub roots: Vec<NodeId>,
}

/// Whose summaries a feed is the OR of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum SummaryScope {
    /// The publisher's and those beneath it.
    Subtree,
    /// Nobody's. It only lists the nodes of the branch.
    NodeList,
    /// Those at this distance from the publisher, away from the subscriber: beneath it or, for a
    /// child of its own, all round.
    Ring { distance: u8, is_all_directions: bool },
}

/// Keeps a subscription alive, and acknowledges updates.
#[derive(Clone, Copy)]
pub struct SubscribeRequest {
    pub scope: SummaryScope,
    pub version: Option<u64>,
    pub held_shape: SummaryShape,
    /// What the union that it goes into needs.
    pub min_shape: SummaryShape,
    pub max_bytes: u64,
    /// The subscriber's clock. A lease counts from this, so no delay on the way can lengthen it.
    pub sent_at_micros: u64,
}

#[derive(Clone)]
pub struct SummaryUpdate {
    pub scope: SummaryScope,
    /// The version and the stamp of the shape that it builds on, unless it is whole.
    pub base: Option<(u64, u32)>,
    pub version: u64,
    /// Of the last want.
    pub request_sent_at_micros: u64,
    /// Of the oldest summary in it that is current.
    pub age: Duration,
    /// About how many bytes the subscriber would need to hold it unfolded.
    pub unfolded_bytes: u64,
    pub delta: SummaryDelta,
    /// The nodes whose entries have changed, with `None` for those that have left.
    pub covered_nodes: Vec<(NodeId, Option<CoveredNode<Duration>>)>,
}

/// What a summary says of one node. A time is an age on the wire, and an instant in memory.
#[derive(Clone, PartialEq)]
pub struct CoveredNode<T> {
    pub incarnation: u32,
    pub content_epoch: u32,
    pub freshness: NodeFreshness<T>,
    /// The mounts and snapshots below its roots that its summary does not cover.
    pub not_entered: Arc<[PathProblem]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeFreshness<T> {
    /// It may hold anything.
    Unknown,
    /// Its changes follow at once.
    Current,
    AsOf(T),
}

impl<T> CoveredNode<T> {
    pub fn map_time<U>(self, convert: impl FnOnce(T) -> U) -> CoveredNode<U> {
        let word = match self.freshness {
            NodeFreshness::Unknown => NodeFreshness::Unknown,
            NodeFreshness::Current => NodeFreshness::Current,
            NodeFreshness::AsOf(time) => NodeFreshness::AsOf(convert(time)),
        };
        CoveredNode {
            incarnation: self.incarnation,
            content_epoch: self.content_epoch,
            freshness: word,
            not_entered: self.not_entered,
        }
    }
}

pub fn short_hash(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}
