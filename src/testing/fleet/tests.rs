//! The overlay under faults.

use itertools::Itertools;

use super::*;
use crate::cluster::hierarchy::AttachmentPolicy;
use crate::testing::seeds;

const SECOND: Duration = Duration::from_secs(1);

fn family_files(family: usize, host: usize) -> FilePaths {
    let shared = (0..12)
        .filter(|file| !(file + host).is_multiple_of(5))
        .map(|file| format!("/kind{family}/file{family}-{file}"));
    shared.chain([unique_file(host)]).map(String::into_bytes).collect()
}

fn unique_file(host: usize) -> String {
    format!("/home/user{host}")
}

fn settled_fleet(
    seed: u64,
    settings: HierarchySettings,
    hosts: usize,
    families: usize,
) -> SimulatedFleet {
    let mut fleet = SimulatedFleet::new(seed, settings);
    for host in 0..hosts {
        fleet.join(family_files(host % families, host));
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
        fleet
            .hosts
            .iter_mut()
            .flat_map(|host| &mut host.hierarchy)
            .for_each(|it| it.skip_backoff(now));
        fleet.run_until(3600 * SECOND, SimulatedFleet::is_settled).expect("it settles");
    }
}

#[track_caller]
fn assert_each_counts_once(outcome: &SimulatedQueryOutcome) {
    if let Some(fates) = &outcome.results {
        let counted = fates.iter().map(|(host, _)| *host).sorted().collect_vec();
        assert_eq!(counted, outcome.members.iter().copied().sorted().collect_vec());
    }
}

#[track_caller]
fn assert_is_one_bounded_network(fleet: &mut SimulatedFleet) {
    let (up, settings) = (fleet.running_hosts(), fleet.settings);
    let roots = up.iter().filter(|&&at| fleet.parent(at).is_none()).collect_vec();
    assert!(roots.len() <= settings.max_roots, "{roots:?}");
    for &&root in &roots {
        assert_eq!(
            fleet.hosts[root].hierarchy.as_ref().unwrap().peer_roots().len(),
            roots.len() - 1
        );
    }
    for &at in &up {
        let ancestors = fleet.ancestors(at);
        assert!(ancestors.len() <= settings.max_depth(fleet.hosts.len()).into());
        assert!(ancestors.iter().all(|ancestor| up.contains(ancestor)));
        assert!(
            up.iter().filter(|&&it| fleet.parent(it) == Some(at)).count() <= settings.out_degree
        );
    }
    let (origin, holder) = (fleet.pick_random(&up), fleet.pick_random(&up));
    let outcome = fleet.find(origin, unique_file(holder).as_bytes());
    assert_eq!(outcome.hosts_with(HostResult::Answered(true)), [holder]);
    assert_eq!(outcome.hosts_with(HostResult::Missing).len(), fleet.hosts.len() - up.len());
    if settings.horizon.is_none() {
        assert!(
            outcome.hosts_with(HostResult::Answered(false)).len() <= 2,
            "{:?}",
            outcome.results
        );
    }
}

fn run_through_faults(seed: u64) {
    let mut chance = SmallRng::seed_from_u64(seed);
    let settings = HierarchySettings {
        out_degree: chance.random_range(2..=5),
        max_roots: chance.random_range(1..=4),
        attachment: if seed % 4 == 1 {
            AttachmentPolicy::Proximity
        } else {
            AttachmentPolicy::Content
        },
        horizon: (seed % 4 == 2).then(|| chance.random_range(1..=3)),
        lease: chance.random_range(2..=10) * SECOND,
        ..HierarchySettings::default()
    };
    let mut fleet = settled_fleet(seed, settings, chance.random_range(3..14), 3);
    fleet.faults = NetworkFaults {
        loss_rate: chance.random_range(0.0..0.2),
        max_jitter: SECOND.mul_f64(chance.random_range(0.0..2.0)),
    };
    let mut queries = Vec::new();
    for _ in 0..60 {
        let (host, up) = (chance.random_range(..fleet.hosts.len()), fleet.running_hosts());
        let file = format!("/tmp/new{}", chance.random_range(0..4));
        match chance.random_range(0..16) {
            0 | 1 if up.len() > 1 => fleet.crash(host, chance.random()),
            2..=4 if !up.contains(&host) => fleet.start(host),
            5 => fleet.hosts.iter_mut().for_each(|host| host.partition = chance.random_range(0..2)),
            6 => fleet.hosts.iter_mut().for_each(|host| host.partition = 0),
            7 => _ = fleet.join(family_files(chance.random_range(0..5), fleet.hosts.len())),
            8 => family_files(chance.random_range(0..5), host)
                .iter()
                .for_each(|it| fleet.set_file_exists(host, it, true)),
            _ => fleet.set_file_exists(host, file.as_bytes(), chance.random_bool(0.7)),
        }
        fleet.run_for(SECOND.mul_f64(chance.random::<f64>().powi(3)));
        let origin = fleet.pick_random(&fleet.running_hosts());
        queries.push(fleet.start_search(origin, file.as_bytes()));
        (0..fleet.hosts.len()).for_each(|at| drop(fleet.ancestors(at)));
    }
    fleet.faults = NetworkFaults::default();
    fleet.hosts.iter_mut().for_each(|host| host.partition = 0);
    for host in (0..fleet.hosts.len()).filter(|_| seed.is_multiple_of(2)) {
        if fleet.hosts[host].hierarchy.is_none() {
            fleet.start(host);
        }
    }
    queries.into_iter().for_each(|query| assert_each_counts_once(&fleet.wait_for_outcome(query)));
    fleet.run_for(10 * SECOND);
    settle(&mut fleet);
    assert_is_one_bounded_network(&mut fleet);
}

