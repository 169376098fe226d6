//! Serves other nodes: takes the calls and the gossip that arrive from the network, and passes each
//! to the part of the node that handles its protocol.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tracing::debug;

use super::authorization::{Action, PermissionDenied, Principal, authorize};
use super::hierarchy_driver::receive_hierarchy_batches;
use super::invites::InviteIssuer;
use super::store_rpc::handle_store_call;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::hierarchy::HierarchyMessage;
use crate::cluster::membership::{MemberRecord, NodeId};
use crate::coordinator::{
    CoordinatorError, FingerprintCollector, HEARTBEAT_INTERVAL, QueryRouter, SharedHierarchy,
    StatusCollector, stream_replies, sub_query_reply_timeout,
};
use crate::rpc::connections::{ClusterHandle, handle_sync_request};
use crate::rpc::{
    Connection, NetworkEvent, RpcChannel, RpcError, RpcReply, RpcRequest, StreamProtocol,
};
use crate::store::Store;

/// The most calls from non-members that are handled at once. Further ones are dropped.
const MAX_NON_MEMBER_CALLS: usize = 64;
const NON_MEMBER_CALL_TIMEOUT: Duration = Duration::from_secs(20);

/// Handles the calls of other nodes, on every protocol.
pub struct PeerServer {
    pub peers: ClusterHandle,
    pub hierarchy: Arc<SharedHierarchy>,
    pub router: Arc<QueryRouter>,
    pub status_collector: Arc<StatusCollector>,
    pub fingerprint_collector: Arc<FingerprintCollector>,
    pub invite_issuer: Arc<InviteIssuer>,
    pub store: Arc<Store>,
}

impl PeerServer {
    async fn handle_call(
        self: Arc<Self>,
        connection: Connection,
        protocol: StreamProtocol,
        channel: RpcChannel,
    ) {
        let peers = &self.peers;
        let peer = connection.peer;
        let outcome = match protocol {
            StreamProtocol::Join => self.invite_issuer.handle_join_request(peer, channel).await,
            StreamProtocol::Membership => handle_sync_request(peers, &connection, channel).await,
            StreamProtocol::Query => self.handle_query_call(peer, channel).await,
            StreamProtocol::Store => handle_store_call(peers, &self.store, peer, channel).await,
            StreamProtocol::Hierarchy => {
                receive_hierarchy_batches(peers, &self.hierarchy, peer, channel).await
            }
        };
        if let Err(error) = outcome {
            debug!("a call from {peer} on {} failed: {error}", protocol.as_ref());
        }
    }

    /// Answers a sub-query, a status request or a fingerprint request, or declines it with a
    /// reason.
    async fn handle_query_call(
        &self,
        peer: NodeId,
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let _lease = self.peers.connection_pool.entry(peer).lease_connection();
        let request = channel.receiver.receive_request().await;
        let principal = Principal::of_peer(peer, &self.peers.membership.roster());
        if let Err(denied) = authorize(principal, Action::CallAsPeer) {
            return send_declined_reply(channel, denied.to_string()).await;
        }
        let local_id = self.peers.local_id;
        let request = match request {
            Ok(request) => request,
            Err(error) => return send_declined_reply(channel, error.to_string()).await,
        };
        let status_options = request.status_options();
        match request {
            RpcRequest::SubQuery { plan, sub_query, shares } if sub_query.to == local_id => {
                let reply_timeout = sub_query_reply_timeout(&plan, &sub_query);
                let work = async |sink| {
                    let partial =
                        self.router.handle_sub_query(plan, sub_query, shares, sink).await?;
                    Ok::<_, CoordinatorError>(RpcReply::FinalPartialAnswer(Box::new(partial)))
                };
                stream_replies(channel, HEARTBEAT_INTERVAL.min(reply_timeout / 4), work).await
            }
            RpcRequest::NodeStatus { sub_query, .. } if sub_query.to == local_id => {
                let work = async |_sink| {
                    let statuses =
                        self.status_collector.collect_statuses(sub_query, status_options).await;
                    Ok::<_, CoordinatorError>(RpcReply::NodeStatuses(statuses))
                };
                stream_replies(channel, HEARTBEAT_INTERVAL, work).await
            }
            RpcRequest::Fingerprints(directories) => {
                let work = async |_sink| {
                    let fingerprints =
                        self.fingerprint_collector.take_local_fingerprints(directories).await;
                    Ok::<_, CoordinatorError>(RpcReply::Fingerprints(fingerprints))
                };
                stream_replies(channel, HEARTBEAT_INTERVAL, work).await
            }
            _ => send_declined_reply(channel, PermissionDenied::NotForPeers.to_string()).await,
        }
    }

    async fn handle_gossiped_record(self: Arc<Self>, sender: NodeId, record: MemberRecord) {
        let record_id = record.id;
        self.peers.membership.merge_records(sender, vec![record]);
        if !self.peers.membership.snapshot().log.contains(&record_id) {
            // The record depends on member records that this node lacks. A health check of the
            // connection also exchanges those.
            self.peers.connection_pool.entry(sender).request_health_check();
        }
    }
}

async fn send_declined_reply(mut channel: RpcChannel, reason: String) -> Result<(), RpcError> {
    channel.sender.send_reply(RpcReply::DeclinedByThisNode(reason)).await?;
    channel.sender.close_write_side().await;
    Ok(())
}

/// The worker that receives the network's events, and starts a task for each call.
pub struct PeerListener {
    pub events: mpsc::UnboundedReceiver<NetworkEvent>,
    pub server: Arc<PeerServer>,
}

impl Worker for PeerListener {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "peer listener".into()
    }

    fn run(self, _status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.dispatch_events())
    }
}

impl PeerListener {
    async fn dispatch_events(mut self) {
        let unauthenticated_calls = Arc::new(Semaphore::new(MAX_NON_MEMBER_CALLS));
        let mut tasks = JoinSet::new();
        while let Some(event) = self.events.recv().await {
            let server = self.server.clone();
            match event {
                NetworkEvent::IncomingCall(connection, protocol, channel) => {
                    let is_trusted = connection.was_peer_member_at_connect;
                    let call = server.handle_call(connection, protocol, channel);
                    if is_trusted {
                        tasks.spawn(call);
                    } else if let Ok(permit) = unauthenticated_calls.clone().try_acquire_owned() {
                        tasks.spawn(async move {
                            let _permit = permit;
                            let outcome = tokio::time::timeout(NON_MEMBER_CALL_TIMEOUT, call);
                            if outcome.await.is_err() {
                                debug!("a call from an unauthenticated peer timed out");
                            }
                        });
                    }
                }
                NetworkEvent::GossipedRecord { from, record } => {
                    tasks.spawn(server.handle_gossiped_record(from, record));
                }
                NetworkEvent::RootAnnounced(root, incarnation) => {
                    let message = HierarchyMessage::AnnounceRoot { wants_reply: false };
                    server.hierarchy.update_and_wake_driver(|hierarchy, now| {
                        hierarchy.receive(root, incarnation, message, now);
                    });
                }
            }
            while tasks.try_join_next().is_some() {}
        }
    }
}
