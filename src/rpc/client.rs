//! Makes a call on a peer.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::connections::Use;
use super::{Channel, NetError, Protocol, Reply, Request, SILENCE};
use crate::cluster::membership::NodeId;
use crate::daemon::Node;
use crate::query::Plan;

/// A call that the peer has taken.
pub struct Call {
    pub channel: Channel,
    pub first: Reply,
    pub _link: (Use, Option<OwnedSemaphorePermit>),
}

impl Node {
    /// The peer has `patience` for each word.
    pub async fn call(
        &self,
        peer: NodeId,
        request: impl Fn() -> Request,
        plan: Option<&Plan>,
        patience: Duration,
    ) -> Result<Call, NetError> {
        let link = self.links.to(peer);
        let held = (link.hold(), link.query_streams.clone().acquire_owned().await.ok());
        let mut may_retry = true;
        loop {
            let connect = async { link.connection().await.map_err(NetError::Failed) };
            let connection =
                if patience < SILENCE { within(patience, connect).await? } else { connect.await? };
            let ask = async {
                let mut channel = connection.open(Protocol::Query).await?;
                channel.sender.request(request()).await?;
                Ok(channel)
            };
            let answer = async {
                let mut channel = within(patience, ask).await?;
                channel.receiver.patience = Some(patience);
                let first = channel.receiver.reply(plan).await?;
                Ok((channel, first))
            };
            match answer.await {
                Ok((channel, first)) => return Ok(Call { channel, first, _link: held }),
                Err(NetError::Silent(SILENCE)) => {
                    link.note_silence(&connection);
                    return Err(NetError::Silent(SILENCE));
                }
                // The peer may have closed a link that it took for idle, or have restarted.
                Err(NetError::Closed | NetError::Failed(_)) if std::mem::take(&mut may_retry) => {
                    let _ = tokio::time::timeout(patience / 10, connection.closed()).await;
                }
                Err(error) => return Err(error),
            }
        }
    }
}

pub async fn within<T>(
    patience: Duration,
    work: impl Future<Output = Result<T, NetError>>,
) -> Result<T, NetError> {
    tokio::time::timeout(patience, work).await.unwrap_or(Err(NetError::Silent(patience)))
}

pub fn out_of_turn() -> NetError {
    NetError::Malformed("a reply to another request".into())
}
