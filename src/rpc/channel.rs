//! Frames messages on a byte stream. Each is a big-endian `u32` length and that much protobuf.

use std::time::Duration;

use prost::Message;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt,
};

use super::error::{RpcError, malformed};
use super::negotiation::{PeerFeatureLevel, SharedStoreEncoding, StoreEncoding};

/// The longest message accepted from a peer that has not yet shown that it is a member.
pub const MAX_NON_MEMBER_MESSAGE_BYTES: usize = 64 << 10;
/// The longest request accepted from a user, including its plan.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The longest message of any kind.
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;
/// How long the other end may send nothing before a call fails. A node that is busy with a call
/// sends a heartbeat twice a second. A peer that is silent for this long counts as down.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);

const LENGTH_PREFIX_BYTES: usize = size_of::<u32>();

/// Both directions of one call. Dropping it closes the stream.
pub struct RpcChannel {
    pub sender: MessageSender,
    pub receiver: MessageReceiver,
}

impl RpcChannel {
    /// Wraps a stream whose other end may be of any version, such as the Unix socket.
    pub fn new(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        Self::with_negotiation(stream, PeerFeatureLevel::default(), StoreEncoding::Both)
    }

    /// Wraps a stream of a connection to a peer, which states its feature level on that connection.
    pub(super) fn from_peer_stream(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        peer_level: PeerFeatureLevel,
    ) -> Self {
        let encoding = peer_level.best_store_encoding();
        Self::with_negotiation(stream, peer_level, encoding)
    }

    fn with_negotiation(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        peer_level: PeerFeatureLevel,
        encoding: StoreEncoding,
    ) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        let store_encoding = SharedStoreEncoding::new(encoding);
        let sender =
            MessageSender { writer: Box::new(writer), store_encoding: store_encoding.clone() };
        let receiver = MessageReceiver {
            reader: Box::new(tokio::io::BufReader::new(reader)),
            max_message_bytes: MAX_MESSAGE_BYTES,
            read_timeout: Some(SILENCE_TIMEOUT),
            peer_feature_level: peer_level,
            store_encoding,
        };
        Self { sender, receiver }
    }
}

/// The sending half of a call. The module for each protocol adds the methods for its messages.
pub struct MessageSender {
    writer: Box<dyn AsyncWrite + Send + Unpin>,
    pub(super) store_encoding: SharedStoreEncoding,
}

impl MessageSender {
    /// Sends one message, unless it is longer than `limit` bytes.
    pub(super) async fn send(
        &mut self,
        message: impl Message,
        limit: usize,
    ) -> Result<(), RpcError> {
        self.send_with_trailing_bytes(message, limit, &[]).await
    }

    /// Sends one message and, in the same write, unframed bytes after it.
    pub(super) async fn send_with_trailing_bytes(
        &mut self,
        message: impl Message,
        limit: usize,
        trailing: &[u8],
    ) -> Result<(), RpcError> {
        let length = message.encoded_len();
        if length > limit {
            return Err(RpcError::TooLong { length, limit });
        }
        let mut frame = Vec::with_capacity(LENGTH_PREFIX_BYTES + length + trailing.len());
        frame.extend((length as u32).to_be_bytes());
        message.encode_raw(&mut frame);
        // The write may wait for a long time, and need not keep a second copy of the message.
        drop(message);
        frame.extend(trailing);
        self.send_bytes(&frame).await
    }

    pub(super) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<(), RpcError> {
        self.writer.write_all(bytes).await?;
        Ok(self.writer.flush().await?)
    }

    /// Tells the other end that no more messages will be sent.
    pub async fn close_write_side(&mut self) {
        // If this fails the other end has gone, and does not need to be told.
        let _ = self.writer.shutdown().await;
    }
}

/// The receiving half of a call. The module for each protocol adds the methods for its messages.
pub struct MessageReceiver {
    reader: Box<dyn AsyncBufRead + Send + Unpin>,
    /// The longest message to accept. A longer one is refused before any of it is read.
    pub max_message_bytes: usize,
    /// How long to wait for the next byte, or `None` to wait for ever. It does not limit the time
    /// for a whole message, so a slow link is not mistaken for a dead one.
    pub read_timeout: Option<Duration>,
    pub(super) peer_feature_level: PeerFeatureLevel,
    pub(super) store_encoding: SharedStoreEncoding,
}

impl MessageReceiver {
    pub(super) async fn receive<M: Message + Default>(&mut self) -> Result<M, RpcError> {
        let prefix = self.receive_bytes(LENGTH_PREFIX_BYTES).await?;
        let length = prefix.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        if length > self.max_message_bytes {
            return Err(RpcError::TooLong { length, limit: self.max_message_bytes });
        }
        let body = self.receive_bytes(length).await?;
        M::decode(&body[..]).map_err(malformed)
    }

    /// Waits until there is something to read, or the stream has ended. It consumes nothing, so it
    /// is safe to cancel.
    pub async fn wait_until_readable(&mut self) {
        // The read that follows meets the same error, and reports it.
        let _ = self.reader.fill_buf().await;
    }

    /// Reads exactly `length` bytes.
    pub(super) async fn receive_bytes(&mut self, length: usize) -> Result<Vec<u8>, RpcError> {
        // The buffer is zeroed once here. Given only spare capacity, libp2p's streams would zero
        // all the rest of it at every read.
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            let read = self.reader.read(&mut bytes[filled..]);
            let count = match self.read_timeout {
                Some(timeout) => tokio::time::timeout(timeout, read)
                    .await
                    .map_err(|_| RpcError::Silent(timeout))??,
                None => read.await?,
            };
            if count == 0 {
                return Err(RpcError::Closed);
            }
            filled += count;
        }
        Ok(bytes)
    }
}
