//! Measures how accurate estimates are under a time limit on a real file system, and how much the
//! live display slows a query.
//!
//! Run it with `cargo bench --bench deadlines -- DIR [--cold]`.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::Instant;

use measure::{
    PageCacheState, command_for_first_installed, median, median_seconds_per_command, time_command,
    without_stderr,
};
use support::{CommandOutput, attach_terminal, glance};

const SUM_SQL: &str = "SELECT SUM(size) FROM files";

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let has_flag = |flag: &str| flags.iter().any(|given| given == flag);
    for dir in &dirs {
        println!("{dir}");
        if has_flag("--cold") {
            measure_error_under_time_limit(dir, PageCacheState::Cold, 5);
        } else {
            measure_error_under_time_limit(dir, PageCacheState::Warm, 15);
            measure_live_display_overhead(dir, if has_flag("--quick") { 1 } else { 9 });
        }
    }
}

/// Measures the error of an estimate whose time limit is a twentieth of the time that `du` takes.
fn measure_error_under_time_limit(dir: &str, cache: PageCacheState, seeds: u64) {
    let run_query = |flags: &[&str]| {
        CommandOutput::of(glance(&["query", SUM_SQL, dir, "--local", "--json"]).args(flags)).json()
    };
    let truth = run_query(&[])["rows"][0][0].as_f64().unwrap();
    cache.drop_caches_if_cold();
    let du = time_command(&mut command_for_first_installed(&["du"], &["-xs", dir]));
    let limit = du / 20.0;
    let mut errors = Vec::new();
    let mut held = 0;
    let mut longest = 0.0_f64;
    for seed in 0..seeds {
        cache.drop_caches_if_cold();
        let started_at = Instant::now();
        let answer = run_query(&[&format!("--timeout={limit:.3}s"), &format!("--seed={seed}")]);
        longest = longest.max(started_at.elapsed().as_secs_f64());
        errors.push((answer["rows"][0][0].as_f64().unwrap_or(0.0) / truth - 1.0).abs());
        let low = answer["intervals"][0][0][0].as_f64();
        let high = answer["intervals"][0][0][1].as_f64();
        held += usize::from(
            low.is_none_or(|low| low <= truth) && high.is_none_or(|high| high >= truth),
        );
    }
    println!(
        "  du takes {du:.2} s. With --timeout {limit:.3}s the longest run took {longest:.3} s, the median \
         error was {:.1}%, and {held} of {seeds} intervals held",
        100.0 * median(errors)
    );
}

/// Compares the time of each query with and without the running estimate on a terminal.
fn measure_live_display_overhead(dir: &str, rounds: usize) {
    for query in [&["du"][..], &["query", SUM_SQL], &["query", "SELECT COUNT(*) FROM files"]] {
        let args = [query, &["--local", dir]].concat();
        let plain = glance(&args);
        let mut watched = glance(&args);
        let mut screen = attach_terminal(&mut watched);
        std::thread::spawn(move || std::io::copy(&mut screen, &mut std::io::sink()));
        let [plain, watched] = median_seconds_per_command(
            [without_stderr(plain), watched],
            PageCacheState::Warm,
            rounds,
        );
        println!(
            "  {}: {plain:.3} s, and {:.2} times that on a terminal",
            query.join(" "),
            watched / plain
        );
    }
}
