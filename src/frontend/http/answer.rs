//! Runs a query from the HTTP API with its user's permissions, and streams the response. The body is
//! the same JSON that the command line prints with `--json`.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::error::ApiError;
use super::parameters::ApiQuery;
use super::similar::use_cluster_file_as_reference;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::{ColumnHeading, Footer, Printer};
use crate::query::Answer;
use crate::rpc::{RpcReply, RpcRequest};

pub const JSON: &str = "application/json";
/// A client that accepts this media type gets a whole answer on each line. Every line but the last is
/// a running estimate.
pub const JSON_LINES: &str = "application/x-ndjson";

/// Starts the query, and returns a response whose body is streamed while the query runs.
///
/// An error before the first byte becomes an HTTP error status. A later error cuts the JSON short or,
/// with JSON lines, becomes the last line.
pub async fn respond(
    node: NodeHandle,
    user: LocalUser,
    query: ApiQuery,
    is_json_lines: bool,
) -> Result<Response, ApiError> {
    let (sender, mut chunks) = mpsc::channel(2);
    tokio::spawn(async move {
        let body = BodySender { chunks: &sender, is_json_lines };
        tokio::select! {
            result = run_and_send(&node, user, query, body) => {
                if let Err(error) = result {
                    // Sending only fails if the client has gone.
                    let _ = sender.send(Err(error)).await;
                }
            }
            // The client has gone, so the query is cancelled.
            () = sender.closed() => {}
        }
    });
    let first = chunks.recv().await.transpose().map_err(ApiError::bad_request)?;
    let rest = stream::poll_fn(move |context| chunks.poll_recv(context));
    let rest = rest.map(move |chunk| match chunk {
        Err(error) if is_json_lines => {
            Ok(format!("\n{}\n", json!({"error": format!("{error:#}")})).into())
        }
        other => other,
    });
    let body = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
    let content_type = if is_json_lines { JSON_LINES } else { JSON };
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

/// Passes chunks of JSON from the task that runs a query to the body of its response.
struct BodySender<'a> {
    chunks: &'a mpsc::Sender<Result<Vec<u8>>>,
    is_json_lines: bool,
}

impl BodySender<'_> {
    /// Sends what the printer has written since the last call, and empties its buffer.
    async fn send_printed(&self, printer: &mut Printer<Vec<u8>>) {
        let mut chunk = std::mem::take(&mut printer.out);
        if self.is_json_lines {
            // The printer spreads an answer over many lines, and only the last newline may stay.
            let ends_answer = chunk.ends_with(b"\n}\n");
            chunk.retain(|&byte| byte != b'\n');
            if ends_answer {
                chunk.push(b'\n');
            }
        }
        // Sending only fails if the client has gone, and then the query is cancelled anyway.
        let _ = self.chunks.send(Ok(chunk)).await;
    }
}

async fn run_and_send(
    node: &NodeHandle,
    user: LocalUser,
    query: ApiQuery,
    body: BodySender<'_>,
) -> Result<()> {
    let ApiQuery { command, nodes, now, reference_file } = query;
    let started_at = Instant::now();
    let (mut plan, mut hints) = block_in_place(|| command.plan_with_hints(&now))?;
    if let Some(file) = reference_file {
        use_cluster_file_as_reference(&mut plan, file, node, user.clone()).await?;
    }
    plan.budget.wants_progress = body.is_json_lines && plan.has_running_estimate();
    let plan = Arc::new(plan);
    let mut printer = Printer::json(ColumnHeading::for_plan(&plan));
    printer.rows_to_skip = plan.offset as usize;
    let mut channel =
        node.send_request(user, RpcRequest::Query { plan: plan.clone(), nodes }).await?;
    let partial = loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) => {
                hints.retain(|hint| !hint.is_for_empty_answer);
                printer.print_batch(&rows)?;
                body.send_printed(&mut printer).await;
            }
            RpcReply::Estimate(estimate) if plan.budget.wants_progress => {
                // An error in an estimate recurs in the final answer, and is reported there.
                let Ok(answer) = block_in_place(|| Answer::running_estimate(*estimate, &plan))
                else {
                    continue;
                };
                let footer = Footer::new(&answer, &plan, started_at, &now);
                let mut estimate_printer = Printer::json(ColumnHeading::for_plan(&plan));
                estimate_printer.write_last_rows(&answer.rows, Some(&footer))?;
                body.send_printed(&mut estimate_printer).await;
            }
            RpcReply::Partial(partial) => break *partial,
            RpcReply::Failed(reason) | RpcReply::Declined(reason) => bail!(reason),
            _ => {}
        }
    };
    block_in_place(|| {
        let is_local = false;
        let (answer, route) = command.finalize(partial, &plan, is_local)?;
        if !answer.rows.is_empty() {
            hints.retain(|hint| !hint.is_for_empty_answer);
        }
        let footer = Footer {
            route: route.as_deref(),
            hints: hints.into_iter().map(|hint| hint.text).collect(),
            ..Footer::new(&answer, &plan, started_at, &now)
        };
        printer.write_last_rows(&answer.rows, Some(&footer))
    })?;
    body.send_printed(&mut printer).await;
    Ok(())
}
