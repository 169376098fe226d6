//! Gets the fingerprints that a comparison of roots needs from the nodes that have those roots.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tracing::debug;

use crate::base::path;
use crate::cluster::membership::NodeId;
use crate::daemon::Node;
use crate::engine::walk::{
    self, DirFingerprint, FINGERPRINT_TIMEOUT, FileSystemGroups, FingerprintProbe,
    FingerprintRound, FingerprintTarget, MountComparison,
};
use crate::rpc::client::{Call, out_of_turn, within};
use crate::rpc::{DirectoryInRoot, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT};

/// How long one node has for its fingerprints, with the way there and back.
const CALL_TIMEOUT: Duration = FINGERPRINT_TIMEOUT.saturating_add(Duration::from_secs(1));
const CALLS_AT_ONCE: usize = 64;
/// A comparison is costly if it calls more nodes than this, or takes longer than that.
const FEW_NODES: usize = 16;
const QUICK: Duration = Duration::from_secs(1);
/// How long the result of a costly comparison is used again. Others are made anew for each query.
const REUSE_FOR: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 16;

/// A comparison, and where each of its subjects is.
#[derive(PartialEq)]
pub struct Inquiry {
    pub comparison: MountComparison,
    pub locations: Vec<Location>,
}

#[derive(PartialEq)]
pub struct Location {
    pub node: NodeId,
    pub root: Vec<u8>,
    pub relative: Vec<u8>,
}

#[derive(Clone)]
struct Finding {
    grouping: Arc<FileSystemGroups>,
    reuse_until: Instant,
}

/// The latest comparison for one inquiry, which may still be running.
#[derive(Clone)]
struct Attempt {
    inquiry: Arc<Inquiry>,
    finding: Shared<BoxFuture<'static, Finding>>,
    /// What the one before it found, for queries that cannot wait.
    earlier: Option<Arc<FileSystemGroups>>,
}

/// The latest comparisons, oldest first.
#[derive(Default)]
pub struct Comparisons(Mutex<Vec<Attempt>>);

impl Node {
    /// If the fingerprints do not come within `timeout`, the last comparison decides, or else the
    /// sources alone. The comparison then goes on for the sake of later queries.
    pub async fn group(
        self: &Arc<Self>,
        inquiry: Inquiry,
        timeout: Option<Duration>,
    ) -> Arc<FileSystemGroups> {
        let Attempt { inquiry, finding, earlier } = self.join_or_start(inquiry);
        match tokio::time::timeout(timeout.unwrap_or(Duration::MAX), finding).await {
            Ok(finding) => finding.grouping,
            Err(_) => earlier.unwrap_or_else(|| {
                inquiry
                    .comparison
                    .group_by_file_system(&FingerprintRound::new(), &FingerprintRound::new())
                    .into()
            }),
        }
    }

    fn join_or_start(self: &Arc<Self>, inquiry: Inquiry) -> Attempt {
        let mut attempts = self.comparisons.0.lock();
        let mut earlier = None;
        if let Some(at) = attempts.iter().position(|attempt| *attempt.inquiry == inquiry) {
            match attempts[at].finding.peek() {
                Some(finding) if finding.reuse_until <= Instant::now() => {
                    earlier = Some(finding.grouping.clone());
                    attempts.remove(at);
                }
                _ => return attempts[at].clone(),
            }
        }
        let inquiry = Arc::new(inquiry);
        let finding = self.clone().investigate(inquiry.clone()).boxed().shared();
        tokio::spawn(finding.clone());
        if attempts.len() == MAX_REMEMBERED {
            attempts.remove(0);
        }
        let attempt = Attempt { inquiry, finding, earlier };
        attempts.push(attempt.clone());
        attempt
    }

    async fn investigate(self: Arc<Self>, inquiry: Arc<Inquiry>) -> Finding {
        use tokio::task::block_in_place;

        let began = Instant::now();
        let comparison = &inquiry.comparison;
        let probes = block_in_place(|| comparison.required_probes());
        let wanted = probes.len();
        let calls = by_node(&inquiry, probes);
        let has_many_nodes = calls.len() > FEW_NODES;

        let first = self.take_round(&inquiry, calls).await;
        let mut answered = first.len();
        let mut grouping = block_in_place(|| comparison.group_by_file_system(&first, &first));
        if grouping.has_differences {
            let second = self.take_round(&inquiry, by_node(&inquiry, first.keys().cloned())).await;
            answered = second.len();
            grouping = block_in_place(|| comparison.group_by_file_system(&first, &second));
        }
        // A mount that did not answer makes a comparison slow too, but it should be tried again.
        let is_costly = has_many_nodes || answered == wanted && began.elapsed() > QUICK;
        let reuse_for = if is_costly { REUSE_FOR } else { Duration::ZERO };
        Finding { grouping: grouping.into(), reuse_until: Instant::now() + reuse_for }
    }

