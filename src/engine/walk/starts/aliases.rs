//! Detects which network and FUSE mounts on this machine show the same files, so that a query does
//! not count those files twice.
//!
//! Two mounts of one export can have different device numbers. This module compares their contents,
//! and gives mounts with the same files the same alias in the mount table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::resolve::{PathResolution, ResolveResult, ResolvedPath};
use crate::base::path;
use crate::engine::walk::mounts::table::MountTable;
use crate::engine::walk::{
    ComparedDir, FINGERPRINT_TIMEOUT, FingerprintProbe, FingerprintTarget, FingerprintsByProbe,
    KERNEL_BOOT_ID, MountComparison, PathRequest, Volume, take_fingerprints,
};
use crate::query::EntryKind;

/// A start path on a network or FUSE mount, whose device number does not identify the files that it
/// shows.
struct StartOnRemoteMount<'a> {
    resolved_path: &'a ResolvedPath,
    /// The root or path that the query gives up on if a system call hangs.
    failure_domain: Vec<u8>,
    /// The start path itself if it is a directory, or else its parent directory.
    dir_to_fingerprint: &'a [u8],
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
    results: &[ResolveResult],
    deadline: Option<Instant>,
) -> Vec<String> {
    let mut remote_starts = Vec::new();
    let mut dirs = Vec::new();
    for (request, result) in requests.iter().zip(results) {
        let Ok(PathResolution::Found(start)) = result else { continue };
        let Some(mount) = start.mount(mounts) else { continue };
        let source = mount.describe_source();
        if source.is_local_disk() {
            continue;
        }
        let is_own_directory = start.kind == EntryKind::Dir || start.real_path == mount.mount_point;
        let directory = if is_own_directory {
            &start.real_path[..]
        } else {
            path::ancestor(&start.real_path, 1)
        };
        let mut volume = Volume::from_mount(Some(mount), directory, 0);
        if mount.origin().is_none() {
            volume.file_system.clone_from(&mount.device);
        }
        dirs.push(ComparedDir { node_index: 0, volume, source, is_server_side_export: false });
        let failure_domain = request.failure_domain(mounts).to_vec();
        remote_starts.push(StartOnRemoteMount {
            resolved_path: start,
            failure_domain,
            dir_to_fingerprint: directory,
            device: mount.device.clone(),
        });
    }
    if remote_starts.iter().all(|start| start.device == remote_starts[0].device) {
        return Vec::new();
    }
    let comparison = MountComparison { dirs };
    let probes = comparison.required_probes();
    if probes.is_empty() {
        return Vec::new();
    }
    let first = take_fingerprint_round(&probes, &remote_starts, deadline);
    let mut groups = comparison.group_by_file_system(&first, &first);
    if groups.has_fingerprint_differences {
        let answered: Vec<FingerprintProbe> = first.keys().cloned().collect();
        let second = take_fingerprint_round(&answered, &remote_starts, deadline);
        groups = comparison.group_by_file_system(&first, &second);
    }

    for (device, alias) in
        representative_devices(&remote_starts, &groups.representative_index_by_dir)
    {
        Arc::make_mut(mounts).set_same_files_alias(device, &format!("{} {alias}", *KERNEL_BOOT_ID));
    }
    let quoted_path = |start: &StartOnRemoteMount<'_>| {
        format!("{:?}", path::as_std_path(&start.resolved_path.path))
    };
    let mut warnings = Vec::new();
    for ambiguity in &groups.ambiguities {
        let start = &remote_starts[ambiguity.dir_index];
        let other = &remote_starts[ambiguity.other_index];
        if start.device != other.device {
            warnings.push(ambiguity.kind.warning(&quoted_path(start), &quoted_path(other)));
        }
    }
    warnings
}

/// Takes the fingerprint that each probe asks for. Probes that fail or time out are missing from
/// the result.
fn take_fingerprint_round(
    probes: &[FingerprintProbe],
    remote_starts: &[StartOnRemoteMount<'_>],
    deadline: Option<Instant>,
) -> FingerprintsByProbe {
    let target = |probe: &FingerprintProbe| FingerprintTarget {
        failure_domain: remote_starts[probe.dir_index].failure_domain.clone(),
        real_path: remote_starts[probe.dir_index].dir_to_fingerprint.to_vec(),
        relative_path: probe.relative_path.clone(),
    };
    let latest = Instant::now() + FINGERPRINT_TIMEOUT;
    let deadline = deadline.map_or(latest, |deadline| deadline.min(latest));
    let fingerprints = take_fingerprints(probes.iter().map(target).collect(), deadline);
    let answers = probes.iter().cloned().zip(fingerprints);
    answers.filter_map(|(probe, fingerprint)| Some((probe, fingerprint?))).collect()
}

/// Maps each device to one representative of all the devices that show the same files.
fn representative_devices<'a>(
    remote_starts: &'a [StartOnRemoteMount<'_>],
    representatives: &[usize],
) -> HashMap<&'a str, &'a str> {
    let mut aliases: HashMap<&str, &str> =
        remote_starts.iter().map(|start| (start.device.as_str(), start.device.as_str())).collect();
    for (start, &representative) in remote_starts.iter().zip(representatives) {
        let old = aliases[start.device.as_str()];
        let new = aliases[remote_starts[representative].device.as_str()];
        for alias in aliases.values_mut().filter(|alias| **alias == old) {
            *alias = new;
        }
    }
    aliases
}
