//! A `glanced` process on loopback.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Run, Value, eventually, isolated};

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

/// A node that is not running.
#[derive(Clone)]
pub struct Setup {
    home: Arc<TempDir>,
    binaries: Binaries,
    args: Vec<String>,
    /// Used on the next start only.
    once: Vec<String>,
}

impl Setup {
    pub fn new(name: &str, roots: &[&str]) -> Self {
        let roots = roots.iter().flat_map(|root| ["--root", root]);
        let setup = Self {
            home: TempDir::new().unwrap().into(),
            binaries: Binaries::current(),
            args: vec![],
            once: vec![],
        };
        setup.with(&["--listen", "127.0.0.1:0", "--name", name]).with(&roots.collect::<Vec<_>>())
    }

    pub fn with(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| arg.to_string()));
        self
    }

    /// Runs the node, and the client that calls it, from these binaries.
    pub fn with_binaries(self, binaries: &Binaries) -> Self {
        Self { binaries: binaries.clone(), ..self }
    }

    pub fn showing(mut self, token: &str) -> Self {
        self.once = vec!["--join".into(), token.into()];
        self
    }

    pub fn state_dir(&self) -> PathBuf {
        self.home.path().join("state")
    }

    /// The same node, with a copy of its state directory.
    pub fn cloned_on_disk(&self) -> Self {
        let copy = Self { home: TempDir::new().unwrap().into(), ..self.clone() };
        Run::of(Command::new("cp").arg("-a").args([self.state_dir(), copy.state_dir()])).exiting(0);
        copy
    }

    pub fn command(&self) -> Command {
        let mut command = isolated(&self.binaries.glanced);
        command.arg("--state-dir").arg(self.state_dir()).args(&self.args).args(&self.once);
        command.env("GLANCE_LOG", "glance=debug");
        command
    }

    /// Starts the node with a command of the caller's own, and waits until it is ready or gone.
    pub fn launch(mut self, mut command: Command) -> Node {
        let log = File::create(self.home.path().join("log")).unwrap();
        self.once.clear();
        let mut node = Node { process: command.stderr(log).spawn().unwrap(), setup: self };
        eventually("the node starts", || {
            (node.has_exited() || node.log().contains(" is ready")).then_some(())
        });
        node
    }

    #[track_caller]
    pub fn start(self) -> Node {
        let command = self.command();
        let mut node = self.launch(command);
        assert!(!node.has_exited(), "{}", node.log());
        node
    }

    #[track_caller]
    pub fn join(self, member: &Node) -> Node {
        self.showing(&member.invite(&[])).start()
    }

    /// The log of a node that refuses to start.
    #[track_caller]
    pub fn refusal(self) -> String {
        let command = self.command();
        let mut node = self.launch(command);
        assert_eq!(node.wait(), Some(2), "{}", node.log());
        node.log()
    }
}

/// Dropping it kills the process.
pub struct Node {
    pub setup: Setup,
    process: Child,
}

impl Node {
    /// Nodes named `alpha`, `beta` and so on, one for each root, that all know each other.
    pub fn cluster<const N: usize>(roots: [&str; N]) -> [Self; N] {
        let mut nodes: Vec<Self> = Vec::new();
        for (name, root) in ["alpha", "beta", "gamma", "delta"].into_iter().zip(roots) {
            let setup = Setup::new(name, &[root]);
            nodes.push(match nodes.last() {
                Some(member) => setup.join(member),
                None => setup.start(),
            });
        }
        nodes.iter().for_each(|node| node.await_up(N));
        nodes.try_into().ok().unwrap()
    }

    /// Nodes named `n00`, `n01` and so on, once they have settled.
    pub fn fleet(roots: impl Iterator<Item = String>, flags: &[&str]) -> Vec<Self> {
        let mut nodes: Vec<Self> = Vec::new();
        for (at, root) in roots.enumerate() {
            let setup = Setup::new(&format!("n{at:02}"), &[&root]).with(flags);
            nodes.push(if at == 0 { setup.start() } else { setup.join(&nodes[at / 2]) });
        }
        nodes[0].await_up(nodes.len());
        nodes
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.setup.home.path().join("log")).unwrap()).into()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        self.command_with_client(&self.setup.binaries, args)
    }

    /// Returns a command that calls this node with the client of other binaries.
    pub fn command_with_client(&self, binaries: &Binaries, args: &[&str]) -> Command {
        let mut command = isolated(&binaries.glance);
        command.args(args).env("GLANCE_STATE_DIR", self.setup.state_dir());
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        Run::of(&mut self.command(args))
    }

    pub fn ask(&self, args: &[&str]) -> Run {
        Run::of(self.command(args).arg("--json"))
    }

    #[track_caller]
    pub fn rows(&self, args: &[&str]) -> Value {
        self.ask(args).rows()
    }

    #[track_caller]
    pub fn invite(&self, flags: &[&str]) -> String {
        self.run(&[&["invite"], flags].concat()).exiting(0).text().trim_end().into()
    }

    /// One column of `status`, in order of the members' names.
    #[track_caller]
    pub fn status(&self, column: &str) -> Vec<Value> {
        let status = self.ask(&["status"]).exiting(0).json();
        let at = status["columns"].as_array().unwrap().iter().position(|name| name == column);
        status["rows"].as_array().unwrap().iter().map(|row| row[at.unwrap()].clone()).collect()
    }

    /// Waits until the node sees this many members up, itself included.
    #[track_caller]
    pub fn await_up(&self, count: usize) {
        let up = || self.status("state").iter().filter(|state| *state == "up").count();
        eventually(&format!("{count} nodes are up"), || (up() == count).then_some(()));
        self.run(&["status", "--wait"]).exiting(0);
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

    #[track_caller]
    pub fn stop(mut self) -> Setup {
        self.signal(Signal::TERM);
        assert_eq!(self.wait(), Some(0), "{}", self.log());
        self.setup.clone()
    }

    pub fn kill(self) -> Setup {
        self.setup.clone()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill();
        // A thread in a stopped FUSE mount can outlast the signal, until the mount is dropped.
        let began = std::time::Instant::now();
        while self.process.try_wait().is_ok_and(|status| status.is_none())
            && began.elapsed().as_secs() < 10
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
