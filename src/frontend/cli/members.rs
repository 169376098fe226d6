//! `status`, `invite`, `web` and `node`.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::args::{ClusterCommand, NodeChange, Shared};
use super::client::{self, Call, NoNode};
use super::{Outcome, confirm, store};
use crate::frontend::output::members::{Reader, all_disks, status};
use crate::frontend::output::{self, Format, print_sheet, say};
use crate::rpc::{Caution, Members, Reply, Request, Reshape};

pub fn run(command: ClusterCommand, shared: &Shared) -> Result<Outcome> {
    match command {
        ClusterCommand::Status { wait, disks } => {
            let members = match wait {
                Some(patience) => wait_until_settled(shared, patience)?,
                None => members(shared, Request::Status { settle: false })?,
            };
            match disks {
                true => print_sheet(all_disks(&members), &shared.looks)?,
                false => print(&members, shared)?,
            }
            if wait.is_some() && !members.settled {
                say(
                    "the members, or their catalogs, summaries or moves, have not settled yet; wait longer",
                );
                return Ok(Outcome::SomethingMissing);
            }
        }
        ClusterCommand::Invite { uses, valid } => {
            print_token(shared, Request::Invite { uses, valid })?
        }
        ClusterCommand::Web { valid, metrics, revoke } => {
            print_token(shared, Request::Pass { valid: (!metrics).then_some(valid), revoke })?
        }
        ClusterCommand::Node(change) => {
            // They are listed first, since a node that has removed itself lists nobody.
            let mut after = members(shared, Request::Status { settle: false })?;
            let news = match change {
                NodeChange::Weight { name, weight, caution } => {
                    after
                        .members
                        .iter_mut()
                        .filter(|it| it.name == name)
                        .for_each(|it| it.weight = weight);
                    store::reshape(Reshape::Weigh(name, weight), caution, shared)?
                }
                NodeChange::Remove { name, yes, caution } => {
                    if !yes && !caution.dry_run && confirm::is_interactive() {
                        confirm_removal(&name, caution, shared)?;
                    }
                    after.members.retain(|member| member.name != name);
                    let news = store::reshape(Reshape::Remove(name), caution, shared)?;
                    if !caution.dry_run {
                        // A node that holds objects stays a member until they have moved.
                        match members(shared, Request::Status { settle: false }) {
                            Ok(current) => after = current,
                            Err(error) => say(format!("glance: {error:#}")),
                        }
                    }
                    news
                }
            };
            print(&after, shared)?;
            say(news);
        }
    }
    Ok(Outcome::Complete)
}

/// Says what the removal would do, and asks. A removal that would be refused fails here.
fn confirm_removal(name: &str, caution: Caution, shared: &Shared) -> Result<()> {
    let dry_run = Caution { dry_run: true, ..caution };
    say(store::reshape(Reshape::Remove(name.into()), dry_run, shared)?);
    say(format!(
        "The files of {name} will be in no more answers. This cannot be undone: to come back, it \
         needs a new state directory and a new invite."
    ));
    if caution.force {
        say("With --force, objects can be left with fewer copies, or lost if nodes are down.");
    }
    confirm::ask_to_continue()
}

fn print(members: &Members, shared: &Shared) -> Result<()> {
    let reader = Format::chosen(&shared.looks)?.map_or(Reader::Person, |_| Reader::Program);
    print_sheet(status(members, reader), &shared.looks)
}

fn print_token(shared: &Shared, request: Request) -> Result<()> {
    match call(shared, request)? {
        Reply::Token(token) => Ok(output::print_line(&token)?),
        _ => Err(client::unexpected()),
    }
}

fn call(shared: &Shared, request: Request) -> Result<Reply> {
    Call::new(&client::need_node(shared)?, request)?.last()
}

fn members(shared: &Shared, request: Request) -> Result<Members> {
    match call(shared, request)? {
        Reply::Members(members) => Ok(members),
        _ => Err(client::unexpected()),
    }
}

fn wait_until_settled(shared: &Shared, patience: Duration) -> Result<Members> {
    let began = Instant::now();
    loop {
        let outcome = members(shared, Request::Status { settle: true });
        let may_change = match &outcome {
            Ok(members) => !members.settled,
            Err(error) => error.is::<NoNode>(),
        };
        if !may_change || began.elapsed() >= patience {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
