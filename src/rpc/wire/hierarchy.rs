//! The overlay's messages on the wire.

use std::time::Duration;

use super::proto::{self, note::Kind};
use super::{Names, array, malformed, node_ids};
use crate::cluster::hierarchy::{
    Branch, Entry, Lead, Message, Offer, Outlook, Reach, Room, Settings, Update, Want, Word,
};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Delta, Edit, FILTERS, Filter, Run, Shape, Sketch};
use crate::query::Problem;
use crate::rpc::NetError;

const ROOMS: Names<Room> =
    Names("room", &[(Room::Free, "free"), (Room::Made, "made"), (Room::None, "none")]);

pub fn encode(message: Message) -> proto::Note {
    let ids = |nodes: Vec<NodeId>| nodes.iter().map(|node| node.0.to_vec()).collect();
    let pulse = |Branch { height, vacancy }, roots_stamp| proto::Pulse {
        height: height.into(),
        vacancy: vacancy.into(),
        roots_stamp,
    };
    let kind = match message {
        Message::Probe { serial, sketch } => {
            let sketch = sketch.iter().flat_map(|sketch| &sketch.0).map(encode_filter).collect();
            Kind::Probe(proto::Inquiry { serial, sketch })
        }
        Message::Offer(Offer { serial, similarity, depth, room, leads, roots }) => {
            let lead = |Lead { node, promise, vacancy }| proto::Lead {
                node: node.0.to_vec(),
                promise,
                vacancy: vacancy.into(),
            };
            let (depth, room, roots) = (depth.map(u32::from), ROOMS.name(room), ids(roots));
            let leads = leads.into_iter().map(lead).collect();
            Kind::Offer(proto::Offer { serial, similarity, depth, room, leads, roots })
        }
        Message::Attach(branch) => Kind::Attach(pulse(branch, 0)),
        Message::Claim { roots, is_needed } => {
            Kind::Claim(proto::Claim { roots_seen: roots, is_needed })
        }
        Message::Grant => Kind::Grant(true),
        Message::Refuse => Kind::Grant(false),
        Message::Pulse(branch, stamp) => Kind::Pulse(pulse(branch, stamp)),
        Message::Outlook(Outlook { depth, era, census, roots }) => {
            Kind::Outlook(proto::Outlook { depth: depth.into(), era, census, roots: ids(roots) })
        }
        Message::Dismiss => Kind::Dismiss(true),
        Message::Leave => Kind::Leave(true),
        Message::Announce { wants_reply } => Kind::Announce(wants_reply),
        Message::Rerun(node, run) => {
            Kind::Rerun(proto::Announcement { node: node.0.to_vec(), run, nonce: 0 })
        }
        Message::Want(Want { reach, version, held, least, most_bytes, stamp }) => {
            let (reach, held, least) = (encode_reach(reach), held.0.into(), least.0.into());
            Kind::Want(proto::Want { reach, version, held, least, most_bytes, stamp })
        }
        Message::Update(update) => Kind::Update(encode_update(update)),
    };
    proto::Note { kind: Some(kind) }
}

pub fn decode(kind: Kind) -> Result<Message, NetError> {
    let small = |number: u32| number.min(u8::MAX.into()) as u8;
    let share = |share: f32| if share >= 0.0 { share.min(1.0) } else { 0.0 };
    let branch = |it: proto::Pulse| Branch { height: small(it.height), vacancy: small(it.vacancy) };
    Ok(match kind {
        Kind::Probe(proto::Inquiry { serial, sketch }) => {
            let filters: Vec<_> =
                sketch.into_iter().map(decode_filter).collect::<Result<_, _>>()?;
            Message::Probe { serial, sketch: Sketch::received(filters) }
        }
        Kind::Offer(proto::Offer { serial, similarity, depth, room, leads, roots }) => {
            let lead = |proto::Lead { node, promise, vacancy }| {
                let (promise, vacancy) = (share(promise), small(vacancy));
                Ok(Lead { node: NodeId(array(&node)?), promise, vacancy })
            };
            Message::Offer(Offer {
                serial,
                similarity: share(similarity),
                depth: depth.map(small),
                room: ROOMS.value(&room).unwrap_or(Room::None),
                leads: leads.into_iter().map(lead).collect::<Result<_, NetError>>()?,
                roots: node_ids(&roots)?,
            })
        }
        Kind::Attach(pulse) => Message::Attach(branch(pulse)),
        Kind::Claim(claim) => {
            Message::Claim { roots: claim.roots_seen, is_needed: claim.is_needed }
        }
        Kind::Grant(true) => Message::Grant,
        Kind::Grant(false) => Message::Refuse,
        Kind::Pulse(pulse) => Message::Pulse(branch(pulse), pulse.roots_stamp),
        Kind::Outlook(proto::Outlook { depth, era, census, roots }) => {
            Message::Outlook(Outlook { depth: small(depth), era, census, roots: node_ids(&roots)? })
        }
        Kind::Dismiss(_) => Message::Dismiss,
        Kind::Leave(_) => Message::Leave,
        Kind::Announce(wants_reply) => Message::Announce { wants_reply },
        Kind::Rerun(rerun) => Message::Rerun(NodeId(array(&rerun.node)?), rerun.run),
        Kind::Want(proto::Want { reach, version, held, least, most_bytes, stamp }) => {
            let shape = |bits: Vec<u8>| {
                array(&bits).map(|bits| Shape(bits.map(|bits| bits.min(Filter::MOST_BITS))))
            };
            let (reach, held, least) = (decode_reach(reach)?, shape(held)?, shape(least)?);
            Message::Want(Want { reach, version, held, least, most_bytes, stamp })
        }
        Kind::Update(update) => Message::Update(decode_update(update)?),
    })
}

