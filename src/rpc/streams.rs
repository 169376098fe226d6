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

use super::connection_stream::Tied;
use super::swarm::Command;
use super::{Channel, Event, NetError};
use crate::cluster::membership::NodeId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Join,
    Members,
    Query,
    Overlay,
    Store,
}

impl AsRef<str> for Protocol {
    fn as_ref(&self) -> &str {
        match self {
            Self::Join => "/glance/join/1",
            Self::Members => "/glance/members/1",
            Self::Query => "/glance/query/1",
            Self::Overlay => "/glance/overlay/1",
            Self::Store => "/glance/store/1",
        }
    }
}

type Opened = oneshot::Sender<Result<Channel, NetError>>;

#[derive(Clone)]
pub struct Connection {
    pub peer: NodeId,
    /// Whether the peer was a member when it connected. If not, it has no gossip and no queries.
    pub is_trusted: bool,
    id: ConnectionId,
    opener: mpsc::UnboundedSender<(Protocol, Opened)>,
    commands: mpsc::WeakUnboundedSender<Command>,
    /// When either end last opened a stream.
    last_call: Arc<Mutex<Instant>>,
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Connection {
    pub async fn open(&self, protocol: Protocol) -> Result<Channel, NetError> {
        let (opened, opening) = oneshot::channel();
        self.opener.send((protocol, opened)).map_err(|_| NetError::Closed)?;
        opening.await.map_err(|_| NetError::Closed)?
    }

    pub fn close(&self) {
        if let Some(commands) = self.commands.upgrade() {
            // A network that has stopped has closed it already.
            let _ = commands.send(Command::Close(self.id));
        }
    }

    pub(super) fn unused_for(&self) -> Duration {
        self.last_call.lock().elapsed()
    }

    pub fn is_closed(&self) -> bool {
        self.opener.is_closed()
    }

    pub async fn closed(&self) {
        self.opener.closed().await;
    }
}

/// Runs in the connection's own task.
pub struct Handler {
    connection: Connection,
    requests: mpsc::UnboundedReceiver<(Protocol, Opened)>,
    events: mpsc::UnboundedSender<Event>,
    /// libp2p drops the handler as the connection closes.
    closing: DropGuard,
}

impl Handler {
    pub(super) fn new(
        id: ConnectionId,
        peer: NodeId,
        is_trusted: bool,
        commands: mpsc::WeakUnboundedSender<Command>,
        events: mpsc::UnboundedSender<Event>,
    ) -> (Self, Connection) {
        let (opener, requests) = mpsc::unbounded_channel();
        let last_call = Arc::new(Mutex::new(Instant::now()));
        let connection = Connection { peer, is_trusted, id, opener, commands, last_call };
        let closing = CancellationToken::new().drop_guard();
        (Self { connection: connection.clone(), requests, events, closing }, connection)
    }

    fn begin_call(&self, stream: Stream) -> Channel {
        *self.connection.last_call.lock() = Instant::now();
        Channel::new(Tied::new(stream, self.closing.token()).compat())
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Offer;
    type OutboundProtocol = Offer;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opened;

    fn listen_protocol(&self) -> SubstreamProtocol<Offer> {
        let mut protocols = vec![Protocol::Join, Protocol::Members];
        if self.connection.is_trusted {
            protocols.extend([Protocol::Query, Protocol::Overlay, Protocol::Store]);
        }
        SubstreamProtocol::new(Offer(protocols), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Offer, Opened, Infallible>> {
        match self.requests.poll_recv(cx) {
            Poll::Ready(Some((protocol, opened))) => {
                let protocol = SubstreamProtocol::new(Offer(vec![protocol]), opened);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            _ => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    // A send fails only if whoever wanted the stream has gone, and then dropping it is right.
    fn on_connection_event(&mut self, event: ConnectionEvent<'_, Offer, Offer, (), Opened>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: (protocol, stream),
                ..
            }) => {
                let channel = self.begin_call(stream);
                let _ = self.events.send(Event::Call(self.connection.clone(), protocol, channel));
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol: stream,
                info,
            }) => {
                let _ = info.send(Ok(self.begin_call(stream)));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info, error }) => {
                let _ = info.send(Err(NetError::Failed(error.to_string())));
            }
            _ => {}
        }
    }
}

/// Protocols to agree on, with nothing more to do once agreed.
pub struct Offer(Vec<Protocol>);

impl UpgradeInfo for Offer {
    type Info = Protocol;
    type InfoIter = Vec<Protocol>;

    fn protocol_info(&self) -> Vec<Protocol> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for Offer {
    type Output = (Protocol, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: Protocol) -> Self::Future {
        ready(Ok((protocol, stream)))
    }
}

impl OutboundUpgrade<Stream> for Offer {
    type Output = Stream;
    type Error = Infallible;
    type Future = Ready<Result<Stream, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, _: Protocol) -> Self::Future {
        ready(Ok(stream))
    }
}
