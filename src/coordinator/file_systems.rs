//! Runs a plan over records about the nodes' disks, and counts each shared file system once.

use std::sync::Arc;

use super::error::Result;
use super::fan_out::{FanOut, QueryRouter, SharesByNode};
use super::reply_sink::ReplySink;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{Member, Roster};
use crate::query::{PartialResult, Plan};

pub async fn query_records(
    router: &Arc<QueryRouter>,
    plan: Arc<Plan>,
    roster: &Roster,
    members: &[&Member],
    sink: ReplySink,
) -> Result<PartialResult> {
    let ids = members.iter().map(|member| member.id).collect();
    let routed = SubQuery::initial(router.peers.local_id, ids);
    let fan_out = FanOut::new(router, roster, plan.clone(), sink, 0);
    let shares = SharesByNode::default();
    fan_out.run(PartialResult::new(&plan), &routed, Vec::new(), &shares, |_| Vec::new()).await
}
