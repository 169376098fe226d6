//! Finds the node, and makes one call on it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::runtime::Runtime;

use super::args::GlobalArgs;
use crate::daemon::state_dir;
use crate::query::Plan;
use crate::rpc::{RpcChannel, RpcError, RpcReply, RpcRequest};

/// Longer than nodes wait for each other, since giving up here leaves no answer at all.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// The state directory of the node to ask. `None` only where no node was ever set up.
pub fn find_state_dir(shared: &GlobalArgs) -> Option<PathBuf> {
    let named = shared.state_dir.as_ref().filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let usual =
        || state_dir::user_state_dir().into_iter().chain([state_dir::SYSTEM_STATE_DIR.into()]);
    named.or_else(|| usual().find(|dir| state_dir::is_initialized(dir)))
}

/// No node listens there, though one may be about to.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NodeNotRunning(pub String);

pub struct NodeCall {
    channel: RpcChannel,
    dir: PathBuf,
    runtime: Runtime,
    has_stopped: bool,
}

pub fn require_state_dir(shared: &GlobalArgs) -> Result<PathBuf> {
    anyhow::ensure!(
        !shared.local && shared.node.is_empty(),
        "--local and --node are only for queries"
    );
    let none = || {
        NodeNotRunning("no node has been set up here; start glanced, or give --state-dir".into())
    };
    Ok(find_state_dir(shared).ok_or_else(none)?)
}

/// Connects, and sends the request.
pub async fn connect_and_send(dir: &Path, request: RpcRequest) -> Result<RpcChannel> {
    let shown = dir.display();
    let stream = state_dir::connect_to_socket(dir).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "you may not get to the node in {shown}; use sudo, or --local to read this machine yourself"
            ),
            _ if state_dir::is_initialized(dir) => NodeNotRunning(format!(
                "the node in {shown} is not running; start glanced, or use --local to read this \
                 machine alone"
            ))
            .into(),
            _ => NodeNotRunning(format!(
                "no node has been set up in {shown}; start glanced with that --state-dir, or use \
                 --local to read this machine alone"
            ))
            .into(),
        })?;
    stream.set_nonblocking(true)?;
    let mut channel = RpcChannel::new(tokio::net::UnixStream::from_std(stream)?);
    channel.receiver.read_timeout = Some(REPLY_TIMEOUT);
    let sent = tokio::time::timeout(REPLY_TIMEOUT, channel.sender.send_request(request)).await;
    sent.unwrap_or(Err(RpcError::Silent(REPLY_TIMEOUT)))
        .map_err(|error| connection_error(dir, error))?;
    Ok(channel)
}

impl NodeCall {
    pub fn new(dir: &Path, request: RpcRequest) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let channel = runtime.block_on(connect_and_send(dir, request))?;
        Ok(Self { channel, dir: dir.into(), runtime, has_stopped: false })
    }

    /// How long the node may say nothing.
    pub fn set_reply_timeout(&mut self, patience: Duration) {
        self.channel.receiver.read_timeout = Some(patience.min(REPLY_TIMEOUT));
    }

    /// The next reply, which is never a refusal. Once `must_stop` is set, the node is told so.
    pub fn next_reply(&mut self, plan: Option<&Plan>, must_stop: &AtomicBool) -> Result<RpcReply> {
        let Self { channel: RpcChannel { sender, receiver }, has_stopped, runtime, .. } = self;
        let stop = async {
            while *has_stopped || !must_stop.load(Relaxed) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            // If this fails, so will the reading, which knows more.
            *has_stopped = sender.send_request(RpcRequest::Stop).await.is_ok();
            std::future::pending().await
        };
        let reply = runtime.block_on(async {
            tokio::select! {
                biased;
                never = stop => never,
                reply = receiver.receive_reply(plan) => reply,
            }
        });
        match reply {
            Ok(RpcReply::Failed(reason) | RpcReply::Declined(reason)) => bail!(reason),
            Ok(reply) => Ok(reply),
            Err(error) => Err(connection_error(&self.dir, error)),
        }
    }

    /// The one reply to a request that is not a query.
    pub fn final_reply(mut self) -> Result<RpcReply> {
        loop {
            match self.next_reply(None, &AtomicBool::new(false))? {
                RpcReply::Heartbeat => {}
                reply => return Ok(reply),
            }
        }
    }
}

pub fn connection_error(dir: &Path, error: RpcError) -> anyhow::Error {
    match error {
        RpcError::TooLong { .. } => anyhow!("{error}; ask with fewer or shorter paths and terms"),
        _ => anyhow!("the node in {} did not answer: {error}; see its log", dir.display()),
    }
}

pub fn unexpected_reply() -> anyhow::Error {
    anyhow!("the node's reply was not understood; are glance and glanced the same version?")
}
