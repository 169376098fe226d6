//! Seven real nodes under faults, while files change and clients ask, put and get.
//!
//! By default each kind of fault strikes once. `GLANCE_SOAK_MINUTES` keeps them coming, and
//! `GLANCE_SOAK_SEED` picks them. Every operation goes to `target/tmp/soak.jsonl`.

mod faults;
mod files;
mod fleet;
mod journal;
mod network;
mod objects;

use rand::rngs::Xoshiro256PlusPlus as Dice;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::mounts::{Mount, private};
use crate::support::*;
use faults::Fault;
use fleet::Fleet;
use journal::{Journal, Shift};

const NODES: usize = 7;
/// The first so many are never removed.
const FOUNDERS: usize = 5;
/// The first so many are never killed either, so that a leak would show.
const SURVIVORS: usize = 2;
/// How many seconds a round's faults last: less and more than a node's patience, a summary's lease, and
/// the minute after which a silent node is forgotten.
const LENGTHS: [f64; 16] = [0., 1., 2., 2., 3., 4., 5., 5., 7., 9., 11., 12., 15., 20., 30., 70.];

fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(0, |value| value.parse().expect(name))
}

#[test]
fn a_fleet_under_faults_loses_nothing_and_gives_no_wrong_answer() {
    let (seed, minutes) = (setting("GLANCE_SOAK_SEED"), setting("GLANCE_SOAK_MINUTES"));
    let dice = |stream: u64| Dice::seed_from_u64(seed << 8 | stream);
    let tree = private(&[]);
    let _all = Mount::tmpfs(&tree.mkdir("all"));
    let journal = &Journal::new(concat!(env!("CARGO_TARGET_TMPDIR"), "/soak.jsonl"));
    let (mut fleet, history) = (Fleet::new(journal, &tree), &files::History::default());
    (0..NODES).for_each(|_| fleet.join());
    fleet.nodes.values().for_each(|node| node.await_up(NODES));
    let (mut changes, founders) = (dice(0), &Vec::from_iter((0..FOUNDERS).map(fleet::name)));
    (0..100).for_each(|_| history.change(journal, &tree, &mut changes));
    let mut writers = [1, 2].map(|it| objects::Writer::new(journal, &format!("w{it}"), dice(it)));

    let rounds = std::thread::scope(|scope| {
        let _shift = Shift(journal);
        keep(scope, journal, || history.change(journal, &tree, &mut changes));
        for writer in &mut writers {
            keep(scope, journal, || writer.step());
        }
        for mut dice in [3, 4].map(dice) {
            keep(scope, journal, move || history.ask(journal, founders, &mut dice));
        }
        let (mut dice, mut rounds) = (dice(5), Vec::new());
        let mut script = first_rounds(&mut dice);
        while journal.goes_on() && (!script.is_empty() || journal.now() < 60.0 * minutes as f64) {
            let seconds = if script.is_empty() { *LENGTHS.choose(&mut dice).unwrap() } else { 5.0 };
            let faults = script.pop().unwrap_or_else(|| any_round(&mut dice));
            rounds.push(round(&mut fleet, &faults, seconds, &mut dice));
        }
        rounds
    });

    fleet.settle();
    writers.iter_mut().for_each(objects::Writer::read_all);
    let slowest = rounds.iter().map(|it| it.recovery).fold(0.0, f64::max);
    let (counts, seconds) = (journal.counts.lock().clone(), journal.now());
    println!("seed {seed}, {seconds:.0} s, complete again within {slowest:.1} s: {counts:#?}");
    assert_eq!(*journal.violations.lock(), [""; 0]);
    for kind in ["query complete", "query partial", "put done", "get done"] {
        assert!(counts.contains_key(kind), "there was no {kind}");
    }
    fleet.nodes[&0].run(&["store", "check"]).exiting(0);
    fleet.hosts().into_iter().for_each(|host| fleet.discard(host));
    if minutes >= 10 {
        assert_no_growth(&rounds, minutes >= 60);
    }
}

