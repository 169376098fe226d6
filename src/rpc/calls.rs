//! Requests and replies, as in `proto/calls.proto`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{MAX_MESSAGE, MAX_REQUEST};
use super::wire::proto::{self, reply, request};
use super::wire::{self, malformed};
use super::{NetError, Receiver, Sender};
use crate::cluster::hierarchy::{Errand, Leg, Part, Share};
use crate::cluster::membership::{NodeId, Weight};
use crate::engine::catalog::Health;
use crate::engine::walk::Fingerprint;
use crate::query::{Partial, Plan, Rows};
use crate::store::DiskReport;

/// Far more than any route has.
const MOST_HOPS: u32 = 64;

pub enum Request {
    /// Over the nodes whose names match one of these globs or, with none, over all.
    Query {
        plan: Arc<Plan>,
        nodes: Vec<String>,
    },
    Ask {
        plan: Arc<Plan>,
        errand: Errand,
        /// For the nodes that are not to count all that they have.
        shares: HashMap<NodeId, Share>,
    },
    Proceed,
    Stop,
    Status {
        settle: bool,
    },
    RollCall {
        errand: Errand,
        settle: bool,
    },
    Invite {
        uses: u32,
        valid: Duration,
    },
    /// For the web page or, with no end, for the metrics.
    Pass {
        valid: Option<Duration>,
        revoke: bool,
    },
    /// The rest of the call is orders and their outcomes.
    Orders,
    Fingerprints(Vec<RootDirectory>),
}

/// A directory in one of a node's roots.
#[derive(Clone)]
pub struct RootDirectory {
    pub root: Vec<u8>,
    /// The way down from the root, which may be empty.
    pub relative: Vec<u8>,
}

pub enum Reply {
    Heartbeat,
    Rows(Rows),
    /// A later one, or the partial, supersedes it.
    Estimate(Box<Partial>),
    Partial(Box<Partial>),
    /// This node cannot take part, though others may.
    Declined(String),
    /// The request itself is at fault.
    Failed(String),
    Members(Members),
    Token(String),
    Roll(Vec<Presence>),
    /// In the order of the request, with `None` for a directory that could not be read.
    Fingerprints(Vec<Option<Fingerprint>>),
}

pub struct Members {
    pub members: Vec<MemberStatus>,
    pub settled: bool,
}

pub struct MemberStatus {
    pub name: String,
    pub weight: Weight,
    pub addresses: Vec<String>,
    pub roots: Vec<Vec<u8>>,
    pub presence: Presence,
}

/// How one node is doing.
#[derive(Clone)]
pub struct Presence {
    pub id: NodeId,
    /// Why it is down, if it is.
    pub trouble: Option<String>,
    pub health: Health,
    /// The digest of its member records.
    pub records: [u8; 32],
    /// With the similarity of the link.
    pub parent: Option<(NodeId, f32)>,
    /// The state of its own summary, and the memory of all that it holds.
    pub summary: String,
    pub summary_bytes: u64,
    /// What it holds for the store, and what it is moving.
    pub blocks: u64,
    pub stored_bytes: u64,
    pub moving: String,
    pub disks: Vec<DiskReport>,
}

impl Presence {
    pub fn bare(id: NodeId, trouble: Option<String>) -> Self {
        let (health, records, parent, summary, summary_bytes) = Default::default();
        let (blocks, stored_bytes, moving, disks) = Default::default();
        Self {
            id,
            trouble,
            health,
            records,
            parent,
            summary,
            summary_bytes,
            blocks,
            stored_bytes,
            moving,
            disks,
        }
    }
}

fn encode_errand(Errand { to, charge, leg, hops }: Errand) -> Option<proto::Errand> {
    let charge = charge.iter().map(|node| node.0.to_vec()).collect();
    Some(proto::Errand { to: to.0.to_vec(), charge, is_rising: leg == Leg::Up, hops })
}

