//! Does the I/O for the hierarchy, which is a state machine with no clock or network of its own.
//! The driver feeds it the time, the roster and incoming messages, and sends the messages that it
//! emits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TrySendError;
use tokio::task::{JoinSet, block_in_place, spawn_blocking};
use tokio::time::{sleep, sleep_until, timeout};

use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::hierarchy::{
    HierarchyAction, HierarchyMessage, SummaryScope, UnfinishedSummaryUpdate,
};
use crate::cluster::membership::NodeId;
use crate::coordinator::SharedHierarchy;
use crate::engine::summary::builder::SummaryBuilders;
use crate::rpc::client::with_timeout;
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{
    Connection, HierarchyBatch, Network, RpcChannel, RpcError, SILENCE_TIMEOUT, StreamProtocol,
};

/// The most messages that wait for one stream. Further ones are dropped, which the hierarchy's
/// protocol recovers from as it does from any lost message.
const MAX_QUEUED_MESSAGES: usize = 256;
/// A stream is closed once it has carried nothing for this long.
const STREAM_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
/// Summary updates on one stream are throttled to this rate.
const MAX_UPDATE_BYTES_PER_SECOND: f64 = (16 << 20) as f64;
/// A send that is slower than this rate times out.
const MIN_SEND_BYTES_PER_SECOND: f64 = (32 << 10) as f64;
/// A larger batch than this is decoded as blocking work, so that it does not stall other tasks.
const MAX_INLINE_DECODE_BYTES: usize = 64 << 10;
const MAX_BATCH_BYTES: usize = 1 << 30;
/// How often the driver refreshes the age of this node's summaries, and forgets closed streams.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// A hierarchy message that is queued for a peer.
enum OutgoingMessage {
    Ready(HierarchyMessage),
    /// A summary update, which is encoded only when it is sent, since a newer one may supersede it.
    SummaryUpdateForSubscriber(Box<UnfinishedSummaryUpdate>),
}

/// Identifies an outgoing stream. The updates of each summary have a stream of their own, so that a
/// heartbeat never waits behind a large summary.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct StreamKey {
    peer: NodeId,
    /// The summary whose updates the stream carries, or `None` for all other messages.
    summary_scope: Option<SummaryScope>,
}

/// The worker that polls the hierarchy, and carries out the actions that it returns.
pub struct HierarchyDriver {
    pub peers: ClusterHandle,
    pub network: Network,
    pub hierarchy: Arc<SharedHierarchy>,
    pub summary_builders: Arc<SummaryBuilders>,
}

impl Worker for HierarchyDriver {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "hierarchy driver".into()
    }

    fn run(self, _status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.run_poll_loop())
    }
}

impl HierarchyDriver {
    async fn run_poll_loop(self) {
        let mut snapshots = self.peers.membership.subscribe();
        snapshots.mark_changed();
        let mut streams = OutgoingStreams::new(self.peers.clone());
        let mut is_announced_as_root = false;
        let mut last_housekeeping = Instant::now();
        loop {
            if last_housekeeping.elapsed() >= HOUSEKEEPING_INTERVAL {
                last_housekeeping = Instant::now();
                self.summary_builders.republish_freshness();
                streams.remove_closed();
            }
            if is_announced_as_root && !self.hierarchy.lock().is_root() {
                is_announced_as_root = false;
                self.network.stop_announcing_as_root();
            }
            let (actions, next_poll) = self.hierarchy.poll();
            for action in actions {
                match action {
                    HierarchyAction::Send(peer, message) => {
                        let key = StreamKey { peer, summary_scope: None };
                        streams.enqueue(key, OutgoingMessage::Ready(message));
                    }
                    HierarchyAction::PublishSummaryUpdate(peer, update) => {
                        let key = StreamKey { peer, summary_scope: Some(update.scope()) };
                        streams.enqueue(
                            key,
                            OutgoingMessage::SummaryUpdateForSubscriber(update.into()),
                        );
                    }
                    HierarchyAction::AnnounceAsRoot => {
                        is_announced_as_root = true;
                        self.network
                            .announce_as_root(self.peers.local_id, self.peers.incarnation());
                    }
                }
            }
            tokio::select! {
                () = self.hierarchy.wait_for_poll_request() => {}
                () = sleep_until(next_poll.into()) => {}
                _ = snapshots.changed() => pass_roster_to_hierarchy(&self.peers, &self.hierarchy),
            }
        }
    }
}

/// The queue and the sending task of each open stream.
struct OutgoingStreams {
    peers: ClusterHandle,
    queues: HashMap<StreamKey, mpsc::Sender<OutgoingMessage>>,
    sender_tasks: JoinSet<()>,
}

impl OutgoingStreams {
    fn new(peers: ClusterHandle) -> Self {
        Self { peers, queues: HashMap::new(), sender_tasks: JoinSet::new() }
    }

    /// Queues a message, and starts a task for its stream if there is none, or if it has gone idle.
    fn enqueue(&mut self, key: StreamKey, mut message: OutgoingMessage) {
        loop {
            let queue = self.queues.entry(key).or_insert_with(|| {
                let (queue, queued) = mpsc::channel(MAX_QUEUED_MESSAGES);
                let sender =
                    BatchSender { peers: self.peers.clone(), peer: key.peer, stream: None };
                self.sender_tasks.spawn(sender.send_until_idle(queued));
                queue
            });
            match queue.try_send(message) {
                Ok(()) | Err(TrySendError::Full(_)) => return,
                Err(TrySendError::Closed(unsent)) => message = unsent,
            }
            self.queues.remove(&key);
        }
    }

