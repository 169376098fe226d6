//! The connection pool: for each peer, whether it is up, and the connection that calls to it share.
//!
//! The pool only holds state. A caller that needs a connection marks the peer as being dialled and
//! waits; a background task, the connection supervisor, does the dialling and the closing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout};

use crate::cluster::membership::NodeId;
use crate::rpc::{Connection, MembershipRefusal, RefusalKind, RpcError, SILENCE_TIMEOUT};

/// The most query calls that this node has open to one peer. Yamux closes a whole connection at
/// 512 streams, and both ends open them, so this limit and the store's must stay well below that.
const MAX_QUERY_STREAMS: usize = 128;
/// The most object store calls that this node has open to one peer.
const MAX_STORE_STREAMS: usize = 64;

/// The reason why dialling a peer, or exchanging member records with it, failed.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Rpc(#[from] RpcError),
    #[error("it refuses this node: {0}")]
    Refused(MembershipRefusal),
}

/// The state of the connection to one peer.
#[derive(Clone)]
pub(super) enum PeerState {
    /// There is no connection, and no caller wants one.
    Idle,
    Dialling,
    /// The peer answers on `connection`. `instance` is the random number that its process chose at
    /// start-up.
    Up {
        connection: Connection,
        instance: u64,
    },
    /// The last attempt to reach the peer failed. If it failed quickly, the next caller dials
    /// again. If it failed slowly, callers fail at once, and the peer is dialled in the background.
    Down {
        reason: String,
        failed_slowly: bool,
    },
}

