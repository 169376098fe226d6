//! The messages that nodes exchange to maintain the hierarchy and its summaries.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::membership::NodeId;
use crate::engine::summary::{SummaryDelta, SummaryFilterSizes, SummarySketch};
use crate::query::PathProblem;

/// A one-way message from one node's hierarchy to another's. Any of them may be lost.
#[derive(Clone)]
pub enum HierarchyMessage {
    /// Asks how good a parent the receiver would be. `sketch` is a sample of the sender's file names,
    /// and is absent until the sender has a summary.
    ProbeParentCandidate {
        search_id: u32,
        sketch: Option<SummarySketch>,
    },
    ProbeReply(ProbeReply),
    /// Asks to become the receiver's child. The answer is `ParentHeartbeat` or `RejectChild`.
    RequestAttachAsChild(SubtreeShape),
    /// Asks the root that joined the cluster first for permission to become a root too. `is_needed`
    /// is set if the sender has found no parent at all. The answer is `GrantRoot` or `RefuseRoot`.
    RequestRoot {
        known_root_count: u32,
        is_needed: bool,
    },
    GrantRoot,
    RefuseRoot,
    /// Sent by a child, with a hash of the roots that it knows. It is answered like `RequestAttachAsChild`.
    ChildHeartbeat(SubtreeShape, u32),
    ParentHeartbeat(ParentHeartbeat),
    /// Says that the receiver is not the sender's child.
    RejectChild,
    /// Says that the sender is neither the receiver's child nor a root.
    SenderIsNotYourChildOrARoot,
    /// Says that the sender is a root.
    AnnounceRoot {
        wants_reply: bool,
    },
    /// Says that a node has restarted, so that its earlier summaries are stale. The number is its
    /// incarnation: a random id for this run of the node.
    NewIncarnation(NodeId, u32),
    Subscribe(SubscribeRequest),
    Update(SummaryUpdateForSubscriber),
}

/// What a node that looks for a parent learns about one candidate.
#[derive(Clone)]
pub struct ProbeReply {
    pub search_id: u32,
    /// How similar the files of the two nodes are, from 0 to 1.
    pub file_similarity: f32,
    /// The candidate's distance from its root, or `None` while it is detached itself.
    pub depth: Option<u8>,
    pub child_capacity: ChildCapacity,
    pub children_to_probe: Vec<ChildProbeHint>,
    /// The roots of the hierarchy that the candidate knows of.
    pub known_tree_roots: Vec<NodeId>,
}

/// Whether a node can take a certain other node as its child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ChildCapacity {
    HasFreeSlot,
    /// It can, by evicting a child that joined the cluster later than the node that asks.
    OnlyByEvictingChild,
    Full,
}

/// A child of a probed node that may be worth probing next.
#[derive(Clone, Copy)]
pub struct ChildProbeHint {
    pub node: NodeId,
    /// The fraction of the probing node's file names that the child's subtree may hold.
    pub file_name_overlap: f32,
    /// How far below the child the nearest node is that has room for another child.
    pub free_slot_depth: u8,
}

/// What a parent needs to know about the subtree under one of its children.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct SubtreeShape {
    pub height: u8,
    /// How far below the top of the subtree the nearest node is that has room for another child.
    pub free_slot_depth: u8,
}

/// What a parent tells a child, in answer to each of the child's heartbeats.
#[derive(Clone)]
pub struct ParentHeartbeat {
    /// The parent's distance from its root.
    pub depth: u8,
    /// A counter that increases when the parent's files have changed substantially.
    pub content_epoch: u32,
    /// A hash that changes when any node's files change substantially, and with the number of
    /// roots. A change tells a poorly placed child that a better parent may have appeared.
    pub cluster_content_digest: u32,
    /// The roots, starting with the parent's own. The list is empty if the child knows them already.
    pub tree_roots_if_changed: Vec<NodeId>,
}