    fn remove_closed(&mut self) {
        self.queues.retain(|_, queue| !queue.is_closed());
        while self.sender_tasks.try_join_next().is_some() {}
    }
}

/// Sends batches of hierarchy messages to one peer, on a stream that it keeps open between batches.
struct BatchSender {
    peers: ClusterHandle,
    peer: NodeId,
    stream: Option<(Connection, RpcChannel)>,
}

impl BatchSender {
    async fn send_until_idle(mut self, mut queue: mpsc::Receiver<OutgoingMessage>) {
        let mut pending = Vec::new();
        loop {
            if pending.is_empty() {
                let receive = queue.recv_many(&mut pending, MAX_QUEUED_MESSAGES);
                match timeout(STREAM_IDLE_TIMEOUT, receive).await {
                    Ok(0) => return,
                    Ok(_) => {}
                    // A message that was queued just before the close is still received and sent.
                    Err(_) => queue.close(),
                }
                continue;
            }
            let mut messages = Vec::new();
            let mut latest_update = None;
            for message in pending.drain(..) {
                match message {
                    OutgoingMessage::Ready(message) => messages.push(message),
                    OutgoingMessage::SummaryUpdateForSubscriber(update) => {
                        latest_update = Some(update)
                    }
                }
            }
            let incarnation = self.peers.incarnation();
            let member_log_digest_prefix = member_log_digest_prefix(&self.peers);
            let encode = move |messages| {
                HierarchyBatch { incarnation, member_log_digest_prefix, messages }.encode()
            };
            let Some(update) = latest_update else {
                self.send_batch(&encode(messages)).await;
                continue;
            };

            let sent_base = update.base_version_and_shape_hash();
            let started = Instant::now();
            let Ok(bytes) = spawn_blocking(move || encode(vec![update.into_message()])).await
            else {
                return;
            };
            self.send_batch(&bytes).await;
            let min_duration =
                Duration::from_secs_f64(bytes.len() as f64 / MAX_UPDATE_BYTES_PER_SECOND);
            sleep(min_duration.saturating_sub(started.elapsed())).await;
            // If the send was slow, the hierarchy saw no acknowledgement and queued the same update
            // again. Such repeats are dropped.
            while let Ok(message) = queue.try_recv() {
                match &message {
                    OutgoingMessage::SummaryUpdateForSubscriber(update)
                        if update.base_version_and_shape_hash() == sent_base => {}
                    _ => pending.push(message),
                }
            }
        }
    }

    /// Sends one encoded batch. If two attempts fail, the batch is lost, which the protocol allows.
    async fn send_batch(&mut self, bytes: &[u8]) {
        let entry = self.peers.connection_pool.entry(self.peer);
        let _lease = entry.lease_connection();
        let transfer_time = Duration::from_secs_f64(bytes.len() as f64 / MIN_SEND_BYTES_PER_SECOND);
        for _attempt in 0..2 {
            let Ok(connection) = entry.get_or_dial().await else { return };
            let reusable = self.stream.take().filter(|(opened_on, _)| *opened_on == connection);
            let send = async {
                let mut channel = match reusable {
                    Some((_, channel)) => channel,
                    None => connection.open_channel(StreamProtocol::Hierarchy).await?,
                };
                channel.sender.send_hierarchy_batch(bytes).await?;
                Ok(channel)
            };
            if let Ok(channel) = with_timeout(SILENCE_TIMEOUT + transfer_time, send).await {
                self.stream = Some((connection, channel));
                return;
            }
        }
    }
}

/// Passes the messages that a peer sends on one stream to the hierarchy, until the stream closes.
pub async fn receive_hierarchy_batches(
    peers: &ClusterHandle,
    hierarchy: &SharedHierarchy,
    sender: NodeId,
    mut channel: RpcChannel,
) -> Result<(), RpcError> {
    let entry = peers.connection_pool.entry(sender);
    channel.receiver.read_timeout = Some(STREAM_IDLE_TIMEOUT + 4 * SILENCE_TIMEOUT);
    loop {
        let bytes = match channel.receiver.receive_hierarchy_batch(MAX_BATCH_BYTES).await {
            Err(RpcError::Closed) => return Ok(()),
            other => other?,
        };
        entry.mark_used();
        let apply_batch = || {
            let batch = HierarchyBatch::decode(&bytes)?;
            if batch.member_log_digest_prefix != member_log_digest_prefix(peers) {
                // The two nodes have different member records, which a health check exchanges.
                entry.request_health_check();
            }
            pass_roster_to_hierarchy(peers, hierarchy);
            hierarchy.update_and_wake_driver(|hierarchy, now| {
                for message in batch.messages {
                    hierarchy.receive(sender, batch.incarnation, message, now);
                }
            });
            Ok::<_, RpcError>(())
        };
        if bytes.len() > MAX_INLINE_DECODE_BYTES {
            block_in_place(apply_batch)?;
        } else {
            apply_batch()?;
        }
    }
}

fn pass_roster_to_hierarchy(peers: &ClusterHandle, hierarchy: &SharedHierarchy) {
    hierarchy.update_and_wake_driver(|hierarchy, now| {
        hierarchy.set_roster(peers.membership.roster(), now)
    });
}

/// Returns the first four bytes of the member log's digest. Each batch carries them, so that
/// neighbours soon notice when their logs differ.
fn member_log_digest_prefix(peers: &ClusterHandle) -> u32 {
    let digest = peers.membership.roster().member_log_digest;
    u32::from_le_bytes(std::array::from_fn(|index| digest[index]))
}
