//! Finds out which of one machine's network and FUSE mounts show the same files.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::mounts::Mounts;
use super::resolve::{Found, Outcome, Resolution};
use super::{
    Comparison, FINGERPRINT_TIMEOUT, FingerprintTarget, Probe, Request, Round, Subject,
    THIS_MACHINE, Volume, take_fingerprints,
};
use crate::base::path;
use crate::query::Kind;

/// A start on a mount whose device does not say whose files it shows.
struct Mounted<'a> {
    start: &'a Found,
    /// The root or path that is given up on if a call hangs.
    area: Vec<u8>,
    /// The start itself, or the directory that holds it.
    directory: &'a [u8],
    device: String,
}

/// Gives the mounts that hold what was found aliases that are equal only where the files are the same,
/// and returns warnings about any doubts. It reads nothing unless starts on two such mounts could
/// overlap.
pub fn resolve(
    mounts: &mut Arc<Mounts>,
    requests: &[Request],
    outcomes: &[Outcome],
    deadline: Option<Instant>,
) -> Vec<String> {
    let mut mounted = Vec::new();
    let mut subjects = Vec::new();
    for (request, outcome) in requests.iter().zip(outcomes) {
        let Ok(Resolution::Found(start)) = outcome else { continue };
        let Some(mount) = start.mount(mounts) else { continue };
        let source = mount.describe_source();
        if source.is_local_disk() {
            continue;
        }
        let is_top = start.kind == Kind::Dir || start.real == mount.point;
        let directory = if is_top { &start.real[..] } else { path::ancestor(&start.real, 1) };
        let mut volume = Volume::of(Some(mount), directory, 0);
        if mount.origin().is_none() {
            volume.file_system.clone_from(&mount.device);
        }
        subjects.push(Subject { node: 0, volume, source, is_export: false });
        let area = request.area(mounts).to_vec();
        mounted.push(Mounted { start, area, directory, device: mount.device.clone() });
    }
    if mounted.iter().all(|one| one.device == mounted[0].device) {
        return Vec::new();
    }
    let comparison = Comparison { subjects };
    let probes = comparison.probes();
    if probes.is_empty() {
        return Vec::new();
    }
    let first = take_round(&probes, &mounted, deadline);
    let mut grouping = comparison.group(&first, &first);
    if grouping.has_differences {
        let answered: Vec<Probe> = first.keys().cloned().collect();
        grouping = comparison.group(&first, &take_round(&answered, &mounted, deadline));
    }

    for (device, alias) in aliases(&mounted, &grouping.leaders) {
        Arc::make_mut(mounts).set_alias(device, &format!("{} {alias}", *THIS_MACHINE));
    }
    let show = |at: usize| format!("{:?}", path::as_std(&mounted[at].start.path));
    let doubts = grouping.doubts.iter();
    let doubts =
        doubts.filter(|doubt| mounted[doubt.subject].device != mounted[doubt.other].device);
    doubts.map(|doubt| doubt.kind.warning(&show(doubt.subject), &show(doubt.other))).collect()
}

fn take_round(probes: &[Probe], mounted: &[Mounted<'_>], deadline: Option<Instant>) -> Round {
    let target = |probe: &Probe| FingerprintTarget {
        area: mounted[probe.subject].area.clone(),
        real: mounted[probe.subject].directory.to_vec(),
        relative: probe.relative.clone(),
    };
    let latest = Instant::now() + FINGERPRINT_TIMEOUT;
    let deadline = deadline.map_or(latest, |deadline| deadline.min(latest));
    let taken = take_fingerprints(probes.iter().map(target).collect(), deadline);
    let taken = probes.iter().cloned().zip(taken);
    taken.filter_map(|(probe, fingerprint)| Some((probe, fingerprint?))).collect()
}

/// Maps each device to one device that stands for all with the same files.
fn aliases<'a>(mounted: &'a [Mounted<'_>], leaders: &[usize]) -> HashMap<&'a str, &'a str> {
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