fn decode_errand(errand: Option<proto::Errand>) -> Result<Errand, NetError> {
    let proto::Errand { to, charge, is_rising, hops } = errand.unwrap_or_default();
    let mut charge = wire::node_ids(&charge)?;
    charge.sort_unstable();
    charge.dedup();
    if hops > MOST_HOPS {
        return Err(malformed("a call that has been passed on too often"));
    }
    let leg = if is_rising { Leg::Up } else { Leg::Down };
    Ok(Errand { to: NodeId(wire::array(&to)?), charge, leg, hops })
}

fn encode_share((node, share): (NodeId, Share)) -> proto::Share {
    let only = matches!(share, Share::Only(_));
    let (Share::AllBut(parts) | Share::Only(parts)) = share;
    let parts = parts.into_iter().map(|Part { root, position }| proto::Part { root, position });
    proto::Share { node: node.0.to_vec(), parts: parts.collect(), only }
}

fn decode_share(
    proto::Share { node, parts, only }: proto::Share,
) -> Result<(NodeId, Share), NetError> {
    let parts = parts.into_iter().map(|proto::Part { root, position }| Part { root, position });
    let share = if only { Share::Only(parts.collect()) } else { Share::AllBut(parts.collect()) };
    Ok((NodeId(wire::array(&node)?), share))
}

impl Sender {
    pub async fn request(&mut self, request: Request) -> Result<(), NetError> {
        let is_for_a_peer = matches!(
            request,
            Request::Ask { .. } | Request::RollCall { .. } | Request::Fingerprints(_)
        );
        let kind = match request {
            Request::Query { plan, nodes } => {
                request::Kind::Query(proto::Query { plan: Some(wire::plan::encode(&plan)), nodes })
            }
            Request::Ask { plan, errand, shares } => request::Kind::Ask(proto::Ask {
                plan: Some(wire::plan::encode(&plan)),
                errand: encode_errand(errand),
                shares: shares.into_iter().map(encode_share).collect(),
            }),
            Request::Proceed => request::Kind::Proceed(proto::Empty {}),
            Request::Stop => request::Kind::Stop(proto::Empty {}),
            Request::Status { settle } => request::Kind::Status(proto::Status { settle }),
            Request::RollCall { errand, settle } => {
                request::Kind::RollCall(proto::RollCall { errand: encode_errand(errand), settle })
            }
            Request::Invite { uses, valid } => request::Kind::Invite(proto::Invite {
                uses,
                valid_millis: valid.as_millis() as u64,
            }),
            Request::Pass { valid, revoke } => request::Kind::Pass(proto::Pass {
                valid_millis: valid.map(|it| it.as_millis() as u64),
                revoke,
            }),
            Request::Orders => request::Kind::Orders(proto::Empty {}),
            Request::Fingerprints(directories) => {
                request::Kind::TakeFingerprints(wire::fingerprints::encode_request(directories))
            }
        };
        self.send(
            proto::Request { kind: Some(kind) },
            if is_for_a_peer { MAX_MESSAGE } else { MAX_REQUEST },
        )
        .await
    }

    pub async fn reply(&mut self, reply: Reply) -> Result<(), NetError> {
        let kind = match reply {
            Reply::Heartbeat => reply::Kind::Heartbeat(proto::Empty {}),
            Reply::Rows(rows) => {
                for piece in rows.into_pieces(MAX_MESSAGE / 8) {
                    self.send(proto::Reply { kind: Some(reply::Kind::Rows(piece)) }, MAX_MESSAGE)
                        .await?;
                }
                return Ok(());
            }
            Reply::Estimate(partial) => reply::Kind::Estimate(self.pieces(*partial).await?),
            Reply::Partial(partial) => reply::Kind::Summary(self.pieces(*partial).await?),
            Reply::Declined(reason) => reply::Kind::Declined(reason),
            Reply::Failed(reason) => reply::Kind::Failed(reason),
            Reply::Members(members) => reply::Kind::Members(wire::status::encode_members(members)),
            Reply::Roll(nodes) => reply::Kind::Roll(proto::Roll {
                nodes: nodes.into_iter().map(wire::status::encode_presence).collect(),
            }),
            Reply::Token(token) => reply::Kind::Token(token),
            Reply::Fingerprints(fingerprints) => {
                reply::Kind::Fingerprints(wire::fingerprints::encode_reply(fingerprints))
            }
        };
        self.send(proto::Reply { kind: Some(kind) }, MAX_MESSAGE).await
    }

