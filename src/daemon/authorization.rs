//! Decides who may do what, for calls on the local socket, over HTTP and from peers.
//!
//! Each server first authenticates its caller as a [`Principal`], and then asks [`authorize`] about
//! each [`Action`]. Which *files* a user may see is a separate matter: the executor on each node
//! decides that from the files' own permissions.

use crate::cluster::membership::{NodeId, Roster};
use crate::query::Source;
use crate::rpc::RpcRequest;

const OPERATORS_ONLY: &str = "only root, the node's own user and its --operators group";

/// The kind of caller, as established by authentication.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Principal {
    /// Root, the user that the node runs as, or a member of its `--operators` group.
    Operator,
    /// Any other user of this machine, on the socket or with a web token.
    UnprivilegedUser,
    /// An HTTP client that presented the metrics token.
    MetricsScraper,
    /// An HTTP client that presented no valid token.
    Anonymous,
    /// A peer that is in the roster.
    Member,
    /// A peer that is not in the roster, because it never joined or has been removed.
    NonMember,
}

impl Principal {
    pub fn of_peer(peer: NodeId, roster: &Roster) -> Self {
        if roster.get(peer).is_some() { Self::Member } else { Self::NonMember }
    }
}

/// Something that a caller asks this node to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Use the HTTP API at all. Each request is then authorized as it would be on the socket.
    UseHttpApi,
    QueryFiles,
    /// See the members, and whether each is up.
    ReadStatus,
    /// See the paths, counts, workers and progress of each member, which may reveal private
    /// directories.
    ReadStatusDetails,
    /// Create a link to the web page that has the caller's own rights.
    CreateWebLink,
    /// Obtain the metrics token, or revoke tokens.
    ManageTokens,
    ReadMetrics,
    CreateInvite,
    QueryObjects,
    /// Read or write objects, or change the store's disks, layout or members.
    RunStoreCommand,
    /// Have this node answer a sub-query, a status request or a fingerprint request for a peer.
    CallAsPeer,
    /// Read or write this node's replica of the store directly.
    CallReplica,
}

/// Returns the action for which a caller must be authorized before its call can start with
/// `request`.
pub fn required_action(request: &RpcRequest) -> Action {
    match request {
        // Every source is named, so that a new one cannot be opened to all users by oversight.
        RpcRequest::Query { plan, .. } => match plan.source {
            Source::Objects => Action::QueryObjects,
            Source::Entries(_)
            | Source::Growth(_)
            | Source::NearestFiles(_)
            | Source::XmlElements(_)
            | Source::FileSystems(_)
            | Source::FileSystemHistory(_)
            | Source::UsedSpaceCauses(_)
            | Source::Writers(_) => Action::QueryFiles,
        },
        RpcRequest::ContinueSampling | RpcRequest::StopAndAnswerNow => Action::QueryFiles,
        RpcRequest::ClusterStatus { .. } if request.status_options().include_workers => {
            Action::ReadStatusDetails
        }
        RpcRequest::ClusterStatus { .. } | RpcRequest::MemberNames => Action::ReadStatus,
        RpcRequest::AuthToken { valid: Some(_), revoke: false } => Action::CreateWebLink,
        RpcRequest::AuthToken { .. } => Action::ManageTokens,
        RpcRequest::IssueInvite { .. } => Action::CreateInvite,
        RpcRequest::StoreCommands => Action::RunStoreCommand,
        RpcRequest::SubQuery { .. }
        | RpcRequest::NodeStatus { .. }
        | RpcRequest::Fingerprints(_) => Action::CallAsPeer,
    }
}

/// The reason why an action was refused. Its text is sent to the caller, except that the HTTP
/// server words its own error for a missing or invalid token.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum PermissionDenied {
    #[error("{OPERATORS_ONLY} may have the metrics, or revoke tokens; use sudo")]
    TokensNeedOperator,
    #[error("{OPERATORS_ONLY} may change the cluster; use sudo")]
    ClusterChangeNeedsOperator,
    #[error("{OPERATORS_ONLY} may use the store; use sudo")]
    ObjectQueryNeedsOperator,
    #[error("{OPERATORS_ONLY} may use the store or change the cluster; use sudo")]
    StoreCommandNeedsOperator,
    #[error("{OPERATORS_ONLY} may list the workers; use sudo")]
    StatusDetailsNeedOperator,
    #[error("the token is missing, wrong or too old; `glance web` on this node prints one")]
    NeedsWebToken,
    #[error(
        "the token is missing, wrong or too old; `glance web --metrics` on this node prints one"
    )]
    NeedsMetricsToken,
    #[error("that request is for peers")]
    OnlyForPeers,
    #[error("that request is not for a peer to make of this node")]
    NotForPeers,
    #[error("not a member")]
    NotAMember,
    /// This is worded for the calling node, which shows it to its own users.
    #[error("this node is not a member there")]
    ReplicaCallFromNonMember,
}

