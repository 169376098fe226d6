//! Requests and replies, as in `proto/calls.proto`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES};
use super::wire::proto::{self, reply, request};
use super::wire::{self, malformed};
use super::{MessageReceiver, MessageSender, RpcError};
use crate::cluster::hierarchy::{RouteDirection, Share, SharePart, SubQuery};
use crate::cluster::membership::{NodeId, Weight};
use crate::engine::catalog::CatalogHealth;
use crate::engine::walk::DirFingerprint;
use crate::query::{PackedRows, Partial, Plan};
use crate::store::DiskReport;

/// Far more than any route has.
const MAX_HOPS: u32 = 64;

pub enum RpcRequest {
    /// Over the nodes whose names match one of these globs or, with none, over all.
    Query {
        plan: Arc<Plan>,
        nodes: Vec<String>,
    },
    SubQuery {
        plan: Arc<Plan>,
        sub_query: SubQuery,
        /// For the nodes that are not to count all that they have.
        shares: HashMap<NodeId, Share>,
    },
    Proceed,
    Stop,
    Status {
        settle: bool,
    },
    NodeStatus {
        sub_query: SubQuery,
        settle: bool,
    },
    Invite {
        uses: u32,
        valid: Duration,
    },
    /// For the web page or, with no end, for the metrics.
    AuthToken {
        valid: Option<Duration>,
        revoke: bool,
    },
    /// The rest of the call is orders and their outcomes.
    StoreCommands,
    Fingerprints(Vec<DirectoryInRoot>),
}

/// A directory in one of a node's roots.
#[derive(Clone)]
pub struct DirectoryInRoot {
    pub root: Vec<u8>,
    /// The way down from the root, which may be empty.
    pub relative: Vec<u8>,
}

pub enum RpcReply {
    Heartbeat,
    Rows(PackedRows),
    /// A later one, or the partial, supersedes it.
    Estimate(Box<Partial>),
    Partial(Box<Partial>),
    /// This node cannot take part, though others may.
    Declined(String),
    /// The request itself is at fault.
    Failed(String),
    ClusterStatus(ClusterStatus),
    Token(String),
    NodeStatuses(Vec<NodeStatus>),
    /// In the order of the request, with `None` for a directory that could not be read.
    Fingerprints(Vec<Option<DirFingerprint>>),
}

pub struct ClusterStatus {
    pub members: Vec<MemberStatus>,
    pub is_settled: bool,
}

pub struct MemberStatus {
    pub name: String,
    pub weight: Weight,
    pub addresses: Vec<String>,
    pub roots: Vec<Vec<u8>>,
    pub status: NodeStatus,
}

/// How one node is doing.
#[derive(Clone)]
pub struct NodeStatus {
    pub id: NodeId,
    /// Why it is down, if it is.
    pub down_reason: Option<String>,
    pub health: CatalogHealth,
    /// The digest of its member records.
    pub member_log_digest: [u8; 32],
    /// With the similarity of the link.
    pub parent: Option<(NodeId, f32)>,
    /// The state of its own summary, and the memory of all that it holds.
    pub summary_state: String,
    pub summary_bytes: u64,
    /// What it holds for the store, and what it is moving.
    pub blocks: u64,
    pub stored_bytes: u64,
    pub resync_state: String,
    pub disks: Vec<DiskReport>,
}

impl NodeStatus {
    pub fn without_details(id: NodeId, trouble: Option<String>) -> Self {
        let (health, records, parent, summary, summary_bytes) = Default::default();
        let (blocks, stored_bytes, moving, disks) = Default::default();
        Self {
            id,
            down_reason: trouble,
            health,
            member_log_digest: records,
            parent,
            summary_state: summary,
            summary_bytes,
            blocks,
            stored_bytes,
            resync_state: moving,
            disks,
        }
    }
}

fn encode_sub_query(
    SubQuery { to, nodes: charge, direction: leg, hops }: SubQuery,
) -> Option<proto::Errand> {
    let charge = charge.iter().map(|node| node.0.to_vec()).collect();
    Some(proto::Errand { to: to.0.to_vec(), charge, is_rising: leg == RouteDirection::Up, hops })
}

fn decode_sub_query(errand: Option<proto::Errand>) -> Result<SubQuery, RpcError> {
    let proto::Errand { to, charge, is_rising, hops } = errand.unwrap_or_default();
    let mut charge = wire::decode_node_ids(&charge)?;
    charge.sort_unstable();
    charge.dedup();
    if hops > MAX_HOPS {
        return Err(malformed("a call that has been passed on too often"));
    }
    let leg = if is_rising { RouteDirection::Up } else { RouteDirection::Down };
    Ok(SubQuery { to: NodeId(wire::decode_array(&to)?), nodes: charge, direction: leg, hops })
}

