//! Takes calls: from this machine's users on the socket, and from peers on the network.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::OptionFuture;
use tokio::net::UnixListener;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::{LocalUser, Node, callers};
use crate::cluster::hierarchy::HierarchyMessage;
use crate::coordinator::fan_out;
use crate::coordinator::reply_sink::respond;
use crate::query::{Partial, Plan};
use crate::rpc::{
    Connection, MAX_REQUEST_BYTES, NetworkEvent, RpcChannel, RpcError, RpcReply, RpcRequest,
    StreamProtocol,
};

/// For each user who is not an operator. More calls are refused, and more queries wait.
pub const CALLS_PER_USER: usize = 256;
pub const QUERIES_PER_USER: usize = 8;
const HEARTBEAT: Duration = Duration::from_millis(500);
/// The most calls from strangers at once, and how long each may take.
const STRANGER_CALLS: usize = 64;
const CALLER_PATIENCE: Duration = Duration::from_secs(20);

impl Node {
    pub(super) async fn serve_users(self: Arc<Self>, socket: UnixListener) {
        let mut calls = JoinSet::new();
        loop {
            match socket.accept().await {
                Ok((stream, _)) => {
                    let Ok(user) = callers::connected_user(&stream) else { continue };
                    calls.spawn(self.clone().answer_user(RpcChannel::new(stream), user));
                }
                Err(error) => {
                    warn!("cannot accept a call: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
            while calls.try_join_next().is_some() {}
        }
    }

    pub(super) async fn answer_user(
        self: Arc<Self>,
        mut channel: RpcChannel,
        user: LocalUser,
    ) -> Result<(), RpcError> {
        let (uid, call) = (user.uid, self.calls.semaphore_for(user.uid).try_acquire_owned());
        let caller = match self.config.operators.is_operator(Some(uid), &user.groups) {
            true => None,
            false => {
                tokio::task::block_in_place(|| Some(callers::to_unprivileged_caller(user.clone())))
            }
        };
        if caller.is_some() && call.is_err() {
            return refuse(
                channel,
                format!("you have {CALLS_PER_USER} calls open already; wait for some to end"),
            )
            .await;
        }
        // On a busy machine a client may be slow to speak, and it costs only its owner.
        (channel.receiver.read_timeout, channel.receiver.max_message_bytes) =
            (Some(CALLER_PATIENCE), MAX_REQUEST_BYTES);
        let request = match channel.receiver.receive_request().await {
            Ok(RpcRequest::StoreCommands) => {
                return self.take_orders(channel, caller.is_none()).await;
            }
            Ok(request) => request,
            Err(error) => return refuse(channel, error).await,
        };
        respond(channel, HEARTBEAT, async |outlet| match request {
            RpcRequest::Query { plan, nodes } => {
                let quota =
                    caller.as_ref().map(|_| self.queries.semaphore_for(uid).acquire_owned());
                let _turn = OptionFuture::from(quota).await;
                let plan = Arc::new(Plan { caller, ..Arc::unwrap_or_clone(plan) });
                let began = std::time::Instant::now();
                let partial = self.query(plan.clone(), &nodes, outlet).await?;
                self.meters.note(&plan, &partial, began.elapsed());
                Ok(finished(partial))
            }
            RpcRequest::Status { settle } => {
                let quota =
                    caller.as_ref().map(|_| self.queries.semaphore_for(uid).acquire_owned());
                let _turn = OptionFuture::from(quota).await;
                self.status(settle, caller.is_none()).await.map(RpcReply::ClusterStatus)
            }
            RpcRequest::AuthToken { valid, revoke } => {
                anyhow::ensure!(
                    caller.is_none() || valid.is_some() && !revoke,
                    "{} may have the metrics, or revoke tokens; use sudo",
                    super::OPERATORS
                );
                self.pass(user, valid, revoke).map(RpcReply::Token)
            }
            _ if caller.is_some() => {
                anyhow::bail!("{} may change the cluster; use sudo", super::OPERATORS)
            }
            RpcRequest::Invite { uses, valid } => self.invite(uses, valid).map(RpcReply::Token),
            RpcRequest::Proceed | RpcRequest::Stop => {
                anyhow::bail!("there is no query to stop or go on with")
            }
            RpcRequest::StoreCommands
            | RpcRequest::SubQuery { .. }
            | RpcRequest::NodeStatus { .. }
            | RpcRequest::Fingerprints(_) => {
                anyhow::bail!("that request is for peers")
            }
        })
        .await
    }

    pub(super) async fn serve_peers(
        self: Arc<Self>,
        mut events: mpsc::UnboundedReceiver<NetworkEvent>,
    ) {
        let strangers = Arc::new(Semaphore::new(STRANGER_CALLS));
        let mut calls = JoinSet::new();
        while let Some(event) = events.recv().await {
            let node = self.clone();
            match event {
                NetworkEvent::IncomingCall(connection, protocol, channel)
                    if connection.is_trusted =>
                {
                    calls.spawn(node.answer_peer(connection, protocol, channel));
                }
                NetworkEvent::IncomingCall(connection, protocol, channel) => {
                    let Ok(permit) = strangers.clone().try_acquire_owned() else { continue };
                    calls.spawn(async move {
                        let call = node.answer_peer(connection, protocol, channel);
                        let _ = tokio::time::timeout(CALLER_PATIENCE, call).await;
                        drop(permit);
                    });
                }
                NetworkEvent::GossipedRecord { from, record } => drop(calls.spawn(async move {
                    let id = record.id;
                    node.membership.learn(from, vec![record]);
                    if !node.membership.view().log.contains(&id) {
                        // It builds on records that we lack.
                        node.links.to(from).hurry.notify_one();
                    }
                })),
                NetworkEvent::RootAnnounced(root, run) => node.overlay.change(|overlay, now| {
                    overlay.receive(
                        root,
                        run,
                        HierarchyMessage::AnnounceRoot { wants_reply: false },
                        now,
                    );
                }),
            }
            while calls.try_join_next().is_some() {}
        }
    }

    async fn answer_peer(
        self: Arc<Self>,
        from: Connection,
        protocol: StreamProtocol,
        channel: RpcChannel,
    ) {
        let outcome = match protocol {
            StreamProtocol::Join => self.answer_join(from.peer, channel).await,
            StreamProtocol::Membership => self.answer_hello(&from, channel).await,
            StreamProtocol::Query => self.answer_ask(&from, channel).await,
            StreamProtocol::Store => self.answer_store(from.peer, channel).await,
            StreamProtocol::Hierarchy => self.take_batches(from.peer, channel).await,
        };
        if let Err(error) = outcome {
            debug!("a call from {} on {} failed: {error}", from.peer, protocol.as_ref());
        }
    }

    async fn answer_ask(&self, from: &Connection, mut channel: RpcChannel) -> Result<(), RpcError> {
        let _held = self.links.to(from.peer).hold();
        let request = channel.receiver.receive_request().await;
        let objection = match request {
            _ if self.membership.view().roster.get(from.peer).is_none() => "not a member".into(),
            Ok(RpcRequest::SubQuery { plan, sub_query: errand, shares })
                if errand.to == self.id =>
            {
                let heartbeat = HEARTBEAT.min(fan_out::patience(&plan, &errand) / 4);
                let work =
                    async |outlet| self.relay(plan, errand, shares, outlet).await.map(finished);
                return respond(channel, heartbeat, work).await;
            }
            Ok(RpcRequest::NodeStatus { sub_query: errand, settle }) if errand.to == self.id => {
                let work =
                    async |_| Ok(RpcReply::NodeStatuses(self.call_roll(errand, settle).await));
                return respond(channel, HEARTBEAT, work).await;
            }
            Ok(RpcRequest::Fingerprints(directories)) => {
                let work =
                    async |_| Ok(RpcReply::Fingerprints(self.take_fingerprints(directories).await));
                return respond(channel, HEARTBEAT, work).await;
            }
            Ok(_) => "that request is not for a peer to make of this node".into(),
            Err(error) => error.to_string(),
        };
        channel.sender.send_reply(RpcReply::Declined(objection)).await?;
        channel.sender.finish().await;
        Ok(())
    }
}

fn finished(partial: Partial) -> RpcReply {
    RpcReply::Partial(Box::new(partial))
}

async fn refuse(mut channel: RpcChannel, reason: impl ToString) -> Result<(), RpcError> {
    channel.sender.send_reply(RpcReply::Failed(reason.to_string())).await
}
