//! What the stores of two nodes say to each other. New variants go at the end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::object::{Block, BlockId, Item, UploadId};
use crate::store::{Key, Listed, Record, Tally, Usage};

#[derive(Clone, Serialize, Deserialize)]
pub struct Ask {
    /// The caller's layouts. If they are given, a holder that knows others does nothing.
    pub view: Option<u64>,
    pub call: Call,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Call {
    Read(Key),
    Write(Vec<Record>),
    List {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    PutBlock(Block),
    GetBlock(BlockId),
    /// On which disk do you hold each, durably? For those marked, read it and check its hash.
    Offer(Vec<(Item, bool)>),
    /// The blocks of an upload that no record can come to need.
    Discard(UploadId),
    /// May you still write a record for this upload?
    IsOpen(UploadId),
    Note(Note),
    /// Read every block, or see that all that you hold has its copies.
    Scrub,
    Mend,
    Usage,
    /// May you still write a record under this key?
    IsWriting(Key),
    /// Like `List`, but a damaged index answers with the records that it is sure of.
    ListIntact {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    /// Go on with what was salvaged from your damaged index.
    TrustIndex,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Note {
    /// You have missed a write.
    Behind,
    /// I may lack something, so offer what you hold.
    Lacking,
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// The two know different layouts.
    Stale,
    Failed(String),
    Done,
    Record(Option<Record>),
    /// With whether there is more.
    Page(Vec<Listed>, bool),
    Block(Option<Block>),
    Held(Vec<Option<String>>),
    IsOpen(bool),
    Tally(Tally),
    Usage(Usage),
}

fn body(block: Option<&Block>) -> &[u8] {
    block.map_or(&[], |block| block.bytes())
}

fn attach(block: &mut Block, body: Vec<u8>) {
    *block = Block::unchecked(block.label.clone(), body);
}

impl Call {
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Write(_) | Self::PutBlock(_))
    }
}

impl Ask {
    pub const LONGEST: Duration = Duration::from_secs(120);

    /// How long its answer is waited for. A check takes as long as reading the disks does.
    pub fn patience(&self) -> Duration {
        if matches!(self.call, Call::Scrub | Call::Mend) { Duration::MAX } else { Self::LONGEST }
    }

    /// What travels beside it.
    pub fn body(&self) -> &[u8] {
        body(if let Call::PutBlock(block) = &self.call { Some(block) } else { None })
    }

    pub fn with_body((mut ask, body): (Self, Vec<u8>)) -> Self {
        if let Call::PutBlock(block) = &mut ask.call {
            attach(block, body);
        }
        ask
    }
}

impl Answer {
    pub fn body(&self) -> &[u8] {
        body(if let Self::Block(block) = self { block.as_ref() } else { None })
    }

    pub fn with_body((mut answer, body): (Self, Vec<u8>)) -> Self {
        if let Self::Block(Some(block)) = &mut answer {
            attach(block, body);
        }
        answer
    }
}
