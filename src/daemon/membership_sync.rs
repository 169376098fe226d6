//! Both ends of comparing member records, which is also how a link is found to be alive.

use std::collections::HashSet;
use std::time::Duration;

use super::Node;
use crate::cluster::membership::RecordId;
use crate::rpc::{
    Channel, Connection, Greeting, Hello, NetError, Protocol, Refusal, RefusalKind, SILENCE,
    Welcome,
};

/// How long an earlier run of a peer has to show that it is still alive.
const CLONE_PROBE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("it refuses this node: {0}")]
    Refused(Refusal),
}

fn out_of_turn() -> NetError {
    NetError::Malformed("a greeting out of turn".into())
}

async fn expect_welcome(channel: &mut Channel) -> Result<Welcome, Trouble> {
    match channel.receiver.greeting().await? {
        Greeting::Welcome(welcome) => Ok(welcome),
        Greeting::Refusal(refusal) => Err(Trouble::Refused(refusal)),
        _ => Err(out_of_turn().into()),
    }
}

impl Node {
    /// Leaves both ends with the records that either had. On a new connection we `introduce`
    /// ourselves, in case the peer has not heard that we joined.
    pub async fn compare(
        &self,
        connection: &Connection,
        introduce: bool,
    ) -> Result<Welcome, Trouble> {
        let view = self.membership.view();
        let credentials = if introduce { view.log.credentials(self.id) } else { Vec::new() };
        let hello = Hello { instance: self.instance, digest: view.roster.digest, credentials };
        let opening = tokio::time::timeout(SILENCE, connection.open(Protocol::Members));
        let mut channel = opening.await.map_err(|_| NetError::Silent(SILENCE))??;
        channel.sender.greeting(Greeting::Hello(hello)).await?;
        let mut welcome = expect_welcome(&mut channel).await?;
        if welcome.digest != view.roster.digest {
            channel.sender.greeting(self.holdings()).await?;
            self.take_records(connection, &mut channel).await?;
            self.give_records(&mut channel).await?;
            welcome = expect_welcome(&mut channel).await?;
        }
        channel.sender.finish().await;
        Ok(welcome)
    }

    pub async fn answer_hello(
        &self,
        connection: &Connection,
        mut channel: Channel,
    ) -> Result<(), NetError> {
        let Greeting::Hello(hello) = channel.receiver.opening().await? else {
            return Err(out_of_turn());
        };
        if let Some(refusal) = self.objection(connection, &hello).await {
            channel.sender.greeting(Greeting::Refusal(refusal)).await?;
        } else {
            let welcome = || Welcome {
                instance: self.instance,
                digest: self.membership.view().roster.digest,
                redial: !connection.is_trusted,
            };
            let mut last = welcome();
            if last.digest != hello.digest {
                channel.sender.greeting(Greeting::Welcome(last)).await?;
                self.give_records(&mut channel).await?;
                channel.sender.greeting(self.holdings()).await?;
                self.take_records(connection, &mut channel).await?;
                last = welcome();
            }
            // Before the last word, so that a peer that knows itself linked is up here too.
            if connection.is_trusted {
                self.links.to(connection.peer).offer(connection, hello.instance);
            }
            channel.sender.greeting(Greeting::Welcome(last)).await?;
        }
        channel.sender.finish().await;
        Ok(())
    }

    async fn objection(&self, connection: &Connection, hello: &Hello) -> Option<Refusal> {
        let roster = &self.membership.view().roster;
        let (kind, reason) = if roster.is_removed(connection.peer) {
            (RefusalKind::Removed, super::REMOVED)
        } else if !roster.vouches_for(connection.peer, &hello.credentials) {
            (RefusalKind::Other, "it is not known as a member")
        } else if connection.peer == self.id || self.has_twin(connection, hello.instance).await {
            (RefusalKind::Cloned, super::CLONED)
        } else {
            return None;
        };
        Some(Refusal { kind, reason: reason.into() })
    }

    /// Whether another run of this peer still answers. If not, it has merely restarted.
    async fn has_twin(&self, connection: &Connection, instance: u64) -> bool {
        let Some(other) = self.links.to(connection.peer).other_than(instance) else { return false };
        matches!(tokio::time::timeout(CLONE_PROBE, self.compare(&other, false)).await, Ok(Ok(_)))
    }

    fn holdings(&self) -> Greeting {
        Greeting::Holdings(self.membership.view().log.ids().collect())
    }

    async fn give_records(&self, channel: &mut Channel) -> Result<(), NetError> {
        let Greeting::Holdings(held) = channel.receiver.greeting().await? else {
            return Err(out_of_turn());
        };
        let held: HashSet<RecordId> = held.into_iter().collect();
        let lacking = self.membership.view().log.records_but(|id| held.contains(id)).collect();
        channel.sender.greeting(Greeting::Records(lacking)).await
    }

    async fn take_records(&self, from: &Connection, channel: &mut Channel) -> Result<(), NetError> {
        let Greeting::Records(records) = channel.receiver.greeting().await? else {
            return Err(out_of_turn());
        };
        self.membership.learn(from.peer, records);
        Ok(())
    }
}
