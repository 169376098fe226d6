//! A soak test: seven real nodes suffer faults while files change and clients query, put and get.
//!
//! By default each kind of fault is injected once. `GLANCE_SOAK_MINUTES` continues with random
//! faults for that long, and `GLANCE_SOAK_SEED` seeds them. Every operation is logged to
//! `target/tmp/soak.jsonl`.

mod faults;
mod files;
mod fleet;
mod journal;
mod network;
mod objects;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::mounts::{Mount, private_tree};
use crate::support::*;
use faults::Fault;
use fleet::{Fleet, ResourceUsage};
use journal::{Journal, StopClientsOnDrop};

const NODE_COUNT: usize = 7;
/// The number of nodes, counted from the first, that are never removed from the cluster.
const PERMANENT_MEMBER_COUNT: usize = 5;
/// The number of nodes, counted from the first, that are never killed either, so that a resource
/// leak would show.
const NEVER_KILLED_NODE_COUNT: usize = 2;
/// The possible durations of a round's faults, in seconds. They lie on both sides of the timeout
/// for a silent peer, of a summary's lease, and of the minute after which a silent node is
/// forgotten.
const FAULT_DURATION_CHOICES_SECONDS: [f64; 16] =
    [0., 1., 2., 2., 3., 4., 5., 5., 7., 9., 11., 12., 15., 20., 30., 70.];

/// Reads a number from an environment variable, or returns 0 if the variable is not set.
fn number_from_env(name: &str) -> u64 {
    std::env::var(name).map_or(0, |value| value.parse().expect(name))
}

#[test]
fn a_fleet_under_faults_loses_nothing_and_gives_no_wrong_answer() {
    let seed = number_from_env("GLANCE_SOAK_SEED");
    let minutes = number_from_env("GLANCE_SOAK_MINUTES");
    let rng_for = |stream: u64| Xoshiro256PlusPlus::seed_from_u64(seed << 8 | stream);
    let tree = private_tree(&[]);
    let _all = Mount::tmpfs(&tree.mkdir("all"));
    let journal = &Journal::new(concat!(env!("CARGO_TARGET_TMPDIR"), "/soak.jsonl"));
    let mut fleet = Fleet::new(journal, &tree);
    let history = &files::FileLifetimeHistory::default();
    for _ in 0..NODE_COUNT {
        fleet.add_node_on_new_host();
    }
    for node in fleet.nodes.values() {
        node.wait_until_up(NODE_COUNT);
    }
    let mut change_rng = rng_for(0);
    let permanent_members = &Vec::from_iter((0..PERMANENT_MEMBER_COUNT).map(fleet::node_name));
    for _ in 0..100 {
        history.create_or_remove_random_file(journal, &tree, &mut change_rng);
    }
    let mut writers = [1, 2].map(|stream| {
        objects::ModelCheckedStoreClient::new(journal, &format!("w{stream}"), rng_for(stream))
    });

    let rounds = std::thread::scope(|scope| {
        let _stop_clients = StopClientsOnDrop(journal);
        spawn_client(scope, journal, || {
            history.create_or_remove_random_file(journal, &tree, &mut change_rng)
        });
        for writer in &mut writers {
            spawn_client(scope, journal, || writer.run_random_operation());
        }
        for mut rng in [3, 4].map(rng_for) {
            spawn_client(scope, journal, move || {
                history.query_and_check(journal, permanent_members, &mut rng)
            });
        }
        let mut rng = rng_for(5);
        let mut rounds = Vec::new();
        let mut script = rounds_covering_every_fault(&mut rng);
        while journal.pause_and_check_still_running()
            && (!script.is_empty() || journal.elapsed_seconds() < 60.0 * minutes as f64)
        {
            let seconds = if script.is_empty() {
                *FAULT_DURATION_CHOICES_SECONDS.choose(&mut rng).unwrap()
            } else {
                5.0
            };
            let faults = script.pop().unwrap_or_else(|| random_faults(&mut rng));
            rounds.push(run_fault_round(&mut fleet, &faults, seconds, &mut rng));
        }
        rounds
    });

    fleet.wait_until_settled();
    for writer in &mut writers {
        writer.get_and_check_all_objects();
    }
    let slowest = rounds.iter().map(|round| round.recovery_seconds).fold(0.0, f64::max);
    let counts = journal.event_counts_by_kind.lock().clone();
    let seconds = journal.elapsed_seconds();
    println!("seed {seed}, {seconds:.0} s, complete again within {slowest:.1} s: {counts:#?}");
    assert_eq!(*journal.violations.lock(), [""; 0]);
    for kind in ["query complete", "query partial", "put done", "get done"] {
        assert!(counts.contains_key(kind), "there was no {kind}");
    }
    fleet.nodes[&0].run(&["store", "check"]).expect_exit(0);
    for host in fleet.host_numbers() {
        fleet.kill_node_and_delete_state(host);
    }
    if minutes >= 10 {
        assert_no_leaks(&rounds, minutes >= 60);
    }
}

/// Spawns a thread that repeats `step` until the test ends.
fn spawn_client<'a>(
    scope: &'a std::thread::Scope<'a, '_>,
    journal: &'a Journal,
    mut step: impl FnMut() + Send + 'a,
) {
    scope.spawn(move || {
        while journal.pause_and_check_still_running() {
            step();
        }
    });
}

