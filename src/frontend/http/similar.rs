//! Supports `/v1/similar?file=…`, which finds the files that are most like one on any node.
//!
//! The command line reads the reference file's metadata from its own machine. An HTTP client is not
//! on that machine, so the metadata is fetched with a query instead.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use itertools::Itertools;
use jiff::ZonedDateTime;

use super::parameters::ClusterFileLocation;
use crate::base::path;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::escape_for_terminal;
use crate::frontend::request::QueryCommand;
use crate::frontend::request::similar::reference_from_like_or_file;
use crate::query::{
    Column, EntryKind, Expr, MaskedFeatures, NodeReport, Op, PackedRows, Plan,
    SimilarityTargetMetadata, Value, shorthand,
};
use crate::rpc::{RpcReply, RpcRequest};

const LOOKUP_COLUMNS: [Column; 5] =
    [Column::Node, Column::Kind, Column::Size, Column::Mtime, Column::Owner];

/// A directory entry that has the path of the reference file.
struct FoundEntry {
    node_name: Vec<u8>,
    kind: Vec<u8>,
    metadata: SimilarityTargetMetadata,
}

/// What the nodes answered when they were asked for a path.
struct PathLookup {
    entries: Vec<FoundEntry>,
    node_reports: Vec<NodeReport>,
}

/// Returns the metadata that a `similar` command describes with `like`, or `None` for any other command.
pub fn reference_described_by_like(
    command: &QueryCommand,
    now: &ZonedDateTime,
) -> Result<Option<SimilarityTargetMetadata>> {
    let QueryCommand::Similar { like: Some(like), .. } = command else { return Ok(None) };
    let reference = reference_from_like_or_file(None, Some(like.as_str()), now)?;
    Ok(Some(reference.metadata))
}

/// Changes a plan of `similar` so that it ranks files by their distance from `file`, and leaves out
/// that file itself. Returns the file's metadata.
pub async fn rank_by_similarity_to_file(
    plan: &mut Plan,
    file: ClusterFileLocation,
    node: &NodeHandle,
    user: &LocalUser,
) -> Result<SimilarityTargetMetadata> {
    let FoundEntry { node_name, metadata, .. } = find_regular_file(&file, node, user).await?;
    let ranking = shorthand::similar_files_plan(MaskedFeatures::from_metadata(&metadata), 0);
    plan.output_columns = ranking.output_columns;
    plan.sort_keys = ranking.sort_keys;
    let is_reference =
        and(column_equals(Column::Node, node_name), column_equals(Column::Path, file.path));
    let is_other_file = Expr::call(Op::Not, [is_reference]);
    plan.filter = Some(match plan.filter.take() {
        Some(filter) => and(is_other_file, filter),
        None => is_other_file,
    });
    Ok(metadata)
}

/// Returns the regular file at this location, or an error that says why there is none.
async fn find_regular_file(
    file: &ClusterFileLocation,
    node: &NodeHandle,
    user: &LocalUser,
) -> Result<FoundEntry> {
    // A query follows a symbolic link that it starts from, so only the parent shows what the entry is.
    let parent = path::normalize(&file.path[..path::file_name_offset(&file.path)]);
    let mut lookup = look_up_path(file, parent, node, user).await?;
    if lookup.entries.is_empty() {
        // The parent does not list a file that is a mount point, or may not be readable.
        lookup = look_up_path(file, file.path.clone(), node, user).await?;
    }
    let is_regular_file = |entry: &FoundEntry| entry.kind == EntryKind::File.name().as_bytes();
    match lookup.entries.iter().position(is_regular_file) {
        Some(index) => Ok(lookup.entries.swap_remove(index)),
        None => Err(explain_why_no_file(&file.path, &lookup)),
    }
}

/// Asks for the entries with the file's path that lie under `start`. The lookup is an ordinary
/// query, so it only finds what the user may see.
async fn look_up_path(
    file: &ClusterFileLocation,
    start: Vec<u8>,
    node: &NodeHandle,
    user: &LocalUser,
) -> Result<PathLookup> {
    let plan = Arc::new(Plan {
        search_paths: vec![start],
        filter: Some(column_equals(Column::Path, file.path.clone())),
        ..shorthand::all_entries_plan(LOOKUP_COLUMNS)
    });
    let nodes = Vec::from_iter(file.node.clone());
    let request = RpcRequest::Query { plan: plan.clone(), nodes };
    let mut channel = node.send_request(user.clone(), request).await?;
    let mut entries = Vec::new();
    loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) => entries.extend(parse_entries(&rows, &file.path)),
            RpcReply::Failed(reason) | RpcReply::DeclinedByThisNode(reason) => bail!(reason),
            RpcReply::FinalPartialAnswer(partial) => {
                let node_reports = partial.node_reports.to_vec();
                return Ok(PathLookup { entries, node_reports });
            }
            _ => {}
        }
    }
}

fn parse_entries(rows: &PackedRows, file_path: &[u8]) -> Vec<FoundEntry> {
    let parse_row = |cells: &[Value<'_>]| {
        let [node_name, kind, Value::Int(size), Value::Int(mtime), owner] = cells else {
            return None;
        };
        let metadata = SimilarityTargetMetadata {
            name: Some(file_path[path::file_name_offset(file_path)..].into()),
            ext: Some(Vec::new()),
            size: Some(*size as u64),
            mtime: Some(*mtime),
            owner: owner.as_text().map(Into::into),
        };
        Some(FoundEntry {
            node_name: node_name.as_text()?.into(),
            kind: kind.as_text()?.into(),
            metadata,
        })
    };
    let cells: Vec<Value<'_>> = rows.values().collect();
    cells.chunks(LOOKUP_COLUMNS.len()).filter_map(parse_row).collect()
}

fn explain_why_no_file(file_path: &[u8], lookup: &PathLookup) -> anyhow::Error {
    let shown_path = escape_for_terminal(file_path);
    if let Some(entry) = lookup.entries.first() {
        let (what, advice) = if entry.kind == EntryKind::Dir.name().as_bytes() {
            ("a directory", "choose a file in it")
        } else if entry.kind == EntryKind::Symlink.name().as_bytes() {
            ("a symbolic link", "choose the file that it points to")
        } else {
            ("a device, a pipe or a socket", "choose a regular file")
        };
        return anyhow!("{shown_path} is {what}, and only regular files are compared; {advice}");
    }
    let missing = lookup.node_reports.iter().filter(|report| report.is_missing());
    let missing_names = missing.map(|report| report.node_name.as_str()).join(", ");
    if missing_names.is_empty() {
        anyhow!("no node that answered has {shown_path} within its roots; check the path")
    } else {
        anyhow!(
            "{shown_path} cannot be looked up, because {missing_names} did not answer; try again \
             later, or compare by its name alone"
        )
    }
}

fn column_equals(column: Column, text: impl Into<Vec<u8>>) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(column), Expr::Literal(Value::text(text.into()))])
}

fn and(left: Expr, right: Expr) -> Expr {
    Expr::call(Op::And, [left, right])
}
