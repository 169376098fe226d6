//! Turns a node's roots and a query's paths into the start paths of a walk, such that no file is
//! reached twice.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::aliases;
use super::overlap::{self, StartCandidate};
use super::request::{PathRequest, SubmountPolicy};
use super::resolve::{PathResolution, ResolvedPath, UnreachablePathError, resolve_all};
use super::uncovered::UncoveredPathFinder;
use crate::base::path;
use crate::engine::walk::boundaries::{WalkBoundary, unentered_mount_problem, unentered_mounts};
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::{Root, RootProvenance, StartDir, Volume, is_excluded};
use crate::query::{PathProblem, Pattern, QueryError, SharedMountReadOffer};

/// File system types that have no subvolumes or referrals, so that the mount table shows all their
/// boundaries.
const TYPES_WITHOUT_SUBVOLUMES: [&str; 10] =
    ["ext2", "ext3", "ext4", "xfs", "tmpfs", "overlay", "f2fs", "squashfs", "vfat", "exfat"];

/// The start paths of a query on this node, and what the answer must report about the paths that
/// will not be read.
#[derive(Default)]
pub struct LocatedStartDirs {
    pub start_dirs: Vec<Arc<StartDir>>,
    pub problems: BTreeSet<PathProblem>,
    /// The mounts beneath the requested paths that belong to no root, and are therefore not read.
    pub unentered_mounts: Vec<UnenteredMount>,
    pub submount_read_offers: Vec<SharedMountReadOffer>,
    /// The indexes in the plan of the paths that exist here, or that may exist but could not be
    /// checked.
    pub found_query_path_indexes: BTreeSet<u32>,
    /// Warnings that it is uncertain which start paths show the same files.
    pub warnings: Vec<String>,
}

/// A mount beneath a queried path that the walk does not enter.
pub struct UnenteredMount {
    pub problem: PathProblem,
    /// The number of levels by which the mount point lies below the queried path.
    pub depth_below_queried_path: u32,
}

/// Resolves the requests into start paths that do not overlap. `roots` must be all the roots of the
/// node, including those that no request is for.
pub fn locate_start_dirs(
    requests: &[PathRequest],
    roots: &[Root],
    excludes: &[Pattern],
    deadline: Option<Instant>,
) -> Result<LocatedStartDirs, QueryError> {
    let mut mounts = Arc::new(MountTable::read().unwrap_or_default());
    let roots: Vec<&Root> = roots.iter().filter(|root| root.is_mounted(&mounts)).collect();
    let results = resolve_all(requests, &roots, &mut mounts, deadline)?;
    let warnings = aliases::assign_mount_aliases(&mut mounts, requests, &results, deadline);
    let mut located = LocatedStartDirs { warnings, ..LocatedStartDirs::default() };
    let mut candidates = Vec::new();
    let mut counted_real_paths: foldhash::HashSet<_> =
        roots.iter().map(|root| root.real_path.clone()).collect();
    for (request, result) in requests.iter().zip(results) {
        match result {
            Ok(PathResolution::ReadByOtherNode { private_mounts }) => {
                let mut unentered = unentered_mounts_of_root_read_by_other_node(
                    request,
                    &mounts,
                    &private_mounts,
                    excludes,
                );
                unentered.retain(|mount| roots.iter().all(|root| root.path != mount.problem.path));
                located.unentered_mounts.extend(unentered);
                continue;
            }
            Ok(PathResolution::AbsentOrHidden) => continue,
            Ok(PathResolution::BehindUnmountedAutomount(point))
                if is_excluded(excludes, &point, request.exclude_patterns_base_dir()) =>
            {
                continue;
            }
            Ok(PathResolution::BehindUnmountedAutomount(point)) => {
                let problem = WalkBoundary::Automount.to_problem(&point);
                located
                    .unentered_mounts
                    .push(UnenteredMount { problem, depth_below_queried_path: 0 });
            }
            Ok(PathResolution::Found(resolved))
                if is_excluded(excludes, &resolved.path, request.exclude_patterns_base_dir()) =>
            {
                continue;
            }
            Ok(PathResolution::Found(resolved)) => {
                counted_real_paths.insert(resolved.real_path.clone());
                let offer = offer_to_read_submount(&resolved, request, &mounts);
                if offer.as_ref().is_none_or(|offer| offer.is_already_read) {
                    candidates.push(to_candidate(resolved, request, &mounts));
                }
                located.submount_read_offers.extend(offer);
            }
            Err(error) => {
                located.problems.insert(unreachable_path_problem(request, &error));
            }
        }
        located.found_query_path_indexes.extend(request.query_path_index);
    }
    let segments = overlap::remove_overlaps(&mut candidates, &mounts, excludes);
    let finder =
        UncoveredPathFinder { mounts: &mounts, segments: &segments, counted_real_paths, excludes };
    for (owner, candidate) in candidates.into_iter().enumerate() {
        let not_entered = finder.find_beneath(&candidate, owner);
        let start = StartDir { unentered_mounts: not_entered, ..candidate.start };
        for problem in &start.unentered_mounts {
            let depth =
                start.depth_below_queried_path + levels_below(&problem.path, &start.display_path);
            located
                .unentered_mounts
                .push(UnenteredMount { problem: problem.clone(), depth_below_queried_path: depth });
        }
        if segments.walked.iter().any(|segment| segment.candidate_index == owner) {
            located.start_dirs.push(Arc::new(start));
        }
    }
    Ok(located)
}

