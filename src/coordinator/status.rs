//! Collects the status of every member for `glance status`. The request travels along the
//! hierarchy as a query does, and each node returns its own status with those of its subtree.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all};
use tracing::debug;

use super::fan_out::without_unaddressable_nodes;
use super::shared_hierarchy::SharedHierarchy;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{Member, NodeId, Roster};
use crate::rpc::client::{call_unary, unexpected_reply_error};
use crate::rpc::connections::{ClusterHandle, NodeRemoved, sync_with_connected_peers};
use crate::rpc::{
    ClusterStatus, MemberStatus, NodeStatus, RpcError, RpcReply, RpcRequest, StatusOptions,
};

/// How long one status request waits for each of a node's roots, catalogs, summaries and hierarchy
/// links to *settle*, which means to have no pending work.
pub const SETTLE_TIMEOUT: Duration = Duration::from_secs(1);

/// Reports the state of this node's indexes and store, which the coordinator does not own.
pub trait LocalStatusSource: Send + Sync {
    /// Returns this node's status, apart from its place in the hierarchy. If `options.settle` is
    /// true, it first waits briefly for pending work to finish.
    fn local_status(&self, options: StatusOptions) -> BoxFuture<'_, NodeStatus>;
}

/// Gathers node statuses, both for this node's users and on behalf of peers.
pub struct StatusCollector {
    pub peers: ClusterHandle,
    pub hierarchy: Arc<SharedHierarchy>,
    pub local: Box<dyn LocalStatusSource>,
    /// How many more times the statuses must be collected and show no pending work, after the first
    /// time that they do. A change to a summary travels one link further each time.
    pub settle_confirmation_rounds: u32,
}

impl StatusCollector {
    /// Returns the status of every member. If `options.settle` is true, each node first waits
    /// briefly for its pending work to finish.
    pub async fn cluster_status(
        &self,
        options: StatusOptions,
    ) -> Result<ClusterStatus, NodeRemoved> {
        if options.settle {
            sync_with_connected_peers(&self.peers).await;
        }
        self.peers.ensure_not_removed()?;
        let roster = self.peers.membership.roster();
        let mut status = self.collect_cluster_status_once(&roster, options).await;
        for _round in 0..self.settle_confirmation_rounds {
            if !status.is_settled || status.members.len() <= 1 {
                break;
            }
            let previous_parents = parents_of_members(&status);
            status = self.collect_cluster_status_once(&roster, options).await;
            // A node that changes its parent creates new work for nodes that have already replied.
            status.is_settled &= parents_of_members(&status) == previous_parents;
        }
        self.peers.ensure_not_removed()?;
        Ok(status)
    }

    /// Returns whether any member other than this node answers a status request.
    pub async fn is_any_peer_up(&self) -> bool {
        let cluster = self
            .collect_cluster_status_once(&self.peers.membership.roster(), StatusOptions::default())
            .await;
        let mut statuses = cluster.members.iter().map(|member| &member.status);
        statuses.any(|status| status.id != self.peers.local_id && status.down_reason.is_none())
    }

    async fn collect_cluster_status_once(
        &self,
        roster: &Roster,
        options: StatusOptions,
    ) -> ClusterStatus {
        let all_members = roster.members().map(|member| member.id).collect();
        let sub_query = SubQuery::initial(self.peers.local_id, all_members);
        let statuses = self.collect_statuses(sub_query, options).await;
        let is_settled =
            statuses.iter().filter(|status| status.down_reason.is_none()).all(|status| {
                status.catalog_health.has_caught_up
                    && status.member_log_digest == roster.member_log_digest
            });
        let mut members: Vec<MemberStatus> = statuses
            .into_iter()
            .filter_map(|status| Some(to_member_status(roster.get(status.id)?, status)))
            .collect();
        members.sort_by(|left, right| left.name.cmp(&right.name));
        ClusterStatus { members, is_settled }
    }

