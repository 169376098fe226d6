//! Turns a node's roots and a query's paths into the start paths of a walk, such that no file is
//! reached twice.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::coverage::{WalkBoundary, unentered_mount_problem, unentered_mounts};
use super::left_out::UncoveredPathFinder;
use super::mounts::{Mount, MountTable};
use super::overlap::{self, StartCandidate};
use super::resolve::{PathResolution, ResolvedPath, resolve_all};
use super::{Root, RootProvenance, StartDir, Viewer, Volume, aliases};
use crate::base::path;
use crate::query::{MountOffer, PathProblem, Pattern, QueryError};

/// File system types that have no subvolumes or referrals, so that the mount table shows all their
/// boundaries.
const TYPES_WITHOUT_SUBVOLUMES: [&str; 10] =
    ["ext2", "ext3", "ext4", "xfs", "tmpfs", "overlay", "f2fs", "squashfs", "vfat", "exfat"];

/// A request to read one path of a query within one root. If there is no root, the path may be
/// anywhere on the machine.
#[derive(Clone, Default)]
pub struct PathRequest {
    pub root: Option<Root>,
    pub path: Vec<u8>,
    /// The index of the path in the plan. It is `None` if the plan has no paths, and so asks for
    /// each root as a whole.
    pub position: Option<u32>,
    /// The user whose permissions apply, or `None` for a caller who may see everything.
    pub viewer: Option<Arc<Viewer>>,
    /// Whether another node reads this shared root instead. Mounts within the root on this machine
    /// are still reported as not entered.
    pub is_deferred: bool,
    pub submount_policy: SubmountPolicy,
    /// Whether this is background work that no user is waiting for. Such a request does not even
    /// trigger the automount of its root.
    pub is_background: bool,
}

/// What to do with a queried path that lies on another file system mounted below its root.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SubmountPolicy {
    /// The path is read.
    #[default]
    Read,
    /// The path is read if it is on a local disk. Otherwise it is offered to the coordinating node,
    /// which picks one node to read it.
    OfferShared,
    /// The path is treated as lying outside the root.
    Refuse,
}

impl PathRequest {
    /// Returns a background request for all of a root, with the node's own permissions.
    pub fn for_whole_root(root: &Root) -> Self {
        Self {
            root: Some(root.clone()),
            path: root.path.clone(),
            is_background: true,
            ..Self::default()
        }
    }

    /// Returns the deeper of the queried path and the root, without resolving symbolic links.
    pub(super) fn target_path(&self) -> &[u8] {
        match &self.root {
            Some(root) if path::is_within(&root.path, &self.path) => &root.path,
            _ => &self.path,
        }
    }

    /// Returns the directory beneath which exclusion patterns apply.
    fn exclusion_base(&self) -> &[u8] {
        let root =
            self.root.as_ref().filter(|root| path::is_within(self.target_path(), &root.path));
        root.map_or(&self.path, |root| &root.path)
    }

    /// Returns whether the path, without resolving symbolic links, lies on another file system
    /// mounted below the root.
    pub(super) fn is_on_submount(&self, mounts: &MountTable) -> bool {
        let Some(root) = &self.root else { return false };
        let Some(relative) = path::strip_ancestor(&self.path, &root.path) else { return false };
        let own = mounts.visible_mount_at(&root.real_path);
        let other = mounts.visible_mount_at(&path::join(&root.real_path, relative));
        own.zip(other).is_some_and(|(own, other)| !other.is_bind_mount_within(own))
    }

    /// Returns the path that the query gives up on if a system call hangs. For a mount below a root
    /// this is the mount point, so that a dead mount does not take the whole root with it.
    pub(super) fn failure_domain<'a>(&'a self, mounts: &'a MountTable) -> &'a [u8] {
        let point = mounts.visible_mount_at(self.target_path()).map(|mount| &mount.point[..]);
        point
            .filter(|point| point.len() > self.exclusion_base().len())
            .unwrap_or(self.exclusion_base())
    }
}

/// The start paths of a query on this node, and what the answer must report about the paths that
/// will not be read.
#[derive(Default)]
pub struct LocatedPaths {
    pub starts: Vec<Arc<StartDir>>,
    pub problems: BTreeSet<PathProblem>,
    /// The mounts beneath the requested paths that belong to no root, and are therefore not read.
    pub not_entered: Vec<UnenteredMount>,
    pub offers: Vec<MountOffer>,
    /// The indexes in the plan of the paths that exist here, or that may exist but could not be
    /// checked.
    pub found_positions: BTreeSet<u32>,
    /// Warnings that it is uncertain which start paths show the same files.
    pub warnings: Vec<String>,
}

