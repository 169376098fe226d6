//! Makes a call on a peer.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::connections::Use;
use super::{RpcChannel, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT, StreamProtocol};
use crate::cluster::membership::NodeId;
use crate::daemon::Node;
use crate::query::Plan;

/// A call that the peer has taken.
pub struct Call {
    pub channel: RpcChannel,
    pub first: RpcReply,
    pub _link: (Use, Option<OwnedSemaphorePermit>),
}

impl Node {
    /// The peer has `patience` for each word.
    pub async fn call(
        &self,
        peer: NodeId,
        request: impl Fn() -> RpcRequest,
        plan: Option<&Plan>,
        patience: Duration,
    ) -> Result<Call, RpcError> {
        let link = self.links.to(peer);
        let held = (link.hold(), link.query_streams.clone().acquire_owned().await.ok());
        let mut may_retry = true;
        loop {
            let connect = async { link.connection().await.map_err(RpcError::Failed) };
            let connection = if patience < SILENCE_TIMEOUT {
                within(patience, connect).await?
            } else {
                connect.await?
            };
            let ask = async {
                let mut channel = connection.open(StreamProtocol::Query).await?;
                channel.sender.send_request(request()).await?;
                Ok(channel)
            };
            let answer = async {
                let mut channel = within(patience, ask).await?;
                channel.receiver.read_timeout = Some(patience);
                let first = channel.receiver.receive_reply(plan).await?;
                Ok((channel, first))
            };
            match answer.await {
                Ok((channel, first)) => return Ok(Call { channel, first, _link: held }),
                Err(RpcError::Silent(SILENCE_TIMEOUT)) => {
                    link.note_silence(&connection);
                    return Err(RpcError::Silent(SILENCE_TIMEOUT));
                }
                // The peer may have closed a link that it took for idle, or have restarted.
                Err(RpcError::Closed | RpcError::Failed(_)) if std::mem::take(&mut may_retry) => {
                    let _ = tokio::time::timeout(patience / 10, connection.closed()).await;
                }
                Err(error) => return Err(error),
            }
        }
    }
}

pub async fn within<T>(
    patience: Duration,
    work: impl Future<Output = Result<T, RpcError>>,
) -> Result<T, RpcError> {
    tokio::time::timeout(patience, work).await.unwrap_or(Err(RpcError::Silent(patience)))
}

pub fn out_of_turn() -> RpcError {
    RpcError::Malformed("a reply to another request".into())
}
