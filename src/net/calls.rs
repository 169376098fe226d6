//! Requests and replies, as in `proto/calls.proto`.

use std::sync::Arc;
use std::time::Duration;

use super::channel::{MAX_MESSAGE, MAX_REQUEST};
use super::wire::proto::{self, reply, request};
use super::wire::{self, malformed};
use super::{NetError, Receiver, Sender};
use crate::catalog::Health;
use crate::members::{NodeId, Weight};
use crate::overlay::{Part, Share};
use crate::query::{Partial, Plan, Rows};

pub enum Request {
    /// Over the nodes whose names match one of these globs or, with none, over all.
    Query {
        plan: Arc<Plan>,
        nodes: Vec<String>,
    },
    /// Over the receiver's own roots.
    Ask {
        plan: Arc<Plan>,
        share: Share,
    },
    Proceed,
    Stop,
    Status {
        settle: bool,
    },
    /// Of the receiver's own catalogs.
    Health {
        settle: bool,
    },
    Invite {
        uses: u32,
        valid: Duration,
    },
    Weigh {
        node: String,
        weight: Weight,
        dry_run: bool,
    },
    Remove {
        node: String,
        dry_run: bool,
    },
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
    Health(Health),
}

pub struct Members {
    pub members: Vec<MemberStatus>,
    pub settled: bool,
}

pub struct MemberStatus {
    pub name: String,
    pub id: NodeId,
    /// Why it is down, if it is.
    pub trouble: Option<String>,
    pub weight: Weight,
    pub addresses: Vec<String>,
    pub roots: Vec<Vec<u8>>,
    pub health: Health,
}

fn encode_health(Health { files, state, troubles, is_settled }: Health) -> proto::Health {
    proto::Health { files, state, troubles, settled: is_settled }
}

fn decode_health(proto::Health { files, state, troubles, settled }: proto::Health) -> Health {
    Health { files, state, troubles, is_settled: settled }
}

impl Sender {
    pub async fn request(&mut self, request: Request) -> Result<(), NetError> {
        let kind = match request {
            Request::Query { plan, nodes } => {
                request::Kind::Query(proto::Query { plan: Some(wire::plan::encode(&plan)), nodes })
            }
            Request::Ask { plan, share } => {
                let only = matches!(share, Share::Only(_));
                let (Share::AllBut(parts) | Share::Only(parts)) = share;
                let parts = parts
                    .into_iter()
                    .map(|Part { root, position }| proto::Part { root, position })
                    .collect();
                request::Kind::Ask(proto::Ask {
                    plan: Some(wire::plan::encode(&plan)),
                    parts,
                    only,
                })
            }
            Request::Proceed => request::Kind::Proceed(proto::Empty {}),
            Request::Stop => request::Kind::Stop(proto::Empty {}),
            Request::Status { settle } => request::Kind::Status(proto::Status { settle }),
            Request::Health { settle } => request::Kind::Health(proto::Status { settle }),
            Request::Invite { uses, valid } => request::Kind::Invite(proto::Invite {
                uses,
                valid_millis: valid.as_millis() as u64,
            }),
            Request::Weigh { node, weight, dry_run } => {
                request::Kind::Weigh(proto::Weigh { node, millionths: weight.0, dry_run })
            }
            Request::Remove { node, dry_run } => {
                request::Kind::Remove(proto::Remove { node, dry_run })
            }
        };
        self.send(proto::Request { kind: Some(kind) }, MAX_REQUEST).await
    }

    pub async fn reply(&mut self, reply: Reply) -> Result<(), NetError> {
        let kind = match reply {
            Reply::Heartbeat => reply::Kind::Heartbeat(proto::Empty {}),
            Reply::Rows(rows) => reply::Kind::Rows(rows.into_packed()),
            Reply::Estimate(partial) => reply::Kind::Estimate(self.pieces(*partial).await?),
            Reply::Partial(partial) => reply::Kind::Summary(self.pieces(*partial).await?),
            Reply::Declined(reason) => reply::Kind::Declined(reason),
            Reply::Failed(reason) => reply::Kind::Failed(reason),
            Reply::Members(Members { members, settled }) => {
                let members = members.into_iter().map(
                    |MemberStatus { name, id, trouble, weight, addresses, roots, health }| {
                        proto::Member {
                            health: Some(encode_health(health)),
                            name,
                            id: id.0.to_vec(),
                            trouble,
                            weight_millionths: weight.0,
                            addresses,
                            roots,
                        }
                    },
                );
                reply::Kind::Members(proto::Members { members: members.collect(), settled })
            }
            Reply::Health(health) => reply::Kind::Health(encode_health(health)),
            Reply::Token(token) => reply::Kind::Token(token),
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
        self.limit = MAX_REQUEST;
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
                request::Kind::Ask(ask) => {
                    let parts = ask
                        .parts
                        .into_iter()
                        .map(|proto::Part { root, position }| Part { root, position })
                        .collect();
                    Request::Ask {
                        plan: plan(ask.plan)?,
                        share: if ask.only { Share::Only(parts) } else { Share::AllBut(parts) },
                    }
                }
                request::Kind::Proceed(_) => Request::Proceed,
                request::Kind::Stop(_) => Request::Stop,
                request::Kind::Status(proto::Status { settle }) => Request::Status { settle },
                request::Kind::Health(proto::Status { settle }) => Request::Health { settle },
                request::Kind::Invite(invite) => Request::Invite {
                    uses: invite.uses,
                    valid: Duration::from_millis(invite.valid_millis),
                },
                request::Kind::Weigh(proto::Weigh { node, millionths, dry_run }) => {
                    Request::Weigh { node, weight: Weight(millionths), dry_run }
                }
                request::Kind::Remove(proto::Remove { node, dry_run }) => {
                    Request::Remove { node, dry_run }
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
                    reply::Kind::Members(proto::Members { members, settled }) => {
                        let members = members.into_iter().map(
                            |proto::Member {
                                 name,
                                 id,
                                 trouble,
                                 weight_millionths,
                                 addresses,
                                 roots,
                                 health,
                             }| {
                                Ok(MemberStatus {
                                    health: health.map(decode_health).unwrap_or_default(),
                                    name,
                                    id: NodeId(wire::array(&id)?),
                                    trouble,
                                    weight: Weight(weight_millionths),
                                    addresses,
                                    roots,
                                })
                            },
                        );
                        Reply::Members(Members {
                            members: members.collect::<Result<_, NetError>>()?,
                            settled,
                        })
                    }
                    reply::Kind::Health(health) => Reply::Health(decode_health(health)),
                    reply::Kind::Token(token) => Reply::Token(token),
                },
            );
        }
    }
}
