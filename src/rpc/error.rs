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

/// Takes a node's reason for not running a plan. If the node could not decode the plan, this says
/// plainly that it is too old, which a released node cannot be taught to say itself.
pub(super) fn explain_refusal_of_plan(reason: String) -> String {
    let unknown_part = reason
        .strip_prefix("a message was not understood (")
        .and_then(|rest| rest.strip_suffix("); are both ends the same version of Glance?"))
        .filter(|part| part.contains("unknown") || part.starts_with("a plan of revision"));
    match unknown_part {
        Some(part) => format!("the node is too old for this query ({part}); upgrade it"),
        None => reason,
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_node_that_lacks_a_feature_is_said_to_need_an_upgrade() {
        let explain = |part| explain_refusal_of_plan(malformed(part).to_string());

        assert!(explain("the unknown operator \"substr\"").ends_with("upgrade it"));
        assert!(explain("a plan of revision 2, where this node knows 1").ends_with("upgrade it"));
        assert!(!explain("no budget").contains("upgrade"));
    }
}
