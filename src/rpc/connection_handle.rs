//! The handle to one established connection with a peer, on which a channel is opened for each call.

use std::sync::Arc;
use std::time::Duration;

use libp2p::swarm::ConnectionId;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::channel::RpcChannel;
use super::error::RpcError;
use crate::cluster::membership::NodeId;

/// The libp2p protocols that a stream between two nodes can carry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamProtocol {
    /// A new node presents its invite.
    Join,
    /// Two nodes synchronise their member logs, which also shows that both are alive.
    Membership,
    /// Queries, and requests for status and fingerprints.
    Query,
    /// The messages that maintain the hierarchy and its summaries.
    Hierarchy,
    /// Requests to the replicas of the object store.
    Store,
}

impl AsRef<str> for StreamProtocol {
    fn as_ref(&self) -> &str {
        match self {
            Self::Join => "/glance/join/1",
            Self::Membership => "/glance/members/1",
            Self::Query => "/glance/query/1",
            Self::Hierarchy => "/glance/overlay/1",
            Self::Store => "/glance/store/1",
        }
    }
}

pub(super) type OpenStreamResultSender = oneshot::Sender<Result<RpcChannel, RpcError>>;

/// Asks the task that runs a connection to open a stream on it.
pub(super) struct OpenStreamRequest {
    pub protocol: StreamProtocol,
    pub result_sender: OpenStreamResultSender,
}

/// An authenticated, multiplexed connection to a peer. Clones refer to the same connection.
#[derive(Clone)]
pub struct Connection {
    pub peer: NodeId,
    /// Whether the peer was a member when it connected. If it was not, the connection carries only
    /// the join and membership protocols.
    pub was_peer_member_at_connect: bool,
    id: ConnectionId,
    open_stream_requests: mpsc::UnboundedSender<OpenStreamRequest>,
    close_requests: mpsc::UnboundedSender<ConnectionId>,
    /// When either end last opened a stream.
    last_stream_opened_at: Arc<Mutex<Instant>>,
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Connection {
    /// Returns the handle, and the queue of its requests for streams. The connection counts as
    /// closed once that queue is dropped.
    pub(super) fn new(
        id: ConnectionId,
        peer: NodeId,
        is_trusted: bool,
        close_requests: mpsc::UnboundedSender<ConnectionId>,
    ) -> (Self, mpsc::UnboundedReceiver<OpenStreamRequest>) {
        let (open_requests, queue) = mpsc::unbounded_channel();
        let last_call = Arc::new(Mutex::new(Instant::now()));
        (
            Self {
                peer,
                was_peer_member_at_connect: is_trusted,
                id,
                open_stream_requests: open_requests,
                close_requests,
                last_stream_opened_at: last_call,
            },
            queue,
        )
    }

    /// Opens a new stream for one call.
    pub async fn open_channel(&self, protocol: StreamProtocol) -> Result<RpcChannel, RpcError> {
        let (result, opened) = oneshot::channel();
        self.open_stream_requests
            .send(OpenStreamRequest { protocol, result_sender: result })
            .map_err(|_| RpcError::Closed)?;
        opened.await.map_err(|_| RpcError::Closed)?
    }

    /// Starts to close the connection, which fails every call on it.
    pub fn close(&self) {
        // The send fails only if the network has stopped, which has closed the connection already.
        let _ = self.close_requests.send(self.id);
    }

    pub(super) fn record_stream_opened(&self) {
        *self.last_stream_opened_at.lock() = Instant::now();
    }

    /// Returns the time since either end last opened a stream.
    pub(super) fn time_since_stream_opened(&self) -> Duration {
        self.last_stream_opened_at.lock().elapsed()
    }

    pub fn is_closed(&self) -> bool {
        self.open_stream_requests.is_closed()
    }

    /// Waits until the connection has closed.
    pub async fn closed(&self) {
        self.open_stream_requests.closed().await;
    }
}
