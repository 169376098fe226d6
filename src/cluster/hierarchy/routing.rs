//! Where a plan goes next.
//!
//! A query does not trust the hierarchy to reach everyone once. Each node that gets it is charged
//! with a set of nodes, and divides that set: it rules some out, passes some to each neighbour, and
//! asks the rest directly. The parts never overlap, so no change of the hierarchy can make a node
//! count twice, and whoever is left over is asked or named.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::summary_store::{Origin, Source};
use super::{Kin, Overlay, Reach, Word};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Absence, Sieve};
use crate::query::{Plan, Problem};

/// What a node is asked to do.
#[derive(Clone, Debug, PartialEq)]
pub struct Errand {
    pub to: NodeId,
    /// The nodes that it is to answer for, which need not include itself.
    pub charge: Vec<NodeId>,
    pub leg: Leg,
    /// How many nodes have passed it on.
    pub hops: u32,
}

/// A plan goes up, across from one root to another at most once, and then only down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leg {
    Down,
    Up,
}

/// What of a plan decides who can be ruled out.
#[derive(Clone, Copy)]
pub struct Quest<'a> {
    pub plan: &'a Plan,
    pub sieve: &'a Sieve,
}

#[derive(Default)]
pub struct Directions {
    /// One may be to this node itself, for its own files.
    pub errands: Vec<Errand>,
    pub skips: Vec<Skip>,
}

pub struct Skip {
    /// Whose summary it was.
    pub branch: NodeId,
    pub absence: Absence,
    pub nodes: Vec<SkippedNode>,
}

pub struct SkippedNode {
    pub node: NodeId,
    /// The age of what is known of it.
    pub age: Duration,
    /// The mounts and snapshots below its roots, of which its summary knows nothing.
    pub not_entered: Arc<[Problem]>,
}

impl Errand {
    /// Where a query starts.
    pub fn first(origin: NodeId, charge: Vec<NodeId>) -> Self {
        Self { to: origin, charge, leg: Leg::Up, hops: 0 }
    }

    pub fn direct(to: NodeId, hops: u32) -> Self {
        Self { to, charge: vec![to], leg: Leg::Down, hops }
    }

    pub fn is_direct(&self) -> bool {
        self.charge == [self.to]
    }

    /// Once it has ended, well or badly: those that it has not accounted for are asked directly.
    pub fn remainder(&self, is_accounted_for: impl Fn(NodeId) -> bool) -> Vec<Self> {
        let left = self.charge.iter().filter(|&&node| !self.is_direct() && !is_accounted_for(node));
        left.map(|&node| Self::direct(node, self.hops)).collect()
    }
}

enum Fate {
    Pass(NodeId, Leg),
    /// By the source at this position.
    Skip(usize, SkippedNode),
    Direct,
}

impl Overlay {
    pub fn direct(&self, errand: &Errand, quest: Option<Quest<'_>>, now: Instant) -> Directions {
        let sources = self.holdings.sources.iter();
        let sources: Vec<_> = sources
            .map(|(&origin, source)| (origin, source, LazyCell::new(move || sift(source, quest?))))
            .collect();
        let upward = self.upward(errand);
        let fate = |node: NodeId| {
            let (mut skip, mut is_wanted, mut way) = (None, false, None);
            for (at, (origin, source, absence)) in sources.iter().enumerate() {
                let Some(entry) = source.entry(node) else { continue };
                if self.runs.get(&node).is_some_and(|(run, _)| *run != entry.run) {
                    return Fate::Direct;
                }
                way = match *origin {
                    Origin::Held(peer, Kin::Child, _) => Some(peer),
                    Origin::Held(peer, Kin::Fellow, _) if errand.leg == Leg::Up => {
                        way.or(Some(peer))
                    }
                    _ => way,
                };
                let age = match entry.word {
                    _ if matches!(origin, Origin::Held(_, _, Reach::Census)) => continue,
                    Word::Open => None,
                    Word::Current => Some(now - source.as_of),
                    // That nobody has a path is an error, which an old summary must not cause.
                    Word::AsOf(_)
                        if quest.is_some_and(|it| {
                            absence
                                .as_ref()
                                .is_some_and(|lack| lack.paths.len() < it.plan.paths.len())
                        }) =>
                    {
                        None
                    }
                    Word::AsOf(then) => Some(now - then),
                };
                match age
                    .filter(|&age| self.may_skip(node, age, errand, quest) && absence.is_some())
                {
                    Some(age) => {
                        let skipped = SkippedNode { node, age, not_entered: entry.not_entered };
                        skip = skip.or(Some(Fate::Skip(at, skipped)));
                    }
                    None => is_wanted = true,
                }
            }
            let onward = way.map(|peer| Fate::Pass(peer, Leg::Down));
            let onward = onward.or(upward.map(|peer| Fate::Pass(peer, Leg::Up)));
            let onward = onward.filter(|_| node != self.me).unwrap_or(Fate::Direct);
            skip.filter(|_| !is_wanted).unwrap_or(onward)
        };

        let (mut directions, hops) = (Directions::default(), errand.hops + 1);
        let (mut passed, mut skipped) =
            (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for &node in &errand.charge {
            match fate(node) {
                Fate::Pass(peer, leg) => passed.entry((leg, peer)).or_default().push(node),
                Fate::Skip(at, node) => skipped.entry(at).or_default().push(node),
                Fate::Direct => directions.errands.push(Errand::direct(node, hops)),
            }
        }
        let errands =
            passed.into_iter().map(|((leg, to), charge)| Errand { to, charge, leg, hops });
        directions.errands.extend(errands);
        directions.skips.extend(skipped.into_iter().filter_map(|(at, nodes)| {
            let (origin, _, absence) = &sources[at];
            let branch = origin.peer().unwrap_or(self.me);
            Some(Skip { branch, absence: Option::clone(absence)?, nodes })
        }));
        directions
    }

    /// A root knows of everyone, so the node that is asked goes straight to its own. Under horizons
    /// each node on the way up knows more than the last.
    fn upward(&self, errand: &Errand) -> Option<NodeId> {
        let root =
            self.hierarchy.root().filter(|_| errand.hops == 0 && self.settings.horizon.is_none());
        let next = root.or(self.parent().map(|(parent, _)| parent));
        next.filter(|_| errand.leg == Leg::Up && !self.is_root())
    }

    fn may_skip(
        &self,
        node: NodeId,
        age: Duration,
        errand: &Errand,
        quest: Option<Quest<'_>>,
    ) -> bool {
        let (Some(Quest { plan, .. }), Some(member)) = (quest, self.roster.get(node)) else {
            return false;
        };
        // A summary knows nothing of the symbolic links outside a node's roots, which may lead in.
        let is_plain = || member.description.roots.iter().all(|root| root.path == root.real);
        // The node that is asked always looks, so that users find at once what they have just made.
        !(node == self.me && errand.hops == 0)
            && plan.budget.max_age.is_none_or(|most| age < most)
            && plan.paths.iter().all(|given| member.touches(given) && is_plain())
    }
}

fn sift(source: &Source, Quest { sieve, .. }: Quest<'_>) -> Option<Absence> {
    let mut absences = source.summaries.iter().map(|summary| sieve.rules_out(summary));
    let first = absences.next()??;
    absences.try_fold(first, |mut all, next| {
        all.paths.extend(next?.paths);
        Some(all)
    })
}
