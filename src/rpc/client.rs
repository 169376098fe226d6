//! The calling side of the query protocol, which carries sub-queries, status requests and
//! fingerprint requests from this node to a peer.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::connections::{ClusterHandle, ConnectionLease};
use super::{RpcChannel, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT, StreamProtocol};
use crate::cluster::membership::NodeId;
use crate::query::Plan;

/// A call that a peer has begun to answer. The remaining replies are read from `channel`.
pub struct OpenCall {
    pub channel: RpcChannel,
    _lease: ConnectionLease,
    _stream_permit: Option<OwnedSemaphorePermit>,
}

/// Sends a request to a peer, and returns the call together with its first reply.
///
/// The call fails if the peer sends nothing for `reply_timeout`. If the connection breaks before
/// the first reply, the request is built and sent once more. `plan` is needed to decode a query's
/// replies.
pub async fn start_call(
    peers: &ClusterHandle,
    peer: NodeId,
    build_request: impl Fn() -> RpcRequest,
    plan: Option<&Plan>,
    reply_timeout: Duration,
) -> Result<(OpenCall, RpcReply), RpcError> {
    let entry = peers.connection_pool.entry(peer);
    let lease = entry.lease_connection();
    let stream_permit = entry.query_stream_permits.clone().acquire_owned().await.ok();
    let mut may_retry = true;
    loop {
        let connection = if reply_timeout < SILENCE_TIMEOUT {
            with_timeout(reply_timeout, entry.get_or_dial()).await?
        } else {
            entry.get_or_dial().await?
        };
        let send_request = async {
            let mut channel = connection.open_channel(StreamProtocol::Query).await?;
            channel.sender.send_request(build_request()).await?;
            Ok(channel)
        };
        let exchange = async {
            let mut channel = with_timeout(reply_timeout, send_request).await?;
            channel.receiver.read_timeout = Some(reply_timeout);
            let first_reply = channel.receiver.receive_reply(plan).await?;
            Ok((channel, first_reply))
        };
        match exchange.await {
            Ok((channel, first_reply)) => {
                let call = OpenCall { channel, _lease: lease, _stream_permit: stream_permit };
                return Ok((call, first_reply));
            }
            Err(error @ RpcError::Silent(SILENCE_TIMEOUT)) => {
                entry.mark_unresponsive(&connection);
                return Err(error);
            }
            // The peer may have closed a connection that it found idle, or may have restarted.
            Err(RpcError::Closed | RpcError::Failed(_)) if may_retry => {
                may_retry = false;
                // Waiting for the close keeps the retry off the same connection. A timeout means
                // that only the stream broke, and the connection can be used again.
                let _ = timeout(reply_timeout / 10, connection.closed()).await;
            }
            Err(error) => return Err(error),
        }
    }
}

/// Sends a request that has a single reply, and waits for that reply, skipping heartbeats. If the
/// peer declines the request, its reason is returned as the error.
pub async fn call_unary(
    peers: &ClusterHandle,
    peer: NodeId,
    build_request: impl Fn() -> RpcRequest,
) -> Result<RpcReply, RpcError> {
    let (mut call, mut reply) =
        start_call(peers, peer, build_request, None, SILENCE_TIMEOUT).await?;
    loop {
        match reply {
            RpcReply::Heartbeat => reply = call.channel.receiver.receive_reply(None).await?,
            RpcReply::DeclinedByThisNode(reason) => return Err(RpcError::Failed(reason)),
            reply => return Ok(reply),
        }
    }
}

/// Runs `call`, and fails with [`RpcError::Silent`] if it takes longer than `limit`.
pub async fn with_timeout<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, RpcError>>,
) -> Result<T, RpcError> {
    timeout(limit, call).await.unwrap_or(Err(RpcError::Silent(limit)))
}

/// Returns the error for a reply whose kind does not match the request that was sent.
pub fn unexpected_reply_error() -> RpcError {
    RpcError::Malformed("a reply to another request".into())
}