fn encode_share((node, share): (NodeId, Share)) -> proto::Share {
    let only = matches!(share, Share::Only(_));
    let (Share::AllBut(parts) | Share::Only(parts)) = share;
    let parts =
        parts.into_iter().map(|SharePart { root, position }| proto::Part { root, position });
    proto::Share { node: node.0.to_vec(), parts: parts.collect(), only }
}

fn decode_share(
    proto::Share { node, parts, only }: proto::Share,
) -> Result<(NodeId, Share), RpcError> {
    let parts =
        parts.into_iter().map(|proto::Part { root, position }| SharePart { root, position });
    let share = if only { Share::Only(parts.collect()) } else { Share::AllBut(parts.collect()) };
    Ok((NodeId(wire::decode_array(&node)?), share))
}

impl MessageSender {
    pub async fn send_request(&mut self, request: RpcRequest) -> Result<(), RpcError> {
        let is_for_a_peer = matches!(
            request,
            RpcRequest::SubQuery { .. }
                | RpcRequest::NodeStatus { .. }
                | RpcRequest::Fingerprints(_)
        );
        let kind = match request {
            RpcRequest::Query { plan, nodes } => {
                request::Kind::Query(proto::Query { plan: Some(wire::plan::encode(&plan)), nodes })
            }
            RpcRequest::SubQuery { plan, sub_query: errand, shares } => {
                request::Kind::Ask(proto::Ask {
                    plan: Some(wire::plan::encode(&plan)),
                    errand: encode_sub_query(errand),
                    shares: shares.into_iter().map(encode_share).collect(),
                })
            }
            RpcRequest::Proceed => request::Kind::Proceed(proto::Empty {}),
            RpcRequest::Stop => request::Kind::Stop(proto::Empty {}),
            RpcRequest::Status { settle } => request::Kind::Status(proto::Status { settle }),
            RpcRequest::NodeStatus { sub_query: errand, settle } => {
                request::Kind::RollCall(proto::RollCall {
                    errand: encode_sub_query(errand),
                    settle,
                })
            }
            RpcRequest::Invite { uses, valid } => request::Kind::Invite(proto::Invite {
                uses,
                valid_millis: valid.as_millis() as u64,
            }),
            RpcRequest::AuthToken { valid, revoke } => request::Kind::Pass(proto::Pass {
                valid_millis: valid.map(|it| it.as_millis() as u64),
                revoke,
            }),
            RpcRequest::StoreCommands => request::Kind::Orders(proto::Empty {}),
            RpcRequest::Fingerprints(directories) => {
                request::Kind::TakeFingerprints(wire::fingerprints::encode_request(directories))
            }
        };
        self.send(
            proto::Request { kind: Some(kind) },
            if is_for_a_peer { MAX_MESSAGE_BYTES } else { MAX_REQUEST_BYTES },
        )
        .await
    }

    pub async fn send_reply(&mut self, reply: RpcReply) -> Result<(), RpcError> {
        let kind = match reply {
            RpcReply::Heartbeat => reply::Kind::Heartbeat(proto::Empty {}),
            RpcReply::Rows(rows) => {
                for piece in rows.into_chunks(MAX_MESSAGE_BYTES / 8) {
                    self.send(
                        proto::Reply { kind: Some(reply::Kind::Rows(piece)) },
                        MAX_MESSAGE_BYTES,
                    )
                    .await?;
                }
                return Ok(());
            }
            RpcReply::Estimate(partial) => {
                reply::Kind::Estimate(self.send_partial_pieces(*partial).await?)
            }
            RpcReply::Partial(partial) => {
                reply::Kind::Summary(self.send_partial_pieces(*partial).await?)
            }
            RpcReply::Declined(reason) => reply::Kind::Declined(reason),
            RpcReply::Failed(reason) => reply::Kind::Failed(reason),
            RpcReply::ClusterStatus(members) => {
                reply::Kind::Members(wire::status::encode_cluster_status(members))
            }
            RpcReply::NodeStatuses(nodes) => reply::Kind::Roll(proto::Roll {
                nodes: nodes.into_iter().map(wire::status::encode_node_status).collect(),
            }),
            RpcReply::Token(token) => reply::Kind::Token(token),
            RpcReply::Fingerprints(fingerprints) => {
                reply::Kind::Fingerprints(wire::fingerprints::encode_reply(fingerprints))
            }
        };
        self.send(proto::Reply { kind: Some(kind) }, MAX_MESSAGE_BYTES).await
    }

