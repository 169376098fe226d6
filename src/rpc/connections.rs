//! Connections to peers, made when they are needed and closed when they are not, and the knowledge
//! of who is down.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::{Connection, RefusalKind, RpcError, SILENCE_TIMEOUT, SyncWelcome};
use crate::cluster::membership::NodeId;
use crate::daemon::Node;
use crate::daemon::membership_sync::Trouble;

const HELLO_EVERY: Duration = Duration::from_secs(10);
/// A link is closed once it has not been used for this long.
const LINGER: Duration = Duration::from_secs(5);
/// A silent peer counts as down at once, but keeps its connection this long in case it wakes.
const CLOSE_AFTER: Duration = Duration::from_secs(15);
/// A failure that took longer than this is not waited for again. The peer is dialled in the
/// background instead, until nobody has asked for it for `FORGET_AFTER`.
const SLOW: Duration = Duration::from_millis(500);
const FORGET_AFTER: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);
/// Gossip gets this long to bring a new record to a neighbour, before the two compare theirs.
const GOSSIP: Duration = Duration::from_millis(20);
/// Yamux closes a whole connection at 512 streams, and both ends open them.
const MAX_QUERY_STREAMS: usize = 128;
const MAX_STORE_STREAMS: usize = 64;

#[derive(Clone)]
enum State {
    Idle,
    Dialling,
    Up { connection: Connection, instance: u64 },
    Down { reason: String, is_slow: bool },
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
    pub query_streams: Arc<Semaphore>,
    pub store_streams: Semaphore,
    /// How many calls are open, in either direction, and when one last was.
    usage: Mutex<(usize, Instant)>,
    /// How the last attempt ended, if badly. It outlasts the state, which each new attempt resets.
    failure: Mutex<Option<Option<RefusalKind>>>,
}

/// Keeps a link open.
pub struct Use(Arc<Link>);

impl Drop for Use {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        *usage = (usage.0 - 1, Instant::now());
    }
}

impl Link {
    pub fn hold(self: &Arc<Self>) -> Use {
        self.usage.lock().0 += 1;
        Use(self.clone())
    }

    pub fn touch(&self) {
        self.usage.lock().1 = Instant::now();
    }

    fn unused_for(&self) -> Duration {
        let (calls, last) = *self.usage.lock();
        if calls > 0 { Duration::ZERO } else { last.elapsed() }
    }

    /// Dials, if need be. The error is why the peer is down.
    pub async fn connection(&self) -> Result<Connection, String> {
        self.touch();
        self.state.send_if_modified(|state| {
            let must_dial = matches!(state, State::Idle | State::Down { is_slow: false, .. });
            if must_dial {
                *state = State::Dialling;
            }
            must_dial
        });
        let mut state = self.state.subscribe();
        loop {
            match &*state.borrow_and_update() {
                State::Up { connection, .. } if !connection.is_closed() => {
                    return Ok(connection.clone());
                }
                State::Down { reason, .. } => return Err(reason.clone()),
                _ => {}
            }
            // The keeper ends every dial, unless the peer has been removed meanwhile.
            if timeout(2 * SILENCE_TIMEOUT, state.changed()).await.is_err() {
                return Err(RpcError::Silent(SILENCE_TIMEOUT).to_string());
            }
        }
    }

    /// Waits until the link runs over another connection.
    pub async fn has_left(&self, old: &Connection) {
        let is_another = |state: &State| state.connection().is_some_and(|new| new != old);
        let _sender_is_ours = self.state.subscribe().wait_for(is_another).await.is_ok();
    }

    pub fn is_down(&self) -> bool {
        self.failure.lock().is_some()
    }

