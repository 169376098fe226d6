//! Tests the hierarchy in the simulated fleet, through crashes, partitions and lost messages.

use std::time::Duration;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::host::FleetHost;
use super::network::NetworkFaults;
use super::{FilePaths, HostResult, SimulatedFleet, SimulatedQueryOutcome};
use crate::cluster::hierarchy::{AttachmentPolicy, Hierarchy, HierarchySettings};
use crate::testing::simulation_seed_range;

const SECOND: Duration = Duration::from_secs(1);
const HAS_FILE: HostResult = HostResult::Answered(true);

/// Returns most of the files that the hosts of one family share, and one file that only this host has.
fn family_files(family: usize, host: usize) -> FilePaths {
    let shared = (0..12)
        .filter(|file| !(file + host).is_multiple_of(5))
        .map(|file| format!("/kind{family}/file{family}-{file}"));
    shared.chain([unique_file(host)]).map(String::into_bytes).collect()
}

fn unique_file(host: usize) -> String {
    format!("/home/user{host}")
}

fn hierarchy_of(host: &FleetHost) -> &Hierarchy {
    host.hierarchy.as_ref().expect("the host is running")
}

fn set_files_exist(fleet: &mut SimulatedFleet, host: usize, files: FilePaths, exist: bool) {
    for file in files {
        fleet.set_file_exists(host, &file, exist);
    }
}

fn heal_partition(fleet: &mut SimulatedFleet) {
    for host in &mut fleet.hosts {
        host.network_partition_side = 0;
    }
}

fn settled_fleet(
    seed: u64,
    settings: HierarchySettings,
    host_count: usize,
    family_count: usize,
) -> SimulatedFleet {
    let mut fleet = SimulatedFleet::new(seed, settings);
    for host in 0..host_count {
        fleet.add_and_start_host(family_files(host % family_count, host));
        let pause = fleet.rng.random_range(0..200);
        fleet.run_for(Duration::from_millis(pause));
    }
    settle(&mut fleet);
    fleet
}

#[track_caller]
fn settle(fleet: &mut SimulatedFleet) {
    for _ in 0..2 {
        fleet.run_for(2 * SECOND);
        let now = fleet.events.now;
        for hierarchy in fleet.hosts.iter_mut().flat_map(|host| &mut host.hierarchy) {
            hierarchy.skip_parent_search_backoff(now);
        }
        fleet.run_until(3600 * SECOND, SimulatedFleet::is_settled).expect("it settles");
    }
}

#[track_caller]
fn assert_each_member_counts_once(outcome: &SimulatedQueryOutcome) {
    if let Some(results) = &outcome.results {
        let counted = results.iter().map(|(host, _)| *host).sorted().collect_vec();
        assert_eq!(counted, outcome.hosts_known_at_start.iter().copied().sorted().collect_vec());
    }
}

/// Checks that the running hosts form one hierarchy within its limits, and that a search through it works.
#[track_caller]
fn assert_is_one_bounded_network(fleet: &mut SimulatedFleet) {
    let running = fleet.running_hosts();
    let settings = fleet.settings;
    let roots = running.iter().copied().filter(|&host| fleet.parent(host).is_none()).collect_vec();
    assert!(roots.len() <= settings.max_roots, "{roots:?}");
    for &root in &roots {
        assert_eq!(hierarchy_of(&fleet.hosts[root]).peer_roots().len(), roots.len() - 1);
    }
    for &host in &running {
        let ancestors = fleet.ancestors(host);
        let child_count =
            running.iter().filter(|&&other| fleet.parent(other) == Some(host)).count();
        assert!(ancestors.len() <= settings.max_depth(fleet.hosts.len()).into());
        assert!(ancestors.iter().all(|ancestor| running.contains(ancestor)));
        assert!(child_count <= settings.out_degree);
    }
    let coordinator = fleet.pick_random_host(&running);
    let owner = fleet.pick_random_host(&running);
    let outcome = fleet.find(coordinator, unique_file(owner).as_bytes());
    assert_eq!(outcome.hosts_with(HAS_FILE), [owner]);
    assert_eq!(outcome.hosts_with(HostResult::Missing).len(), fleet.hosts.len() - running.len());
    if settings.summary_horizon_hops.is_none() {
        let asked_in_vain = outcome.hosts_with(HostResult::Answered(false));
        assert!(asked_in_vain.len() <= 2, "{:?}", outcome.results);
    }
}

