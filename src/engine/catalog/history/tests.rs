use std::cell::Cell;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

thread_local! {
    static CLOCKS: Cell<Reading> =
        Cell::new(Reading { wall: SystemTime::UNIX_EPOCH + 20_000 * DAY, since_boot: DAY });
}

fn wait(length: Duration) {
    let Reading { wall, since_boot } = CLOCKS.get();
    CLOCKS.set(Reading { wall: wall + length, since_boot: since_boot + length });
}

fn set_clock(step: Step) {
    let reading = CLOCKS.get();
    CLOCKS.set(Reading { wall: step.apply(reading.wall), ..reading });
}

fn open(dir: &TempDir) -> History {
    let mut history =
        History::open_with_clock(dir.path(), b"/", Clock::new(|| CLOCKS.get())).unwrap();
    history.journal.begins.get_or_insert(CLOCKS.get().wall);
    history
}

/// Records a growth of so many bytes, which was looked for from `from` until now.
fn grow(history: &mut History, bytes: i64, from: SystemTime) {
    let mut changes = Changes::default();
    changes.add(b"", What::Usage { uid: 0, gid: 0, ext: Box::default() }, [bytes, bytes, 0]);
    history.add(changes, from, CLOCKS.get().wall);
}

fn grown_within(history: &mut History, period: Duration) -> i64 {
    let since = history.now() - period;
    let epochs = history.journal.epochs.iter().filter(|epoch| epoch.to > since);
    epochs.flat_map(|epoch| epoch.changes.cells()).map(|(_, _, amounts)| amounts[0]).sum()
}

#[test]
fn changes_keep_their_age_however_the_clock_is_set() {
    let steps = [Step::Back(DAY), Step::Forward(DAY), Step::Back(HOUR), Step::Forward(1000 * DAY)];
    for seed in 0..20 {
        let mut rng = StdRng::seed_from_u64(seed);
        let dir = TempDir::new().unwrap();
        let mut history = open(&dir);
        let began = CLOCKS.get().since_boot;
        // When each byte was added, by the clock that is never set.
        let mut added = Vec::new();
        for _ in 0..100 {
            wait(rng.random_range(1..120) * MINUTE);
            let last_look = CLOCKS.get().wall;
            if rng.random_ratio(1, 10) {
                set_clock(steps[rng.random_range(0..steps.len())]);
            }
            wait(Duration::from_secs(5));
            grow(&mut history, 1, last_look);
            added.push(CLOCKS.get().since_boot);

            let now = CLOCKS.get().since_boot;
            let truth = |period| added.iter().filter(|&&time| now - time < period).count() as i64;
            for period in [MINUTE, HOUR, 5 * HOUR, DAY, 30 * DAY] {
                // An epoch that straddles the start counts whole, and is under an eighth of its age.
                let allowed = truth(period)..=truth(period + period / GRAIN);
                let counted = grown_within(&mut history, period);
                assert!(allowed.contains(&counted), "seed {seed}: {counted} in {period:?}");
            }
            assert_eq!(history.length(), now - began);
        }
    }
}

#[test]
fn a_clock_that_was_set_back_during_a_stop_leaves_no_change_in_the_future() {
    let dir = TempDir::new().unwrap();
    let mut history = open(&dir);
    for bytes in [100, 10] {
        wait(5 * HOUR);
        grow(&mut history, bytes, CLOCKS.get().wall);
    }
    let stopped = CLOCKS.get().wall;
    history.save();

    set_clock(Step::Back(DAY));
    let mut history = open(&dir);
    wait(2 * HOUR);
    grow(&mut history, 1, stopped);

    let grown = [HOUR, 3 * HOUR, 8 * HOUR].map(|period| grown_within(&mut history, period));
    assert_eq!(grown, [1, 11, 111]);
    assert_eq!(history.length(), 12 * HOUR);
}
