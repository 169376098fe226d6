//! The interface through which the HTTP and S3 servers in this process use the node.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::authorization::{Action, PermissionDenied, Principal, authorize};
use super::callers::LocalUser;
use super::user_server::UserServer;
use crate::base::worker::WorkerRegistry;
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{RpcChannel, RpcRequest};
use crate::store::Store;

const DUPLEX_BUFFER_BYTES: usize = 64 << 10;
const DAEMON_USER_LINK_VALIDITY: Duration = Duration::from_secs(86_400);

/// A cheaply cloneable handle to a running node.
#[derive(Clone)]
pub struct NodeHandle {
    pub(super) user_server: Arc<UserServer>,
    pub(super) peers: ClusterHandle,
    pub(super) store: Arc<Store>,
    pub(super) workers: WorkerRegistry,
}

impl NodeHandle {
    /// Returns the registry through which a front end starts its own background work.
    pub fn workers(&self) -> WorkerRegistry {
        self.workers.clone()
    }

    /// Sends a request on behalf of `user`, with the same rights and limits as on the local socket.
    /// The replies are read from the returned channel.
    pub async fn send_request(&self, user: LocalUser, request: RpcRequest) -> Result<RpcChannel> {
        let (client_end, server_end) = tokio::io::duplex(DUPLEX_BUFFER_BYTES);
        tokio::spawn(self.user_server.clone().handle_call(RpcChannel::new(server_end), user));
        let mut channel = RpcChannel::new(client_end);
        channel.receiver.read_timeout = None;
        channel.sender.send_request(request).await?;
        Ok(channel)
    }

    /// Returns a link to the web page, valid for a day, with the rights of the node's own user.
    pub fn web_link_for_daemon_user(&self) -> Result<String> {
        let user = LocalUser { uid: rustix::process::geteuid().as_raw(), groups: Vec::new() };
        Ok(self.user_server.auth_tokens.create_web_link(&user, DAEMON_USER_LINK_VALIDITY, false)?)
    }

    /// Decides whether a request with this bearer token may use the HTTP API, and returns the user
    /// on whose behalf it then acts.
    pub fn authorize_api_access(&self, token: Option<&str>) -> Result<LocalUser, PermissionDenied> {
        let (principal, user) = self.authenticate(token);
        authorize(principal, Action::UseHttpApi)?;
        user.ok_or(PermissionDenied::NeedsWebToken)
    }

    /// Decides whether a request with this bearer token may read the metrics.
    pub fn authorize_metrics_access(&self, token: Option<&str>) -> Result<(), PermissionDenied> {
        let (principal, _user) = self.authenticate(token);
        authorize(principal, Action::ReadMetrics)
    }

    /// Returns the kind of caller that a bearer token proves and, for a web token, its user.
    fn authenticate(&self, token: Option<&str>) -> (Principal, Option<LocalUser>) {
        let Some(token) = token else { return (Principal::Anonymous, None) };
        let auth_tokens = &self.user_server.auth_tokens;
        if let Some(user) = auth_tokens.verify_web_token(token) {
            (self.user_server.principal_of(&user), Some(user))
        } else if auth_tokens.is_metrics_token(token) {
            (Principal::MetricsScraper, None)
        } else {
            (Principal::Anonymous, None)
        }
    }

    /// Returns this node's metrics in the Prometheus text format.
    pub async fn render_metrics(&self) -> Result<String> {
        self.user_server.metrics.render().await
    }

    /// Fails if this node has been removed from the cluster, in which case it must not serve users.
    pub fn ensure_not_removed(&self) -> Result<()> {
        Ok(self.peers.ensure_not_removed()?)
    }

    pub fn store(&self) -> Arc<Store> {
        self.store.clone()
    }
}
