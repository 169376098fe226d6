//! What an operator asks of the store and the cluster's shape, and how the store's messages travel.
//!
//! Each is a postcard in a `Freight`, with the bytes of any block straight after it, so that those
//! are never copied into a message. New variants go at the end. A second postcard may follow the
//! first, as an [`CommandExtension`], and a version that does not know of it reads only the first.

use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::channel::MAX_MESSAGE_BYTES;
use super::wire::{malformed, proto};
use super::{MessageReceiver, MessageSender, RpcError};
use crate::cluster::membership::Weight;
use crate::store::{
    AccessKey, BLOCK_BYTES, BlockLocation, DiskReport, DiskSpec, ListedObject, MaintenanceReport,
    ObjectKey, StoreError,
};

/// One follows another on a connection, each once the last has its final outcome.
#[derive(Serialize, Deserialize)]
pub enum StoreCommand {
    /// With the first piece. Each whole block is followed by `More`, if need be with nothing.
    Put(ObjectKey),
    PutNextBlock,
    Get {
        key: ObjectKey,
        start: u64,
        end: u64,
    },
    List {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    Remove(ObjectKey),
    Locate(ObjectKey),
    Check,
    ListDisks,
    AddDisk(DiskSpec, ChangeOptions),
    RemoveDisk(PathBuf, ChangeOptions),
    ChangeLayout(LayoutCommand, ChangeOptions),
    /// For a bucket.
    CreateKey(String),
    ListKeys,
    RevokeKey(String),
    /// Go on with what was salvaged from damaged indexes.
    TrustIndexes,
    /// The same, and let sweeps delete the blocks that have no record.
    Reclaim,
}

/// What follows an order or an outcome. A client that sends one also takes [`StoreCommandReply::Warning`].
#[derive(Default, Serialize, Deserialize)]
pub struct CommandExtension {
    /// The mode and dates of a file. They go with `Put`, and come back with `Size`.
    pub file_attributes: Option<Vec<u8>>,
}

impl CommandExtension {
    /// This is room for a file that lies as deep as the longest key allows.
    const MAX_FILE_ATTRIBUTES_BYTES: usize = 16 << 10;
}

pub struct ExtendedMessage<T> {
    pub head: T,
    /// It is `None` if the other end is of a version that has no extensions.
    pub extension: Option<CommandExtension>,
    pub body: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum LayoutCommand {
    SetWeight(String, Weight),
    RemoveNode(String),
    SetReplicas(u8),
    /// The old layouts, without waiting for nodes that are down.
    RetireOldLayouts,
}

#[derive(Clone, Copy, Serialize, Deserialize, clap::Args)]
pub struct ChangeOptions {
    /// Say what would move, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Go ahead in spite of the risk that the refusal stated
    #[arg(long)]
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
pub enum StoreCommandReply {
    Done,
    Failed(StoreError),
    Message(String),
    Disks(Vec<DiskReport>),
    /// More follows each of the rest.
    Working,
    Size(u64),
    ObjectData,
    ListPage(Vec<ListedObject>),
    Copies(Vec<BlockLocation>),
    Checked(String, MaintenanceReport),
    /// An object that lacks copies, and whether it cannot be read at all.
    UnderReplicated(ObjectKey, bool),
    /// With where this node serves S3, if it does.
    Keys(Vec<AccessKey>, Option<String>),
    /// Why a listing is incomplete, or what a check has to say of the whole store. More follows.
    Warning(String),
}

impl MessageSender {
    pub async fn send_postcard(
        &mut self,
        head: &impl Serialize,
        body: &[u8],
    ) -> Result<(), RpcError> {
        let head = postcard::to_stdvec(head).map_err(malformed)?;
        // To copy a small body costs less than to wake the other end twice.
        let (copied, rest) = body.split_at(if body.len() <= 32 << 10 { body.len() } else { 0 });
        let freight = proto::Freight { head, body_length: body.len() as u32 };
        self.send_with_trailing_bytes(freight, MAX_MESSAGE_BYTES, copied).await?;
        self.send_bytes(rest).await
    }
}

impl MessageReceiver {
    pub async fn receive_postcard<T: DeserializeOwned>(
        &mut self,
    ) -> Result<(T, Vec<u8>), RpcError> {
        let ExtendedMessage { head, body, .. } = self.receive_extended_postcard().await?;
        Ok((head, body))
    }

    pub async fn receive_extended_postcard<T: DeserializeOwned>(
        &mut self,
    ) -> Result<ExtendedMessage<T>, RpcError> {
        let proto::Freight { head, body_length } = self.receive().await?;
        if body_length as usize > BLOCK_BYTES {
            return Err(RpcError::TooLong { length: body_length as usize, limit: BLOCK_BYTES });
        }
        let body = self.receive_bytes(body_length as usize).await?;
        let (head, rest) = postcard::take_from_bytes(&head).map_err(malformed)?;
        let extension = (!rest.is_empty()).then(|| postcard::from_bytes::<CommandExtension>(rest));
        let extension = extension.transpose().map_err(malformed)?;
        let attributes =
            extension.as_ref().and_then(|extension| extension.file_attributes.as_ref());
        if attributes.is_some_and(|attributes| {
            attributes.len() > CommandExtension::MAX_FILE_ATTRIBUTES_BYTES
        }) {
            return Err(malformed("a file's attributes are too long"));
        }
        Ok(ExtendedMessage { head, extension, body })
    }
}
