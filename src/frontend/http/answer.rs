//! Runs a request as its user, and sends what `--json` would print while it comes.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::ApiError;
use super::parameters::ApiQuery;
use crate::base::path;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::members::{self, Audience, StatusTable};
use crate::frontend::output::{ColumnHeading, Footer, Printer};
use crate::query::{
    Answer, Column, EntryKind, Expr, KnownMetadata, MaskedFeatures, Op, PackedRows, Plan, Table,
    Value, shorthand,
};
use crate::rpc::{ClusterStatus, RpcReply, RpcRequest};

const JSON: &str = "application/json";
/// With this, each line is a whole answer, and all but the last are estimates on the way.
pub const JSON_LINES: &str = "application/x-ndjson";

pub async fn status(
    State(door): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
) -> Result<Response, ApiError> {
    sheet(&door, user, |it| members::member_table(it, Audience::Program))
        .await
        .map_err(ApiError::of_node)
}

pub async fn disks(
    State(door): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
) -> Result<Response, ApiError> {
    sheet(&door, user, members::cluster_disk_table).await.map_err(ApiError::of_node)
}

async fn sheet(
    door: &NodeHandle,
    user: LocalUser,
    make: fn(&ClusterStatus) -> StatusTable,
) -> Result<Response> {
    let mut channel = door.send_request(user, RpcRequest::Status { settle: false }).await?;
    let (headings, rows) = loop {
        match channel.receiver.receive_reply(None).await? {
            RpcReply::ClusterStatus(members) => break make(&members),
            RpcReply::Failed(reason) => bail!(reason),
            _ => {}
        }
    };
    let mut printer = Printer::json(headings);
    printer.write_last_rows(&rows, None)?;
    Ok(([(header::CONTENT_TYPE, JSON)], printer.out).into_response())
}

/// An error before the first byte gets its status. A later one cuts the JSON short, or is the last line.
pub async fn respond(
    door: NodeHandle,
    user: LocalUser,
    asked: ApiQuery,
    in_lines: bool,
) -> Result<Response, ApiError> {
    let (out, mut pieces) = mpsc::channel(2);
    tokio::spawn(async move {
        tokio::select! {
            outcome = answer(&door, user, asked, Outlet { out: &out, in_lines }) => {
                if let Err(error) = outcome {
                    let _gone_if_failed = out.send(Err(error)).await;
                }
            }
            () = out.closed() => {}
        }
    });
    let first = pieces.recv().await.transpose().map_err(ApiError::of_request)?;
    let rest =
        stream::poll_fn(move |context| pieces.poll_recv(context)).map(move |piece| match piece {
            Err(error) if in_lines => {
                Ok(format!("\n{}\n", json!({"error": format!("{error:#}")})).into())
            }
            other => other,
        });
    let body = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
    Ok(([(header::CONTENT_TYPE, if in_lines { JSON_LINES } else { JSON })], body).into_response())
}

struct Outlet<'a> {
    out: &'a mpsc::Sender<Result<Vec<u8>>>,
    in_lines: bool,
}

impl Outlet<'_> {
    async fn send(&self, printer: &mut Printer<Vec<u8>>) {
        let mut text = std::mem::take(&mut printer.out);
        if self.in_lines {
            let is_end = text.ends_with(b"\n}\n");
            text.retain(|&byte| byte != b'\n');
            text.extend(is_end.then_some(b'\n'));
        }
        let _gone_if_failed = self.out.send(Ok(text)).await;
    }
}

