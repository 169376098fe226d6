//! Runs a search in XML documents: it finds the candidate files by name, and then reads each one.

use std::sync::Arc;

use super::entries;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::WalkControl;
use crate::engine::xml;
use crate::query::{PartialResult, Plan, QueryError, XmlElementsSource};

/// Returns this machine's partial result for a search in XML documents.
pub fn run(
    executor: &Executor,
    source: &XmlElementsSource,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    // Documents are read only in the roots that have opted in, and not in mounts below those.
    let mut restricted = Executor { refuses_mounts_below_roots: true, ..executor.clone() };
    if let Some(roots) = &mut restricted.roots {
        roots.retain(|root| executor.xml_enabled_root_paths.contains(&root.path));
    }
    let viewer = executor.operator_policy.viewer_unless_operator(plan.unprivileged_caller.as_ref());
    let find_candidates = |candidates: &Arc<Plan>, control: &mut WalkControl<'_>| {
        entries::run(&restricted, candidates, share, control)
    };
    xml::search_xml_files(
        plan,
        &source.element_path_pattern,
        &executor.node_name,
        viewer.as_ref(),
        control,
        find_candidates,
    )
}
