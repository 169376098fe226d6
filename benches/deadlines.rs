//! Measures how accurate estimates are under a time limit on a real file system, and how much the
//! live display slows a query.
//!
//! Run it with `cargo bench --bench deadlines -- DIR [--cold]`.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::Instant;

use measure::{Cache, installed_command, median, median_times, time_command, without_stderr};
use support::{Run, glance, on_terminal};

const SUM: &str = "SELECT SUM(size) FROM files";

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    for dir in &dirs {
        println!("{dir}");
        if has("--cold") {
            within_a_twentieth(dir, Cache::Cold, 5);
        } else {
            within_a_twentieth(dir, Cache::Warm, 15);
            live_display(dir, if has("--quick") { 1 } else { 9 });
        }
    }
}

fn within_a_twentieth(dir: &str, cache: Cache, seeds: u64) {
    let ask = |flags: &[&str]| {
        Run::of(glance(&["query", SUM, dir, "--local", "--json"]).args(flags)).json()
    };
    let truth = ask(&[])["rows"][0][0].as_f64().unwrap();
    cache.prepare();
    let du = time_command(&mut installed_command(&["du"], &["-xs", dir]));
    let (limit, mut errors, mut held, mut longest) = (du / 20.0, Vec::new(), 0, 0.0_f64);
    for seed in 0..seeds {
        cache.prepare();
        let began = Instant::now();
        let answer = ask(&[&format!("--timeout={limit:.3}s"), &format!("--seed={seed}")]);
        longest = longest.max(began.elapsed().as_secs_f64());
        errors.push((answer["rows"][0][0].as_f64().unwrap_or(0.0) / truth - 1.0).abs());
        let end = |at: usize| answer["intervals"][0][0][at].as_f64();
        held += usize::from(
            end(0).is_none_or(|low| low <= truth) && end(1).is_none_or(|high| high >= truth),
        );
    }
    println!(
        "  du takes {du:.2} s. With --timeout {limit:.3}s the longest run took {longest:.3} s, the median \
         error was {:.1}%, and {held} of {seeds} intervals held",
        100.0 * median(errors)
    );
}

fn live_display(dir: &str, rounds: usize) {
    for question in [&["du"][..], &["query", SUM], &["query", "SELECT COUNT(*) FROM files"]] {
        let [plain, mut watched] =
            [(); 2].map(|()| glance(&[question, &["--local", dir]].concat()));
        let mut screen = on_terminal(&mut watched);
        std::thread::spawn(move || std::io::copy(&mut screen, &mut std::io::sink()));
        let [plain, watched] = median_times([without_stderr(plain), watched], Cache::Warm, rounds);
        println!(
            "  {}: {plain:.3} s, and {:.2} times that on a terminal",
            question.join(" "),
            watched / plain
        );
    }
}
