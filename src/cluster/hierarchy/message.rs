//! What the overlays of two nodes say to each other.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::membership::NodeId;
use crate::engine::summary::{Delta, Shape, Sketch};
use crate::query::Problem;

#[derive(Clone)]
pub enum Message {
    /// What would you be like as a parent? It has no sketch until the sender has a summary.
    Probe {
        serial: u32,
        sketch: Option<Sketch>,
    },
    Offer(Offer),
    /// Take me as a child. The answer is an outlook or a dismissal.
    Attach(Branch),
    /// May I become a root, given that I have seen so many? The answer is a grant or a refusal.
    Claim {
        roots: u32,
        is_needed: bool,
    },
    Grant,
    Refuse,
    /// From a child, with the stamp of the roots that it knows. The answer is as for `Attach`.
    Pulse(Branch, u32),
    Outlook(Outlook),
    /// You are no child of mine.
    Dismiss,
    /// I am no child of yours, and no root.
    Leave,
    /// I am a root.
    Announce {
        wants_reply: bool,
    },
    /// This node is now in this run.
    Rerun(NodeId, u32),
    Want(Want),
    Update(Update),
}

#[derive(Clone)]
pub struct Offer {
    pub serial: u32,
    pub similarity: f32,
    /// `None` while it has no place itself. A root's is 0.
    pub depth: Option<u8>,
    pub room: Room,
    pub leads: Vec<Lead>,
    pub roots: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Room {
    Free,
    /// If it dismisses a child that is junior to the one who asks.
    Made,
    None,
}

/// A child that may be worth a probe.
#[derive(Clone, Copy)]
pub struct Lead {
    pub node: NodeId,
    /// The share of the asker's names that its branch may hold.
    pub promise: f32,
    pub vacancy: u8,
}

/// A node and all beneath it.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Branch {
    pub height: u8,
    /// How far down the nearest node with room is.
    pub vacancy: u8,
}

#[derive(Clone)]
pub struct Outlook {
    pub depth: u8,
    /// Changes with the sender's content.
    pub era: u32,
    /// Changes with anyone's content, and with the number of roots.
    pub census: u32,
    /// The sender's own first. Empty if the child knows them.
    pub roots: Vec<NodeId>,
}

/// Whose summaries a feed is the OR of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Reach {
    /// The publisher's and those beneath it.
    Branch,
    /// Nobody's. It only lists the nodes of the branch.
    Census,
    /// Those at this distance from the publisher, away from the subscriber: beneath it or, for a
    /// child of its own, all round.
    Ring { distance: u8, is_all_round: bool },
}

/// Keeps a subscription alive, and acknowledges updates.
#[derive(Clone, Copy)]
pub struct Want {
    pub reach: Reach,
    pub version: Option<u64>,
    pub held: Shape,
    /// What the union that it goes into needs.
    pub least: Shape,
    pub most_bytes: u64,
    /// The subscriber's clock. A lease counts from this, so no delay on the way can lengthen it.
    pub stamp: u64,
}

#[derive(Clone)]
pub struct Update {
    pub reach: Reach,
    /// The version and the stamp of the shape that it builds on, unless it is whole.
    pub base: Option<(u64, u32)>,
    pub version: u64,
    /// Of the last want.
    pub stamp: u64,
    /// Of the oldest summary in it that is current.
    pub age: Duration,
    /// About how many bytes the subscriber would need to hold it unfolded.
    pub demand: u64,
    pub delta: Delta,
    /// The nodes whose entries have changed, with `None` for those that have left.
    pub cover: Vec<(NodeId, Option<Entry<Duration>>)>,
}

/// What a summary says of one node. A time is an age on the wire, and an instant in memory.
#[derive(Clone, PartialEq)]
pub struct Entry<T> {
    pub run: u32,
    pub era: u32,
    pub word: Word<T>,
    /// The mounts and snapshots below its roots that its summary does not cover.
    pub not_entered: Arc<[Problem]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Word<T> {
    /// It may hold anything.
    Open,
    /// Its changes follow at once.
    Current,
    AsOf(T),
}

impl<T> Entry<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Entry<U> {
        let word = match self.word {
            Word::Open => Word::Open,
            Word::Current => Word::Current,
            Word::AsOf(time) => Word::AsOf(convert(time)),
        };
        Entry { run: self.run, era: self.era, word, not_entered: self.not_entered }
    }
}

pub fn stamp(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}
