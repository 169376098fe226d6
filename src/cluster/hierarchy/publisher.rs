//! Sends each subscriber what its copy lacks: one update at a time, and not too often.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::short_hash;
use super::summary_store::{HeldSummary, JournalEntry, SummaryOrigin, SummaryStore};
use super::{
    CoveredNode, HierarchyAction, HierarchyMessage, NEIGHBOUR_TIMEOUT, NodeFreshness, Relation,
    SubscribeRequest, SummaryScope, SummaryUpdate,
};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Summary, SummaryDelta, SummaryShape};

/// The least time between two updates of one feed.
const MIN_UPDATE_INTERVAL: Duration = Duration::from_millis(100);
/// An update that is not acknowledged within this is sent again.
const UPDATE_RESEND_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct SummaryPublisher(BTreeMap<(NodeId, SummaryScope), Subscriber>);

struct Subscriber {
    request: SubscribeRequest,
    last_heard: Instant,
    is_answered: bool,
    /// The version of the holdings in which there was last found to be nothing for it.
    up_to_date_at_version: Option<u64>,
    /// The version on its way, and when it left.
    in_flight: Option<(u64, Instant)>,
    next_update_allowed: Instant,
}

/// An update, but for the work on its bits.
pub struct PendingUpdate {
    update: SummaryUpdate,
    sources: Vec<Summary>,
    shape: SummaryShape,
    since: Option<(SummaryShape, Vec<Arc<JournalEntry>>)>,
}

impl PendingUpdate {
    pub fn scope(&self) -> SummaryScope {
        self.update.scope
    }

    /// Equal for one that is sent again.
    pub fn base(&self) -> Option<(u64, u32)> {
        self.update.base
    }

    pub fn into_message(self) -> HierarchyMessage {
        let Self { update, sources, shape, since } = self;
        if update.scope == SummaryScope::NodeList {
            return HierarchyMessage::Update(update);
        }
        let changes = since.iter().flat_map(|(_, changes)| changes);
        let deltas: Vec<&SummaryDelta> = changes.map(|change| &change.delta).collect();
        let since = since.as_ref().map(|(held, _)| (*held, &deltas[..]));
        HierarchyMessage::Update(SummaryUpdate {
            delta: SummaryDelta::for_union(&sources, shape, since),
            ..update
        })
    }
}

/// Whether a source is part of the feed that `subscriber` gets.
fn is_in_scope(origin: SummaryOrigin, reach: SummaryScope, subscriber: NodeId) -> bool {
    match (reach, origin) {
        (_, SummaryOrigin::Neighbour(peer, ..)) if peer == subscriber => false,
        (SummaryScope::Ring { distance, .. }, SummaryOrigin::Local) => distance == 0,
        (
            SummaryScope::Ring { distance, is_all_directions: is_all_round },
            SummaryOrigin::Neighbour(_, kin, held),
        ) => {
            matches!(held, SummaryScope::Ring { distance: inner, .. } if inner + 1 == distance)
                && (is_all_round || kin == Relation::Child)
        }
        (
            _,
            SummaryOrigin::Local
            | SummaryOrigin::Neighbour(
                _,
                Relation::Child,
                SummaryScope::Subtree | SummaryScope::NodeList,
            ),
        ) => true,
        _ => false,
    }
}

impl SummaryPublisher {
    pub fn handle_subscribe(&mut self, from: NodeId, want: SubscribeRequest, now: Instant) {
        let (heard, is_answered, level_with) = (now, false, None);
        let fresh = Subscriber {
            request: want,
            last_heard: heard,
            is_answered,
            up_to_date_at_version: level_with,
            in_flight: None,
            next_update_allowed: now,
        };
        let feed = self.0.entry((from, want.scope)).or_insert(fresh);
        if want.sent_at_micros >= feed.request.sent_at_micros {
            feed.in_flight.take_if(|_| {
                (want.version, want.held_shape) != (feed.request.version, feed.request.held_shape)
            });
            *feed = Subscriber {
                request: want,
                last_heard: heard,
                is_answered,
                up_to_date_at_version: level_with,
                ..*feed
            };
        }
    }