    /// Sends all of a partial but its summary, which it returns.
    async fn pieces(&mut self, partial: Partial) -> Result<proto::Summary, NetError> {
        for piece in wire::partial::pieces(&partial) {
            self.send(proto::Reply { kind: Some(reply::Kind::Piece(piece)) }, MAX_MESSAGE).await?;
        }
        Ok(wire::partial::summary(partial))
    }
}

impl Receiver {
    pub async fn request(&mut self) -> Result<Request, NetError> {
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
                    Request::Query { plan: plan(query.plan)?, nodes: query.nodes }
                }
                request::Kind::Ask(ask) => Request::Ask {
                    plan: plan(ask.plan)?,
                    errand: decode_errand(ask.errand)?,
                    shares: ask.shares.into_iter().map(decode_share).collect::<Result<_, _>>()?,
                },
                request::Kind::Proceed(_) => Request::Proceed,
                request::Kind::Stop(_) => Request::Stop,
                request::Kind::Status(proto::Status { settle }) => Request::Status { settle },
                request::Kind::RollCall(proto::RollCall { errand, settle }) => {
                    Request::RollCall { errand: decode_errand(errand)?, settle }
                }
                request::Kind::Invite(invite) => Request::Invite {
                    uses: invite.uses,
                    valid: Duration::from_millis(invite.valid_millis),
                },
                request::Kind::Pass(proto::Pass { valid_millis, revoke }) => {
                    Request::Pass { valid: valid_millis.map(Duration::from_millis), revoke }
                }
                request::Kind::Orders(_) => Request::Orders,
                request::Kind::TakeFingerprints(request) => {
                    Request::Fingerprints(wire::fingerprints::decode_request(request)?)
                }
            },
        )
    }

    /// The next reply to a query for `plan` or, without one, to any other request. A partial
    /// comes whole or not at all.
    pub async fn reply(&mut self, plan: Option<&Plan>) -> Result<Reply, NetError> {
        let plan = || plan.ok_or_else(|| malformed("an answer to no query"));
        let complete = |pieces: Option<Partial>, summary| {
            let pieces = pieces.map_or_else(|| plan().map(Partial::new), Ok)?;
            wire::partial::complete(pieces, summary).map(Box::new)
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
                    reply::Kind::Heartbeat(_) => Reply::Heartbeat,
                    reply::Kind::Rows(packed) => Reply::Rows(
                        Rows::from_packed(packed, plan()?.outputs.len())
                            .ok_or_else(|| malformed("rows"))?,
                    ),
                    reply::Kind::Piece(piece) => {
                        let plan = plan()?;
                        wire::partial::add_piece(
                            partial.get_or_insert_with(|| Partial::new(plan)),
                            piece,
                            plan,
                        )?;
                        continue;
                    }
                    reply::Kind::Estimate(summary) => Reply::Estimate(complete(partial, summary)?),
                    reply::Kind::Summary(summary) => Reply::Partial(complete(partial, summary)?),
                    reply::Kind::Declined(reason) => Reply::Declined(reason),
                    reply::Kind::Failed(reason) => Reply::Failed(reason),
                    reply::Kind::Members(members) => {
                        Reply::Members(wire::status::decode_members(members)?)
                    }
                    reply::Kind::Roll(proto::Roll { nodes }) => {
                        let nodes = nodes.into_iter().map(wire::status::decode_presence);
                        Reply::Roll(nodes.collect::<Result<_, _>>()?)
                    }
                    reply::Kind::Token(token) => Reply::Token(token),
                    reply::Kind::Fingerprints(reply) => {
                        Reply::Fingerprints(wire::fingerprints::decode_reply(reply))
                    }
                },
            );
        }
    }
}
