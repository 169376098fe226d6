//! Connects the object store to the cluster: carries its requests to other nodes, passes theirs to
//! it, and gives it the membership, the clock and random numbers.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::authorization::{Action, Principal, authorize};
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, Roster};
use crate::rpc::client::with_timeout;
use crate::rpc::connections::{ClusterHandle, PeerPoolEntry, sync_with_peer};
use crate::rpc::{RpcChannel, RpcError, SILENCE_TIMEOUT, StreamProtocol};
use crate::store::{EnvironmentError, Store, StoreEnvironment, StoreRequest, StoreResponse};

/// Store calls have no heartbeats, so while one is waiting, its peer gets a health check this
/// often.
const HEALTH_CHECK_INTERVAL_DURING_CALL: Duration = Duration::from_millis(500);

/// The environment of a store that runs in a real node, as opposed to the simulator.
pub struct NetworkStoreEnvironment(pub ClusterHandle);

impl StoreEnvironment for NetworkStoreEnvironment {
    fn call_peer(
        &self,
        peer: NodeId,
        request: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, EnvironmentError>> {
        Box::pin(async move {
            let call = call_peer_store(&self.0, peer, &request);
            Ok(with_timeout(request.timeout(), call).await?)
        })
    }

    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if let Ok(connection) = self.0.connection_pool.entry(peer).get_or_dial().await
                && let Err(error) = sync_with_peer(&self.0, &connection).await
            {
                debug!(%error, "cannot sync member records with {peer}");
            }
        })
    }

    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>) {
        let snapshot = self.0.membership.snapshot();
        (snapshot.log.clone(), snapshot.roster.clone())
    }

    fn sign_changes(&self, changes: Vec<MemberChange>) -> Result<(), EnvironmentError> {
        self.0
            .membership
            .sign_and_publish_changes(changes)
            .map_err(|error| error.to_string().into())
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

/// Sends a request to a peer's store, and waits for the response for as long as the peer is up.
pub async fn call_peer_store(
    peers: &ClusterHandle,
    peer: NodeId,
    request: &StoreRequest,
) -> Result<StoreResponse, RpcError> {
    let entry = peers.connection_pool.entry(peer);
    let _lease = entry.lease_connection();
    let _stream_permit = entry.store_stream_permits.acquire().await;
    // The peer may have closed a connection that it found idle. Every store request is idempotent,
    // so it is safe to send it again.
    let send_with_retry = async {
        match send_store_request(&entry, request).await {
            Err(RpcError::Closed) => send_store_request(&entry, request).await,
            outcome => outcome,
        }
    };
    tokio::select! {
        outcome = send_with_retry => outcome,
        () = wait_until_peer_is_down(&entry) => Err(RpcError::Silent(SILENCE_TIMEOUT)),
    }
}

async fn send_store_request(
    entry: &PeerPoolEntry,
    request: &StoreRequest,
) -> Result<StoreResponse, RpcError> {
    let connection = entry.get_or_dial().await?;
    let exchange = async {
        let mut channel = connection.open_channel(StreamProtocol::Store).await?;
        channel.receiver.read_timeout = None;
        channel.sender.send_store_request(request).await?;
        channel.receiver.receive_store_response().await
    };
    let exchange_and_await_close = async {
        let outcome = exchange.await;
        // A connection's streams end just before it does, and a retry must not be given the same
        // connection. If this wait times out, only the stream was closed.
        if matches!(outcome, Err(RpcError::Closed)) {
            let _ = timeout(SILENCE_TIMEOUT / 10, connection.closed()).await;
        }
        outcome
    };
    // A peer whose address has changed is up at once on a new connection, so it never counts as
    // down, but it will never answer on the old one.
    tokio::select! {
        outcome = exchange_and_await_close => outcome,
        () = entry.wait_until_replaced(&connection) => Err(RpcError::Closed),
    }
}

async fn wait_until_peer_is_down(entry: &PeerPoolEntry) {
    loop {
        sleep(HEALTH_CHECK_INTERVAL_DURING_CALL).await;
        if entry.is_down() {
            return;
        }
        entry.request_health_check();
    }
}

/// Reads one store request from a peer, and sends the local store's response.
pub async fn handle_store_call(
    peers: &ClusterHandle,
    store: &Arc<Store>,
    caller: NodeId,
    mut channel: RpcChannel,
) -> Result<(), RpcError> {
    let _lease = peers.connection_pool.entry(caller).lease_connection();
    channel.receiver.read_timeout = Some(StoreRequest::DEFAULT_TIMEOUT);
    let request = channel.receiver.receive_store_request().await;
    let principal = Principal::of_peer(caller, &peers.membership.roster());
    let response = match (request, authorize(principal, Action::CallReplica)) {
        // If the caller gives up and closes the stream, the request is dropped, so that it does not
        // keep its block and its stream while it waits for a disk.
        (Ok(request), Ok(())) => tokio::select! {
            biased;
            response = store.handle_request(request) => response,
            () = channel.receiver.wait_until_readable() => return Err(RpcError::Closed),
        },
        (Ok(_), Err(denied)) => StoreResponse::Failed(denied.to_string()),
        (Err(error @ RpcError::Malformed(_)), _) => StoreResponse::Failed(error.to_string()),
        (Err(error), _) => return Err(error),
    };
    channel.sender.send_store_response(&response).await?;
    channel.sender.close_write_side().await;
    Ok(())
}

/// The worker that tells the store when the membership changes, since objects may then have to
/// move.
pub struct StoreMembershipNotifier {
    pub peers: ClusterHandle,
    pub store: Arc<Store>,
}

impl Worker for StoreMembershipNotifier {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store membership notifier".into()
    }

    fn run(self, _status: WorkerStatusHandle) -> WorkerTask {
        let mut snapshots = self.peers.membership.subscribe();
        Box::pin(async move {
            while snapshots.changed().await.is_ok() {
                self.store.notify_membership_changed();
            }
        })
    }
}
