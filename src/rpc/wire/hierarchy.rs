//! The overlay's messages on the wire.

use std::time::Duration;

use super::proto::{self, note::Kind};
use super::{WireNames, decode_array, decode_node_ids, malformed};
use crate::cluster::hierarchy::{
    ChildCapacity, ChildHint, CoveredNode, HierarchyMessage, HierarchySettings, NodeFreshness,
    ParentHeartbeat, ProbeReply, SubscribeRequest, SubtreeShape, SummaryScope, SummaryUpdate,
};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{
    FILTER_COUNT, FilterDelta, RiceRun, SparseBloomFilter, SummaryDelta, SummaryShape,
    SummarySketch,
};
use crate::query::PathProblem;
use crate::rpc::RpcError;

const CAPACITY_NAMES: WireNames<ChildCapacity> = WireNames(
    "room",
    &[
        (ChildCapacity::Free, "free"),
        (ChildCapacity::ByEviction, "made"),
        (ChildCapacity::Full, "none"),
    ],
);

pub fn encode(message: HierarchyMessage) -> proto::Note {
    let ids = |nodes: Vec<NodeId>| nodes.iter().map(|node| node.0.to_vec()).collect();
    let pulse = |SubtreeShape { height, free_slot_depth: vacancy }, roots_stamp| proto::Pulse {
        height: height.into(),
        vacancy: vacancy.into(),
        roots_stamp,
    };
    let kind = match message {
        HierarchyMessage::Probe { search_id: serial, sketch } => {
            let sketch = sketch.iter().flat_map(|sketch| &sketch.0).map(encode_filter).collect();
            Kind::Probe(proto::Inquiry { serial, sketch })
        }
        HierarchyMessage::ProbeReply(ProbeReply {
            search_id: serial,
            similarity,
            depth,
            capacity: room,
            child_hints: leads,
            roots,
        }) => {
            let lead = |ChildHint { node, name_overlap: promise, free_slot_depth: vacancy }| {
                proto::Lead { node: node.0.to_vec(), promise, vacancy: vacancy.into() }
            };
            let (depth, room, roots) =
                (depth.map(u32::from), CAPACITY_NAMES.encode(room), ids(roots));
            let leads = leads.into_iter().map(lead).collect();
            Kind::Offer(proto::Offer { serial, similarity, depth, room, leads, roots })
        }
        HierarchyMessage::Attach(branch) => Kind::Attach(pulse(branch, 0)),
        HierarchyMessage::RequestRoot { known_root_count: roots, is_needed } => {
            Kind::Claim(proto::Claim { roots_seen: roots, is_needed })
        }
        HierarchyMessage::GrantRoot => Kind::Grant(true),
        HierarchyMessage::RefuseRoot => Kind::Grant(false),
        HierarchyMessage::ChildHeartbeat(branch, stamp) => Kind::Pulse(pulse(branch, stamp)),
        HierarchyMessage::ParentHeartbeat(ParentHeartbeat {
            depth,
            content_epoch: era,
            fleet_digest: census,
            roots,
        }) => Kind::Outlook(proto::Outlook { depth: depth.into(), era, census, roots: ids(roots) }),
        HierarchyMessage::RejectChild => Kind::Dismiss(true),
        HierarchyMessage::Leave => Kind::Leave(true),
        HierarchyMessage::AnnounceRoot { wants_reply } => Kind::Announce(wants_reply),
        HierarchyMessage::NewIncarnation(node, run) => {
            Kind::Rerun(proto::Announcement { node: node.0.to_vec(), run, nonce: 0 })
        }
        HierarchyMessage::Subscribe(SubscribeRequest {
            scope: reach,
            version,
            held_shape: held,
            min_shape: least,
            max_bytes: most_bytes,
            sent_at_micros: stamp,
        }) => {
            let (reach, held, least) = (encode_scope(reach), held.0.into(), least.0.into());
            Kind::Want(proto::Want { reach, version, held, least, most_bytes, stamp })
        }
        HierarchyMessage::Update(update) => Kind::Update(encode_update(update)),
    };
    proto::Note { kind: Some(kind) }
}

