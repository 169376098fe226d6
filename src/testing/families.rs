//! A simulated fleet made of ten families of hosts, and what routing costs in it.

use std::time::Duration;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fleet::{FilePaths, HostResult, SimulatedFleet, SimulatedQueryOutcome};
use crate::base::path;
use crate::cluster::hierarchy::{AttachmentPolicy, HierarchySettings};

const FAMILY_COUNT: usize = 10;
const SECOND: Duration = Duration::from_secs(1);

pub struct RoutingMeasurements {
    pub roots: usize,
    pub depth: usize,
    /// The share of the other nodes whose parent is of their family.
    pub same_family_share: f64,
    /// For a path that one node holds: the nodes asked, the first among them, on average and at most.
    pub asked: (f64, usize),
    /// For a path that some of one family hold, on average.
    pub holders: f64,
    pub hops_to_first: f64,
    pub hops_to_all: f64,
    /// For one new file: the most bytes over one link, both ways, and the time until all find it.
    pub change: (usize, Duration),
    /// In bytes per second, and the most peers, of any idle leaf.
    pub idle: (f64, usize),
    /// The most bytes of others' summaries that a node holds, for each entry in the fleet.
    pub held_per_entry: f64,
    /// The longest that the children of a parent which fell silent were without one.
    pub recovery_time: Duration,
}

/// Each family draws on `size` consecutive paths of the sorted list. A host keeps from 30% to 90% of
/// those directories, most of the files in each, and some files that no other has.
fn host_files(
    paths: &[Vec<u8>],
    size: usize,
    family: usize,
    host: usize,
    chance: &mut SmallRng,
) -> FilePaths {
    let pool = paths[family * paths.len() / FAMILY_COUNT..]
        .iter()
        .take(size.min(paths.len() / FAMILY_COUNT));
    let (share, mut files) = (chance.random_range(0.3..0.9), Vec::new());
    for (_, dir) in &pool.chunk_by(|file| &file[..path::name_offset(file)]) {
        let kept = if chance.random_bool(share) { 0.9 } else { 0.0 };
        files.extend(dir.filter(|_| chance.random_bool(kept)).cloned());
    }
    files.extend((0..size / 20).map(|file| unique_file(host, file)));
    files
}

fn unique_file(host: usize, file: usize) -> Vec<u8> {
    format!("/var/log/{:x}.log", xxhash_rust::xxh3::xxh3_64(format!("{host} {file}").as_bytes()))
        .into()
}

fn mean(values: impl ExactSizeIterator<Item = usize>) -> f64 {
    let count = values.len();
    values.sum::<usize>() as f64 / count as f64
}

/// Hosts join one after another, in a random order of families, at random places in a square.
pub fn measure_routing(
    paths: &[Vec<u8>],
    size: usize,
    hosts: usize,
    by_proximity: bool,
    horizon: Option<u8>,
    seed: u64,
) -> RoutingMeasurements {
    let attachment =
        if by_proximity { AttachmentPolicy::Proximity } else { AttachmentPolicy::Content };
    let mut fleet = SimulatedFleet::new(
        seed,
        HierarchySettings { attachment, horizon, ..HierarchySettings::default() },
    );
    let mut chance = SmallRng::seed_from_u64(seed);
    let families = (0..hosts).map(|_| chance.random_range(..FAMILY_COUNT)).collect_vec();
    for (host, &family) in families.iter().enumerate() {
        fleet.join(host_files(paths, size, family, host, &mut chance));
        fleet.run_for(SECOND / 10);
    }
    fleet.run_for(10 * SECOND);
    fleet.run_until(3600 * SECOND, SimulatedFleet::is_settled).expect("it settles");
    fleet.run_for(2 * SECOND);

    let links = (0..hosts).filter_map(|at| Some((at, fleet.parent(at)?))).collect_vec();
    let mut search = |pick: &dyn Fn(&SimulatedFleet, usize, &mut SmallRng) -> Vec<u8>| {
        let ask = |_| {
            let file = pick(&fleet, chance.random_range(..hosts), &mut chance);
            let holders =
                (0..hosts).filter(|&at| fleet.hosts[at].entries.contains_key(&file)).collect_vec();
            (fleet.start_search(chance.random_range(..hosts), &file), holders)
        };
        let check = |(query, holders): (usize, Vec<usize>), fleet: &mut SimulatedFleet| {
            let outcome = fleet.wait_for_outcome(query);
            assert_eq!(outcome.hosts_with(HostResult::Answered(true)), holders);
            assert_eq!(outcome.results.as_ref().map(Vec::len), Some(outcome.members.len()));
            outcome
        };
        let queries = (0..300).map(ask).collect_vec();
        queries
            .into_iter()
            .map(|query| check(query, &mut fleet))
            .collect::<Vec<SimulatedQueryOutcome>>()
    };
    let rare = search(&|_, host, chance| unique_file(host, chance.random_range(..size / 20)));
    let common = search(&|fleet, host, chance| {
        let entries = &fleet.hosts[host].entries;
        let shared = entries.keys().filter(|it| !it.starts_with(b"/var")).collect_vec();
        shared
            .get(chance.random_range(..shared.len().max(1)))
            .map_or(unique_file(host, 0), |it| it.to_vec())
    });
    let held =
        fleet.hosts.iter().flat_map(|host| &host.hierarchy).map(|it| it.summary_bytes().1).max();
    let entries: usize = fleet.hosts.iter().map(|host| host.entries.len()).sum();
    let deepest = (0..hosts).max_by_key(|&at| fleet.ancestors(at).len()).unwrap_or(0);
    RoutingMeasurements {
        roots: hosts - links.len(),
        depth: fleet.ancestors(deepest).len(),
        same_family_share: mean(
            links.iter().map(|&(child, parent)| usize::from(families[child] == families[parent])),
        ),
        asked: (
            mean(rare.iter().map(|it| it.asked.len())),
            rare.iter().map(|it| it.asked.len()).max().unwrap_or(0),
        ),
        holders: mean(common.iter().map(|it| it.hosts_with(HostResult::Answered(true)).len())),
        hops_to_first: mean(common.iter().map(|it| it.hops_to_first.unwrap_or(0))),
        hops_to_all: mean(common.iter().map(|it| it.hops)),
        held_per_entry: held.unwrap_or(0) as f64 / entries as f64,
        idle: measure_idle_traffic(&mut fleet, &links),
        change: measure_change_propagation(&mut fleet, deepest),
        recovery_time: measure_recovery_time(&mut fleet, deepest),
    }
}

