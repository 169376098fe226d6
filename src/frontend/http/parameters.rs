//! Derives the query routes of the HTTP API, and their parameters, from the clap definitions of the
//! query commands. A request is rewritten as a command line and parsed by clap, so the API and the
//! command line always accept the same options.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, FromArgMatches, Subcommand};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use crate::base::path;
use crate::frontend::output::unescape;
use crate::frontend::request::QueryCommand;
use crate::frontend::request::find::parse_pattern_lines;
use crate::frontend::request::search_paths::NodePath;
use crate::query::spelling;

/// The ids of the arguments that the API does not offer, since they only make sense on a command line.
const COMMAND_LINE_ONLY_ARGS: &[&str] = &[
    "help",
    "cross_mounts",
    "bare",
    "ncdu",
    "file",
    "pattern_files",
    "human_readable",
    "one_file_system",
];

/// One parameter in the query string of an API route.
pub struct ApiParameter {
    pub name: String,
    pub help: String,
    /// Whether the parameter is a boolean, which corresponds to a flag that takes no value.
    pub is_boolean_flag: bool,
    pub is_repeatable: bool,
    pub is_required: bool,
    /// The values that the parameter accepts. It is empty if the value is free text.
    pub allowed_values: Vec<String>,
    /// The order among the command's positional arguments, if the parameter is one of those.
    positional_arg_order: Option<usize>,
}

/// The route `/v1/NAME` for one query command, such as `du` or `find`.
pub struct QueryEndpoint {
    pub name: String,
    pub help_summary: String,
    pub parameters: Vec<ApiParameter>,
}

/// A parsed request to a query route.
pub struct ApiQuery {
    pub command: QueryCommand,
    /// Globs for the names of the nodes to query. If there are none, all nodes are queried.
    pub node_name_globs: Vec<String>,
    /// The time of the request, in the time zone that it asked for.
    pub request_time: ZonedDateTime,
    /// For `similar`: the file to compare with, if the request names one.
    pub similarity_reference_file: Option<ClusterFileLocation>,
}

/// A file somewhere in the cluster.
pub struct ClusterFileLocation {
    pub path: Vec<u8>,
    /// The node that has the file. If this is `None`, any node that has the path will do.
    pub node: Option<String>,
}

/// Returns a clap parser that has only the query commands.
fn query_command_parser() -> Command {
    QueryCommand::augment_subcommands(Command::new("glance").args_override_self(true))
}

impl ApiParameter {
    /// Describes the argument that is at `index` among its command's arguments.
    fn from_arg(index: usize, arg: &Arg) -> Self {
        let is_switch = matches!(arg.get_action(), ArgAction::SetTrue);
        let (name, help) = match arg.get_long().unwrap_or(arg.get_id().as_str()) {
            "paths" => ("path", "Look only under this absolute path, or under NODE:/path on that node [default: all roots]".into()),
            "sql" => ("sql", "A SELECT statement".into()),
            name => (name, arg.get_help().map(ToString::to_string).unwrap_or_default()),
        };
        let choices = if is_switch { Vec::new() } else { arg.get_possible_values() };
        Self {
            name: name.into(),
            help,
            is_boolean_flag: is_switch,
            is_repeatable: matches!(arg.get_action(), ArgAction::Append),
            is_required: arg.is_required_set(),
            allowed_values: choices.iter().map(|choice| choice.get_name().into()).collect(),
            positional_arg_order: arg.is_positional().then_some(index),
        }
    }

    /// Describes an optional text parameter that is not one of the query command's own arguments.
    fn without_cli_equivalent(name: &str, help: &str) -> Self {
        Self {
            name: name.into(),
            help: help.into(),
            is_boolean_flag: false,
            is_repeatable: false,
            is_required: false,
            allowed_values: Vec::new(),
            positional_arg_order: None,
        }
    }
}

