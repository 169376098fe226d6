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
use super::similar::rank_by_similarity_to_file;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::{ColumnHeading, Footer, Printer};
use crate::query::Answer;
use crate::rpc::{RpcReply, RpcRequest};

pub const JSON_MEDIA_TYPE: &str = "application/json";
/// A client that accepts this media type gets a whole answer on each line. Every line but the last is
/// a running estimate.
pub const JSON_LINES_MEDIA_TYPE: &str = "application/x-ndjson";

/// Starts the query, and returns a response whose body is streamed while the query runs.
///
/// An error before the first byte becomes an HTTP error status. A later error cuts the JSON short or,
/// with JSON lines, becomes the last line.
pub async fn start_streaming_query_response(
    node: NodeHandle,
    user: LocalUser,
    query: ApiQuery,
    is_json_lines: bool,
) -> Result<Response, ApiError> {
    let (sender, mut chunks) = mpsc::channel(2);
    tokio::spawn(async move {
        let body = BodySender { chunk_sender: &sender, is_json_lines };
        tokio::select! {
            result = run_query_and_stream_json(&node, user, query, body) => {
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
    let content_type = if is_json_lines { JSON_LINES_MEDIA_TYPE } else { JSON_MEDIA_TYPE };
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

/// Passes chunks of JSON from the task that runs a query to the body of its response.
struct BodySender<'a> {
    chunk_sender: &'a mpsc::Sender<Result<Vec<u8>>>,
    is_json_lines: bool,
}

impl BodySender<'_> {
    /// Sends what the printer has written since the last call, and empties its buffer.
    async fn drain_printer_into_body(&self, printer: &mut Printer<Vec<u8>>) {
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
        let _ = self.chunk_sender.send(Ok(chunk)).await;
    }
}

async fn run_query_and_stream_json(
    node: &NodeHandle,
    user: LocalUser,
    query: ApiQuery,
    body: BodySender<'_>,
) -> Result<()> {
    let ApiQuery {
        command,
        node_name_globs: nodes,
        request_time: now,
        similarity_reference_file: reference_file,
    } = query;
    let started_at = Instant::now();
    let (mut plan, mut hints) = block_in_place(|| command.to_plan_with_mistake_hints(&now))?;
    if let Some(file) = reference_file {
        rank_by_similarity_to_file(&mut plan, file, node, user.clone()).await?;
    }
    plan.budget.wants_running_estimates = body.is_json_lines && plan.supports_running_estimates();
    let plan = Arc::new(plan);
    let mut printer = Printer::in_memory_json(ColumnHeading::for_plan(&plan));
    printer.rows_to_skip = plan.offset as usize;
    let mut channel =
        node.send_request(user, RpcRequest::Query { plan: plan.clone(), nodes }).await?;
    let partial = loop {
        match channel.receiver.receive_reply(Some(&plan)).await? {
            RpcReply::Rows(rows) => {
                hints.retain(|hint| !hint.is_shown_only_if_no_rows);
                printer.print_batch(&rows)?;
                body.drain_printer_into_body(&mut printer).await;
            }
            RpcReply::InterimEstimate(estimate) if plan.budget.wants_running_estimates => {
                // An error in an estimate recurs in the final answer, and is reported there.
                let Ok(answer) = block_in_place(|| Answer::running_estimate(*estimate, &plan))
                else {
                    continue;
                };
                let footer = Footer::new(&answer, &plan, started_at, &now);
                let mut estimate_printer = Printer::in_memory_json(ColumnHeading::for_plan(&plan));
                estimate_printer.write_rows_and_end_output(&answer.rows, Some(&footer))?;
                body.drain_printer_into_body(&mut estimate_printer).await;
            }
            RpcReply::FinalPartialAnswer(partial) => break *partial,
            RpcReply::Failed(reason) | RpcReply::DeclinedByThisNode(reason) => bail!(reason),
            _ => {}
        }
    };
    block_in_place(|| {
        let is_local = false;
        let (answer, route) = command.build_final_answer(partial, &plan, is_local)?;
        if !answer.rows.is_empty() {
            hints.retain(|hint| !hint.is_shown_only_if_no_rows);
        }
        let footer = Footer {
            fan_out_hops: route.as_deref(),
            query_mistake_hints: hints.into_iter().map(|hint| hint.text).collect(),
            ..Footer::new(&answer, &plan, started_at, &now)
        };
        printer.write_rows_and_end_output(&answer.rows, Some(&footer))
    })?;
    body.drain_printer_into_body(&mut printer).await;
    Ok(())
}
