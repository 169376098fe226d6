//! Sends each subscriber what its copy lacks: one update at a time, and not too often.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::stamp;
use super::summary_store::{Change, Holdings, Origin, Source};
use super::{Action, DEAD, Entry, Kin, Message, Reach, Update, Want, Word};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Delta, Shape, Summary};

/// The least time between two updates of one feed.
const GAP: Duration = Duration::from_millis(100);
/// An update that is not acknowledged within this is sent again.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Feeds(BTreeMap<(NodeId, Reach), Feed>);

struct Feed {
    want: Want,
    heard: Instant,
    is_answered: bool,
    /// The version of the holdings in which there was last found to be nothing for it.
    level_with: Option<u64>,
    /// The version on its way, and when it left.
    sent: Option<(u64, Instant)>,
    rested: Instant,
}

/// An update, but for the work on its bits.
pub struct Draft {
    update: Update,
    sources: Vec<Summary>,
    shape: Shape,
    since: Option<(Shape, Vec<Arc<Change>>)>,
}

impl Draft {
    pub fn reach(&self) -> Reach {
        self.update.reach
    }

    /// Equal for one that is sent again.
    pub fn base(&self) -> Option<(u64, u32)> {
        self.update.base
    }

    pub fn finish(self) -> Message {
        let Self { update, sources, shape, since } = self;
        if update.reach == Reach::Census {
            return Message::Update(update);
        }
        let changes = since.iter().flat_map(|(_, changes)| changes);
        let deltas: Vec<&Delta> = changes.map(|change| &change.delta).collect();
        let since = since.as_ref().map(|(held, _)| (*held, &deltas[..]));
        Message::Update(Update { delta: Delta::catch_up(&sources, shape, since), ..update })
    }
}

/// Whether a source is part of the feed that `subscriber` gets.
fn is_in(origin: Origin, reach: Reach, subscriber: NodeId) -> bool {
    match (reach, origin) {
        (_, Origin::Held(peer, ..)) if peer == subscriber => false,
        (Reach::Ring { distance, .. }, Origin::Here) => distance == 0,
        (Reach::Ring { distance, is_all_round }, Origin::Held(_, kin, held)) => {
            matches!(held, Reach::Ring { distance: inner, .. } if inner + 1 == distance)
                && (is_all_round || kin == Kin::Child)
        }
        (_, Origin::Here | Origin::Held(_, Kin::Child, Reach::Branch | Reach::Census)) => true,
        _ => false,
    }
}

impl Feeds {
    pub fn take(&mut self, from: NodeId, want: Want, now: Instant) {
        let (heard, is_answered, level_with) = (now, false, None);
        let fresh = Feed { want, heard, is_answered, level_with, sent: None, rested: now };
        let feed = self.0.entry((from, want.reach)).or_insert(fresh);
        if want.stamp >= feed.want.stamp {
            feed.sent.take_if(|_| (want.version, want.held) != (feed.want.version, feed.want.held));
            *feed = Feed { want, heard, is_answered, level_with, ..*feed };
        }
    }

    pub fn lose(&mut self, peer: NodeId) {
        self.0.retain(|(subscriber, _), _| *subscriber != peer);
    }

    fn of(&self, peer: NodeId) -> impl Iterator<Item = &Feed> {
        self.0.iter().filter(move |((subscriber, _), _)| *subscriber == peer).map(|(_, feed)| feed)
    }

    pub fn least_for(&self, peer: NodeId) -> Shape {
        self.of(peer).fold(Shape::default(), |least, feed| least.zip(feed.want.least, u8::max))
    }

    /// Whether the peer has subscribed, and holds all that there is.
    pub fn is_level(&self, peer: NodeId, holdings: &Holdings) -> bool {
        self.of(peer).next().is_some()
            && self.of(peer).all(|feed| feed.level_with == Some(holdings.version))
    }

    pub fn oldest_version(&self) -> Option<u64> {
        self.0.values().filter_map(|it| it.want.version.or(it.sent.map(|sent| sent.0))).min()
    }

    /// Says when there is more to do.
    pub fn poll(
        &mut self,
        holdings: &Holdings,
        out: &mut Vec<Action>,
        now: Instant,
    ) -> Option<Instant> {
        self.0.retain(|_, feed| now - feed.heard < DEAD);
        let mut next = None;
        for (&(to, _), feed) in &mut self.0 {
            if feed.level_with == Some(holdings.version) {
                continue;
            }
            let due = feed.sent.map_or(feed.rested, |(_, then)| then + RETRY);
            if feed.sent.is_none() || due <= now {
                let is_answered = std::mem::replace(&mut feed.is_answered, true);
                match feed.draft(to, holdings, now) {
                    Err(receipt) => {
                        (feed.level_with, feed.sent) = (Some(holdings.version), None);
                        if !is_answered {
                            out.push(Action::Send(to, Message::Update(*receipt)));
                        }
                        continue;
                    }
                    Ok(draft) if due <= now => {
                        (feed.sent, feed.rested) = (Some((holdings.version, now)), now + GAP);
                        out.push(Action::Publish(to, draft));
                        continue;
                    }
                    Ok(_) => {}
                }
            }
            next = next.into_iter().chain([due]).min();
        }
        next
    }
}

