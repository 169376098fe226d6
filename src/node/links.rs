//! A live connection to each neighbour, and the knowledge of who is down.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::Node;
use super::compare::Trouble;
use crate::members::NodeId;
use crate::net::{Connection, NetError, RefusalKind, SILENCE};
use crate::overlay;

const HELLO_EVERY: Duration = Duration::from_secs(2);
/// A silent peer counts as down at once, but keeps its connection this long in case it wakes.
const CLOSE_AFTER: Duration = Duration::from_secs(15);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(5);
/// Yamux closes a whole connection at 512 streams, and both ends open them.
const MAX_QUERY_STREAMS: usize = 128;

#[derive(Clone)]
enum State {
    /// The first attempt has not ended.
    Dialling,
    Up {
        connection: Connection,
        instance: u64,
    },
    Down {
        reason: String,
        refusal: Option<RefusalKind>,
    },
}

impl State {
    fn connection(&self) -> Option<&Connection> {
        match self {
            Self::Up { connection, .. } => Some(connection),
            _ => None,
        }
    }
}

pub struct Link {
    state: watch::Sender<State>,
    /// Ends the wait before the next hello or dial.
    pub hurry: Notify,
    pub query_streams: Semaphore,
}

impl Link {
    /// Waits for the first attempt, if need be. The error is why the peer is down.
    pub async fn connection(&self) -> Result<Connection, String> {
        let mut state = self.state.subscribe();
        let decided = state.wait_for(|state| !matches!(state, State::Dialling));
        match tokio::time::timeout(SILENCE, decided).await.ok().and_then(Result::ok).as_deref() {
            Some(State::Up { connection, .. }) => Ok(connection.clone()),
            Some(State::Down { reason, .. }) => Err(reason.clone()),
            _ => Err(NetError::Silent(SILENCE).to_string()),
        }
    }

    /// Why the peer is down, if it is known to be.
    pub fn trouble(&self) -> Option<String> {
        match &*self.state.borrow() {
            State::Down { reason, .. } => Some(reason.clone()),
            _ => None,
        }
    }

    /// Uses a connection on which the peer has just spoken, unless we have one to the same run.
    pub fn offer(&self, connection: &Connection, instance: u64) {
        self.state.send_if_modified(|state| {
            let is_news = !matches!(state, State::Up { instance: known, .. } if *known == instance);
            if is_news {
                *state = State::Up { connection: connection.clone(), instance };
            }
            is_news
        });
    }

    /// The connection, if it leads to another run of the peer than `instance`.
    pub fn other_than(&self, instance: u64) -> Option<Connection> {
        match &*self.state.borrow() {
            State::Up { connection, instance: known } if *known != instance => {
                Some(connection.clone())
            }
            _ => None,
        }
    }

    /// Marks the peer as down, unless it has come up meanwhile on another connection than `failed`.
    fn fail(&self, failed: Option<&Connection>, trouble: &Trouble) {
        self.state.send_if_modified(|state| {
            let is_current = state.connection().is_none_or(|current| Some(current) == failed);
            if is_current {
                let refusal = match trouble {
                    Trouble::Refused(refusal) => Some(refusal.kind),
                    Trouble::Net(_) => None,
                };
                *state = State::Down { reason: trouble.to_string(), refusal };
            }
            is_current
        });
    }

    async fn rest(&self, length: Duration) {
        let _hurried = tokio::time::timeout(length, self.hurry.notified()).await;
    }
}

#[derive(Default)]
pub struct Links(Mutex<HashMap<NodeId, Arc<Link>>>);

impl Links {
    pub fn to(&self, peer: NodeId) -> Arc<Link> {
        let link = || Link {
            state: watch::Sender::new(State::Dialling),
            hurry: Notify::new(),
            query_streams: Semaphore::new(MAX_QUERY_STREAMS),
        };
        self.0.lock().entry(peer).or_insert_with(|| Arc::new(link())).clone()
    }

    /// Whether some peer refuses us for this reason, and none accepts us. One peer's word is not
    /// enough while others disagree: it may be the one that is mistaken, or removed.
    pub fn all_refuse(&self, kind: RefusalKind) -> bool {
        let states: Vec<State> =
            self.0.lock().values().map(|link| link.state.borrow().clone()).collect();
        states
            .iter()
            .any(|state| matches!(state, State::Down { refusal, .. } if *refusal == Some(kind)))
            && states.iter().all(|state| state.connection().is_none())
    }
}

