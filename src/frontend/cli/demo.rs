//! A throw-away cluster: real nodes that talk over loopback, all in this process.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use tokio::task::JoinSet;

use super::args::{ClientArgs, DemoArgs};
use super::{Completeness, daemon};
use crate::base::path;
use crate::cluster::membership::Weight;
use crate::daemon::config::RootConfig;
use crate::daemon::{NodeConfig, RunningNode};
use crate::engine::walk::to_absolute_path;
use crate::frontend::output::{escape_for_terminal, print_line};
use crate::rpc::Address;

const DEFAULT_DIRS: [&str; 3] = ["/usr/bin", "/usr/lib", "/usr/share"];
const NODE_NAMES: [&str; 8] =
    ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta"];
const MAX_NODES: usize = 64;

const EXAMPLE_COMMANDS: [&[&str]; 6] = [
    &["status", "--wait"],
    &["du", "--by", "node"],
    &["top", "-n", "5"],
    &["find", "*.conf", "--limit", "5"],
    &[
        "query",
        "SELECT ext, COUNT(*) AS files, SUM(size) AS bytes FROM files GROUP BY ext ORDER BY bytes DESC LIMIT 5",
    ],
    &[
        "query",
        "SELECT COUNT(*) AS files, SUM(size) AS bytes FROM files",
        "--live",
        "--max-stats",
        "3000",
    ],
];

pub fn run(demo: &DemoArgs) -> Result<Completeness> {
    let usual = DEFAULT_DIRS.iter().map(PathBuf::from).filter(|dir| dir.is_dir());
    let dirs: Vec<PathBuf> = if demo.dirs.is_empty() { usual.collect() } else { demo.dirs.clone() };
    ensure!((1..=MAX_NODES).contains(&dirs.len()), "give the demo 1 to {MAX_NODES} directories");
    if let Some(wrong) = dirs.iter().find(|dir| !dir.is_dir()) {
        anyhow::bail!("{wrong:?} is not a directory");
    }
    daemon::start_logging("off")?;
    let scratch = tempfile::Builder::new().prefix("glance-demo-").tempdir();
    let scratch = scratch.context("cannot make a temporary directory; set TMPDIR")?;
    let first = scratch.path().join(NODE_NAMES[0]);
    daemon::run_until_signal(async {
        let nodes = start_nodes(&dirs, scratch.path()).await?;
        let state_dir = first.clone();
        tokio::task::spawn_blocking(move || show_examples(&state_dir)).await??;
        if !demo.once {
            let program = std::env::current_exe().unwrap_or_else(|_| "glance".into());
            print_line(&format!(
                "\nThe cluster is up until you press Ctrl-C. Its web page is at\n\n  {}\n\nIn another terminal, try:\n\n  \
                 export GLANCE_STATE_DIR={}\n  {} du --by ext",
                nodes[0].0.handle().web_link_for_daemon_user()?,
                shell_quote(&first.to_string_lossy()),
                shell_quote(&program.to_string_lossy()),
            ))?;
            std::future::pending::<()>().await;
        }
        Ok(())
    })?;
    Ok(Completeness::Complete)
}

async fn start_nodes(dirs: &[PathBuf], scratch: &Path) -> Result<Vec<(RunningNode, JoinSet<()>)>> {
    let mut nodes: Vec<(RunningNode, _)> = Vec::new();
    for (position, dir) in dirs.iter().enumerate() {
        let name = NODE_NAMES
            .get(position)
            .map_or_else(|| format!("node{}", position + 1), |name| (*name).into());
        let root = to_absolute_path(dir)?;
        print_line(&format!("Starting {name} over {}", escape_for_terminal(&root)))?;
        let config = NodeConfig {
            name: Some(name.clone()),
            roots: vec![RootConfig::at(path::as_std_path(&root).into())],
            join: nodes
                .first()
                .map(|(first, _)| first.create_invite(1, Duration::from_secs(60)))
                .transpose()?,
            http: (position == 0).then(Address::any_loopback_port),
            weight: Some(Weight::ONE),
            ..NodeConfig::on_loopback(scratch.join(name))
        };
        nodes.push(daemon::start(config).await?);
    }
    Ok(nodes)
}

fn show_examples(state_dir: &Path) -> Result<()> {
    for example in EXAMPLE_COMMANDS {
        let words: Vec<String> = example.iter().map(|word| shell_quote(word)).collect();
        print_line(&format!("\n$ glance {}", words.join(" ")))?;
        let start: [OsString; 3] = ["glance".into(), "--state-dir".into(), state_dir.into()];
        let words = start.into_iter().chain(example.iter().map(Into::into));
        super::run(ClientArgs::try_parse_from(words)?, false)?;
    }
    Ok(())
}

/// As a shell would need it typed.
fn shell_quote(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c)) {
        return word.into();
    }
    format!("'{}'", escape_for_terminal(word.as_bytes()).replace('\'', r"'\''"))
}
