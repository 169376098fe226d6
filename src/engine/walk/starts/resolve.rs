//! Resolves each requested path to the file or directory that it names, within the viewer's
//! permissions. The work runs on a thread pool, so that a path on a dead mount cannot block the
//! query.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxFlags};

use crate::base::path;
use crate::engine::walk::boundaries::unentered_mounts;
use crate::engine::walk::mounts::automount;
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::watchdog;
use crate::engine::walk::{
    DiskTree, PathRequest, PoolJob, PoolThread, PosixPermissions, QueryingUser, Root,
    SubmountPolicy, ThreadPool, Volume, describe_io_error,
};
use crate::query::{AttributeMask, EntryKind, QueryError};

/// The result of resolving one requested path.
pub type ResolveResult = Result<PathResolution, UnreachablePathError>;

/// The reason why a root or a queried path cannot be reached. Its text does not include the path.
#[derive(Clone, Debug, thiserror::Error)]
pub enum UnreachablePathError {
    /// A system call hung, or did not return before the deadline.
    #[error("{}", watchdog::NOT_RESPONDING)]
    NotResponding,
    /// The root is a disk that has been unmounted, or an automount that has expired.
    #[error("it is not mounted now")]
    NotMounted,
    #[error("{}", describe_io_error(.0))]
    Io(Arc<io::Error>),
}

/// What a requested path turned out to name on this node.
pub enum PathResolution {
    /// The path does not exist here, lies outside the root, or is hidden from the viewer.
    AbsentOrHidden,
    Found(ResolvedPath),
    /// The path leads through this automount point, where nothing is mounted yet.
    BehindUnmountedAutomount(Vec<u8>),
    /// Another node reads this shared root. `private_mounts` lists the mount points beneath it that
    /// the viewer may not see.
    ReadByOtherNode {
        private_mounts: Vec<Vec<u8>>,
    },
}

/// A path that exists, with its symbolic links resolved and its mount identified.
pub struct ResolvedPath {
    pub path: Vec<u8>,
    pub real_path: Vec<u8>,
    pub kind: EntryKind,
    pub device: u64,
    mount_id: Option<u64>,
    is_in_snapshot: bool,
    /// The mount points beneath this path that the viewer could not see with their own permissions.
    pub mounts_hidden_from_user: Vec<Vec<u8>>,
}

impl ResolvedPath {
    fn resolve(given: &[u8]) -> io::Result<Self> {
        let real_path =
            std::fs::canonicalize(path::as_std_path(given))?.into_os_string().into_vec();
        // The user explicitly asked for a root or a path on the local command line, so opening it
        // here is meant to trigger any automount. If the open fails, the next call reports the
        // reason.
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let _ = fs::open(&real_path[..], flags, Mode::empty());
        let (kind, attributes) = DiskTree::new().stat_path(&real_path, AttributeMask::NONE)?;
        let mount = fs::statx(CWD, &real_path[..], AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)?;
        let has_mount_id = mount.stx_mask & StatxFlags::MNT_ID.bits() != 0;
        Ok(Self {
            path: given.to_vec(),
            real_path,
            kind,
            device: attributes.device,
            mount_id: has_mount_id.then_some(mount.stx_mnt_id),
            is_in_snapshot: false,
            mounts_hidden_from_user: Vec::new(),
        })
    }

    pub fn mount<'a>(&self, mounts: &'a MountTable) -> Option<&'a Mount> {
        mounts.mount_containing(&self.real_path, self.mount_id)
    }

    /// Returns a number that is equal for two paths if a walk can go from one to the other.
    ///
    /// The device number is not enough. Each btrfs subvolume has its own, and overlayfs gives a
    /// file the device of its layer. A read-only snapshot keeps its own number, since no walk
    /// enters it.
    pub fn file_system_id(&self, mounts: &MountTable) -> u64 {
        match self.mount(mounts) {
            Some(_) if self.is_in_snapshot => self.device,
            Some(mount) if mount.is_btrfs() || self.kind != EntryKind::Dir => mount.device_number(),
            _ => self.device,
        }
    }

    pub fn volume(&self, mounts: &MountTable) -> Volume {
        Volume::from_mount(self.mount(mounts), &self.real_path, self.file_system_id(mounts))
    }
}

