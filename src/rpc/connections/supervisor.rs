//! The background task that dials peers when a caller needs them, checks that open connections
//! are alive, and closes the connections that are idle.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::membership_sync::{prove_admission_and_sync_log, sync_with_peer};
use super::peers::ClusterHandle;
use super::pool::{HandshakeError, PeerPoolEntry, PeerState};
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::NodeId;
use crate::rpc::{Connection, Network, RpcError, SILENCE_TIMEOUT, SyncHelloReply};

const HEALTH_CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// A connection is closed once no call has used it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// An unresponsive peer counts as down at once, but its connection is kept for this long in case
/// the peer recovers.
const UNRESPONSIVE_CLOSE_TIMEOUT: Duration = Duration::from_secs(15);
/// If a dial takes longer than this to fail, later callers do not wait for another. The peer is
/// dialled in the background instead.
const SLOW_DIAL_FAILURE_THRESHOLD: Duration = Duration::from_millis(500);
/// Background dialling of a peer stops once no caller has asked for that peer for this long.
const STOP_REDIAL_AFTER_UNUSED: Duration = Duration::from_secs(60);
const MAX_REDIAL_DELAY: Duration = Duration::from_secs(1);
/// A health check waits this long before it compares member logs, so that gossip can deliver a new
/// record first, and the logs need not be exchanged.
const GOSSIP_GRACE_PERIOD: Duration = Duration::from_millis(20);

/// Runs one task for each peer in the connection pool, which drives that peer's connection state.
pub struct ConnectionSupervisor {
    pub peers: ClusterHandle,
    pub network: Network,
    /// Called with the id of a peer each time that dialling it fails.
    pub on_dial_failed: Box<dyn Fn(NodeId) + Send + Sync>,
}

impl Worker for ConnectionSupervisor {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "connection supervisor".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(Arc::new(self).supervise_pool(status))
    }
}

impl ConnectionSupervisor {
    /// Starts a task for each new entry of the pool, and stops those of removed members.
    async fn supervise_pool(self: Arc<Self>, status: WorkerStatusHandle) {
        let pool = &self.peers.connection_pool;
        let mut snapshots = self.peers.membership.subscribe();
        let mut has_membership_changed = false;
        // Each set holds one task, and aborts it when the set is dropped.
        let mut tasks: HashMap<NodeId, JoinSet<()>> = HashMap::new();
        loop {
            let roster = snapshots.borrow_and_update().roster.clone();
            tasks.retain(|&peer, _| !roster.is_removed(peer));
            for (peer, entry) in pool.entries() {
                if roster.is_removed(peer) {
                    let reason = "it has been removed".into();
                    entry.state.send_replace(PeerState::Down { reason, failed_slowly: true });
                    pool.remove(peer);
                    continue;
                }
                if has_membership_changed {
                    entry.request_health_check();
                }
                tasks.entry(peer).or_insert_with(|| {
                    JoinSet::from_iter([self.clone().supervise_peer(peer, entry, status.clone())])
                });
            }
            status.set_progress(format_args!("{} peers", tasks.len()));
            has_membership_changed = tokio::select! {
                _ = snapshots.changed() => true,
                () = pool.entry_added.notified() => false,
            };
        }
    }

    async fn supervise_peer(
        self: Arc<Self>,
        peer: NodeId,
        entry: Arc<PeerPoolEntry>,
        status: WorkerStatusHandle,
    ) {
        let mut states = entry.state.subscribe();
        let mut is_logged_as_down = false;
        loop {
            let state = states.borrow_and_update().clone();
            self.log_up_or_down(peer, &state, &mut is_logged_as_down, &status);
            tokio::select! {
                () = self.act_on_state(peer, &entry, &state) => {}
                _ = states.wait_for(|new_state| is_work_interrupted(&state, new_state)) => {}
            }
        }
    }

    /// Does the work that a peer in this state needs. It never returns if there is none.
    async fn act_on_state(&self, peer: NodeId, entry: &PeerPoolEntry, state: &PeerState) {
        match state {
            PeerState::Up { connection, .. } => self.monitor_connection(entry, connection).await,
            PeerState::Dialling => self.dial_and_record_outcome(peer, entry).await,
            PeerState::Down { failed_slowly: true, .. }
                if entry.idle_time() < STOP_REDIAL_AFTER_UNUSED =>
            {
                let delay = MAX_REDIAL_DELAY.mul_f64(rand::random_range(0.5..1.0));
                entry.wait_for_health_check_request(delay).await;
                self.dial_and_record_outcome(peer, entry).await;
            }
            PeerState::Down { failed_slowly: true, .. } => {
                entry.set_state_unless_reconnected(None, || PeerState::Idle);
            }
            PeerState::Idle | PeerState::Down { .. } => std::future::pending().await,
        }
    }

