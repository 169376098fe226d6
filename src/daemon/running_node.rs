//! The value that owns a started node's tasks and its state directory.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;

use super::node_handle::NodeHandle;
use super::state_dir::StateDir;
use crate::engine::catalog::CatalogSet;

const DUPLICATE_IDENTITY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A node that is serving users and peers. Dropping this value stops the node.
pub struct RunningNode {
    pub(super) handle: NodeHandle,
    pub(super) catalogs: Arc<CatalogSet>,
    pub(super) _tasks: JoinSet<()>,
    pub(super) _state_dir: StateDir,
}

impl Drop for RunningNode {
    fn drop(&mut self) {
        self.catalogs.stop();
    }
}

impl RunningNode {
    /// Returns an invite with which up to `uses` nodes can join the cluster within `validity`.
    pub fn create_invite(&self, uses: u32, validity: Duration) -> Result<String> {
        self.handle.user_server.invite_issuer.create_invite(uses, validity)
    }

    pub fn handle(&self) -> NodeHandle {
        self.handle.clone()
    }

    /// Waits until the node must shut down, and returns the reason. The only such reason is that
    /// its peers have found another process running with its identity.
    pub async fn wait_for_fatal_error(&self) -> anyhow::Error {
        let peers = &self.handle.peers;
        peers.connection_pool.wait_for_refusal().await;
        loop {
            if let Err(error) = peers.ensure_not_cloned() {
                return error.into();
            }
            tokio::time::sleep(DUPLICATE_IDENTITY_CHECK_INTERVAL).await;
        }
    }
}
