//! The issuing side of joining a cluster: creates invites, and admits the nodes that present them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::node_description::AdvertisedAddresses;
use crate::base::envelope;
use crate::cluster::membership::{
    InviteSecret, InviteToken, IssuedInvites, MemberChange, NodeId, Roster, validate_node_name,
};
use crate::rpc::connections::{ClusterHandle, NodeRemoved};
use crate::rpc::{MembershipMessage, MembershipRefusal, RefusalKind, RpcChannel, RpcError};

/// The invites that this node has issued. Only the node that issued an invite can redeem it.
pub struct InviteIssuer {
    peers: ClusterHandle,
    addresses: AdvertisedAddresses,
    state_dir: PathBuf,
    issued_invites: Mutex<IssuedInvites>,
}

impl InviteIssuer {
    pub fn new(
        peers: ClusterHandle,
        addresses: AdvertisedAddresses,
        state_dir: PathBuf,
        issued: IssuedInvites,
    ) -> Arc<Self> {
        Arc::new(Self { peers, addresses, state_dir, issued_invites: Mutex::new(issued) })
    }

    /// Returns an invite with which up to `uses` nodes can join the cluster within `validity`.
    pub fn create_invite(&self, uses: u32, validity: Duration) -> Result<String> {
        self.peers.ensure_not_removed()?;
        ensure!(uses > 0, "an invite must have at least one use");
        let now = SystemTime::now();
        let secret = self.update_and_save(|issued| Ok(issued.issue(uses, validity, now)?))?;
        let token = InviteToken {
            cluster: self.peers.membership.roster().cluster,
            issuer: self.peers.local_id,
            addresses: self.addresses.current(),
            secret,
            expires: now.checked_add(validity),
        };
        Ok(token.to_secret_string())
    }

    /// Answers a node that presents an invite: with the member log if it is admitted, and otherwise
    /// with the reason for refusing it.
    pub async fn handle_join_request(
        &self,
        joiner: NodeId,
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let request = channel.receiver.receive_join_or_hello().await?;
        let MembershipMessage::Join { secret, name } = request else {
            return Err(RpcError::Malformed("not a join".into()));
        };
        let membership = &self.peers.membership;
        let admission = membership.sign_changes_based_on_roster(|roster| {
            self.redeem_invite(roster, joiner, &secret, &name)
        });
        let reply = match admission {
            Ok(()) => MembershipMessage::Records(membership.snapshot().log.records().collect()),
            Err(error) => {
                warn!("refused to admit {joiner}: {error}");
                let reason = error.to_string();
                MembershipMessage::Refusal(MembershipRefusal { kind: RefusalKind::Other, reason })
            }
        };
        channel.sender.send_membership_message(reply).await?;
        channel.sender.close_write_side().await;
        Ok(())
    }

    /// Spends one use of an invite, and returns the changes that admit the joiner.
    fn redeem_invite(
        &self,
        roster: &Roster,
        joiner: NodeId,
        secret: &InviteSecret,
        name: &str,
    ) -> Result<Vec<MemberChange>> {
        if roster.is_removed(joiner) {
            bail!(NodeRemoved);
        }
        if roster.get(joiner).is_some() {
            // The joiner is already a member: it missed the first reply, or lost its member log.
            return Ok(Vec::new());
        }
        // The invite is checked first, so that only its holder can learn that a name is taken. If a
        // later check fails, the use is not spent.
        self.update_and_save(|issued| {
            issued.redeem(secret, SystemTime::now())?;
            let is_member = self.peers.ensure_not_removed().is_ok();
            ensure!(is_member, "the issuer has been removed from the cluster");
            validate_node_name(name)?;
            ensure_name_is_free(roster, joiner, name)
        })?;
        info!("admitting {name}");
        Ok(vec![MemberChange::Admit { node: joiner, name: name.into() }])
    }

    /// Applies `update` to the issued invites, and keeps the change only if it succeeds. The change
    /// is on disk before this returns, so a crash may waste a use of an invite, but never repeats
    /// one.
    fn update_and_save<T>(
        &self,
        update: impl FnOnce(&mut IssuedInvites) -> Result<T>,
    ) -> Result<T> {
        tokio::task::block_in_place(|| {
            let mut issued = self.issued_invites.lock();
            let mut updated = issued.clone();
            let outcome = update(&mut updated)?;
            envelope::save(&self.state_dir, &updated)?;
            *issued = updated;
            Ok(outcome)
        })
    }
}

/// Fails if a member other than `node` has this name.
pub fn ensure_name_is_free(roster: &Roster, node: NodeId, name: &str) -> Result<()> {
    ensure!(
        roster.members().all(|member| member.name != name || member.id == node),
        "the name {name} is taken; give another --name or, if that node is gone for good, run \
         `glance node remove {name}` on a member"
    );
    Ok(())
}
