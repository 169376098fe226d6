//! Handles `/v1/status` and `/v1/disks`, which return what `glance status --json` prints.

use anyhow::{Result, bail};
use axum::Extension;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::answer::JSON_MEDIA_TYPE;
use super::error::ApiError;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::Printer;
use crate::frontend::output::status::{
    StatusTable, TableAudience, cluster_disk_table, member_table,
};
use crate::rpc::{ClusterStatus, RpcReply, RpcRequest, StatusOptions};

pub async fn get_members(
    State(node): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
) -> Result<Response, ApiError> {
    let cluster = fetch_status(&node, user).await.map_err(ApiError::unavailable)?;
    to_json_response(member_table(&cluster, TableAudience::Program))
}

pub async fn get_disks(
    State(node): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
) -> Result<Response, ApiError> {
    let cluster = fetch_status(&node, user).await.map_err(ApiError::unavailable)?;
    to_json_response(cluster_disk_table(&cluster))
}

async fn fetch_status(node: &NodeHandle, user: LocalUser) -> Result<ClusterStatus> {
    let request = RpcRequest::cluster_status(StatusOptions::default());
    let mut channel = node.send_request(user, request).await?;
    loop {
        match channel.receiver.receive_reply(None).await? {
            RpcReply::ClusterStatus(cluster) => return Ok(cluster),
            RpcReply::Failed(reason) => bail!(reason),
            _ => {}
        }
    }
}

fn to_json_response(table: StatusTable) -> Result<Response, ApiError> {
    let mut printer = Printer::in_memory_json(table.headings);
    printer.write_rows_and_end_output(&table.rows, None).map_err(ApiError::unavailable)?;
    Ok(([(header::CONTENT_TYPE, JSON_MEDIA_TYPE)], printer.out).into_response())
}
