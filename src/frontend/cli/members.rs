//! Runs the commands that inspect and change the cluster: `status`, `invite`, `web` and `node`.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::args::{ClusterSubcommand, NodeSubcommand};
use super::client::{self, BlockingNodeCall, NodeNotRunning};
use super::completeness::Completeness;
use super::confirm;
use super::global_args::GlobalArgs;
use super::store::change_layout;
use crate::cluster::membership::Weight;
use crate::frontend::output::status::{
    TableAudience, cluster_disk_table, member_table, worker_table,
};
use crate::frontend::output::{
    OutputFormat, print_escaped_to_stderr, print_line_to_stdout, print_table,
};
use crate::rpc::{
    ClusterStatus, DataMoveOptions, LayoutCommand, RpcReply, RpcRequest, StatusOptions,
};

/// How often `status --wait` asks whether the cluster has finished its pending work.
const STATUS_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub fn run(command: ClusterSubcommand, global: &GlobalArgs) -> Result<Completeness> {
    match command {
        ClusterSubcommand::Status { wait, disks, workers } => {
            let options = StatusOptions { settle: wait.is_some(), include_workers: workers };
            let cluster = match wait {
                Some(timeout) => wait_until_settled(global, options, timeout)?,
                None => fetch_status(global, options)?,
            };
            if disks {
                print_table(cluster_disk_table(&cluster), &global.output)?;
            } else if workers {
                print_table(worker_table(&cluster), &global.output)?;
            } else {
                print_members(&cluster, global)?;
            }
            if wait.is_some() && !cluster.is_settled {
                print_escaped_to_stderr(
                    "the members, or their catalogs, summaries or moves, have not settled yet; wait longer",
                );
                return Ok(Completeness::Incomplete);
            }
        }
        ClusterSubcommand::Invite { uses, valid } => {
            request_and_print_token(global, RpcRequest::IssueInvite { uses, valid })?;
        }
        ClusterSubcommand::Web { valid, metrics, revoke } => {
            // A request with no validity period asks for the metrics token.
            let valid = (!metrics).then_some(valid);
            request_and_print_token(global, RpcRequest::AuthToken { valid, revoke })?;
        }
        ClusterSubcommand::Node(NodeSubcommand::Weight { name, weight, options }) => {
            set_node_weight(name, weight, options, global)?;
        }
        ClusterSubcommand::Node(NodeSubcommand::Remove { name, yes, options }) => {
            let must_confirm = !yes && !options.dry_run && confirm::is_interactive();
            remove_node(name, must_confirm, options, global)?;
        }
    }
    Ok(Completeness::Complete)
}

/// Changes a node's weight, and prints the members as they are, or would be, after the change.
fn set_node_weight(
    name: String,
    weight: Weight,
    options: DataMoveOptions,
    global: &GlobalArgs,
) -> Result<()> {
    let mut cluster = fetch_status(global, StatusOptions::default())?;
    for member in cluster.members.iter_mut().filter(|member| member.name == name) {
        member.weight = weight;
    }
    let message = change_layout(LayoutCommand::SetWeight(name, weight), options, global)?;
    print_members(&cluster, global)?;
    print_escaped_to_stderr(message);
    Ok(())
}

/// Removes a node, and prints the members as they are, or would be, after the removal.
fn remove_node(
    name: String,
    must_confirm: bool,
    options: DataMoveOptions,
    global: &GlobalArgs,
) -> Result<()> {
    // The members are fetched first, because a node that has removed itself no longer lists any.
    let mut cluster = fetch_status(global, StatusOptions::default())?;
    if must_confirm {
        confirm_removal(&name, options, global)?;
    }
    cluster.members.retain(|member| member.name != name);
    let message = change_layout(LayoutCommand::RemoveNode(name), options, global)?;
    if !options.dry_run {
        // A node that holds objects stays a member until they have moved, so it may still be listed.
        match fetch_status(global, StatusOptions::default()) {
            Ok(current) => cluster = current,
            Err(error) => print_escaped_to_stderr(format!("glance: {error:#}")),
        }
    }
    print_members(&cluster, global)?;
    print_escaped_to_stderr(message);
    Ok(())
}

/// Prints what the removal would do, and asks the user to confirm it. A removal that the node would
/// refuse fails before the question.
fn confirm_removal(name: &str, options: DataMoveOptions, global: &GlobalArgs) -> Result<()> {
    let dry_run = DataMoveOptions { dry_run: true, ..options };
    print_escaped_to_stderr(change_layout(
        LayoutCommand::RemoveNode(name.into()),
        dry_run,
        global,
    )?);
    print_escaped_to_stderr(format!(
        "The files of {name} will be in no more answers. This cannot be undone: to come back, it \
         needs a new state directory and a new invite."
    ));
    if options.force {
        print_escaped_to_stderr(
            "With --force, objects can be left with fewer copies, or lost if nodes are down.",
        );
    }
    confirm::ask_to_continue()
}

fn print_members(cluster: &ClusterStatus, global: &GlobalArgs) -> Result<()> {
    let audience = match OutputFormat::from_flags(&global.output)? {
        Some(_) => TableAudience::Program,
        None => TableAudience::Person,
    };
    print_table(member_table(cluster, audience), &global.output)
}

fn request_and_print_token(global: &GlobalArgs, request: RpcRequest) -> Result<()> {
    match call_local_node(global, request)? {
        RpcReply::InviteOrAuthToken(token) => Ok(print_line_to_stdout(&token)?),
        _ => Err(client::unexpected_reply_error()),
    }
}

fn call_local_node(global: &GlobalArgs, request: RpcRequest) -> Result<RpcReply> {
    BlockingNodeCall::send(&client::require_state_dir(global)?, request)?.final_reply()
}

fn fetch_status(global: &GlobalArgs, options: StatusOptions) -> Result<ClusterStatus> {
    match call_local_node(global, RpcRequest::cluster_status(options))? {
        RpcReply::ClusterStatus(cluster) => Ok(cluster),
        _ => Err(client::unexpected_reply_error()),
    }
}

/// Polls the node until the cluster has no pending work or `timeout` has passed, and returns the
/// last status.
fn wait_until_settled(
    global: &GlobalArgs,
    options: StatusOptions,
    timeout: Duration,
) -> Result<ClusterStatus> {
    let started_at = Instant::now();
    loop {
        let result = fetch_status(global, options);
        let is_worth_retrying = match &result {
            Ok(cluster) => !cluster.is_settled,
            Err(error) => error.is::<NodeNotRunning>(),
        };
        if !is_worth_retrying || started_at.elapsed() >= timeout {
            return result;
        }
        std::thread::sleep(STATUS_POLL_INTERVAL);
    }
}