/// Resolves each request within `roots`. If that triggered an automount, `mounts` is replaced with
/// a fresh copy of the mount table.
pub fn resolve_all(
    requests: &[PathRequest],
    roots: &[&Root],
    mounts: &mut Arc<MountTable>,
    deadline: Option<Instant>,
) -> Result<Vec<ResolveResult>, QueryError> {
    let unanswered = requests.iter().map(|_| Err(UnreachablePathError::NotResponding));
    let job = Arc::new(ResolveJob {
        requests: requests.to_vec(),
        failure_domains: requests
            .iter()
            .map(|request| request.failure_domain(mounts).into())
            .collect(),
        root_real_paths: roots.iter().map(|root| root.real_path.clone()).collect(),
        mounts: mounts.clone(),
        results: Mutex::new(unanswered.collect()),
    });
    let mut pool = ThreadPool::new(job.clone());
    let is_responsive =
        |&task: &usize| !watchdog::is_failure_domain_hung(&job.failure_domains[task]);
    pool.push_tasks((0..requests.len()).filter(is_responsive))?;
    pool.wait_until_done(deadline);
    let results = std::mem::take(&mut *job.results.lock());

    let is_on_a_new_mount = |result: &ResolveResult| match result {
        Ok(PathResolution::Found(resolved)) => {
            resolved.mount(mounts).is_none_or(Mount::is_automount_point)
        }
        _ => false,
    };
    if results.iter().any(is_on_a_new_mount) {
        *mounts = Arc::new(MountTable::read().unwrap_or_default());
    }
    Ok(results)
}

/// The thread pool job that resolves paths. A task is an index into `requests`.
struct ResolveJob {
    requests: Vec<PathRequest>,
    /// For each request, the path that the query gives up on if a system call hangs.
    failure_domains: Vec<Arc<[u8]>>,
    root_real_paths: Vec<Vec<u8>>,
    mounts: Arc<MountTable>,
    results: Mutex<Vec<ResolveResult>>,
}

impl PoolJob for ResolveJob {
    type Task = usize;
    type ThreadState = ();

    fn new_thread_state(&self) {}

    fn failure_domain<'a>(&'a self, task: &'a usize) -> &'a [u8] {
        &self.failure_domains[*task]
    }

    fn run_task(&self, task: usize, (): &mut (), thread: &PoolThread<Self>) {
        let request = &self.requests[task];
        thread
            .heartbeat
            .set_location(&self.failure_domains[task], request.deeper_of_path_and_root());
        let result = thread.heartbeat.run_monitored_syscall(|| {
            let mut resolution = self.resolve(request)?;
            if let PathResolution::Found(resolved) = &mut resolution {
                self.detect_snapshot_and_hidden_mounts(resolved, request.querying_user.as_deref());
            }
            Ok(resolution)
        });
        if let Some(slot) = self.results.lock().get_mut(task) {
            *slot = result.map_err(|error| UnreachablePathError::Io(Arc::new(error)));
        }
    }
}

