//! Tests the forecast on generated histories, whose true rate of growth is known.
//!
//! Values are in days of growth, so a steady fill has the rate 1. `GLANCE_FORECAST_SEEDS=1000` runs more
//! histories of each kind, and `--nocapture` shows how they fared.

use std::f64::consts::TAU;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::time_series::{DAY, HOUR};
use super::{Point, growth_per_day};

/// One ingredient of a history: a function from the time in days to the amount that it adds.
type Component = Box<dyn FnMut(f64) -> f64>;

/// Builds one random history. Its ingredients are added up.
struct HistoryBuilder {
    random: StdRng,
    days: f64,
    components: Vec<Component>,
    /// The periods in which the node was not running, in days.
    gaps: Vec<(f64, f64)>,
}

impl HistoryBuilder {
    fn lasting(&mut self, min_days: f64, max_days: f64) -> &mut Self {
        self.days = self.random.random_range(min_days..max_days);
        self
    }

    fn add(&mut self, component: impl FnMut(f64) -> f64 + 'static) -> &mut Self {
        self.components.push(Box::new(component));
        self
    }

    /// Returns an amount from `min` to `max` whose logarithm is uniform.
    fn amount(&mut self, min: f64, max: f64) -> f64 {
        self.random.random_range(min.ln()..max.ln()).exp()
    }

    fn steady(&mut self) -> &mut Self {
        self.add(|day| day)
    }

    fn steady_for_last(&mut self, min_days: f64, max_days: f64) -> &mut Self {
        let start = self.days - self.random.random_range(min_days..max_days);
        self.add(move |day| (day - start).max(0.0))
    }

    fn noise(&mut self, max_deviation: f64) -> &mut Self {
        let deviation = self.amount(max_deviation / 30.0, max_deviation);
        let mut random = StdRng::seed_from_u64(self.random.random());
        self.add(move |_| deviation * normal(&mut random))
    }

    /// Adds noise that accumulates, with this standard deviation after a day.
    fn random_walk(&mut self, deviation: f64) -> &mut Self {
        let mut random = StdRng::seed_from_u64(self.random.random());
        let mut level = 0.0;
        let mut last_day = 0.0;
        self.add(move |day| {
            level += deviation * (day - last_day).sqrt() * normal(&mut random);
            last_day = day;
            level
        })
    }

    /// Adds a sine wave, a sawtooth, or a fill that stays a while before it is emptied. Each turn
    /// starts up to half an hour early or late.
    fn cycle(&mut self, period_days: f64, max_height: f64) -> &mut Self {
        let height = self.amount(max_height / 30.0, max_height);
        let offset = self.random.random_range(0.0..period_days);
        let fill_share = self.random.random_range(0.05..0.7);
        let shape = self.random.random_range(0..3);
        let delays: Vec<f64> = (0..64).map(|_| self.random.random_range(-0.02..0.02)).collect();
        self.add(move |day| {
            let turn = (day + offset) / period_days;
            let phase = (turn + delays[turn.round() as usize] / period_days).rem_euclid(1.0);
            match shape {
                0 => height * (phase * TAU).sin() / 2.0,
                1 => height * phase,
                _ if phase < 0.8 => height * (phase / fill_share).min(1.0),
                _ => 0.0,
            }
        })
    }

    fn sawtooth(&mut self, min_days: f64, max_days: f64) -> &mut Self {
        let period = self.random.random_range(min_days..max_days);
        self.add(move |day| day % period)
    }

    /// Adds a backup every few days, which takes up to four hours and is never deleted.
    fn backups(&mut self, min_interval_days: u32, max_interval_days: u32) -> &mut Self {
        let interval = f64::from(self.random.random_range(min_interval_days..=max_interval_days));
        let offset = self.random.random_range(0.0..interval);
        let length = self.random.random_range(0.001..4.0 / 24.0);
        self.add(move |day| {
            let turn = (day + offset) / interval;
            interval * (turn.floor() + (turn.fract() * interval / length).min(1.0))
        })
    }

    /// Adds a deletion of this size on each of these days.
    fn deletions(&mut self, size: f64, days: [f64; 2]) -> &mut Self {
        self.add(move |day| -size * days.iter().filter(|&&start| day > start).count() as f64)
    }

    /// Adds copies, or deletions if `sign` is negative, each of which takes up to four hours.
    fn one_offs(&mut self, max_count: u32, sign: f64) -> &mut Self {
        for _ in 0..self.random.random_range(1..=max_count) {
            let start = self.random.random_range(0.0..self.days);
            let length = self.random.random_range(0.001..4.0 / 24.0);
            let size = sign * self.amount(1.0, 100.0);
            self.add(move |day| size * ((day - start) / length).clamp(0.0, 1.0));
        }
        self
    }

