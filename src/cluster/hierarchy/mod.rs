//! Who is whose parent, which summaries each node holds, and where a plan goes next.
//!
//! An [`Overlay`] is a state machine with no sockets, threads or clock. Messages and the time go
//! in, and [`Action`]s come out. Any message may be lost, late or out of order.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`position`] | keep a place among parent, children and fellow roots |
//! | [`parent_search`] | find the best place |
//! | [`summary_store`] | this node's summaries, its copies of others', and their recent changes |
//! | [`subscriptions`], [`publisher`] | the two ends of keeping a copy current |
//! | [`routing`] | divide a query's nodes among neighbours, or rule them out |
//! | [`shared_file_systems`], [`claims`] | give each shared file system to one node |

mod claims;
mod message;
mod parent_search;
mod position;
mod publisher;
mod routing;
mod settings;
mod shared_file_systems;
mod subscriptions;
mod summary_store;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use claims::{Part, Share};
pub use message::{Branch, Entry, Lead, Message, Offer, Outlook, Reach, Room, Update, Want, Word};
pub use publisher::Draft;
pub use routing::{Directions, Errand, Leg, Quest, Skip, SkippedNode};
pub use settings::{Attachment, Settings};
pub use shared_file_systems::Sharing;

use super::membership::{NodeId, Roster};
use crate::engine::summary::{Delta, Sketch, Summary, Trust};
use crate::query::Problem;
use position::Hierarchy;
use publisher::Feeds;
use subscriptions::Subscriptions;
use summary_store::Holdings;

/// How often neighbours hear from each other.
const BEAT: Duration = Duration::from_secs(1);
/// A neighbour that has been silent for this long is none any more.
const DEAD: Duration = Duration::from_secs(4);

pub enum Action {
    Send(NodeId, Message),
    /// The same, for a message that may take long to make.
    Publish(NodeId, Draft),
    /// Tell the roots' channel that this node is one.
    Announce,
}

/// What one node is to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kin {
    Parent,
    Child,
    /// Both are roots.
    Fellow,
}

pub struct Overlay {
    me: NodeId,
    roster: Arc<Roster>,
    hierarchy: Hierarchy,
    holdings: Holdings,
    subscriptions: Subscriptions,
    feeds: Feeds,
    /// The run that each node was last known to be in, and until when that is worth knowing.
    runs: BTreeMap<NodeId, (u32, Instant)>,
    settings: Settings,
    /// When to see whether this node's content has changed, if it may have.
    next_sketch: Option<Instant>,
    next_beat: Instant,
    actions: Vec<Action>,
}

