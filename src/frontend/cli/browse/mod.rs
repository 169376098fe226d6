//! Runs `glance browse`, which shows the fleet's disk usage in the terminal, with the keys of ncdu.
//!
//! The browser has no engine of its own: each screen is the answer to one or a few ordinary plans.
//!
//! | module | its job |
//! | --- | --- |
//! | [`place`], [`listing`] | say what a screen is about, and what was loaded for it |
//! | [`page`], [`state`] | hold one screen with its cursor, and the way from screen to screen |
//! | [`settings`], [`order`] | hold what single keys toggle |
//! | [`keys`] | turns a key into a change of the state |
//! | [`load`] | sends the plans of a screen, on other threads |
//! | [`draw`] | draws the state |
//! | [`terminal`], [`events`] | take over and restore the terminal, and wait for keys and signals |
//! | [`event_loop`] | joins all of these |

mod draw;
mod event_loop;
mod events;
mod keys;
mod listing;
mod load;
mod order;
mod page;
mod place;
mod settings;
mod state;
mod terminal;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;

use super::completeness::Completeness;
use super::global_args::GlobalArgs;
use super::{client, member_names};
use crate::daemon::config::{compile_cluster_exclusions, compile_exclusions, default_node_name};
use crate::engine::executor::Executor;
use crate::frontend::output::print_escaped_to_stderr;
use crate::frontend::request::search_paths::add_search_path;
use crate::query::{Plan, Table};
use draw::Appearance;
use event_loop::Ending;
use load::{Loader, PlanRunner};
use place::{Place, Selection, View};
use settings::Settings;
use state::Browser;

#[derive(Args)]
pub struct BrowseArgs {
    /// The directory to start in, on every node, or NODE:/path on one [default: the list of disks]
    path: Option<PathBuf>,

    /// Add up the lengths of files, not the blocks that they use. The key a switches between them
    #[arg(long)]
    apparent_size: bool,

    /// Leave out a name such as .git, or a path; repeatable
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,

    /// Also read the local disks that are mounted below a directory. Only with --local, since a
    /// node has its own setting
    #[arg(long)]
    cross_mounts: bool,
}

pub fn run(args: &BrowseArgs, global: &GlobalArgs) -> Result<Completeness> {
    ensure!(
        !global.output.json && !global.output.csv,
        "browse is for a person at a terminal, and has no --json or --csv; `glance df` and \
         `glance du` print the same figures in those formats"
    );
    terminal::require_terminal()?;
    let state_dir = if global.local { None } else { client::find_state_dir(global) };
    let selection = select_path(args, state_dir.as_deref())?;
    let runner = match state_dir {
        Some(state_dir) => cluster_runner(args, global, state_dir)?,
        None => local_runner(args, global, &selection)?,
    };
    let start = match args.path {
        Some(_) => Place::Usage { selection, view: View::Directory },
        None => Place::Disks,
    };

    let browser = Browser::new(start, Settings::new(args.apparent_size), runner.is_local());
    match event_loop::run(browser, Loader::new(runner), &Appearance::new(&global.output))? {
        Ending::Quit(completeness) => Ok(completeness),
        Ending::Signal(signal) => events::end_with_signal(signal),
    }
}

/// Returns the selection that the PATH argument stands for. It is empty if there is no PATH.
fn select_path(args: &BrowseArgs, state_dir: Option<&Path>) -> Result<Selection> {
    let Some(given) = &args.path else { return Ok(Selection::default()) };
    let members = member_names::fetch_if_paths_may_name_nodes(state_dir, [given])?;
    let mut plan = Plan::scan_of_table(Table::Entries);
    add_search_path(&mut plan, given, &|name| members.iter().any(|member| member == name))?;
    let nodes = plan.path_nodes.into_values().collect();
    Ok(Selection { paths: plan.search_paths, nodes, ..Selection::default() })
}

fn cluster_runner(
    args: &BrowseArgs,
    global: &GlobalArgs,
    state_dir: PathBuf,
) -> Result<PlanRunner> {
    ensure!(
        !args.cross_mounts,
        "--cross-mounts goes with --local; to have a node take in the disks below its roots, start \
         glanced with --cross-mounts"
    );
    let given: Vec<_> = args.exclude.iter().cloned().map(Into::into).collect();
    let exclusions = compile_cluster_exclusions(&given)?;
    print_warnings(&exclusions.warnings);
    let node_globs = global.node.clone();
    Ok(PlanRunner::Cluster { state_dir, node_globs, excluded_globs: exclusions.patterns })
}

fn local_runner(args: &BrowseArgs, global: &GlobalArgs, start: &Selection) -> Result<PlanRunner> {
    ensure!(global.node.is_empty(), "--node needs a cluster, and this browser is local");
    let given: Vec<_> = args.exclude.iter().cloned().map(Into::into).collect();
    // From the list of disks, the user may open any directory.
    let top = start.single_path().unwrap_or(b"/");
    let exclusions = compile_exclusions(&given, &[top.to_vec()])?;
    print_warnings(&exclusions.warnings);
    let executor = Executor {
        crosses_local_mounts: args.cross_mounts,
        ..Executor::without_node(default_node_name(), exclusions.patterns)
    };
    Ok(PlanRunner::Local(executor.into()))
}

fn print_warnings(warnings: &[String]) {
    for warning in warnings {
        print_escaped_to_stderr(format!("glance: warning: {warning}"));
    }
}