    /// Adds about one file a day that is deleted again within four hours.
    fn bursts(&mut self) -> &mut Self {
        for _ in 0..self.days as usize {
            let start = self.random.random_range(0.0..self.days);
            let end = start + self.random.random_range(0.01..4.0 / 24.0);
            let size = self.amount(1.0, 100.0);
            self.add(move |day| if (start..end).contains(&day) { size } else { 0.0 });
        }
        self
    }

    fn with_gaps(&mut self) -> &mut Self {
        for _ in 0..3 {
            let start = self.random.random_range(1.0..self.days - 4.0);
            let length = self.amount(0.05, 3.0);
            self.gaps.push((start, start + length));
        }
        self
    }

    /// Returns the history as a node keeps it: hourly, and every ten minutes in its last three days.
    fn build(mut self) -> Vec<Point> {
        let start = self.random.random_range(0..1_000_000) * HOUR;
        let mut points = Vec::new();
        for second in (0..(self.days * DAY as f64) as i64).step_by(600) {
            let day = second as f64 / DAY as f64;
            let is_kept = second % HOUR == 0 || day > self.days - 3.0;
            if is_kept && !self.gaps.iter().any(|(start, end)| (start..end).contains(&&day)) {
                let sum: f64 = self.components.iter_mut().map(|component| component(day)).sum();
                points.push(Point { time: start + second, value: 1000.0 + sum });
            }
        }
        points
    }
}

/// Returns a roughly normal number with the standard deviation 1.
fn normal(random: &mut StdRng) -> f64 {
    (0..3).map(|_| random.random_range(-1.0..1.0)).sum()
}

