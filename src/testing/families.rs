//! Measures what routing costs in a simulated fleet whose hosts fall into ten families.
//!
//! The hosts of one family have many files in common, as machines that do the same job do. The hierarchy
//! should gather each family in one tree, so that a search visits few hosts.

use std::time::Duration;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fleet::{FilePaths, HostResult, SimulatedFleet, SimulatedQueryOutcome};
use crate::base::path;
use crate::cluster::hierarchy::{AttachmentPolicy, Hierarchy, HierarchySettings};

const HOST_FAMILY_COUNT: usize = 10;
/// How many searches each measurement of the cost of a search averages over.
const SEARCH_COUNT: usize = 300;
const SECOND: Duration = Duration::from_secs(1);
const HAS_FILE: HostResult = HostResult::Answered(true);

/// The size and the settings of one simulated fleet.
#[derive(Clone, Copy)]
pub struct RoutingExperiment {
    pub host_count: usize,
    /// How many of the given paths each family (a group of hosts with many files in common) draws
    /// its files from.
    pub paths_per_family: usize,
    /// Whether hosts attach to the nearest peer, and not to the one with the most similar files.
    pub attaches_by_proximity: bool,
    pub horizon: Option<u8>,
    pub seed: u64,
}

/// The shape of a settled hierarchy, and what it costs to search it and to keep it up.
pub struct RoutingMeasurements {
    pub hierarchy_root_count: usize,
    pub hierarchy_depth: usize,
    /// Among the hosts that have a parent, the fraction whose parent is in the same family (a group
    /// of hosts with many files in common).
    pub same_family_parent_fraction: f64,
    /// How many hosts a search for a file that only one host has reaches, its coordinator included.
    pub mean_hosts_asked: f64,
    pub max_hosts_asked: usize,
    /// For a file that several hosts of one family share, how many hosts have it on average.
    pub mean_hosts_with_file: f64,
    /// For such a file, the mean number of hops until a search reaches the first of them, and in all.
    pub mean_hops_to_first_match: f64,
    pub hops_to_all: f64,
    /// The most memory that any host spends on others' summaries, divided by the entries in the fleet.
    pub summary_bytes_per_entry: f64,
    pub idle: IdleTraffic,
    pub new_file: NewFileCost,
    /// The longest that the children of a host which went silent were without a parent.
    pub recovery_time: Duration,
}

/// The most that any leaf of the hierarchy sends while no file changes.
pub struct IdleTraffic {
    pub bytes_per_second: f64,
    pub peer_count: usize,
}

/// What it costs to make one new file known through the hierarchy.
pub struct NewFileCost {
    /// The most bytes over any link, in both directions. It includes one second of heartbeats.
    pub max_link_bytes: usize,
    /// The time until a search from another tree finds the file.
    pub time_until_found: Duration,
}

/// A host and its parent.
struct ParentEdge {
    child: usize,
    parent: usize,
}

impl RoutingExperiment {
    fn unique_files_per_host(&self) -> usize {
        self.paths_per_family / 20
    }

    /// Draws the files of one host. Each family has a run of consecutive paths from the sorted list. A host
    /// keeps from 30% to 90% of their directories, most files in each, and some files that no other has.
    fn generate_host_files(
        &self,
        paths: &[Vec<u8>],
        family: usize,
        host: usize,
        rng: &mut SmallRng,
    ) -> FilePaths {
        let family_paths = paths[family * paths.len() / HOST_FAMILY_COUNT..]
            .iter()
            .take(self.paths_per_family.min(paths.len() / HOST_FAMILY_COUNT));
        let directory_share = rng.random_range(0.3..0.9);
        let mut files = Vec::new();
        for (_, directory) in &family_paths.chunk_by(|file| &file[..path::file_name_offset(file)]) {
            let file_share = if rng.random_bool(directory_share) { 0.9 } else { 0.0 };
            files.extend(directory.filter(|_| rng.random_bool(file_share)).cloned());
        }
        files.extend(
            (0..self.unique_files_per_host()).map(|number| host_unique_file_path(host, number)),
        );
        files
    }

    /// Lets hosts of these families join one after another, and waits until the hierarchy has settled.
    fn build_settled_fleet(
        &self,
        paths: &[Vec<u8>],
        families: &[usize],
        rng: &mut SmallRng,
    ) -> SimulatedFleet {
        let attachment = if self.attaches_by_proximity {
            AttachmentPolicy::Proximity
        } else {
            AttachmentPolicy::Content
        };
        let settings = HierarchySettings {
            attachment_policy: attachment,
            summary_horizon_hops: self.horizon,
            ..HierarchySettings::default()
        };
        let mut fleet = SimulatedFleet::new(self.seed, settings);
        for (host, &family) in families.iter().enumerate() {
            fleet.add_and_start_host(self.generate_host_files(paths, family, host, rng));
            fleet.run_for(SECOND / 10);
        }
        fleet.run_for(10 * SECOND);
        fleet.run_until(3600 * SECOND, SimulatedFleet::is_settled).expect("it settles");
        fleet.run_for(2 * SECOND);
        fleet
    }