/// Returns this node's offer to read a path that other nodes may also have mounted, so that the
/// coordinating node can pick one reader. Returns `None` unless the path is on another file system
/// mounted below its root and the request asks for offers.
fn offer_to_read_submount(
    resolved: &ResolvedPath,
    request: &PathRequest,
    mounts: &MountTable,
) -> Option<SharedMountReadOffer> {
    if request.submount_policy != SubmountPolicy::OfferToCoordinatorIfShared {
        return None;
    }
    let root = request.root.as_ref()?;
    let mount = resolved.mount(mounts)?;
    let root_mount = mounts.visible_mount_at(&root.real_path)?;
    let source = mount.describe_source();
    if mount.is_same_device_and_subvolume(root_mount) {
        return None;
    }
    // A local disk is read at once, unless another node reads this root. That node may be on the
    // same machine and have the same disk below its root, so the coordinating node must choose.
    let is_read = source.is_local_disk() && !request.is_read_by_other_node;
    let provenance = RootProvenance {
        root: path::join(&root.path, path::strip_ancestor(&mount.mount_point, &root.real_path)?),
        volume: Volume::from_mount_ignoring_alias(
            Some(mount),
            &mount.mount_point,
            mount.device_number(),
        ),
        source,
        exports: Vec::new(),
    };
    Some(SharedMountReadOffer {
        path: resolved.path.clone(),
        plan_path_index: request.query_path_index?,
        is_already_read: is_read,
        enclosing_root: root.path.clone(),
        encoded_mount_identity: postcard::to_stdvec(&provenance).ok()?,
        path_below_mount_point: path::strip_ancestor(&resolved.real_path, &mount.mount_point)?
            .to_vec(),
    })
}

fn levels_below(path: &[u8], ancestor: &[u8]) -> u32 {
    path::components(path::strip_ancestor(path, ancestor).unwrap_or_default()).count() as u32
}

/// Returns the report of a path that could not be resolved, without revealing the name of a root to
/// a user whose permissions restrict the query.
fn unreachable_path_problem(request: &PathRequest, error: &UnreachablePathError) -> PathProblem {
    let is_named_in_query =
        request.query_path_index.is_some() && request.deeper_of_path_and_root() == request.path;
    if request.querying_user.is_some() && !is_named_in_query {
        // The root cannot be reached, so there is no way to check whether the viewer may know its
        // name.
        return PathProblem { path: b"a root".into(), reason: "it cannot be reached".into() };
    }
    PathProblem { path: request.deeper_of_path_and_root().to_vec(), reason: error.to_string() }
}

fn to_candidate<'a>(
    resolved: ResolvedPath,
    request: &PathRequest,
    mounts: &'a MountTable,
) -> StartCandidate<'a> {
    let mount = resolved.mount(mounts);
    let volume = resolved.volume(mounts);
    let file_system_type = mount.map_or("", |mount| &mount.file_system_type);
    let start = StartDir {
        depth_below_queried_path: levels_below(&resolved.path, &request.path),
        failure_domain: request.failure_domain(mounts).into(),
        kind: resolved.kind,
        device: resolved.device,
        file_system_id: resolved.file_system_id(mounts),
        file_system_type: file_system_type.into(),
        path_in_file_system: mount.map_or_else(
            || resolved.real_path.clone(),
            |mount| mount.to_path_in_file_system(&resolved.real_path),
        ),
        is_mount_point: mount.is_some_and(|mount| mount.mount_point == resolved.real_path),
        are_all_boundaries_mounts: TYPES_WITHOUT_SUBVOLUMES.contains(&file_system_type),
        is_ext4: file_system_type == "ext4",
        is_remote: mount.is_some_and(Mount::is_remote),
        bind_mounts: Vec::new(),
        skipped_names_by_dir: Default::default(),
        unentered_mounts: Vec::new(),
        display_path: resolved.path,
        real_path: resolved.real_path,
    };
    let private_mounts =
        request.querying_user.is_some().then_some(resolved.mounts_hidden_from_user);
    StartCandidate { start, mount, volume, mounts_hidden_from_user: private_mounts }
}

/// Returns the mounts within a shared root that another node reads instead of this one. That node
/// cannot see what is mounted in the root here.
fn unentered_mounts_of_root_read_by_other_node(
    request: &PathRequest,
    mounts: &MountTable,
    private_mounts: &[Vec<u8>],
    excludes: &[Pattern],
) -> Vec<UnenteredMount> {
    let Some(root) = &request.root else { return Vec::new() };
    let Some(root_mount) = mounts.visible_mount_at(&root.real_path) else { return Vec::new() };
    let mut unentered = Vec::new();
    for mount in unentered_mounts(mounts, root_mount, &root.real_path) {
        let relative =
            path::strip_ancestor(&mount.mount_point, &root.real_path).unwrap_or_default();
        let shown_path = path::join(&root.path, relative);
        let may_be_reported = path::is_within(&shown_path, &request.path)
            && !private_mounts.contains(&mount.mount_point)
            && !is_excluded(excludes, &shown_path, &root.path);
        if may_be_reported {
            let depth = levels_below(&shown_path, &request.path);
            unentered.push(UnenteredMount {
                problem: unentered_mount_problem(mount, &shown_path),
                depth_below_queried_path: depth,
            });
        }
    }
    unentered
}
