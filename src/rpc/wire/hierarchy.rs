//! Converts the messages between neighbours in the hierarchy to and from protobuf.

use std::time::Duration;

use super::proto::{self, hierarchy_message::Kind};
use super::{
    EnumWireNames, decode_all, decode_array, decode_node_id, decode_node_ids, encode_node_ids,
};
use crate::cluster::hierarchy::{
    ChildCapacity, ChildProbeHint, CoveredNode, HierarchyMessage, HierarchySettings, NodeFreshness,
    ParentHeartbeat, ProbeReply, SubscribeRequest, SubtreeShape, SummaryScope,
    SummaryUpdateForSubscriber,
};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{
    FILTER_COUNT, FilterDelta, RiceRun, SparseBloomFilter, SummaryDelta, SummaryFilterSizes,
    SummarySketch,
};
use crate::query::PathProblem;
use crate::rpc::error::{RpcError, malformed};

const CAPACITY_NAMES: EnumWireNames<ChildCapacity> = EnumWireNames(
    "room",
    &[
        (ChildCapacity::HasFreeSlot, "free"),
        (ChildCapacity::OnlyByEvictingChild, "made"),
        (ChildCapacity::Full, "none"),
    ],
);

pub fn encode(message: HierarchyMessage) -> proto::HierarchyMessage {
    let kind = match message {
        HierarchyMessage::ProbeParentCandidate { search_id, sketch } => {
            let filters = sketch.iter().flat_map(|sketch| &sketch.0);
            Kind::Probe(proto::ParentProbe {
                search_id,
                sketch: filters.map(encode_filter).collect(),
            })
        }
        HierarchyMessage::ProbeReply(reply) => Kind::ProbeReply(encode_probe_reply(reply)),
        HierarchyMessage::RequestAttachAsChild(subtree) => {
            Kind::Attach(encode_child_heartbeat(subtree, 0))
        }
        HierarchyMessage::RequestRoot { known_root_count, is_needed } => {
            Kind::RequestRoot(proto::RootRequest { known_root_count, is_needed })
        }
        HierarchyMessage::GrantRoot => Kind::IsRootGranted(true),
        HierarchyMessage::RefuseRoot => Kind::IsRootGranted(false),
        HierarchyMessage::ChildHeartbeat(subtree, roots_hash) => {
            Kind::ChildHeartbeat(encode_child_heartbeat(subtree, roots_hash))
        }
        HierarchyMessage::ParentHeartbeat(heartbeat) => {
            Kind::ParentHeartbeat(proto::ParentHeartbeat {
                depth: heartbeat.depth.into(),
                content_epoch: heartbeat.content_epoch,
                fleet_digest: heartbeat.cluster_content_digest,
                roots: encode_node_ids(&heartbeat.tree_roots_if_changed),
            })
        }
        HierarchyMessage::RejectChild => Kind::RejectChild(true),
        HierarchyMessage::SenderIsNotYourChildOrARoot => Kind::Leave(true),
        HierarchyMessage::AnnounceRoot { wants_reply } => Kind::AnnounceRoot(wants_reply),
        HierarchyMessage::NewIncarnation(node, incarnation) => {
            Kind::NewIncarnation(proto::NodeIncarnation {
                node: node.0.to_vec(),
                incarnation,
                nonce: 0,
            })
        }
        HierarchyMessage::Subscribe(request) => Kind::Subscribe(proto::SubscribeRequest {
            scope: Some(encode_scope(request.scope)),
            version: request.held_version,
            held_shape: request.held_shape.0.into(),
            min_shape: request.min_shape.0.into(),
            max_bytes: request.max_bytes,
            sent_at_micros: request.sent_at_micros,
        }),
        HierarchyMessage::Update(update) => Kind::Update(encode_update(update)),
    };
    proto::HierarchyMessage { kind: Some(kind) }
}

