//! Both ends of joining: showing an invite, and redeeming one.

mod retry;

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail, ensure};
use tokio::time::Instant;
use tracing::{info, warn};

use super::Node;
use crate::base::envelope;
use crate::cluster::membership::{Change, Invites, Log, NodeId, Roster, Secret, Token, check_name};
use crate::rpc::{Channel, Greeting, NetError, Network, Protocol, Refusal, RefusalKind};
use retry::{Backoff, Decision, Failure};

/// An invite from an earlier release does not say when it expires. It is given the default.
const ASSUMED_VALIDITY: Duration = Duration::from_secs(3600);
/// How often a joiner says that it is still waiting.
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);
/// The issuer writes to its disk twice before it answers.
const PATIENCE: Duration = Duration::from_secs(10);

/// Returns the cluster's records, which now admit `me`.
pub async fn join(network: &Network, token: &Token, me: NodeId, name: &str) -> Result<Log> {
    let records = match ask_until_answered(network, token, name).await? {
        Greeting::Records(records) => records,
        Greeting::Refusal(refusal) => bail!("cannot join: {refusal}"),
        _ => bail!("cannot join: the answer was not understood; upgrade glanced"),
    };
    let mut log = Log::empty(token.cluster);
    log.merge(records);
    ensure!(Roster::of(&log).get(me).is_some(), "cannot join: the issuer sent no admission");
    Ok(log)
}

/// Asking again is safe: the issuer spends no use of the invite on a node that it has admitted.
async fn ask_until_answered(network: &Network, token: &Token, name: &str) -> Result<Greeting> {
    let validity = match token.expires {
        Some(expires) => expires.duration_since(SystemTime::now()).unwrap_or_default(),
        None => ASSUMED_VALIDITY,
    };
    let began = Instant::now();
    let mut backoff = Backoff::new(validity);
    let mut next_reminder = began;
    loop {
        let error = match ask(network, token, name).await {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        let pause = match backoff.after(Failure::of(&error), began.elapsed()) {
            Decision::RetryAfter(pause) => pause,
            Decision::IssuerGone => bail!(
                "cannot join: the node that issued the invite cannot be reached ({error}); \
                 start it, or run `glance invite` on another member"
            ),
            Decision::InviteExpired => bail!(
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

async fn ask(network: &Network, token: &Token, name: &str) -> Result<Greeting, NetError> {
    let connection = network.connect(token.issuer, &token.addresses).await?;
    let answer = async {
        let Channel { mut sender, mut receiver } = connection.open(Protocol::Join).await?;
        sender.greeting(Greeting::Join { secret: token.secret, name: name.into() }).await?;
        receiver.patience = Some(PATIENCE);
        receiver.greeting().await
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
        mut channel: Channel,
    ) -> Result<(), NetError> {
        let Greeting::Join { secret, name } = channel.receiver.opening().await? else {
            return Err(NetError::Malformed("not a join".into()));
        };
        let answer = match self.membership.sign(|roster| self.admit(roster, joiner, &secret, &name))
        {
            Ok(()) => Greeting::Records(self.membership.view().log.records().collect()),
            Err(error) => {
                warn!("refused to admit {joiner}: {error}");
                Greeting::Refusal(Refusal { kind: RefusalKind::Other, reason: error.to_string() })
            }
        };
        channel.sender.greeting(answer).await?;
        channel.sender.finish().await;
        Ok(())
    }

    fn admit(
        &self,
        roster: &Roster,
        joiner: NodeId,
        secret: &Secret,
        name: &str,
    ) -> Result<Vec<Change>> {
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
            check_name(name).map_err(|reason| anyhow!(reason))?;
            check_name_is_free(roster, joiner, name)
        })?;
        info!("admitting {name}");
        Ok(vec![Change::Admit { node: joiner, name: name.into() }])
    }

    /// The book changes only if `change` succeeds, and is on disk before this returns. A crash
    /// may thus waste a use, but never repeats one.
    pub(super) fn change_invites<T>(
        &self,
        change: impl FnOnce(&mut Invites) -> Result<T>,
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
