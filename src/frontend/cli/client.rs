//! Finds the node on this machine, and sends it one request over its Unix socket.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use tokio::runtime::Runtime;

use super::global_args::GlobalArgs;
use crate::daemon::state_dir::{
    SYSTEM_STATE_DIR, connect_to_socket, is_initialized, user_state_dir,
};
use crate::query::Plan;
use crate::rpc::{RpcChannel, RpcError, RpcReply, RpcRequest};

/// How long the client waits for a silent node. It is longer than the timeout between nodes, because
/// a client that gives up has no answer at all, whereas a node that gives up has a partial one.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a running query checks whether the user has pressed Ctrl-C.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Returns the state directory of the node to ask: the one given, else the user's own, else the
/// system's. It returns `None` if none was given and no node was ever set up on this machine.
pub fn find_state_dir(global: &GlobalArgs) -> Option<PathBuf> {
    if let Some(given) = &global.state_dir
        && !given.is_empty()
    {
        return Some(given.into());
    }
    user_state_dir().into_iter().chain([SYSTEM_STATE_DIR.into()]).find(|dir| is_initialized(dir))
}

/// Returns the state directory of the node to ask, for a command that cannot work without a node.
pub fn require_state_dir(global: &GlobalArgs) -> Result<PathBuf> {
    ensure!(!global.local && global.node.is_empty(), "--local and --node are only for queries");
    let message = "no node has been set up here; start glanced, or give --state-dir";
    Ok(find_state_dir(global).ok_or_else(|| NodeNotRunning(message.into()))?)
}

/// The error for a state directory in which no node is listening. `status --wait` retries after it,
/// since the node may still be starting.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NodeNotRunning(pub String);

/// Connects to the node's socket and sends `request`. The replies arrive on the returned channel.
pub async fn connect_and_send(state_dir: &Path, request: RpcRequest) -> Result<RpcChannel> {
    let stream =
        connect_to_socket(state_dir).map_err(|error| explain_connect_error(state_dir, &error))?;
    stream.set_nonblocking(true)?;
    let mut channel = RpcChannel::new(tokio::net::UnixStream::from_std(stream)?);
    channel.receiver.read_timeout = Some(REPLY_TIMEOUT);
    let sent = tokio::time::timeout(REPLY_TIMEOUT, channel.sender.send_request(request)).await;
    let sent = sent.unwrap_or(Err(RpcError::Silent(REPLY_TIMEOUT)));
    sent.map_err(|error| explain_rpc_error(state_dir, error))?;
    Ok(channel)
}

fn explain_connect_error(state_dir: &Path, error: &io::Error) -> anyhow::Error {
    let dir = state_dir.display();
    if error.kind() == ErrorKind::PermissionDenied {
        return anyhow!(
            "you may not get to the node in {dir}; use sudo, or --local to read this machine yourself"
        );
    }
    let problem = if is_initialized(state_dir) {
        format!("the node in {dir} is not running; start glanced")
    } else {
        format!("no node has been set up in {dir}; start glanced with that --state-dir")
    };
    NodeNotRunning(format!("{problem}, or use --local to read this machine alone")).into()
}

/// One request to the local node, whose replies are read with blocking calls.
pub struct BlockingNodeCall {
    channel: RpcChannel,
    state_dir: PathBuf,
    runtime: Runtime,
    has_sent_stop: bool,
}

impl BlockingNodeCall {
    /// Connects to the node and sends `request`.
    pub fn send(state_dir: &Path, request: RpcRequest) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let channel = runtime.block_on(connect_and_send(state_dir, request))?;
        Ok(Self { channel, state_dir: state_dir.into(), runtime, has_sent_stop: false })
    }

    /// Shortens the time for which the node may stay silent. It never becomes longer than the default.
    pub fn shorten_reply_timeout(&mut self, timeout: Duration) {
        self.channel.receiver.read_timeout = Some(timeout.min(REPLY_TIMEOUT));
    }

    /// Waits for the next reply, and turns a refusal into an error. If `must_stop` is set in the
    /// meantime, the node is asked to end the query with what it has so far.
    pub fn next_reply(&mut self, plan: Option<&Plan>, must_stop: &AtomicBool) -> Result<RpcReply> {
        let Self { channel: RpcChannel { sender, receiver }, has_sent_stop, runtime, .. } = self;
        let send_stop_when_asked = async {
            while *has_sent_stop || !must_stop.load(Relaxed) {
                tokio::time::sleep(STOP_POLL_INTERVAL).await;
            }
            // If sending fails, reading the reply fails too, and with a better explanation.
            *has_sent_stop = sender.send_request(RpcRequest::StopAndAnswerNow).await.is_ok();
            std::future::pending().await
        };
        let reply = runtime.block_on(async {
            tokio::select! {
                biased;
                never = send_stop_when_asked => never,
                reply = receiver.receive_reply(plan) => reply,
            }
        });
        match reply {
            Ok(RpcReply::Failed(reason) | RpcReply::DeclinedByThisNode(reason)) => bail!(reason),
            Ok(reply) => Ok(reply),
            Err(error) => Err(explain_rpc_error(&self.state_dir, error)),
        }
    }

    /// Waits for the only reply to a request that is not a query, and skips heartbeats.
    pub fn final_reply(mut self) -> Result<RpcReply> {
        loop {
            match self.next_reply(None, &AtomicBool::new(false))? {
                RpcReply::Heartbeat => {}
                reply => return Ok(reply),
            }
        }
    }
}

/// Turns a failure of the connection to the node into an error that says what to do.
pub fn explain_rpc_error(state_dir: &Path, error: RpcError) -> anyhow::Error {
    match error {
        RpcError::TooLong { .. } => anyhow!("{error}; ask with fewer or shorter paths and terms"),
        _ => anyhow!("the node in {} did not answer: {error}; see its log", state_dir.display()),
    }
}

/// Returns the error for a reply of another kind than the request calls for.
pub fn unexpected_reply_error() -> anyhow::Error {
    anyhow!("the node's reply was not understood; are glance and glanced the same version?")
}
