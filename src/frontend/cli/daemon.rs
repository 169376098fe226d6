//! `glanced`: runs one node, with its HTTP and S3 servers, until a signal stops it.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ArgMatches;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{info, warn};
use tracing_subscriber::EnvFilter;

use super::completeness::Completeness;
use crate::daemon::config::{self, NodeConfig};
use crate::daemon::{self, RunningNode};
use crate::engine::walk::CORE_COUNT;
use crate::frontend::{http, listener, s3};

/// How long an idle thread of Tokio's blocking pool lives. Tokio hands work to those threads in turn,
/// so with a longer time a trickle of work would keep alive every thread that a burst once created.
const BLOCKING_THREAD_KEEP_ALIVE: Duration = Duration::from_millis(100);
/// How long shutdown waits for blocking threads. A thread that is stuck on a dead mount never ends.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

/// A running node, and the tasks that serve HTTP and S3 for it. Dropping it stops them.
pub struct NodeWithHttpServers {
    pub node: RunningNode,
    server_tasks: JoinSet<()>,
}

pub fn run(command_line: ArgMatches) -> Result<Completeness> {
    start_logging("glance=info")?;
    let mut config = config::load(command_line)?;
    run_until_signal(async {
        let s3_listener = listener::bind_if_configured(config.s3_address.as_mut(), "--s3").await?;
        let NodeWithHttpServers { node, server_tasks: mut servers } =
            start_node_and_http_server(config).await?;
        if let Some(listener) = s3_listener {
            servers.spawn(s3::serve(listener, node.handle()));
        }
        if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
            warn!("cannot tell the service manager that the node is ready: {error}");
        }
        Err(node.wait_for_fatal_error().await)
    })?;
    info!("stopped");
    Ok(Completeness::Complete)
}

/// Starts a node and its HTTP server.
///
/// The port is bound before the node joins its cluster, so that a port in use does not waste an
/// invite. The caller starts the S3 server, which keeps that code out of the `glance` binary.
pub async fn start_node_and_http_server(mut config: NodeConfig) -> Result<NodeWithHttpServers> {
    let http_listener =
        listener::bind_if_configured(config.http_address.as_mut(), "--http").await?;
    let node = daemon::start(config).await?;
    let mut servers = JoinSet::new();
    if let Some(listener) = http_listener {
        servers.spawn(http::serve(listener, node.handle()));
    }
    Ok(NodeWithHttpServers { node, server_tasks: servers })
}

/// Sends logs to standard error, filtered by `GLANCE_LOG` or else by `default_filter`.
pub fn start_logging(default_filter: &str) -> Result<()> {
    let user_filter = std::env::var("GLANCE_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = EnvFilter::try_new(user_filter.as_deref().unwrap_or(default_filter))
        .context("GLANCE_LOG should be a level such as debug, or glance=debug")?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(user_filter.is_some())
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        // The subscriber would report a failure to write to standard error on standard error, and panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}

/// Runs `work` on a new runtime until it ends, or until SIGTERM, SIGINT or, on a terminal, SIGHUP.
pub fn run_until_signal(work: impl Future<Output = Result<()>>) -> Result<()> {
    // Walks have threads of their own. The runtime only passes messages, so it needs few.
    let thread_count = CORE_COUNT.clamp(2, 4);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(thread_count)
        .thread_keep_alive(BLOCKING_THREAD_KEEP_ALIVE)
        .enable_all()
        .build()?;
    let result = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let is_on_terminal = std::io::stderr().is_terminal();
        tokio::select! {
            result = work => result,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            _ = hangup.recv(), if is_on_terminal => Ok(()),
        }
    });
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}