    /// Builds a fleet whose files come from the sorted list `paths`, with each host in a random family,
    /// and measures it.
    pub fn measure(&self, paths: &[Vec<u8>]) -> RoutingMeasurements {
        let mut rng = SmallRng::seed_from_u64(self.seed);
        let hosts = 0..self.host_count;
        let families = hosts.clone().map(|_| rng.random_range(..HOST_FAMILY_COUNT)).collect_vec();
        let mut fleet = self.build_settled_fleet(paths, &families, &mut rng);
        let edge_of = |child| Some(ParentEdge { child, parent: fleet.parent(child)? });
        let edges = hosts.clone().filter_map(edge_of).collect_vec();

        let unique_searches = run_searches(&mut fleet, &mut rng, |_, host, rng| {
            host_unique_file_path(host, rng.random_range(..self.unique_files_per_host()))
        });
        let shared_searches = run_searches(&mut fleet, &mut rng, pick_shared_file);

        let hierarchies = fleet.hosts.iter().flat_map(|host| &host.hierarchy);
        let copy_bytes =
            hierarchies.map(Hierarchy::local_and_neighbour_summary_bytes).map(|(_, copies)| copies);
        let max_copy_bytes = copy_bytes.max().unwrap_or(0);
        let entry_count: usize =
            fleet.hosts.iter().map(|host| host.creation_time_by_path.len()).sum();
        let deepest = hosts.max_by_key(|&host| fleet.ancestors(host).len()).unwrap_or(0);
        let hosts_asked = || unique_searches.iter().map(|outcome| outcome.hosts_asked.len());
        RoutingMeasurements {
            hierarchy_root_count: self.host_count - edges.len(),
            hierarchy_depth: fleet.ancestors(deepest).len(),
            same_family_parent_fraction: mean(
                edges.iter().map(|edge| usize::from(families[edge.child] == families[edge.parent])),
            ),
            mean_hosts_asked: mean(hosts_asked()),
            max_hosts_asked: hosts_asked().max().unwrap_or(0),
            mean_hosts_with_file: mean(
                shared_searches.iter().map(|outcome| outcome.hosts_with(HAS_FILE).len()),
            ),
            mean_hops_to_first_match: mean(
                shared_searches.iter().map(|outcome| outcome.hops_to_first_match.unwrap_or(0)),
            ),
            hops_to_all: mean(shared_searches.iter().map(|outcome| outcome.total_hops)),
            summary_bytes_per_entry: max_copy_bytes as f64 / entry_count as f64,
            idle: measure_idle_traffic(&mut fleet, &edges),
            new_file: measure_new_file_cost(&mut fleet, deepest),
            recovery_time: measure_recovery_time(&mut fleet, deepest),
        }
    }
}

/// Returns the path of a file that no other host has.
fn host_unique_file_path(host: usize, number: usize) -> Vec<u8> {
    let name = xxhash_rust::xxh3::xxh3_64(format!("{host} {number}").as_bytes());
    format!("/var/log/{name:x}.log").into()
}

/// Picks one of the entries that a host has from its family, or a unique file if it has none.
fn pick_shared_file(fleet: &SimulatedFleet, host: usize, rng: &mut SmallRng) -> Vec<u8> {
    let entries = fleet.hosts[host].creation_time_by_path.keys();
    let shared = entries.filter(|path| !path.starts_with(b"/var")).collect_vec();
    match shared.get(rng.random_range(..shared.len().max(1))) {
        Some(path) => path.to_vec(),
        None => host_unique_file_path(host, 0),
    }
}

fn mean(values: impl ExactSizeIterator<Item = usize>) -> f64 {
    let count = values.len();
    values.sum::<usize>() as f64 / count as f64
}

/// Runs many searches at once, each from a random host for a file that `pick_file` chooses on another.
/// It panics if any of them gives a wrong answer.
fn run_searches(
    fleet: &mut SimulatedFleet,
    rng: &mut SmallRng,
    pick_file: impl Fn(&SimulatedFleet, usize, &mut SmallRng) -> Vec<u8>,
) -> Vec<SimulatedQueryOutcome> {
    let host_count = fleet.hosts.len();
    let mut started = Vec::new();
    for _ in 0..SEARCH_COUNT {
        let file = pick_file(fleet, rng.random_range(..host_count), rng);
        let owners = fleet
            .hosts
            .iter()
            .positions(|host| host.creation_time_by_path.contains_key(&file))
            .collect_vec();
        let query = fleet.start_search(rng.random_range(..host_count), &file);
        started.push((query, owners));
    }
    let mut outcomes = Vec::new();
    for (query, owners) in started {
        let outcome = fleet.wait_for_outcome(query);
        assert_eq!(outcome.hosts_with(HAS_FILE), owners);
        assert_eq!(
            outcome.results.as_ref().map(Vec::len),
            Some(outcome.hosts_known_at_start.len())
        );
        outcomes.push(outcome);
    }
    outcomes
}

