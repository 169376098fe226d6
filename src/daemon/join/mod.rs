//! The new node's side of joining a cluster: presents an invite to the member that issued it, and
//! receives the member log.

mod retry;

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use tokio::time::Instant;
use tracing::warn;

use crate::cluster::membership::{InviteToken, MemberLog, NodeId, Roster};
use crate::rpc::{MembershipMessage, Network, RpcChannel, RpcError, StreamProtocol};
use retry::{AttemptFailure, JoinBackoff, RetryDecision};

/// An invite from an earlier release does not say when it expires, so it is assumed to have the
/// default validity.
const ASSUMED_INVITE_VALIDITY: Duration = Duration::from_secs(3600);
/// How often a joining node logs that it is still waiting for the issuer.
const STILL_WAITING_LOG_INTERVAL: Duration = Duration::from_secs(30);
/// This is longer than the usual timeout, because the issuer syncs two files before it replies.
const JOIN_REPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// Joins the cluster that issued `invite`, and returns its member log, which admits this node.
pub async fn join_cluster(
    network: &Network,
    invite: &InviteToken,
    local_id: NodeId,
    name: &str,
) -> Result<MemberLog> {
    let records = match request_admission_with_retries(network, invite, name).await? {
        MembershipMessage::Records(records) => records,
        MembershipMessage::Refusal(refusal) => bail!("cannot join: {refusal}"),
        _ => bail!("cannot join: the answer was not understood; upgrade glanced"),
    };
    let mut log = MemberLog::empty(invite.cluster);
    log.merge(records);
    let is_admitted = Roster::from_log(&log).get(local_id).is_some();
    ensure!(is_admitted, "cannot join: the issuer sent no admission");
    Ok(log)
}

/// Repeats the request until the issuer replies. That is safe, because the issuer spends no use of
/// the invite on a node that it has already admitted.
async fn request_admission_with_retries(
    network: &Network,
    invite: &InviteToken,
    name: &str,
) -> Result<MembershipMessage> {
    let validity = match invite.expires {
        Some(expires) => expires.duration_since(SystemTime::now()).unwrap_or_default(),
        None => ASSUMED_INVITE_VALIDITY,
    };
    let started = Instant::now();
    let mut backoff = JoinBackoff::new(validity);
    let mut next_reminder = started;
    loop {
        let error = match request_admission(network, invite, name).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        let delay = match backoff
            .decide_retry_after_failure(AttemptFailure::classify(&error), started.elapsed())
        {
            RetryDecision::RetryAfter(delay) => delay,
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
            let seconds = validity.saturating_sub(started.elapsed()).as_secs();
            warn!(
                "waiting for the node that issued the invite, which has not answered ({error}); \
                 trying again while the invite lasts, at most {seconds} s more"
            );
            next_reminder = Instant::now() + STILL_WAITING_LOG_INTERVAL;
        }
        tokio::time::sleep(delay).await;
    }
}

async fn request_admission(
    network: &Network,
    invite: &InviteToken,
    name: &str,
) -> Result<MembershipMessage, RpcError> {
    let connection = network.connect(invite.issuer, &invite.addresses).await?;
    let exchange = async {
        let RpcChannel { mut sender, mut receiver } =
            connection.open_channel(StreamProtocol::Join).await?;
        let request = MembershipMessage::Join { secret: invite.secret, name: name.into() };
        sender.send_membership_message(request).await?;
        receiver.read_timeout = Some(JOIN_REPLY_TIMEOUT);
        receiver.receive_membership_message().await
    };
    let reply = exchange.await;
    // The connection was opened before this node was a member, so it can never carry gossip or
    // queries.
    connection.close();
    reply
}
