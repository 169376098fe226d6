//! Asks the local node for the names of the members, to tell `NODE:/path` from a relative path.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::client::{self, BlockingNodeCall};
use crate::frontend::request::search_paths::NodePath;
use crate::query::hints::QueryHint;
use crate::query::spelling;
use crate::rpc::{RpcReply, RpcRequest};

/// Returns the names of the members if one of `paths` may name a node, and otherwise nothing. A query
/// without a node has no `state_dir`, and none of its paths names a node.
pub fn fetch_if_paths_may_name_nodes<'a>(
    state_dir: Option<&Path>,
    paths: impl IntoIterator<Item = &'a PathBuf>,
) -> Result<Vec<String>> {
    let may_name_node = |given: &PathBuf| NodePath::parse(given.as_os_str().as_bytes()).is_some();
    let Some(state_dir) = state_dir else { return Ok(Vec::new()) };
    if !paths.into_iter().any(may_name_node) {
        return Ok(Vec::new());
    }
    match BlockingNodeCall::send(state_dir, RpcRequest::MemberNames)?.final_reply() {
        Ok(RpcReply::MemberNames(names)) => Ok(names),
        Ok(_) => Err(client::unexpected_reply_error()),
        // A node of the first release refuses the request, and takes every PATH as a plain path. Any
        // other failure recurs in the query, which reports it.
        Err(_) => Ok(Vec::new()),
    }
}

/// Returns a hint for each path that looks like `NODE:/path`, although no member has that name and no
/// such relative path exists here. `members` is empty if they are not known.
pub fn hints_about_unknown_nodes<'a>(
    paths: impl IntoIterator<Item = &'a PathBuf>,
    members: &[String],
) -> Vec<QueryHint> {
    let hint_about = |given: &PathBuf| {
        let NodePath { node, .. } = NodePath::parse(given.as_os_str().as_bytes())?;
        let closest = spelling::closest_match(node, members.iter().map(String::as_str))?;
        let is_member = members.iter().any(|member| member == node);
        if is_member || given.symlink_metadata().is_ok() {
            return None;
        }
        Some(QueryHint::always_shown(format!(
            "no node is called {node:?}, so {given:?} is taken as a relative path; did you mean \
             {closest}?"
        )))
    };
    paths.into_iter().filter_map(hint_about).collect()
}
