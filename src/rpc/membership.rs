//! The messages of joining and of comparing records, as in `proto/members.proto`.

use super::channel::MAX_MESSAGE;
use super::wire::proto::{self, membership::Kind};
use super::wire::{Names, array, malformed};
use super::{NetError, Receiver, Sender};
use crate::cluster::membership::{Record, RecordId, Secret};

/// The most records in one message: with each at its largest, they still fit.
const BATCH: usize = MAX_MESSAGE / Record::MAX_SIZE - 1;

pub enum Greeting {
    Join { secret: Secret, name: String },
    Hello(Hello),
    Welcome(Welcome),
    Refusal(Refusal),
    Holdings(Vec<RecordId>),
    Records(Vec<Record>),
}

pub struct Hello {
    pub instance: u64,
    pub digest: [u8; 32],
    pub credentials: Vec<Record>,
}

#[derive(Clone, Copy)]
pub struct Welcome {
    pub instance: u64,
    pub digest: [u8; 32],
    pub redial: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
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

const REFUSALS: Names<RefusalKind> = Names(
    "refusal",
    &[
        (RefusalKind::Removed, "removed"),
        (RefusalKind::Cloned, "cloned"),
        (RefusalKind::Other, "other"),
    ],
);

fn encode_records(records: &[Record]) -> Vec<Vec<u8>> {
    records.iter().map(|record| record.bytes().to_vec()).collect()
}

fn decode_records(records: &[Vec<u8>]) -> Result<Vec<Record>, NetError> {
    records.iter().map(|bytes| Record::verify(bytes).map_err(malformed)).collect()
}

impl Sender {
    pub async fn greeting(&mut self, greeting: Greeting) -> Result<(), NetError> {
        let kind = match greeting {
            Greeting::Join { secret, name } => {
                Kind::Join(proto::Join { secret: secret.0.to_vec(), name })
            }
            Greeting::Hello(Hello { instance, digest, credentials }) => Kind::Hello(proto::Hello {
                instance,
                digest: digest.to_vec(),
                credentials: encode_records(&credentials),
            }),
            Greeting::Welcome(Welcome { instance, digest, redial }) => {
                Kind::Welcome(proto::Welcome { instance, digest: digest.to_vec(), redial })
            }
            Greeting::Refusal(Refusal { kind, reason }) => {
                Kind::Refusal(proto::Refusal { kind: REFUSALS.name(kind), reason })
            }
            Greeting::Holdings(ids) => {
                Kind::Holdings(proto::Holdings { ids: ids.iter().flat_map(|id| id.0).collect() })
            }
            Greeting::Records(records) => {
                for batch in records.chunks(BATCH) {
                    let kind = Kind::Records(proto::Records { records: encode_records(batch) });
                    self.send(proto::Membership { kind: Some(kind) }, MAX_MESSAGE).await?;
                }
                Kind::Records(proto::Records::default())
            }
        };
        self.send(proto::Membership { kind: Some(kind) }, MAX_MESSAGE).await
    }
}

impl Receiver {
    /// The first message of a peer that may be a stranger. After a good one, anything may follow.
    pub async fn opening(&mut self) -> Result<Greeting, NetError> {
        self.limit = super::MAX_STRANGER_MESSAGE;
        let kind = self.kind().await?;
        self.limit = MAX_MESSAGE;
        match kind {
            Kind::Join(_) | Kind::Hello(_) => self.decode(kind).await,
            _ => Err(malformed("neither a join nor a hello")),
        }
    }

    pub async fn greeting(&mut self) -> Result<Greeting, NetError> {
        let kind = self.kind().await?;
        self.decode(kind).await
    }

    async fn kind(&mut self) -> Result<Kind, NetError> {
        self.receive::<proto::Membership>()
            .await?
            .kind
            .ok_or_else(|| malformed("an unknown greeting"))
    }

    async fn decode(&mut self, kind: Kind) -> Result<Greeting, NetError> {
        Ok(match kind {
            Kind::Join(proto::Join { secret, name }) => {
                Greeting::Join { secret: Secret(array(&secret)?), name }
            }
            Kind::Hello(proto::Hello { instance, digest, credentials }) => Greeting::Hello(Hello {
                instance,
                digest: array(&digest)?,
                credentials: decode_records(&credentials)?,
            }),
            Kind::Welcome(proto::Welcome { instance, digest, redial }) => {
                Greeting::Welcome(Welcome { instance, digest: array(&digest)?, redial })
            }
            Kind::Refusal(proto::Refusal { kind, reason }) => Greeting::Refusal(Refusal {
                kind: REFUSALS.value(&kind).unwrap_or(RefusalKind::Other),
                reason,
            }),
            Kind::Holdings(proto::Holdings { ids }) => {
                Greeting::Holdings(ids.as_chunks().0.iter().copied().map(RecordId).collect())
            }
            Kind::Records(mut batch) => {
                let mut records = Vec::new();
                while !batch.records.is_empty() {
                    records.extend(decode_records(&batch.records)?);
                    let Kind::Records(next) = self.kind().await? else {
                        return Err(malformed("records with no end"));
                    };
                    batch = next;
                }
                Greeting::Records(records)
            }
        })
    }
}
