//! Runs a plan over the objects in the store, presenting each object as if it were a regular file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures::TryStreamExt;

use super::reply_sink::ReplySink;
use crate::base::path;
use crate::cluster::membership::{Member, NodeId};
use crate::coordinator::error::{CoordinatorError, Result};
use crate::engine::walk::is_excluded;
use crate::query::{
    Collector, Entry, EntryKind, EvalInput, HardLinkCounting, InodeAttributes, NodeReport,
    PartialResult, Plan, QueryError,
};
use crate::rpc::RpcReply;
use crate::store::{ListedObject, Store};

/// Runs a plan over a listing of the whole store. The `node` column of an object names its first
/// replica, and the object is included only if that node is among `members`.
pub async fn query_all_objects(
    store: &Arc<Store>,
    local_id: NodeId,
    plan: Arc<Plan>,
    members: &[&Member],
    sink: ReplySink,
) -> Result<PartialResult> {
    if !plan.search_paths.is_empty() {
        return Err(CoordinatorError::PathGivenForObjects);
    }
    let node_names: BTreeMap<NodeId, &str> =
        members.iter().map(|member| (member.id, member.name.as_str())).collect();
    let layouts = store.cluster.layouts();
    let first_replica = |object: &ListedObject| {
        layouts.target_version()?.replica_nodes(object.key.placement_hash()).first().copied()
    };
    let deadline = plan.budget.timeout.map(|limit| Instant::now() + limit);
    let mut pages = store.client.list(Vec::new(), Vec::new());
    let mut collector = Collector::new(plan.clone(), None);
    let mut remaining_rows = plan.max_streamed_rows();
    let mut has_stopped_early = false;
    while remaining_rows > 0
        && let Some(page) = pages.try_next().await?
    {
        let is_past_deadline = deadline.is_some_and(|deadline| deadline <= Instant::now());
        if sink.stop.is_cancelled() || is_past_deadline {
            has_stopped_early = true;
            break;
        }
        for object in page {
            let node = first_replica(&object).unwrap_or(local_id);
            if let Some(node_name) = node_names.get(&node) {
                collect_if_matching(&object, node_name, &plan, &mut collector);
            }
        }
        if collector.partial_result_bytes() > PartialResult::MAX_MEMORY_BYTES {
            return Err(QueryError::MemoryLimitExceeded.into());
        }
        let mut rows = std::mem::take(&mut collector.unsent_rows);
        rows.truncate(remaining_rows as usize, plan.output_columns.len());
        remaining_rows -= rows.len() as u64;
        if !rows.is_empty() {
            // Sending fails only if the caller has disconnected, which also stops this loop.
            let _ = sink.updates.send(RpcReply::Rows(rows)).await;
        }
    }
    let mut partial = collector.take_partial(HardLinkCounting::Once);
    if has_stopped_early {
        partial.mark_stopped_early();
    }
    partial.add_node_report(NodeReport::for_answering_node(&store.cluster.node_name(local_id)));
    partial.cost.nodes_asked = layouts.live_storage_nodes().len() as u32;
    Ok(partial)
}

/// Runs a plan over the objects for which this node is the first replica. When every node does so,
/// each object is counted once.
pub fn query_primary_replica_objects(
    store: &Store,
    plan: &Arc<Plan>,
    node_name: &str,
) -> Result<PartialResult, QueryError> {
    let mut collector = Collector::new(plan.clone(), None);
    store
        .local_replica
        .for_each_primary_object(|object| {
            collect_if_matching(object, node_name, plan, &mut collector);
        })
        .map_err(|error| QueryError::Failed(error.to_string()))?;
    Ok(collector.take_partial(HardLinkCounting::Once))
}

fn collect_if_matching(
    object: &ListedObject,
    node_name: &str,
    plan: &Plan,
    collector: &mut Collector,
) {
    let size = object.size.unwrap_or(0);
    let modified_nanos = i128::from(object.modified) * 1000;
    let key = object.key.as_bytes();
    if is_excluded(&plan.excluded_globs, &path::join(b"/", key), b"/") {
        return;
    }
    let attributes = InodeAttributes {
        size,
        allocated_bytes: size,
        mtime: modified_nanos,
        ctime: modified_nanos,
        atime: modified_nanos,
        hard_link_count: 1,
        ..InodeAttributes::default()
    };
    let entry = Entry {
        node: node_name,
        path: key,
        name_offset: path::file_name_offset(key),
        depth_below_query_root: memchr::memchr_iter(b'/', key).count() as u32,
        kind: EntryKind::File,
        attributes: &attributes,
        matched_subqueries_mask: 0,
    };
    if plan.filter.iter().all(|filter| filter.is_true_for(EvalInput::Entry(&entry))) {
        collector.add_entry(&entry);
    }
}
