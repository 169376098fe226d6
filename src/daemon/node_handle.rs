//! What the servers in this process may ask of the node.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::{LocalUser, Node, config};
use crate::rpc::{Address, RpcChannel, RpcRequest};
use crate::store::Store;

#[derive(Clone)]
pub struct NodeHandle(pub(super) Arc<Node>);

/// Where a server that listens there can be reached.
pub fn server_url(address: &Address) -> String {
    match address.is_unspecified() {
        true => format!("http://{}:{}", config::default_node_name(), address.port),
        false => format!("http://{address}"),
    }
}

impl NodeHandle {
    /// The same call as on the socket, with the same rights and limits.
    pub async fn send_request(&self, user: LocalUser, request: RpcRequest) -> Result<RpcChannel> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        tokio::spawn(self.0.clone().answer_user(RpcChannel::new(theirs), user));
        let mut channel = RpcChannel::new(ours);
        channel.receiver.read_timeout = None;
        channel.sender.send_request(request).await?;
        Ok(channel)
    }

    /// For the user that the node runs as.
    pub fn web_link_for_daemon_user(&self) -> Result<String> {
        let user = LocalUser { uid: rustix::process::geteuid().as_raw(), groups: Vec::new() };
        self.0.pass(user, Some(Duration::from_secs(86_400)), false)
    }

    pub fn authenticate_token(&self, token: &str) -> Option<LocalUser> {
        self.0.passes.lock().as_ref()?.verify_web_token(token, SystemTime::now())
    }

    pub fn is_metrics_token(&self, token: &str) -> bool {
        self.0.passes.lock().is_some_and(|secrets| secrets.is_metrics_token(token))
    }

    pub async fn render_metrics(&self) -> Result<String> {
        self.0.metrics().await
    }

    pub fn ensure_not_removed(&self) -> Result<()> {
        self.0.check_standing()
    }

    pub fn store(&self) -> Arc<Store> {
        self.0.store.clone()
    }
}