/// Draws settings. One seed in four attaches by proximity, and one in four has a horizon.
fn random_settings(seed: u64, rng: &mut SmallRng) -> HierarchySettings {
    HierarchySettings {
        out_degree: rng.random_range(2..=5),
        max_roots: rng.random_range(1..=4),
        attachment_policy: if seed % 4 == 1 {
            AttachmentPolicy::Proximity
        } else {
            AttachmentPolicy::Content
        },
        summary_horizon_hops: (seed % 4 == 2).then(|| rng.random_range(1..=3)),
        lease: rng.random_range(2..=10) * SECOND,
        ..HierarchySettings::default()
    }
}

/// Crashes or starts `host`, splits or heals the network, adds a host, or changes the files of `host`.
fn apply_random_event(fleet: &mut SimulatedFleet, host: usize, file: &[u8], rng: &mut SmallRng) {
    let running = fleet.running_hosts();
    match rng.random_range(0..16) {
        0 | 1 if running.len() > 1 => fleet.crash(host, rng.random()),
        2..=4 if !running.contains(&host) => fleet.start_host(host),
        5 => {
            for host in &mut fleet.hosts {
                host.network_partition_side = rng.random_range(0..2);
            }
        }
        6 => heal_partition(fleet),
        7 => {
            fleet.add_and_start_host(family_files(rng.random_range(0..5), fleet.hosts.len()));
        }
        8 => set_files_exist(fleet, host, family_files(rng.random_range(0..5), host), true),
        _ => fleet.set_file_exists(host, file, rng.random_bool(0.7)),
    }
}

fn run_through_faults(seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let settings = random_settings(seed, &mut rng);
    let mut fleet = settled_fleet(seed, settings, rng.random_range(3..14), 3);
    fleet.faults = NetworkFaults {
        loss_rate: rng.random_range(0.0..0.2),
        max_jitter: SECOND.mul_f64(rng.random_range(0.0..2.0)),
    };
    let mut queries = Vec::new();
    for _ in 0..60 {
        let host = rng.random_range(..fleet.hosts.len());
        let file = format!("/tmp/new{}", rng.random_range(0..4));
        apply_random_event(&mut fleet, host, file.as_bytes(), &mut rng);
        fleet.run_for(SECOND.mul_f64(rng.random::<f64>().powi(3)));
        let coordinator = fleet.pick_random_host(&fleet.running_hosts());
        queries.push(fleet.start_search(coordinator, file.as_bytes()));
        for host in 0..fleet.hosts.len() {
            // This panics if the parent links form a cycle.
            fleet.ancestors(host);
        }
    }

    fleet.faults = NetworkFaults::default();
    heal_partition(&mut fleet);
    let restarts_crashed_hosts = seed.is_multiple_of(2);
    for host in 0..fleet.hosts.len() {
        if restarts_crashed_hosts && !fleet.hosts[host].is_running() {
            fleet.start_host(host);
        }
    }
    for query in queries {
        assert_each_member_counts_once(&fleet.wait_for_outcome(query));
    }
    fleet.run_for(10 * SECOND);
    settle(&mut fleet);
    assert_is_one_bounded_network(&mut fleet);
}

#[test]
fn each_node_counts_once_through_faults_and_the_hierarchy_recovers() {
    for seed in simulation_seed_range(16) {
        let outcome = std::panic::catch_unwind(|| run_through_faults(seed));
        assert!(outcome.is_ok(), "repeat it with GLANCE_SEEDS={seed}..{}", seed + 1);
    }
}