/// Says which nodes' summaries are combined, by bitwise OR, into the one that a subscriber gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum SummaryScope {
    /// The publisher and every node below it.
    Subtree,
    /// No summaries at all. The subscriber only learns which nodes are in the publisher's subtree.
    NodeList,
    /// The nodes at exactly this distance from the publisher, on the side away from the subscriber.
    /// They are the nodes below the publisher or, if the subscriber is its child, in all directions.
    Ring { distance: u8, is_all_directions: bool },
}

/// Starts or renews a subscription to a neighbour's summary, and acknowledges its updates.
#[derive(Clone, Copy)]
pub struct SubscribeRequest {
    pub scope: SummaryScope,
    /// The version of the summary that the subscriber holds, if any.
    pub held_version: Option<u64>,
    pub held_shape: SummaryFilterSizes,
    /// The lowest resolution of Bloom filters that the subscriber can merge into the union that it
    /// publishes in turn.
    pub min_shape: SummaryFilterSizes,
    /// The most memory that the subscriber can spend on this summary.
    pub max_bytes: u64,
    /// When the request was sent, by the subscriber's clock. The lease on the answer counts from this
    /// time, so no delay on the network can lengthen it.
    pub sent_at_micros: u64,
}

/// Brings a subscriber's copy of a summary up to date, and renews its lease.
#[derive(Clone)]
pub struct SummaryUpdateForSubscriber {
    pub scope: SummaryScope,
    /// The version that `delta` applies to, and a hash of that version's Bloom filter sizes. It is
    /// `None` if the update holds the whole summary.
    pub base_version_and_shape_hash: Option<(u64, u32)>,
    pub version: u64,
    /// Echoes [`SubscribeRequest::sent_at_micros`] of the latest request.
    pub request_sent_at_micros: u64,
    /// The age of the oldest summary in the union, among those that are kept current.
    pub oldest_summary_age: Duration,
    /// About how many bytes the subscriber would need to hold the summary at full resolution.
    pub full_resolution_bytes: u64,
    pub delta: SummaryDelta,
    /// The nodes whose entries have changed, with `None` for those that are no longer covered.
    pub changed_covered_nodes: Vec<(NodeId, Option<CoveredNode<Duration>>)>,
}

/// What a summary says about one of the nodes that it covers. The time `T` is an age on the wire, since
/// clocks differ, and an instant in memory.
#[derive(Clone, PartialEq)]
pub struct CoveredNode<T> {
    /// The random id of the node's run, from start to stop, in which its summary was made.
    pub incarnation: u32,
    /// A counter that increases when the node's files have changed substantially.
    pub content_epoch: u32,
    pub freshness: NodeFreshness<T>,
    /// The mounts and snapshots below the node's root directories that its summary does not cover.
    pub paths_not_entered: Arc<[PathProblem]>,
}

/// How far a summary can be relied on to rule out one node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeFreshness<T> {
    /// The summary cannot be relied on, so the node may have any file.
    Unknown,
    /// The node publishes each change to its files at once.
    Current,
    /// The summary has the files that the node had at this time.
    AsOf(T),
}

impl<T> CoveredNode<T> {
    /// Converts the entry's time, from an age to an instant or back.
    pub fn map_time<U>(self, convert: impl FnOnce(T) -> U) -> CoveredNode<U> {
        let Self { incarnation, content_epoch, freshness, paths_not_entered: not_entered } = self;
        let freshness = match freshness {
            NodeFreshness::Unknown => NodeFreshness::Unknown,
            NodeFreshness::Current => NodeFreshness::Current,
            NodeFreshness::AsOf(time) => NodeFreshness::AsOf(convert(time)),
        };
        CoveredNode { incarnation, content_epoch, freshness, paths_not_entered: not_entered }
    }
}

/// Returns the 32-bit hash with which two nodes check that they hold the same value. It is part of the
/// wire format.
pub fn short_hash(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}
