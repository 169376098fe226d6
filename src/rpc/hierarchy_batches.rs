//! Sends and receives batches of hierarchy messages, as defined in `proto/hierarchy.proto`.
//!
//! A batch can hold a whole summary and so be of any size. It travels in chunks of bounded size.

use itertools::Itertools;
use prost::Message as _;

use super::channel::{MAX_MESSAGE_BYTES, MessageReceiver, MessageSender};
use super::error::{RpcError, malformed};
use super::wire::{hierarchy, proto};
use crate::cluster::hierarchy::HierarchyMessage;

const BATCH_CHUNK_BYTES: usize = 256 << 10;

/// The hierarchy messages that one node sends to a neighbour in one go.
pub struct HierarchyBatch {
    /// A random number that identifies this start of the sending node.
    pub incarnation: u32,
    /// Lets the receiver notice that its member log differs from the sender's.
    pub member_log_digest_prefix: u32,
    pub messages: Vec<HierarchyMessage>,
}

impl HierarchyBatch {
    pub fn encode(self) -> Vec<u8> {
        let Self { incarnation, member_log_digest_prefix, messages } = self;
        let messages = messages.into_iter().map(hierarchy::encode).collect();
        proto::HierarchyBatch { incarnation, member_log_digest_prefix, messages }.encode_to_vec()
    }

    /// Decodes a batch, and skips any message of a kind that only later versions know.
    pub fn decode(bytes: &[u8]) -> Result<Self, RpcError> {
        let proto::HierarchyBatch { incarnation, member_log_digest_prefix, messages } =
            proto::HierarchyBatch::decode(bytes).map_err(malformed)?;
        let known_kinds = messages.into_iter().filter_map(|message| message.kind);
        let messages = known_kinds.map(hierarchy::decode).try_collect()?;
        Ok(Self { incarnation, member_log_digest_prefix, messages })
    }
}

impl MessageSender {
    /// Sends the bytes that [`HierarchyBatch::encode`] has made.
    pub async fn send_hierarchy_batch(&mut self, encoded: &[u8]) -> Result<(), RpcError> {
        let mut chunks = encoded.chunks(BATCH_CHUNK_BYTES).peekable();
        while let Some(bytes) = chunks.next() {
            let chunk =
                proto::BatchChunk { bytes: bytes.to_vec(), has_more: chunks.peek().is_some() };
            self.send(chunk, MAX_MESSAGE_BYTES).await?;
        }
        Ok(())
    }
}

impl MessageReceiver {
    /// Receives a batch of at most `limit` bytes, and returns it still encoded.
    pub async fn receive_hierarchy_batch(&mut self, limit: usize) -> Result<Vec<u8>, RpcError> {
        let mut encoded = Vec::new();
        loop {
            let proto::BatchChunk { bytes, has_more } = self.receive().await?;
            encoded.extend(bytes);
            if encoded.len() > limit {
                return Err(RpcError::TooLong { length: encoded.len(), limit });
            }
            if !has_more {
                return Ok(encoded);
            }
        }
    }
}
