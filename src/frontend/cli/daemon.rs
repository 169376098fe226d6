//! `glanced`: one node, until a signal stops it.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{info, warn};
use tracing_subscriber::EnvFilter;

use super::Completeness;
use crate::daemon::config::DaemonFlags;
use crate::daemon::{self, NodeConfig, RunningNode};
use crate::frontend::{http, listener, s3};

/// Tokio gives blocking work to its threads in turn. If they waited long for it, a trickle would keep
/// all that the worst burst has made.
const BLOCKING_THREAD_KEEP_ALIVE: Duration = Duration::from_millis(100);

pub fn run(flags: DaemonFlags) -> Result<Completeness> {
    start_logging("glance=info")?;
    let mut config = flags.resolve()?;
    run_until_signal(async {
        let objects = listener::bind(config.s3.as_mut(), "--s3").await?;
        let (node, mut fronts) = start(config).await?;
        objects.map(|listener| fronts.spawn(s3::serve(listener, node.handle())));
        if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
            warn!("cannot tell the service manager that the node is ready: {error}");
        }
        Err(node.wait_for_fatal_error().await)
    })?;
    info!("stopped");
    Ok(Completeness::Complete)
}

/// Ports are taken first, so that one which is in use costs no use of an invite. S3 is left to the
/// caller, which keeps its code out of `glance`.
pub async fn start(mut config: NodeConfig) -> Result<(RunningNode, JoinSet<()>)> {
    let web = listener::bind(config.http.as_mut(), "--http").await?;
    let (node, mut fronts) = (daemon::start(config).await?, JoinSet::new());
    web.map(|listener| fronts.spawn(http::serve(listener, node.handle())));
    Ok((node, fronts))
}

pub fn start_logging(default: &str) -> Result<()> {
    let wanted = std::env::var("GLANCE_LOG").ok().filter(|wanted| !wanted.is_empty());
    let filter = EnvFilter::try_new(wanted.as_deref().unwrap_or(default))
        .context("GLANCE_LOG should be a level such as debug, or glance=debug")?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(wanted.is_some())
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        // It would report a failure to write to standard error there, and panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}

/// Runs `work` to its end, or drops it on SIGTERM, SIGINT or, on a terminal, SIGHUP.
pub fn run_until_signal(work: impl Future<Output = Result<()>>) -> Result<()> {
    // Walks have threads of their own. These only move messages.
    let threads = crate::engine::walk::CORE_COUNT.clamp(2, 4);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_keep_alive(BLOCKING_THREAD_KEEP_ALIVE)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let on_terminal = std::io::stderr().is_terminal();
        tokio::select! {
            outcome = work => outcome,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            _ = hangup.recv(), if on_terminal => Ok(()),
        }
    });
    // A thread that is stuck in a dead mount would never be joined.
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}