impl Overlay {
    /// `run` tells this run of the node from its others, and seeds its choices.
    pub fn new(
        me: NodeId,
        run: u32,
        settings: Settings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            hierarchy: Hierarchy::new(me, run, settings, roster.clone(), now),
            holdings: Holdings::new(me, run, now),
            subscriptions: Subscriptions::new(settings, now),
            feeds: Feeds::default(),
            runs: BTreeMap::new(),
            settings,
            next_sketch: None,
            next_beat: now,
            actions: Vec::new(),
            me,
            roster,
        }
    }

    pub fn set_roster(&mut self, roster: Arc<Roster>, now: Instant) {
        if !Arc::ptr_eq(&roster, &self.roster) {
            self.hierarchy.set_roster(roster.clone(), now);
            self.roster = roster;
        }
    }

    /// Takes the summary of one of this node's roots, and the bits that differ from its last.
    pub fn set_part(&mut self, part: usize, summary: Summary, delta: Delta, now: Instant) {
        if self.holdings.set_part(part, summary, delta) {
            self.next_sketch.get_or_insert(now + BEAT);
        }
    }

    /// Takes the mounts and snapshots below this node's roots that none of the parts covers.
    pub fn set_not_entered(&mut self, not_entered: Arc<[Problem]>) {
        self.holdings.set_not_entered(not_entered);
    }

    /// Says how far all the parts together can be relied on.
    pub fn set_trust(&mut self, trust: Trust, now: Instant) {
        if self.holdings.set_trust(trust) {
            self.next_sketch = Some(now);
        }
    }

    pub fn receive(&mut self, from: NodeId, run: u32, message: Message, now: Instant) {
        if from == self.me || self.roster.get(from).is_none() {
            return;
        }
        self.learn_run(from, run, now);
        match message {
            Message::Want(want) => self.feeds.take(from, want, now),
            Message::Update(update) => {
                self.subscriptions.take(from, update, &mut self.holdings, now);
            }
            Message::Rerun(node, run) if node != self.me => self.learn_run(node, run, now),
            Message::Probe { serial, sketch } => {
                let promise = |child| {
                    let held = self.holdings.summaries_from(child);
                    let shares = held.flat_map(|it| sketch.as_ref().map(|own| own.share_in(it)));
                    shares.fold(0.0, f32::max)
                };
                self.hierarchy.offer(from, serial, sketch.as_ref(), promise);
            }
            message => self.hierarchy.receive(from, message, now),
        }
    }

    /// A summary from another run of a node may lack what came while it was down. Whoever passed
    /// such a one on is told, so that the news reaches all that hold it.
    fn learn_run(&mut self, node: NodeId, run: u32, now: Instant) {
        let known = self.runs.insert(node, (run, now + self.settings.lease + 2 * DEAD));
        match known {
            Some((known, _)) if known == run => return,
            Some(_) => self.lose(node, now),
            None => {}
        }
        let misled = self.holdings.with_another_run(node, run);
        self.actions.extend(misled.map(|peer| Action::Send(peer, Message::Rerun(node, run))));
    }

    /// Takes note that a peer cannot be reached, without waiting for its silence to tell.
    pub fn lose(&mut self, peer: NodeId, now: Instant) {
        self.hierarchy.lose(peer, now);
        self.feeds.lose(peer);
        self.subscriptions.follow(&self.hierarchy.neighbours(), &mut self.holdings, now);
    }

    /// Does what is due, and says when to be called again. It is also to be called after any input.
    pub fn poll(&mut self, now: Instant) -> (Vec<Action>, Instant) {
        let mut actions = std::mem::take(&mut self.actions);
        if self.next_sketch.take_if(|due| *due <= now).is_some() && self.holdings.is_vouched_for() {
            let era = self.hierarchy.set_sketch(Sketch::of(&self.holdings.parts()), now);
            self.holdings.set_era(era);
        }
        if now >= self.next_beat {
            self.next_beat = now + BEAT;
            self.runs.retain(|_, (_, until)| *until > now);
            self.hierarchy.beat(|node| self.holdings.lists(node), &mut actions, now);
            self.subscriptions.ask_all();
        }
        if self.is_root() {
            self.hierarchy.set_census(self.holdings.census(), now);
        }
        let placing = self.hierarchy.poll(&mut actions, now);
        self.subscriptions.follow(&self.hierarchy.neighbours(), &mut self.holdings, now);
        self.holdings.resize();
        let least = self.parent().map(|(parent, _)| self.feeds.least_for(parent));
        let lapsing = self.subscriptions.poll(
            least.unwrap_or_default(),
            &mut self.holdings,
            &mut actions,
            now,
        );
        let feeding = self.feeds.poll(&self.holdings, &mut actions, now);
        self.holdings.trim(self.feeds.oldest_version(), self.subscriptions.journal_bytes());
        let times = [placing, lapsing, feeding, self.next_sketch].into_iter().flatten();
        (actions, times.fold(self.next_beat, Instant::min))
    }

    pub fn is_root(&self) -> bool {
        self.hierarchy.is_root()
    }

    /// With how close it is, from 0 to 1.
    pub fn parent(&self) -> Option<(NodeId, f32)> {
        self.hierarchy.parent()
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn fellows(&self) -> Vec<NodeId> {
        self.hierarchy.fellows().collect()
    }

    pub fn is_placed(&self) -> bool {
        self.is_root() || self.parent().is_some()
    }

    pub fn has_child(&self, node: NodeId) -> bool {
        self.hierarchy.neighbours().contains(&(node, Kin::Child))
    }

    /// The memory that its own summaries take, and that its copies of others' do.
    pub fn summary_bytes(&self) -> (usize, usize) {
        let own = self.holdings.parts().iter().map(|part| part.bytes()).sum();
        (own, self.holdings.bytes_held())
    }

    /// Ends the pauses that keep a node from moving often, for an operator who waits.
    pub fn hurry(&mut self, now: Instant) {
        self.next_sketch = self.next_sketch.map(|_| now);
        self.hierarchy.hurry(now);
    }

    /// Whether it means to stay where it is, and it and its neighbours hold all that each other has.
    pub fn is_settled(&self) -> bool {
        let is_fed = |&(peer, kin): &(NodeId, Kin)| {
            kin == Kin::Child || self.feeds.is_level(peer, &self.holdings)
        };
        self.hierarchy.is_settled()
            && self.next_sketch.is_none()
            && self.subscriptions.are_all_answered()
            && self.hierarchy.neighbours().iter().all(is_fed)
    }
}