fn encode_reach(reach: Reach) -> Option<proto::Reach> {
    let (ring, is_all_round) = match reach {
        Reach::Ring { distance, is_all_round } => (Some(distance.into()), is_all_round),
        _ => (None, false),
    };
    Some(proto::Reach { is_census: reach == Reach::Census, ring, is_all_round })
}

fn decode_reach(reach: Option<proto::Reach>) -> Result<Reach, NetError> {
    let proto::Reach { is_census, ring, is_all_round } = reach.unwrap_or_default();
    match ring {
        None => Ok(if is_census { Reach::Census } else { Reach::Branch }),
        Some(ring) if ring < Settings::MAX_HORIZON.into() => {
            Ok(Reach::Ring { distance: ring as u8, is_all_round })
        }
        Some(_) => Err(malformed("a horizon that is too wide")),
    }
}

fn encode_update(update: Update) -> proto::Update {
    let Update { reach, base, version, stamp, age, demand, delta, cover } = update;
    let millis = |age: Duration| age.as_micros().div_ceil(1000) as u64;
    let edit = |Edit { filter, came, went }: &Edit| proto::Edit {
        filter: *filter as u32,
        came: Some(encode_filter(came)),
        went: went.as_ref().map(encode_filter),
    };
    let covered = |(node, entry): &(NodeId, Option<Entry<Duration>>)| {
        let Entry { run, era, word, not_entered } = entry.clone()?;
        let encode = |place: &Problem| proto::NotEntered {
            path: place.path.clone(),
            reason: place.reason.clone(),
        };
        let not_entered = not_entered.iter().map(encode).collect();
        let age_millis = if let Word::AsOf(age) = word { Some(millis(age)) } else { None };
        let (node, is_summarized) = (node.0.to_vec(), word != Word::Open);
        Some(proto::Covered { node, run, era, is_summarized, age_millis, not_entered })
    };
    let left = cover.iter().filter(|(_, entry)| entry.is_none());
    proto::Update {
        reach: encode_reach(reach),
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

fn decode_update(update: proto::Update) -> Result<Update, NetError> {
    let edit = |proto::Edit { filter, came, went }| {
        let came = decode_filter(came.unwrap_or_default())?;
        Ok(Edit { filter: filter as usize, came, went: went.map(decode_filter).transpose()? })
    };
    let covered = |proto::Covered { node, run, era, is_summarized, age_millis, not_entered }| {
        let word = match age_millis {
            _ if !is_summarized => Word::Open,
            Some(age) => Word::AsOf(Duration::from_millis(age)),
            None => Word::Current,
        };
        let decode = |proto::NotEntered { path, reason }| Problem { path, reason };
        let not_entered = not_entered.into_iter().map(decode).collect();
        Ok((NodeId(array(&node)?), Some(Entry { run, era, word, not_entered })))
    };
    let edits: Vec<Edit> = update.edits.into_iter().map(edit).collect::<Result<_, NetError>>()?;
    if !edits.is_sorted_by(|one, next| one.filter < next.filter)
        || edits.last().is_some_and(|edit| edit.filter >= FILTERS)
    {
        return Err(malformed("an edit of an unknown filter"));
    }
    let left = node_ids(&update.left)?.into_iter().map(|node| Ok((node, None)));
    Ok(Update {
        reach: decode_reach(update.reach)?,
        base: update.base.map(|version| (version, update.base_shape_stamp)),
        version: update.version,
        stamp: update.stamp,
        age: Duration::from_millis(update.age_millis),
        demand: update.demand,
        delta: Delta(edits),
        cover: update
            .cover
            .into_iter()
            .map(covered)
            .chain(left)
            .collect::<Result<_, NetError>>()?,
    })
}

fn encode_filter(filter: &Filter) -> proto::Filter {
    let run = |run: &Run| proto::Run {
        first: run.first,
        len: run.len.into(),
        width: run.width.into(),
        codes: run.codes.to_vec(),
    };
    proto::Filter { bits: filter.bits().into(), runs: filter.runs().iter().map(run).collect() }
}

fn decode_filter(proto::Filter { bits, runs }: proto::Filter) -> Result<Filter, NetError> {
    let runs = runs.into_iter().map(|run| Run::received(run.first, run.len, run.width, run.codes));
    let filter = runs.collect::<Option<_>>().and_then(|runs| Filter::received(bits, runs));
    filter.ok_or_else(|| malformed("a filter"))
}
