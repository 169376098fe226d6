//! Sends and receives the messages of `proto/membership.proto`, with which a node joins the cluster
//! and two members synchronise their member logs.
//!
//! Every such message also states its sender's feature level, which the receiver remembers for the
//! rest of the connection.

use super::channel::{
    MAX_MESSAGE_BYTES, MAX_NON_MEMBER_MESSAGE_BYTES, MessageReceiver, MessageSender,
};
use super::error::{RpcError, malformed};
use super::wire::proto::{self, membership_message::Kind};
use super::wire::{EnumWireNames, decode_array};
use crate::cluster::membership::{FeatureLevel, InviteSecret, MemberRecord, RecordId};

/// The most member records in one message. They fit even if each is as large as a record can be.
const MAX_RECORDS_PER_MESSAGE: usize = MAX_MESSAGE_BYTES / MemberRecord::MAX_BYTES - 1;

/// One step of joining the cluster, or of synchronising two member logs.
pub enum MembershipMessage {
    /// Presents an invite, and asks to be admitted under this name.
    Join {
        secret: InviteSecret,
        name: String,
    },
    Hello(SyncHello),
    Welcome(SyncHelloReply),
    Refusal(MembershipRefusal),
    /// Lists the records that the sender holds, so that the receiver can send the rest.
    RecordIds(Vec<RecordId>),
    Records(Vec<MemberRecord>),
}

/// The first message from a member that wants to synchronise member logs.
pub struct SyncHello {
    /// A random number for each start of a node, so that a copy of its state directory is noticed.
    pub process_instance_id: u64,
    /// The digest of the sender's member log.
    pub member_log_digest: [u8; 32],
    /// The sender's chain of admission records, for a receiver that has not heard of it yet.
    pub admission_chain: Vec<MemberRecord>,
}

/// The answer to a [`SyncHello`] from a node that accepts the sender as a member.
#[derive(Clone, Copy)]
pub struct SyncHelloReply {
    /// A random number for each start of a node, so that a copy of its state directory is noticed.
    pub process_instance_id: u64,
    /// The digest of the answering node's member log.
    pub member_log_digest: [u8; 32],
    /// Set if the dialer was not known as a member when it connected. Such a connection carries no
    /// gossip or queries, so the dialer must make another.
    pub must_redial: bool,
}

/// Why a node will not admit a peer, or does not accept it as a member.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct MembershipRefusal {
    pub kind: RefusalKind,
    pub reason: String,
}

/// Distinguishes the refusals that the refused node must act on from all others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RefusalKind {
    /// The node has been removed from the cluster.
    Removed,
    /// Another process is running with the same identity.
    Cloned,
    Other,
}

const REFUSAL_NAMES: EnumWireNames<RefusalKind> = EnumWireNames(
    "refusal",
    &[
        (RefusalKind::Removed, "removed"),
        (RefusalKind::Cloned, "cloned"),
        (RefusalKind::Other, "other"),
    ],
);

fn encode_records(records: &[MemberRecord]) -> Vec<Vec<u8>> {
    records.iter().map(|record| record.signed_bytes().to_vec()).collect()
}

fn decode_records(records: &[Vec<u8>]) -> Result<Vec<MemberRecord>, RpcError> {
    records.iter().map(|bytes| MemberRecord::verify(bytes).map_err(malformed)).collect()
}

