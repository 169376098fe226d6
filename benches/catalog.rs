//! The catalog beside its peers: `cargo bench --bench catalog -- DIR [--word=RARE] [--sample]`.
//!
//! `--sample` instead makes a sparse copy of DIR, changes that, and samples the difference.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::{Duration, Instant};

use measure::{
    Cache, installed_command, median, median_times, process_memory_mib, time_command,
    without_stderr,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use support::{FRONTS, Files, Node, Setup, find};

const GROUPED: &str = "SELECT ext, SUM(size) FROM files WHERE size > '4 KiB' GROUP BY ext";
const IDLE: Duration = Duration::from_secs(20);

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    let word = flags.iter().find_map(|flag| flag.strip_prefix("--word=")).unwrap_or("zswap");
    for dir in &dirs {
        println!("{dir}");
        if flags.iter().any(|flag| flag == "--sample") { sample(dir) } else { speeds(dir, word) }
    }
}

fn speeds(dir: &str, word: &str) {
    let scratch = Files::new(&[]);
    let database = scratch.at("plocate.db");
    // The first run fills the cache. Where runs are short there is time for more.
    let rounds =
        if time_command(&mut installed_command(&["du"], &["-xs", dir])) < 8.0 { 3 } else { 1 };
    let warm = |mut command| median((0..rounds).map(|_| time_command(&mut command)).collect());
    let du = warm(installed_command(&["du"], &["-xs", dir]));
    let flags =
        ["-l", "0", "--prunepaths=", "--prunefs=", "--prunenames=", "-o", &database, "-U", dir];
    let updatedb = time_command(&mut installed_command(&["updatedb.plocate", "updatedb"], &flags));

    let began = Instant::now();
    let disk = format!("{},bandwidth=100MB", scratch.mkdir("disk"));
    let node = Setup::new("bench", &[dir]).with(&FRONTS).with(&["--disk", &disk]).start();
    while node.status("files")[0].is_null() {
        std::thread::sleep(Duration::from_millis(40));
    }
    let crawl = began.elapsed().as_secs_f64();
    node.run(&["status", "--wait", "1h"]).exiting(0);
    println!(
        "  first crawl: {crawl:.2} s, {:.2} times as fast as updatedb ({updatedb:.2} s); all is indexed after {:.1} s",
        updatedb / crawl,
        began.elapsed().as_secs_f64()
    );

    let live = warm(without_stderr(node.command(&["query", GROUPED, "--live"])));
    let plocate = installed_command(&["plocate"], &["-b", "-d", &database, word]);
    let ours = [&["du"][..], &["query", GROUPED], &["find", word]].map(|args| node.command(args));
    let [usage, grouped, found] = ours;
    let [usage, grouped, found, plocate] =
        median_times([usage, grouped, found, plocate].map(without_stderr), Cache::Warm, 31);
    for (task, ours, name, theirs) in [
        ("du", usage, "GNU du", du),
        ("GROUP BY ext", grouped, "--live", live),
        ("find", found, "plocate -b", plocate),
    ] {
        println!(
            "  {task}: {:.1} ms, {:.2} times as fast as {name} ({:.1} ms)",
            ours * 1e3,
            theirs / ours,
            theirs * 1e3
        );
    }

    let entries = node.rows(&["query", "SELECT COUNT(*) FROM entries"])[0][0].as_f64().unwrap();
    let bytes =
        |path: &str| find(&[path]).iter().map(|file| file.size as f64).sum::<f64>() / entries;
    let part = |name| bytes(node.setup.state_dir().join(name).to_str().unwrap());
    println!(
        "  bytes for each of {entries} entries: catalog {:.1}, similarity index {:.1}; plocate {:.1}",
        part("catalog"),
        part("nest"),
        bytes(&database)
    );
    let similar = ["similar", "--like", "name=socket.c,size=9KiB"];
    let commands = [&[][..], &["--exact"]]
        .map(|more| without_stderr(node.command(&[&similar, more].concat())));
    let [indexed, scanned] = median_times(commands, Cache::Warm, rounds);
    println!(
        "  similar: {:.1} ms, {:.0} times as fast as --exact",
        indexed * 1e3,
        scanned / indexed
    );
    node.run(&["store", "put", "/bin/sh", "bucket/object"]).exiting(0);
    support::Web::of(&node).get("/v1/du", &[]).having(200);
    let before = cpu_seconds(&node);
    std::thread::sleep(IDLE);
    println!(
        "  {}: {:.3}% of a core when idle, {:.0} MiB private, {:.0} MiB resident at the peak",
        node.status("catalog")[0],
        100.0 * (cpu_seconds(&node) - before) / IDLE.as_secs_f64(),
        process_memory_mib(node.pid(), "RssAnon"),
        process_memory_mib(node.pid(), "VmHWM"),
    );
}

