//! `status`, `invite`, `web` and `node`.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::args::{ClusterSubcommand, GlobalArgs, NodeSubcommand};
use super::client::{self, NodeCall, NodeNotRunning};
use super::{Completeness, confirm, store};
use crate::frontend::output::members::{Audience, cluster_disk_table, member_table};
use crate::frontend::output::{self, OutputFormat, print_message, print_table};
use crate::rpc::{ChangeOptions, ClusterStatus, LayoutCommand, RpcReply, RpcRequest};

pub fn run(command: ClusterSubcommand, shared: &GlobalArgs) -> Result<Completeness> {
    match command {
        ClusterSubcommand::Status { wait, disks } => {
            let members = match wait {
                Some(patience) => wait_until_settled(shared, patience)?,
                None => fetch_status(shared, RpcRequest::Status { settle: false })?,
            };
            match disks {
                true => print_table(cluster_disk_table(&members), &shared.output)?,
                false => print_members(&members, shared)?,
            }
            if wait.is_some() && !members.is_settled {
                print_message(
                    "the members, or their catalogs, summaries or moves, have not settled yet; wait longer",
                );
                return Ok(Completeness::Incomplete);
            }
        }
        ClusterSubcommand::Invite { uses, valid } => {
            print_token(shared, RpcRequest::Invite { uses, valid })?
        }
        ClusterSubcommand::Web { valid, metrics, revoke } => print_token(
            shared,
            RpcRequest::AuthToken { valid: (!metrics).then_some(valid), revoke },
        )?,
        ClusterSubcommand::Node(change) => {
            // They are listed first, since a node that has removed itself lists nobody.
            let mut after = fetch_status(shared, RpcRequest::Status { settle: false })?;
            let news = match change {
                NodeSubcommand::Weight { name, weight, caution } => {
                    after
                        .members
                        .iter_mut()
                        .filter(|it| it.name == name)
                        .for_each(|it| it.weight = weight);
                    store::reshape(LayoutCommand::SetWeight(name, weight), caution, shared)?
                }
                NodeSubcommand::Remove { name, yes, caution } => {
                    if !yes && !caution.dry_run && confirm::is_interactive() {
                        confirm_removal(&name, caution, shared)?;
                    }
                    after.members.retain(|member| member.name != name);
                    let news = store::reshape(LayoutCommand::RemoveNode(name), caution, shared)?;
                    if !caution.dry_run {
                        // A node that holds objects stays a member until they have moved.
                        match fetch_status(shared, RpcRequest::Status { settle: false }) {
                            Ok(current) => after = current,
                            Err(error) => print_message(format!("glance: {error:#}")),
                        }
                    }
                    news
                }
            };
            print_members(&after, shared)?;
            print_message(news);
        }
    }
    Ok(Completeness::Complete)
}

/// Says what the removal would do, and asks. A removal that would be refused fails here.
fn confirm_removal(name: &str, caution: ChangeOptions, shared: &GlobalArgs) -> Result<()> {
    let dry_run = ChangeOptions { dry_run: true, ..caution };
    print_message(store::reshape(LayoutCommand::RemoveNode(name.into()), dry_run, shared)?);
    print_message(format!(
        "The files of {name} will be in no more answers. This cannot be undone: to come back, it \
         needs a new state directory and a new invite."
    ));
    if caution.force {
        print_message(
            "With --force, objects can be left with fewer copies, or lost if nodes are down.",
        );
    }
    confirm::ask_to_continue()
}

fn print_members(members: &ClusterStatus, shared: &GlobalArgs) -> Result<()> {
    let reader =
        OutputFormat::from_flags(&shared.output)?.map_or(Audience::Person, |_| Audience::Program);
    print_table(member_table(members, reader), &shared.output)
}

fn print_token(shared: &GlobalArgs, request: RpcRequest) -> Result<()> {
    match call(shared, request)? {
        RpcReply::Token(token) => Ok(output::print_line(&token)?),
        _ => Err(client::unexpected_reply()),
    }
}

fn call(shared: &GlobalArgs, request: RpcRequest) -> Result<RpcReply> {
    NodeCall::new(&client::require_state_dir(shared)?, request)?.final_reply()
}

fn fetch_status(shared: &GlobalArgs, request: RpcRequest) -> Result<ClusterStatus> {
    match call(shared, request)? {
        RpcReply::ClusterStatus(members) => Ok(members),
        _ => Err(client::unexpected_reply()),
    }
}

fn wait_until_settled(shared: &GlobalArgs, patience: Duration) -> Result<ClusterStatus> {
    let began = Instant::now();
    loop {
        let outcome = fetch_status(shared, RpcRequest::Status { settle: true });
        let may_change = match &outcome {
            Ok(members) => !members.is_settled,
            Err(error) => error.is::<NodeNotRunning>(),
        };
        if !may_change || began.elapsed() >= patience {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
