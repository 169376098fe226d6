//! Runs the overlay: gives it the time, the members and its messages, and carries those it sends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc};
use tokio::task::{JoinSet, block_in_place, spawn_blocking};
use tokio::time::{sleep, sleep_until, timeout};

use super::Node;
use crate::cluster::hierarchy::{
    Hierarchy, HierarchyAction, HierarchyMessage, PendingUpdate, SummaryScope,
};
use crate::cluster::membership::{NodeId, Roster};
use crate::rpc::client::within;
use crate::rpc::{
    Connection, HierarchyBatch, RpcChannel, RpcError, SILENCE_TIMEOUT, StreamProtocol,
};

/// The most messages that wait for one peer. The overlay makes up for any that are lost.
const QUEUE: usize = 256;
/// A stream is closed once it has carried nothing for this long.
const IDLE: Duration = Duration::from_secs(3);
/// Of one feed, in bytes per second: the most that is sent, and the least that is waited for.
const RATES: (f64, f64) = ((16 << 20) as f64, (32 << 10) as f64);
/// A longer batch is decoded off the network's threads.
const LONG: usize = 64 << 10;
const MAX_BATCH: usize = 1 << 30;
const RETELL_EVERY: Duration = Duration::from_secs(1);

/// The overlay, for all threads.
pub struct Shared {
    overlay: Mutex<Hierarchy>,
    has_input: Notify,
    was_polled: Notify,
}

impl Shared {
    pub fn new(overlay: Hierarchy) -> Self {
        Self { overlay: overlay.into(), has_input: Notify::new(), was_polled: Notify::new() }
    }

    pub fn read(&self) -> MutexGuard<'_, Hierarchy> {
        self.overlay.lock()
    }

    pub fn change(&self, change: impl FnOnce(&mut Hierarchy, Instant)) {
        change(&mut self.overlay.lock(), Instant::now());
        self.has_input.notify_one();
    }

    /// Says whether the condition came to hold in time.
    pub async fn wait_for(
        &self,
        patience: Duration,
        holds: impl Fn(&mut Hierarchy) -> bool,
    ) -> bool {
        let wait = async {
            let mut polled = self.was_polled.notified();
            self.has_input.notify_one();
            loop {
                polled.await;
                polled = self.was_polled.notified();
                if holds(&mut self.overlay.lock()) {
                    return;
                }
            }
        };
        timeout(patience, wait).await.is_ok()
    }
}

enum Post {
    Message(HierarchyMessage),
    Draft(Box<PendingUpdate>),
}

/// Each feed has a stream of its own, so that no beat waits behind a whole summary.
type Lane = (NodeId, Option<SummaryScope>);

fn digest(roster: &Roster) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|at| roster.digest[at]))
}

impl Node {
    pub(super) async fn run_overlay(self: Arc<Self>) {
        let (mut views, mut tasks) = (self.membership.watch(), JoinSet::new());
        let mut lanes: HashMap<Lane, mpsc::Sender<Post>> = HashMap::new();
        let (mut has_announced, mut retold) = (false, Instant::now());
        views.mark_changed();
        loop {
            if retold.elapsed() >= RETELL_EVERY {
                retold = Instant::now();
                self.scribes.republish_trust();
                lanes.retain(|_, lane| !lane.is_closed());
                while tasks.try_join_next().is_some() {}
            }
            let (actions, next) = {
                let mut overlay = self.overlay.read();
                if !overlay.is_root() && std::mem::take(&mut has_announced) {
                    self.network.stop_announcing_as_root();
                }
                overlay.poll(Instant::now())
            };
            self.overlay.was_polled.notify_waiters();
            for action in actions {
                let (lane, mut post) = match action {
                    HierarchyAction::Send(to, message) => ((to, None), Post::Message(message)),
                    HierarchyAction::Publish(to, draft) => {
                        ((to, Some(draft.scope())), Post::Draft(draft.into()))
                    }
                    HierarchyAction::AnnounceAsRoot => {
                        has_announced = true;
                        self.network.announce_as_root(self.id, self.instance as u32);
                        continue;
                    }
                };
                loop {
                    let queue = lanes.entry(lane).or_insert_with(|| {
                        let (queue, posts) = mpsc::channel(QUEUE);
                        tasks.spawn(self.clone().carry(lane.0, posts));
                        queue
                    });
                    let Err(TrySendError::Closed(back)) = queue.try_send(post) else { break };
                    (post, _) = (back, lanes.remove(&lane));
                }
            }
            tokio::select! {
                () = self.overlay.has_input.notified() => {}
                () = sleep_until(next.into()) => {}
                _ = views.changed() => self.update_roster(),
            }
        }
    }

