//! What the servers in this process may ask of the node.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::{Node, User, config};
use crate::rpc::{Address, Channel, Request};
use crate::store::Store;

#[derive(Clone)]
pub struct Door(pub(super) Arc<Node>);

/// Where a server that listens there can be reached.
pub fn url(address: &Address) -> String {
    match address.is_unspecified() {
        true => format!("http://{}:{}", config::host_name(), address.port),
        false => format!("http://{address}"),
    }
}

impl Door {
    /// The same call as on the socket, with the same rights and limits.
    pub async fn call(&self, user: User, request: Request) -> Result<Channel> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        tokio::spawn(self.0.clone().answer_user(Channel::new(theirs), user));
        let mut channel = Channel::new(ours);
        channel.receiver.patience = None;
        channel.sender.request(request).await?;
        Ok(channel)
    }

    /// For the user that the node runs as.
    pub fn own_link(&self) -> Result<String> {
        let user = User { uid: rustix::process::geteuid().as_raw(), groups: Vec::new() };
        self.0.pass(user, Some(Duration::from_secs(86_400)), false)
    }

    pub fn bearer(&self, token: &str) -> Option<User> {
        self.0.passes.lock().as_ref()?.bearer(token, SystemTime::now())
    }

    pub fn opens_metrics(&self, token: &str) -> bool {
        self.0.passes.lock().is_some_and(|secrets| secrets.opens_metrics(token))
    }

    pub async fn metrics(&self) -> Result<String> {
        self.0.metrics().await
    }

    pub fn check_standing(&self) -> Result<()> {
        self.0.check_standing()
    }

    pub fn store(&self) -> Arc<Store> {
        self.0.store.clone()
    }
}
