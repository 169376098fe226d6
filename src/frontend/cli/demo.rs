//! `glance demo`: starts a temporary cluster of real nodes in this process, which talk over
//! loopback, and runs some example queries against it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;

use super::args::{ClientArgs, DemoArgs};
use super::completeness::Completeness;
use super::daemon::{self, NodeWithHttpServers};
use crate::base::path;
use crate::cluster::membership::Weight;
use crate::daemon::config::{NodeConfig, RootConfig};
use crate::engine::walk::to_absolute_path;
use crate::frontend::output::{escape_for_terminal, print_line_to_stdout};
use crate::rpc::NodeAddress;

const DEFAULT_DIRS: [&str; 3] = ["/usr/bin", "/usr/lib", "/usr/share"];
const NODE_NAMES: [&str; 8] =
    ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta"];
const MAX_NODES: usize = 64;
const INVITE_VALIDITY: Duration = Duration::from_secs(60);

const EXAMPLE_COMMANDS: [&[&str]; 8] = [
    &["df"],
    &["status", "--wait"],
    &["df", "--why", "--timeout", "2s"],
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

/// A function that runs one parsed `glance` command.
type CommandRunner = fn(ClientArgs) -> Result<Completeness>;

pub fn run(args: &DemoArgs, run_command: CommandRunner) -> Result<Completeness> {
    let dirs = given_or_default_roots(args)?;
    daemon::start_logging("off")?;
    let temp_dir = tempfile::Builder::new().prefix("glance-demo-").tempdir();
    let temp_dir = temp_dir.context("cannot make a temporary directory; set TMPDIR")?;
    let first_state_dir = temp_dir.path().join(NODE_NAMES[0]);
    daemon::run_until_signal(async {
        let nodes = start_nodes(&dirs, temp_dir.path()).await?;
        let state_dir = first_state_dir.clone();
        tokio::task::spawn_blocking(move || run_examples(&state_dir, run_command)).await??;
        if !args.once {
            let program = std::env::current_exe().unwrap_or_else(|_| "glance".into());
            print_line_to_stdout(&format!(
                "\nThe cluster is up until you press Ctrl-C. Its web page is at\n\n  {}\n\nIn another terminal, try:\n\n  \
                 export GLANCE_STATE_DIR={}\n  {} browse",
                nodes[0].node.handle().web_link_for_daemon_user()?,
                shell_quote(&first_state_dir.to_string_lossy()),
                shell_quote(&program.to_string_lossy()),
            ))?;
            std::future::pending::<()>().await;
        }
        Ok(())
    })?;
    Ok(Completeness::Complete)
}

fn given_or_default_roots(args: &DemoArgs) -> Result<Vec<PathBuf>> {
    let mut dirs = args.dirs.clone();
    if dirs.is_empty() {
        dirs.extend(DEFAULT_DIRS.iter().map(PathBuf::from).filter(|dir| dir.is_dir()));
    }
    ensure!((1..=MAX_NODES).contains(&dirs.len()), "give the demo 1 to {MAX_NODES} directories");
    if let Some(wrong) = dirs.iter().find(|dir| !dir.is_dir()) {
        bail!("{wrong:?} is not a directory");
    }
    Ok(dirs)
}

/// Starts a node for each directory. The first one creates the cluster and serves the web page.
async fn start_nodes(dirs: &[PathBuf], temp_dir: &Path) -> Result<Vec<NodeWithHttpServers>> {
    let mut nodes: Vec<NodeWithHttpServers> = Vec::new();
    for (index, dir) in dirs.iter().enumerate() {
        let name = match NODE_NAMES.get(index) {
            Some(name) => name.to_string(),
            None => format!("node{}", index + 1),
        };
        let root = to_absolute_path(dir)?;
        print_line_to_stdout(&format!("Starting {name} over {}", escape_for_terminal(&root)))?;
        let invite = nodes.first().map(|first| first.node.create_invite(1, INVITE_VALIDITY));
        let config = NodeConfig {
            name: Some(name.clone()),
            roots: vec![RootConfig::at(path::as_std_path(&root).into())],
            invite_token: invite.transpose()?,
            http_address: (index == 0).then(NodeAddress::any_loopback_port),
            weight: Some(Weight::ONE),
            ..NodeConfig::defaults_on_loopback(temp_dir.join(name))
        };
        nodes.push(daemon::start_node_and_http_server(config).await?);
    }
    Ok(nodes)
}

fn run_examples(state_dir: &Path, run_command: CommandRunner) -> Result<()> {
    for example in EXAMPLE_COMMANDS {
        let quoted: Vec<String> = example.iter().map(|word| shell_quote(word)).collect();
        print_line_to_stdout(&format!("\n$ glance {}", quoted.join(" ")))?;
        let mut words: Vec<OsString> =
            vec!["glance".into(), "--state-dir".into(), state_dir.into()];
        words.extend(example.iter().map(OsString::from));
        run_command(ClientArgs::try_parse_from(words)?)?;
    }
    Ok(())
}

/// Returns the word as it would have to be typed in a shell.
fn shell_quote(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c)) {
        return word.into();
    }
    format!("'{}'", escape_for_terminal(word.as_bytes()).replace('\'', r"'\''"))
}