fn keep<'a>(
    scope: &'a std::thread::Scope<'a, '_>,
    journal: &'a Journal,
    mut step: impl FnMut() + Send + 'a,
) {
    scope.spawn(move || {
        while journal.goes_on() {
            step();
        }
    });
}

/// Every fault once, in twos.
fn first_rounds(dice: &mut Dice) -> Vec<Vec<Fault>> {
    let (of_members, mut others): (Vec<_>, Vec<_>) =
        faults::ALL.into_iter().partition(|it| it.changes_members());
    others.shuffle(dice);
    let mut rounds =
        Vec::from_iter(of_members.into_iter().map(|it| vec![it, others.pop().unwrap()]));
    rounds.extend(others.chunks(2).map(Vec::from));
    rounds
}

fn any_round(dice: &mut Dice) -> Vec<Fault> {
    let mut faults = Vec::from_iter((0..3).map(|_| *faults::ALL.choose(dice).unwrap()));
    faults.truncate(dice.random_range(1..=3));
    let later = faults.split_off(1);
    faults.extend(later.into_iter().filter(|it| !it.changes_members()));
    faults
}

struct Round {
    /// Seconds from the last cure until answers were complete.
    recovery: f64,
    holdings: [[usize; 3]; SURVIVORS],
}

fn round(fleet: &mut Fleet, faults: &[Fault], seconds: f64, dice: &mut Dice) -> Round {
    let (journal, mut struck, mut cures) = (fleet.journal, Vec::new(), Vec::new());
    let let_clients_work = |operations| {
        let target = journal.operations() + operations;
        eventually("clients have worked", || {
            (journal.operations() >= target || !journal.goes_on()).then_some(())
        });
    };
    let partial_answers = journal.count("query partial");
    for fault in faults {
        cures.push(fault.inflict(fleet, &mut struck, dice));
        let_clients_work(dice.random_range(0..30));
    }
    let end = journal.now() + seconds;
    while journal.now() < end && journal.goes_on() {}
    if seconds >= 5.0 && faults.iter().any(|it| it.cuts_off()) {
        eventually("an answer has missed a node", || {
            (journal.count("query partial") > partial_answers || !journal.goes_on()).then_some(())
        });
    }
    let mut removal = faults[0].changes_members().then(|| cures.remove(0));
    cures.into_iter().rev().for_each(|cure| cure(fleet));
    journal.record("healed", json!(null));
    let healed = std::time::Instant::now();
    // Answers miss a dead node until it is removed. One that is being drained still gives its part.
    removal.take_if(|_| faults[0] == Fault::Death).into_iter().for_each(|remove| remove(fleet));
    let recovery = fleet.await_recovery(healed);
    removal.into_iter().for_each(|await_drain| await_drain(fleet));
    if faults[0].changes_members() {
        fleet.settle();
    }
    let_clients_work(60);
    let holdings = std::array::from_fn(|host| fleet.holdings(host));
    journal.record("recovered", json!([recovery, holdings]));
    Round { recovery, holdings }
}

/// Growth is steady if the median rises by more than noise from each third of the run to the next.
/// In a long run the buffers have filled by the middle third, so little is allowed after it.
fn assert_no_growth(rounds: &[Round], is_long: bool) {
    for host in 0..SURVIVORS {
        for (at, what) in ["private KiB", "descriptors", "threads"].into_iter().enumerate() {
            let [first, middle, last] = [0, 1, 2].map(|third| {
                let rounds = &rounds[third * rounds.len() / 3..(third + 1) * rounds.len() / 3];
                let mut values = Vec::from_iter(rounds.iter().map(|it| it.holdings[host][at]));
                values.sort();
                values[values.len() / 2]
            });
            println!("n{host}, {what}: {first}, {middle}, {last}");
            let noise = if at == 0 { first / 10 } else { 2 };
            assert!(middle <= first + noise || last <= middle + noise, "{what} grow on n{host}");
            let little = if at == 0 { middle / 20 } else { 2 };
            assert!(!is_long || last <= middle + little, "{what} do not level off on n{host}");
        }
    }
}