pub fn decode(kind: Kind) -> Result<HierarchyMessage, RpcError> {
    Ok(match kind {
        Kind::Probe(proto::ParentProbe { search_id, sketch }) => {
            let sketch = SummarySketch::from_untrusted_filters(decode_all(sketch, decode_filter)?);
            HierarchyMessage::ProbeParentCandidate { search_id, sketch }
        }
        Kind::ProbeReply(reply) => HierarchyMessage::ProbeReply(decode_probe_reply(reply)?),
        Kind::Attach(heartbeat) => {
            HierarchyMessage::RequestAttachAsChild(decode_subtree_shape(heartbeat))
        }
        Kind::RequestRoot(proto::RootRequest { known_root_count, is_needed }) => {
            HierarchyMessage::RequestRoot { known_root_count, is_needed }
        }
        Kind::IsRootGranted(true) => HierarchyMessage::GrantRoot,
        Kind::IsRootGranted(false) => HierarchyMessage::RefuseRoot,
        Kind::ChildHeartbeat(heartbeat) => {
            HierarchyMessage::ChildHeartbeat(decode_subtree_shape(heartbeat), heartbeat.roots_hash)
        }
        Kind::ParentHeartbeat(heartbeat) => HierarchyMessage::ParentHeartbeat(ParentHeartbeat {
            depth: clamp_to_u8(heartbeat.depth),
            content_epoch: heartbeat.content_epoch,
            cluster_content_digest: heartbeat.fleet_digest,
            tree_roots_if_changed: decode_node_ids(&heartbeat.roots)?,
        }),
        Kind::RejectChild(_) => HierarchyMessage::RejectChild,
        Kind::Leave(_) => HierarchyMessage::SenderIsNotYourChildOrARoot,
        Kind::AnnounceRoot(wants_reply) => HierarchyMessage::AnnounceRoot { wants_reply },
        Kind::NewIncarnation(proto::NodeIncarnation { node, incarnation, .. }) => {
            HierarchyMessage::NewIncarnation(decode_node_id(&node)?, incarnation)
        }
        Kind::Subscribe(request) => HierarchyMessage::Subscribe(SubscribeRequest {
            scope: decode_scope(request.scope.unwrap_or_default())?,
            held_version: request.version,
            held_shape: decode_summary_shape(&request.held_shape)?,
            min_shape: decode_summary_shape(&request.min_shape)?,
            max_bytes: request.max_bytes,
            sent_at_micros: request.sent_at_micros,
        }),
        Kind::Update(update) => HierarchyMessage::Update(decode_update(update)?),
    })
}

fn clamp_to_u8(number: u32) -> u8 {
    number.try_into().unwrap_or(u8::MAX)
}

/// Forces a fraction into the range from 0 to 1. Unlike `f32::clamp`, it turns NaN into 0.
fn clamp_fraction(fraction: f32) -> f32 {
    if fraction >= 0.0 { fraction.min(1.0) } else { 0.0 }
}

fn encode_child_heartbeat(subtree: SubtreeShape, roots_hash: u32) -> proto::ChildHeartbeat {
    proto::ChildHeartbeat {
        height: subtree.height.into(),
        free_slot_depth: subtree.free_slot_depth.into(),
        roots_hash,
    }
}

fn decode_subtree_shape(heartbeat: proto::ChildHeartbeat) -> SubtreeShape {
    SubtreeShape {
        height: clamp_to_u8(heartbeat.height),
        free_slot_depth: clamp_to_u8(heartbeat.free_slot_depth),
    }
}

fn encode_probe_reply(reply: ProbeReply) -> proto::ProbeReply {
    let encode_hint = |hint: ChildProbeHint| proto::ChildHint {
        node: hint.node.0.to_vec(),
        name_overlap: hint.file_name_overlap,
        free_slot_depth: hint.free_slot_depth.into(),
    };
    proto::ProbeReply {
        search_id: reply.search_id,
        similarity: reply.file_similarity,
        depth: reply.depth.map(u32::from),
        capacity: CAPACITY_NAMES.encode(reply.child_capacity),
        child_hints: reply.children_to_probe.into_iter().map(encode_hint).collect(),
        roots: encode_node_ids(&reply.known_tree_roots),
    }
}

