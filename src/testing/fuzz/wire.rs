//! What peers and clients send.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::FutureExt;
use tokio::io::AsyncReadExt;

use super::text::{NOW, QUERIES, merge_and_finalize, run_on_sample_entries, summary_of};
use crate::cluster::hierarchy::{HierarchyMessage, HierarchySettings, SubQuery};
use crate::cluster::membership::{InviteSecret, MemberLog, NodeIdentity};
use crate::engine::summary::{SummaryDelta, SummarySketch};
use crate::frontend::cli;
use crate::query::{Plan, sql};
use crate::rpc::{
    HierarchyBatch, MembershipMessage, MessageReceiver, MessageSender, NodeStatus, RpcChannel,
    RpcError, RpcReply, RpcRequest, StoreCommand, StoreCommandReply, SyncHello,
};
use crate::store::{ObjectKey, StoreOperation, StoreRequest, StoreResponse};
use crate::testing::fleet::SimulatedFleet;

pub static PLANS: LazyLock<Vec<Plan>> = LazyLock::new(|| {
    let shorthands =
        [&["du", "--error=5%"][..], &["find", "a/*"], &["similar", "--like=name=a"], &["growth"]];
    let shorthands = shorthands.map(|args| cli::plan_from_args(args).expect("it is valid"));
    QUERIES
        .iter()
        .map(|text| sql::compile(text, &NOW).expect("it is valid"))
        .chain(shorthands)
        .collect()
});

/// The first byte says what is expected.
const REQUEST: u8 = 0;
const GREETING: u8 = 1;
const ORDER: u8 = 2;
const OUTCOME: u8 = 3;
const ASK: u8 = 4;
const ANSWER: u8 = 5;
/// And then the position of the plan.
const REPLY: u8 = 6;

fn run_without_blocking<T>(work: impl Future<Output = T>) -> T {
    tokio::task::unconstrained(work).now_or_never().expect("it is all in memory")
}

fn encode_seed(
    kind: u8,
    send: impl AsyncFnOnce(&mut MessageSender) -> Result<(), RpcError>,
) -> Vec<u8> {
    let ((near, mut far), mut bytes) = (tokio::io::duplex(1 << 20), vec![kind]);
    run_without_blocking(send(&mut RpcChannel::new(near).sender)).expect("it is small");
    run_without_blocking(far.read_to_end(&mut bytes)).expect("it is there");
    bytes
}

pub fn message_seeds() -> Vec<Vec<u8>> {
    let (key, me) = (ObjectKey::hidden("a", &[b"b"]), NodeIdentity([1; 32]));
    let errand = || SubQuery::initial(me.id(), vec![me.id()]);
    let records =
        MemberLog::found_cluster(&me, "alpha", 0).expect("it is short").records().collect();
    let mut seeds = vec![
        encode_seed(REQUEST, async |it| {
            it.send_request(RpcRequest::NodeStatus { sub_query: errand(), settle: true }).await
        }),
        encode_seed(GREETING, async |it| {
            it.send_membership_message(MembershipMessage::Records(records)).await
        }),
        encode_seed(ORDER, async |it| {
            it.send_postcard(&StoreCommand::Put(key.clone()), b"abc").await
        }),
        encode_seed(OUTCOME, async |it| {
            it.send_postcard(&StoreCommandReply::UnderReplicated(key.clone(), true), b"").await
        }),
        encode_seed(ASK, async |it| {
            it.send_postcard(
                &StoreRequest {
                    layout_digest: Some(1),
                    operation: StoreOperation::ReadRecord(key.clone()),
                },
                b"",
            )
            .await
        }),
        encode_seed(GREETING, async |it| {
            it.send_membership_message(MembershipMessage::Join {
                secret: InviteSecret([2; 16]),
                name: "beta".into(),
            })
            .await
        }),
        encode_seed(GREETING, async |it| {
            let hello = SyncHello { instance: 1, digest: [0; 32], credentials: Vec::new() };
            it.send_membership_message(MembershipMessage::Hello(hello)).await
        }),
        encode_seed(REPLY, async |it| {
            it.send_reply(RpcReply::NodeStatuses(vec![NodeStatus::without_details(me.id(), None)]))
                .await
        }),
        encode_seed(ANSWER, async |it| {
            it.send_postcard(&StoreResponse::Stored(vec![Some("a".into())]), b"").await
        }),
    ];
    for (kind, plan) in (REPLY..).zip(&*PLANS) {
        let ask = RpcRequest::SubQuery {
            plan: Arc::new(plan.clone()),
            sub_query: errand(),
            shares: Default::default(),
        };
        seeds.push(encode_seed(REQUEST, async |it| it.send_request(ask).await));
        seeds.push(encode_seed(kind, async |it| {
            it.send_reply(RpcReply::Partial(run_on_sample_entries(plan).into())).await
        }));
    }
    seeds
}

