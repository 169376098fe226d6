//! Serves the users of this machine: accepts their calls on the local socket, authorizes each
//! request, applies per-user limits, and passes the request to the part of the node that handles
//! it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::net::UnixListener;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::{JoinSet, block_in_place};
use tracing::{debug, warn};

use super::auth_tokens::AuthTokens;
use super::authorization::{Action, PermissionDenied, Principal, authorize, required_action};
use super::callers::{self, LocalUser};
use super::invites::InviteIssuer;
use super::metrics::Metrics;
use super::store_commands::StoreCommandHandler;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::coordinator::{
    HEARTBEAT_INTERVAL, PerUserLimit, QueryCoordinator, ReplySink, StatusCollector, stream_replies,
};
use crate::engine::executor::OperatorPolicy;
use crate::query::Plan;
use crate::rpc::{
    ClusterStatus, MAX_REQUEST_BYTES, NodeStatus, RpcChannel, RpcError, RpcReply, RpcRequest,
};

/// The most calls that one unprivileged user may have open. Further calls are refused.
pub const MAX_CALLS_PER_USER: usize = 256;
/// The most queries and status requests that this node coordinates at once for one unprivileged
/// user. Others wait. Each node separately limits the queries that read its own files.
pub const MAX_COORDINATED_QUERIES_PER_USER: usize = 8;
/// How long a client may take to send its request. This is generous because a client on a busy
/// machine may be slow, and a stalled call uses up only its own user's limit.
const REQUEST_READ_TIMEOUT: Duration = Duration::from_secs(20);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Handles calls from local users, whether they come from the socket or from the HTTP server.
pub struct UserServer {
    pub operators: OperatorPolicy,
    pub coordinator: QueryCoordinator,
    pub status_collector: Arc<StatusCollector>,
    pub store_command_handler: StoreCommandHandler,
    pub invite_issuer: Arc<InviteIssuer>,
    pub auth_tokens: AuthTokens,
    pub metrics: Metrics,
    /// Limits the open calls of each user id to [`MAX_CALLS_PER_USER`].
    pub per_user_call_limit: PerUserLimit<u32>,
    /// Limits the running queries of each user id to [`MAX_COORDINATED_QUERIES_PER_USER`].
    pub per_user_query_limit: PerUserLimit<u32>,
}

impl UserServer {
    pub fn principal_of(&self, user: &LocalUser) -> Principal {
        if self.operators.is_operator(Some(user.uid), &user.groups) {
            Principal::Operator
        } else {
            Principal::UnprivilegedUser
        }
    }

    /// Reads one request from `channel`, and sends its replies.
    pub async fn handle_call(
        self: Arc<Self>,
        mut channel: RpcChannel,
        user: LocalUser,
    ) -> Result<(), RpcError> {
        let principal = self.principal_of(&user);
        let call_permit = self.per_user_call_limit.semaphore_for(user.uid).try_acquire_owned();
        if call_permit.is_err() && principal != Principal::Operator {
            let reason =
                format!("you have {MAX_CALLS_PER_USER} calls open already; wait for some to end");
            return channel.sender.send_reply(RpcReply::Failed(reason)).await;
        }
        channel.receiver.read_timeout = Some(REQUEST_READ_TIMEOUT);
        channel.receiver.max_message_bytes = MAX_REQUEST_BYTES;
        match channel.receiver.receive_request().await {
            Ok(RpcRequest::StoreCommands) => {
                self.store_command_handler.serve(channel, principal).await
            }
            Ok(request) => {
                let work = |sink| self.handle_request(request, user, sink);
                stream_replies(channel, HEARTBEAT_INTERVAL, work).await
            }
            Err(error) => channel.sender.send_reply(RpcReply::Failed(error.to_string())).await,
        }
    }