fn decode_probe_reply(reply: proto::ProbeReply) -> Result<ProbeReply, RpcError> {
    let decode_hint = |hint: proto::ChildHint| {
        Ok(ChildProbeHint {
            node: decode_node_id(&hint.node)?,
            file_name_overlap: clamp_fraction(hint.name_overlap),
            free_slot_depth: clamp_to_u8(hint.free_slot_depth),
        })
    };
    Ok(ProbeReply {
        search_id: reply.search_id,
        file_similarity: clamp_fraction(reply.similarity),
        depth: reply.depth.map(clamp_to_u8),
        child_capacity: CAPACITY_NAMES.decode(&reply.capacity).unwrap_or(ChildCapacity::Full),
        children_to_probe: decode_all(reply.child_hints, decode_hint)?,
        known_tree_roots: decode_node_ids(&reply.roots)?,
    })
}

fn decode_summary_shape(range_bits: &[u8]) -> Result<SummaryFilterSizes, RpcError> {
    let range_bits = decode_array(range_bits)?;
    Ok(SummaryFilterSizes(range_bits.map(|bits| bits.min(SparseBloomFilter::MAX_LOG2_BIT_COUNT))))
}

fn encode_scope(scope: SummaryScope) -> proto::SummaryScope {
    let subtree = proto::SummaryScope::default();
    match scope {
        SummaryScope::Subtree => subtree,
        SummaryScope::NodeList => proto::SummaryScope { is_node_list: true, ..subtree },
        SummaryScope::Ring { distance, is_all_directions } => proto::SummaryScope {
            ring_distance: Some(distance.into()),
            is_all_directions,
            ..subtree
        },
    }
}

fn decode_scope(scope: proto::SummaryScope) -> Result<SummaryScope, RpcError> {
    let proto::SummaryScope { is_node_list, ring_distance, is_all_directions } = scope;
    match ring_distance {
        None if is_node_list => Ok(SummaryScope::NodeList),
        None => Ok(SummaryScope::Subtree),
        Some(distance) if distance < HierarchySettings::MAX_HORIZON.into() => {
            Ok(SummaryScope::Ring { distance: distance as u8, is_all_directions })
        }
        Some(_) => Err(malformed("a horizon that is too wide")),
    }
}

/// Rounds an age up to milliseconds, so that a summary never seems newer than it is.
fn age_to_millis_rounded_up(age: Duration) -> u64 {
    age.as_micros().div_ceil(1000) as u64
}

fn encode_update(update: SummaryUpdateForSubscriber) -> proto::SummaryUpdate {
    let mut covered_nodes = Vec::new();
    let mut departed_nodes = Vec::new();
    for (node, entry) in update.changed_covered_nodes {
        match entry {
            Some(entry) => covered_nodes.push(encode_covered_node(node, &entry)),
            None => departed_nodes.push(node.0.to_vec()),
        }
    }
    proto::SummaryUpdate {
        scope: Some(encode_scope(update.scope)),
        base_version: update.base_version_and_shape_hash.map(|(version, _)| version),
        base_shape_hash: update.base_version_and_shape_hash.map_or(0, |(_, shape_hash)| shape_hash),
        version: update.version,
        request_sent_at_micros: update.request_sent_at_micros,
        age_millis: age_to_millis_rounded_up(update.oldest_summary_age),
        unfolded_bytes: update.full_resolution_bytes,
        deltas: update.delta.0.iter().map(encode_filter_delta).collect(),
        covered_nodes,
        departed_nodes,
    }
}

