//! Starts, queries and stops `glanced` processes that listen on the loopback interface.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{CommandOutput, Value, eventually, isolated_command};

/// The paths of a client and a node that were built together.
#[derive(Clone)]
pub struct Binaries {
    pub glance: PathBuf,
    pub glanced: PathBuf,
}

impl Binaries {
    /// Returns the binaries that Cargo has built from this checkout.
    pub fn current() -> Self {
        Self {
            glance: env!("CARGO_BIN_EXE_glance").into(),
            glanced: env!("CARGO_BIN_EXE_glanced").into(),
        }
    }
}

/// The flags and the state directory of a node that is not running.
#[derive(Clone)]
pub struct NodeSetup {
    /// A temporary directory that holds the node's state directory and its log.
    home: Arc<TempDir>,
    binaries: Binaries,
    args: Vec<String>,
    /// Arguments that are passed on the next start only.
    next_start_args: Vec<String>,
}

impl NodeSetup {
    /// Prepares a node with this name and these roots, which will listen on a free port.
    pub fn new(name: &str, roots: &[&str]) -> Self {
        let roots = roots.iter().flat_map(|root| ["--root", root]);
        let setup = Self {
            home: TempDir::new().unwrap().into(),
            binaries: Binaries::current(),
            args: vec![],
            next_start_args: vec![],
        };
        setup.with(&["--listen", "127.0.0.1:0", "--name", name]).with(&roots.collect::<Vec<_>>())
    }

    /// Adds arguments for `glanced`, which are passed on every start.
    pub fn with(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| arg.to_string()));
        self
    }

    /// Runs the node, and the client that calls it, from these binaries.
    pub fn with_binaries(self, binaries: &Binaries) -> Self {
        Self { binaries: binaries.clone(), ..self }
    }

    /// Makes the node join a cluster with this invite token on its next start.
    pub fn with_invite(mut self, token: &str) -> Self {
        self.next_start_args = vec!["--join".into(), token.into()];
        self
    }

    pub fn state_dir(&self) -> PathBuf {
        self.home.path().join("state")
    }

    /// Returns the setup of the same node, with its own copy of the state directory.
    pub fn with_copied_state(&self) -> Self {
        let copy = Self { home: TempDir::new().unwrap().into(), ..self.clone() };
        CommandOutput::of(Command::new("cp").arg("-a").args([self.state_dir(), copy.state_dir()]))
            .expect_exit(0);
        copy
    }

    /// Returns the command that starts the node, for a test to alter and pass to `launch`.
    pub fn command(&self) -> Command {
        let mut command = isolated_command(&self.binaries.glanced);
        command
            .arg("--state-dir")
            .arg(self.state_dir())
            .args(&self.args)
            .args(&self.next_start_args);
        command.env("GLANCE_LOG", "glance=debug");
        command
    }

    /// Starts the node with the given command, and waits until it is ready or has exited.
    pub fn launch(mut self, mut command: Command) -> Node {
        let log = File::create(self.home.path().join("log")).unwrap();
        self.next_start_args.clear();
        let mut node = Node { process: command.stderr(log).spawn().unwrap(), setup: self };
        eventually("the node starts", || {
            (node.has_exited() || node.log().contains(" is ready")).then_some(())
        });
        node
    }

    /// Starts the node, and asserts that it becomes ready.
    #[track_caller]
    pub fn start(self) -> Node {
        let command = self.command();
        let mut node = self.launch(command);
        assert!(!node.has_exited(), "{}", node.log());
        node
    }

    /// Starts the node with a new invite from `member`, so that it joins that member's cluster.
    #[track_caller]
    pub fn join(self, member: &Node) -> Node {
        self.with_invite(&member.invite(&[])).start()
    }

    /// Asserts that the node refuses to start, with exit status 2. Returns its log.
    #[track_caller]
    pub fn expect_start_failure(self) -> String {
        let command = self.command();
        let mut node = self.launch(command);
        assert_eq!(node.wait(), Some(2), "{}", node.log());
        node.log()
    }
}

/// A running `glanced` process. Dropping it kills the process, and fails the test if the node
/// panicked.
pub struct Node {
    pub setup: NodeSetup,
    process: Child,
}