/// `/proc` gives only hundredths of a second, of which an idle node uses one or two.
fn cpu_seconds(node: &Node) -> f64 {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only through the reference that it is given.
    unsafe {
        assert_eq!(libc::clock_getcpuclockid(node.pid() as _, &mut clock), 0);
        assert_eq!(libc::clock_gettime(clock, &mut time), 0);
    }
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// In one directory of a hundred, each file goes, doubles or gets a twin, with a chance of one in six.
fn sample(dir: &str) {
    let (copy, mut rng) = (Files::new(&[]), Xoshiro256PlusPlus::seed_from_u64(0));
    let mut files: Vec<_> = find(&[dir]).into_iter().filter(|entry| entry.kind == 'f').collect();
    files.sort_by(|a, b| (a.dir(), a.name()).cmp(&(b.dir(), b.name())));
    files.iter().for_each(|file| copy.sparse(&file.path[dir.len() + 1..], file.size));
    let node = Setup::new("bench", &[copy.top()]).with(&["--watcher=none", "--rescan=1d"]).start();
    node.run(&["status", "--wait", "1h"]).exiting(0);
    for files in files.chunk_by(|a, b| a.dir() == b.dir()) {
        let is_changed = rng.random_bool(0.01);
        for file in files.iter().filter(|_| is_changed) {
            let name = &file.path[dir.len() + 1..];
            match rng.random_range(0..6) {
                0 => std::fs::remove_file(copy.at(name)).unwrap(),
                1 => copy.sparse(name, 2 * file.size),
                2 => copy.sparse(format!("{name}.twin"), file.size),
                _ => {}
            }
        }
    }
    let sum = ["query", "SELECT SUM(size) FROM files", copy.top()];
    let exact = node.ask(&[&sum[..], &["--live"]].concat()).json();
    let truth = exact["rows"][0][0].as_f64().unwrap();
    for (limit, cost) in [("--max-dirs", "dirs_read"), ("--max-stats", "files_statted")] {
        let limit = format!("{limit}={}", exact["cost"][cost].as_u64().unwrap() / 10);
        let [(guided, held), (plain, _)] = ["--live", "--local"].map(|source| {
            let ask = |seed| {
                node.ask(&[&sum[..], &[source, &limit, &format!("--seed={seed}")]].concat()).json()
            };
            let answers: Vec<_> = (0..21).map(ask).collect();
            let errors =
                answers.iter().map(|it| (it["rows"][0][0].as_f64().unwrap() / truth - 1.0).abs());
            let holds = |it: &&support::Value| {
                let end = |at: usize| it["intervals"][0][0][at].as_f64().unwrap_or(f64::INFINITY);
                (end(0)..=end(1)).contains(&truth)
            };
            (100.0 * median(errors.collect()), answers.iter().filter(holds).count())
        });
        println!(
            "  {limit}: median error {guided:.3}%, {:.3} of that with no catalog ({plain:.2}%); {held} of 21 intervals held",
            guided / plain
        );
    }
}
