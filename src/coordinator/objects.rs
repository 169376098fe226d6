//! Queries of stored objects.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use futures::TryStreamExt;

use super::reply_sink::ReplySink;
use crate::base::path;
use crate::cluster::membership::Member;
use crate::daemon::Node;
use crate::query::{
    Collector, Entry, EntryKind, EvalInput, HardLinkCharging, InodeAttributes, NodeReport, Partial,
    Plan, QueryError,
};
use crate::rpc::RpcReply;
use crate::store::{ListedObject, Store};

impl Node {
    /// An object's `node` is its first holder, and it counts if that is among the `members`.
    pub async fn query_objects(
        &self,
        plan: Arc<Plan>,
        members: &[&Member],
        outlet: ReplySink,
    ) -> Result<Partial> {
        ensure!(plan.caller.is_none(), "{} may use the store; use sudo", crate::daemon::OPERATORS);
        ensure!(plan.paths.is_empty(), "objects have no PATH; write WHERE path LIKE 'bucket/%'");
        let names: BTreeMap<_, _> =
            members.iter().map(|member| (member.id, &*member.name)).collect();
        let (layouts, mut pages) = (self.store.layouts(), self.store.list(Vec::new(), Vec::new()));
        let (mut collector, mut room) =
            (Collector::new(plan.clone(), None), plan.max_streamed_rows());
        let mut is_cut_short = false;
        let deadline = plan.budget.timeout.map(|limit| std::time::Instant::now() + limit);
        while room > 0
            && let Some(page) = pages.try_next().await.map_err(|reason| anyhow!(reason))?
        {
            if outlet.stop.is_cancelled()
                || deadline.is_some_and(|end| end <= std::time::Instant::now())
            {
                is_cut_short = true;
                break;
            }
            for listed in page {
                let holders = layouts
                    .target()
                    .map(|target| target.replicas(listed.key.placement_hash()))
                    .unwrap_or_default();
                let Some(node) = names.get(holders.first().unwrap_or(&self.id)) else { continue };
                collect(&listed, node, &plan, &mut collector);
            }
            ensure!(collector.memory_bytes() <= Partial::MAX_MEMORY_BYTES, QueryError::TooLarge);
            let mut rows = std::mem::take(&mut collector.rows);
            rows.truncate(room as usize, plan.outputs.len());
            room -= rows.len() as u64;
            if !rows.is_empty() {
                let _gone_if_failed = outlet.updates.send(RpcReply::Rows(rows)).await;
            }
        }
        let mut partial = collector.take_partial(HardLinkCharging::Once);
        if is_cut_short {
            partial.mark_stopped_early();
        }
        partial.add_report(NodeReport::answered(&self.store.node_name(self.id)));
        partial.cost.nodes_asked = layouts.nodes().len() as u32;
        Ok(partial)
    }
}

/// Runs a plan over the objects that this node is the first holder of.
pub fn own(store: &Store, plan: &Arc<Plan>, node: &str) -> Result<Partial, QueryError> {
    let mut collector = Collector::new(plan.clone(), None);
    store
        .for_each_primary_object(|listed| collect(listed, node, plan, &mut collector))
        .map_err(QueryError::Failed)?;
    Ok(collector.take_partial(HardLinkCharging::Once))
}

fn collect(listed: &ListedObject, node: &str, plan: &Plan, collector: &mut Collector) {
    let (size, time, key) =
        (listed.size.unwrap_or(0), i128::from(listed.modified) * 1000, listed.key.as_bytes());
    let attributes = &InodeAttributes {
        size,
        allocated: size,
        mtime: time,
        ctime: time,
        atime: time,
        links: 1,
        ..InodeAttributes::default()
    };
    let (name_offset, depth) =
        (path::name_offset(key), memchr::memchr_iter(b'/', key).count() as u32);
    let entry = Entry {
        node,
        path: key,
        name_offset,
        depth,
        kind: EntryKind::File,
        attributes,
        exists_matches: 0,
    };
    if plan.filter.iter().all(|filter| filter.is_true_for(EvalInput::Entry(&entry))) {
        collector.add(&entry);
    }
}
