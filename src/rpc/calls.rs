//! Sends and receives the requests and replies of `proto/calls.proto`: queries, status, invites and
//! auth tokens. They travel both on the Unix socket and between nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::channel::{MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES, MessageReceiver, MessageSender};
use super::error::{RpcError, explain_refusal_of_plan, malformed};
use super::status::{ClusterStatus, NodeStatus, StatusOptions};
use super::wire::fingerprints::DirectoryInRoot;
use super::wire::proto::{self, reply, request};
use super::wire::{fingerprints, partial, plan, status, sub_query};
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::NodeId;
use crate::engine::executor::QueryShare;
use crate::engine::walk::DirFingerprint;
use crate::query::{PackedRows, PartialResult, Plan};

/// The size at which streamed rows are split into several messages.
const ROWS_CHUNK_BYTES: usize = MAX_MESSAGE_BYTES / 8;

/// What a client asks of its node, or one node of another.
pub enum RpcRequest {
    /// Runs a plan over the nodes whose names match one of these globs or, with none, over all.
    Query { plan: Arc<Plan>, nodes: Vec<String> },
    /// Runs a plan over some of the nodes, on behalf of the node that coordinates the query.
    SubQuery {
        plan: Arc<Plan>,
        sub_query: SubQuery,
        /// Limits for the nodes that must leave some of their files for another node to count.
        shares: HashMap<NodeId, QueryShare>,
    },
    /// Asks a running query for another round of sampling.
    ContinueSampling,
    /// Asks a running query to answer at once with what it has.
    StopAndAnswerNow,
    /// Asks for the status of every member.
    ClusterStatus(StatusOptions),
    /// Collects the status of some of the nodes, on behalf of the node that got [`Self::ClusterStatus`].
    NodeStatus { sub_query: SubQuery, options: StatusOptions },
    /// Asks for an invite that admits up to `uses` nodes, and expires after `valid`.
    IssueInvite { uses: u32, valid: Duration },
    /// Asks for a link to the web page that expires after `valid` or, if that is `None`, for the
    /// token of the metrics.
    AuthToken { valid: Option<Duration>, revoke: bool },
    /// Switches the channel to an operator's store commands and their replies.
    StoreCommands,
    /// Asks for fingerprints of directories, to tell whether two nodes see the same files.
    Fingerprints(Vec<DirectoryInRoot>),
    /// Asks for the names of the members. Unlike a request for their status, it calls none of them.
    MemberNames,
}

/// What a node sends in answer to an [`RpcRequest`]. All but the first three kinds end the call.
pub enum RpcReply {
    /// Shows that the node is still working, when it has nothing else to send.
    Heartbeat,
    /// Some rows of a plan that streams its results.
    Rows(PackedRows),
    /// The answer so far. A later estimate, or the final answer, supersedes it.
    InterimEstimate(Box<PartialResult>),
    FinalPartialAnswer(Box<PartialResult>),
    /// This node cannot take part in the query, though others may.
    DeclinedByThisNode(String),
    /// The request itself is at fault, so no other node would do better.
    Failed(String),
    ClusterStatus(ClusterStatus),
    /// An invite or an auth token.
    InviteOrAuthToken(String),
    NodeStatuses(Vec<NodeStatus>),
    MemberNames(Vec<String>),
    /// One fingerprint for each requested directory, with `None` for one that could not be read.
    Fingerprints(Vec<Option<DirFingerprint>>),
}

impl RpcRequest {
    /// Returns a request for the status of every member.
    pub fn cluster_status(options: StatusOptions) -> Self {
        Self::ClusterStatus(options)
    }

    /// Returns a request for the status of the nodes that `sub_query` covers.
    pub fn node_status(sub_query: SubQuery, options: StatusOptions) -> Self {
        Self::NodeStatus { sub_query, options }
    }

    /// Returns the options of a request for status, or the defaults for any other request.
    pub fn status_options(&self) -> StatusOptions {
        match self {
            Self::ClusterStatus(options) | Self::NodeStatus { options, .. } => *options,
            _ => StatusOptions::default(),
        }
    }

    /// Returns the size limit that the receiver applies. A user's request must be smaller than a
    /// peer's, which can list every node of the cluster.
    fn max_bytes(&self) -> usize {
        match self {
            Self::SubQuery { .. } | Self::NodeStatus { .. } | Self::Fingerprints(_) => {
                MAX_MESSAGE_BYTES
            }
            _ => MAX_REQUEST_BYTES,
        }
    }
}

