//! Handles `/v1/status` and `/v1/disks`, which return what `glance status --json` prints.

use anyhow::{Result, bail};
use axum::Extension;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::response::Response;

use super::error::ApiError;
use super::reply_options::ReplyOptions;
use super::streamed_body::{BodyFormat, BodySender, start_streamed_response};
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::Printer;
use crate::frontend::output::status::{
    StatusTable, TableAudience, cluster_disk_table, member_table,
};
use crate::rpc::{ClusterStatus, RpcReply, RpcRequest, StatusOptions};

pub async fn get_members(
    State(node): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
    Query(mut given): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let options = ReplyOptions::take_from_request("status", &mut given, &headers)
        .map_err(ApiError::bad_request)?;
    let build_table = |cluster: &ClusterStatus| member_table(cluster, TableAudience::Program);
    respond_with_table(node, user, options.body_format, build_table).await
}

pub async fn get_disks(
    State(node): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
    Query(mut given): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let options = ReplyOptions::take_from_request("disks", &mut given, &headers)
        .map_err(ApiError::bad_request)?;
    respond_with_table(node, user, options.body_format, cluster_disk_table).await
}

async fn respond_with_table(
    node: NodeHandle,
    user: LocalUser,
    format: BodyFormat,
    build_table: fn(&ClusterStatus) -> StatusTable,
) -> Result<Response, ApiError> {
    let produce = move |body: BodySender| async move {
        let cluster = fetch_status(&node, user).await?;
        let table = build_table(&cluster);
        let mut printer = Printer::in_memory_json(table.headings);
        printer.write_rows_and_end_output(&table.rows, None)?;
        body.drain_printer_into_body(&mut printer).await;
        anyhow::Ok(())
    };
    // A table has no running estimates, so it is plain JSON whatever the client accepts.
    let format = BodyFormat { is_json_lines: false, ..format };
    start_streamed_response(format, produce).await.map_err(ApiError::unavailable)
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
