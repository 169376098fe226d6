//! Messages on a byte stream: each is a big-endian `u32` length and that much protobuf.

use std::io;
use std::time::Duration;

use prost::Message;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt,
};

/// The longest message from someone who has not shown that they belong.
pub const MAX_UNAUTHENTICATED_MESSAGE_BYTES: usize = 64 << 10;
/// The longest request from a user, plan included.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The longest message of any kind.
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;
/// How long the other end may send nothing, though it owes us a heartbeat twice a second.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum RpcError {
    #[error("it said nothing for {} s", .0.as_secs_f32())]
    Silent(Duration),
    #[error("the connection was closed")]
    Closed,
    #[error("a message of {length} bytes is over the limit of {limit}")]
    TooLong { length: usize, limit: usize },
    #[error("a message was not understood ({0}); are both ends the same version of Glance?")]
    Malformed(String),
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for RpcError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WriteZero};
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof | WriteZero => Self::Closed,
            _ => Self::Failed(error.to_string()),
        }
    }
}

/// Both directions of one call. Dropping it closes the stream.
pub struct RpcChannel {
    pub sender: MessageSender,
    pub receiver: MessageReceiver,
}

impl RpcChannel {
    pub fn new(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        let reader = Box::new(tokio::io::BufReader::new(reader));
        Self {
            sender: MessageSender(Box::new(writer)),
            receiver: MessageReceiver {
                reader,
                max_message_bytes: MAX_MESSAGE_BYTES,
                read_timeout: Some(SILENCE_TIMEOUT),
            },
        }
    }
}

pub struct MessageSender(Box<dyn AsyncWrite + Send + Unpin>);

impl MessageSender {
    pub(super) async fn send(
        &mut self,
        message: impl Message,
        limit: usize,
    ) -> Result<(), RpcError> {
        self.send_with_trailing_bytes(message, limit, &[]).await
    }

    /// The `tail` follows the message in the same write.
    pub(super) async fn send_with_trailing_bytes(
        &mut self,
        message: impl Message,
        limit: usize,
        tail: &[u8],
    ) -> Result<(), RpcError> {
        let length = message.encoded_len();
        if length > limit {
            return Err(RpcError::TooLong { length, limit });
        }
        let mut frame = Vec::with_capacity(4 + length + tail.len());
        frame.extend((length as u32).to_be_bytes());
        message.encode_raw(&mut frame);
        drop(message);
        frame.extend(tail);
        self.send_bytes(&frame).await
    }

    pub(super) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<(), RpcError> {
        self.0.write_all(bytes).await?;
        Ok(self.0.flush().await?)
    }

    /// Says that no more will be sent.
    pub async fn finish(&mut self) {
        // If this fails the other end has gone, and needs no telling.
        let _ = self.0.shutdown().await;
    }
}

pub struct MessageReceiver {
    reader: Box<dyn AsyncBufRead + Send + Unpin>,
    /// The longest message to accept. A longer one is refused from its length alone.
    pub max_message_bytes: usize,
    /// How long to wait for the next byte. A slow link is not a silent one.
    pub read_timeout: Option<Duration>,
}

impl MessageReceiver {
    pub(super) async fn receive<M: Message + Default>(&mut self) -> Result<M, RpcError> {
        let header = self.receive_bytes(4).await?;
        let length = header.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        if length > self.max_message_bytes {
            return Err(RpcError::TooLong { length, limit: self.max_message_bytes });
        }
        let body = self.receive_bytes(length).await?;
        M::decode(&body[..]).map_err(|error| RpcError::Malformed(error.to_string()))
    }

    /// Returns once there is something to read, or never will be. Dropping it loses nothing.
    pub async fn wait_until_readable(&mut self) {
        let _met_again_by_the_reading = self.reader.fill_buf().await;
    }

    pub(super) async fn receive_bytes(&mut self, length: usize) -> Result<Vec<u8>, RpcError> {
        // Given bare capacity, libp2p's streams would zero all that is left of it at every read.
        let (mut bytes, mut filled) = (vec![0; length], 0);
        while filled < length {
            let read = self.reader.read(&mut bytes[filled..]);
            let count = match self.read_timeout {
                Some(patience) => tokio::time::timeout(patience, read)
                    .await
                    .map_err(|_| RpcError::Silent(patience))??,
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
