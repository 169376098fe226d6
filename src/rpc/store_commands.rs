//! The commands with which an operator uses the object store and changes the cluster's layout, and
//! the node's replies to them.
//!
//! These types are also the postcard encoding that feature level 0 speaks. Postcard is positional, so
//! a new variant must go at the end, and a new field must be `#[serde(skip)]` and travel only in
//! protobuf (`proto/store.proto`).

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::cluster::membership::Weight;
use crate::store::{
    AccessKey, BlockLocation, DiskReport, DiskSpec, ListedObject, MaintenanceReport, ObjectKey,
    StoreError,
};

/// What an operator asks of the store. A client sends each command only once the previous one on the
/// same channel has had its final reply.
#[derive(Serialize, Deserialize)]
pub enum StoreCommand {
    /// Stores an object. The message's body is the object's first block.
    Put(ObjectKey),
    /// Continues a put. It follows every full block, if need be with an empty body.
    PutNextBlock,
    /// Reads the bytes of an object from `start` up to `end`.
    Get {
        key: ObjectKey,
        start: u64,
        end: u64,
    },
    /// Lists the objects whose keys start with `prefix` and sort after `after`.
    List {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    Remove(ObjectKey),
    /// Asks which nodes and disks hold the copies of an object.
    Locate(ObjectKey),
    /// Scrubs and repairs every node, and then reports the objects that still lack copies.
    Check,
    ListDisks,
    AddDisk(DiskSpec, DataMoveOptions),
    RemoveDisk(PathBuf, DataMoveOptions),
    ChangeLayout(LayoutCommand, DataMoveOptions),
    /// Creates an S3 access key for the bucket with this name.
    CreateKey(String),
    ListKeys,
    /// Revokes the S3 access key with this id.
    RevokeKey(String),
    /// Tells nodes with a damaged index to go on with the records that they salvaged.
    AcceptSalvagedIndexes,
    /// Has nodes with a damaged index go on with the records that they salvaged, and also lets
    /// garbage collection delete blocks that have no record.
    Reclaim,
}

/// A change to where the cluster keeps its objects. Nodes are given by name.
#[derive(Clone, Serialize, Deserialize)]
pub enum LayoutCommand {
    SetWeight(String, Weight),
    RemoveNode(String),
    /// Sets the number of copies of each object.
    SetReplicas(u8),
    /// Gives up the old layouts, without waiting for the nodes that are down to hand over their data.
    RetireOldLayouts,
}

// The flags of every command that may move data. clap would show a doc comment here as help text.
#[derive(Clone, Copy, Serialize, Deserialize, clap::Args)]
pub struct DataMoveOptions {
    /// Say what would move, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Go ahead in spite of the risk that the refusal stated
    #[arg(long)]
    pub force: bool,
}

/// What a node sends in answer to a [`StoreCommand`]. `Done`, `Failed`, `Message`, `Disks` and `Keys`
/// end the command, and more replies follow any other.
#[derive(Serialize, Deserialize)]
pub enum StoreCommandReply {
    Done,
    Failed(StoreError),
    /// Text to show to the operator.
    Message(String),
    Disks(Vec<DiskReport>),
    /// Shows that the node is still working on the command.
    Working,
    /// The size of the whole object. It is the first reply to `Get`.
    Size(u64),
    /// The message's body is the next piece of the object that is being read.
    ObjectData,
    ListPage(Vec<ListedObject>),
    Copies(Vec<BlockLocation>),
    /// The name of a node, and what `Check` found and repaired there.
    Checked(String, MaintenanceReport),
    /// An object that lacks copies, and whether some block of it has no copy at all.
    UnderReplicated(ObjectKey, bool),
    /// S3 access keys, and the URL at which this node serves S3, if it does.
    Keys(Vec<AccessKey>, Option<String>),
    /// Why a listing is incomplete, or what `Check` has to say about the store as a whole.
    Warning(String),
}

/// Optional fields of a command or a reply. In postcard they follow the message itself, where a
/// version that does not know them stops reading. A client that sends an extension also accepts
/// [`StoreCommandReply::Warning`].
#[derive(Default, Serialize, Deserialize)]
pub struct CommandExtension {
    /// The mode and dates of a file. They are sent with `Put`, and come back with `Size`.
    pub file_attributes: Option<Vec<u8>>,
}

/// A command or a reply as it was received, with everything that travelled beside it.
pub struct ExtendedMessage<T> {
    pub head: T,
    /// `None` if the other end sent no extension, as versions that have none do.
    pub extension: Option<CommandExtension>,
    /// Up to one block of object data.
    pub body: Vec<u8>,
}