impl ResolveJob {
    fn resolve(&self, request: &PathRequest) -> io::Result<PathResolution> {
        let viewer = request.querying_user.as_deref();
        let Some(root) = &request.root else {
            return match resolve_as_viewer(&request.path, viewer) {
                Err(error) if request.query_path_index.is_some() && is_not_found(&error) => {
                    Ok(PathResolution::AbsentOrHidden)
                }
                resolved => resolved.map(PathResolution::Found),
            };
        };
        if !root.is_mounted(&self.mounts) {
            return Ok(PathResolution::AbsentOrHidden);
        }
        if request.is_read_by_other_node && !request.is_on_submount(&self.mounts) {
            return Ok(self.resolve_root_read_by_other_node(root, viewer));
        }
        if request.is_background
            && automount::first_unmounted_automount(&root.path, &self.mounts).is_some()
        {
            return Ok(PathResolution::AbsentOrHidden);
        }
        // A root that the viewer cannot reach does not exist for them, since even its name may be
        // private.
        if path::is_within(request.deeper_of_path_and_root(), &root.path)
            && is_root_denied(root, viewer)
        {
            return Ok(PathResolution::AbsentOrHidden);
        }
        if request.query_path_index.is_none() || root.path == request.deeper_of_path_and_root() {
            return resolve_as_viewer(request.deeper_of_path_and_root(), viewer)
                .map(PathResolution::Found);
        }
        self.resolve_within_root(root, request)
    }

    /// Resolves a path that, before following symbolic links, is neither the root nor a directory
    /// above it.
    fn resolve_within_root(
        &self,
        root: &Root,
        request: &PathRequest,
    ) -> io::Result<PathResolution> {
        let given = &request.path;
        let viewer = request.querying_user.as_deref();
        let automount = automount::first_unmounted_automount(given, &self.mounts);
        if let Some(point) = automount.filter(|point| !path::is_within(&root.real_path, point)) {
            let may_see_it = viewer.is_none_or(|viewer| viewer.check_path_access(&point).is_ok());
            return Ok(match path::strip_ancestor(&point, &root.real_path) {
                Some(relative) if may_see_it => {
                    PathResolution::BehindUnmountedAutomount(path::join(&root.path, relative))
                }
                _ => PathResolution::AbsentOrHidden,
            });
        }
        let is_lexically_within = path::is_within(given, &root.path);
        let resolved = match resolve_as_viewer(given, viewer) {
            Err(error) if !is_lexically_within || is_not_found(&error) => {
                return Ok(PathResolution::AbsentOrHidden);
            }
            other => other?,
        };
        // Symbolic links may lead into a root, out of it, or above it. A root that is unrelated to
        // the path is not accessed, in case it hangs.
        let is_related = is_lexically_within
            || path::is_within(&resolved.real_path, &root.real_path)
            || path::is_within(&root.real_path, &resolved.real_path);
        if !is_related || is_root_denied(root, viewer) {
            return Ok(PathResolution::AbsentOrHidden);
        }
        let top = ResolvedPath::resolve(&root.path)?;
        if let Some(relative) = path::strip_ancestor(&top.real_path, &resolved.real_path) {
            return Ok(PathResolution::Found(ResolvedPath {
                path: path::join(&resolved.path, relative),
                ..top
            }));
        }
        let is_covered = path::is_within(&resolved.real_path, &top.real_path)
            && self.is_root_responsible_for(&top, &resolved, request.submount_policy);
        Ok(if is_covered {
            PathResolution::Found(resolved)
        } else {
            PathResolution::AbsentOrHidden
        })
    }

    /// Returns whether the root at `top` is responsible for a path beneath it. A path on another
    /// mount belongs to the deepest root above it.
    fn is_root_responsible_for(
        &self,
        top: &ResolvedPath,
        resolved: &ResolvedPath,
        submount_policy: SubmountPolicy,
    ) -> bool {
        let (Some(root_mount), Some(other)) =
            (top.mount(&self.mounts), resolved.mount(&self.mounts))
        else {
            return resolved.device == top.device;
        };
        if root_mount.id == other.id || other.is_same_device_and_subvolume(root_mount) {
            return true;
        }
        let is_deeper_root = |real_path: &Vec<u8>| {
            real_path.len() > top.real_path.len() && path::is_within(&resolved.real_path, real_path)
        };
        submount_policy != SubmountPolicy::TreatAsOutsideRoot
            && other.can_hold_files()
            && !self.root_real_paths.iter().any(is_deeper_root)
    }

