//! The node as its store sees it, and the store's calls between nodes.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::Node;
use super::membership::Membership;
use crate::cluster::membership::{Change, Log, NodeId, Roster};
use crate::rpc::{Channel, NetError, Protocol, SILENCE};
use crate::store::{Answer, Ask, World};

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

impl World for Surroundings {
    fn call(&self, peer: NodeId, ask: Ask) -> BoxFuture<'_, Result<Answer, String>> {
        async move {
            let node = self.node().ok_or(crate::store::STOPPING)?;
            let answer =
                crate::rpc::client::within(ask.patience(), node.ask_store(peer, &ask)).await;
            answer.map_err(|error| error.to_string())
        }
        .boxed()
    }

    fn compare(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        async move {
            let Some(node) = self.node() else { return };
            if let Ok(connection) = node.links.to(peer).connection().await {
                let _seen_in_the_next_call = node.compare(&connection, false).await;
            }
        }
        .boxed()
    }

    fn members(&self) -> (Arc<Log>, Arc<Roster>) {
        let view = self.membership().view();
        (view.log.clone(), view.roster.clone())
    }

    fn sign(&self, changes: Vec<Change>) -> Result<(), String> {
        self.membership().sign(|_| Ok(changes)).map_err(|error| format!("{error:#}"))
    }

    fn run(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn clock(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}

impl Node {
    pub(super) async fn ask_store(&self, peer: NodeId, ask: &Ask) -> Result<Answer, NetError> {
        let link = self.links.to(peer);
        let _held = (link.hold(), link.store_streams.acquire().await);
        let exchange = async || {
            let connection = link.connection().await.map_err(NetError::Failed)?;
            let answer = async {
                let mut channel = connection.open(Protocol::Store).await?;
                channel.receiver.patience = None;
                channel.sender.freight(ask, ask.body()).await?;
                channel.receiver.freight().await.map(Answer::with_body)
            };
            let answer_or_close = async {
                let answer = answer.await;
                // Its streams end just before a connection does, and a retry must not get the same one.
                if matches!(answer, Err(NetError::Closed)) {
                    let _only_the_stream_was_closed =
                        timeout(SILENCE / 10, connection.closed()).await;
                }
                answer
            };
            // A peer with a new address is up again at once, but will never answer here.
            tokio::select! {
                answer = answer_or_close => answer,
                () = link.has_left(&connection) => Err(NetError::Closed),
            }
        };
        let silence = async {
            loop {
                sleep(STILL_THERE).await;
                if link.is_down() {
                    return Err(NetError::Silent(SILENCE));
                }
                link.hurry.notify_one();
            }
        };
        // Every call may be made twice, and the peer may have closed a link that it took for idle.
        let twice = async {
            match exchange().await {
                Err(NetError::Closed) => exchange().await,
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
        mut channel: Channel,
    ) -> Result<(), NetError> {
        let _held = self.links.to(from).hold();
        channel.receiver.patience = Some(Ask::LONGEST);
        let ask = channel.receiver.freight().await.map(Ask::with_body);
        let is_member = self.membership.view().roster.get(from).is_some();
        let answer = match ask {
            // A call that is given up must not go on waiting for a turn, with its block and its stream.
            Ok(ask) if is_member => tokio::select! {
                biased;
                answer = self.store.answer(ask) => answer,
                () = channel.receiver.has_spoken() => return Err(NetError::Closed),
            },
            Ok(_) => Answer::Failed("this node is not a member there".into()),
            Err(error @ NetError::Malformed(_)) => Answer::Failed(error.to_string()),
            Err(error) => return Err(error),
        };
        channel.sender.freight(&answer, answer.body()).await?;
        channel.sender.finish().await;
        Ok(())
    }

    pub(super) async fn run_store(self: Arc<Self>) {
        let mut views = self.membership.watch();
        let follow = async {
            while views.changed().await.is_ok() {
                self.store.wake();
            }
        };
        tokio::join!(self.store.clone().work(), follow);
    }
}