/// Returns a route for each query command.
pub fn query_endpoints() -> impl Iterator<Item = QueryEndpoint> {
    let mut parser = query_command_parser().disable_help_subcommand(true);
    // The subcommands are defined lazily, and have no arguments until the parser is built.
    parser.build();
    let routes: Vec<_> = parser.get_subcommands().map(QueryEndpoint::from_command).collect();
    routes.into_iter()
}

/// Unescapes and normalises a path, and refuses one that is relative or has `..`. The node would
/// resolve such a path in its own working directory and with its own permissions, not the user's.
fn parse_absolute_path(escaped: &str) -> Result<Vec<u8>> {
    let given = unescape(escaped.as_bytes());
    let has_parent_component = given.split(|&byte| byte == b'/').any(|name| name == b"..");
    ensure!(
        given.starts_with(b"/") && !has_parent_component && !given.contains(&0),
        "{:?} will not do; give an absolute path without ..",
        path::as_std_path(&given)
    );
    Ok(path::normalize(&given))
}

/// Parses an absolute path, which may have the name of a node and a colon before it.
fn parse_search_path(escaped: &str) -> Result<Vec<u8>> {
    let Some(NodePath { node, .. }) = NodePath::parse(escaped.as_bytes()) else {
        return parse_absolute_path(escaped);
    };
    let path = parse_absolute_path(&escaped[node.len() + 1..])?;
    Ok([node.as_bytes(), b":", &path].concat())
}

/// The command line that a request stands for, while it is being assembled.
#[derive(Default)]
struct EquivalentCommandLine {
    flags: Vec<OsString>,
    /// Each positional argument, with its order among the command's arguments.
    positional_args_with_order: Vec<(usize, Vec<u8>)>,
}

impl EquivalentCommandLine {
    fn add_parameter(&mut self, parameter: &ApiParameter, value: &str) -> Result<()> {
        let name = parameter.name.as_str();
        if parameter.is_boolean_flag {
            match value {
                "" | "true" => self.flags.push(format!("--{name}").into()),
                "false" => {}
                _ => bail!("{name} is true or false"),
            }
        } else if let Some(position) = parameter.positional_arg_order {
            let word = match name {
                "path" => parse_search_path(value)?,
                "pattern" => unescape(value.as_bytes()),
                // On a command line `-` reads standard input, which here would be the node's.
                "sql" if value == "-" => bail!("sql: give a SELECT statement"),
                _ => value.into(),
            };
            self.positional_args_with_order.push((position, word));
        } else if name == "exclude" {
            let glob = unescape(value.as_bytes());
            self.flags.push(OsString::from_vec([b"--exclude=", &glob[..]].concat()));
        } else {
            self.flags.push(format!("--{name}={value}").into());
        }
        Ok(())
    }

    fn parse(mut self, command_name: &str) -> Result<QueryCommand> {
        let mut words: Vec<OsString> = vec!["glance".into(), command_name.into()];
        words.extend(self.flags);
        words.push("--".into());
        self.positional_args_with_order.sort_by_key(|(position, _)| *position);
        words.extend(
            self.positional_args_with_order.into_iter().map(|(_, word)| OsString::from_vec(word)),
        );
        let matches = query_command_parser().try_get_matches_from(words);
        matches.and_then(|matches| QueryCommand::from_arg_matches(&matches)).map_err(|error| {
            // The paragraphs after the first are advice on using the command line.
            let message = error.to_string();
            let first_paragraph = message.split("\n\n").next().unwrap_or_default();
            anyhow!("{}", first_paragraph.trim_start_matches("error: "))
        })
    }
}

