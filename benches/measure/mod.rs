//! Times commands in turn, so that each meets the same machine.

use std::process::{Command, Stdio};
use std::time::Instant;

/// The arguments that are not Cargo's own: flags, and directories made absolute.
pub fn flags_and_dirs() -> (Vec<String>, Vec<String>) {
    let given = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let (flags, dirs): (Vec<_>, Vec<_>) = given.partition(|argument| argument.starts_with("--"));
    let absolute = |dir: &String| {
        let dir = std::fs::canonicalize(dir).unwrap_or_else(|error| panic!("{dir}: {error}"));
        dir.to_string_lossy().into_owned()
    };
    (flags, dirs.iter().map(absolute).collect())
}

/// The first of these programs that is installed, with its arguments.
pub fn installed_command(names: &[&str], args: &[&str]) -> Command {
    let is_installed = |name: &&&str| Command::new(name).arg("--version").output().is_ok();
    let name = names.iter().find(is_installed).unwrap_or_else(|| panic!("install {}", names[0]));
    let mut command = Command::new(name);
    command.args(args);
    command
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cache {
    Warm,
    /// Emptied before every run, which needs root.
    Cold,
}

impl Cache {
    pub fn prepare(self) {
        if self == Self::Cold {
            rustix::fs::sync();
            std::fs::write("/proc/sys/vm/drop_caches", "3").expect("a cold cache needs root");
        }
    }
}

/// The command, with its messages thrown away.
pub fn without_stderr(mut command: Command) -> Command {
    command.stderr(Stdio::null());
    command
}

/// The seconds that a command takes, with its output thrown away.
pub fn time_command(command: &mut Command) -> f64 {
    let began = Instant::now();
    let status = command.stdout(Stdio::null()).status().unwrap();
    assert!(status.success(), "{command:?}: {status}");
    began.elapsed().as_secs_f64()
}

/// The median seconds of each command, over `rounds` and after one more that is not counted.
pub fn median_times<const N: usize>(
    mut commands: [Command; N],
    cache: Cache,
    rounds: usize,
) -> [f64; N] {
    let mut times = [(); N].map(|()| Vec::new());
    for _ in 0..=rounds {
        for (command, times) in commands.iter_mut().zip(&mut times) {
            cache.prepare();
            times.push(time_command(command));
        }
    }
    times.map(|times| median(times[1..].to_vec()))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The most memory that a command held, in MiB, as GNU `time` reports it.
pub fn peak_memory_mib(command: &Command) -> f64 {
    let mut timed = installed_command(&["time"], &["--format=%M"]);
    timed.arg(command.get_program()).args(command.get_args());
    timed.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = timed.stdout(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    let report = String::from_utf8_lossy(&output.stderr);
    report.lines().last().unwrap().parse::<f64>().unwrap() / 1024.0
}

/// One of a running process's sizes in `/proc`, such as `VmHWM`, in MiB.
pub fn process_memory_mib(pid: u32, key: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}
