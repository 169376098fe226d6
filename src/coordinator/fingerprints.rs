//! Finds out whether directories on different nodes are the same directory, by collecting a
//! fingerprint of each from its node and comparing them. Costly comparisons are cached.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::task::block_in_place;
use tracing::debug;

use super::local_query::CurrentExecutor;
use crate::base::path;
use crate::cluster::membership::NodeId;
use crate::engine::walk::{
    self, DirFingerprint, FINGERPRINT_TIMEOUT, FileSystemGroups, FingerprintProbe,
    FingerprintTarget, FingerprintsByProbe, MountComparison, Root,
};
use crate::rpc::client::{call_unary, unexpected_reply_error, with_timeout};
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{DirectoryInRoot, RpcError, RpcReply, RpcRequest};

/// How long a peer has to return its fingerprints, including the network round trip.
const CALL_TIMEOUT: Duration = FINGERPRINT_TIMEOUT.saturating_add(Duration::from_secs(1));
const MAX_CONCURRENT_CALLS: usize = 64;
/// A comparison that calls more nodes than this is costly, so its result is cached.
const CACHE_ABOVE_NODE_COUNT: usize = 16;
/// A comparison that takes longer than this is costly, so its result is cached.
const CACHE_ABOVE_DURATION: Duration = Duration::from_secs(1);
/// How long the result of a costly comparison is reused. A cheap one is repeated for each query.
const CACHE_TTL: Duration = Duration::from_secs(60);
const MAX_CACHE_ENTRIES: usize = 16;

/// The directories to compare, and where to find each of them.
#[derive(PartialEq)]
pub struct ComparisonRequest {
    pub dirs_to_compare: MountComparison,
    /// The location of each directory of `comparison`, in the same order.
    pub dir_locations: Vec<DirOnNode>,
}

/// A directory in the cluster: a node, one of its roots, and a path relative to that root.
#[derive(PartialEq)]
pub struct DirOnNode {
    pub node: NodeId,
    pub root: Vec<u8>,
    pub path_within_root: Vec<u8>,
}

#[derive(Clone)]
struct ComparisonResult {
    file_system_groups: Arc<FileSystemGroups>,
    expires_at: Instant,
}

/// The latest comparison for one request. It may still be running.
#[derive(Clone)]
struct CachedComparison {
    request: Arc<ComparisonRequest>,
    result_future: Shared<BoxFuture<'static, ComparisonResult>>,
    /// The expired result of the previous comparison, for queries that cannot wait for this one.
    expired_file_system_groups: Option<Arc<FileSystemGroups>>,
}

/// Collects and compares directory fingerprints, and takes them for peers that are doing the same.
pub struct FingerprintCollector {
    peers: ClusterHandle,
    executor: Arc<CurrentExecutor>,
    /// The most recent comparisons, oldest first.
    cache: Mutex<Vec<CachedComparison>>,
}

impl FingerprintCollector {
    pub fn new(peers: ClusterHandle, executor: Arc<CurrentExecutor>) -> Self {
        Self { peers, executor, cache: Mutex::default() }
    }

