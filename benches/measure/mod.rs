//! Measures the time and memory of commands, for all the benchmarks.
//!
//! Commands that are compared run in turn and not one batch after another, so that a change in the
//! machine's load affects them equally.

use std::process::{Command, Stdio};
use std::time::Instant;

const KIB_PER_MIB: f64 = 1024.0;

/// Returns the benchmark's flags, and its other arguments as absolute paths of directories.
pub fn parse_flags_and_dirs() -> (Vec<String>, Vec<String>) {
    let mut flags = Vec::new();
    let mut dirs = Vec::new();
    // Cargo adds `--bench` to the arguments of every benchmark.
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        if argument.starts_with("--") {
            flags.push(argument);
        } else {
            let dir = std::fs::canonicalize(&argument)
                .unwrap_or_else(|error| panic!("{argument}: {error}"));
            dirs.push(dir.to_string_lossy().into_owned());
        }
    }
    (flags, dirs)
}

/// Returns a command that runs the first of the programs in `names` that is installed.
pub fn command_for_first_installed(names: &[&str], args: &[&str]) -> Command {
    let installed = names.iter().find(|name| Command::new(name).arg("--version").output().is_ok());
    let Some(name) = installed else {
        panic!("install {}", names[0]);
    };
    let mut command = Command::new(name);
    command.args(args);
    command
}

/// The state of the kernel's page cache at the start of each timed run.
#[derive(Clone, Copy, PartialEq)]
pub enum PageCacheState {
    Warm,
    /// The cache is emptied before every run, which needs root.
    Cold,
}

impl PageCacheState {
    /// Empties the page cache if it is to be cold.
    pub fn drop_caches_if_cold(self) {
        if self == Self::Cold {
            rustix::fs::sync();
            std::fs::write("/proc/sys/vm/drop_caches", "3").expect("a cold cache needs root");
        }
    }
}

/// Returns the command with its standard error discarded.
pub fn without_stderr(mut command: Command) -> Command {
    command.stderr(Stdio::null());
    command
}

/// Runs a command with its standard output discarded, and returns the seconds that it took.
pub fn time_command(command: &mut Command) -> f64 {
    let started = Instant::now();
    let status = command.stdout(Stdio::null()).status().unwrap();
    assert!(status.success(), "{command:?}: {status}");
    started.elapsed().as_secs_f64()
}

/// Runs the commands in turn for `rounds` rounds, and returns the median seconds of each. An extra
/// warm-up round comes first, and is not counted.
pub fn median_seconds_per_command<const N: usize>(
    mut commands: [Command; N],
    cache: PageCacheState,
    rounds: usize,
) -> [f64; N] {
    let mut times_by_command: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..=rounds {
        for (command, times) in commands.iter_mut().zip(&mut times_by_command) {
            cache.drop_caches_if_cold();
            times.push(time_command(command));
        }
    }
    times_by_command.map(|times| median(times[1..].to_vec()))
}

/// Returns the middle value, or the higher of the two middle values.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Runs a command under GNU `time`, and returns its peak resident memory in MiB.
pub fn peak_memory_mib(command: &Command) -> f64 {
    let mut timed = command_for_first_installed(&["time"], &["--format=%M"]);
    timed.arg(command.get_program()).args(command.get_args());
    timed.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = timed.stdout(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    let report = String::from_utf8_lossy(&output.stderr);
    let kib: f64 = report.lines().last().unwrap().parse().unwrap();
    kib / KIB_PER_MIB
}

/// Returns a size from a running process's `/proc/PID/status`, such as `VmHWM`, in MiB.
pub fn process_memory_mib(pid: u32, key: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(key)).unwrap();
    let kib: f64 = line.split_whitespace().nth(1).unwrap().parse().unwrap();
    kib / KIB_PER_MIB
}