#[test]
fn a_silent_parent_is_replaced_within_ten_seconds_and_its_subtree_answers_meanwhile() {
    let settings = HierarchySettings { out_degree: 2, ..HierarchySettings::default() };
    for seed in 0..4 {
        let mut fleet = settled_fleet(seed, settings, 12, 2);
        let deepest = (0..12).max_by_key(|&host| fleet.ancestors(host).len()).unwrap();
        let ancestors = fleet.ancestors(deepest);
        let victim = fleet.pick_random_host(&ancestors);
        let coordinator =
            (0..12).find(|host| *host != deepest && !ancestors.contains(host)).unwrap();

        fleet.crash(victim, true);
        let query = fleet.start_search(coordinator, unique_file(deepest).as_bytes());
        fleet.run_for(10 * SECOND);

        assert_eq!(fleet.wait_for_outcome(query).hosts_with(HAS_FILE), [deepest]);
        assert_is_one_bounded_network(&mut fleet);
    }
}

#[test]
fn a_restarted_node_is_not_ruled_out_by_its_old_summary() {
    let settings = HierarchySettings { out_degree: 2, ..HierarchySettings::default() };
    let mut fleet = settled_fleet(1, settings, 10, 2);
    for host in 0..10 {
        let file = format!("/made/while{host}");
        fleet.crash(host, true);
        fleet.set_file_exists(host, file.as_bytes(), true);
        fleet.start_host(host);
        fleet
            .run_until(10 * SECOND, |fleet| hierarchy_of(&fleet.hosts[host]).is_attached())
            .unwrap();

        let queries = (0..10)
            .map(|coordinator| fleet.start_search(coordinator, file.as_bytes()))
            .collect_vec();
        for query in queries {
            assert_eq!(fleet.wait_for_outcome(query).hosts_with(HAS_FILE), [host]);
        }
        settle(&mut fleet);
    }
}

#[test]
fn a_summary_whose_lease_has_expired_rules_nothing_out() {
    let settings = HierarchySettings { lease: 2 * SECOND, ..HierarchySettings::default() };
    let mut fleet = settled_fleet(1, settings, 2, 1);
    fleet.hosts[1].network_partition_side = 1;
    assert_eq!(fleet.find(0, b"/absent").hosts_with(HostResult::Skipped), [1]);

    fleet.run_for(2 * SECOND);

    assert_eq!(fleet.parent(1), Some(0));
    assert_eq!(fleet.find(0, b"/absent").hosts_with(HostResult::Missing), [1]);
}

#[test]
fn a_node_whose_content_has_changed_moves_once() {
    let family_of = |host: usize| host % 2;
    let mut fleet = settled_fleet(1, HierarchySettings::default(), 8, 2);
    assert_eq!(fleet.parent(7).map(family_of), Some(1));

    set_files_exist(&mut fleet, 7, family_files(1, 7), false);
    set_files_exist(&mut fleet, 7, family_files(0, 7), true);
    let mut parents = Vec::new();
    for _ in 0..600 {
        fleet.run_for(SECOND / 10);
        parents.push(fleet.parent(7).unwrap());
    }

    assert_eq!(parents.into_iter().dedup().map(family_of).collect_vec(), [1, 0]);
}

#[test]
fn a_root_at_its_memory_limit_holds_coarser_summaries_and_still_finds_every_file() {
    let max_memory_bytes = 64 << 10;
    let settings = HierarchySettings {
        max_neighbour_summary_bytes: max_memory_bytes,
        max_roots: 1,
        ..HierarchySettings::default()
    };
    let mut fleet = SimulatedFleet::new(1, settings);
    let file = |host, number| format!("/{host}/{number}x{host}").into_bytes();
    for host in 0..8 {
        fleet.add_and_start_host((0..4000).map(|number| file(host, number)).collect());
    }
    settle(&mut fleet);

    let (own_bytes, copy_bytes): (Vec<usize>, Vec<usize>) = fleet
        .hosts
        .iter()
        .map(|host| hierarchy_of(host).local_and_neighbour_summary_bytes())
        .unzip();
    assert!(own_bytes.iter().sum::<usize>() > 4 * max_memory_bytes);
    assert!(copy_bytes.iter().all(|&bytes| bytes <= max_memory_bytes));
    for number in 0..200 {
        let host = number % 8;
        assert_eq!(fleet.find(0, &file(host, number)).hosts_with(HAS_FILE), [host]);
    }
}