impl Node {
    /// Starts one node for each root, named `alpha`, `beta` and so on, and waits until they all see
    /// each other.
    pub fn cluster<const N: usize>(roots: [&str; N]) -> [Self; N] {
        let mut nodes: Vec<Self> = Vec::new();
        for (name, root) in ["alpha", "beta", "gamma", "delta"].into_iter().zip(roots) {
            let setup = NodeSetup::new(name, &[root]);
            nodes.push(match nodes.last() {
                Some(member) => setup.join(member),
                None => setup.start(),
            });
        }
        for node in &nodes {
            node.wait_until_up(N);
        }
        nodes.try_into().ok().unwrap()
    }

    /// Starts one node for each root, named `n00`, `n01` and so on, and waits until the cluster has
    /// settled.
    pub fn fleet(roots: impl Iterator<Item = String>, flags: &[&str]) -> Vec<Self> {
        let mut nodes: Vec<Self> = Vec::new();
        for (index, root) in roots.enumerate() {
            let setup = NodeSetup::new(&format!("n{index:02}"), &[&root]).with(flags);
            nodes.push(if index == 0 { setup.start() } else { setup.join(&nodes[index / 2]) });
        }
        nodes[0].wait_until_up(nodes.len());
        nodes
    }

    /// Returns everything that the node has logged since it last started.
    pub fn log(&self) -> String {
        let bytes = std::fs::read(self.setup.home.path().join("log")).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Returns a `glance` command that calls this node.
    pub fn command(&self, args: &[&str]) -> Command {
        self.command_with_client(&self.setup.binaries, args)
    }

    /// Returns a command that calls this node with the client of other binaries.
    pub fn command_with_client(&self, binaries: &Binaries, args: &[&str]) -> Command {
        let mut command = isolated_command(&binaries.glance);
        command.args(args).env("GLANCE_STATE_DIR", self.setup.state_dir());
        command
    }

    /// Runs `glance` against this node.
    pub fn run(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(&mut self.command(args))
    }

    /// Runs `glance --json` against this node.
    pub fn run_json(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(self.command(args).arg("--json"))
    }

    /// Runs `glance --json` against this node, asserts success, and returns the rows.
    #[track_caller]
    pub fn rows(&self, args: &[&str]) -> Value {
        self.run_json(args).rows()
    }

    /// Creates an invite on this node, and returns its token.
    #[track_caller]
    pub fn invite(&self, flags: &[&str]) -> String {
        self.run(&[&["invite"], flags].concat()).expect_exit(0).text().trim_end().into()
    }

    /// Returns one column of `glance status`, in order of the members' names.
    #[track_caller]
    pub fn status_column(&self, column: &str) -> Vec<Value> {
        let status = self.run_json(&["status"]).expect_exit(0).json();
        let columns = status["columns"].as_array().unwrap();
        let index = columns.iter().position(|name| name == column);
        let rows = status["rows"].as_array().unwrap();
        rows.iter().map(|row| row[index.unwrap()].clone()).collect()
    }

    /// Waits until the node sees `count` members up, itself included. It then runs `status --wait`,
    /// so tests also call this to let the catalogs catch up with changes to files.
    #[track_caller]
    pub fn wait_until_up(&self, count: usize) {
        let up_count = || self.status_column("state").iter().filter(|state| *state == "up").count();
        eventually(&format!("{count} nodes are up"), || (up_count() == count).then_some(()));
        self.run(&["status", "--wait"]).expect_exit(0);
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    /// Waits for the process to end, and returns its exit status.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        eventually("the node exits", || self.process.try_wait().unwrap()).code()
    }

    /// Stops the node with SIGTERM, asserts a clean exit, and returns the setup that restarts it.
    #[track_caller]
    pub fn stop(mut self) -> NodeSetup {
        self.signal(Signal::TERM);
        assert_eq!(self.wait(), Some(0), "{}", self.log());
        self.setup.clone()
    }

    /// Kills the node with SIGKILL, by dropping it, and returns the setup that restarts it.
    pub fn kill(self) -> NodeSetup {
        self.setup.clone()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // The process may have exited already.
        let _ = self.process.kill();
        // A thread that is blocked on a stopped FUSE mount can survive the signal until the mount
        // is dropped, so this wait has a limit.
        let started = std::time::Instant::now();
        while self.process.try_wait().is_ok_and(|status| status.is_none())
            && started.elapsed().as_secs() < 10
        {
            std::thread::park_timeout(std::time::Duration::from_millis(2));
        }
        if std::thread::panicking() {
            eprintln!("The log of {:?}:\n{}", self.setup.args, self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