/// A mount beneath a queried path that the walk does not enter.
pub struct UnenteredMount {
    pub problem: PathProblem,
    /// The number of levels by which the mount point lies below the queried path.
    pub depth: u32,
}

/// Returns whether `at`, or a directory between it and `top`, matches an exclusion pattern.
pub fn is_excluded(excludes: &[Pattern], at: &[u8], top: &[u8]) -> bool {
    let ancestors = std::iter::successors(Some(at), |at| Some(path::ancestor(at, 1)));
    let mut beneath_top = ancestors.take_while(|at| at.len() > top.len().max(1));
    beneath_top
        .any(|at| excludes.iter().any(|pattern| pattern.matches(at, &at[path::name_offset(at)..])))
}

/// Resolves the requests into start paths that do not overlap. `roots` must be all the roots of the
/// node, including those that no request is for.
pub fn locate_start_dirs(
    requests: &[PathRequest],
    roots: &[Root],
    excludes: &[Pattern],
    deadline: Option<Instant>,
) -> Result<LocatedPaths, QueryError> {
    let mut mounts = Arc::new(MountTable::read().unwrap_or_default());
    let roots: Vec<&Root> = roots.iter().filter(|root| root.is_mounted(&mounts)).collect();
    let outcomes = resolve_all(requests, &roots, &mut mounts, deadline)?;
    let warnings = aliases::assign_mount_aliases(&mut mounts, requests, &outcomes, deadline);
    let mut located = LocatedPaths { warnings, ..LocatedPaths::default() };
    let mut candidates = Vec::new();
    let mut counted: foldhash::HashSet<_> =
        roots.iter().map(|root| root.real_path.clone()).collect();
    for (request, outcome) in requests.iter().zip(outcomes) {
        match outcome {
            Ok(PathResolution::Deferred { private_mounts }) => {
                let mut named =
                    unentered_mounts_of_deferred_root(request, &mounts, &private_mounts, excludes);
                named.retain(|named| roots.iter().all(|root| root.path != named.problem.path));
                located.not_entered.extend(named);
                continue;
            }
            Ok(PathResolution::Nothing) => continue,
            Ok(PathResolution::Automount(point))
                if is_excluded(excludes, &point, request.exclusion_base()) =>
            {
                continue;
            }
            Ok(PathResolution::Automount(point)) => {
                let place = WalkBoundary::Automount.to_problem(&point);
                located.not_entered.push(UnenteredMount { problem: place, depth: 0 });
            }
            Ok(PathResolution::Found(found))
                if is_excluded(excludes, &found.path, request.exclusion_base()) =>
            {
                continue;
            }
            Ok(PathResolution::Found(found)) => {
                counted.insert(found.real_path.clone());
                let offer = submount_offer(&found, request, &mounts);
                if offer.as_ref().is_none_or(|offer| offer.is_read) {
                    candidates.push(to_candidate(found, request, &mounts));
                }
                located.offers.extend(offer);
            }
            Err(reason) => _ = located.problems.insert(unreachable_path_problem(request, reason)),
        }
        located.found_positions.extend(request.position);
    }
    let views = overlap::remove_overlaps(&mut candidates, &mounts, excludes);
    let left_out = UncoveredPathFinder {
        mounts: &mounts,
        views: &views,
        counted_real_paths: counted,
        excludes,
    };
    for (owner, candidate) in candidates.into_iter().enumerate() {
        let not_entered = left_out.find_beneath(&candidate, owner);
        let start = StartDir { not_entered, ..candidate.start };
        for place in &start.not_entered {
            let depth = start.depth + levels_below(&place.path, &start.path);
            located.not_entered.push(UnenteredMount { problem: place.clone(), depth });
        }
        if views.read.iter().any(|view| view.owner == owner) {
            located.starts.push(Arc::new(start));
        }
    }
    Ok(located)
}