    /// Sends all of a partial but its summary, which it returns.
    async fn send_partial_pieces(&mut self, partial: Partial) -> Result<proto::Summary, RpcError> {
        for piece in wire::partial::encode_pieces(&partial) {
            self.send(proto::Reply { kind: Some(reply::Kind::Piece(piece)) }, MAX_MESSAGE_BYTES)
                .await?;
        }
        Ok(wire::partial::encode_trailer(partial))
    }
}

impl MessageReceiver {
    pub async fn receive_request(&mut self) -> Result<RpcRequest, RpcError> {
        let plan = |plan: Option<proto::Plan>| {
            wire::plan::decode(plan.ok_or_else(|| malformed("no plan"))?).map(Arc::new)
        };
        Ok(
            match self
                .receive::<proto::Request>()
                .await?
                .kind
                .ok_or_else(|| malformed("an unknown request"))?
            {
                request::Kind::Query(query) => {
                    RpcRequest::Query { plan: plan(query.plan)?, nodes: query.nodes }
                }
                request::Kind::Ask(ask) => RpcRequest::SubQuery {
                    plan: plan(ask.plan)?,
                    sub_query: decode_sub_query(ask.errand)?,
                    shares: ask.shares.into_iter().map(decode_share).collect::<Result<_, _>>()?,
                },
                request::Kind::Proceed(_) => RpcRequest::Proceed,
                request::Kind::Stop(_) => RpcRequest::Stop,
                request::Kind::Status(proto::Status { settle }) => RpcRequest::Status { settle },
                request::Kind::RollCall(proto::RollCall { errand, settle }) => {
                    RpcRequest::NodeStatus { sub_query: decode_sub_query(errand)?, settle }
                }
                request::Kind::Invite(invite) => RpcRequest::Invite {
                    uses: invite.uses,
                    valid: Duration::from_millis(invite.valid_millis),
                },
                request::Kind::Pass(proto::Pass { valid_millis, revoke }) => {
                    RpcRequest::AuthToken { valid: valid_millis.map(Duration::from_millis), revoke }
                }
                request::Kind::Orders(_) => RpcRequest::StoreCommands,
                request::Kind::TakeFingerprints(request) => {
                    RpcRequest::Fingerprints(wire::fingerprints::decode_request(request)?)
                }
            },
        )
    }

    /// The next reply to a query for `plan` or, without one, to any other request. A partial
    /// comes whole or not at all.
    pub async fn receive_reply(&mut self, plan: Option<&Plan>) -> Result<RpcReply, RpcError> {
        let plan = || plan.ok_or_else(|| malformed("an answer to no query"));
        let complete = |pieces: Option<Partial>, summary| {
            let pieces = pieces.map_or_else(|| plan().map(Partial::new), Ok)?;
            wire::partial::finish_with_trailer(pieces, summary).map(Box::new)
        };
        let mut partial = None;
        loop {
            return Ok(
                match self
                    .receive::<proto::Reply>()
                    .await?
                    .kind
                    .ok_or_else(|| malformed("an unknown reply"))?
                {
                    reply::Kind::Heartbeat(_) => RpcReply::Heartbeat,
                    reply::Kind::Rows(packed) => RpcReply::Rows(
                        PackedRows::from_packed(packed, plan()?.outputs.len())
                            .ok_or_else(|| malformed("rows"))?,
                    ),
                    reply::Kind::Piece(piece) => {
                        let plan = plan()?;
                        wire::partial::decode_piece_into(
                            partial.get_or_insert_with(|| Partial::new(plan)),
                            piece,
                            plan,
                        )?;
                        continue;
                    }
                    reply::Kind::Estimate(summary) => {
                        RpcReply::Estimate(complete(partial, summary)?)
                    }
                    reply::Kind::Summary(summary) => RpcReply::Partial(complete(partial, summary)?),
                    reply::Kind::Declined(reason) => RpcReply::Declined(reason),
                    reply::Kind::Failed(reason) => RpcReply::Failed(reason),
                    reply::Kind::Members(members) => {
                        RpcReply::ClusterStatus(wire::status::decode_cluster_status(members)?)
                    }
                    reply::Kind::Roll(proto::Roll { nodes }) => {
                        let nodes = nodes.into_iter().map(wire::status::decode_node_status);
                        RpcReply::NodeStatuses(nodes.collect::<Result<_, _>>()?)
                    }
                    reply::Kind::Token(token) => RpcReply::Token(token),
                    reply::Kind::Fingerprints(reply) => {
                        RpcReply::Fingerprints(wire::fingerprints::decode_reply(reply))
                    }
                },
            );
        }
    }
}