    /// Uses a connection on which the peer has just spoken, unless we have one to the same run.
    pub fn offer(&self, connection: &Connection, instance: u64) {
        self.state.send_if_modified(|state| {
            let is_known = matches!(state, State::Up { connection: held, instance: known }
                if *known == instance && !held.is_closed());
            if !is_known {
                self.touch();
                *state = State::Up { connection: connection.clone(), instance };
                *self.failure.lock() = None;
            }
            !is_known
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

    /// Changes the state, unless the peer has come up meanwhile on another connection than `over`.
    fn replace(&self, over: Option<&Connection>, new: impl FnOnce() -> State) -> bool {
        self.state.send_if_modified(|state| {
            let is_current = state.connection().is_none_or(|current| Some(current) == over);
            if is_current {
                *state = new();
            }
            is_current
        })
    }

    fn fail(&self, over: Option<&Connection>, trouble: &Trouble, is_slow: bool) -> bool {
        self.replace(over, || {
            *self.failure.lock() = Some(match trouble {
                Trouble::Refused(refusal) => Some(refusal.kind),
                Trouble::Net(_) => None,
            });
            State::Down { reason: trouble.to_string(), is_slow }
        })
    }

    /// Counts the peer as down until it answers a hello.
    pub fn note_silence(&self, on: &Connection) {
        self.fail(Some(on), &RpcError::Silent(SILENCE_TIMEOUT).into(), true);
        self.hurry.notify_one();
    }

    /// Says whether it was hurried.
    async fn rest(&self, length: Duration) -> bool {
        timeout(length, self.hurry.notified()).await.is_ok()
    }
}

#[derive(Default)]
pub struct Links {
    all: Mutex<HashMap<NodeId, Arc<Link>>>,
    has_grown: Notify,
    pub was_refused: Notify,
}

impl Links {
    pub fn to(&self, peer: NodeId) -> Arc<Link> {
        let link = || {
            self.has_grown.notify_one();
            Arc::new(Link {
                state: watch::Sender::new(State::Idle),
                hurry: Notify::new(),
                query_streams: Semaphore::new(MAX_QUERY_STREAMS).into(),
                store_streams: Semaphore::new(MAX_STORE_STREAMS),
                usage: Mutex::new((0, Instant::now())),
                failure: Mutex::default(),
            })
        };
        self.all.lock().entry(peer).or_insert_with(link).clone()
    }

    pub fn is_down(&self, peer: NodeId) -> bool {
        self.all.lock().get(&peer).is_some_and(|link| link.is_down())
    }

    fn open(&self) -> Vec<Connection> {
        let all = self.all.lock();
        all.values().filter_map(|link| link.state.borrow().connection().cloned()).collect()
    }

    pub fn close_all(&self) {
        self.open().iter().for_each(Connection::close);
    }

    /// Whether some peer refuses us for this reason, and none accepts us. One peer's word is not
    /// enough while others disagree: it may be the one that is mistaken, or removed.
    pub fn all_refuse(&self, kind: RefusalKind) -> bool {
        let refuses = |link: &Arc<Link>| *link.failure.lock() == Some(Some(kind));
        let is_refused = self.all.lock().values().any(refuses);
        is_refused && self.open().is_empty()
    }
}

impl Node {
    /// Runs a keeper for each link, as they come and go.
    pub async fn keep_links(self: Arc<Self>) {
        let (mut views, mut is_news) = (self.membership.watch(), false);
        let mut keepers: HashMap<NodeId, JoinSet<()>> = HashMap::new();
        loop {
            let view = views.borrow_and_update().clone();
            keepers.retain(|&peer, _| !view.roster.is_removed(peer));
            let links = self.links.all.lock().clone();
            for (peer, link) in links {
                if view.roster.is_removed(peer) {
                    let reason = "it has been removed".into();
                    link.state.send_replace(State::Down { reason, is_slow: true });
                    self.links.all.lock().remove(&peer);
                    continue;
                } else if is_news {
                    link.hurry.notify_one();
                }
                keepers
                    .entry(peer)
                    .or_insert_with(|| JoinSet::from_iter([self.clone().keep(peer, link)]));
            }
            is_news = tokio::select! {
                _ = views.changed() => true,
                () = self.links.has_grown.notified() => false,
            };
        }
    }

    async fn keep(self: Arc<Self>, peer: NodeId, link: Arc<Link>) {
        let (mut states, mut was_down) = (link.state.subscribe(), false);
        loop {
            let state = states.borrow_and_update().clone();
            self.log_change(peer, &state, &mut was_down);
            let work = async {
                match &state {
                    State::Up { connection, .. } => self.tend(&link, connection).await,
                    State::Dialling => self.attempt(peer, &link).await,
                    State::Down { is_slow: true, .. } if link.unused_for() < FORGET_AFTER => {
                        link.rest(RETRY.mul_f64(rand::random_range(0.5..1.0))).await;
                        self.attempt(peer, &link).await;
                    }
                    State::Down { is_slow: true, .. } => _ = link.replace(None, || State::Idle),
                    _ => std::future::pending().await,
                }
            };
            let is_another = |new: &State| match (&state, new) {
                (_, State::Up { connection, .. }) => Some(connection) != state.connection(),
                (State::Idle | State::Down { .. }, State::Dialling) => true,
                (State::Idle | State::Down { is_slow: false, .. }, State::Down { is_slow, .. }) => {
                    *is_slow
                }
                _ => false,
            };
            tokio::select! {
                () = work => {}
                _ = states.wait_for(is_another) => {}
            }
        }
    }

    /// Says hello now and then, and returns when the connection is of no more use.
    async fn tend(&self, link: &Link, connection: &Connection) {
        let (mut last_heard, mut next_hello) = (Instant::now(), Instant::now() + HELLO_EVERY);
        while link.unused_for() < LINGER {
            let hello = async {
                let is_hurried = link.rest(LINGER.saturating_sub(link.unused_for())).await;
                if !is_hurried && Instant::now() < next_hello {
                    return None;
                }
                sleep(GOSSIP).await;
                Some(self.compare(connection, false).await)
            };
            let outcome = tokio::select! {
                outcome = hello => outcome,
                () = connection.closed() => break,
            };
            match outcome {
                None => {}
                Some(Ok(welcome)) => {
                    (last_heard, next_hello) = (Instant::now(), Instant::now() + HELLO_EVERY);
                    link.offer(connection, welcome.instance);
                }
                Some(Err(Trouble::Net(RpcError::Silent(_))))
                    if last_heard.elapsed() < CLOSE_AFTER =>
                {
                    link.note_silence(connection);
                }
                Some(Err(_)) => break,
            }
        }
        connection.close();
        // The peer closes a link that it is done with, so only a dial can tell whether it is down.
        let is_wanted = || link.unused_for() < LINGER / 2;
        if !link.is_down() {
            link.replace(
                Some(connection),
                || if is_wanted() { State::Dialling } else { State::Idle },
            );
        }
    }

    async fn attempt(&self, peer: NodeId, link: &Link) {
        let began = Instant::now();
        let mut dial = std::pin::pin!(self.dial(peer));
        let fail = |trouble: &Trouble| {
            if link.fail(None, trouble, began.elapsed() > SLOW) {
                self.overlay.change(|overlay, now| overlay.mark_unreachable(peer, now));
            }
            if matches!(trouble, Trouble::Refused(_)) {
                self.links.was_refused.notify_one();
            }
        };
        let outcome = match timeout(SILENCE_TIMEOUT, &mut dial).await {
            Ok(outcome) => outcome,
            Err(_) => {
                fail(&RpcError::Silent(SILENCE_TIMEOUT).into());
                dial.await
            }
        };
        match outcome {
            Ok((connection, welcome)) => link.offer(&connection, welcome.instance),
            Err(trouble) => fail(&trouble),
        }
    }

    async fn dial(&self, peer: NodeId) -> Result<(Connection, SyncWelcome), Trouble> {
        // The first connection may be a stranger's, until the peer has seen our admission on it.
        for _ in 0..2 {
            let member = self.membership.view().roster.get(peer).cloned();
            let addresses = member.map(|member| member.description.addresses.clone());
            let connection = self.network.connect(peer, &addresses.unwrap_or_default()).await?;
            match self.compare(&connection, true).await {
                Ok(welcome) if !welcome.must_redial => return Ok((connection, welcome)),
                outcome => {
                    connection.close();
                    outcome?;
                    connection.closed().await;
                }
            }
        }
        Err(RpcError::Failed("it does not take this node for a member".into()).into())
    }

    fn log_change(&self, peer: NodeId, state: &State, was_down: &mut bool) {
        let view = self.membership.view();
        let Some(member) = view.roster.get(peer) else { return };
        match state {
            State::Up { .. } if std::mem::take(was_down) => info!("{} is up", member.name),
            // One that has only just been admitted is not expected yet.
            State::Down { reason, .. }
                if !*was_down && !member.description.addresses.is_empty() =>
            {
                warn!("{} is down: {reason:?}", member.name);
                *was_down = true;
            }
            _ => {}
        }
    }

    /// Compares records over every open link.
    pub async fn spread(&self) {
        let open = self.links.open();
        join_all(open.iter().map(|connection| self.compare(connection, false))).await;
    }
}
