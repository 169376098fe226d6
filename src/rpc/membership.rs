//! The messages of joining and of comparing records, as in `proto/members.proto`.

use super::channel::MAX_MESSAGE_BYTES;
use super::wire::proto::{self, membership::Kind};
use super::wire::{WireNames, decode_array, malformed};
use super::{MessageReceiver, MessageSender, RpcError};
use crate::cluster::membership::{InviteSecret, MemberRecord, RecordId};

/// The most records in one message: with each at its largest, they still fit.
const MAX_RECORDS_PER_MESSAGE: usize = MAX_MESSAGE_BYTES / MemberRecord::MAX_BYTES - 1;

pub enum MembershipMessage {
    Join { secret: InviteSecret, name: String },
    Hello(SyncHello),
    Welcome(SyncWelcome),
    Refusal(MembershipRefusal),
    RecordIds(Vec<RecordId>),
    Records(Vec<MemberRecord>),
}

pub struct SyncHello {
    pub instance: u64,
    pub digest: [u8; 32],
    pub credentials: Vec<MemberRecord>,
}

#[derive(Clone, Copy)]
pub struct SyncWelcome {
    pub instance: u64,
    pub digest: [u8; 32],
    pub must_redial: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct MembershipRefusal {
    pub kind: RefusalKind,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RefusalKind {
    Removed,
    /// Another process is running with the same identity.
    Cloned,
    Other,
}

const REFUSAL_NAMES: WireNames<RefusalKind> = WireNames(
    "refusal",
    &[
        (RefusalKind::Removed, "removed"),
        (RefusalKind::Cloned, "cloned"),
        (RefusalKind::Other, "other"),
    ],
);

fn encode_records(records: &[MemberRecord]) -> Vec<Vec<u8>> {
    records.iter().map(|record| record.bytes().to_vec()).collect()
}

fn decode_records(records: &[Vec<u8>]) -> Result<Vec<MemberRecord>, RpcError> {
    records.iter().map(|bytes| MemberRecord::verify(bytes).map_err(malformed)).collect()
}

impl MessageSender {
    pub async fn send_membership_message(
        &mut self,
        greeting: MembershipMessage,
    ) -> Result<(), RpcError> {
        let kind = match greeting {
            MembershipMessage::Join { secret, name } => {
                Kind::Join(proto::Join { secret: secret.0.to_vec(), name })
            }
            MembershipMessage::Hello(SyncHello { instance, digest, credentials }) => {
                Kind::Hello(proto::Hello {
                    instance,
                    digest: digest.to_vec(),
                    credentials: encode_records(&credentials),
                })
            }
            MembershipMessage::Welcome(SyncWelcome { instance, digest, must_redial: redial }) => {
                Kind::Welcome(proto::Welcome { instance, digest: digest.to_vec(), redial })
            }
            MembershipMessage::Refusal(MembershipRefusal { kind, reason }) => {
                Kind::Refusal(proto::Refusal { kind: REFUSAL_NAMES.encode(kind), reason })
            }
            MembershipMessage::RecordIds(ids) => {
                Kind::Holdings(proto::Holdings { ids: ids.iter().flat_map(|id| id.0).collect() })
            }
            MembershipMessage::Records(records) => {
                for batch in records.chunks(MAX_RECORDS_PER_MESSAGE) {
                    let kind = Kind::Records(proto::Records { records: encode_records(batch) });
                    self.send(proto::Membership { kind: Some(kind) }, MAX_MESSAGE_BYTES).await?;
                }
                Kind::Records(proto::Records::default())
            }
        };
        self.send(proto::Membership { kind: Some(kind) }, MAX_MESSAGE_BYTES).await
    }
}

impl MessageReceiver {
    /// The first message of a peer that may be a stranger. After a good one, anything may follow.
    pub async fn receive_join_or_hello(&mut self) -> Result<MembershipMessage, RpcError> {
        self.max_message_bytes = super::MAX_UNAUTHENTICATED_MESSAGE_BYTES;
        let kind = self.receive_membership_frame().await?;
        self.max_message_bytes = MAX_MESSAGE_BYTES;
        match kind {
            Kind::Join(_) | Kind::Hello(_) => self.decode_membership_message(kind).await,
            _ => Err(malformed("neither a join nor a hello")),
        }
    }

    pub async fn receive_membership_message(&mut self) -> Result<MembershipMessage, RpcError> {
        let kind = self.receive_membership_frame().await?;
        self.decode_membership_message(kind).await
    }

    async fn receive_membership_frame(&mut self) -> Result<Kind, RpcError> {
        self.receive::<proto::Membership>()
            .await?
            .kind
            .ok_or_else(|| malformed("an unknown greeting"))
    }

    async fn decode_membership_message(
        &mut self,
        kind: Kind,
    ) -> Result<MembershipMessage, RpcError> {
        Ok(match kind {
            Kind::Join(proto::Join { secret, name }) => {
                MembershipMessage::Join { secret: InviteSecret(decode_array(&secret)?), name }
            }
            Kind::Hello(proto::Hello { instance, digest, credentials }) => {
                MembershipMessage::Hello(SyncHello {
                    instance,
                    digest: decode_array(&digest)?,
                    credentials: decode_records(&credentials)?,
                })
            }
            Kind::Welcome(proto::Welcome { instance, digest, redial }) => {
                MembershipMessage::Welcome(SyncWelcome {
                    instance,
                    digest: decode_array(&digest)?,
                    must_redial: redial,
                })
            }
            Kind::Refusal(proto::Refusal { kind, reason }) => {
                MembershipMessage::Refusal(MembershipRefusal {
                    kind: REFUSAL_NAMES.decode(&kind).unwrap_or(RefusalKind::Other),
                    reason,
                })
            }
            Kind::Holdings(proto::Holdings { ids }) => MembershipMessage::RecordIds(
                ids.as_chunks().0.iter().copied().map(RecordId).collect(),
            ),
            Kind::Records(mut batch) => {
                let mut records = Vec::new();
                while !batch.records.is_empty() {
                    records.extend(decode_records(&batch.records)?);
                    let Kind::Records(next) = self.receive_membership_frame().await? else {
                        return Err(malformed("records with no end"));
                    };
                    batch = next;
                }
                MembershipMessage::Records(records)
            }
        })
    }
}
