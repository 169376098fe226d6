//! Plain streams over a connection, with a real queue in each direction.
//!
//! `libp2p-stream` drops an inbound stream if the last has not been accepted yet, and
//! request-response has neither back-pressure nor long calls.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound,
};
use libp2p::swarm::{
    ConnectionHandler, ConnectionHandlerEvent, ConnectionId, Stream, SubstreamProtocol,
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::compat::FuturesAsyncReadCompatExt;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::connection_stream::ConnectionStream;
use super::swarm::SwarmCommand;
use super::{NetworkEvent, RpcChannel, RpcError};
use crate::cluster::membership::NodeId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamProtocol {
    Join,
    Membership,
    Query,
    Hierarchy,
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

type OpenResultSender = oneshot::Sender<Result<RpcChannel, RpcError>>;

#[derive(Clone)]
pub struct Connection {
    pub peer: NodeId,
    /// Whether the peer was a member when it connected. If not, it has no gossip and no queries.
    pub is_trusted: bool,
    id: ConnectionId,
    open_requests: mpsc::UnboundedSender<(StreamProtocol, OpenResultSender)>,
    commands: mpsc::WeakUnboundedSender<SwarmCommand>,
    /// When either end last opened a stream.
    last_call: Arc<Mutex<Instant>>,
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Connection {
    pub async fn open(&self, protocol: StreamProtocol) -> Result<RpcChannel, RpcError> {
        let (opened, opening) = oneshot::channel();
        self.open_requests.send((protocol, opened)).map_err(|_| RpcError::Closed)?;
        opening.await.map_err(|_| RpcError::Closed)?
    }

    pub fn close(&self) {
        if let Some(commands) = self.commands.upgrade() {
            // A network that has stopped has closed it already.
            let _ = commands.send(SwarmCommand::Close(self.id));
        }
    }

    pub(super) fn unused_for(&self) -> Duration {
        self.last_call.lock().elapsed()
    }

    pub fn is_closed(&self) -> bool {
        self.open_requests.is_closed()
    }

    pub async fn closed(&self) {
        self.open_requests.closed().await;
    }
}

/// Runs in the connection's own task.
pub struct StreamHandler {
    connection: Connection,
    requests: mpsc::UnboundedReceiver<(StreamProtocol, OpenResultSender)>,
    events: mpsc::UnboundedSender<NetworkEvent>,
    /// libp2p drops the handler as the connection closes.
    closing: DropGuard,
}

impl StreamHandler {
    pub(super) fn new(
        id: ConnectionId,
        peer: NodeId,
        is_trusted: bool,
        commands: mpsc::WeakUnboundedSender<SwarmCommand>,
        events: mpsc::UnboundedSender<NetworkEvent>,
    ) -> (Self, Connection) {
        let (opener, requests) = mpsc::unbounded_channel();
        let last_call = Arc::new(Mutex::new(Instant::now()));
        let connection =
            Connection { peer, is_trusted, id, open_requests: opener, commands, last_call };
        let closing = CancellationToken::new().drop_guard();
        (Self { connection: connection.clone(), requests, events, closing }, connection)
    }

    fn begin_call(&self, stream: Stream) -> RpcChannel {
        *self.connection.last_call.lock() = Instant::now();
        RpcChannel::new(ConnectionStream::new(stream, self.closing.token()).compat())
    }
}

impl ConnectionHandler for StreamHandler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = ProtocolList;
    type OutboundProtocol = ProtocolList;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = OpenResultSender;

    fn listen_protocol(&self) -> SubstreamProtocol<ProtocolList> {
        let mut protocols = vec![StreamProtocol::Join, StreamProtocol::Membership];
        if self.connection.is_trusted {
            protocols.extend([
                StreamProtocol::Query,
                StreamProtocol::Hierarchy,
                StreamProtocol::Store,
            ]);
        }
        SubstreamProtocol::new(ProtocolList(protocols), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<ProtocolList, OpenResultSender, Infallible>> {
        match self.requests.poll_recv(cx) {
            Poll::Ready(Some((protocol, opened))) => {
                let protocol = SubstreamProtocol::new(ProtocolList(vec![protocol]), opened);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            _ => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    // A send fails only if whoever wanted the stream has gone, and then dropping it is right.
    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, ProtocolList, ProtocolList, (), OpenResultSender>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: (protocol, stream),
                ..
            }) => {
                let channel = self.begin_call(stream);
                let _ = self.events.send(NetworkEvent::IncomingCall(
                    self.connection.clone(),
                    protocol,
                    channel,
                ));
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol: stream,
                info,
            }) => {
                let _ = info.send(Ok(self.begin_call(stream)));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info, error }) => {
                let _ = info.send(Err(RpcError::Failed(error.to_string())));
            }
            _ => {}
        }
    }
}

/// Protocols to agree on, with nothing more to do once agreed.
pub struct ProtocolList(Vec<StreamProtocol>);

impl UpgradeInfo for ProtocolList {
    type Info = StreamProtocol;
    type InfoIter = Vec<StreamProtocol>;

    fn protocol_info(&self) -> Vec<StreamProtocol> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for ProtocolList {
    type Output = (StreamProtocol, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: StreamProtocol) -> Self::Future {
        ready(Ok((protocol, stream)))
    }
}

impl OutboundUpgrade<Stream> for ProtocolList {
    type Output = Stream;
    type Error = Infallible;
    type Future = Ready<Result<Stream, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, _: StreamProtocol) -> Self::Future {
        ready(Ok(stream))
    }
}