impl Feed {
    /// If the subscriber lacks nothing, the error is the update that says so.
    fn draft(&self, to: NodeId, holdings: &Holdings, now: Instant) -> Result<Draft, Box<Update>> {
        let Want { reach, version, held, .. } = self.want;
        let sources = holdings.sources.iter().filter(|(origin, _)| is_in(**origin, reach, to));
        let sources: Vec<&Source> = sources.map(|(_, source)| source).collect();
        let summaries = sources.iter().flat_map(|source| &source.summaries);
        let summaries: Vec<&Summary> = summaries.filter(|_| reach != Reach::Census).collect();
        let (shape, demand) =
            if reach == Reach::Census { (held, 0) } else { self.shape(&summaries, holdings) };

        let changes = version.and_then(|version| holdings.changes_since(version));
        let changes: Option<Vec<Arc<Change>>> =
            changes.map(|all| all.filter(|it| is_in(it.origin, reach, to)).cloned().collect());
        let nodes: BTreeSet<NodeId> = match &changes {
            Some(changes) => changes.iter().flat_map(|change| &change.nodes).copied().collect(),
            None => sources.iter().flat_map(|source| source.cover.keys()).copied().collect(),
        };
        let entry = |node| {
            let entry = sources.iter().filter_map(|source| source.entry(node)).reduce(warier)?;
            let entry = match reach {
                Reach::Census => Entry { word: Word::Open, not_entered: Arc::default(), ..entry },
                _ => entry,
            };
            Some(entry.map(|then| now - then))
        };
        let is_current = |source: &&&Source| {
            !source.is_lapsed && source.cover.values().any(|entry| entry.word == Word::Current)
        };
        let update = Update {
            reach,
            base: changes.as_ref().and(version).map(|version| (version, stamp(&held.0))),
            version: holdings.version,
            stamp: self.want.stamp,
            age: sources
                .iter()
                .filter(is_current)
                .map(|it| now - it.as_of)
                .max()
                .unwrap_or_default(),
            demand: demand as u64,
            delta: Delta::default(),
            cover: nodes.into_iter().map(|node| (node, entry(node))).collect(),
        };
        let has_no_bits = |it: &Arc<Change>| reach == Reach::Census || it.delta.0.is_empty();
        let is_unchanged = changes.as_ref().is_some_and(|changes| changes.iter().all(has_no_bits));
        if is_unchanged && shape == held && update.cover.is_empty() {
            return Err(update.into());
        }
        let sources = summaries.into_iter().cloned().collect();
        Ok(Draft { update, sources, shape, since: changes.map(|changes| (held, changes)) })
    }

    /// The shape to send, and the bytes that the ideal one would take. A change of shape costs a
    /// whole filter, so the one that is held stays while it is good enough.
    fn shape(&self, summaries: &[&Summary], holdings: &Holdings) -> (Shape, usize) {
        let Want { held, least, most_bytes, .. } = self.want;
        let (sizes, room) = (holdings.sizes.of_part(summaries), most_bytes as usize);
        let ideal = least.zip(holdings.grain, u8::max);
        let coarsest = sizes.fit(ideal, room / 10 * 7);
        let finest = sizes.fit(Shape(ideal.0.map(|bits| bits + 1)), room);
        let [coarsest, finest] = [coarsest, finest].map(|it| it.within(summaries.iter().copied()));
        let shape = std::array::from_fn(|at| match held.0[at] {
            bits if (coarsest.0[at]..=finest.0[at]).contains(&bits) => bits,
            _ => coarsest.0[at],
        });
        (Shape(shape), sizes.bytes(ideal))
    }
}

/// A node that is moving may be in two branches at once.
fn warier(one: Entry<Instant>, other: Entry<Instant>) -> Entry<Instant> {
    let word = match (one.word, other.word) {
        _ if one.run != other.run || one.not_entered != other.not_entered => Word::Open,
        (Word::Open, _) | (_, Word::Open) => Word::Open,
        (Word::AsOf(one), Word::AsOf(other)) => Word::AsOf(one.min(other)),
        (Word::Current, word) | (word, Word::Current) => word,
    };
    Entry { word, era: one.era.max(other.era), ..one }
}
