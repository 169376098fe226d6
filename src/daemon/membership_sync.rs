//! Both ends of comparing member records, which is also how a link is found to be alive.

use std::collections::HashSet;
use std::time::Duration;

use super::Node;
use crate::cluster::membership::RecordId;
use crate::rpc::{
    Connection, MembershipMessage, MembershipRefusal, RefusalKind, RpcChannel, RpcError,
    SILENCE_TIMEOUT, StreamProtocol, SyncHello, SyncWelcome,
};

/// How long an earlier run of a peer has to show that it is still alive.
const CLONE_PROBE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    Net(#[from] RpcError),
    #[error("it refuses this node: {0}")]
    Refused(MembershipRefusal),
}

fn out_of_turn() -> RpcError {
    RpcError::Malformed("a greeting out of turn".into())
}

async fn expect_welcome(channel: &mut RpcChannel) -> Result<SyncWelcome, Trouble> {
    match channel.receiver.receive_membership_message().await? {
        MembershipMessage::Welcome(welcome) => Ok(welcome),
        MembershipMessage::Refusal(refusal) => Err(Trouble::Refused(refusal)),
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
    ) -> Result<SyncWelcome, Trouble> {
        let view = self.membership.view();
        let credentials = if introduce { view.log.admission_chain(self.id) } else { Vec::new() };
        let hello = SyncHello { instance: self.instance, digest: view.roster.digest, credentials };
        let opening =
            tokio::time::timeout(SILENCE_TIMEOUT, connection.open(StreamProtocol::Membership));
        let mut channel = opening.await.map_err(|_| RpcError::Silent(SILENCE_TIMEOUT))??;
        channel.sender.send_membership_message(MembershipMessage::Hello(hello)).await?;
        let mut welcome = expect_welcome(&mut channel).await?;
        if welcome.digest != view.roster.digest {
            channel.sender.send_membership_message(self.holdings()).await?;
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
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let MembershipMessage::Hello(hello) = channel.receiver.receive_join_or_hello().await?
        else {
            return Err(out_of_turn());
        };
        if let Some(refusal) = self.objection(connection, &hello).await {
            channel.sender.send_membership_message(MembershipMessage::Refusal(refusal)).await?;
        } else {
            let welcome = || SyncWelcome {
                instance: self.instance,
                digest: self.membership.view().roster.digest,
                must_redial: !connection.is_trusted,
            };
            let mut last = welcome();
            if last.digest != hello.digest {
                channel.sender.send_membership_message(MembershipMessage::Welcome(last)).await?;
                self.give_records(&mut channel).await?;
                channel.sender.send_membership_message(self.holdings()).await?;
                self.take_records(connection, &mut channel).await?;
                last = welcome();
            }
            // Before the last word, so that a peer that knows itself linked is up here too.
            if connection.is_trusted {
                self.links.to(connection.peer).offer(connection, hello.instance);
            }
            channel.sender.send_membership_message(MembershipMessage::Welcome(last)).await?;
        }
        channel.sender.finish().await;
        Ok(())
    }

    async fn objection(
        &self,
        connection: &Connection,
        hello: &SyncHello,
    ) -> Option<MembershipRefusal> {
        let roster = &self.membership.view().roster;
        let (kind, reason) = if roster.is_removed(connection.peer) {
            (RefusalKind::Removed, super::REMOVED)
        } else if !roster.is_member_or_admitted(connection.peer, &hello.credentials) {
            (RefusalKind::Other, "it is not known as a member")
        } else if connection.peer == self.id || self.has_twin(connection, hello.instance).await {
            (RefusalKind::Cloned, super::CLONED)
        } else {
            return None;
        };
        Some(MembershipRefusal { kind, reason: reason.into() })
    }

    /// Whether another run of this peer still answers. If not, it has merely restarted.
    async fn has_twin(&self, connection: &Connection, instance: u64) -> bool {
        let Some(other) = self.links.to(connection.peer).other_than(instance) else { return false };
        matches!(tokio::time::timeout(CLONE_PROBE, self.compare(&other, false)).await, Ok(Ok(_)))
    }

    fn holdings(&self) -> MembershipMessage {
        MembershipMessage::RecordIds(self.membership.view().log.record_ids().collect())
    }

    async fn give_records(&self, channel: &mut RpcChannel) -> Result<(), RpcError> {
        let MembershipMessage::RecordIds(held) =
            channel.receiver.receive_membership_message().await?
        else {
            return Err(out_of_turn());
        };
        let held: HashSet<RecordId> = held.into_iter().collect();
        let lacking = self.membership.view().log.records_except(|id| held.contains(id)).collect();
        channel.sender.send_membership_message(MembershipMessage::Records(lacking)).await
    }

    async fn take_records(
        &self,
        from: &Connection,
        channel: &mut RpcChannel,
    ) -> Result<(), RpcError> {
        let MembershipMessage::Records(records) =
            channel.receiver.receive_membership_message().await?
        else {
            return Err(out_of_turn());
        };
        self.membership.learn(from.peer, records);
        Ok(())
    }
}
