//! The node as its store sees it, and the store's calls between nodes.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::Node;
use super::membership::Membership;
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, Roster};
use crate::rpc::{RpcChannel, RpcError, SILENCE_TIMEOUT, StreamProtocol};
use crate::store::{StoreEnvironment, StoreRequest, StoreResponse};

/// While an answer is awaited, the peer must answer a hello this often.
const STILL_THERE: Duration = Duration::from_millis(500);

/// It is filled in once the node exists.
#[derive(Default)]
pub struct Surroundings(pub OnceLock<(Weak<Node>, Arc<Membership>)>);

impl Surroundings {
    fn node(&self) -> Option<Arc<Node>> {
        self.0.get()?.0.upgrade()
    }

    fn membership(&self) -> &Membership {
        &self.0.get().expect("nothing asks before the node exists").1
    }
}

impl StoreEnvironment for Surroundings {
    fn call(
        &self,
        peer: NodeId,
        ask: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, String>> {
        async move {
            let node = self.node().ok_or(crate::store::NODE_STOPPING_MESSAGE)?;
            let answer =
                crate::rpc::client::within(ask.timeout(), node.ask_store(peer, &ask)).await;
            answer.map_err(|error| error.to_string())
        }
        .boxed()
    }

    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        async move {
            let Some(node) = self.node() else { return };
            if let Ok(connection) = node.links.to(peer).connection().await {
                let _seen_in_the_next_call = node.compare(&connection, false).await;
            }
        }
        .boxed()
    }

    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>) {
        let view = self.membership().view();
        (view.log.clone(), view.roster.clone())
    }

    fn sign(&self, changes: Vec<MemberChange>) -> Result<(), String> {
        self.membership().sign(|_| Ok(changes)).map_err(|error| format!("{error:#}"))
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn now_micros(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}

impl Node {
    pub(super) async fn ask_store(
        &self,
        peer: NodeId,
        ask: &StoreRequest,
    ) -> Result<StoreResponse, RpcError> {
        let link = self.links.to(peer);
        let _held = (link.hold(), link.store_streams.acquire().await);
        let exchange = async || {
            let connection = link.connection().await.map_err(RpcError::Failed)?;
            let answer = async {
                let mut channel = connection.open(StreamProtocol::Store).await?;
                channel.receiver.read_timeout = None;
                channel.sender.send_postcard(ask, ask.body()).await?;
                channel.receiver.receive_postcard().await.map(StoreResponse::with_body)
            };
            let answer_or_close = async {
                let answer = answer.await;
                // Its streams end just before a connection does, and a retry must not get the same one.
                if matches!(answer, Err(RpcError::Closed)) {
                    let _only_the_stream_was_closed =
                        timeout(SILENCE_TIMEOUT / 10, connection.closed()).await;
                }
                answer
            };
            // A peer with a new address is up again at once, but will never answer here.
            tokio::select! {
                answer = answer_or_close => answer,
                () = link.has_left(&connection) => Err(RpcError::Closed),
            }
        };
        let silence = async {
            loop {
                sleep(STILL_THERE).await;
                if link.is_down() {
                    return Err(RpcError::Silent(SILENCE_TIMEOUT));
                }
                link.hurry.notify_one();
            }
        };
        // Every call may be made twice, and the peer may have closed a link that it took for idle.
        let twice = async {
            match exchange().await {
                Err(RpcError::Closed) => exchange().await,
                other => other,
            }
        };
        tokio::select! {
            answer = twice => answer,
            failure = silence => failure,
        }
    }

    pub(super) async fn answer_store(
        &self,
        from: NodeId,
        mut channel: RpcChannel,
    ) -> Result<(), RpcError> {
        let _held = self.links.to(from).hold();
        channel.receiver.read_timeout = Some(StoreRequest::DEFAULT_TIMEOUT);
        let ask = channel.receiver.receive_postcard().await.map(StoreRequest::with_body);
        let is_member = self.membership.view().roster.get(from).is_some();
        let answer = match ask {
            // A call that is given up must not go on waiting for a turn, with its block and its stream.
            Ok(ask) if is_member => tokio::select! {
                biased;
                answer = self.store.handle_request(ask) => answer,
                () = channel.receiver.wait_until_readable() => return Err(RpcError::Closed),
            },
            Ok(_) => StoreResponse::Failed("this node is not a member there".into()),
            Err(error @ RpcError::Malformed(_)) => StoreResponse::Failed(error.to_string()),
            Err(error) => return Err(error),
        };
        channel.sender.send_postcard(&answer, answer.body()).await?;
        channel.sender.finish().await;
        Ok(())
    }

    pub(super) async fn run_store(self: Arc<Self>) {
        let mut views = self.membership.watch();
        let follow = async {
            while views.changed().await.is_ok() {
                self.store.notify_membership_changed();
            }
        };
        tokio::join!(self.store.clone().work(), follow);
    }
}
