//! The fuzz targets for the messages that a node receives from its peers and clients.

use std::hint::black_box;
use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::io::AsyncReadExt;

use super::sample_queries::{PLANS, merge_and_finalize, run_on_sample_entries};
use super::text::summary_of;
use crate::cluster::hierarchy::{HierarchyMessage, HierarchySettings, SubQuery};
use crate::cluster::membership::{InviteSecret, MemberLog, NodeSecretKey};
use crate::engine::summary::{SummaryDelta, SummarySketch};
use crate::rpc::{
    CommandExtension, HierarchyBatch, MembershipMessage, MessageReceiver, MessageSender,
    NodeStatus, RpcChannel, RpcError, RpcReply, RpcRequest, StatusOptions, StoreCommand,
    StoreCommandReply, StoreEncoding, SyncHello,
};
use crate::store::{ObjectKey, StoreOperation, StoreRequest, StoreResponse};
use crate::testing::fleet::SimulatedFleet;

// The first byte of an input is one of these tags, and says which type of message follows.
const REQUEST_TAG: u8 = 0;
const MEMBERSHIP_TAG: u8 = 1;
const STORE_COMMAND_TAG: u8 = 2;
const STORE_COMMAND_REPLY_TAG: u8 = 3;
const STORE_REQUEST_TAG: u8 = 4;
const STORE_RESPONSE_TAG: u8 = 5;
/// The tag of a reply to the first sample plan. Each higher tag is that of a reply to the next plan.
const FIRST_REPLY_TAG: u8 = 6;

fn poll_once_expecting_ready<T>(work: impl Future<Output = T>) -> T {
    tokio::task::unconstrained(work).now_or_never().expect("it is all in memory")
}

/// Returns `tag` followed by the bytes that `send` writes to a channel.
fn encode_seed(
    tag: u8,
    send: impl AsyncFnOnce(&mut MessageSender) -> Result<(), RpcError>,
) -> Vec<u8> {
    let (near, mut far) = tokio::io::duplex(1 << 20);
    let mut bytes = vec![tag];
    poll_once_expecting_ready(send(&mut RpcChannel::new(near).sender)).expect("it is small");
    poll_once_expecting_ready(far.read_to_end(&mut bytes)).expect("it is there");
    bytes
}

pub fn message_seeds() -> Vec<Vec<u8>> {
    let identity = NodeSecretKey([1; 32]);
    let mut seeds = query_seeds(&identity);
    seeds.extend(membership_seeds(&identity));
    seeds.extend(store_seeds(StoreEncoding::Postcard));
    seeds.extend(store_seeds(StoreEncoding::Protobuf));
    seeds
}

fn membership_seeds(identity: &NodeSecretKey) -> [Vec<u8>; 3] {
    let log = MemberLog::found_cluster(identity, "alpha", 0).expect("the name is short");
    let hello = SyncHello {
        process_instance_id: 1,
        member_log_digest: [0; 32],
        admission_chain: Vec::new(),
    };
    let messages = [
        MembershipMessage::Records(log.records().collect()),
        MembershipMessage::Join { secret: InviteSecret([2; 16]), name: "beta".into() },
        MembershipMessage::Hello(hello),
    ];
    messages.map(|message| {
        encode_seed(MEMBERSHIP_TAG, async |sender| sender.send_membership_message(message).await)
    })
}

/// Returns one of each kind of message about the object store, in the given encoding.
fn store_seeds(encoding: StoreEncoding) -> [Vec<u8>; 4] {
    let key = ObjectKey::new_hidden("a", &[b"b"]);
    let command = StoreCommand::Put(key.clone());
    let command_reply = StoreCommandReply::UnderReplicated(key.clone(), true);
    let request =
        StoreRequest { layout_digest: Some(1), operation: StoreOperation::ReadRecord(key) };
    let response = StoreResponse::Stored(vec![Some("a".into())]);
    [
        encode_seed(STORE_COMMAND_TAG, async |sender| {
            sender.set_store_encoding(encoding);
            sender.send_store_command(&command, &CommandExtension::default(), b"abc").await
        }),
        encode_seed(STORE_COMMAND_REPLY_TAG, async |sender| {
            sender.set_store_encoding(encoding);
            sender.send_store_command_reply(&command_reply, None, b"").await
        }),
        encode_seed(STORE_REQUEST_TAG, async |sender| {
            sender.set_store_encoding(encoding);
            sender.send_store_request(&request).await
        }),
        encode_seed(STORE_RESPONSE_TAG, async |sender| {
            sender.set_store_encoding(encoding);
            sender.send_store_response(&response).await
        }),
    ]
}

