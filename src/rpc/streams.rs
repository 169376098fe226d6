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
use super::connection_handle::{
    Connection, OpenStreamRequest, OpenStreamResultSender, StreamProtocol,
};
use super::connection_stream::CloseAwareStream;
use super::error::RpcError;
use super::event::NetworkEvent;
use super::negotiation::PeerFeatureLevel;

/// Turns the streams of one connection into channels. libp2p runs it in the connection's own task.
pub struct StreamHandler {
    connection: Connection,
    open_requests: mpsc::UnboundedReceiver<OpenStreamRequest>,
    events: mpsc::UnboundedSender<NetworkEvent>,
    peer_feature_level: PeerFeatureLevel,
    /// Tells the streams that the connection has closed, which is when libp2p drops the handler.
    cancel_streams_on_drop: DropGuard,
}

impl StreamHandler {
    pub(super) fn new(
        connection: Connection,
        open_requests: mpsc::UnboundedReceiver<OpenStreamRequest>,
        events: mpsc::UnboundedSender<NetworkEvent>,
    ) -> Self {
        Self {
            connection,
            open_requests,
            events,
            peer_feature_level: PeerFeatureLevel::default(),
            cancel_streams_on_drop: CancellationToken::new().drop_guard(),
        }
    }

    fn record_call_and_wrap_stream(&self, stream: Stream) -> RpcChannel {
        self.connection.record_stream_opened();
        let stream = CloseAwareStream::new(stream, self.cancel_streams_on_drop.token());
        RpcChannel::from_peer_stream(stream.compat(), self.peer_feature_level.clone())
    }
}

impl ConnectionHandler for StreamHandler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = RawStreamUpgrade;
    type OutboundProtocol = RawStreamUpgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = OpenStreamResultSender;

    fn listen_protocol(&self) -> SubstreamProtocol<RawStreamUpgrade> {
        use StreamProtocol::{Hierarchy, Join, Membership, Query, Store};
        let mut protocols = vec![Join, Membership];
        if self.connection.was_peer_member_at_connect {
            protocols.extend([Query, Hierarchy, Store]);
        }
        SubstreamProtocol::new(RawStreamUpgrade(protocols), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<RawStreamUpgrade, OpenStreamResultSender, Infallible>> {
        match self.open_requests.poll_recv(cx) {
            Poll::Ready(Some(OpenStreamRequest { protocol, result_sender: result })) => {
                let protocol = SubstreamProtocol::new(RawStreamUpgrade(vec![protocol]), result);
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
        event: ConnectionEvent<'_, RawStreamUpgrade, RawStreamUpgrade, (), OpenStreamResultSender>,
    ) {
        // Each send below fails only if the task that wanted the stream has gone. Dropping the
        // stream is then the right thing to do.
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: (protocol, stream),
                ..
            }) => {
                let channel = self.record_call_and_wrap_stream(stream);
                let call = NetworkEvent::IncomingCall(self.connection.clone(), protocol, channel);
                let _ = self.events.send(call);
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol: stream,
                info: result,
            }) => {
                let _ = result.send(Ok(self.record_call_and_wrap_stream(stream)));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: result, error }) => {
                let _ = result.send(Err(RpcError::Failed(error.to_string())));
            }
            _ => {}
        }
    }
}

/// A libp2p upgrade that only agrees on one of these protocols, and then hands over the raw stream.
pub struct RawStreamUpgrade(Vec<StreamProtocol>);

impl UpgradeInfo for RawStreamUpgrade {
    type Info = StreamProtocol;
    type InfoIter = Vec<StreamProtocol>;

    fn protocol_info(&self) -> Vec<StreamProtocol> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for RawStreamUpgrade {
    type Output = (StreamProtocol, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: StreamProtocol) -> Self::Future {
        ready(Ok((protocol, stream)))
    }
}

impl OutboundUpgrade<Stream> for RawStreamUpgrade {
    type Output = Stream;
    type Error = Infallible;
    type Future = Ready<Result<Stream, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, _: StreamProtocol) -> Self::Future {
        ready(Ok(stream))
    }
}
