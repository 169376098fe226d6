//! Runs one plan to its answer, through this machine's node or directly on its file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio_util::sync::CancellationToken;

use crate::engine::executor::{Executor, QueryShare, escape_glob};
use crate::engine::walk::WalkControl;
use crate::frontend::cli::client::{connect_and_send, explain_rpc_error, unexpected_reply_error};
use crate::frontend::request::{check_any_node_answered, check_paths_were_found};
use crate::query::{Answer, PartialResult, Pattern, Plan, run_checking_account_lookups};
use crate::rpc::{RpcReply, RpcRequest};

const CANCELLED: &str = "the query was cancelled";

/// Whoever answers the browser's plans.
pub enum PlanRunner {
    Local(Box<Executor>),
    Cluster {
        state_dir: PathBuf,
        /// The values of `--node`.
        node_globs: Vec<String>,
        /// The values of `--exclude`.
        excluded_globs: Vec<Pattern>,
    },
}

impl PlanRunner {
    pub fn is_local(&self) -> bool {
        matches!(self, Self::Local(_))
    }

    /// Runs a plan that sorts or groups its rows, on these nodes or else on all that `--node` allows.
    /// `on_estimate` receives running estimates if the plan asks for them.
    pub fn run(
        &self,
        mut plan: Plan,
        nodes: &[String],
        cancellation: &CancellationToken,
        on_estimate: &dyn Fn(Answer),
    ) -> Result<Answer> {
        if let Self::Cluster { excluded_globs, .. } = self
            && !plan.source.yields_records()
        {
            plan.excluded_globs.extend(excluded_globs.iter().cloned());
        }
        plan.validate()?;
        let plan = Arc::new(plan);
        let pass_on_estimate = |estimate| {
            // An error in an estimate recurs in the final answer, and is reported there.
            if let Ok(answer) = Answer::running_estimate(estimate, &plan) {
                on_estimate(answer);
            }
        };
        let partial = match self {
            Self::Local(executor) => run_locally(executor, &plan, cancellation, &pass_on_estimate)?,
            Self::Cluster { state_dir, node_globs, .. } => {
                let to_glob = |name: &String| {
                    String::from_utf8_lossy(&escape_glob(name.as_bytes())).into_owned()
                };
                let nodes = if nodes.is_empty() {
                    node_globs.clone()
                } else {
                    nodes.iter().map(to_glob).collect()
                };
                let query = query_node(state_dir, &plan, nodes, &pass_on_estimate);
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                // Cancelling closes the connection, which ends the query on every node.
                runtime.block_on(cancellation.run_until_cancelled(query)).context(CANCELLED)??
            }
        };
        ensure!(!cancellation.is_cancelled(), CANCELLED);
        check_any_node_answered(&partial)?;
        // The several roots of a disk need not all be on each of the nodes that are asked.
        if plan.search_paths.len() == 1 || plan.source.yields_records() {
            check_paths_were_found(&plan, &partial, self.is_local())?;
        }
        Ok(Answer::new(partial, &plan)?)
    }
}

async fn query_node(
    state_dir: &Path,
    plan: &Arc<Plan>,
    nodes: Vec<String>,
    on_estimate: &dyn Fn(PartialResult),
) -> Result<PartialResult> {
    let request = RpcRequest::Query { plan: plan.clone(), nodes };
    let mut channel = connect_and_send(state_dir, request).await?;
    loop {
        let reply = channel.receiver.receive_reply(Some(plan)).await;
        match reply.map_err(|error| explain_rpc_error(state_dir, error))? {
            RpcReply::Heartbeat => {}
            RpcReply::InterimEstimate(estimate) => on_estimate(*estimate),
            RpcReply::FinalPartialAnswer(partial) => return Ok(*partial),
            RpcReply::Failed(reason) | RpcReply::DeclinedByThisNode(reason) => bail!(reason),
            _ => return Err(unexpected_reply_error()),
        }
    }
}

fn run_locally(
    executor: &Executor,
    plan: &Arc<Plan>,
    cancellation: &CancellationToken,
    on_estimate: &dyn Fn(PartialResult),
) -> Result<PartialResult> {
    let mut control = WalkControl {
        deadline: None,
        is_stopped: &|| cancellation.is_cancelled(),
        on_running_estimate: &mut |estimate| {
            on_estimate(estimate);
            true
        },
        // A plan that sorts or groups streams no rows.
        emit_rows: &mut |_| {},
    };
    let run = || executor.run(plan, &QueryShare::ALL, &mut control);
    Ok(run_checking_account_lookups(plan, &executor.node_name, run)?)
}
