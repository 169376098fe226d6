//! The error of every call to a peer or to the local node.

use std::fmt::Display;
use std::io;
use std::time::Duration;

/// Why a message could not be sent or received. The texts follow the name of the other end.
#[derive(Debug, thiserror::Error)]
pub enum RpcError {
    /// The other end sent nothing for this long.
    #[error("it said nothing for {} s", .0.as_secs_f32())]
    Silent(Duration),
    #[error("the connection was closed")]
    Closed,
    #[error("a message of {length} bytes is over the limit of {limit}")]
    TooLong { length: usize, limit: usize },
    #[error("a message was not understood ({0}); are both ends the same version of Glance?")]
    Malformed(String),
    /// Any other failure, such as one to connect, with a reason for the operator.
    #[error("{0}")]
    Failed(String),
}

/// Returns the error for a message that cannot be decoded. `what` names the offending part.
pub(super) fn malformed(what: impl Display) -> RpcError {
    RpcError::Malformed(what.to_string())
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