    /// Fills in the fields of `resolved` that need further system calls.
    fn detect_snapshot_and_hidden_mounts(
        &self,
        resolved: &mut ResolvedPath,
        viewer: Option<&QueryingUser>,
    ) {
        let Some(containing_mount) = resolved.mount(&self.mounts) else { return };
        if containing_mount.is_btrfs() && resolved.kind == EntryKind::Dir {
            resolved.is_in_snapshot =
                DiskTree::new().is_in_read_only_subvolume(&resolved.real_path, resolved.device);
        }
        if let Some(viewer) = viewer {
            resolved.mounts_hidden_from_user =
                self.mounts_hidden_from_user(containing_mount, &resolved.real_path, viewer);
        }
    }

    /// Resolves a root that another node reads. The root is accessed only if something is mounted
    /// in it that the viewer might have to be told about.
    fn resolve_root_read_by_other_node(
        &self,
        root: &Root,
        viewer: Option<&QueryingUser>,
    ) -> PathResolution {
        let Some(containing_mount) = self.mounts.visible_mount_at(&root.real_path) else {
            return PathResolution::AbsentOrHidden;
        };
        if unentered_mounts(&self.mounts, containing_mount, &root.real_path).is_empty() {
            return PathResolution::AbsentOrHidden;
        }
        match viewer {
            None => PathResolution::ReadByOtherNode { private_mounts: Vec::new() },
            Some(viewer) if viewer.check_path_access(&root.path).is_err() => {
                PathResolution::AbsentOrHidden
            }
            Some(viewer) => PathResolution::ReadByOtherNode {
                private_mounts: self.mounts_hidden_from_user(
                    containing_mount,
                    &root.real_path,
                    viewer,
                ),
            },
        }
    }

    /// Returns the mount points beneath `real_path` that the viewer could not see with their own
    /// permissions.
    fn mounts_hidden_from_user(
        &self,
        containing_mount: &Mount,
        real_path: &[u8],
        viewer: &QueryingUser,
    ) -> Vec<Vec<u8>> {
        let unentered = unentered_mounts(&self.mounts, containing_mount, real_path);
        let mut private = Vec::new();
        for mount in &unentered {
            // The directories of an unentered mount are never accessed, so there is no way to check
            // that the viewer may see a mount nested within it.
            let is_nested = unentered.iter().any(|outer| {
                outer.id != mount.id && path::is_within(&mount.mount_point, &outer.mount_point)
            });
            if is_nested || !may_list_down_to(&mount.mount_point, real_path, viewer) {
                private.push(mount.mount_point.clone());
            }
        }
        private
    }
}

fn resolve_as_viewer(given: &[u8], viewer: Option<&QueryingUser>) -> io::Result<ResolvedPath> {
    if let Some(viewer) = viewer {
        viewer.check_path_access(given)?;
    }
    ResolvedPath::resolve(given)
}

fn is_not_found(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn is_root_denied(root: &Root, viewer: Option<&QueryingUser>) -> bool {
    let is_denied = |error: io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    viewer.is_some_and(|viewer| viewer.check_path_access(&root.path).is_err_and(is_denied))
}

/// Returns whether the viewer may list `top` and each directory between it and the entry at `real_path`.
fn may_list_down_to(real_path: &[u8], top: &[u8], viewer: &QueryingUser) -> bool {
    let mut dir = top.to_vec();
    for name in path::components(path::strip_ancestor(real_path, top).unwrap_or_default()) {
        let Ok((_, attributes)) = DiskTree::new().stat_path(&dir, AttributeMask::ALL) else {
            return false;
        };
        if !viewer.may_list(&PosixPermissions::read_at_path(&dir, &attributes)) {
            return false;
        }
        path::push(&mut dir, name);
    }
    true
}
