//! The libp2p connection handler that opens and accepts plain streams, one for each call.
//!
//! libp2p's own choices do not fit. `libp2p-stream` drops an inbound stream if the previous one has
//! not been accepted yet, and request-response has neither back-pressure nor long-running calls.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use libp2p::core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound,
};
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent, Stream, SubstreamProtocol};
use tokio::sync::mpsc;
use tokio_util::compat::FuturesAsyncReadCompatExt;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::channel::RpcChannel;
use super::connection_handle::{Connection, OpenRequest, OpenResultSender, StreamProtocol};
use super::connection_stream::ConnectionStream;
use super::error::RpcError;
use super::event::NetworkEvent;
use super::negotiation::PeerFeatureLevel;

/// Turns the streams of one connection into channels. libp2p runs it in the connection's own task.
pub struct StreamHandler {
    connection: Connection,
    open_requests: mpsc::UnboundedReceiver<OpenRequest>,
    events: mpsc::UnboundedSender<NetworkEvent>,
    peer_level: PeerFeatureLevel,
    /// Tells the streams that the connection has closed, which is when libp2p drops the handler.
    closed_on_drop: DropGuard,
}

impl StreamHandler {
    pub(super) fn new(
        connection: Connection,
        open_requests: mpsc::UnboundedReceiver<OpenRequest>,
        events: mpsc::UnboundedSender<NetworkEvent>,
    ) -> Self {
        Self {
            connection,
            open_requests,
            events,
            peer_level: PeerFeatureLevel::default(),
            closed_on_drop: CancellationToken::new().drop_guard(),
        }
    }

    fn begin_call(&self, stream: Stream) -> RpcChannel {
        self.connection.record_call();
        let stream = ConnectionStream::new(stream, self.closed_on_drop.token());
        RpcChannel::to_peer(stream.compat(), self.peer_level.clone())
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
        use StreamProtocol::{Hierarchy, Join, Membership, Query, Store};
        let mut protocols = vec![Join, Membership];
        if self.connection.is_peer_member {
            protocols.extend([Query, Hierarchy, Store]);
        }
        SubstreamProtocol::new(ProtocolList(protocols), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<ProtocolList, OpenResultSender, Infallible>> {
        match self.open_requests.poll_recv(cx) {
            Poll::Ready(Some(OpenRequest { protocol, result })) => {
                let protocol = SubstreamProtocol::new(ProtocolList(vec![protocol]), result);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            _ => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, ProtocolList, ProtocolList, (), OpenResultSender>,
    ) {
        // Each send below fails only if the task that wanted the stream has gone. Dropping the
        // stream is then the right thing to do.
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: (protocol, stream),
                ..
            }) => {
                let channel = self.begin_call(stream);
                let call = NetworkEvent::IncomingCall(self.connection.clone(), protocol, channel);
                let _ = self.events.send(call);
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol: stream,
                info: result,
            }) => {
                let _ = result.send(Ok(self.begin_call(stream)));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: result, error }) => {
                let _ = result.send(Err(RpcError::Failed(error.to_string())));
            }
            _ => {}
        }
    }
}

/// A libp2p upgrade that only agrees on one of these protocols, and then hands over the raw stream.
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