impl MessageSender {
    pub async fn send_membership_message(
        &mut self,
        message: MembershipMessage,
    ) -> Result<(), RpcError> {
        let kind = match message {
            MembershipMessage::Join { secret, name } => {
                Kind::Join(proto::Join { secret: secret.0.to_vec(), name })
            }
            MembershipMessage::Hello(SyncHello {
                process_instance_id: instance,
                member_log_digest: digest,
                admission_chain: credentials,
            }) => {
                let admission_chain = encode_records(&credentials);
                Kind::Hello(proto::SyncHello { instance, digest: digest.to_vec(), admission_chain })
            }
            MembershipMessage::Welcome(SyncHelloReply {
                process_instance_id: instance,
                member_log_digest: digest,
                must_redial,
            }) => {
                Kind::Welcome(proto::SyncWelcome { instance, digest: digest.to_vec(), must_redial })
            }
            MembershipMessage::Refusal(MembershipRefusal { kind, reason }) => {
                Kind::Refusal(proto::MembershipRefusal { kind: REFUSAL_NAMES.encode(kind), reason })
            }
            MembershipMessage::RecordIds(ids) => {
                Kind::RecordIds(proto::RecordIds { ids: ids.iter().flat_map(|id| id.0).collect() })
            }
            MembershipMessage::Records(records) => {
                for batch in records.chunks(MAX_RECORDS_PER_MESSAGE) {
                    let batch = proto::MemberRecords { records: encode_records(batch) };
                    self.send_membership_frame(Kind::Records(batch)).await?;
                }
                // An empty batch marks the end of the records.
                Kind::Records(proto::MemberRecords::default())
            }
        };
        self.send_membership_frame(kind).await
    }

    async fn send_membership_frame(&mut self, kind: Kind) -> Result<(), RpcError> {
        let message =
            proto::MembershipMessage { kind: Some(kind), feature_level: FeatureLevel::CURRENT.0 };
        self.send(message, MAX_MESSAGE_BYTES).await
    }
}

impl MessageReceiver {
    /// Receives the first message of a peer that may not be a member, under a small size limit.
    /// Later messages on the channel may be of the full size.
    pub async fn receive_join_or_hello(&mut self) -> Result<MembershipMessage, RpcError> {
        self.max_message_bytes = MAX_NON_MEMBER_MESSAGE_BYTES;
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
        let proto::MembershipMessage { kind, feature_level } = self.receive().await?;
        self.peer_feature_level.set(FeatureLevel(feature_level));
        kind.ok_or_else(|| malformed("an unknown greeting"))
    }

    /// Decodes a message from its first frame. Only a list of records has further frames.
    async fn decode_membership_message(
        &mut self,
        kind: Kind,
    ) -> Result<MembershipMessage, RpcError> {
        Ok(match kind {
            Kind::Join(proto::Join { secret, name }) => {
                MembershipMessage::Join { secret: InviteSecret(decode_array(&secret)?), name }
            }
            Kind::Hello(hello) => MembershipMessage::Hello(SyncHello {
                process_instance_id: hello.instance,
                member_log_digest: decode_array(&hello.digest)?,
                admission_chain: decode_records(&hello.admission_chain)?,
            }),
            Kind::Welcome(welcome) => MembershipMessage::Welcome(SyncHelloReply {
                process_instance_id: welcome.instance,
                member_log_digest: decode_array(&welcome.digest)?,
                must_redial: welcome.must_redial,
            }),
            Kind::Refusal(refusal) => MembershipMessage::Refusal(MembershipRefusal {
                kind: REFUSAL_NAMES.decode(&refusal.kind).unwrap_or(RefusalKind::Other),
                reason: refusal.reason,
            }),
            Kind::RecordIds(proto::RecordIds { ids }) => {
                let (ids, _remainder) = ids.as_chunks();
                MembershipMessage::RecordIds(ids.iter().copied().map(RecordId).collect())
            }
            Kind::Records(first_batch) => {
                MembershipMessage::Records(self.receive_remaining_records(first_batch).await?)
            }
        })
    }

    async fn receive_remaining_records(
        &mut self,
        mut batch: proto::MemberRecords,
    ) -> Result<Vec<MemberRecord>, RpcError> {
        let mut records = Vec::new();
        while !batch.records.is_empty() {
            records.extend(decode_records(&batch.records)?);
            let Kind::Records(next_batch) = self.receive_membership_frame().await? else {
                return Err(malformed("records with no end"));
            };
            batch = next_batch;
        }
        Ok(records)
    }
}
