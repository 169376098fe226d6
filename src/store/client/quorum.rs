//! Asks holders, and knows when enough of them have answered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use itertools::Itertools;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::cluster::membership::NodeId;
use crate::store::model::message::Call;
use crate::store::placement::Signature;
use crate::store::replica::limiter::Stuck;
use crate::store::{Answer, Ask, Layouts, Stage, Store};

/// How often a call starts again because the layouts have changed under it.
const RESTARTS: usize = 50;
pub const OUT_OF_TURN: &str = "a reply was not understood; are all nodes the same version?";

type Vote = (NodeId, Result<Answer, String>);

/// Whom to ask, and how many must answer.
#[derive(Clone, Copy)]
pub enum Quorum {
    Majority(Signature),
    All(Signature),
    /// A majority of the holders of every key.
    Everywhere,
}

impl Quorum {
    fn nodes(self, stage: &Stage) -> Vec<NodeId> {
        match self {
            Self::Majority(item) | Self::All(item) => stage.holders(item),
            Self::Everywhere => stage.nodes().collect(),
        }
    }
}

/// The nodes that count, in each live layout.
pub struct Voters(Vec<(Stage, Vec<NodeId>)>, Quorum);

impl Voters {
    pub fn are_enough(&self, counts: impl Fn(&NodeId) -> bool) -> bool {
        self.0.iter().all(|(stage, nodes)| {
            match nodes.iter().filter(|node| !counts(node)).count() {
                missing if matches!(self.1, Quorum::All(_)) => missing == 0,
                missing => stage.can_spare(missing),
            }
        })
    }
}

impl Store {
    /// With a `view`, it fails unless the two can agree on that.
    pub fn ask(
        self: &Arc<Self>,
        node: NodeId,
        view: Option<u64>,
        call: Call,
    ) -> BoxFuture<'_, Result<Answer, String>> {
        async move {
            for _ in 0..3 {
                let ask = Ask { view, call: call.clone() };
                let answer = match node == self.me {
                    true => self.answer(ask).await,
                    false if self.world.members().1.is_removed(node) => {
                        return Err("it has gone".into());
                    }
                    false => self.world.call(node, ask).await?,
                };
                match answer {
                    Answer::Failed(reason) => return Err(reason),
                    Answer::Stale if node != self.me => self.world.compare(node).await,
                    Answer::Stale => {}
                    answer => return Ok(answer),
                }
                if view != Some(self.layouts().view) {
                    break;
                }
            }
            Err("it knows other layouts".into())
        }
        .boxed()
    }

    /// Those that are slow go on being asked after it has returned, unless they are far behind.
    pub async fn poll(
        self: &Arc<Self>,
        quorum: Quorum,
        call: Call,
    ) -> Result<(BTreeMap<NodeId, Answer>, Voters), String> {
        for _ in 0..RESTARTS {
            let layouts = self.layouts();
            match self.poll_under(&layouts, quorum, &call).await {
                Err(_) if self.layouts().view != layouts.view => {}
                outcome => return outcome,
            }
        }
        Err("the layout keeps changing; try again".into())
    }

    async fn poll_under(
        self: &Arc<Self>,
        layouts: &Layouts,
        quorum: Quorum,
        call: &Call,
    ) -> Result<(BTreeMap<NodeId, Answer>, Voters), String> {
        if call.is_write() && layouts.target().is_none_or(|target| target.layout.copies() == 0) {
            return Err(
                "no node stores objects; start one with --disk, or run `glance disk add`".into()
            );
        }
        let voters =
            Voters(layouts.live.iter().map(|it| (it.clone(), quorum.nodes(it))).collect(), quorum);
        let nodes: BTreeSet<NodeId> =
            voters.0.iter().flat_map(|(_, nodes)| nodes).copied().collect();
        let ((tell, mut told), is_decided) = (mpsc::unbounded_channel(), CancellationToken::new());
        let decide = is_decided.clone().drop_guard();
        for node in nodes {
            let (call, tell, is_decided) = (call.clone(), tell.clone(), is_decided.clone());
            tokio::spawn(self.clone().canvass(node, layouts.view, call, tell, is_decided));
        }
        drop(tell);
        let answers = self.count(&voters, &mut told).await;
        drop(decide);
        while told.recv().await.is_some() {}
        Ok((answers?, voters))
    }

    /// Keeps `tell` until the holder has answered, or the call has a place in its backlog.
    async fn canvass(
        self: Arc<Self>,
        node: NodeId,
        view: u64,
        call: Call,
        tell: mpsc::UnboundedSender<Vote>,
        is_decided: CancellationToken,
    ) {
        let mut tell = Some(tell);
        let give_up = async {
            is_decided.cancelled().await;
            let place = self.laggards.fall_behind(node, &call).await;
            tell = None;
            match place {
                Ok(_held) => std::future::pending().await,
                Err(stuck) => stuck,
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.ask(node, Some(view), call.clone()) => outcome,
            Stuck { is_news } = give_up => {
                is_news.then(|| warn!("{} is far behind, so writes go on without it", self.name(node)));
                Err("it is far behind".into())
            }
        };
        if outcome.is_ok() {
            self.laggards.note_answer(node, &call);
        } else if call.is_write() {
            self.chores.note_missed_write(node);
        }
        if let Some(tell) = tell {
            let _unless_nobody_waits = tell.send((node, outcome));
        }
    }

    async fn count(
        &self,
        voters: &Voters,
        told: &mut mpsc::UnboundedReceiver<Vote>,
    ) -> Result<BTreeMap<NodeId, Answer>, String> {
        let (mut answers, mut failures) = (BTreeMap::new(), BTreeMap::new());
        while !voters.are_enough(|node| answers.contains_key(node)) {
            match told.recv().await.ok_or(crate::store::STOPPING)? {
                (node, Ok(answer)) => drop(answers.insert(node, answer)),
                (node, Err(reason)) => drop(failures.insert(node, reason)),
            }
            if !voters.are_enough(|node| !failures.contains_key(node)) {
                let mut reasons =
                    failures.iter().map(|(node, reason)| format!("{}: {reason}", self.name(*node)));
                let reasons = reasons.join("; ");
                return Err(format!(
                    "no majority of the holders can take part ({reasons}); see `glance status`"
                ));
            }
        }
        Ok(answers)
    }
}
