//! Asks each node how it is doing, through the hierarchy.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures::future::join_all;

use crate::cluster::hierarchy::SubQuery;
use crate::daemon::Node;
use crate::rpc::client::{Call, out_of_turn};
use crate::rpc::{NodeStatus, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT};
use crate::store::StoreUsage;

/// How long one call waits for each of a node's catalogs, summaries and links to settle.
const SETTLE: Duration = Duration::from_secs(1);

impl Node {
    /// With `settle`, changes are followed upwards: a node waits for its children, then for its
    /// parent to hold all that it has, and only then calls the rest.
    pub async fn call_roll(&self, errand: SubQuery, settle: bool) -> Vec<NodeStatus> {
        let is_called = errand.nodes.contains(&self.id);
        let errand = self.within_reach(errand);
        let (below, beyond): (Vec<_>, Vec<_>) = {
            let overlay = self.overlay.read();
            let errands = overlay.route(&errand, None, Instant::now()).sub_queries.into_iter();
            errands
                .filter(|it| it.to != self.id)
                .partition(|it| !settle || overlay.has_child(it.to))
        };
        let (mut own, mut roll) =
            tokio::join!(self.presence(settle), self.call_each(below, settle));
        if settle && own.health.is_settled {
            self.overlay.change(|overlay, now| overlay.skip_backoff(now));
            own.health.is_settled = self.overlay.wait_for(SETTLE, |it| it.is_settled()).await;
        }
        roll.extend(self.call_each(beyond, settle).await);
        let overlay = self.overlay.read();
        let (own_bytes, held_bytes) = overlay.summary_bytes();
        (own.parent, own.summary_bytes) = (overlay.parent(), (own_bytes + held_bytes) as u64);
        roll.extend(is_called.then_some(own));
        roll
    }

    async fn presence(&self, settle: bool) -> NodeStatus {
        let are_roots_settled = !settle || self.settle_roots(SETTLE).await;
        let (scope, scribes) = (self.scope.lock().clone(), self.scribes.clone());
        let mut presence = NodeStatus::without_details(self.id, None);
        let look = tokio::task::spawn_blocking(move || {
            let mut health = scope.catalogs.health(settle.then_some(SETTLE));
            let progress = scribes.health((settle && health.is_settled).then_some(SETTLE));
            health.is_settled &= progress.is_settled && scope.shards.wait_until_current(SETTLE);
            health.warnings.extend(progress.warnings);
            (health, progress.state.into())
        });
        (presence.health, presence.summary_state) = look.await.unwrap_or_default();
        let StoreUsage { blocks, bytes, activity, warnings: troubles, is_settled, .. } =
            self.store.usage();
        (presence.blocks, presence.stored_bytes, presence.resync_state) = (blocks, bytes, activity);
        presence.disks = self.store.disks.reports();
        presence.health.is_settled &= is_settled && are_roots_settled;
        presence.health.warnings.extend(troubles);
        NodeStatus { member_log_digest: self.membership.view().roster.digest, ..presence }
    }

    async fn call_each(&self, errands: Vec<SubQuery>, settle: bool) -> Vec<NodeStatus> {
        let call = async |errand: SubQuery| {
            let mut roll = self.call_branch(&errand, settle).await;
            let heard: HashSet<_> = roll.iter().map(|presence| presence.id).collect();
            let left = errand.direct_retries(|node| heard.contains(&node));
            roll.extend(
                join_all(left.iter().map(|it| self.call_branch(it, settle))).await.concat(),
            );
            roll
        };
        join_all(errands.into_iter().map(call)).await.concat()
    }

    async fn call_branch(&self, errand: &SubQuery, settle: bool) -> Vec<NodeStatus> {
        let request = || RpcRequest::NodeStatus { sub_query: errand.clone(), settle };
        let ask = async {
            let Call { mut channel, first: mut reply, _link } =
                self.call(errand.to, request, None, SILENCE_TIMEOUT).await?;
            loop {
                match reply {
                    RpcReply::Heartbeat => reply = channel.receiver.receive_reply(None).await?,
                    RpcReply::NodeStatuses(roll) => return Ok(roll),
                    RpcReply::Declined(reason) => return Err(RpcError::Failed(reason)),
                    _ => return Err(out_of_turn()),
                }
            }
        };
        match ask.await {
            Ok(mut roll) => {
                let mut awaited: HashSet<_> = errand.nodes.iter().collect();
                roll.retain(|presence| awaited.remove(&presence.id));
                roll
            }
            Err(error) if errand.is_direct() => {
                vec![NodeStatus::without_details(errand.to, Some(error.to_string()))]
            }
            Err(_) => Vec::new(),
        }
    }
}