/// Returns an offer to the coordinating node, if the path is on another file system mounted below
/// its root and the request asks for offers.
fn submount_offer(
    found: &ResolvedPath,
    request: &PathRequest,
    mounts: &MountTable,
) -> Option<MountOffer> {
    let root =
        request.root.as_ref().filter(|_| request.submount_policy == SubmountPolicy::OfferShared)?;
    let mount = found.mount(mounts)?;
    let own = mounts.visible_mount_at(&root.real_path)?;
    let source = mount.describe_source();
    if mount.is_bind_mount_within(own) {
        return None;
    }
    // The node that reads a deferred root may be on this machine, and have the same disk below it.
    let is_read = source.is_local_disk() && !request.is_deferred;
    let provenance = RootProvenance {
        root: path::join(&root.path, path::strip_ancestor(&mount.point, &root.real_path)?),
        volume: Volume::as_published(Some(mount), &mount.point, mount.device_number()),
        source,
        exports: Vec::new(),
    };
    Some(MountOffer {
        path: found.path.clone(),
        position: request.position?,
        is_read,
        root: root.path.clone(),
        mount: postcard::to_stdvec(&provenance).ok()?,
        relative: path::strip_ancestor(&found.real_path, &mount.point)?.to_vec(),
    })
}

fn levels_below(path: &[u8], ancestor: &[u8]) -> u32 {
    path::components(path::strip_ancestor(path, ancestor).unwrap_or_default()).count() as u32
}

/// Returns the report of a path that could not be resolved, without revealing the name of a root to
/// a restricted viewer.
fn unreachable_path_problem(request: &PathRequest, reason: String) -> PathProblem {
    let is_typed = request.position.is_some() && request.target_path() == request.path;
    if request.viewer.is_some() && !is_typed {
        // The root cannot be reached, so there is no way to check whether the viewer may know its
        // name.
        return PathProblem { path: b"a root".into(), reason: "it cannot be reached".into() };
    }
    PathProblem { path: request.target_path().to_vec(), reason }
}

fn to_candidate<'a>(
    found: ResolvedPath,
    request: &PathRequest,
    mounts: &'a MountTable,
) -> StartCandidate<'a> {
    let mount = found.mount(mounts);
    let volume = found.volume(mounts);
    let file_system_type = mount.map_or("", |mount| &mount.file_system_type);
    let start = StartDir {
        depth: levels_below(&found.path, &request.path),
        failure_domain: request.failure_domain(mounts).into(),
        kind: found.kind,
        device: found.device,
        file_system_id: found.file_system_id(mounts),
        file_system_type: file_system_type.into(),
        inner_path: mount
            .map_or_else(|| found.real_path.clone(), |mount| mount.to_inner_path(&found.real_path)),
        is_mount_point: mount.is_some_and(|mount| mount.point == found.real_path),
        are_all_boundaries_mounts: TYPES_WITHOUT_SUBVOLUMES.contains(&file_system_type),
        is_ext4: file_system_type == "ext4",
        is_remote: mount.is_some_and(Mount::is_remote),
        bind_mounts: Vec::new(),
        skipped_names: Default::default(),
        not_entered: Vec::new(),
        path: found.path,
        real_path: found.real_path,
    };
    let private_mounts = request.viewer.is_some().then_some(found.private_mounts);
    StartCandidate { start, mount, volume, private_mounts }
}

/// Returns the mounts within a shared root that another node reads instead of this one. That node
/// cannot see what is mounted in the root here.
fn unentered_mounts_of_deferred_root(
    request: &PathRequest,
    mounts: &MountTable,
    private_mounts: &[Vec<u8>],
    excludes: &[Pattern],
) -> Vec<UnenteredMount> {
    let Some(root) = &request.root else { return Vec::new() };
    let Some(holder) = mounts.visible_mount_at(&root.real_path) else { return Vec::new() };
    let mut named = Vec::new();
    for mount in unentered_mounts(mounts, holder, &root.real_path) {
        let relative = path::strip_ancestor(&mount.point, &root.real_path).unwrap_or_default();
        let shown = path::join(&root.path, relative);
        let may_be_named = path::is_within(&shown, &request.path)
            && !private_mounts.contains(&mount.point)
            && !is_excluded(excludes, &shown, &root.path);
        if may_be_named {
            let depth = levels_below(&shown, &request.path);
            named.push(UnenteredMount { problem: unentered_mount_problem(mount, &shown), depth });
        }
    }
    named
}