    pub(super) fn update_roster(&self) {
        self.overlay.change(|it, now| it.set_roster(self.membership.view().roster.clone(), now));
    }

    async fn carry(self: Arc<Self>, peer: NodeId, mut queue: mpsc::Receiver<Post>) {
        let (mut stream, mut posts) = (None, Vec::new());
        loop {
            if posts.is_empty() {
                match timeout(IDLE, queue.recv_many(&mut posts, QUEUE)).await {
                    Ok(0) => return,
                    Ok(_) => {}
                    Err(_) => queue.close(),
                }
                continue;
            }
            let (mut messages, mut draft) = (Vec::new(), None);
            for post in posts.drain(..) {
                match post {
                    Post::Message(message) => messages.push(message),
                    Post::Draft(later) => draft = Some(later),
                }
            }
            let (run, records) = (self.instance as u32, digest(&self.membership.view().roster));
            let encode = move |messages| {
                HierarchyBatch { incarnation: run, member_log_digest_prefix: records, messages }
                    .encode()
            };
            let Some(draft) = draft else {
                self.deliver(peer, &encode(messages), &mut stream).await;
                continue;
            };
            let (base, began) = (draft.base(), Instant::now());
            let Ok(bytes) = spawn_blocking(move || encode(vec![draft.into_message()])).await else {
                return;
            };
            self.deliver(peer, &bytes, &mut stream).await;
            sleep(
                Duration::from_secs_f64(bytes.len() as f64 / RATES.0)
                    .saturating_sub(began.elapsed()),
            )
            .await;
            // One that took long has been drafted again, for want of an acknowledgement.
            while let Ok(post) = queue.try_recv() {
                let is_again = matches!(&post, Post::Draft(again) if again.base() == base);
                posts.extend((!is_again).then_some(post));
            }
        }
    }

    async fn deliver(
        &self,
        peer: NodeId,
        bytes: &[u8],
        stream: &mut Option<(Connection, RpcChannel)>,
    ) {
        let link = self.links.to(peer);
        let (_held, patience) =
            (link.hold(), SILENCE_TIMEOUT + Duration::from_secs_f64(bytes.len() as f64 / RATES.1));
        for _ in 0..2 {
            let Ok(connection) = link.connection().await else { break };
            let open = stream.take().filter(|(old, _)| *old == connection);
            let send = async {
                let mut channel = match open {
                    Some((_, channel)) => channel,
                    None => connection.open(StreamProtocol::Hierarchy).await?,
                };
                channel.sender.send_hierarchy_batch(bytes).await.map(|()| channel)
            };
            if let Ok(channel) = within(patience, send).await {
                return *stream = Some((connection, channel));
            }
        }
    }

    pub(super) async fn take_batches(
        &self,
        from: NodeId,
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let link = self.links.to(from);
        channel.receiver.read_timeout = Some(IDLE + 4 * SILENCE_TIMEOUT);
        loop {
            let bytes = match channel.receiver.receive_hierarchy_batch(MAX_BATCH).await {
                Err(RpcError::Closed) => return Ok(()),
                other => other?,
            };
            link.touch();
            let take = || {
                let HierarchyBatch {
                    incarnation: run,
                    member_log_digest_prefix: records,
                    messages,
                } = HierarchyBatch::decode(&bytes)?;
                if records != digest(&self.membership.view().roster) {
                    link.hurry.notify_one();
                }
                self.update_roster();
                self.overlay.change(|overlay, now| {
                    messages
                        .into_iter()
                        .for_each(|message| overlay.receive(from, run, message, now));
                });
                Ok::<_, RpcError>(())
            };
            if bytes.len() > LONG { block_in_place(take) } else { take() }?;
        }
    }
}