/// A name for a kind of history, and a function that adds its ingredients.
type HistoryKind = (&'static str, fn(&mut HistoryBuilder) -> &mut HistoryBuilder);

/// Asserts that at most this share of the histories of each kind gets a forecast that `is_right`
/// refuses.
fn check(kinds: &[HistoryKind], allowed_share: f64, is_right: fn(Option<f64>) -> bool) {
    let seeds: u64 =
        std::env::var("GLANCE_FORECAST_SEEDS").map_or(100, |count| count.parse().unwrap());
    let mut failures = Vec::new();
    for (name, add_ingredients) in kinds {
        let mut wrong = Vec::new();
        for seed in 0..seeds {
            let random = StdRng::seed_from_u64(seed);
            let mut builder =
                HistoryBuilder { random, days: 0.0, components: Vec::new(), gaps: Vec::new() };
            add_ingredients(&mut builder);
            let rate = growth_per_day(&builder.build());
            if !is_right(rate) {
                wrong.push((seed, rate));
            }
        }
        let without_forecast = wrong.iter().filter(|(_, rate)| rate.is_none()).count();
        println!("{name}: {} of {seeds} wrong, {without_forecast} by having none", wrong.len());
        if wrong.len() as f64 > seeds as f64 * allowed_share {
            wrong.truncate(10);
            failures.push(format!("{name}: {wrong:.2?}"));
        }
    }
    assert!(failures.is_empty(), "these seeds gave these rates: {failures:#?}");
}

fn is_within_a_tenth(rate: Option<f64>) -> bool {
    rate.is_some_and(|rate| (rate - 1.0).abs() <= 0.1)
}

#[test]
fn a_steady_fill_is_forecast_within_a_tenth() {
    let kinds: &[HistoryKind] = &[
        ("steady", |history| history.lasting(1.1, 40.0).steady()),
        ("steady, briefly", |history| history.lasting(1.1, 5.0).steady().noise(0.015)),
        ("steady with noise", |history| history.lasting(7.0, 40.0).steady().noise(0.5)),
        ("steady at a varying rate", |history| {
            history.lasting(8.0, 40.0).steady().random_walk(0.07)
        }),
        ("a backup each night", |history| history.lasting(5.0, 40.0).add(f64::floor)),
        ("a backup every 2 to 9 days", |history| {
            history.lasting(30.0, 40.0).backups(2, 9).noise(0.03)
        }),
        ("steady after two clean-ups", |history| {
            let deleted = history.lasting(27.0, 36.0).deletions(5.0, [10.0, 22.0]);
            deleted.steady_for_last(0.3, 4.0).noise(0.003)
        }),
        ("steady between two clean-ups", |history| {
            history.lasting(24.0, 40.0).steady().deletions(20.0, [10.0, 20.0]).noise(0.03)
        }),
        ("no longer emptied", |history| {
            history.lasting(27.5, 35.0).steady().deletions(8.0, [8.0, 16.0]).noise(0.03)
        }),
        ("on working days only", |history| {
            history
                .lasting(15.0, 40.0)
                .add(|day| (day / 7.0).floor() * 7.0 + (day % 7.0).min(5.0) * 1.4)
        }),
        ("steady with gaps", |history| history.lasting(14.0, 40.0).steady().noise(0.1).with_gaps()),
        ("steady for some hours", |history| {
            history.lasting(2.0, 40.0).steady_for_last(0.26, 1.0).noise(0.003)
        }),
        ("steady for some days", |history| {
            history.lasting(20.0, 40.0).steady_for_last(1.0, 20.0).noise(0.003)
        }),
    ];

    check(kinds, 0.0, is_within_a_tenth);
}

#[test]
fn a_steady_fill_is_nearly_always_found_beneath_cycles_and_one_off_changes() {
    let kinds: &[HistoryKind] = &[
        ("with a daily cycle", |history| {
            history.lasting(8.0, 40.0).steady().cycle(1.0, 10.0).noise(0.1)
        }),
        ("with a weekly cycle", |history| {
            history.lasting(21.0, 40.0).steady().cycle(7.0, 20.0).noise(0.1)
        }),
        ("with copies", |history| history.lasting(14.0, 40.0).steady().one_offs(3, 1.0).noise(0.1)),
        ("with a deletion", |history| {
            history.lasting(16.0, 40.0).steady().one_offs(1, -1.0).noise(0.1)
        }),
        ("with bursts", |history| history.lasting(14.0, 40.0).steady().bursts().noise(0.1)),
    ];

    check(kinds, 0.03, is_within_a_tenth);
}

#[test]
fn what_is_not_filling_gets_no_forecast() {
    let kinds: &[HistoryKind] = &[
        ("constant", |history| history.lasting(0.0, 40.0)),
        ("emptying", |history| history.lasting(0.1, 40.0).add(|day| -day).noise(1.0)),
        ("too short to tell", |history| history.lasting(0.1, 1.0).steady()),
        ("stopped three days ago", |history| {
            let stop = history.lasting(5.0, 40.0).days - 2.9;
            history.add(move |day| day.min(stop)).noise(0.01)
        }),
        ("a backup every few days that replaces the last", |history| {
            let interval = f64::from(history.random.random_range(2..10_u32));
            let old_and_new = move |day: f64| if day % interval < 0.2 { 20.0 } else { 10.0 };
            history.lasting(10.0, 40.0).add(old_and_new).noise(0.03)
        }),
        ("a daily cycle", |history| history.lasting(0.1, 40.0).cycle(1.0, 30.0).noise(0.1)),
        ("a weekly cycle", |history| history.lasting(8.0, 40.0).cycle(7.0, 30.0).noise(0.1)),
        ("one copy", |history| history.lasting(0.1, 40.0).one_offs(1, 1.0).noise(0.1)),
        ("copies and deletions", |history| {
            history.lasting(7.0, 40.0).one_offs(3, 1.0).one_offs(3, -1.0)
        }),
        ("bursts", |history| history.lasting(0.1, 40.0).bursts().noise(0.1)),
    ];

    check(kinds, 0.0, |rate| rate.is_none());
}

#[test]
fn chance_is_seldom_taken_for_growth() {
    let kinds: &[HistoryKind] = &[
        ("noise", |history| history.lasting(0.1, 40.0).noise(1.0)),
        ("a random walk", |history| history.lasting(0.1, 40.0).random_walk(1.0)),
        ("emptied every 2 to 14 days", |history| {
            history.lasting(30.0, 40.0).sawtooth(2.0, 14.0).noise(0.01)
        }),
        ("copies", |history| history.lasting(7.0, 40.0).one_offs(5, 1.0).noise(0.1)),
        ("backups that have stopped", |history| {
            history.lasting(26.0, 40.0).add(|day| (day.min(20.0) / 4.0).floor() * 4.0).noise(0.03)
        }),
        ("a copy and cycles", |history| {
            history
                .lasting(15.0, 40.0)
                .cycle(1.0, 10.0)
                .cycle(7.0, 30.0)
                .one_offs(1, 1.0)
                .noise(0.1)
        }),
        ("both cycles, with gaps", |history| {
            history.lasting(15.0, 40.0).cycle(1.0, 10.0).cycle(7.0, 30.0).noise(0.1).with_gaps()
        }),
    ];

    check(kinds, 0.02, |rate| rate.is_none());
}
