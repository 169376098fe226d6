//! `status`, `invite` and `node`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;

use super::Outcome;
use super::args::{ClusterCommand, NodeChange, Shared};
use super::client::{self, Call, NoNode};
use super::output::{self, Format, Heading, Printer, say};
use crate::net::{Address, MemberStatus, Members, Reply, Request};
use crate::query::{AnswerRow, Type, Value};

pub fn run(command: ClusterCommand, shared: &Shared) -> Result<Outcome> {
    ensure!(!shared.local && shared.node.is_empty(), "--local and --node are only for queries");
    match command {
        ClusterCommand::Status { wait: None } => {
            print(&members(shared, Request::Status { settle: false })?, shared)?;
        }
        ClusterCommand::Status { wait: Some(patience) } => {
            let members = wait_until_settled(shared, patience)?;
            print(&members, shared)?;
            if !members.settled {
                say("the members or their catalogs have not settled yet; wait longer");
                return Ok(Outcome::SomethingMissing);
            }
        }
        ClusterCommand::Invite { uses, valid } => {
            match call(shared, Request::Invite { uses, valid })? {
                Reply::Token(token) => output::print_line(&token)?,
                _ => return Err(client::unexpected()),
            }
        }
        ClusterCommand::Node { change, dry_run } => {
            let (request, news) = match change {
                NodeChange::Weight { name, weight } => {
                    let verb = if dry_run { "would have" } else { "now has" };
                    let news = format!("{name} {verb} the weight {weight}");
                    (Request::Weigh { node: name, weight, dry_run }, news)
                }
                NodeChange::Remove { name } => {
                    let verb = if dry_run { "would be" } else { "has been" };
                    let news = format!("{name} {verb} removed for good");
                    (Request::Remove { node: name, dry_run }, news)
                }
            };
            print(&members(shared, request)?, shared)?;
            say(format!("{news}; no objects are stored, so nothing moves"));
        }
    }
    Ok(Outcome::Complete)
}

fn call(shared: &Shared, request: Request) -> Result<Reply> {
    let Some(dir) = client::find_node(shared) else {
        bail!(NoNode("no node has been set up here; start glanced, or give --state-dir".into()));
    };
    Call::new(&dir, request)?.last()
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

type Column = (&'static str, Type, fn(&MemberStatus) -> Value<'static>);

/// No node has a parent or stored objects.
const COLUMNS: [Column; 12] = [
    ("node", Type::Text, |member| Value::text(&*member.name)),
    ("state", Type::Text, |member| {
        Value::text(if member.trouble.is_none() { "up" } else { "down" })
    }),
    ("weight", Type::Number, |member| Value::real(member.weight.as_f64())),
    ("parent", Type::Text, |_| Value::Null),
    ("files", Type::Number, |member| member.health.files.map_or(Value::Null, Value::from)),
    ("blocks", Type::Number, |_| Value::Int(0)),
    ("stored_bytes", Type::Bytes, |_| Value::Int(0)),
    ("id", Type::Text, |member| Value::text(member.id.to_string())),
    ("address", Type::Text, |member| {
        let addresses = member.addresses.iter().filter_map(|text| text.parse::<Address>().ok());
        Value::text(addresses.map(|address| address.to_string()).collect::<Vec<_>>().join(" "))
    }),
    ("roots", Type::Text, |member| Value::text(member.roots.join(&b' '))),
    ("catalog", Type::Text, |member| text_or_null(member.health.state.clone())),
    ("trouble", Type::Text, |member| {
        text_or_null(member.trouble.clone().unwrap_or(member.health.troubles.join("; ")))
    }),
];

fn text_or_null(text: String) -> Value<'static> {
    if text.is_empty() { Value::Null } else { Value::text(text) }
}

fn print(Members { members, .. }: &Members, shared: &Shared) -> Result<()> {
    let chosen = Format::chosen(shared)?;
    let says_something = |(name, _, cell): &&Column| {
        *name == "weight"
            || members.iter().any(|member| !matches!(cell(member), Value::Null | Value::Int(0)))
    };
    let columns: Vec<&Column> =
        COLUMNS.iter().filter(|column| chosen.is_some() || says_something(column)).collect();
    let row = |member| AnswerRow {
        cells: columns.iter().map(|(_, _, cell)| cell(member)).collect(),
        intervals: Vec::new(),
    };
    let headings = columns.iter().map(|(name, value_type, _)| Heading::new(name, *value_type));
    let format = chosen.unwrap_or(Format::Table { path_last: false });
    let printer = Printer::new(format, headings.collect(), shared, &TimeZone::UTC)?;
    printer.finish(&members.iter().map(row).collect::<Vec<_>>(), None)
}
