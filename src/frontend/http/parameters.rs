//! A route's parameters are its command's flags, so the two cannot drift apart.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, FromArgMatches, Subcommand};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use crate::base::path;
use crate::frontend::output::unescape;
use crate::frontend::request::QueryCommand;
use crate::query::spelling;

/// Flags that only make sense on a command line.
const LEFT_OUT: [&str; 7] = ["help", "exclude", "cross_mounts", "print0", "bare", "ncdu", "file"];

pub struct ApiParameter {
    pub name: String,
    pub help: String,
    pub is_switch: bool,
    pub is_repeatable: bool,
    pub is_required: bool,
    pub choices: Vec<String>,
    /// For a flag, its spelling. For a word on its own, its place among those.
    spelling: Spelling,
}

enum Spelling {
    Flag,
    Word(usize),
    /// It has no flag among the question's own.
    Apart,
}

pub struct QueryRoute {
    pub name: String,
    pub about: String,
    pub parameters: Vec<ApiParameter>,
}

pub struct ApiQuery {
    pub question: QueryCommand,
    pub nodes: Vec<String>,
    pub now: ZonedDateTime,
    /// For `similar`: the path of a file in the cluster, and the node that has it.
    pub file: Option<(Vec<u8>, Option<String>)>,
}

fn commands() -> Command {
    QueryCommand::augment_subcommands(Command::new("glance").args_override_self(true))
}

impl ApiParameter {
    fn of(place: usize, arg: &Arg) -> Self {
        let is_switch = matches!(arg.get_action(), ArgAction::SetTrue);
        let (name, help) = match arg.get_long().unwrap_or(arg.get_id().as_str()) {
            "paths" => ("path", "Look only under this absolute path [default: all roots]".into()),
            "sql" => ("sql", "A SELECT statement".into()),
            name => (name, arg.get_help().map(ToString::to_string).unwrap_or_default()),
        };
        let choices = arg.get_possible_values().into_iter().filter(|_| !is_switch);
        Self {
            name: name.into(),
            help,
            is_switch,
            is_repeatable: matches!(arg.get_action(), ArgAction::Append),
            is_required: arg.is_required_set(),
            choices: choices.map(|choice| choice.get_name().into()).collect(),
            spelling: if arg.is_positional() { Spelling::Word(place) } else { Spelling::Flag },
        }
    }

    fn apart(name: &str, help: &str) -> Self {
        let (name, help, is_repeatable) = (name.into(), help.into(), name == "node");
        Self {
            name,
            help,
            is_switch: false,
            is_repeatable,
            is_required: false,
            choices: Vec::new(),
            spelling: Spelling::Apart,
        }
    }
}

pub fn query_routes() -> impl Iterator<Item = QueryRoute> {
    let route = |command: &Command| {
        let own = command.get_arguments().filter(|arg| !LEFT_OUT.contains(&arg.get_id().as_str()));
        let mut parameters =
            Vec::from_iter(own.enumerate().map(|(place, arg)| ApiParameter::of(place, arg)));
        parameters
            .push(ApiParameter::apart("node", "Cover only the nodes whose names match this glob"));
        parameters.push(ApiParameter::apart(
            "tz",
            "The time zone of dates, such as Europe/Oslo [default: the node's]",
        ));
        if command.get_name() == "similar" {
            parameters.push(ApiParameter::apart(
                "file",
                "The absolute path of a file in the cluster, in place of `like`",
            ));
            parameters
                .push(ApiParameter::apart("on", "The node that has that file [default: any]"));
        }
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        QueryRoute { name: command.get_name().into(), about, parameters }
    };
    // A command has no flags until it is built.
    let mut commands = commands().disable_help_subcommand(true);
    commands.build();
    Vec::from_iter(commands.get_subcommands().map(route)).into_iter()
}

/// The node would resolve any other with its own rights, and in its own directory.
fn absolute(given: Vec<u8>) -> Result<Vec<u8>> {
    let is_plain =
        given.starts_with(b"/") && !given.split(|&byte| byte == b'/').any(|it| it == b"..");
    ensure!(
        is_plain && !given.contains(&0),
        "{:?} will not do; give an absolute path without ..",
        path::as_std_path(&given)
    );
    Ok(path::normalize(&given))
}

impl QueryRoute {
    pub fn parse(&self, given: Vec<(String, String)>) -> Result<ApiQuery> {
        let (mut flags, mut words) =
            (vec![b"glance".to_vec(), self.name.clone().into()], Vec::new());
        let (mut nodes, mut zone, mut file, mut on) = (Vec::new(), None, None, None);
        let has = |name: &str| given.iter().any(|(it, _)| it == name);
        if let Some(lacking) = self.parameters.iter().find(|it| it.is_required && !has(&it.name)) {
            bail!("give the parameter {}", lacking.name);
        }
        ensure!(self.name != "similar" || has("file") != has("like"), "give either file or like");
        for (at, (name, value)) in given.iter().enumerate() {
            let Some(parameter) = self.parameters.iter().find(|it| it.name == *name) else {
                let nearest =
                    spelling::closest_match(name, self.parameters.iter().map(|it| &*it.name));
                bail!(
                    "there is no parameter {name:?}; did you mean {}?",
                    nearest.unwrap_or_default()
                );
            };
            ensure!(
                parameter.is_repeatable || given[..at].iter().all(|it| it.0 != *name),
                "{name} is given twice"
            );
            match (&parameter.spelling, &**name, &**value) {
                (_, "node", _) => nodes.push(value.clone()),
                (_, "on", _) => on = Some(value.clone()),
                (_, "tz", _) => zone = Some(TimeZone::get(value).context("tz")?),
                (_, "file", _) => file = Some(absolute(unescape(value.as_bytes()))?),
                (_, "sql", "-") => bail!("sql: give a SELECT statement"),
                (_, _, "false") if parameter.is_switch => {}
                (_, _, "" | "true") if parameter.is_switch => {
                    flags.push(format!("--{name}").into())
                }
                _ if parameter.is_switch => bail!("{name} is true or false"),
                (Spelling::Word(place), "path", _) => {
                    words.push((*place, absolute(unescape(value.as_bytes()))?))
                }
                (Spelling::Word(place), "pattern", _) => {
                    words.push((*place, unescape(value.as_bytes())))
                }
                (Spelling::Word(place), ..) => words.push((*place, value.clone().into())),
                _ => flags.push(format!("--{name}={value}").into()),
            }
        }
        // It stands in for the file until that has been looked up.
        flags.extend(file.is_some().then(|| b"--like=size=0".to_vec()));
        words.sort_by_key(|(place, _)| *place);
        let line = flags
            .into_iter()
            .chain([b"--".to_vec()])
            .chain(words.into_iter().map(|(_, word)| word));
        let matches = commands().try_get_matches_from(line.map(OsString::from_vec));
        let question =
            matches.and_then(|it| QueryCommand::from_arg_matches(&it)).map_err(|mistake| {
                anyhow!(
                    "{}",
                    mistake
                        .to_string()
                        .trim_start_matches("error: ")
                        .split("\n\n")
                        .next()
                        .unwrap_or_default()
                )
            })?;
        let now = Timestamp::now().to_zoned_datetime(zone.unwrap_or_else(TimeZone::system));
        Ok(ApiQuery { question, nodes, now, file: file.map(|file| (file, on)) })
    }
}