impl QueryEndpoint {
    fn from_command(command: &Command) -> Self {
        let is_offered = |arg: &&Arg| !COMMAND_LINE_ONLY_ARGS.contains(&arg.get_id().as_str());
        let args = command.get_arguments().filter(is_offered).enumerate();
        let mut parameters: Vec<_> =
            args.map(|(index, arg)| ApiParameter::from_arg(index, arg)).collect();
        parameters.push(ApiParameter {
            is_repeatable: true,
            ..ApiParameter::without_cli_equivalent(
                "node",
                "Query only the nodes whose names match this glob",
            )
        });
        parameters.push(ApiParameter::without_cli_equivalent(
            "tz",
            "The time zone of dates, such as Europe/Oslo [default: the node's]",
        ));
        if command.get_name() == "similar" {
            parameters.push(ApiParameter::without_cli_equivalent(
                "file",
                "The absolute path of a file in the cluster, in place of `like`",
            ));
            parameters.push(ApiParameter::without_cli_equivalent(
                "on",
                "The node that has that file [default: any]",
            ));
        }
        if command.get_name() == "find" {
            parameters.push(ApiParameter::without_cli_equivalent(
                "patterns",
                "Several patterns, one on each line, as the file of `find --file` has them",
            ));
        }
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        Self { name: command.get_name().into(), help_summary: about, parameters }
    }

    /// Parses the names and values in a request's query string.
    pub fn parse_query_parameters(&self, given: Vec<(String, String)>) -> Result<ApiQuery> {
        self.check_required_parameters(&given)?;
        let mut command_line = EquivalentCommandLine::default();
        let mut nodes = Vec::new();
        let mut zone = None;
        let mut file_path = None;
        let mut file_node = None;
        let mut pattern_lines = None;
        for (index, (name, value)) in given.iter().enumerate() {
            let parameter = self.find_parameter(name)?;
            let is_repeated = || given[..index].iter().any(|(earlier, _)| earlier == name);
            ensure!(parameter.is_repeatable || !is_repeated(), "{name} is given twice");
            match name.as_str() {
                "node" => nodes.push(value.clone()),
                "tz" => zone = Some(TimeZone::get(value).context("tz")?),
                "file" => file_path = Some(parse_absolute_path(value)?),
                "on" => file_node = Some(value.clone()),
                "patterns" => pattern_lines = Some(value),
                _ => command_line.add_parameter(parameter, value)?,
            }
        }
        if file_path.is_some() {
            // `similar` needs a file to compare with, so this stands in until the real one has been
            // looked up.
            command_line.flags.push("--like=size=0".into());
        }
        let lacks_pattern = self.name == "find" && !given.iter().any(|(name, _)| name == "pattern");
        if lacks_pattern {
            // Without this stand-in, clap would take the first path for the pattern.
            command_line.add_parameter(self.find_parameter("pattern")?, "")?;
        }
        let mut command = command_line.parse(&self.name)?;
        if let QueryCommand::Find(args) = &mut command {
            if lacks_pattern {
                args.pattern = None;
            }
            if let Some(lines) = pattern_lines {
                let patterns = parse_pattern_lines(lines.as_bytes(), args.pattern_syntax());
                args.listed_patterns = patterns.context("patterns")?;
            }
        }
        Ok(ApiQuery {
            command,
            node_name_globs: nodes,
            request_time: Timestamp::now().to_zoned_datetime(zone.unwrap_or_else(TimeZone::system)),
            similarity_reference_file: file_path
                .map(|path| ClusterFileLocation { path, node: file_node }),
        })
    }

    fn check_required_parameters(&self, given: &[(String, String)]) -> Result<()> {
        let is_given = |wanted: &str| given.iter().any(|(name, _)| name == wanted);
        for parameter in self.parameters.iter().filter(|parameter| parameter.is_required) {
            ensure!(is_given(&parameter.name), "give the parameter {}", parameter.name);
        }
        if self.name == "similar" {
            ensure!(is_given("file") != is_given("like"), "give either file or like");
        }
        Ok(())
    }

    fn find_parameter(&self, name: &str) -> Result<&ApiParameter> {
        self.parameters.iter().find(|parameter| parameter.name == name).ok_or_else(|| {
            let known = self.parameters.iter().map(|parameter| parameter.name.as_str());
            let closest = spelling::closest_match(name, known).unwrap_or_default();
            anyhow!("there is no parameter {name:?}; did you mean {closest}?")
        })
    }
}
