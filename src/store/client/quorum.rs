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
use crate::store::model::message::StoreOperation;
use crate::store::placement::PlacementHash;
use crate::store::replica::limiter::Stuck;
use crate::store::{LayoutHistory, LayoutVersion, Store, StoreRequest, StoreResponse};

/// How often a call starts again because the layouts have changed under it.
const RESTARTS: usize = 50;
pub const OUT_OF_TURN: &str = "a reply was not understood; are all nodes the same version?";

type Vote = (NodeId, Result<StoreResponse, String>);

/// Whom to ask, and how many must answer.
#[derive(Clone, Copy)]
pub enum Quorum {
    Majority(PlacementHash),
    All(PlacementHash),
    /// A majority of the holders of every key.
    Everywhere,
}

impl Quorum {
    fn nodes(self, stage: &LayoutVersion) -> Vec<NodeId> {
        match self {
            Self::Majority(item) | Self::All(item) => stage.replicas(item),
            Self::Everywhere => stage.nodes().collect(),
        }
    }
}

/// The nodes that count, in each live layout.
pub struct Voters(Vec<(LayoutVersion, Vec<NodeId>)>, Quorum);

impl Voters {
    pub fn are_enough(&self, counts: impl Fn(&NodeId) -> bool) -> bool {
        self.0.iter().all(|(stage, nodes)| {
            match nodes.iter().filter(|node| !counts(node)).count() {
                missing if matches!(self.1, Quorum::All(_)) => missing == 0,
                missing => stage.has_majority_without(missing),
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
        call: StoreOperation,
    ) -> BoxFuture<'_, Result<StoreResponse, String>> {
        async move {
            for _ in 0..3 {
                let ask = StoreRequest { layout_digest: view, operation: call.clone() };
                let answer = match node == self.me {
                    true => self.handle_request(ask).await,
                    false if self.world.membership().1.is_removed(node) => {
                        return Err("it has gone".into());
                    }
                    false => self.world.call(node, ask).await?,
                };
                match answer {
                    StoreResponse::Failed(reason) => return Err(reason),
                    StoreResponse::LayoutMismatch if node != self.me => {
                        self.world.sync_membership(node).await
                    }
                    StoreResponse::LayoutMismatch => {}
                    answer => return Ok(answer),
                }
                if view != Some(self.layouts().digest) {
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
        call: StoreOperation,
    ) -> Result<(BTreeMap<NodeId, StoreResponse>, Voters), String> {
        for _ in 0..RESTARTS {
            let layouts = self.layouts();
            match self.poll_under(&layouts, quorum, &call).await {
                Err(_) if self.layouts().digest != layouts.digest => {}
                outcome => return outcome,
            }
        }
        Err("the layout keeps changing; try again".into())
    }

    async fn poll_under(
        self: &Arc<Self>,
        layouts: &LayoutHistory,
        quorum: Quorum,
        call: &StoreOperation,
    ) -> Result<(BTreeMap<NodeId, StoreResponse>, Voters), String> {
        if call.is_write()
            && layouts.target().is_none_or(|target| target.layout.replica_count() == 0)
        {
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
            tokio::spawn(self.clone().canvass(node, layouts.digest, call, tell, is_decided));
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
        call: StoreOperation,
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
                is_news.then(|| warn!("{} is far behind, so writes go on without it", self.node_name(node)));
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
    ) -> Result<BTreeMap<NodeId, StoreResponse>, String> {
        let (mut answers, mut failures) = (BTreeMap::new(), BTreeMap::new());
        while !voters.are_enough(|node| answers.contains_key(node)) {
            match told.recv().await.ok_or(crate::store::NODE_STOPPING_MESSAGE)? {
                (node, Ok(answer)) => drop(answers.insert(node, answer)),
                (node, Err(reason)) => drop(failures.insert(node, reason)),
            }
            if !voters.are_enough(|node| !failures.contains_key(node)) {
                let mut reasons = failures
                    .iter()
                    .map(|(node, reason)| format!("{}: {reason}", self.node_name(*node)));
                let reasons = reasons.join("; ");
                return Err(format!(
                    "no majority of the holders can take part ({reasons}); see `glance status`"
                ));
            }
        }
        Ok(answers)
    }
}