fn encode_request(request: RpcRequest) -> request::Kind {
    use request::Kind;
    let millis = |duration: Duration| duration.as_millis() as u64;
    match request {
        RpcRequest::Query { plan, nodes } => {
            Kind::Query(proto::Query { plan: Some(plan::encode(&plan)), nodes })
        }
        RpcRequest::SubQuery { plan, sub_query, shares } => {
            Kind::SubQuery(proto::SubQueryRequest {
                plan: Some(plan::encode(&plan)),
                sub_query: Some(sub_query::encode(sub_query)),
                shares: shares.into_iter().map(sub_query::encode_query_share).collect(),
            })
        }
        RpcRequest::ContinueSampling => Kind::Proceed(proto::Empty {}),
        RpcRequest::StopAndAnswerNow => Kind::Stop(proto::Empty {}),
        RpcRequest::ClusterStatus(StatusOptions { settle, include_workers }) => {
            Kind::ClusterStatus(proto::ClusterStatusRequest { settle, include_workers })
        }
        RpcRequest::NodeStatus { sub_query, options } => {
            let StatusOptions { settle, include_workers } = options;
            let sub_query = Some(sub_query::encode(sub_query));
            Kind::NodeStatus(proto::NodeStatusRequest { sub_query, settle, include_workers })
        }
        RpcRequest::IssueInvite { uses, valid } => {
            Kind::Invite(proto::InviteRequest { uses, valid_millis: millis(valid) })
        }
        RpcRequest::AuthToken { valid, revoke } => {
            Kind::AuthToken(proto::AuthTokenRequest { valid_millis: valid.map(millis), revoke })
        }
        RpcRequest::MemberNames => Kind::MemberNames(proto::Empty {}),
        RpcRequest::StoreCommands => Kind::StoreCommands(proto::Empty {}),
        RpcRequest::Fingerprints(directories) => {
            Kind::TakeFingerprints(fingerprints::encode_request(directories))
        }
    }
}

fn decode_request(kind: request::Kind) -> Result<RpcRequest, RpcError> {
    use request::Kind;
    let decode_plan = |plan: Option<proto::Plan>| {
        plan::decode(plan.ok_or_else(|| malformed("no plan"))?).map(Arc::new)
    };
    Ok(match kind {
        Kind::Query(query) => {
            RpcRequest::Query { plan: decode_plan(query.plan)?, nodes: query.nodes }
        }
        Kind::SubQuery(request) => RpcRequest::SubQuery {
            plan: decode_plan(request.plan)?,
            sub_query: sub_query::decode(request.sub_query.unwrap_or_default())?,
            shares: request.shares.into_iter().map(sub_query::decode_query_share).try_collect()?,
        },
        Kind::Proceed(_) => RpcRequest::ContinueSampling,
        Kind::Stop(_) => RpcRequest::StopAndAnswerNow,
        Kind::ClusterStatus(proto::ClusterStatusRequest { settle, include_workers }) => {
            RpcRequest::cluster_status(StatusOptions { settle, include_workers })
        }
        Kind::NodeStatus(proto::NodeStatusRequest { sub_query, settle, include_workers }) => {
            let sub_query = sub_query::decode(sub_query.unwrap_or_default())?;
            RpcRequest::node_status(sub_query, StatusOptions { settle, include_workers })
        }
        Kind::Invite(proto::InviteRequest { uses, valid_millis }) => {
            RpcRequest::IssueInvite { uses, valid: Duration::from_millis(valid_millis) }
        }
        Kind::AuthToken(proto::AuthTokenRequest { valid_millis, revoke }) => {
            RpcRequest::AuthToken { valid: valid_millis.map(Duration::from_millis), revoke }
        }
        Kind::MemberNames(_) => RpcRequest::MemberNames,
        Kind::StoreCommands(_) => RpcRequest::StoreCommands,
        Kind::TakeFingerprints(request) => {
            RpcRequest::Fingerprints(fingerprints::decode_request(request)?)
        }
    })
}

impl MessageSender {
    pub async fn send_request(&mut self, request: RpcRequest) -> Result<(), RpcError> {
        let max_bytes = request.max_bytes();
        self.send(proto::Request { kind: Some(encode_request(request)) }, max_bytes).await
    }

    /// Sends a reply. Rows and partial answers are split into as many messages as they need.
    pub async fn send_reply(&mut self, reply: RpcReply) -> Result<(), RpcError> {
        use reply::Kind;
        let kind = match reply {
            RpcReply::Heartbeat => Kind::Heartbeat(proto::Empty {}),
            RpcReply::Rows(rows) => {
                for chunk in rows.into_chunks(ROWS_CHUNK_BYTES) {
                    self.send_reply_message(Kind::Rows(chunk)).await?;
                }
                return Ok(());
            }
            RpcReply::InterimEstimate(partial) => {
                Kind::Estimate(self.send_pieces_and_build_trailer(*partial).await?)
            }
            RpcReply::FinalPartialAnswer(partial) => {
                Kind::Trailer(self.send_pieces_and_build_trailer(*partial).await?)
            }
            RpcReply::DeclinedByThisNode(reason) => Kind::Declined(reason),
            RpcReply::Failed(reason) => Kind::Failed(reason),
            RpcReply::ClusterStatus(cluster) => {
                Kind::ClusterStatus(status::encode_cluster_status(cluster))
            }
            RpcReply::NodeStatuses(nodes) => Kind::NodeStatuses(proto::NodeStatuses {
                nodes: nodes.into_iter().map(status::encode_node_status).collect(),
            }),
            RpcReply::MemberNames(names) => Kind::MemberNames(proto::MemberNames { names }),
            RpcReply::InviteOrAuthToken(token) => Kind::Token(token),
            RpcReply::Fingerprints(taken) => Kind::Fingerprints(fingerprints::encode_reply(taken)),
        };
        self.send_reply_message(kind).await
    }