async fn answer(
    door: &NodeHandle,
    user: LocalUser,
    ApiQuery { question, nodes, now, file }: ApiQuery,
    outlet: Outlet<'_>,
) -> Result<()> {
    let began = Instant::now();
    let (mut plan, mut hints) = block_in_place(|| question.plan_with_hints(&now))?;
    if let Some((at, node)) = file {
        resemble(&mut plan, look_up(door, user.clone(), &at, node).await?, at);
    }
    plan.budget.wants_progress = outlet.in_lines && plan.has_running_estimate();
    let (plan, mut printer) = (Arc::new(plan.clone()), Printer::json(ColumnHeading::of(&plan)));
    printer.rows_to_skip = plan.offset as usize;
    let mut channel =
        door.send_request(user, RpcRequest::Query { plan: plan.clone(), nodes }).await?;
    let partial = loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) => {
                hints.retain(|hint| !hint.is_for_empty_answer);
                printer.print_batch(&rows)?;
                outlet.send(&mut printer).await;
            }
            RpcReply::Estimate(estimate) if plan.budget.wants_progress => {
                let Ok(answer) = block_in_place(|| Answer::running_estimate(*estimate, &plan))
                else {
                    continue;
                };
                let mut printer = Printer::json(ColumnHeading::of(&plan));
                printer.write_last_rows(
                    &answer.rows,
                    Some(&Footer::of(&answer, &plan, began, &now)),
                )?;
                outlet.send(&mut printer).await;
            }
            RpcReply::Partial(partial) => break *partial,
            RpcReply::Failed(reason) | RpcReply::Declined(reason) => bail!(reason),
            _ => {}
        }
    };
    block_in_place(|| {
        let (answer, route) = question.finalize(partial, &plan, false)?;
        if !answer.rows.is_empty() {
            hints.retain(|hint| !hint.is_for_empty_answer);
        }
        let footer = Footer {
            route: route.as_deref(),
            hints: hints.into_iter().map(|hint| hint.text).collect(),
            ..Footer::of(&answer, &plan, began, &now)
        };
        printer.write_last_rows(&answer.rows, Some(&footer))
    })?;
    outlet.send(&mut printer).await;
    Ok(())
}

fn is(column: Column, text: impl Into<Vec<u8>>) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(column), Expr::Literal(Value::text(text.into()))])
}

/// The node that has the file, and what it is like. It is a query, so the user's rights hold.
async fn look_up(
    door: &NodeHandle,
    user: LocalUser,
    at: &[u8],
    node: Option<String>,
) -> Result<(Vec<u8>, KnownMetadata)> {
    let columns = [Column::Node, Column::Size, Column::Mtime, Column::Owner];
    let filter =
        Expr::call(Op::And, [is(Column::Path, at), is(Column::Kind, EntryKind::File.name())]);
    let plan = Plan {
        paths: vec![at.into()],
        filter: Some(filter),
        source: Table::Files.source(),
        limit: Some(1),
        ..shorthand::all_entries(columns)
    };
    let (plan, nodes) = (Arc::new(plan), Vec::from_iter(node));
    let mut channel =
        door.send_request(user, RpcRequest::Query { plan: plan.clone(), nodes }).await?;
    let describe = |rows: PackedRows| {
        let [node, Value::Int(size), Value::Int(mtime), owner] =
            &Vec::from_iter(rows.values().take(4))[..]
        else {
            return None;
        };
        let (name, owner) =
            (Some(at[path::name_offset(at)..].into()), owner.as_text().map(Into::into));
        Some((
            node.as_text()?.into(),
            KnownMetadata {
                name,
                ext: Some(Vec::new()),
                size: Some(*size as u64),
                mtime: Some(*mtime),
                owner,
            },
        ))
    };
    loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) if let Some(found) = describe(rows.clone()) => return Ok(found),
            RpcReply::Failed(reason) | RpcReply::Declined(reason) => bail!(reason),
            RpcReply::Partial(_) => {
                bail!("no node that answered has a regular file at {:?}", path::as_std_path(at))
            }
            _ => {}
        }
    }
}

/// Aims a plan of `similar` at that file, and leaves the file itself out.
fn resemble(plan: &mut Plan, (node, traits): (Vec<u8>, KnownMetadata), at: Vec<u8>) {
    let aimed = shorthand::similar(MaskedFeatures::from_metadata(&traits), 0);
    (plan.outputs, plan.order) = (aimed.outputs, aimed.order);
    let other =
        Expr::call(Op::Not, [Expr::call(Op::And, [is(Column::Node, node), is(Column::Path, at)])]);
    plan.filter =
        Some(plan.filter.take().into_iter().fold(other, |a, b| Expr::call(Op::And, [a, b])));
}