    /// Groups the requested directories by the file system that they are on.
    ///
    /// If the fingerprints do not arrive within `timeout`, this returns the previous result or,
    /// failing that, a grouping by mount source alone. The comparison then continues in the
    /// background, so that later queries can use it.
    pub(super) async fn group_by_file_system(
        self: &Arc<Self>,
        request: ComparisonRequest,
        timeout: Option<Duration>,
    ) -> Arc<FileSystemGroups> {
        let CachedComparison {
            request,
            result_future: result,
            expired_file_system_groups: stale_groups,
        } = self.reuse_or_start_comparison(request);
        if let Ok(result) = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), result).await {
            return result.file_system_groups;
        }
        stale_groups.unwrap_or_else(|| {
            let no_fingerprints = FingerprintsByProbe::new();
            Arc::new(
                request.dirs_to_compare.group_by_file_system(&no_fingerprints, &no_fingerprints),
            )
        })
    }

    /// Returns the running or unexpired comparison for this request, or else starts a new one.
    fn reuse_or_start_comparison(self: &Arc<Self>, request: ComparisonRequest) -> CachedComparison {
        let mut cache = self.cache.lock();
        let mut stale_groups = None;
        if let Some(index) = cache.iter().position(|cached| *cached.request == request) {
            match cache[index].result_future.peek() {
                Some(result) if result.expires_at <= Instant::now() => {
                    stale_groups = Some(result.file_system_groups.clone());
                    cache.remove(index);
                }
                _ => return cache[index].clone(),
            }
        }
        let request = Arc::new(request);
        let result = self.clone().run_comparison(request.clone()).boxed().shared();
        tokio::spawn(result.clone());
        if cache.len() == MAX_CACHE_ENTRIES {
            cache.remove(0);
        }
        let started = CachedComparison {
            request,
            result_future: result,
            expired_file_system_groups: stale_groups,
        };
        cache.push(started.clone());
        started
    }

    async fn run_comparison(self: Arc<Self>, request: Arc<ComparisonRequest>) -> ComparisonResult {
        let started = Instant::now();
        let comparison = &request.dirs_to_compare;
        let probes = block_in_place(|| comparison.required_probes());
        let probe_count = probes.len();
        let probes_by_node = group_probes_by_node(&request, probes);
        let node_count = probes_by_node.len();

        let first_round = self.collect_fingerprint_round(&request, probes_by_node).await;
        let mut answered_count = first_round.len();
        let mut groups =
            block_in_place(|| comparison.group_by_file_system(&first_round, &first_round));
        if groups.has_fingerprint_differences {
            // A directory may have been changing while it was read, so each is read once more.
            let probes_by_node = group_probes_by_node(&request, first_round.keys().cloned());
            let second_round = self.collect_fingerprint_round(&request, probes_by_node).await;
            answered_count = second_round.len();
            groups =
                block_in_place(|| comparison.group_by_file_system(&first_round, &second_round));
        }
        // A mount that did not respond also makes a comparison slow. Such a result is not cached,
        // so that the next query tries the mount again.
        let is_slow = answered_count == probe_count && started.elapsed() > CACHE_ABOVE_DURATION;
        let is_costly = is_slow || node_count > CACHE_ABOVE_NODE_COUNT;
        let time_to_live = if is_costly { CACHE_TTL } else { Duration::ZERO };
        ComparisonResult {
            file_system_groups: Arc::new(groups),
            expires_at: Instant::now() + time_to_live,
        }
    }

    async fn collect_fingerprint_round(
        &self,
        request: &ComparisonRequest,
        probes_by_node: HashMap<NodeId, Vec<FingerprintProbe>>,
    ) -> FingerprintsByProbe {
        futures::stream::iter(probes_by_node)
            .map(|(node, probes)| self.collect_from_node(node, request, probes))
            .buffer_unordered(MAX_CONCURRENT_CALLS)
            .concat()
            .await
    }

    /// Returns the fingerprints that one node could take. It returns none if the node is down.
    async fn collect_from_node(
        &self,
        node: NodeId,
        request: &ComparisonRequest,
        probes: Vec<FingerprintProbe>,
    ) -> FingerprintsByProbe {
        let to_directory = |probe: &FingerprintProbe| {
            let DirOnNode { root, path_within_root: relative, .. } =
                &request.dir_locations[probe.dir_index];
            DirectoryInRoot {
                root: root.clone(),
                path_below_root: path::join(relative, &probe.relative_path),
            }
        };
        let directories: Vec<DirectoryInRoot> = probes.iter().map(to_directory).collect();
        let fingerprints = if node == self.peers.local_id {
            self.take_local_fingerprints(directories).await
        } else if self.peers.connection_pool.is_down(node) {
            Vec::new()
        } else {
            self.request_from_peer(node, directories).await.unwrap_or_else(|error| {
                debug!(%error, "{node} gave no fingerprints");
                Vec::new()
            })
        };
        let pairs = probes.into_iter().zip(fingerprints);
        pairs.filter_map(|(probe, fingerprint)| Some((probe, fingerprint?))).collect()
    }

    /// Asks a peer for fingerprints. A peer whose version does not have this call declines it.
    async fn request_from_peer(
        &self,
        peer: NodeId,
        directories: Vec<DirectoryInRoot>,
    ) -> Result<Vec<Option<DirFingerprint>>, RpcError> {
        let request = || RpcRequest::Fingerprints(directories.clone());
        match with_timeout(CALL_TIMEOUT, call_unary(&self.peers, peer, request)).await? {
            RpcReply::Fingerprints(fingerprints) => Ok(fingerprints),
            _ => Err(unexpected_reply_error()),
        }
    }

    /// Takes a fingerprint of each directory that is in one of this node's roots, or in a mount
    /// below one. The result is `None` for any other directory, and for one that cannot be read.
    pub async fn take_local_fingerprints(
        &self,
        directories: Vec<DirectoryInRoot>,
    ) -> Vec<Option<DirFingerprint>> {
        let executor = self.executor.get();
        let roots = executor.roots.as_deref().unwrap_or_default();
        let targets: Vec<Option<FingerprintTarget>> = directories
            .into_iter()
            .map(|directory| resolve_fingerprint_target(directory, roots))
            .collect();
        let take_all = move || {
            let resolved = targets.iter().flatten().cloned().collect();
            let deadline = Instant::now() + FINGERPRINT_TIMEOUT;
            let mut fingerprints = walk::take_fingerprints(resolved, deadline).into_iter();
            let fingerprint_for = |target: &Option<FingerprintTarget>| match target {
                Some(_) => fingerprints.next().flatten(),
                None => None,
            };
            targets.iter().map(fingerprint_for).collect()
        };
        tokio::task::spawn_blocking(take_all).await.unwrap_or_default()
    }
}

/// Finds the real path of a requested directory through the deepest root that contains it.
fn resolve_fingerprint_target(
    directory: DirectoryInRoot,
    roots: &[Root],
) -> Option<FingerprintTarget> {
    let DirectoryInRoot { root: requested, path_below_root: relative } = directory;
    if !path::is_normalized_absolute(&requested) {
        return None;
    }
    let containing = roots.iter().filter(|root| path::is_within(&requested, &root.path));
    let deepest = containing.max_by_key(|root| root.path.len())?;
    let below_root = path::strip_ancestor(&requested, &deepest.path)?;
    let real_path = path::join(&deepest.real_path, below_root);
    Some(FingerprintTarget { failure_domain: requested, real_path, relative_path: relative })
}

fn group_probes_by_node(
    request: &ComparisonRequest,
    probes: impl IntoIterator<Item = FingerprintProbe>,
) -> HashMap<NodeId, Vec<FingerprintProbe>> {
    let mut probes_by_node: HashMap<NodeId, Vec<FingerprintProbe>> = HashMap::new();
    for probe in probes {
        let node = request.dir_locations[probe.dir_index].node;
        probes_by_node.entry(node).or_default().push(probe);
    }
    probes_by_node
}
