//! The way back to whoever asked: news while the work goes on, and then its outcome.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::rpc::{RpcChannel, RpcError, RpcReply, RpcRequest};

/// A query's link to whoever asked.
#[derive(Clone)]
pub struct ReplySink {
    /// Rows and estimates. Short, so that a slow reader holds up the walk and nothing piles up.
    pub updates: mpsc::Sender<RpcReply>,
    /// Gets a permit for each round that the caller wants, of a plan that is judged.
    pub proceed: Arc<Semaphore>,
    /// Cancelled when the caller wants the answer now, or has gone.
    pub stop: CancellationToken,
}

/// Passes on the news of `work`, with heartbeats in the gaps, and then its last word. If the
/// caller goes away the work is dropped, and with it the calls that it has made.
pub async fn respond<F: Future<Output = Result<RpcReply>>>(
    channel: RpcChannel,
    heartbeat: Duration,
    work: impl FnOnce(ReplySink) -> F,
) -> Result<(), RpcError> {
    let RpcChannel { mut sender, mut receiver } = channel;
    let ((news, mut pending), proceed) = (mpsc::channel(2), Arc::new(Semaphore::new(0)));
    let stop = CancellationToken::new();
    let _stop_when_done = stop.clone().drop_guard();
    let work = work(ReplySink { updates: news, proceed: proceed.clone(), stop: stop.clone() });
    let is_done = CancellationToken::new();
    let answer = async {
        let work = async {
            let last = work.await.unwrap_or_else(|error| RpcReply::Failed(format!("{error:#}")));
            is_done.cancel();
            Ok(last)
        };
        let relay = async {
            loop {
                let reply = tokio::select! {
                    biased;
                    Some(news) = pending.recv() => news,
                    () = is_done.cancelled() => return Ok::<_, RpcError>(()),
                    () = tokio::time::sleep(heartbeat) => RpcReply::Heartbeat,
                };
                sender.send_reply(reply).await?;
            }
        };
        let sent = match tokio::try_join!(work, relay) {
            Ok((last, ())) => sender.send_reply(last).await,
            Err(error) => Err(error),
        };
        match sent {
            // None of it has gone, so the caller can still be told why.
            Err(error @ RpcError::TooLong { .. }) => {
                sender.send_reply(RpcReply::Failed(error.to_string())).await?
            }
            other => other?,
        }
        sender.finish().await;
        Ok(())
    };
    let listen = async {
        receiver.read_timeout = None;
        loop {
            match receiver.receive_request().await? {
                RpcRequest::Stop => stop.cancel(),
                RpcRequest::Proceed => {
                    proceed.add_permits(usize::from(proceed.available_permits() == 0))
                }
                _ => return Err(RpcError::Malformed("a second request".into())),
            }
        }
    };
    tokio::select! {
        outcome = answer => outcome,
        gone = listen => gone,
    }
}