    async fn handle_request(
        &self,
        request: RpcRequest,
        user: LocalUser,
        sink: ReplySink,
    ) -> Result<RpcReply> {
        let principal = self.principal_of(&user);
        authorize(principal, required_action(&request))?;
        match request {
            RpcRequest::Query { plan, nodes } => self.run_query(plan, &nodes, user, sink).await,
            RpcRequest::ClusterStatus { .. } => {
                let _permit = self.acquire_query_permit(&user).await;
                let mut status =
                    self.status_collector.cluster_status(request.status_options()).await?;
                if authorize(principal, Action::ReadStatusDetails).is_err() {
                    remove_status_details(&mut status);
                }
                Ok(RpcReply::ClusterStatus(status))
            }
            RpcRequest::MemberNames => {
                let roster = self.coordinator.router.peers.membership.roster();
                let names = roster.members().map(|member| member.name.clone());
                Ok(RpcReply::MemberNames(names.collect()))
            }
            RpcRequest::AuthToken { valid: Some(validity), revoke } => {
                Ok(RpcReply::InviteOrAuthToken(
                    self.auth_tokens.create_web_link(&user, validity, revoke)?,
                ))
            }
            RpcRequest::AuthToken { valid: None, revoke } => {
                Ok(RpcReply::InviteOrAuthToken(self.auth_tokens.metrics_token(revoke)?))
            }
            RpcRequest::IssueInvite { uses, valid } => {
                Ok(RpcReply::InviteOrAuthToken(self.invite_issuer.create_invite(uses, valid)?))
            }
            RpcRequest::ContinueSampling | RpcRequest::StopAndAnswerNow => {
                bail!("there is no query to stop or go on with")
            }
            _ => bail!(PermissionDenied::OnlyForPeers),
        }
    }

    async fn run_query(
        &self,
        plan: Arc<Plan>,
        node_globs: &[String],
        user: LocalUser,
        sink: ReplySink,
    ) -> Result<RpcReply> {
        let _permit = self.acquire_query_permit(&user).await;
        // The plan's caller restricts which files each node reveals. It is always overwritten, so
        // that a client cannot choose it. An operator's plan has none.
        let is_restricted = self.principal_of(&user) != Principal::Operator;
        let caller =
            is_restricted.then(|| block_in_place(|| callers::to_unprivileged_caller(user)));
        let plan = Arc::new(Plan { unprivileged_caller: caller, ..Arc::unwrap_or_clone(plan) });
        let started = Instant::now();
        let partial = self.coordinator.run_query(plan.clone(), node_globs, sink).await?;
        self.metrics.record_query(&plan, &partial, started.elapsed());
        Ok(RpcReply::FinalPartialAnswer(Box::new(partial)))
    }

    /// Waits until the user may start another query. An operator never waits, and gets no permit.
    async fn acquire_query_permit(&self, user: &LocalUser) -> Option<OwnedSemaphorePermit> {
        if self.principal_of(user) == Principal::Operator {
            return None;
        }
        self.per_user_query_limit.semaphore_for(user.uid).acquire_owned().await.ok()
    }
}

/// Removes all paths, counts, progress and similarity scores, which could reveal private
/// directories.
fn remove_status_details(cluster: &mut ClusterStatus) {
    for member in &mut cluster.members {
        let status = &mut member.status;
        let parent = status.parent_and_closeness.map(|(parent, _similarity)| (parent, f32::NAN));
        let without_details = NodeStatus::without_details(status.id, status.down_reason.take());
        *status = NodeStatus {
            parent_and_closeness: parent,
            software: status.software.take(),
            ..without_details
        };
        member.root_directories.clear();
    }
}

/// The worker that accepts connections on the local socket, and starts a task for each.
pub struct SocketListener {
    pub socket: UnixListener,
    pub server: Arc<UserServer>,
}

impl Worker for SocketListener {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "socket listener".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.accept_calls(status))
    }
}

impl SocketListener {
    async fn accept_calls(self, status: WorkerStatusHandle) {
        let mut calls = JoinSet::new();
        loop {
            match self.socket.accept().await {
                Ok((stream, _address)) => match callers::identify_socket_user(&stream) {
                    Ok(user) => {
                        calls.spawn(self.server.clone().handle_call(RpcChannel::new(stream), user));
                    }
                    Err(error) => debug!(%error, "dropping a call whose user cannot be identified"),
                },
                Err(error) => {
                    warn!("cannot accept a call: {error}");
                    status.record_error(&error);
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
            while calls.try_join_next().is_some() {}
        }
    }
}