fn decode_update(update: proto::SummaryUpdate) -> Result<SummaryUpdateForSubscriber, RpcError> {
    let deltas = decode_all(update.deltas, decode_filter_delta)?;
    let is_sorted = deltas.is_sorted_by(|delta, next| delta.filter_index < next.filter_index);
    if !is_sorted || deltas.last().is_some_and(|delta| delta.filter_index >= FILTER_COUNT) {
        return Err(malformed("an edit of an unknown filter"));
    }
    let mut covered_nodes = decode_all(update.covered_nodes, |covered| {
        Ok((decode_node_id(&covered.node)?, Some(decode_covered_node(covered))))
    })?;
    let departed_nodes = decode_node_ids(&update.departed_nodes)?;
    covered_nodes.extend(departed_nodes.into_iter().map(|node| (node, None)));
    Ok(SummaryUpdateForSubscriber {
        scope: decode_scope(update.scope.unwrap_or_default())?,
        base_version_and_shape_hash: update
            .base_version
            .map(|version| (version, update.base_shape_hash)),
        version: update.version,
        request_sent_at_micros: update.request_sent_at_micros,
        oldest_summary_age: Duration::from_millis(update.age_millis),
        full_resolution_bytes: update.unfolded_bytes,
        delta: SummaryDelta(deltas),
        changed_covered_nodes: covered_nodes,
    })
}

fn encode_covered_node(node: NodeId, entry: &CoveredNode<Duration>) -> proto::CoveredNode {
    let encode_path = |PathProblem { path, reason }| proto::NotEnteredPath { path, reason };
    let age_millis = match entry.freshness {
        NodeFreshness::AsOf(age) => Some(age_to_millis_rounded_up(age)),
        NodeFreshness::Unknown | NodeFreshness::Current => None,
    };
    proto::CoveredNode {
        node: node.0.to_vec(),
        incarnation: entry.incarnation,
        content_epoch: entry.content_epoch,
        is_summarized: entry.freshness != NodeFreshness::Unknown,
        age_millis,
        not_entered: entry.paths_not_entered.iter().cloned().map(encode_path).collect(),
    }
}

fn decode_covered_node(covered: proto::CoveredNode) -> CoveredNode<Duration> {
    let decode_path = |proto::NotEnteredPath { path, reason }| PathProblem { path, reason };
    let freshness = match covered.age_millis {
        _ if !covered.is_summarized => NodeFreshness::Unknown,
        Some(age) => NodeFreshness::AsOf(Duration::from_millis(age)),
        None => NodeFreshness::Current,
    };
    CoveredNode {
        incarnation: covered.incarnation,
        content_epoch: covered.content_epoch,
        freshness,
        paths_not_entered: covered.not_entered.into_iter().map(decode_path).collect(),
    }
}

fn encode_filter_delta(delta: &FilterDelta) -> proto::FilterDelta {
    proto::FilterDelta {
        filter: delta.filter_index as u32,
        set_bits: Some(encode_filter(&delta.bits_to_set)),
        cleared_bits: delta.bits_to_clear.as_ref().map(encode_filter),
    }
}

fn decode_filter_delta(delta: proto::FilterDelta) -> Result<FilterDelta, RpcError> {
    Ok(FilterDelta {
        filter_index: delta.filter as usize,
        bits_to_set: decode_filter(delta.set_bits.unwrap_or_default())?,
        bits_to_clear: delta.cleared_bits.map(decode_filter).transpose()?,
    })
}

fn encode_filter(filter: &SparseBloomFilter) -> proto::BloomFilter {
    let encode_run = |run: &RiceRun| proto::RiceRun {
        first: run.first_position,
        len: run.set_bit_count.into(),
        width: run.remainder_bits.into(),
        codes: run.encoded_gaps.to_vec(),
    };
    let runs = filter.encoded_runs().iter().map(encode_run).collect();
    proto::BloomFilter { range_bits: filter.log2_bit_count().into(), runs }
}

fn decode_filter(filter: proto::BloomFilter) -> Result<SparseBloomFilter, RpcError> {
    let decode_run = |proto::RiceRun { first, len, width, codes }| {
        RiceRun::from_untrusted_parts(first, len, width, codes).ok_or_else(|| malformed("a filter"))
    };
    let runs = decode_all(filter.runs, decode_run)?;
    SparseBloomFilter::from_untrusted_runs(filter.range_bits, runs)
        .ok_or_else(|| malformed("a filter"))
}