pub fn messages(input: &[u8]) -> bool {
    let Some((&kind, bytes)) = input.split_first() else { return false };
    let mut receiver = RpcChannel::new(Cursor::new(bytes.to_vec())).receiver;
    receiver.read_timeout = None;
    run_without_blocking(receive(kind, &mut receiver)).map_err(|error| error.to_string()).is_ok()
}

async fn receive(kind: u8, receiver: &mut MessageReceiver) -> Result<(), RpcError> {
    match kind {
        REQUEST => {
            if let RpcRequest::Query { plan, .. } | RpcRequest::SubQuery { plan, .. } =
                receiver.receive_request().await?
            {
                merge_and_finalize(run_on_sample_entries(&plan), &plan);
            }
        }
        GREETING => drop(receiver.receive_membership_message().await?),
        ORDER => drop(receiver.receive_postcard::<StoreCommand>().await?),
        OUTCOME => drop(receiver.receive_postcard::<StoreCommandReply>().await?),
        ASK => drop(StoreRequest::with_body(receiver.receive_postcard().await?)),
        ANSWER => drop(StoreResponse::with_body(receiver.receive_postcard().await?)),
        REPLY.. => {
            let plan = &PLANS[usize::from(kind - REPLY) % PLANS.len()];
            if let RpcReply::Partial(it) | RpcReply::Estimate(it) =
                receiver.receive_reply(Some(plan)).await?
            {
                merge_and_finalize(*it, plan);
            }
        }
    }
    Ok(())
}

const NODE_COUNT: usize = 3;

fn small_fleet() -> SimulatedFleet {
    let mut fleet =
        SimulatedFleet::new(0, HierarchySettings { max_roots: 2, ..HierarchySettings::default() });
    fleet.captured_batches = Some(Vec::new());
    (0..NODE_COUNT).for_each(|at| _ = fleet.join(vec![b"/a/b".into(), format!("/a/{at}").into()]));
    fleet.run_for(Duration::from_secs(2));
    fleet.set_file_exists(NODE_COUNT - 1, b"/a/new", true);
    fleet.run_for(Duration::from_secs(1));
    fleet
}

pub fn summary_seeds() -> Vec<Vec<u8>> {
    let batches = small_fleet().captured_batches.into_iter().flatten();
    let both = |(from, to, bytes): (_, _, Vec<u8>)| {
        [(from * NODE_COUNT + to) as u8, u8::MAX].map(|it| [&[it], &bytes[..]].concat())
    };
    batches.flat_map(both).collect()
}

/// A batch, after a byte that names a link of a running fleet. With no such link only its summaries are used,
/// which is far quicker.
pub fn summaries(input: &[u8]) -> bool {
    let Some((&link, bytes)) = input.split_first() else { return false };
    let Ok(batch) = HierarchyBatch::decode(bytes) else { return false };
    let (from, to) = (usize::from(link) / NODE_COUNT, usize::from(link) % NODE_COUNT);
    if from < NODE_COUNT && from != to {
        let mut fleet = small_fleet();
        fleet.deliver(from, to, bytes);
        // A false summary may well rule out a file that is there.
        fleet.start_search(to, b"/a/absent");
        fleet.run_for(Duration::from_secs(3));
    }
    let mut held = summary_of(b"/a/b");
    for message in batch.messages {
        let shape = held.shape();
        match message {
            HierarchyMessage::Probe { sketch: Some(it), .. } => {
                _ = (
                    it.similarity(&SummarySketch::from_summaries(&[&held])),
                    it.fraction_contained_in(&held),
                )
            }
            HierarchyMessage::Subscribe(want) => {
                drop(SummaryDelta::for_union(&[held.clone()], want.min_shape, None))
            }
            HierarchyMessage::Update(update) => {
                let Some(changed) = held.apply(update.delta) else { continue };
                SummaryDelta::for_union(&[held.clone()], shape, Some((shape, &[&changed])));
                SummarySketch::from_summaries(&[&held]);
                held.fold();
            }
            _ => {}
        }
    }
    true
}
