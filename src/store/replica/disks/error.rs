//! The ways in which using, adding or removing one of a node's disks can fail.

use std::io;
use std::path::PathBuf;

use itertools::Itertools;

use crate::base::envelope::StoredFileError;

/// Why a block could not be stored or moved, or a disk could not be added or removed.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("it has no disk")]
    NoDisk,
    /// Writing a block was tried on every disk, and each failed with one of these errors.
    #[error("{}", .0.iter().join(", "))]
    AllDisksFailed(Vec<DiskError>),
    #[error("the disk {path:?} is absent; mount it, or remove it with --force")]
    Absent { path: PathBuf },
    #[error("the disk {path:?} is failing: {reason}")]
    Failing { path: PathBuf, reason: String },
    #[error("the disk {path:?} is full")]
    Full { path: PathBuf },
    #[error("the disk {path:?}: {error}")]
    Write { path: PathBuf, error: io::Error },
    #[error("{path:?}: {error}")]
    Sync { path: PathBuf, error: io::Error },
    #[error("a block on {path:?} is rotten; `glance disk remove --force` gives it up")]
    CorruptBlockPreventsDrain { path: PathBuf },
    #[error("cannot read {}: {error}", path.display())]
    ReadList { path: PathBuf, error: io::Error },
    #[error(transparent)]
    DecodeList(#[from] StoredFileError),
    #[error("cannot save the list of disks: {0}")]
    SaveList(io::Error),
    #[error("cannot use {path:?} as a disk: {error}")]
    MeasureSpace { path: PathBuf, error: io::Error },
    #[error("cannot use {path:?} as a disk: {error}; give a directory that glanced may write")]
    NotWritable { path: PathBuf, error: io::Error },
    /// The file that identifies the disk is damaged, or from a newer version.
    #[error("{0}")]
    DecodeIdentity(io::Error),
    #[error(
        "{path:?} holds the blocks of another node, or of this one before its state directory was \
         lost. They may be the only copies, so keep them. Start with the --state-dir that belongs \
         to them, or give another directory as the disk"
    )]
    BelongsToAnotherNode { path: PathBuf },
    #[error("{path:?} is not a disk of this node; `glance disk list` shows them")]
    UnknownDisk { path: PathBuf },
    /// The disk that is to be removed is absent or failing, so its blocks cannot be moved.
    #[error("{0}. --force gives it up, and with it any block that no other node holds")]
    RemovalNeedsForce(Box<DiskError>),
    #[error(
        "it holds {bytes} bytes and the other disks have room for {room}; add a disk, or lower \
         the node's weight first"
    )]
    NoRoomToDrain { bytes: u64, room: u64 },
}
