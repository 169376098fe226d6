//! Runs `glance browse` in a tmux server of its own, sends it keys, and reads its screen.

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{CommandOutput, Node, TempTree, WAIT_TIMEOUT, external_command};

/// The script that runs the browser as a job. Whenever the browser ends or stops, the script prints
/// its status and whether the terminal's modes are as before. An interactive shell would not do,
/// since it repairs the modes itself. After a stop, Enter brings the job back.
const JOB_SCRIPT: &str = r#"
set -m
trap : INT
ulimit -c 0
modes=$(stty -g)
echo "the shell's screen"
$LAUNCHER sh -c 'echo $$ > "$HOME/pid"; exec "$@"' sh "$@"
while status=$?; do
    [ "$(stty -g)" = "$modes" ] && verdict=restored || verdict=spoiled
    echo "status $status, modes $verdict"
    read -r line || exit
    fg > /dev/null
done
"#;

/// A terminal of 80 columns and 24 rows, with the browser in it. Dropping it ends the tmux server.
pub struct BrowserTerminal {
    home: TempTree,
}

impl BrowserTerminal {
    /// Runs `glance browse` against a node. Sizes are shown in bytes.
    pub fn on_node(node: &Node, args: &[&str]) -> Self {
        let state_dir = node.setup.state_dir();
        Self::start(&[], &[&["--state-dir", state_dir.to_str().unwrap()], args].concat())
    }

    /// Runs `glance browse` with these `NAME=VALUE` variables. Sizes are shown in bytes.
    pub fn start(variables: &[&str], args: &[&str]) -> Self {
        let terminal = Self { home: TempTree::new(&[]) };
        let script = terminal.home.path_of("job.sh");
        std::fs::write(&script, JOB_SCRIPT).unwrap();
        let session = ["new-session", "-d", "-x", "80", "-y", "24", "env"];
        let browse = ["sh", &script, env!("CARGO_BIN_EXE_glance"), "browse", "--bytes"];
        terminal.tmux(&[&session[..], variables, &browse, args].concat());
        terminal
    }

    fn run_tmux(&self, args: &[impl AsRef<OsStr>]) -> CommandOutput {
        let mut command = external_command("tmux", &self.home);
        command.args(["-u", "-f", "/dev/null", "-S", &self.home.path_of("socket")]);
        CommandOutput::of(command.env("GLANCE_CONFIG", "/dev/null").args(args))
    }

    #[track_caller]
    pub fn tmux(&self, args: &[&str]) -> String {
        self.run_tmux(args).expect_exit(0).text()
    }

    /// Presses keys, which are named as tmux names them and separated by spaces.
    #[track_caller]
    pub fn press(&self, keys: &str) -> &Self {
        self.tmux(&[vec!["send-keys"], keys.split(' ').collect()].concat());
        self
    }

    #[track_caller]
    pub fn search(&self, text: &str) -> &Self {
        self.tmux(&["send-keys", "-l", &format!("/{text}\r")]);
        self
    }

    /// Waits until the screen passes a test, and returns it.
    #[track_caller]
    pub fn wait_until(&self, condition: &str, test: impl Fn(&str) -> bool) -> String {
        let started = Instant::now();
        loop {
            let screen = self.tmux(&["capture-pane", "-p"]);
            if test(&screen) {
                return screen;
            }
            assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting for {condition}:\n{screen}");
            std::thread::park_timeout(Duration::from_millis(10));
        }
    }

    /// Waits until the screen shows all of these texts, and returns it.
    #[track_caller]
    pub fn wait_for(&self, texts: &[&str]) -> String {
        self.wait_until(&format!("{texts:?}"), |screen| {
            texts.iter().all(|text| screen.contains(text))
        })
    }

    /// Waits until the rows are these, in this order. Each is given as its bytes and its name.
    #[track_caller]
    pub fn wait_for_rows(&self, expected: &[(u64, &str)]) {
        self.wait_until(&format!("{expected:?}"), |screen| sizes_and_names(screen) == expected);
    }

    /// Waits until the shell has its screen back, with this status and an undamaged terminal.
    #[track_caller]
    pub fn wait_for_shell(&self, status: i32) -> String {
        let screen = self.wait_for(&["the shell's screen", &format!("status {status}, modes")]);
        assert!(!screen.contains("spoiled"), "{screen}");
        let flags =
            self.tmux(&["display-message", "-p", "#{alternate_on} #{cursor_flag} #{wrap_flag}"]);
        assert_eq!(flags.trim(), "0 1 1", "the alternate screen, the cursor and wrapping");
        screen
    }

    /// Returns the id of the browser's process, which must have started.
    pub fn pid(&self) -> i32 {
        std::fs::read_to_string(self.home.path_of("pid")).unwrap().trim().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid()).unwrap(), signal).unwrap();
    }
}

impl Drop for BrowserTerminal {
    fn drop(&mut self) {
        self.run_tmux(&["kill-server"]);
    }
}

/// Returns the size and the name of each row on the screen that has an exact size and a graph.
fn sizes_and_names(screen: &str) -> Vec<(u64, &str)> {
    let rows = screen.lines().filter_map(|line| {
        let (size, rest) = line.get(1..)?.split_once(" B [")?;
        let (_, name_and_note) = rest.split_once("] ")?;
        Some((size.trim().parse().ok()?, name_and_note.split("  ").next()?))
    });
    rows.collect()
}