impl Node {
    /// Keeps a link to each neighbour, as they come and go.
    pub(super) async fn keep_links(self: Arc<Self>) {
        let mut views = self.membership.watch();
        let mut keepers: HashMap<NodeId, JoinSet<()>> = HashMap::new();
        loop {
            let view = views.borrow_and_update().clone();
            keepers.retain(|&peer, _| view.roster.get(peer).is_some());
            self.links.0.lock().retain(|&peer, _| !view.roster.is_removed(peer));
            for peer in overlay::neighbours(&view.roster, self.id) {
                let link = self.links.to(peer);
                if link.trouble().is_some() {
                    // The news may be its address.
                    link.hurry.notify_one();
                }
                keepers.entry(peer).or_insert_with(|| {
                    let mut tasks = JoinSet::new();
                    tasks.spawn(self.clone().keep(peer, link.clone()));
                    tasks.spawn(self.clone().log_changes(peer, link));
                    tasks
                });
            }
            if views.changed().await.is_err() {
                return;
            }
        }
    }

    async fn keep(self: Arc<Self>, peer: NodeId, link: Arc<Link>) {
        let mut state = link.state.subscribe();
        loop {
            let current = state.borrow().connection().cloned();
            let work = async {
                if let Some(connection) = &current {
                    self.tend(&link, connection).await;
                }
                self.dial_until_up(peer, &link).await;
            };
            let is_another =
                |state: &State| state.connection().is_some_and(|new| Some(new) != current.as_ref());
            tokio::select! {
                () = work => {}
                _ = state.wait_for(is_another) => {}
            }
        }
    }

    /// Says hello now and then, and returns when the connection is of no more use.
    async fn tend(&self, link: &Link, connection: &Connection) {
        let mut last_heard = Instant::now();
        loop {
            let hello = async {
                link.rest(HELLO_EVERY).await;
                self.compare(connection, false).await
            };
            let outcome = tokio::select! {
                outcome = hello => outcome,
                () = connection.closed() => Err(NetError::Closed.into()),
            };
            match outcome {
                Ok(welcome) => {
                    last_heard = Instant::now();
                    link.offer(connection, welcome.instance);
                }
                Err(trouble) => {
                    link.fail(Some(connection), &trouble);
                    let is_silent = matches!(trouble, Trouble::Net(NetError::Silent(_)));
                    if !is_silent || last_heard.elapsed() > CLOSE_AFTER {
                        return connection.close();
                    }
                }
            }
        }
    }

    async fn dial_until_up(&self, peer: NodeId, link: &Link) {
        let mut pause = FIRST_RETRY;
        while let Err(trouble) = self.dial(peer, link).await {
            link.fail(None, &trouble);
            sleep(FIRST_RETRY / 10).await;
            link.rest(pause.mul_f64(rand::random_range(0.5..1.0))).await;
            pause = (pause * 2).min(SLOWEST_RETRY);
        }
    }

    async fn dial(&self, peer: NodeId, link: &Link) -> Result<(), Trouble> {
        // The first connection may be a stranger's, until the peer has seen our admission on it.
        for _ in 0..2 {
            let member = self.membership.view().roster.get(peer).cloned();
            let addresses = member.map(|member| member.description.addresses.clone());
            let connection = self.network.connect(peer, &addresses.unwrap_or_default()).await?;
            let welcome = self.compare(&connection, true).await;
            if let Some(welcome) = welcome.as_ref().ok().filter(|welcome| !welcome.redial) {
                link.offer(&connection, welcome.instance);
                return Ok(());
            }
            connection.close();
            welcome?;
            connection.closed().await;
        }
        Err(NetError::Failed("it does not take this node for a member".into()).into())
    }

    async fn log_changes(self: Arc<Self>, peer: NodeId, link: Arc<Link>) {
        let (mut state, mut told) = (link.state.subscribe(), None);
        state.mark_changed();
        while state.changed().await.is_ok() {
            let view = self.membership.view();
            let Some(member) = view.roster.get(peer) else { continue };
            let state = state.borrow_and_update().clone();
            let (news, trouble) = match state {
                State::Up { .. } => (Some((true, None)), None),
                // One that has only just been admitted is not expected yet.
                State::Down { reason, refusal } if !member.description.addresses.is_empty() => {
                    (Some((false, refusal)), Some(reason))
                }
                _ => continue,
            };
            match trouble {
                _ if std::mem::replace(&mut told, news) == news => {}
                Some(reason) => warn!("{} is down: {reason:?}", member.name),
                None => info!("{} is up", member.name),
            }
        }
    }

    /// Compares records with every neighbour that is up, and says whether all now agree.
    pub(super) async fn spread(&self) -> bool {
        let before = self.membership.view();
        let digests =
            join_all(overlay::neighbours(&before.roster, self.id).map(|peer| async move {
                let link = self.links.to(peer);
                let connection = link.connection().await.ok()?;
                let welcome = self.compare(&connection, false).await;
                welcome.inspect_err(|trouble| link.fail(Some(&connection), trouble)).ok()
            }));
        let agree = digests.await.iter().flatten().all(|peer| peer.digest == before.roster.digest);
        agree && self.membership.view().roster.digest == before.roster.digest
    }
}
