//! What an operator asks of the cluster itself: its status, and invites.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};

use super::Node;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{InviteToken, Member, Roster};
use crate::rpc::{ClusterStatus, MemberStatus, NodeStatus};

impl Node {
    /// One who is no operator gets no path, count, progress or similarity, which could tell of
    /// private directories.
    pub(super) async fn status(&self, settle: bool, is_operator: bool) -> Result<ClusterStatus> {
        if settle {
            self.spread().await;
        }
        self.check_standing()?;
        let roster = self.membership.view().roster.clone();
        let mut list = self.list(&roster, settle).await;
        // Changes travel one link further in each round, and a move unsettles those already called.
        for _ in 0..self.config.overlay.horizon.unwrap_or(1) {
            if list.is_settled && list.members.len() > 1 {
                let before = std::mem::replace(&mut list, self.list(&roster, settle).await);
                let parent = |member: &MemberStatus| member.status.parent.map(|(node, _)| node);
                list.is_settled &=
                    list.members.iter().map(parent).eq(before.members.iter().map(parent));
            }
        }
        self.check_standing()?;
        for MemberStatus { roots, status: presence, .. } in
            list.members.iter_mut().filter(|_| !is_operator)
        {
            let parent = presence.parent.map(|(node, _)| (node, f32::NAN));
            let bare = NodeStatus::without_details(presence.id, presence.down_reason.take());
            (*roots, *presence) = (Vec::new(), NodeStatus { parent, ..bare });
        }
        Ok(list)
    }

    pub(super) fn invite(&self, uses: u32, valid: Duration) -> Result<String> {
        self.check_standing()?;
        ensure!(uses > 0, "an invite must have at least one use");
        let now = SystemTime::now();
        let secret = self.change_invites(|invites| {
            invites.issue(uses, valid, now).map_err(|reason| anyhow!(reason))
        })?;
        let cluster = self.membership.view().roster.cluster;
        let expires = now.checked_add(valid);
        Ok(InviteToken { cluster, issuer: self.id, addresses: self.addresses(), secret, expires }
            .to_secret_string())
    }

    pub(super) async fn is_another_up(&self) -> bool {
        let list = self.list(&self.membership.view().roster, false).await;
        list.members.iter().any(|it| it.status.id != self.id && it.status.down_reason.is_none())
    }

    async fn list(&self, roster: &Roster, settle: bool) -> ClusterStatus {
        let errand = SubQuery::initial(self.id, roster.members().map(|member| member.id).collect());
        let roll = self.call_roll(errand, settle).await;
        let mut up = roll.iter().filter(|presence| presence.down_reason.is_none());
        let settled = up.all(|it| it.health.is_settled && it.member_log_digest == roster.digest);
        let status = |presence: NodeStatus| {
            let Member { name, weight, description, .. } = roster.get(presence.id)?;
            let roots = description.roots.iter().map(|root| root.path.clone()).collect();
            let addresses = description.addresses.clone();
            Some(MemberStatus {
                name: name.clone(),
                weight: *weight,
                addresses,
                roots,
                status: presence,
            })
        };
        let mut members: Vec<_> = roll.into_iter().filter_map(status).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        ClusterStatus { members, is_settled: settled }
    }
}