pub fn decode(kind: Kind) -> Result<HierarchyMessage, RpcError> {
    let small = |number: u32| number.min(u8::MAX.into()) as u8;
    let share = |share: f32| if share >= 0.0 { share.min(1.0) } else { 0.0 };
    let branch = |it: proto::Pulse| SubtreeShape {
        height: small(it.height),
        free_slot_depth: small(it.vacancy),
    };
    Ok(match kind {
        Kind::Probe(proto::Inquiry { serial, sketch }) => {
            let filters: Vec<_> =
                sketch.into_iter().map(decode_filter).collect::<Result<_, _>>()?;
            HierarchyMessage::Probe {
                search_id: serial,
                sketch: SummarySketch::from_untrusted_filters(filters),
            }
        }
        Kind::Offer(proto::Offer { serial, similarity, depth, room, leads, roots }) => {
            let lead = |proto::Lead { node, promise, vacancy }| {
                let (promise, vacancy) = (share(promise), small(vacancy));
                Ok(ChildHint {
                    node: NodeId(decode_array(&node)?),
                    name_overlap: promise,
                    free_slot_depth: vacancy,
                })
            };
            HierarchyMessage::ProbeReply(ProbeReply {
                search_id: serial,
                similarity: share(similarity),
                depth: depth.map(small),
                capacity: CAPACITY_NAMES.decode(&room).unwrap_or(ChildCapacity::Full),
                child_hints: leads.into_iter().map(lead).collect::<Result<_, RpcError>>()?,
                roots: decode_node_ids(&roots)?,
            })
        }
        Kind::Attach(pulse) => HierarchyMessage::Attach(branch(pulse)),
        Kind::Claim(claim) => HierarchyMessage::RequestRoot {
            known_root_count: claim.roots_seen,
            is_needed: claim.is_needed,
        },
        Kind::Grant(true) => HierarchyMessage::GrantRoot,
        Kind::Grant(false) => HierarchyMessage::RefuseRoot,
        Kind::Pulse(pulse) => HierarchyMessage::ChildHeartbeat(branch(pulse), pulse.roots_stamp),
        Kind::Outlook(proto::Outlook { depth, era, census, roots }) => {
            HierarchyMessage::ParentHeartbeat(ParentHeartbeat {
                depth: small(depth),
                content_epoch: era,
                fleet_digest: census,
                roots: decode_node_ids(&roots)?,
            })
        }
        Kind::Dismiss(_) => HierarchyMessage::RejectChild,
        Kind::Leave(_) => HierarchyMessage::Leave,
        Kind::Announce(wants_reply) => HierarchyMessage::AnnounceRoot { wants_reply },
        Kind::Rerun(rerun) => {
            HierarchyMessage::NewIncarnation(NodeId(decode_array(&rerun.node)?), rerun.run)
        }
        Kind::Want(proto::Want { reach, version, held, least, most_bytes, stamp }) => {
            let shape = |bits: Vec<u8>| {
                decode_array(&bits).map(|bits| {
                    SummaryShape(bits.map(|bits| bits.min(SparseBloomFilter::MAX_RANGE_BITS)))
                })
            };
            let (reach, held, least) = (decode_scope(reach)?, shape(held)?, shape(least)?);
            HierarchyMessage::Subscribe(SubscribeRequest {
                scope: reach,
                version,
                held_shape: held,
                min_shape: least,
                max_bytes: most_bytes,
                sent_at_micros: stamp,
            })
        }
        Kind::Update(update) => HierarchyMessage::Update(decode_update(update)?),
    })
}

fn encode_scope(reach: SummaryScope) -> Option<proto::Reach> {
    let (ring, is_all_round) = match reach {
        SummaryScope::Ring { distance, is_all_directions: is_all_round } => {
            (Some(distance.into()), is_all_round)
        }
        _ => (None, false),
    };
    Some(proto::Reach { is_census: reach == SummaryScope::NodeList, ring, is_all_round })
}

fn decode_scope(reach: Option<proto::Reach>) -> Result<SummaryScope, RpcError> {
    let proto::Reach { is_census, ring, is_all_round } = reach.unwrap_or_default();
    match ring {
        None => Ok(if is_census { SummaryScope::NodeList } else { SummaryScope::Subtree }),
        Some(ring) if ring < HierarchySettings::MAX_HORIZON.into() => {
            Ok(SummaryScope::Ring { distance: ring as u8, is_all_directions: is_all_round })
        }
        Some(_) => Err(malformed("a horizon that is too wide")),
    }
}