    async fn send_reply_message(&mut self, kind: reply::Kind) -> Result<(), RpcError> {
        self.send(proto::Reply { kind: Some(kind) }, MAX_MESSAGE_BYTES).await
    }

    /// Sends the groups and rows of a partial answer, and returns the trailer, which holds the rest
    /// of it and must follow them.
    async fn send_pieces_and_build_trailer(
        &mut self,
        partial: PartialResult,
    ) -> Result<proto::PartialTrailer, RpcError> {
        for piece in partial::encode_group_and_row_pieces(&partial) {
            self.send_reply_message(reply::Kind::Piece(piece)).await?;
        }
        Ok(partial::encode_trailer(partial))
    }
}

impl MessageReceiver {
    pub async fn receive_request(&mut self) -> Result<RpcRequest, RpcError> {
        let request: proto::Request = self.receive().await?;
        decode_request(request.kind.ok_or_else(|| malformed("an unknown request"))?)
    }

    /// Receives the next reply to a query for `plan` or, if that is `None`, to any other request.
    /// A partial that was sent in pieces is returned whole or not at all.
    pub async fn receive_reply(&mut self, plan: Option<&Plan>) -> Result<RpcReply, RpcError> {
        use reply::Kind;
        let require_plan = || plan.ok_or_else(|| malformed("an answer to no query"));
        let finish_partial = |pieces: Option<PartialResult>, trailer| {
            let pieces = match pieces {
                Some(pieces) => pieces,
                None => PartialResult::new(require_plan()?),
            };
            partial::finish_with_trailer(pieces, trailer).map(Box::new)
        };
        let explain =
            |reason| if plan.is_some() { explain_refusal_of_plan(reason) } else { reason };
        let mut pieces = None;
        loop {
            let message: proto::Reply = self.receive().await?;
            let reply = match message.kind.ok_or_else(|| malformed("an unknown reply"))? {
                Kind::Piece(piece) => {
                    let plan = require_plan()?;
                    let pieces = pieces.get_or_insert_with(|| PartialResult::new(plan));
                    partial::decode_piece_into(pieces, piece, plan)?;
                    continue;
                }
                Kind::Estimate(trailer) => {
                    RpcReply::InterimEstimate(finish_partial(pieces, trailer)?)
                }
                Kind::Trailer(trailer) => {
                    RpcReply::FinalPartialAnswer(finish_partial(pieces, trailer)?)
                }
                Kind::Heartbeat(_) => RpcReply::Heartbeat,
                Kind::Rows(packed) => {
                    let rows =
                        PackedRows::from_packed(packed, require_plan()?.output_columns.len());
                    RpcReply::Rows(rows.ok_or_else(|| malformed("rows"))?)
                }
                Kind::Declined(reason) => RpcReply::DeclinedByThisNode(explain(reason)),
                Kind::Failed(reason) => RpcReply::Failed(explain(reason)),
                Kind::ClusterStatus(cluster) => {
                    RpcReply::ClusterStatus(status::decode_cluster_status(cluster)?)
                }
                Kind::NodeStatuses(proto::NodeStatuses { nodes }) => RpcReply::NodeStatuses(
                    nodes.into_iter().map(status::decode_node_status).try_collect()?,
                ),
                Kind::MemberNames(proto::MemberNames { names }) => RpcReply::MemberNames(names),
                Kind::Token(token) => RpcReply::InviteOrAuthToken(token),
                Kind::Fingerprints(taken) => {
                    RpcReply::Fingerprints(fingerprints::decode_reply(taken))
                }
            };
            return Ok(reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_of_a_status_request_arrive_as_they_were_sent() {
        let node = NodeId([1; 32]);
        for (settle, include_workers) in [(true, false), (false, true)] {
            let options = StatusOptions { settle, include_workers };
            let from_peer = RpcRequest::node_status(SubQuery::for_recipient_only(node, 1), options);
            for sent in [RpcRequest::cluster_status(options), from_peer] {
                let received = decode_request(encode_request(sent)).unwrap().status_options();
                assert_eq!((received.settle, received.include_workers), (settle, include_workers));
            }
        }
    }
}
