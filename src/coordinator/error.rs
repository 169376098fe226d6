//! The reasons why a query across the fleet fails as a whole.
//!
//! A node that is down or slow is not among them: the answer then names that node as missing.

use std::path::PathBuf;

use tokio::task::JoinError;

use crate::cluster::membership::UnknownNodeName;
use crate::query::{PatternError, QueryError};
use crate::rpc::connections::NodeRemoved;
use crate::store::StoreError;

/// The reason why a query has no answer. Its text is shown to the user.
#[derive(Debug, thiserror::Error)]
pub enum CoordinatorError {
    #[error(transparent)]
    NodeRemoved(#[from] NodeRemoved),
    #[error(transparent)]
    InvalidNodeGlob(#[from] PatternError),
    #[error(transparent)]
    UnknownNodeName(#[from] UnknownNodeName),
    #[error("no node matches {0:?}; `glance status` lists them")]
    NoNodeMatchesGlob(String),
    #[error("a path is on {0}, which --node leaves out; drop --node, or add --node {0}")]
    PathOnUnselectedNode(String),
    #[error("none of these nodes reads XML documents; start glanced with --xml, or use --local")]
    NoNodeReadsXml,
    #[error("no root at {0:?} has its XML documents read; set xml = true for it, or use --local")]
    NoXmlRootAt(PathBuf),
    #[error("objects have no PATH; write WHERE path LIKE 'bucket/%'")]
    PathGivenForObjects,
    #[error(transparent)]
    CannotListObjects(#[from] StoreError),
    #[error(transparent)]
    Query(#[from] QueryError),
    /// The thread that ran this node's own part of the query panicked or was cancelled.
    #[error(transparent)]
    ThreadFailed(#[from] JoinError),
    /// A peer reported that the query itself is at fault, in these words.
    #[error("{0}")]
    ReportedByPeer(String),
    /// One of the other errors, with the name of the node at which it occurred.
    #[error("{node_name}: {cause}")]
    AtNode { node_name: String, cause: Box<Self> },
}

pub type Result<T, E = CoordinatorError> = std::result::Result<T, E>;