    async fn take_round(
        &self,
        inquiry: &Inquiry,
        calls: HashMap<NodeId, Vec<FingerprintProbe>>,
    ) -> FingerprintRound {
        let calls = futures::stream::iter(calls);
        let calls = calls.map(|(node, probes)| self.take_from(node, inquiry, probes));
        calls.buffer_unordered(CALLS_AT_ONCE).concat().await
    }

    async fn take_from(
        &self,
        node: NodeId,
        inquiry: &Inquiry,
        probes: Vec<FingerprintProbe>,
    ) -> FingerprintRound {
        let directory = |probe: &FingerprintProbe| {
            let Location { root, relative, .. } = &inquiry.locations[probe.dir_index];
            DirectoryInRoot { root: root.clone(), relative: path::join(relative, &probe.relative) }
        };
        let directories: Vec<DirectoryInRoot> = probes.iter().map(directory).collect();
        let taken = if node == self.id {
            self.take_fingerprints(directories).await
        } else if self.links.is_down(node) {
            Vec::new()
        } else {
            let asked = within(CALL_TIMEOUT, self.ask_for_fingerprints(node, directories)).await;
            asked.unwrap_or_else(|error| {
                debug!(%error, "{node} gave no fingerprints");
                Vec::new()
            })
        };
        let taken = probes.into_iter().zip(taken);
        taken.filter_map(|(probe, fingerprint)| Some((probe, fingerprint?))).collect()
    }

    async fn ask_for_fingerprints(
        &self,
        node: NodeId,
        directories: Vec<DirectoryInRoot>,
    ) -> Result<Vec<Option<DirFingerprint>>, RpcError> {
        let request = || RpcRequest::Fingerprints(directories.clone());
        let Call { mut channel, first: mut reply, _link } =
            self.call(node, request, None, SILENCE_TIMEOUT).await?;
        loop {
            match reply {
                RpcReply::Heartbeat => reply = channel.receiver.receive_reply(None).await?,
                RpcReply::Fingerprints(fingerprints) => return Ok(fingerprints),
                // A node of an older version declines.
                RpcReply::Declined(reason) => return Err(RpcError::Failed(reason)),
                _ => return Err(out_of_turn()),
            }
        }
    }

    /// Takes fingerprints in this node's own roots, and in mounts below them. Anything else that is
    /// asked for gets `None`.
    pub async fn take_fingerprints(
        &self,
        directories: Vec<DirectoryInRoot>,
    ) -> Vec<Option<DirFingerprint>> {
        let scope = self.scope.lock().clone();
        let target = |DirectoryInRoot { root, relative }| {
            let above =
                scope.roots.iter().flatten().filter(|known| path::is_within(&root, &known.path));
            let known =
                above.max_by_key(|known| known.path.len()).filter(|_| path::is_normal(&root))?;
            let real = path::join(&known.real_path, path::strip_ancestor(&root, &known.path)?);
            Some(FingerprintTarget { failure_domain: root, real_path: real, relative })
        };
        let targets: Vec<Option<FingerprintTarget>> = directories.into_iter().map(target).collect();
        let take = move || {
            let known = targets.iter().flatten().cloned().collect();
            let deadline = Instant::now() + FINGERPRINT_TIMEOUT;
            let mut taken = walk::take_fingerprints(known, deadline).into_iter();
            targets.iter().map(|target| target.as_ref().and_then(|_| taken.next()?)).collect()
        };
        tokio::task::spawn_blocking(take).await.unwrap_or_default()
    }
}

fn by_node(
    inquiry: &Inquiry,
    probes: impl IntoIterator<Item = FingerprintProbe>,
) -> HashMap<NodeId, Vec<FingerprintProbe>> {
    let mut calls: HashMap<NodeId, Vec<FingerprintProbe>> = HashMap::new();
    for probe in probes {
        calls.entry(inquiry.locations[probe.dir_index].node).or_default().push(probe);
    }
    calls
}
