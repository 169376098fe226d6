//! Streams the replies of a call back to its caller: rows, running estimates and heartbeats while
//! the work goes on, and then the final result.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::rpc::{MessageReceiver, MessageSender, RpcChannel, RpcError, RpcReply, RpcRequest};

/// How often a caller is told that its call is still being worked on, when there is nothing to
/// send.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// The queue of replies is short, so that a slow reader slows the query down and nothing piles up.
const REPLY_QUEUE_LENGTH: usize = 2;

/// A running query's connection to its caller, who is a user or another node.
#[derive(Clone)]
pub struct ReplySink {
    /// Carries rows and running estimates to the caller.
    pub updates: mpsc::Sender<RpcReply>,
    /// For a plan with an error target, this gets a permit each time that the caller asks for
    /// another round of sampling.
    pub sampling_round_permits: Arc<Semaphore>,
    /// Cancelled when the caller wants the answer as it stands, or has disconnected.
    pub stop: CancellationToken,
}

impl ReplySink {
    /// Creates a sink for a query whose caller wants only the final result. It discards updates,
    /// allows any number of sampling rounds, and never stops the query.
    pub fn discarding_updates() -> Self {
        let (updates, mut receiver) = mpsc::channel(1);
        tokio::spawn(async move { while receiver.recv().await.is_some() {} });
        let round_permits = Arc::new(Semaphore::new(1 << 20));
        Self { updates, sampling_round_permits: round_permits, stop: CancellationToken::new() }
    }
}

/// Runs `work`, and sends its updates and then its result on `channel`, with heartbeats in the
/// gaps. If the caller disconnects, `work` is dropped, which cancels the calls that it has made.
pub async fn stream_replies<E: Display, F: Future<Output = Result<RpcReply, E>>>(
    channel: RpcChannel,
    heartbeat_interval: Duration,
    work: impl FnOnce(ReplySink) -> F,
) -> Result<(), RpcError> {
    let RpcChannel { sender, receiver } = channel;
    let (updates, queued_updates) = mpsc::channel(REPLY_QUEUE_LENGTH);
    let round_permits = Arc::new(Semaphore::new(0));
    let stop = CancellationToken::new();
    let _stop_guard = stop.clone().drop_guard();
    let work = work(ReplySink {
        updates,
        sampling_round_permits: round_permits.clone(),
        stop: stop.clone(),
    });
    tokio::select! {
        outcome = send_replies(sender, queued_updates, heartbeat_interval, work) => outcome,
        outcome = receive_control_requests(receiver, &round_permits, &stop) => outcome,
    }
}

async fn send_replies(
    mut sender: MessageSender,
    mut queued_updates: mpsc::Receiver<RpcReply>,
    heartbeat_interval: Duration,
    work: impl Future<Output = Result<RpcReply, impl Display>>,
) -> Result<(), RpcError> {
    let work_done = CancellationToken::new();
    let run_work = async {
        let result = work.await.unwrap_or_else(|error| RpcReply::Failed(format!("{error:#}")));
        work_done.cancel();
        Ok(result)
    };
    let forward_updates = async {
        loop {
            let reply = tokio::select! {
                biased;
                Some(update) = queued_updates.recv() => update,
                () = work_done.cancelled() => return Ok::<_, RpcError>(()),
                () = tokio::time::sleep(heartbeat_interval) => RpcReply::Heartbeat,
            };
            sender.send_reply(reply).await?;
        }
    };
    let sent = match tokio::try_join!(run_work, forward_updates) {
        Ok((result, ())) => sender.send_reply(result).await,
        Err(error) => Err(error),
    };
    match sent {
        // No byte of an oversized message is sent, so the stream can still carry the reason.
        Err(error @ RpcError::TooLong { .. }) => {
            sender.send_reply(RpcReply::Failed(error.to_string())).await?;
        }
        other => other?,
    }
    sender.close_write_side().await;
    Ok(())
}

/// Applies the caller's `Stop` and `Proceed` requests. It returns only with an error, which is
/// usually that the caller has disconnected.
async fn receive_control_requests(
    mut receiver: MessageReceiver,
    round_permits: &Semaphore,
    stop: &CancellationToken,
) -> Result<(), RpcError> {
    receiver.read_timeout = None;
    loop {
        match receiver.receive_request().await? {
            RpcRequest::StopAndAnswerNow => stop.cancel(),
            RpcRequest::ContinueSampling => {
                if round_permits.available_permits() == 0 {
                    round_permits.add_permits(1);
                }
            }
            _ => return Err(RpcError::Malformed("a second request".into())),
        }
    }
}
