//! A stream that ends with its connection.
//!
//! When this end closes a connection, Yamux wakes nobody who is waiting to read or write on it. They
//! would wait for ever, and keep whatever they hold.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncWrite};
use libp2p::swarm::Stream;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

type ConnectionClosedSignal = Pin<Box<WaitForCancellationFutureOwned>>;

pub struct ConnectionStream {
    stream: Stream,
    /// One for each direction, since two tasks may be waiting.
    closed_for_reader: ConnectionClosedSignal,
    closed_for_writer: ConnectionClosedSignal,
}

impl ConnectionStream {
    pub fn new(stream: Stream, has_closed: &CancellationToken) -> Self {
        let end = || Box::pin(has_closed.clone().cancelled_owned());
        Self { stream, closed_for_reader: end(), closed_for_writer: end() }
    }
}

/// Only waiting is cut short: whatever the stream can still do, it does.
fn fail_if_pending_after_close<T>(
    end: &mut ConnectionClosedSignal,
    cx: &mut Context<'_>,
    poll: Poll<io::Result<T>>,
) -> Poll<io::Result<T>> {
    match poll {
        Poll::Pending => end.as_mut().poll(cx).map(|()| Err(io::ErrorKind::ConnectionReset.into())),
        ready => ready,
    }
}

impl AsyncRead for ConnectionStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, bytes);
        fail_if_pending_after_close(&mut self.closed_for_reader, cx, poll)
    }
}

impl AsyncWrite for ConnectionStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        fail_if_pending_after_close(&mut self.closed_for_writer, cx, poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        fail_if_pending_after_close(&mut self.closed_for_writer, cx, poll)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_close(cx);
        fail_if_pending_after_close(&mut self.closed_for_writer, cx, poll)
    }
}
