//! Lets a path be pasted back as a PATH, although it was printed with `\xNN` in place of a byte.
//!
//! A name may really contain such text, as those of systemd's units do. A PATH therefore means what
//! was typed if that exists, and is unescaped only if it does not.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;

use super::client::{self, BlockingNodeCall};
use super::global_args::GlobalArgs;
use crate::base::path;
use crate::frontend::output::unescape;
use crate::query::{Column, Expr, Plan, shorthand};
use crate::rpc::{RpcReply, RpcRequest};

/// Unescapes each of the plan's paths that has an escape and does not exist as it is. A local query
/// has no `state_dir`.
pub fn unescape_absent_paths(
    plan: &mut Plan,
    state_dir: Option<&Path>,
    global: &GlobalArgs,
) -> Result<()> {
    if plan.search_paths.iter().all(|typed| unescaped_path(typed).is_none()) {
        return Ok(());
    }
    let found_indexes = match state_dir {
        Some(state_dir) => find_paths_in_cluster(plan, state_dir, global)?,
        None => find_paths_on_this_machine(plan),
    };
    for (index, typed) in (0..).zip(&mut plan.search_paths) {
        if !found_indexes.contains(&index)
            && let Some(unescaped) = unescaped_path(typed)
        {
            *typed = unescaped;
        }
    }
    Ok(())
}

/// Returns what the escapes in a path stand for, if it has any and the result is a valid path.
fn unescaped_path(typed: &[u8]) -> Option<Vec<u8>> {
    let unescaped = unescape(typed);
    let is_valid = path::is_normalized_absolute(&unescaped) && !unescaped.contains(&0);
    (is_valid && unescaped != typed).then_some(unescaped)
}

fn find_paths_on_this_machine(plan: &Plan) -> BTreeSet<u32> {
    let exists = |typed: &[u8]| path::as_std_path(typed).symlink_metadata().is_ok();
    let paths = (0..).zip(&plan.search_paths);
    paths.filter(|(_, typed)| exists(typed)).map(|(index, _)| index).collect()
}

/// Runs a query that selects nothing, and so only looks its paths up. Returns the indexes of those
/// that some node has.
fn find_paths_in_cluster(
    plan: &Plan,
    state_dir: &Path,
    global: &GlobalArgs,
) -> Result<BTreeSet<u32>> {
    let mut lookup = Plan {
        search_paths: plan.search_paths.clone(),
        path_nodes: plan.path_nodes.clone(),
        filter: Some(Expr::int(0)),
        ..shorthand::all_entries_plan([Column::Path])
    };
    // A summary could only say that a path may exist.
    lookup.budget.max_catalog_age = Some(Duration::ZERO);
    lookup.budget.timeout = plan.budget.timeout;
    let lookup = Arc::new(lookup);
    let request = RpcRequest::Query { plan: lookup.clone(), nodes: global.node.clone() };
    let mut call = BlockingNodeCall::send(state_dir, request)?;
    let never_interrupted = Arc::new(AtomicBool::new(false));
    loop {
        match call.next_reply(Some(&lookup), &never_interrupted)? {
            RpcReply::Heartbeat => {}
            RpcReply::FinalPartialAnswer(partial) => return Ok(partial.found_path_indexes),
            _ => return Err(client::unexpected_reply_error()),
        }
    }
}
