//! The error that users of the object store get.

use serde::{Deserialize, Serialize};

use super::environment::NodeStopping;
use super::key::ObjectKey;

/// Why a put, get, removal or listing failed.
///
/// It is sent to the command-line client, so causes that no caller acts on travel as text.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum StoreError {
    #[error("there is no object {0}; `glance store ls` lists them")]
    NotFound(ObjectKey),
    #[error("{0} was replaced or removed while it was being read; ask again")]
    Changed(ObjectKey),
    #[error("{0}")]
    Failed(String),
}

impl StoreError {
    /// Returns a failure whose message is the text of `cause`.
    pub fn failed(cause: impl std::fmt::Display) -> Self {
        Self::Failed(cause.to_string())
    }
}

impl From<String> for StoreError {
    fn from(reason: String) -> Self {
        Self::Failed(reason)
    }
}

impl From<NodeStopping> for StoreError {
    fn from(error: NodeStopping) -> Self {
        Self::failed(error)
    }
}