    /// Returns the statuses of the nodes that `sub_query` makes this node responsible for.
    ///
    /// If `options.settle` is true, the order follows summaries on their way up the hierarchy. This
    /// node waits for its children, then for its parent to have all its updates, and then calls the
    /// rest.
    pub async fn collect_statuses(
        &self,
        sub_query: SubQuery,
        options: StatusOptions,
    ) -> Vec<NodeStatus> {
        let local_id = self.peers.local_id;
        debug!(node_count = sub_query.nodes.len(), "collecting statuses");
        let includes_self = sub_query.nodes.contains(&local_id);
        let sub_query = without_unaddressable_nodes(&self.peers, sub_query);
        let (first_calls, later_calls): (Vec<_>, Vec<_>) = {
            let hierarchy = self.hierarchy.lock();
            let onward = hierarchy.route_sub_query(&sub_query, None, Instant::now()).sub_queries;
            onward
                .into_iter()
                .filter(|onward| onward.to != local_id)
                .partition(|onward| !options.settle || hierarchy.has_child(onward.to))
        };
        let (mut own, mut statuses) = tokio::join!(
            self.local.local_status(options),
            self.call_subtrees_with_retries(first_calls, options)
        );
        if options.settle && own.catalog_health.has_caught_up {
            self.hierarchy
                .update_and_wake_driver(|hierarchy, now| hierarchy.skip_parent_search_backoff(now));
            own.catalog_health.has_caught_up =
                self.hierarchy.wait_until(SETTLE_TIMEOUT, |hierarchy| hierarchy.is_settled()).await;
        }
        statuses.extend(self.call_subtrees_with_retries(later_calls, options).await);
        if includes_self {
            let hierarchy = self.hierarchy.lock();
            let (own_bytes, held_bytes) = hierarchy.local_and_neighbour_summary_bytes();
            own.parent_and_closeness = hierarchy.parent_and_closeness();
            own.summary_bytes = (own_bytes + held_bytes) as u64;
            statuses.push(own);
        }
        statuses
    }

    /// Calls each subtree, and then directly calls any node that the subtree's reply left out.
    async fn call_subtrees_with_retries(
        &self,
        sub_queries: Vec<SubQuery>,
        options: StatusOptions,
    ) -> Vec<NodeStatus> {
        let call_with_retries = async |sub_query: SubQuery| {
            let mut statuses = self.fetch_subtree_statuses(&sub_query, options).await;
            let reported: HashSet<_> = statuses.iter().map(|status| status.id).collect();
            let retries = sub_query.retries_for_unanswered_nodes(|node| reported.contains(&node));
            let retried =
                join_all(retries.iter().map(|retry| self.fetch_subtree_statuses(retry, options)));
            statuses.extend(retried.await.concat());
            statuses
        };
        join_all(sub_queries.into_iter().map(call_with_retries)).await.concat()
    }

    async fn fetch_subtree_statuses(
        &self,
        sub_query: &SubQuery,
        options: StatusOptions,
    ) -> Vec<NodeStatus> {
        match self.request_statuses(sub_query, options).await {
            Ok(mut statuses) => {
                // The peer may report only on the nodes that it was asked about, and on each once.
                let mut expected: HashSet<_> = sub_query.nodes.iter().collect();
                statuses.retain(|status| expected.remove(&status.id));
                statuses
            }
            Err(error) if sub_query.is_for_recipient_only() => {
                vec![NodeStatus::without_details(sub_query.to, Some(error.to_string()))]
            }
            // The nodes of the subtree are called directly next, and each then gets its own reason.
            Err(_) => Vec::new(),
        }
    }

    async fn request_statuses(
        &self,
        sub_query: &SubQuery,
        options: StatusOptions,
    ) -> Result<Vec<NodeStatus>, RpcError> {
        let request = || RpcRequest::node_status(sub_query.clone(), options);
        match call_unary(&self.peers, sub_query.to, request).await? {
            RpcReply::NodeStatuses(statuses) => Ok(statuses),
            _ => Err(unexpected_reply_error()),
        }
    }
}

fn to_member_status(member: &Member, mut status: NodeStatus) -> MemberStatus {
    // The version comes from the roster, so that it is also known for a node that is down.
    status.software = Some(member.description.software.clone());
    MemberStatus {
        name: member.name.clone(),
        weight: member.weight,
        addresses: member.description.addresses.clone(),
        root_directories: member.description.roots.iter().map(|root| root.path.clone()).collect(),
        status,
    }
}

fn parents_of_members(cluster: &ClusterStatus) -> Vec<Option<NodeId>> {
    let parent_of =
        |member: &MemberStatus| member.status.parent_and_closeness.map(|(parent, _)| parent);
    cluster.members.iter().map(parent_of).collect()
}
