//! Wraps a libp2p stream so that its pending reads and writes fail when its connection closes.
//!
//! When this end closes a connection, Yamux wakes no task that is waiting to read or write on it.
//! Such a task would wait for ever, and keep whatever it holds.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncWrite};
use libp2p::swarm::Stream;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

type ConnectionClosedSignal = Pin<Box<WaitForCancellationFutureOwned>>;

/// A libp2p stream that does not outlive its connection. It has a signal for each direction,
/// because a reader and a writer in different tasks may both be waiting.
pub struct CloseAwareStream {
    stream: Stream,
    reader_close_signal: ConnectionClosedSignal,
    writer_close_signal: ConnectionClosedSignal,
}

impl CloseAwareStream {
    pub fn new(stream: Stream, connection_closed: &CancellationToken) -> Self {
        let signal = || Box::pin(connection_closed.clone().cancelled_owned());
        Self { stream, reader_close_signal: signal(), writer_close_signal: signal() }
    }
}

/// Turns a pending operation into an error once the connection has closed. An operation that is
/// ready is left alone, so data that has already arrived can still be read.
fn fail_if_pending_after_close<T>(
    closed: &mut ConnectionClosedSignal,
    cx: &mut Context<'_>,
    poll: Poll<io::Result<T>>,
) -> Poll<io::Result<T>> {
    match poll {
        Poll::Pending => {
            closed.as_mut().poll(cx).map(|()| Err(io::ErrorKind::ConnectionReset.into()))
        }
        ready => ready,
    }
}

impl AsyncRead for CloseAwareStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, bytes);
        fail_if_pending_after_close(&mut self.reader_close_signal, cx, poll)
    }
}

impl AsyncWrite for CloseAwareStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        fail_if_pending_after_close(&mut self.writer_close_signal, cx, poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        fail_if_pending_after_close(&mut self.writer_close_signal, cx, poll)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_close(cx);
        fail_if_pending_after_close(&mut self.writer_close_signal, cx, poll)
    }
}
