//! Runs a query from the HTTP API with its user's permissions, and streams the response. The body is
//! the same JSON that the command line prints with `--json`.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use tokio::task::block_in_place;

use super::parameters::ApiQuery;
use super::reply_options::ReplyOptions;
use super::similar::{rank_by_similarity_to_file, reference_described_by_like};
use super::streamed_body::BodySender;
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::output::{ColumnHeading, Footer, Printer};
use crate::frontend::request::similar::{EXPLANATION_COLUMNS, add_similarity_explanation_cell};
use crate::query::{Answer, ValueType, shorthand};
use crate::rpc::{RpcReply, RpcRequest};

/// Runs the query, and sends its running estimates, its rows and its final answer to `body`.
pub async fn run_query_and_stream_json(
    node: NodeHandle,
    user: LocalUser,
    query: ApiQuery,
    options: ReplyOptions,
    body: BodySender,
) -> Result<()> {
    let ApiQuery {
        command,
        node_name_globs: nodes,
        request_time: now,
        similarity_reference_file: reference_file,
    } = query;
    let started_at = Instant::now();
    let (mut plan, mut hints) = block_in_place(|| command.to_plan_with_mistake_hints(&now))?;
    let similarity_reference = match reference_file {
        Some(file) => Some(rank_by_similarity_to_file(&mut plan, file, &node, &user).await?),
        None => block_in_place(|| reference_described_by_like(&command, &now))?,
    };
    let explained_reference = similarity_reference.filter(|_| options.explains_similarity);
    let mut headings = ColumnHeading::for_plan(&plan);
    if explained_reference.is_some() {
        plan.output_columns.extend(shorthand::output_columns(EXPLANATION_COLUMNS));
        headings.push(ColumnHeading::new("why", ValueType::Text));
    }
    if let Some(max_rows) = options.max_rows {
        plan.limit = Some(plan.limit.map_or(max_rows, |limit| limit.min(max_rows)));
    }
    plan.budget.wants_running_estimates = options.body_format.is_json_lines
        && explained_reference.is_none()
        && plan.supports_running_estimates();
    let plan = Arc::new(plan);
    let mut printer = Printer::in_memory_json(headings.clone());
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
                let mut estimate_printer = Printer::in_memory_json(headings.clone());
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
        let (mut answer, route) = command.build_final_answer(partial, &plan, is_local)?;
        if let Some(reference) = &explained_reference {
            for row in &mut answer.rows {
                add_similarity_explanation_cell(row, reference);
            }
        }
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
