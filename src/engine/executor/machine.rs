//! Describes the files that one machine answers for, and turns a plan's paths into requests for
//! the directories to read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::operators::OperatorPolicy;
use super::share::QueryShare;
use crate::engine::catalog::CatalogSet;
use crate::engine::file_systems::FileSystemMonitor;
use crate::engine::similarity::indexer::SimilarityIndexers;
use crate::engine::walk::{
    self, DiskRowMode, LocatedStartDirs, MountTable, PathRequest, QueryingUser, Root,
    SubmountPolicy,
};
use crate::query::{Pattern, Plan, QueryError};

/// Runs plans on one machine. It holds the machine's roots, its exclusions and its indexes.
#[derive(Clone, Default)]
pub struct Executor {
    /// The name of this node, which is the value of the column `node`.
    pub node_name: String,
    /// The roots that the node answers for. This is `None` for a query without a node, which may
    /// read any path that its plan names.
    pub roots: Option<Vec<Root>>,
    /// Whether a query without a node also reads the local disks that are mounted below its paths.
    pub crosses_local_mounts: bool,
    /// Whether a path on a mount below a root counts as outside that root.
    pub refuses_mounts_below_roots: bool,
    /// The paths of the roots whose XML documents may be read.
    pub xml_enabled_root_paths: Vec<Vec<u8>>,
    pub excludes: Vec<Pattern>,
    /// The real path of the node's state directory.
    pub state_dir: Option<Vec<u8>>,
    pub catalogs: Arc<CatalogSet>,
    pub similarity_indexers: Arc<SimilarityIndexers>,
    pub file_system_monitor: Arc<FileSystemMonitor>,
    pub operator_policy: OperatorPolicy,
    /// The node's labels by their keys, which are the values of `label('KEY')`.
    pub labels: BTreeMap<String, String>,
}

impl Executor {
    /// Returns an executor for a query without a node, which reads whatever this process may read.
    pub fn without_node(node: String, excludes: Vec<Pattern>) -> Self {
        Self { node_name: node, excludes, ..Self::default() }
    }

    /// Returns the node's roots. A query without a node has none.
    pub(super) fn roots(&self) -> &[Root] {
        self.roots.as_deref().unwrap_or_default()
    }

    /// Returns the user whose permissions limit a plan's answer, or `None` for one who may see
    /// everything.
    pub(super) fn viewer_of(&self, plan: &Plan) -> Option<Arc<QueryingUser>> {
        self.operator_policy.viewer_unless_operator(plan.unprivileged_caller.as_ref()).map(Arc::new)
    }

    /// Follows each request's path, and returns the directories and files at which reading starts.
    pub(super) fn locate_start_dirs(
        &self,
        requests: &[PathRequest],
        deadline: Option<Instant>,
    ) -> Result<LocatedStartDirs, QueryError> {
        walk::locate_start_dirs(requests, self.roots(), &self.excludes, deadline)
    }

    /// Returns a request for each of the plan's paths within each root.
    pub(super) fn path_requests_per_root(
        &self,
        plan: &Plan,
        share: &QueryShare,
        viewer: Option<&Arc<QueryingUser>>,
    ) -> Vec<PathRequest> {
        let submount_policy = match share {
            _ if self.refuses_mounts_below_roots => SubmountPolicy::TreatAsOutsideRoot,
            QueryShare::AllBut(_) => SubmountPolicy::OfferToCoordinatorIfShared,
            QueryShare::Only(_) => SubmountPolicy::Read,
        };
        let request_for = |position: Option<u32>, path: &[u8]| PathRequest {
            submount_policy,
            path: path.to_vec(),
            query_path_index: position,
            querying_user: viewer.cloned(),
            ..PathRequest::default()
        };
        let numbered_paths =
            || plan.search_paths_on(&self.node_name).map(|(position, path)| (Some(position), path));
        let Some(roots) = &self.roots else {
            return numbered_paths().map(|(position, path)| request_for(position, path)).collect();
        };

        let mut requests = Vec::new();
        for root in roots {
            // A disk that is mounted below a root, and read with it, is a directory of that root.
            let outer_root =
                root.discovered_disk.as_ref().and_then(|disk| disk.counted_under_root.as_ref());
            let top = outer_root.unwrap_or(&root.path);
            let whole_root = plan.search_paths.is_empty().then_some((None, &top[..]));
            for (position, path) in numbered_paths().chain(whole_root) {
                let is_deferred = !share.includes_path_in_root(&root.path, position);
                if is_deferred && matches!(share, QueryShare::Only(_)) {
                    continue;
                }
                let root = Some(root.clone());
                requests.push(PathRequest {
                    root,
                    is_read_by_other_node: is_deferred,
                    ..request_for(position, path)
                });
            }
        }
        requests
    }

    /// Returns a request for each local disk that is mounted below one of the requested paths.
    /// This serves a query without a node, whose paths take the place of roots.
    pub(super) fn path_requests_for_submounted_disks(
        &self,
        requests: &[PathRequest],
    ) -> Result<Vec<PathRequest>, QueryError> {
        let unresolved = requests.iter().map(|request| Root::unresolved(&request.path)).collect();
        let tops = walk::resolve_roots(unresolved)?;
        let mounts = MountTable::read().unwrap_or_default();
        let mut disk_requests = Vec::new();
        for (top, request) in tops.iter().zip(requests) {
            for disk in
                top.root.disks_below(&mounts, &self.excludes, DiskRowMode::CountedInParentRoot)
            {
                disk_requests.push(PathRequest { root: Some(disk), ..request.clone() });
            }
        }
        Ok(disk_requests)
    }
}