    pub fn remove_subscriber(&mut self, peer: NodeId) {
        self.0.retain(|(subscriber, _), _| *subscriber != peer);
    }

    fn subscriptions_of(&self, peer: NodeId) -> impl Iterator<Item = &Subscriber> {
        self.0.iter().filter(move |((subscriber, _), _)| *subscriber == peer).map(|(_, feed)| feed)
    }

    pub fn min_shape_for(&self, peer: NodeId) -> SummaryShape {
        self.subscriptions_of(peer).fold(SummaryShape::default(), |least, feed| {
            least.combine_with(feed.request.min_shape, u8::max)
        })
    }

    /// Whether the peer has subscribed, and holds all that there is.
    pub fn is_up_to_date(&self, peer: NodeId, holdings: &SummaryStore) -> bool {
        self.subscriptions_of(peer).next().is_some()
            && self
                .subscriptions_of(peer)
                .all(|feed| feed.up_to_date_at_version == Some(holdings.version))
    }

    pub fn oldest_subscriber_version(&self) -> Option<u64> {
        self.0
            .values()
            .filter_map(|it| it.request.version.or(it.in_flight.map(|sent| sent.0)))
            .min()
    }

    /// Says when there is more to do.
    pub fn poll(
        &mut self,
        holdings: &SummaryStore,
        out: &mut Vec<HierarchyAction>,
        now: Instant,
    ) -> Option<Instant> {
        self.0.retain(|_, feed| now - feed.last_heard < NEIGHBOUR_TIMEOUT);
        let mut next = None;
        for (&(to, _), feed) in &mut self.0 {
            if feed.up_to_date_at_version == Some(holdings.version) {
                continue;
            }
            let due = feed
                .in_flight
                .map_or(feed.next_update_allowed, |(_, then)| then + UPDATE_RESEND_TIMEOUT);
            if feed.in_flight.is_none() || due <= now {
                let is_answered = std::mem::replace(&mut feed.is_answered, true);
                match feed.prepare_update(to, holdings, now) {
                    Err(receipt) => {
                        (feed.up_to_date_at_version, feed.in_flight) =
                            (Some(holdings.version), None);
                        if !is_answered {
                            out.push(HierarchyAction::Send(to, HierarchyMessage::Update(*receipt)));
                        }
                        continue;
                    }
                    Ok(draft) if due <= now => {
                        (feed.in_flight, feed.next_update_allowed) =
                            (Some((holdings.version, now)), now + MIN_UPDATE_INTERVAL);
                        out.push(HierarchyAction::Publish(to, draft));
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

impl Subscriber {
    /// If the subscriber lacks nothing, the error is the update that says so.
    fn prepare_update(
        &self,
        to: NodeId,
        holdings: &SummaryStore,
        now: Instant,
    ) -> Result<PendingUpdate, Box<SummaryUpdate>> {
        let SubscribeRequest { scope: reach, version, held_shape: held, .. } = self.request;
        let sources = holdings.held.iter().filter(|(origin, _)| is_in_scope(**origin, reach, to));
        let sources: Vec<&HeldSummary> = sources.map(|(_, source)| source).collect();
        let summaries = sources.iter().flat_map(|source| &source.summaries);
        let summaries: Vec<&Summary> =
            summaries.filter(|_| reach != SummaryScope::NodeList).collect();
        let (shape, demand) = if reach == SummaryScope::NodeList {
            (held, 0)
        } else {
            self.choose_shape(&summaries, holdings)
        };

        let changes = version.and_then(|version| holdings.changes_since(version));
        let changes: Option<Vec<Arc<JournalEntry>>> = changes
            .map(|all| all.filter(|it| is_in_scope(it.origin, reach, to)).cloned().collect());
        let nodes: BTreeSet<NodeId> = match &changes {
            Some(changes) => changes.iter().flat_map(|change| &change.nodes).copied().collect(),
            None => {
                sources.iter().flat_map(|source| source.covered_nodes.keys()).copied().collect()
            }
        };
        let entry = |node| {
            let entry = sources
                .iter()
                .filter_map(|source| source.covered_node(node))
                .reduce(merge_conservatively)?;
            let entry = match reach {
                SummaryScope::NodeList => CoveredNode {
                    freshness: NodeFreshness::Unknown,
                    not_entered: Arc::default(),
                    ..entry
                },
                _ => entry,
            };
            Some(entry.map_time(|then| now - then))
        };
        let is_current = |source: &&&HeldSummary| {
            !source.is_lease_expired
                && source
                    .covered_nodes
                    .values()
                    .any(|entry| entry.freshness == NodeFreshness::Current)
        };
        let update = SummaryUpdate {
            scope: reach,
            base: changes.as_ref().and(version).map(|version| (version, short_hash(&held.0))),
            version: holdings.version,
            request_sent_at_micros: self.request.sent_at_micros,
            age: sources
                .iter()
                .filter(is_current)
                .map(|it| now - it.as_of)
                .max()
                .unwrap_or_default(),
            unfolded_bytes: demand as u64,
            delta: SummaryDelta::default(),
            covered_nodes: nodes.into_iter().map(|node| (node, entry(node))).collect(),
        };
        let has_no_bits =
            |it: &Arc<JournalEntry>| reach == SummaryScope::NodeList || it.delta.0.is_empty();
        let is_unchanged = changes.as_ref().is_some_and(|changes| changes.iter().all(has_no_bits));
        if is_unchanged && shape == held && update.covered_nodes.is_empty() {
            return Err(update.into());
        }
        let sources = summaries.into_iter().cloned().collect();
        Ok(PendingUpdate { update, sources, shape, since: changes.map(|changes| (held, changes)) })
    }

    /// The shape to send, and the bytes that the ideal one would take. A change of shape costs a
    /// whole filter, so the one that is held stays while it is good enough.
    fn choose_shape(
        &self,
        summaries: &[&Summary],
        holdings: &SummaryStore,
    ) -> (SummaryShape, usize) {
        let SubscribeRequest { held_shape: held, min_shape: least, max_bytes: most_bytes, .. } =
            self.request;
        let (sizes, room) = (holdings.union_sizes.of_subset(summaries), most_bytes as usize);
        let ideal = least.combine_with(holdings.union_shape, u8::max);
        let coarsest = sizes.fold_to_fit(ideal, room / 10 * 7);
        let finest = sizes.fold_to_fit(SummaryShape(ideal.0.map(|bits| bits + 1)), room);
        let [coarsest, finest] =
            [coarsest, finest].map(|it| it.limited_by(summaries.iter().copied()));
        let shape = std::array::from_fn(|at| match held.0[at] {
            bits if (coarsest.0[at]..=finest.0[at]).contains(&bits) => bits,
            _ => coarsest.0[at],
        });
        (SummaryShape(shape), sizes.estimated_bytes(ideal))
    }
}

/// A node that is moving may be in two branches at once.
fn merge_conservatively(
    one: CoveredNode<Instant>,
    other: CoveredNode<Instant>,
) -> CoveredNode<Instant> {
    let word = match (one.freshness, other.freshness) {
        _ if one.incarnation != other.incarnation || one.not_entered != other.not_entered => {
            NodeFreshness::Unknown
        }
        (NodeFreshness::Unknown, _) | (_, NodeFreshness::Unknown) => NodeFreshness::Unknown,
        (NodeFreshness::AsOf(one), NodeFreshness::AsOf(other)) => {
            NodeFreshness::AsOf(one.min(other))
        }
        (NodeFreshness::Current, word) | (word, NodeFreshness::Current) => word,
    };
    CoveredNode {
        freshness: word,
        content_epoch: one.content_epoch.max(other.content_epoch),
        ..one
    }
}