impl PeerState {
    pub(super) fn connection(&self) -> Option<&Connection> {
        match self {
            Self::Up { connection, .. } => Some(connection),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum LastFailure {
    Unreachable,
    Refused(RefusalKind),
}

struct ConnectionActivity {
    /// The number of calls in progress, in either direction.
    open_call_count: usize,
    last_used: Instant,
}

/// The pool's entry for one peer. It outlives the individual connections to that peer.
pub struct PeerPoolEntry {
    pub(super) state: watch::Sender<PeerState>,
    /// Wakes the supervisor, which is otherwise waiting for the next health check or dial.
    health_check_requested: Notify,
    /// A query call to this peer holds one of these permits.
    pub query_stream_permits: Arc<Semaphore>,
    /// An object store call to this peer holds one of these permits.
    pub store_stream_permits: Semaphore,
    activity: Mutex<ConnectionActivity>,
    /// How the last attempt to reach the peer failed, if it did. This is kept apart from `state`,
    /// which each new attempt resets, so that the peer counts as down while it is being dialled.
    last_failure: Mutex<Option<LastFailure>>,
}

/// A guard that keeps the connection to a peer from being closed as idle while a call uses it.
pub struct ConnectionLease(Arc<PeerPoolEntry>);

impl Drop for ConnectionLease {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.open_call_count -= 1;
        activity.last_used = Instant::now();
    }
}

impl PeerPoolEntry {
    fn new() -> Self {
        let activity = ConnectionActivity { open_call_count: 0, last_used: Instant::now() };
        Self {
            state: watch::Sender::new(PeerState::Idle),
            health_check_requested: Notify::new(),
            query_stream_permits: Arc::new(Semaphore::new(MAX_QUERY_STREAMS)),
            store_stream_permits: Semaphore::new(MAX_STORE_STREAMS),
            activity: Mutex::new(activity),
            last_failure: Mutex::default(),
        }
    }

    /// Keeps the connection open until the returned guard is dropped.
    pub fn lease_connection(self: &Arc<Self>) -> ConnectionLease {
        self.activity.lock().open_call_count += 1;
        ConnectionLease(self.clone())
    }

    /// Restarts the timer after which an idle connection is closed.
    pub fn mark_used(&self) {
        self.activity.lock().last_used = Instant::now();
    }

    pub(super) fn idle_time(&self) -> Duration {
        let activity = self.activity.lock();
        if activity.open_call_count > 0 { Duration::ZERO } else { activity.last_used.elapsed() }
    }

    /// Returns the open connection to the peer, and has the peer dialled if there is none. The
    /// error is always [`RpcError::Failed`], with the reason why the peer is down.
    pub async fn get_or_dial(&self) -> Result<Connection, RpcError> {
        self.mark_used();
        self.state.send_if_modified(|state| {
            let must_dial =
                matches!(state, PeerState::Idle | PeerState::Down { failed_slowly: false, .. });
            if must_dial {
                *state = PeerState::Dialling;
            }
            must_dial
        });
        let mut states = self.state.subscribe();
        loop {
            match &*states.borrow_and_update() {
                PeerState::Up { connection, .. } if !connection.is_closed() => {
                    return Ok(connection.clone());
                }
                PeerState::Down { reason, .. } => return Err(RpcError::Failed(reason.clone())),
                _ => {}
            }
            // The supervisor reports the outcome of every dial. This timeout is for a peer that is
            // removed from the cluster during the dial, which stops its supervision.
            if timeout(2 * SILENCE_TIMEOUT, states.changed()).await.is_err() {
                return Err(RpcError::Failed(RpcError::Silent(SILENCE_TIMEOUT).to_string()));
            }
        }
    }

    /// Waits until the peer is up on a connection other than `old`.
    pub async fn wait_until_replaced(&self, old: &Connection) {
        let is_replaced = |state: &PeerState| state.connection().is_some_and(|new| new != old);
        // The wait fails only if the sender is dropped, and `self` owns the sender.
        let _ = self.state.subscribe().wait_for(is_replaced).await;
    }

    pub fn is_down(&self) -> bool {
        self.last_failure.lock().is_some()
    }

    /// Records that the peer has just spoken on `connection`. Calls use that connection from then
    /// on, unless another is already open to the same process of the peer.
    pub fn mark_up(&self, connection: &Connection, instance: u64) {
        self.state.send_if_modified(|state| {
            if let PeerState::Up { connection: current, instance: current_instance } = state
                && *current_instance == instance
                && !current.is_closed()
            {
                return false;
            }
            self.mark_used();
            *state = PeerState::Up { connection: connection.clone(), instance };
            *self.last_failure.lock() = None;
            true
        });
    }

    /// Returns the current connection if it leads to a process of the peer other than `instance`.
    pub(super) fn connection_to_other_instance(&self, instance: u64) -> Option<Connection> {
        match &*self.state.borrow() {
            PeerState::Up { connection, instance: current } if *current != instance => {
                Some(connection.clone())
            }
            _ => None,
        }
    }

    /// Sets the state, unless the peer has meanwhile come up on a connection other than
    /// `observed_on`. Returns whether the state was set.
    pub(super) fn set_state_unless_reconnected(
        &self,
        observed_on: Option<&Connection>,
        new_state: impl FnOnce() -> PeerState,
    ) -> bool {
        self.state.send_if_modified(|state| {
            let is_current = state.connection().is_none_or(|current| Some(current) == observed_on);
            if is_current {
                *state = new_state();
            }
            is_current
        })
    }

    /// Records a failure to reach the peer, unless it has meanwhile come up on a connection other
    /// than `observed_on`. Returns whether the failure was recorded.
    pub(super) fn mark_down(
        &self,
        observed_on: Option<&Connection>,
        error: &HandshakeError,
        failed_slowly: bool,
    ) -> bool {
        self.set_state_unless_reconnected(observed_on, || {
            *self.last_failure.lock() = Some(match error {
                HandshakeError::Refused(refusal) => LastFailure::Refused(refusal.kind),
                HandshakeError::Rpc(_) => LastFailure::Unreachable,
            });
            PeerState::Down { reason: error.to_string(), failed_slowly }
        })
    }

    /// Records that a call on `connection` timed out. The peer counts as down until it passes a
    /// health check.
    pub fn mark_unresponsive(&self, connection: &Connection) {
        self.mark_down(Some(connection), &RpcError::Silent(SILENCE_TIMEOUT).into(), true);
        self.request_health_check();
    }

    /// Asks the supervisor to contact the peer without waiting for the next scheduled time. A
    /// health check also exchanges the member records that either node lacks.
    pub fn request_health_check(&self) {
        self.health_check_requested.notify_one();
    }

    /// Waits up to `limit` for a call of [`Self::request_health_check`], and returns whether one
    /// came.
    pub(super) async fn wait_for_health_check_request(&self, limit: Duration) -> bool {
        timeout(limit, self.health_check_requested.notified()).await.is_ok()
    }
}

/// An entry for each peer that this node has called, or has been called by.
#[derive(Default)]
pub struct ConnectionPool {
    entries: Mutex<HashMap<NodeId, Arc<PeerPoolEntry>>>,
    /// Notified when the pool gains an entry, so that the supervisor starts a task for it.
    pub(super) entry_added: Notify,
    /// Notified when a peer refuses a connection from this node.
    pub(super) refusal_received: Notify,
}

impl ConnectionPool {
    /// Returns the entry for a peer, and creates it if there is none. This does not dial.
    pub fn entry(&self, peer: NodeId) -> Arc<PeerPoolEntry> {
        let create = || {
            self.entry_added.notify_one();
            Arc::new(PeerPoolEntry::new())
        };
        self.entries.lock().entry(peer).or_insert_with(create).clone()
    }

    pub(super) fn entries(&self) -> HashMap<NodeId, Arc<PeerPoolEntry>> {
        self.entries.lock().clone()
    }

    pub(super) fn remove(&self, peer: NodeId) {
        self.entries.lock().remove(&peer);
    }

    /// Returns whether the last attempt to reach the peer failed.
    pub fn is_down(&self, peer: NodeId) -> bool {
        self.entries.lock().get(&peer).is_some_and(|entry| entry.is_down())
    }

    pub(super) fn open_connections(&self) -> Vec<Connection> {
        let entries = self.entries.lock();
        entries.values().filter_map(|entry| entry.state.borrow().connection().cloned()).collect()
    }

    pub fn close_all(&self) {
        for connection in self.open_connections() {
            connection.close();
        }
    }

    /// Waits until a peer has refused a connection from this node.
    pub async fn wait_for_refusal(&self) {
        self.refusal_received.notified().await;
    }

    /// Returns whether some peer refuses this node for this reason, and no peer accepts it. One
    /// refusal is not enough while others disagree: that peer may itself be mistaken, or removed.
    pub(super) fn is_refused_and_unconnected(&self, kind: RefusalKind) -> bool {
        let refuses = |entry: &Arc<PeerPoolEntry>| {
            *entry.last_failure.lock() == Some(LastFailure::Refused(kind))
        };
        let is_refused = self.entries.lock().values().any(refuses);
        is_refused && self.open_connections().is_empty()
    }
}
