//! Batches of the overlay's messages, as in `proto/overlay.proto`. They may be of any size.

use prost::Message as _;

use super::channel::MAX_MESSAGE_BYTES;
use super::wire::{self, malformed, proto};
use super::{MessageReceiver, MessageSender, RpcError};
use crate::cluster::hierarchy::HierarchyMessage;

const BATCH_CHUNK_BYTES: usize = 256 << 10;

pub struct HierarchyBatch {
    pub incarnation: u32,
    /// The start of the digest of the sender's member records.
    pub member_log_digest_prefix: u32,
    pub messages: Vec<HierarchyMessage>,
}

impl HierarchyBatch {
    pub fn encode(self) -> Vec<u8> {
        let Self { incarnation: run, member_log_digest_prefix: records, messages } = self;
        let notes = messages.into_iter().map(wire::hierarchy::encode).collect();
        proto::Batch { run, records, notes }.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, RpcError> {
        let proto::Batch { run, records, notes } =
            proto::Batch::decode(bytes).map_err(malformed)?;
        let messages = notes.into_iter().filter_map(|note| note.kind).map(wire::hierarchy::decode);
        Ok(Self {
            incarnation: run,
            member_log_digest_prefix: records,
            messages: messages.collect::<Result<_, _>>()?,
        })
    }
}

impl MessageSender {
    /// Takes an encoded batch.
    pub async fn send_hierarchy_batch(&mut self, mut bytes: &[u8]) -> Result<(), RpcError> {
        while let Some(part) =
            bytes.split_off(..BATCH_CHUNK_BYTES.min(bytes.len())).filter(|it| !it.is_empty())
        {
            let parcel = proto::Parcel { bytes: part.to_vec(), has_more: !bytes.is_empty() };
            self.send(parcel, MAX_MESSAGE_BYTES).await?;
        }
        Ok(())
    }
}

impl MessageReceiver {
    /// An encoded batch of at most `limit` bytes.
    pub async fn receive_hierarchy_batch(&mut self, limit: usize) -> Result<Vec<u8>, RpcError> {
        let mut whole = Vec::new();
        loop {
            let proto::Parcel { bytes, has_more } = self.receive().await?;
            whole.extend(bytes);
            if whole.len() > limit {
                return Err(RpcError::TooLong { length: whole.len(), limit });
            } else if !has_more {
                return Ok(whole);
            }
        }
    }
}