fn measure_idle_traffic(fleet: &mut SimulatedFleet, links: &[(usize, usize)]) -> (f64, usize) {
    fleet.traffic.clear();
    fleet.run_for(5 * SECOND);
    let leaves =
        links.iter().map(|link| link.0).filter(|&at| links.iter().all(|link| link.1 != at));
    let sent = |leaf| {
        fleet
            .traffic
            .iter()
            .filter(|(link, _)| link.0 == leaf)
            .map(|(_, bytes)| bytes)
            .sum::<usize>()
    };
    let most = leaves
        .map(|leaf| (sent(leaf), fleet.peers(leaf).len()))
        .fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
    (most.0 as f64 / 5.0, most.1)
}

/// The bytes include the beats of one second.
fn measure_change_propagation(fleet: &mut SimulatedFleet, host: usize) -> (usize, Duration) {
    let (file, step) = (b"/srv/quarterly-report-for-the-board.pdf", SECOND / 20);
    let origin = (0..fleet.hosts.len())
        .rfind(|&at| fleet.ancestors(at).last() != fleet.ancestors(host).last());
    fleet.traffic.clear();
    fleet.set_file_exists(host, file, true);
    let ask = |_| {
        fleet.run_for(step);
        fleet.start_search(origin.unwrap_or(0), file)
    };
    let queries = (0..20).map(ask).collect_vec();
    let both_ways =
        |(&(from, to), bytes): (_, &usize)| bytes + fleet.traffic.get(&(to, from)).unwrap_or(&0);
    let bytes = fleet.traffic.iter().map(both_ways).max().unwrap_or(0);
    let misses = queries.into_iter().filter(|&query| {
        fleet.wait_for_outcome(query).hosts_with(HostResult::Answered(true)).is_empty()
    });
    (bytes, step * (misses.count() as u32 + 1))
}

fn measure_recovery_time(fleet: &mut SimulatedFleet, host: usize) -> Duration {
    let mut longest = Duration::ZERO;
    for victim in fleet.ancestors(host).into_iter().rev().take(2) {
        fleet.crash(victim, true);
        let is_placed = |fleet: &SimulatedFleet, at: usize| {
            let top = fleet.ancestors(at).last().copied().unwrap_or(at);
            fleet.hosts[top].hierarchy.as_ref().is_some_and(|overlay| overlay.is_root())
        };
        let took = fleet.run_until(60 * SECOND, |fleet| {
            fleet.running_hosts().into_iter().all(|at| is_placed(fleet, at))
        });
        longest = longest.max(took.expect("it is mended"));
    }
    longest
}

#[test]
fn families_gather_and_searches_stay_short() {
    let paths = (0..1000)
        .map(|at| format!("/kind{}/dir{}/file{at}", at / 100, at / 5).into())
        .collect_vec();

    let [content, proximity] =
        [false, true].map(|by_proximity| measure_routing(&paths, 100, 50, by_proximity, None, 1));

    assert!(content.same_family_share >= 0.9, "{}", content.same_family_share);
    assert!(content.asked.1 <= 10 && content.hops_to_all < proximity.hops_to_all);
    assert!(content.change.0 < 2048 && content.idle.0 < 1024.0 && content.idle.1 == 1);
    assert!(content.recovery_time < 10 * SECOND);
}
