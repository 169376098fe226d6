//! Detects which network and FUSE mounts on this machine show the same files, so that a query does
//! not count those files twice.
//!
//! Two mounts of one export can have different device numbers. This module compares their contents,
//! and gives mounts with the same files the same alias in the mount table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::mounts::MountTable;
use super::resolve::{PathResolution, ResolveResult, ResolvedPath};
use super::{
    ComparedDir, FINGERPRINT_TIMEOUT, FingerprintProbe, FingerprintRound, FingerprintTarget,
    KERNEL_BOOT_ID, MountComparison, PathRequest, Volume, take_fingerprints,
};
use crate::base::path;
use crate::query::EntryKind;

/// A start path on a network or FUSE mount, whose device number does not identify the files that it
/// shows.
struct StartOnRemoteMount<'a> {
    start: &'a ResolvedPath,
    /// The root or path that the query gives up on if a system call hangs.
    failure_domain: Vec<u8>,
    /// The start path itself if it is a directory, or else its parent directory.
    directory: &'a [u8],
    device: String,
}

/// Sets an alias on each mount that holds a resolved path. Two aliases are equal only if the mounts
/// show the same files. Returns a warning for each pair of mounts that could not be told apart with
/// certainty.
///
/// Nothing is read from disk unless start paths on two network or FUSE mounts could overlap.
pub fn assign_mount_aliases(
    mounts: &mut Arc<MountTable>,
    requests: &[PathRequest],
    outcomes: &[ResolveResult],
    deadline: Option<Instant>,
) -> Vec<String> {
    let mut mounted = Vec::new();
    let mut subjects = Vec::new();
    for (request, outcome) in requests.iter().zip(outcomes) {
        let Ok(PathResolution::Found(start)) = outcome else { continue };
        let Some(mount) = start.mount(mounts) else { continue };
        let source = mount.describe_source();
        if source.is_local_disk() {
            continue;
        }
        let is_top = start.kind == EntryKind::Dir || start.real_path == mount.point;
        let directory =
            if is_top { &start.real_path[..] } else { path::ancestor(&start.real_path, 1) };
        let mut volume = Volume::from_mount(Some(mount), directory, 0);
        if mount.origin().is_none() {
            volume.file_system.clone_from(&mount.device);
        }
        subjects.push(ComparedDir { node: 0, volume, source, is_export: false });
        let area = request.failure_domain(mounts).to_vec();
        mounted.push(StartOnRemoteMount {
            start,
            failure_domain: area,
            directory,
            device: mount.device.clone(),
        });
    }
    if mounted.iter().all(|one| one.device == mounted[0].device) {
        return Vec::new();
    }
    let comparison = MountComparison { dirs: subjects };
    let probes = comparison.required_probes();
    if probes.is_empty() {
        return Vec::new();
    }
    let first = take_fingerprint_round(&probes, &mounted, deadline);
    let mut grouping = comparison.group_by_file_system(&first, &first);
    if grouping.has_differences {
        let answered: Vec<FingerprintProbe> = first.keys().cloned().collect();
        grouping = comparison
            .group_by_file_system(&first, &take_fingerprint_round(&answered, &mounted, deadline));
    }

    for (device, alias) in representative_devices(&mounted, &grouping.representatives) {
        Arc::make_mut(mounts).set_alias(device, &format!("{} {alias}", *KERNEL_BOOT_ID));
    }
    let show = |at: usize| format!("{:?}", path::as_std_path(&mounted[at].start.path));
    let doubts = grouping.ambiguities.iter();
    let doubts =
        doubts.filter(|doubt| mounted[doubt.dir_index].device != mounted[doubt.other_index].device);
    doubts
        .map(|doubt| doubt.kind.warning(&show(doubt.dir_index), &show(doubt.other_index)))
        .collect()
}

/// Takes the fingerprint that each probe asks for. Probes that fail or time out are missing from
/// the result.
fn take_fingerprint_round(
    probes: &[FingerprintProbe],
    mounted: &[StartOnRemoteMount<'_>],
    deadline: Option<Instant>,
) -> FingerprintRound {
    let target = |probe: &FingerprintProbe| FingerprintTarget {
        failure_domain: mounted[probe.dir_index].failure_domain.clone(),
        real_path: mounted[probe.dir_index].directory.to_vec(),
        relative: probe.relative.clone(),
    };
    let latest = Instant::now() + FINGERPRINT_TIMEOUT;
    let deadline = deadline.map_or(latest, |deadline| deadline.min(latest));
    let taken = take_fingerprints(probes.iter().map(target).collect(), deadline);
    let taken = probes.iter().cloned().zip(taken);
    taken.filter_map(|(probe, fingerprint)| Some((probe, fingerprint?))).collect()
}

/// Maps each device to one representative of all the devices that show the same files.
fn representative_devices<'a>(
    mounted: &'a [StartOnRemoteMount<'_>],
    leaders: &[usize],
) -> HashMap<&'a str, &'a str> {
    let mut aliases: HashMap<&str, &str> =
        mounted.iter().map(|one| (one.device.as_str(), one.device.as_str())).collect();
    for (one, &leader) in mounted.iter().zip(leaders) {
        let old = aliases[one.device.as_str()];
        let new = aliases[mounted[leader].device.as_str()];
        for alias in aliases.values_mut().filter(|alias| **alias == old) {
            *alias = new;
        }
    }
    aliases
}
