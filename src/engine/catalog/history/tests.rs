//! Tests the growth history on a fake clock that can be set back and forward.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;

use super::journal::AGE_TO_EPOCH_LENGTH_RATIO;
use super::*;
use crate::base::clock::ClockStep;
use crate::testing::seeded_proptest_config;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

thread_local! {
    static FAKE_CLOCKS: Cell<ClockReading> =
        Cell::new(ClockReading { wall: SystemTime::UNIX_EPOCH + 20_000 * DAY, since_boot: DAY });
}

fn pass_time(duration: Duration) {
    let ClockReading { wall, since_boot } = FAKE_CLOCKS.get();
    FAKE_CLOCKS.set(ClockReading { wall: wall + duration, since_boot: since_boot + duration });
}

fn set_wall_clock(step: ClockStep) {
    let reading = FAKE_CLOCKS.get();
    FAKE_CLOCKS.set(ClockReading { wall: step.shift_time(reading.wall), ..reading });
}

fn open_history(dir: &TempDir) -> GrowthHistory {
    let clock = StepDetectingClock::new(|| FAKE_CLOCKS.get());
    let mut history = GrowthHistory::open_with_clock(dir.path(), b"/", clock).unwrap();
    history.journal.complete_since.get_or_insert(FAKE_CLOCKS.get().wall);
    history
}

/// Records that the root has grown by `bytes` at some time between `from` and the present.
fn record_growth(history: &mut GrowthHistory, bytes: i64, from: SystemTime) {
    let group = UsageSumKey::Entries { uid: 0, gid: 0, ext: Box::default() };
    let delta = UsageDelta { allocated_bytes: bytes, apparent_bytes: bytes, file_count: 0 };
    let mut changes = UsageChanges::default();
    changes.add_to_usage_sum(b"", group, delta);
    history.record_changes(changes, from, FAKE_CLOCKS.get().wall);
}

fn bytes_grown_within(history: &mut GrowthHistory, period: Duration) -> i64 {
    let since = history.now() - period;
    let epochs = history.journal.epochs.iter().filter(|epoch| epoch.end_time > since);
    let cells = epochs.flat_map(|epoch| epoch.usage_changes.usage_sums());
    cells.map(|(_, (_, delta))| delta.allocated_bytes).sum()
}

fn occasional_clock_step() -> impl Strategy<Value = Option<ClockStep>> {
    let steps = vec![
        ClockStep::Back(DAY),
        ClockStep::Forward(DAY),
        ClockStep::Back(HOUR),
        ClockStep::Forward(1000 * DAY),
    ];
    prop::option::weighted(0.1, prop::sample::select(steps))
}

proptest! {
    #![proptest_config(seeded_proptest_config(20))]

    #[test]
    fn changes_keep_their_age_however_the_clock_is_set(
        rounds in vec((1..120_u32, occasional_clock_step()), 100..200),
    ) {
        let dir = TempDir::new().unwrap();
        let mut history = open_history(&dir);
        let began = FAKE_CLOCKS.get().since_boot;
        // Each round adds one byte. Its true time is taken from the boot clock, which is never set.
        let mut growth_times = Vec::new();
        for (idle_minutes, clock_step) in rounds {
            pass_time(idle_minutes * MINUTE);
            let last_checked = FAKE_CLOCKS.get().wall;
            if let Some(step) = clock_step {
                set_wall_clock(step);
            }
            pass_time(Duration::from_secs(5));
            record_growth(&mut history, 1, last_checked);
            let now = FAKE_CLOCKS.get().since_boot;
            growth_times.push(now);

            let true_growth =
                |period| growth_times.iter().filter(|&&time| now - time < period).count() as i64;
            for period in [MINUTE, HOUR, 5 * HOUR, DAY, 30 * DAY] {
                // An epoch that straddles the start of the period counts in full, and its length is
                // less than an eighth of its age.
                let longest_period = period + period / AGE_TO_EPOCH_LENGTH_RATIO;
                let allowed = true_growth(period)..=true_growth(longest_period);
                let counted = bytes_grown_within(&mut history, period);
                prop_assert!(allowed.contains(&counted), "{} in {:?}", counted, period);
            }
            prop_assert_eq!(history.covered_duration(), now - began);
        }
    }
}

#[test]
fn a_clock_that_was_set_back_during_a_stop_leaves_no_change_in_the_future() {
    let dir = TempDir::new().unwrap();
    let mut history = open_history(&dir);
    for bytes in [100, 10] {
        pass_time(5 * HOUR);
        record_growth(&mut history, bytes, FAKE_CLOCKS.get().wall);
    }
    let stopped = FAKE_CLOCKS.get().wall;
    history.save_if_changed();

    set_wall_clock(ClockStep::Back(DAY));
    let mut history = open_history(&dir);
    pass_time(2 * HOUR);
    record_growth(&mut history, 1, stopped);

    let grown = [HOUR, 3 * HOUR, 8 * HOUR].map(|period| bytes_grown_within(&mut history, period));
    assert_eq!(grown, [1, 11, 111]);
    assert_eq!(history.covered_duration(), 12 * HOUR);
}
