//! Both ends of joining: showing an invite, and redeeming one.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail, ensure};
use tokio::time::Instant;
use tracing::{info, warn};

use super::Node;
use crate::envelope;
use crate::members::{Change, Invites, Log, NodeId, Roster, Secret, Token, check_name};
use crate::net::{Channel, Greeting, NetError, Network, Protocol, Refusal, RefusalKind};

/// How long a joiner goes on trying an issuer that it cannot reach.
const PERSISTENCE: Duration = Duration::from_secs(5);
/// The issuer writes to its disk twice before it answers.
const PATIENCE: Duration = Duration::from_secs(10);

/// Returns the cluster's records, which now admit `me`.
pub async fn join(network: &Network, token: &Token, me: NodeId, name: &str) -> Result<Log> {
    let give_up = Instant::now() + PERSISTENCE;
    let records = loop {
        match ask(network, token, name).await {
            Ok(Greeting::Records(records)) => break records,
            Ok(Greeting::Refusal(refusal)) => bail!("cannot join: {refusal}"),
            Ok(_) => bail!("cannot join: the answer was not understood; upgrade glanced"),
            Err(error) if Instant::now() >= give_up => bail!(
                "cannot join: the node that issued the invite cannot be reached ({error}); \
                 start it, or run `glance invite` on another member"
            ),
            Err(_) => tokio::time::sleep(Duration::from_millis(250)).await,
        }
    };
    let mut log = Log::empty(token.cluster);
    log.merge(records);
    ensure!(Roster::of(&log).get(me).is_some(), "cannot join: the issuer sent no admission");
    Ok(log)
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