#[test]
fn each_node_counts_once_through_faults_and_one_network_follows() {
    for seed in seeds(16) {
        let outcome = std::panic::catch_unwind(|| run_through_faults(seed));
        assert!(outcome.is_ok(), "repeat it with GLANCE_SEEDS={seed}..{}", seed + 1);
    }
}

#[test]
fn a_silent_parent_is_replaced_within_ten_seconds_and_its_branch_answers_meanwhile() {
    for seed in 0..4 {
        let mut fleet = settled_fleet(
            seed,
            HierarchySettings { out_degree: 2, ..HierarchySettings::default() },
            12,
            2,
        );
        let deepest = (0..12).max_by_key(|&at| fleet.ancestors(at).len()).unwrap();
        let ancestors = fleet.ancestors(deepest);
        let victim = fleet.pick_random(&ancestors);
        let origin = (0..12).find(|at| *at != deepest && !ancestors.contains(at)).unwrap();

        fleet.crash(victim, true);
        let query = fleet.start_search(origin, unique_file(deepest).as_bytes());
        fleet.run_for(10 * SECOND);

        assert_eq!(fleet.wait_for_outcome(query).hosts_with(HostResult::Answered(true)), [deepest]);
        assert_is_one_bounded_network(&mut fleet);
    }
}

#[test]
fn a_node_that_is_back_is_not_ruled_out_by_its_old_summary() {
    let mut fleet = settled_fleet(
        1,
        HierarchySettings { out_degree: 2, ..HierarchySettings::default() },
        10,
        2,
    );
    for host in 0..10 {
        let file = format!("/made/while{host}");
        fleet.crash(host, true);
        fleet.set_file_exists(host, file.as_bytes(), true);
        fleet.start(host);
        fleet
            .run_until(10 * SECOND, |it| it.hosts[host].hierarchy.as_ref().unwrap().is_attached())
            .unwrap();

        for query in (0..10).map(|origin| fleet.start_search(origin, file.as_bytes())).collect_vec()
        {
            assert_eq!(
                fleet.wait_for_outcome(query).hosts_with(HostResult::Answered(true)),
                [host]
            );
        }
        settle(&mut fleet);
    }
}

#[test]
fn a_lapsed_summary_rules_nothing_out() {
    let mut fleet = settled_fleet(
        1,
        HierarchySettings { lease: 2 * SECOND, ..HierarchySettings::default() },
        2,
        1,
    );
    fleet.hosts[1].partition = 1;
    assert_eq!(fleet.find(0, b"/absent").hosts_with(HostResult::Skipped), [1]);

    fleet.run_for(2 * SECOND);

    assert_eq!(fleet.parent(1), Some(0));
    assert_eq!(fleet.find(0, b"/absent").hosts_with(HostResult::Missing), [1]);
}

#[test]
fn a_node_whose_content_has_changed_moves_once() {
    let mut fleet = settled_fleet(1, HierarchySettings::default(), 8, 2);
    assert_eq!(fleet.parent(7).map(|parent| parent % 2), Some(1));

    family_files(1, 7).iter().for_each(|file| fleet.set_file_exists(7, file, false));
    family_files(0, 7).iter().for_each(|file| fleet.set_file_exists(7, file, true));
    let parents = (0..600).map(|_| {
        fleet.run_for(SECOND / 10);
        fleet.parent(7).map(|parent| (parent % 2, parent))
    });

    let families = parents.dedup().map(|parent| parent.unwrap().0).collect_vec();
    assert_eq!(families, [1, 0]);
}

#[test]
fn past_its_memory_a_root_holds_coarser_summaries_and_finds_all() {
    let memory = 64 << 10;
    let mut fleet = SimulatedFleet::new(
        1,
        HierarchySettings {
            max_memory_bytes: memory,
            max_roots: 1,
            ..HierarchySettings::default()
        },
    );
    let file = |host, file| format!("/{host}/{file}x{host}").into_bytes();
    (0..8).for_each(|host| _ = fleet.join((0..4000).map(|at| file(host, at)).collect()));
    settle(&mut fleet);

    let bytes = |host: &SimulatedHost| host.hierarchy.as_ref().unwrap().summary_bytes();
    assert!(fleet.hosts.iter().map(|host| bytes(host).0).sum::<usize>() > 4 * memory);
    assert!(fleet.hosts.iter().all(|host| bytes(host).1 <= memory));
    for at in 0..200 {
        assert_eq!(
            fleet.find(0, &file(at % 8, at)).hosts_with(HostResult::Answered(true)),
            [at % 8]
        );
    }
}
