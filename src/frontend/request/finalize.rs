//! From the merged partial to the answer, or to the reason why there is none.

use anyhow::{Result, bail};

use super::QueryCommand;
use crate::frontend::output::escape_for_terminal;
use crate::query::{
    Answer, NodeReport, Partial, Plan, RouteHop, Source, drop_unchanged_rows, keep_growth_causes,
};

impl QueryCommand {
    /// With the route, if that was asked for.
    pub fn finalize(
        &self,
        mut partial: Partial,
        plan: &Plan,
        is_local: bool,
    ) -> Result<(Answer, Option<Vec<RouteHop>>)> {
        check_any_node_answered(&partial)?;
        check_paths_were_found(plan, &partial, is_local)?;
        let route = self.scope_args().explain.then(|| std::mem::take(&mut partial.route));
        let mut answer = Answer::new(partial, plan)?;
        match self {
            Self::Growth { by: None, depth, .. } => {
                keep_growth_causes(&mut answer, depth.is_none())
            }
            Self::Growth { .. } => drop_unchanged_rows(&mut answer.rows),
            _ => {}
        }
        Ok((answer, route))
    }
}

/// An answer that no node is in is none, and a zero would hide that.
fn check_any_node_answered(partial: &Partial) -> Result<()> {
    // One that read nothing in time did answer, and "at least 0" hides nothing.
    let has_answered = |report: &NodeReport| {
        !report.is_missing() || report.reason.as_deref() == Some(NodeReport::READ_NOTHING)
    };
    if partial.nodes.iter().any(has_answered) {
        return Ok(());
    }
    let reasons = partial.nodes.iter().map(|NodeReport { name, reason, .. }| {
        format!("{name}: {}", escape_for_terminal(reason.as_deref().unwrap_or_default().as_bytes()))
    });
    bail!("no node answered; {}", reasons.collect::<Vec<_>>().join("; "))
}

/// A path that nobody has is a slip, and a zero would hide it.
fn check_paths_were_found(plan: &Plan, partial: &Partial, is_local: bool) -> Result<()> {
    let mut paths = (0..).zip(&plan.paths);
    match paths.find(|(position, _)| !partial.paths_found.contains(position)) {
        None => Ok(()),
        Some((_, path)) if is_local => {
            bail!("{}: no such file or directory", escape_for_terminal(path))
        }
        Some((_, path)) if matches!(plan.source, Source::Growth(_)) => {
            bail!(
                "no node has {} now, or remembers it in that period; try a longer --since, or ask \
                 about its parent",
                escape_for_terminal(path)
            )
        }
        Some((_, path)) => bail!(
            "no node has {} within its roots, which `glance status` shows operators; a root does not \
             include what is excluded, nor the kernel's own file systems such as /proc",
            escape_for_terminal(path)
        ),
    }
}
