//! What an operator asks of the cluster itself: its status, invites, weights and removals.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use futures::future::join_all;

use super::Node;
use crate::members::{Change, Member, Roster, Token, Weight};
use crate::net::{MemberStatus, Members};
use crate::overlay;

/// How long a change waits to reach the peers that are up. It goes on spreading afterwards.
const SPREAD: Duration = Duration::from_secs(2);

impl Node {
    pub(super) async fn status(&self, settle: bool) -> Result<Members> {
        let settled = settle && self.spread().await;
        self.check_standing()?;
        Ok(self.list(&self.membership.view().roster, settled).await)
    }

    pub(super) fn invite(&self, uses: u32, valid: Duration) -> Result<String> {
        self.check_standing()?;
        ensure!(uses > 0, "an invite must have at least one use");
        let secret = self.change_invites(|invites| {
            invites.issue(uses, valid, SystemTime::now()).map_err(|reason| anyhow!(reason))
        })?;
        let cluster = self.membership.view().roster.cluster;
        Ok(Token { cluster, issuer: self.id, addresses: self.addresses(), secret }.reveal())
    }

    pub(super) async fn weigh(&self, name: &str, weight: Weight, dry_run: bool) -> Result<Members> {
        let node = self.member(name)?.id;
        self.change(Change::Weigh { node, weight }, dry_run).await
    }

    pub(super) async fn remove(&self, name: &str, dry_run: bool) -> Result<Members> {
        let node = self.member(name)?.id;
        let view = self.membership.view();
        let is_up = |peer| self.links.to(peer).trouble().is_none();
        ensure!(
            node != self.id || overlay::neighbours(&view.roster, self.id).any(is_up),
            "{name} is this node, and no other is up to hear of its removal; run this on another \
             member, or just stop glanced"
        );
        self.change(Change::Remove { node }, dry_run).await
    }

    fn member(&self, name: &str) -> Result<Member> {
        self.check_standing()?;
        self.membership.view().roster.named(name).cloned().map_err(|reason| anyhow!(reason))
    }

    async fn change(&self, change: Change, dry_run: bool) -> Result<Members> {
        let after = self.list(&self.membership.preview(&change)?, false).await;
        if dry_run {
            return Ok(after);
        }
        self.membership.sign(|_| Ok(vec![change]))?;
        let settled = tokio::time::timeout(SPREAD, self.spread()).await.unwrap_or(false);
        Ok(Members { settled, ..after })
    }

    async fn list(&self, roster: &Roster, settled: bool) -> Members {
        let status = |Member { id, name, weight, description }| async move {
            let trouble =
                if id == self.id { None } else { self.links.to(id).connection().await.err() };
            let roots = description.roots.iter().map(|root| root.path.clone()).collect();
            MemberStatus {
                name,
                id,
                trouble,
                weight,
                addresses: description.addresses.clone(),
                roots,
            }
        };
        let mut members = join_all(roster.members().cloned().map(status)).await;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Members { members, settled }
    }
}
