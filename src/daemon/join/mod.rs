//! Both ends of joining: showing an invite, and redeeming one.

mod retry;

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail, ensure};
use tokio::time::Instant;
use tracing::{info, warn};

use super::Node;
use crate::base::envelope;
use crate::cluster::membership::{
    InviteSecret, InviteToken, IssuedInvites, MemberChange, MemberLog, NodeId, Roster,
    check_node_name,
};
use crate::rpc::{
    MembershipMessage, MembershipRefusal, Network, RefusalKind, RpcChannel, RpcError,
    StreamProtocol,
};
use retry::{AttemptFailure, JoinBackoff, RetryDecision};

/// An invite from an earlier release does not say when it expires. It is given the default.
const ASSUMED_VALIDITY: Duration = Duration::from_secs(3600);
/// How often a joiner says that it is still waiting.
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);
/// The issuer writes to its disk twice before it answers.
const PATIENCE: Duration = Duration::from_secs(10);

/// Returns the cluster's records, which now admit `me`.
pub async fn join(
    network: &Network,
    token: &InviteToken,
    me: NodeId,
    name: &str,
) -> Result<MemberLog> {
    let records = match ask_until_answered(network, token, name).await? {
        MembershipMessage::Records(records) => records,
        MembershipMessage::Refusal(refusal) => bail!("cannot join: {refusal}"),
        _ => bail!("cannot join: the answer was not understood; upgrade glanced"),
    };
    let mut log = MemberLog::empty(token.cluster);
    log.merge(records);
    ensure!(Roster::from_log(&log).get(me).is_some(), "cannot join: the issuer sent no admission");
    Ok(log)
}

/// Asking again is safe: the issuer spends no use of the invite on a node that it has admitted.
async fn ask_until_answered(
    network: &Network,
    token: &InviteToken,
    name: &str,
) -> Result<MembershipMessage> {
    let validity = match token.expires {
        Some(expires) => expires.duration_since(SystemTime::now()).unwrap_or_default(),
        None => ASSUMED_VALIDITY,
    };
    let began = Instant::now();
    let mut backoff = JoinBackoff::new(validity);
    let mut next_reminder = began;
    loop {
        let error = match ask(network, token, name).await {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        let pause = match backoff.decide_after(AttemptFailure::classify(&error), began.elapsed()) {
            RetryDecision::RetryAfter(pause) => pause,
            RetryDecision::IssuerGone => bail!(
                "cannot join: the node that issued the invite cannot be reached ({error}); \
                 start it, or run `glance invite` on another member"
            ),
            RetryDecision::InviteExpired => bail!(
                "cannot join: the node that issued the invite cannot be reached ({error}), and \
                 the invite has expired; run `glance invite` on a member for a new one"
            ),
        };
        if Instant::now() >= next_reminder {
            let seconds = validity.saturating_sub(began.elapsed()).as_secs();
            warn!(
                "waiting for the node that issued the invite, which has not answered ({error}); \
                 trying again while the invite lasts, at most {seconds} s more"
            );
            next_reminder = Instant::now() + REMINDER_INTERVAL;
        }
        tokio::time::sleep(pause).await;
    }
}

async fn ask(
    network: &Network,
    token: &InviteToken,
    name: &str,
) -> Result<MembershipMessage, RpcError> {
    let connection = network.connect(token.issuer, &token.addresses).await?;
    let answer = async {
        let RpcChannel { mut sender, mut receiver } = connection.open(StreamProtocol::Join).await?;
        sender
            .send_membership_message(MembershipMessage::Join {
                secret: token.secret,
                name: name.into(),
            })
            .await?;
        receiver.read_timeout = Some(PATIENCE);
        receiver.receive_membership_message().await
    };
    let answer = answer.await;
    // It was made between strangers, so it could never carry gossip or queries.
    connection.close();
    answer
}

impl Node {
    pub(super) async fn answer_join(
        &self,
        joiner: NodeId,
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let MembershipMessage::Join { secret, name } =
            channel.receiver.receive_join_or_hello().await?
        else {
            return Err(RpcError::Malformed("not a join".into()));
        };
        let answer = match self.membership.sign(|roster| self.admit(roster, joiner, &secret, &name))
        {
            Ok(()) => MembershipMessage::Records(self.membership.view().log.records().collect()),
            Err(error) => {
                warn!("refused to admit {joiner}: {error}");
                MembershipMessage::Refusal(MembershipRefusal {
                    kind: RefusalKind::Other,
                    reason: error.to_string(),
                })
            }
        };
        channel.sender.send_membership_message(answer).await?;
        channel.sender.finish().await;
        Ok(())
    }

    fn admit(
        &self,
        roster: &Roster,
        joiner: NodeId,
        secret: &InviteSecret,
        name: &str,
    ) -> Result<Vec<MemberChange>> {
        if roster.is_removed(joiner) {
            bail!(super::REMOVED);
        } else if roster.get(joiner).is_some() {
            // It has lost our first answer, or its own records.
            return Ok(Vec::new());
        }
        // Only the holder of a good invite may learn that a name is taken, and it keeps its use.
        self.change_invites(|invites| {
            invites.redeem(secret, SystemTime::now()).map_err(|reason| anyhow!(reason))?;
            ensure!(self.check_standing().is_ok(), "the issuer has been removed from the cluster");
            check_node_name(name).map_err(|reason| anyhow!(reason))?;
            check_name_is_free(roster, joiner, name)
        })?;
        info!("admitting {name}");
        Ok(vec![MemberChange::Admit { node: joiner, name: name.into() }])
    }

    /// The book changes only if `change` succeeds, and is on disk before this returns. A crash
    /// may thus waste a use, but never repeats one.
    pub(super) fn change_invites<T>(
        &self,
        change: impl FnOnce(&mut IssuedInvites) -> Result<T>,
    ) -> Result<T> {
        tokio::task::block_in_place(|| {
            let mut held = self.invites.lock();
            let mut invites = held.clone();
            let outcome = change(&mut invites)?;
            envelope::save(&self.config.state_dir, &invites)?;
            *held = invites;
            Ok(outcome)
        })
    }
}

pub fn check_name_is_free(roster: &Roster, node: NodeId, name: &str) -> Result<()> {
    ensure!(
        roster.members().all(|member| member.name != name || member.id == node),
        "the name {name} is taken; give another --name or, if that node is gone for good, run \
         `glance node remove {name}` on a member"
    );
    Ok(())
}
