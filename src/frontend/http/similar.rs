//! Supports `/v1/similar?file=…`, which finds the files that are most like one on any node.
//!
//! The command line reads the reference file's metadata from its own machine. An HTTP client is not
//! on that machine, so the metadata is fetched with a query instead.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::parameters::ClusterFileLocation;
use crate::base::path;
use crate::daemon::{LocalUser, NodeHandle};
use crate::query::{
    Column, EntryKind, Expr, MaskedFeatures, Op, PackedRows, Plan, SimilarityTargetMetadata, Table,
    Value, shorthand,
};
use crate::rpc::{RpcReply, RpcRequest};

/// Changes a plan of `similar` so that it ranks files by their distance from `file`, and leaves out
/// that file itself.
pub async fn rank_by_similarity_to_file(
    plan: &mut Plan,
    file: ClusterFileLocation,
    node: &NodeHandle,
    user: LocalUser,
) -> Result<()> {
    let (node_name, metadata) = look_up_metadata(&file, node, user).await?;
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
    Ok(())
}

/// Returns the name of a node that has the file, and the file's metadata. The lookup is an ordinary
/// query, so it only finds a file that the user may see.
async fn look_up_metadata(
    file: &ClusterFileLocation,
    node: &NodeHandle,
    user: LocalUser,
) -> Result<(Vec<u8>, SimilarityTargetMetadata)> {
    let has_path = column_equals(Column::Path, file.path.clone());
    let is_regular_file = column_equals(Column::Kind, EntryKind::File.name());
    let plan = Arc::new(Plan {
        search_paths: vec![file.path.clone()],
        filter: Some(and(has_path, is_regular_file)),
        source: Table::Files.source(),
        limit: Some(1),
        ..shorthand::all_entries_plan([Column::Node, Column::Size, Column::Mtime, Column::Owner])
    });
    let nodes = Vec::from_iter(file.node.clone());
    let mut channel =
        node.send_request(user, RpcRequest::Query { plan: plan.clone(), nodes }).await?;
    loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) => {
                if let Some(found) = parse_node_and_file_metadata(&rows, &file.path) {
                    return Ok(found);
                }
            }
            RpcReply::Failed(reason) | RpcReply::DeclinedByThisNode(reason) => bail!(reason),
            RpcReply::FinalPartialAnswer(_) => {
                bail!(
                    "no node that answered has a regular file at {:?}",
                    path::as_std_path(&file.path)
                )
            }
            _ => {}
        }
    }
}

/// Returns the node name and the metadata in the first row of the lookup's answer, if it has a row.
fn parse_node_and_file_metadata(
    rows: &PackedRows,
    file_path: &[u8],
) -> Option<(Vec<u8>, SimilarityTargetMetadata)> {
    let cells: Vec<Value<'_>> = rows.values().take(4).collect();
    let [node_name, Value::Int(size), Value::Int(mtime), owner] = &cells[..] else { return None };
    let metadata = SimilarityTargetMetadata {
        name: Some(file_path[path::file_name_offset(file_path)..].into()),
        ext: Some(Vec::new()),
        size: Some(*size as u64),
        mtime: Some(*mtime),
        owner: owner.as_text().map(Into::into),
    };
    Some((node_name.as_text()?.into(), metadata))
}

fn column_equals(column: Column, text: impl Into<Vec<u8>>) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(column), Expr::Literal(Value::text(text.into()))])
}

fn and(left: Expr, right: Expr) -> Expr {
    Expr::call(Op::And, [left, right])
}
