//! What an operator asks of the cluster itself: its status, invites, weights and removals.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use futures::future::join_all;

use super::Node;
use crate::catalog::Health;
use crate::members::{Change, Member, NodeId, Roster, Token, Weight};
use crate::net::{MemberStatus, Members, Protocol, Reply, Request};
use crate::overlay;

/// How long a change waits to reach the peers that are up. It goes on spreading afterwards.
const SPREAD: Duration = Duration::from_secs(2);

/// How long one call waits for catalogs to be current.
const SETTLE: Duration = Duration::from_secs(1);

impl Node {
    /// One who is no operator gets no path, count or progress, which could tell of private directories.
    pub(super) async fn status(&self, settle: bool, is_operator: bool) -> Result<Members> {
        let agree = settle && self.spread().await;
        self.check_standing()?;
        let mut members = self.list(&self.membership.view().roster, false).await.members;
        let up = members.iter_mut().filter(|member| member.trouble.is_none());
        let settled = join_all(up.map(|member| async {
            let health = self.health_of(member.id, settle).await.unwrap_or_default();
            member.health = health.clone();
            health.is_settled
        }));
        let settled = settled.await.into_iter().all(|is_settled| is_settled) && agree;
        for member in members.iter_mut().filter(|_| !is_operator) {
            (member.roots, member.health) = Default::default();
        }
        Ok(Members { members, settled })
    }

    pub(super) async fn health(&self, settle: bool) -> Health {
        let catalogs = self.scope.lock().catalogs.clone();
        let health = tokio::task::spawn_blocking(move || catalogs.health(settle.then_some(SETTLE)));
        health.await.unwrap_or_default()
    }

    async fn health_of(&self, node: NodeId, settle: bool) -> Option<Health> {
        if node == self.id {
            return Some(self.health(settle).await);
        }
        let ask = async {
            let link = self.links.to(node);
            let _stream = link.query_streams.acquire().await;
            let mut channel = link.connection().await.ok()?.open(Protocol::Query).await.ok()?;
            channel.sender.request(Request::Health { settle }).await.ok()?;
            loop {
                if let Reply::Health(health) = channel.receiver.reply(None).await.ok()? {
                    return Some(health);
                }
            }
        };
        tokio::time::timeout(2 * SETTLE, ask).await.ok()?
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
                health: Health::default(),
            }
        };
        let mut members = join_all(roster.members().cloned().map(status)).await;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Members { members, settled }
    }
}