/// Decides whether `principal` may perform `action`.
pub fn authorize(principal: Principal, action: Action) -> Result<(), PermissionDenied> {
    use Action::*;
    use PermissionDenied::*;
    use Principal::*;
    match (principal, action) {
        (Member, CallAsPeer | CallReplica) => Ok(()),
        (Member, _) => Err(NotForPeers),
        (NonMember, CallReplica) => Err(ReplicaCallFromNonMember),
        (NonMember, _) => Err(NotAMember),

        (MetricsScraper, ReadMetrics) => Ok(()),
        (_, ReadMetrics) => Err(NeedsMetricsToken),
        (MetricsScraper | Anonymous, _) => Err(NeedsWebToken),

        (Operator, CallAsPeer | CallReplica) => Err(OnlyForPeers),
        (Operator, _) => Ok(()),

        (UnprivilegedUser, UseHttpApi | QueryFiles | ReadStatus | CreateWebLink) => Ok(()),
        (UnprivilegedUser, ReadStatusDetails) => Err(StatusDetailsNeedOperator),
        (UnprivilegedUser, ManageTokens) => Err(TokensNeedOperator),
        (UnprivilegedUser, QueryObjects) => Err(ObjectQueryNeedsOperator),
        (UnprivilegedUser, RunStoreCommand) => Err(StoreCommandNeedsOperator),
        (UnprivilegedUser, CreateInvite | CallAsPeer | CallReplica) => {
            Err(ClusterChangeNeedsOperator)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Action::*;
    use super::Principal::*;
    use super::*;
    use crate::query::{Plan, Table};
    use crate::rpc::StatusOptions;

    #[test]
    fn each_action_is_allowed_to_exactly_the_listed_principals() {
        let principals = [Operator, UnprivilegedUser, MetricsScraper, Anonymous, Member, NonMember];
        let allowed_by_action: [(Action, &[Principal]); _] = [
            (UseHttpApi, &[Operator, UnprivilegedUser]),
            (QueryFiles, &[Operator, UnprivilegedUser]),
            (ReadStatus, &[Operator, UnprivilegedUser]),
            (CreateWebLink, &[Operator, UnprivilegedUser]),
            (ReadStatusDetails, &[Operator]),
            (ManageTokens, &[Operator]),
            (CreateInvite, &[Operator]),
            (QueryObjects, &[Operator]),
            (RunStoreCommand, &[Operator]),
            (ReadMetrics, &[MetricsScraper]),
            (CallAsPeer, &[Member]),
            (CallReplica, &[Member]),
        ];
        for (action, allowed) in allowed_by_action {
            for principal in principals {
                let is_allowed = authorize(principal, action).is_ok();
                assert_eq!(is_allowed, allowed.contains(&principal), "{principal:?}, {action:?}");
            }
        }
    }

    #[test]
    fn each_request_needs_the_action_that_guards_it() {
        let query = |table| RpcRequest::Query {
            plan: Plan::scan_of_table(table).into(),
            nodes: Vec::new(),
        };
        let token = |valid, revoke| RpcRequest::AuthToken { valid, revoke };
        let status = |include_workers| {
            RpcRequest::ClusterStatus(StatusOptions { settle: false, include_workers })
        };
        let hour = Duration::from_secs(3600);
        let cases = [
            (query(Table::Files), QueryFiles),
            (query(Table::Objects), QueryObjects),
            (status(false), ReadStatus),
            (status(true), ReadStatusDetails),
            (token(Some(hour), false), CreateWebLink),
            (token(Some(hour), true), ManageTokens),
            (token(None, false), ManageTokens),
            (token(None, true), ManageTokens),
            (RpcRequest::IssueInvite { uses: 1, valid: hour }, CreateInvite),
            (RpcRequest::StoreCommands, RunStoreCommand),
            (RpcRequest::Fingerprints(Vec::new()), CallAsPeer),
        ];
        for (index, (request, action)) in cases.into_iter().enumerate() {
            assert_eq!(required_action(&request), action, "case {index}");
        }
    }

    #[test]
    fn a_refusal_names_the_rule_that_applies() {
        let refusals = [
            (UnprivilegedUser, ManageTokens, "may have the metrics, or revoke tokens; use sudo"),
            (UnprivilegedUser, CreateInvite, "--operators group may change the cluster; use sudo"),
            (UnprivilegedUser, QueryObjects, "may use the store; use sudo"),
            (
                UnprivilegedUser,
                RunStoreCommand,
                "may use the store or change the cluster; use sudo",
            ),
            (Operator, CallAsPeer, "that request is for peers"),
            (Member, CreateInvite, "that request is not for a peer to make of this node"),
            (NonMember, CallAsPeer, "not a member"),
            (NonMember, CallReplica, "this node is not a member there"),
        ];
        for (principal, action, ending) in refusals {
            let message = authorize(principal, action).unwrap_err().to_string();
            assert!(message.ends_with(ending), "{principal:?}, {action:?}: {message}");
        }
    }
}
