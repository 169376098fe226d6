//! Asks the local node for the names of the members, to tell `NODE:/path` from a relative path.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::client::{self, BlockingNodeCall};
use crate::frontend::request::search_paths::NodePath;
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