/// Returns rounds of two faults each, which together inject every kind of fault once.
fn rounds_covering_every_fault(rng: &mut Xoshiro256PlusPlus) -> Vec<Vec<Fault>> {
    let (membership_faults, mut others): (Vec<_>, Vec<_>) =
        faults::ALL_FAULTS.into_iter().partition(|fault| fault.changes_members());
    others.shuffle(rng);
    let mut rounds = Vec::from_iter(
        membership_faults.into_iter().map(|fault| vec![fault, others.pop().unwrap()]),
    );
    rounds.extend(others.chunks(2).map(Vec::from));
    rounds
}

/// Returns one to three random faults for a round. Only the first of them may change the
/// membership.
fn random_faults(rng: &mut Xoshiro256PlusPlus) -> Vec<Fault> {
    let mut faults = Vec::from_iter((0..3).map(|_| *faults::ALL_FAULTS.choose(rng).unwrap()));
    faults.truncate(rng.random_range(1..=3));
    let later = faults.split_off(1);
    faults.extend(later.into_iter().filter(|fault| !fault.changes_members()));
    faults
}

/// The measurements taken at the end of one round of faults.
struct FaultRoundMeasurements {
    /// The seconds from the repair of the last fault until answers were complete again.
    recovery_seconds: f64,
    /// The resource usage of each node that is never killed.
    resource_usage_by_node: [ResourceUsage; NEVER_KILLED_NODE_COUNT],
}

/// Injects the faults, leaves them for `seconds`, repairs them, and waits for the cluster to
/// recover.
fn run_fault_round(
    fleet: &mut Fleet,
    faults: &[Fault],
    seconds: f64,
    rng: &mut Xoshiro256PlusPlus,
) -> FaultRoundMeasurements {
    let journal = fleet.journal;
    let mut faulty_hosts = Vec::new();
    let mut repairs = Vec::new();
    let let_clients_work = |operations| {
        let target = journal.total_event_count() + operations;
        eventually("clients have worked", || {
            (journal.total_event_count() >= target || !journal.pause_and_check_still_running())
                .then_some(())
        });
    };
    let partial_answers = journal.event_count_of_kind("query partial");
    for fault in faults {
        repairs.push(fault.inject(fleet, &mut faulty_hosts, rng));
        let_clients_work(rng.random_range(0..30));
    }
    let end = journal.elapsed_seconds() + seconds;
    while journal.elapsed_seconds() < end && journal.pause_and_check_still_running() {}
    if seconds >= 5.0 && faults.iter().any(|fault| fault.makes_unreachable()) {
        eventually("an answer has missed a node", || {
            (journal.event_count_of_kind("query partial") > partial_answers
                || !journal.pause_and_check_still_running())
            .then_some(())
        });
    }
    let mut removal = faults[0].changes_members().then(|| repairs.remove(0));
    for repair in repairs.into_iter().rev() {
        repair(fleet);
    }
    journal.record_event("healed", json!(null));
    let healed = std::time::Instant::now();
    // Answers are incomplete until a dead node is removed, so its removal comes before the wait for
    // recovery. A node that is being drained still answers, so its removal can finish afterwards.
    if let Some(remove) = removal.take_if(|_| faults[0] == Fault::Death) {
        remove(fleet);
    }
    let recovery_seconds = fleet.await_recovery(healed);
    if let Some(await_drain) = removal {
        await_drain(fleet);
    }
    if faults[0].changes_members() {
        fleet.wait_until_settled();
    }
    let_clients_work(60);
    let usage = std::array::from_fn(|host| fleet.resource_usage(host));
    journal.record_event("recovered", json!([recovery_seconds, usage]));
    FaultRoundMeasurements { recovery_seconds, resource_usage_by_node: usage }
}

/// Asserts that no node leaks memory, descriptors or threads. A leak shows as a median that rises
/// by more than noise from each third of the run to the next. In a long run the buffers have filled
/// by the middle third, so only a small rise is allowed after it.
fn assert_no_leaks(rounds: &[FaultRoundMeasurements], is_long: bool) {
    for host in 0..NEVER_KILLED_NODE_COUNT {
        for (index, resource) in ["private KiB", "descriptors", "threads"].into_iter().enumerate() {
            let [first, middle, last] = [0, 1, 2].map(|third| {
                let rounds = &rounds[third * rounds.len() / 3..(third + 1) * rounds.len() / 3];
                let mut values = Vec::from_iter(
                    rounds.iter().map(|round| round.resource_usage_by_node[host][index]),
                );
                values.sort();
                values[values.len() / 2]
            });
            println!("n{host}, {resource}: {first}, {middle}, {last}");
            let is_memory = index == 0;
            let jitter = if is_memory { first / 10 } else { 2 };
            assert!(
                middle <= first + jitter || last <= middle + jitter,
                "{resource} grow on n{host}"
            );
            let allowed_rise = if is_memory { middle / 20 } else { 2 };
            assert!(
                !is_long || last <= middle + allowed_rise,
                "{resource} do not level off on n{host}"
            );
        }
    }
}