    /// Runs health checks on a connection until it is idle, closed or broken, and then closes it.
    async fn monitor_connection(&self, entry: &PeerPoolEntry, connection: &Connection) {
        let mut last_heard = Instant::now();
        while entry.idle_time() < IDLE_TIMEOUT {
            let check_if_due = async {
                let until_idle = IDLE_TIMEOUT.saturating_sub(entry.idle_time());
                let is_requested = entry.wait_for_health_check_request(until_idle).await;
                if !is_requested && last_heard.elapsed() < HEALTH_CHECK_INTERVAL {
                    return None;
                }
                sleep(GOSSIP_GRACE_PERIOD).await;
                Some(sync_with_peer(&self.peers, connection).await)
            };
            let outcome = tokio::select! {
                outcome = check_if_due => outcome,
                () = connection.closed() => break,
            };
            match outcome {
                None => {}
                Some(Ok(welcome)) => {
                    last_heard = Instant::now();
                    entry.mark_up(connection, welcome.process_instance_id);
                }
                Some(Err(HandshakeError::Rpc(RpcError::Silent(_))))
                    if last_heard.elapsed() < UNRESPONSIVE_CLOSE_TIMEOUT =>
                {
                    entry.mark_unresponsive(connection);
                }
                Some(Err(_)) => break,
            }
        }
        connection.close();
        if entry.is_down() {
            return;
        }
        // A peer also closes a connection that it finds idle, so a closed connection does not show
        // that the peer is down. Only a new dial can tell.
        entry.set_state_unless_reconnected(Some(connection), || {
            let is_in_use = entry.idle_time() < IDLE_TIMEOUT / 2;
            if is_in_use { PeerState::Dialling } else { PeerState::Idle }
        });
    }

    async fn dial_and_record_outcome(&self, peer: NodeId, entry: &PeerPoolEntry) {
        let started = Instant::now();
        let record_failure = |error: &HandshakeError| {
            if entry.mark_down(None, error, started.elapsed() > SLOW_DIAL_FAILURE_THRESHOLD) {
                (self.on_dial_failed)(peer);
            }
            if matches!(error, HandshakeError::Refused(_)) {
                self.peers.connection_pool.refusal_received.notify_one();
            }
        };
        let mut dial = std::pin::pin!(self.dial(peer));
        let outcome = match timeout(SILENCE_TIMEOUT, &mut dial).await {
            Ok(outcome) => outcome,
            Err(_) => {
                // The waiting callers are failed, but the dial goes on, since it may yet succeed.
                record_failure(&RpcError::Silent(SILENCE_TIMEOUT).into());
                dial.await
            }
        };
        match outcome {
            Ok((connection, welcome)) => entry.mark_up(&connection, welcome.process_instance_id),
            Err(error) => record_failure(&error),
        }
    }

    async fn dial(&self, peer: NodeId) -> Result<(Connection, SyncHelloReply), HandshakeError> {
        // A peer that has not heard of this node treats the first connection as a non-member's. It
        // learns of the admission on that connection, and treats the second as a member's.
        for _attempt in 0..2 {
            let addresses = match self.peers.membership.roster().get(peer) {
                Some(member) => member.description.addresses.clone(),
                None => Vec::new(),
            };
            let connection = self.network.connect(peer, &addresses).await?;
            match prove_admission_and_sync_log(&self.peers, &connection).await {
                Ok(welcome) if !welcome.must_redial => return Ok((connection, welcome)),
                Ok(_) => {
                    connection.close();
                    connection.closed().await;
                }
                Err(error) => {
                    connection.close();
                    return Err(error);
                }
            }
        }
        Err(RpcError::Failed("it does not take this node for a member".into()).into())
    }

    /// Logs one line when a peer goes down, and one when it comes back.
    fn log_up_or_down(
        &self,
        peer: NodeId,
        state: &PeerState,
        is_logged_as_down: &mut bool,
        status: &WorkerStatusHandle,
    ) {
        let roster = self.peers.membership.roster();
        let Some(member) = roster.get(peer) else { return };
        // A member that has only just been admitted has no address, and is not expected to be up.
        let has_address = !member.description.addresses.is_empty();
        match state {
            PeerState::Up { .. } if *is_logged_as_down => {
                info!("{} is up", member.name);
                *is_logged_as_down = false;
            }
            PeerState::Down { reason, .. } if !*is_logged_as_down && has_address => {
                let message = format!("{} is down: {reason:?}", member.name);
                warn!("{message}");
                status.record_error(&message);
                *is_logged_as_down = true;
            }
            _ => {}
        }
    }
}

/// Returns whether a change to the state `new` makes the work begun for the state `old` obsolete.
fn is_work_interrupted(old: &PeerState, new: &PeerState) -> bool {
    use PeerState::{Dialling, Down, Idle, Up};
    match (old, new) {
        (_, Up { connection, .. }) => Some(connection) != old.connection(),
        (Idle | Down { .. }, Dialling) => true,
        (Idle | Down { failed_slowly: false, .. }, Down { failed_slowly, .. }) => *failed_slowly,
        _ => false,
    }
}