/// Returns a request and a reply for the status of nodes, and for each sample plan.
fn query_seeds(identity: &NodeSecretKey) -> Vec<Vec<u8>> {
    let sub_query = || SubQuery::initial(identity.id(), vec![identity.id()]);
    let status_request =
        RpcRequest::node_status(sub_query(), StatusOptions { settle: true, include_workers: true });
    let status_reply =
        RpcReply::NodeStatuses(vec![NodeStatus::without_details(identity.id(), None)]);
    let mut seeds = vec![
        encode_seed(REQUEST_TAG, async |sender| sender.send_request(status_request).await),
        encode_seed(FIRST_REPLY_TAG, async |sender| sender.send_reply(status_reply).await),
    ];
    for (tag, plan) in (FIRST_REPLY_TAG..).zip(&*PLANS) {
        let request = RpcRequest::SubQuery {
            plan: Arc::new(plan.clone()),
            sub_query: sub_query(),
            shares: Default::default(),
        };
        seeds.push(encode_seed(REQUEST_TAG, async |sender| sender.send_request(request).await));
        seeds.push(encode_seed(tag, async |sender| {
            sender
                .send_reply(RpcReply::FinalPartialAnswer(run_on_sample_entries(plan).into()))
                .await
        }));
    }
    seeds
}

/// Decodes one message of the type that the input's first byte names, and uses any plan or partial result in it.
pub fn fuzz_messages(input: &[u8]) -> bool {
    let Some((&tag, bytes)) = input.split_first() else { return false };
    let mut receiver = RpcChannel::new(Cursor::new(bytes.to_vec())).receiver;
    receiver.read_timeout = None;
    poll_once_expecting_ready(receive_and_exercise_message(tag, &mut receiver))
        .map_err(|error| error.to_string())
        .is_ok()
}

async fn receive_and_exercise_message(
    tag: u8,
    receiver: &mut MessageReceiver,
) -> Result<(), RpcError> {
    match tag {
        REQUEST_TAG => {
            if let RpcRequest::Query { plan, .. } | RpcRequest::SubQuery { plan, .. } =
                receiver.receive_request().await?
            {
                merge_and_finalize(run_on_sample_entries(&plan), &plan);
            }
        }
        MEMBERSHIP_TAG => drop(receiver.receive_membership_message().await?),
        STORE_COMMAND_TAG => drop(receiver.receive_store_command().await?),
        STORE_COMMAND_REPLY_TAG => drop(receiver.receive_store_command_reply().await?),
        STORE_REQUEST_TAG => drop(receiver.receive_store_request().await?),
        STORE_RESPONSE_TAG => drop(receiver.receive_store_response().await?),
        FIRST_REPLY_TAG.. => {
            let plan = &PLANS[usize::from(tag - FIRST_REPLY_TAG) % PLANS.len()];
            if let RpcReply::FinalPartialAnswer(partial) | RpcReply::InterimEstimate(partial) =
                receiver.receive_reply(Some(plan)).await?
            {
                merge_and_finalize(*partial, plan);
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
    for index in 0..NODE_COUNT {
        fleet.add_and_start_host(vec![b"/a/b".into(), format!("/a/{index}").into()]);
    }
    fleet.run_for(Duration::from_secs(2));
    fleet.set_file_exists(NODE_COUNT - 1, b"/a/new", true);
    fleet.run_for(Duration::from_secs(1));
    fleet
}

pub fn summary_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (from, to, bytes) in small_fleet().captured_batches.into_iter().flatten() {
        let link = (from * NODE_COUNT + to) as u8;
        for first_byte in [link, u8::MAX] {
            seeds.push([&[first_byte], &bytes[..]].concat());
        }
    }
    seeds
}

/// Takes one byte that names a link in a simulated fleet, followed by a batch of hierarchy messages to deliver on it.
///
/// If there is no such link, only the summaries in the batch are exercised, which is much faster.
pub fn fuzz_summaries(input: &[u8]) -> bool {
    let Some((&link, bytes)) = input.split_first() else { return false };
    let Ok(batch) = HierarchyBatch::decode(bytes) else { return false };
    let from = usize::from(link) / NODE_COUNT;
    let to = usize::from(link) % NODE_COUNT;
    if from < NODE_COUNT && from != to {
        let mut fleet = small_fleet();
        fleet.deliver_hierarchy_batch(from, to, bytes);
        // The search is for an absent file, because a forged summary may legitimately rule out one that exists.
        fleet.start_search(to, b"/a/absent");
        fleet.run_for(Duration::from_secs(3));
    }
    let mut summary = summary_of(b"/a/b");
    for message in batch.messages {
        let shape = summary.filter_sizes();
        match message {
            HierarchyMessage::ProbeParentCandidate { sketch: Some(sketch), .. } => {
                black_box(sketch.similarity(&SummarySketch::from_summaries(&[&summary])));
                black_box(sketch.fraction_contained_in(&summary));
            }
            HierarchyMessage::Subscribe(subscription) => drop(SummaryDelta::for_updating_union(
                &[summary.clone()],
                subscription.min_shape,
                None,
            )),
            HierarchyMessage::Update(update) => {
                let Some(changed) = summary.apply(update.delta) else { continue };
                SummaryDelta::for_updating_union(
                    &[summary.clone()],
                    shape,
                    Some((shape, &[&changed])),
                );
                SummarySketch::from_summaries(&[&summary]);
                summary.halve_filter_ranges();
            }
            _ => {}
        }
    }
    true
}