fn encode_update(update: SummaryUpdate) -> proto::Update {
    let SummaryUpdate {
        scope: reach,
        base,
        version,
        request_sent_at_micros: stamp,
        age,
        unfolded_bytes: demand,
        delta,
        covered_nodes: cover,
    } = update;
    let millis = |age: Duration| age.as_micros().div_ceil(1000) as u64;
    let edit =
        |FilterDelta { filter, set_bits: came, cleared_bits: went }: &FilterDelta| proto::Edit {
            filter: *filter as u32,
            came: Some(encode_filter(came)),
            went: went.as_ref().map(encode_filter),
        };
    let covered = |(node, entry): &(NodeId, Option<CoveredNode<Duration>>)| {
        let CoveredNode { incarnation: run, content_epoch: era, freshness: word, not_entered } =
            entry.clone()?;
        let encode = |place: &PathProblem| proto::NotEntered {
            path: place.path.clone(),
            reason: place.reason.clone(),
        };
        let not_entered = not_entered.iter().map(encode).collect();
        let age_millis = if let NodeFreshness::AsOf(age) = word { Some(millis(age)) } else { None };
        let (node, is_summarized) = (node.0.to_vec(), word != NodeFreshness::Unknown);
        Some(proto::Covered { node, run, era, is_summarized, age_millis, not_entered })
    };
    let left = cover.iter().filter(|(_, entry)| entry.is_none());
    proto::Update {
        reach: encode_scope(reach),
        base: base.map(|(version, _)| version),
        base_shape_stamp: base.map_or(0, |(_, shape)| shape),
        version,
        stamp,
        age_millis: millis(age),
        demand,
        edits: delta.0.iter().map(edit).collect(),
        cover: cover.iter().filter_map(covered).collect(),
        left: left.map(|(node, _)| node.0.to_vec()).collect(),
    }
}

fn decode_update(update: proto::Update) -> Result<SummaryUpdate, RpcError> {
    let edit = |proto::Edit { filter, came, went }| {
        let came = decode_filter(came.unwrap_or_default())?;
        Ok(FilterDelta {
            filter: filter as usize,
            set_bits: came,
            cleared_bits: went.map(decode_filter).transpose()?,
        })
    };
    let covered = |proto::Covered { node, run, era, is_summarized, age_millis, not_entered }| {
        let word = match age_millis {
            _ if !is_summarized => NodeFreshness::Unknown,
            Some(age) => NodeFreshness::AsOf(Duration::from_millis(age)),
            None => NodeFreshness::Current,
        };
        let decode = |proto::NotEntered { path, reason }| PathProblem { path, reason };
        let not_entered = not_entered.into_iter().map(decode).collect();
        Ok((
            NodeId(decode_array(&node)?),
            Some(CoveredNode {
                incarnation: run,
                content_epoch: era,
                freshness: word,
                not_entered,
            }),
        ))
    };
    let edits: Vec<FilterDelta> =
        update.edits.into_iter().map(edit).collect::<Result<_, RpcError>>()?;
    if !edits.is_sorted_by(|one, next| one.filter < next.filter)
        || edits.last().is_some_and(|edit| edit.filter >= FILTER_COUNT)
    {
        return Err(malformed("an edit of an unknown filter"));
    }
    let left = decode_node_ids(&update.left)?.into_iter().map(|node| Ok((node, None)));
    Ok(SummaryUpdate {
        scope: decode_scope(update.reach)?,
        base: update.base.map(|version| (version, update.base_shape_stamp)),
        version: update.version,
        request_sent_at_micros: update.stamp,
        age: Duration::from_millis(update.age_millis),
        unfolded_bytes: update.demand,
        delta: SummaryDelta(edits),
        covered_nodes: update
            .cover
            .into_iter()
            .map(covered)
            .chain(left)
            .collect::<Result<_, RpcError>>()?,
    })
}

fn encode_filter(filter: &SparseBloomFilter) -> proto::Filter {
    let run = |run: &RiceRun| proto::Run {
        first: run.first,
        len: run.len.into(),
        width: run.width.into(),
        codes: run.codes.to_vec(),
    };
    proto::Filter {
        bits: filter.range_bits().into(),
        runs: filter.runs().iter().map(run).collect(),
    }
}

fn decode_filter(
    proto::Filter { bits, runs }: proto::Filter,
) -> Result<SparseBloomFilter, RpcError> {
    let runs = runs
        .into_iter()
        .map(|run| RiceRun::from_untrusted_parts(run.first, run.len, run.width, run.codes));
    let filter = runs
        .collect::<Option<_>>()
        .and_then(|runs| SparseBloomFilter::from_untrusted_runs(bits, runs));
    filter.ok_or_else(|| malformed("a filter"))
}
