//! Finds the node, and makes one call on it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::runtime::Runtime;

use super::args::Shared;
use crate::daemon::state_dir;
use crate::query::Plan;
use crate::rpc::{Channel, NetError, Reply, Request};

/// Longer than nodes wait for each other, since giving up here leaves no answer at all.
const PATIENCE: Duration = Duration::from_secs(10);

/// The state directory of the node to ask. `None` only where no node was ever set up.
pub fn find_node(shared: &Shared) -> Option<PathBuf> {
    let named = shared.state_dir.as_ref().filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let usual = || state_dir::user_dir().into_iter().chain([state_dir::SYSTEM_DIR.into()]);
    named.or_else(|| usual().find(|dir| state_dir::is_set_up(dir)))
}

/// No node listens there, though one may be about to.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoNode(pub String);

pub struct Call {
    channel: Channel,
    dir: PathBuf,
    runtime: Runtime,
    has_stopped: bool,
}

pub fn need_node(shared: &Shared) -> Result<PathBuf> {
    anyhow::ensure!(
        !shared.local && shared.node.is_empty(),
        "--local and --node are only for queries"
    );
    let none = || NoNode("no node has been set up here; start glanced, or give --state-dir".into());
    Ok(find_node(shared).ok_or_else(none)?)
}

/// Connects, and sends the request.
pub async fn open(dir: &Path, request: Request) -> Result<Channel> {
    let shown = dir.display();
    let stream = state_dir::connect(dir).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "you may not get to the node in {shown}; use sudo, or --local to read this machine yourself"
            ),
            _ if state_dir::is_set_up(dir) => NoNode(format!(
                "the node in {shown} is not running; start glanced, or use --local to read this \
                 machine alone"
            ))
            .into(),
            _ => NoNode(format!(
                "no node has been set up in {shown}; start glanced with that --state-dir, or use \
                 --local to read this machine alone"
            ))
            .into(),
        })?;
    stream.set_nonblocking(true)?;
    let mut channel = Channel::new(tokio::net::UnixStream::from_std(stream)?);
    channel.receiver.patience = Some(PATIENCE);
    let sent = tokio::time::timeout(PATIENCE, channel.sender.request(request)).await;
    sent.unwrap_or(Err(NetError::Silent(PATIENCE))).map_err(|error| lost(dir, error))?;
    Ok(channel)
}

impl Call {
    pub fn new(dir: &Path, request: Request) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let channel = runtime.block_on(open(dir, request))?;
        Ok(Self { channel, dir: dir.into(), runtime, has_stopped: false })
    }

    /// How long the node may say nothing.
    pub fn set_patience(&mut self, patience: Duration) {
        self.channel.receiver.patience = Some(patience.min(PATIENCE));
    }

    /// The next reply, which is never a refusal. Once `must_stop` is set, the node is told so.
    pub fn next(&mut self, plan: Option<&Plan>, must_stop: &AtomicBool) -> Result<Reply> {
        let Self { channel: Channel { sender, receiver }, has_stopped, runtime, .. } = self;
        let stop = async {
            while *has_stopped || !must_stop.load(Relaxed) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            // If this fails, so will the reading, which knows more.
            *has_stopped = sender.request(Request::Stop).await.is_ok();
            std::future::pending().await
        };
        let reply = runtime.block_on(async {
            tokio::select! {
                biased;
                never = stop => never,
                reply = receiver.reply(plan) => reply,
            }
        });
        match reply {
            Ok(Reply::Failed(reason) | Reply::Declined(reason)) => bail!(reason),
            Ok(reply) => Ok(reply),
            Err(error) => Err(lost(&self.dir, error)),
        }
    }

    /// The one reply to a request that is not a query.
    pub fn last(mut self) -> Result<Reply> {
        loop {
            match self.next(None, &AtomicBool::new(false))? {
                Reply::Heartbeat => {}
                reply => return Ok(reply),
            }
        }
    }
}

pub fn lost(dir: &Path, error: NetError) -> anyhow::Error {
    match error {
        NetError::TooLong { .. } => anyhow!("{error}; ask with fewer or shorter paths and terms"),
        _ => anyhow!("the node in {} did not answer: {error}; see its log", dir.display()),
    }
}

pub fn unexpected() -> anyhow::Error {
    anyhow!("the node's reply was not understood; are glance and glanced the same version?")
}