fn measure_idle_traffic(fleet: &mut SimulatedFleet, edges: &[ParentEdge]) -> IdleTraffic {
    let period = 5 * SECOND;
    fleet.bytes_sent_by_link.clear();
    fleet.run_for(period);
    let is_leaf = |host: &usize| edges.iter().all(|edge| edge.parent != *host);
    let mut max_bytes = 0;
    let mut peer_count = 0;
    for leaf in edges.iter().map(|edge| edge.child).filter(is_leaf) {
        let sent = fleet.bytes_sent_by_link.iter().filter(|((from, _), _)| *from == leaf);
        max_bytes = max_bytes.max(sent.map(|(_, bytes)| bytes).sum::<usize>());
        peer_count = peer_count.max(fleet.peers(leaf).len());
    }
    IdleTraffic { bytes_per_second: max_bytes as f64 / period.as_secs_f64(), peer_count }
}

/// Creates a file on `host`, and for one second keeps searching for it from a host in another tree.
fn measure_new_file_cost(fleet: &mut SimulatedFleet, host: usize) -> NewFileCost {
    let file = b"/srv/quarterly-report-for-the-board.pdf";
    let search_count = 20;
    let search_interval = SECOND / search_count;
    let is_in_other_tree =
        |&other: &usize| fleet.ancestors(other).last() != fleet.ancestors(host).last();
    let coordinator = (0..fleet.hosts.len()).rfind(is_in_other_tree).unwrap_or(0);

    fleet.bytes_sent_by_link.clear();
    fleet.set_file_exists(host, file, true);
    let mut queries = Vec::new();
    for _ in 0..search_count {
        fleet.run_for(search_interval);
        queries.push(fleet.start_search(coordinator, file));
    }
    let bytes_sent = |from, to| fleet.bytes_sent_by_link.get(&(from, to)).copied().unwrap_or(0);
    let link_bytes = fleet
        .bytes_sent_by_link
        .keys()
        .map(|&(from, to)| bytes_sent(from, to) + bytes_sent(to, from));
    let max_link_bytes = link_bytes.max().unwrap_or(0);

    let mut miss_count = 0;
    for query in queries {
        if fleet.wait_for_outcome(query).hosts_with(HAS_FILE).is_empty() {
            miss_count += 1;
        }
    }
    NewFileCost { max_link_bytes, time_until_found: search_interval * (miss_count + 1) }
}

/// Silences the two highest ancestors of `host` in turn. Returns the longer of the times until every
/// running host is under a root again.
fn measure_recovery_time(fleet: &mut SimulatedFleet, host: usize) -> Duration {
    let is_under_a_root = |fleet: &SimulatedFleet, host: usize| {
        let top = fleet.ancestors(host).last().copied().unwrap_or(host);
        fleet.hosts[top].hierarchy.as_ref().is_some_and(Hierarchy::is_root)
    };
    let has_recovered = |fleet: &SimulatedFleet| {
        fleet.running_hosts().into_iter().all(|host| is_under_a_root(fleet, host))
    };
    let mut longest = Duration::ZERO;
    for victim in fleet.ancestors(host).into_iter().rev().take(2) {
        fleet.crash(victim, true);
        let recovery_time =
            fleet.run_until(60 * SECOND, has_recovered).expect("the hierarchy recovers");
        longest = longest.max(recovery_time);
    }
    longest
}

#[test]
fn families_gather_and_searches_stay_short() {
    let path = |number: usize| {
        format!("/kind{}/dir{}/file{number}", number / 100, number / 5).into_bytes()
    };
    let paths = (0..1000).map(path).collect_vec();
    let experiment = RoutingExperiment {
        host_count: 50,
        paths_per_family: 100,
        attaches_by_proximity: false,
        horizon: None,
        seed: 1,
    };

    let by_content = experiment.measure(&paths);
    let by_proximity =
        RoutingExperiment { attaches_by_proximity: true, ..experiment }.measure(&paths);

    assert!(
        by_content.same_family_parent_fraction >= 0.9,
        "{}",
        by_content.same_family_parent_fraction
    );
    assert!(by_content.max_hosts_asked <= 10);
    assert!(by_content.hops_to_all < by_proximity.hops_to_all);
    assert!(by_content.new_file.max_link_bytes < 2048);
    assert!(by_content.idle.bytes_per_second < 1024.0);
    assert_eq!(by_content.idle.peer_count, 1);
    assert!(by_content.recovery_time < 10 * SECOND);
}
