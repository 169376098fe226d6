//! Batches of the overlay's messages, as in `proto/overlay.proto`. They may be of any size.

use prost::Message as _;

use super::channel::MAX_MESSAGE;
use super::wire::{self, malformed, proto};
use super::{NetError, Receiver, Sender};
use crate::cluster::hierarchy::Message;

const PARCEL: usize = 256 << 10;

pub struct Batch {
    pub run: u32,
    /// The start of the digest of the sender's member records.
    pub records: u32,
    pub messages: Vec<Message>,
}

impl Batch {
    pub fn encode(self) -> Vec<u8> {
        let Self { run, records, messages } = self;
        let notes = messages.into_iter().map(wire::hierarchy::encode).collect();
        proto::Batch { run, records, notes }.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, NetError> {
        let proto::Batch { run, records, notes } =
            proto::Batch::decode(bytes).map_err(malformed)?;
        let messages = notes.into_iter().filter_map(|note| note.kind).map(wire::hierarchy::decode);
        Ok(Self { run, records, messages: messages.collect::<Result<_, _>>()? })
    }
}

impl Sender {
    /// Takes an encoded batch.
    pub async fn batch(&mut self, mut bytes: &[u8]) -> Result<(), NetError> {
        while let Some(part) =
            bytes.split_off(..PARCEL.min(bytes.len())).filter(|it| !it.is_empty())
        {
            let parcel = proto::Parcel { bytes: part.to_vec(), has_more: !bytes.is_empty() };
            self.send(parcel, MAX_MESSAGE).await?;
        }
        Ok(())
    }
}

impl Receiver {
    /// An encoded batch of at most `limit` bytes.
    pub async fn batch(&mut self, limit: usize) -> Result<Vec<u8>, NetError> {
        let mut whole = Vec::new();
        loop {
            let proto::Parcel { bytes, has_more } = self.receive().await?;
            whole.extend(bytes);
            if whole.len() > limit {
                return Err(NetError::TooLong { length: whole.len(), limit });
            } else if !has_more {
                return Ok(whole);
            }
        }
    }
}
