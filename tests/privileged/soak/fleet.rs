//! Nodes, each with a namespace and a small disk of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::journal::Journal;
use super::network::Network;
use crate::mounts::Mount;
use crate::support::*;

const RECOVERY: Duration = Duration::from_secs(30);
/// The age in seconds that a catalog may have after that.
const CURRENT: f64 = 2.0;

pub struct Fleet<'a> {
    pub journal: &'a Journal,
    pub network: Network,
    pub nodes: BTreeMap<usize, Node>,
    /// A node's state directory, with its disk inside.
    disks: BTreeMap<usize, (Mount, Setup)>,
    tree: &'a Files,
    joined: usize,
}

pub fn name(host: usize) -> String {
    format!("n{host}")
}

impl<'a> Fleet<'a> {
    pub fn new(journal: &'a Journal, tree: &'a Files) -> Self {
        let network = Network::new(tree.mkdir("all/hosts"));
        Self { journal, network, nodes: BTreeMap::new(), disks: BTreeMap::new(), tree, joined: 0 }
    }

    pub fn hosts(&self) -> Vec<usize> {
        self.disks.keys().copied().collect()
    }

    pub fn state_dir(&self, host: usize) -> PathBuf {
        self.disks[&host].1.state_dir()
    }

    pub fn join(&mut self) {
        let host = self.joined;
        self.joined += 1;
        self.network.add(host);
        let setup = Setup::new(&name(host), &[&self.tree.mkdir(&format!("all/roots/n{host}"))]);
        let state = setup.state_dir().to_str().unwrap().to_string();
        std::fs::create_dir(&state).unwrap();
        let mount = Mount::new(&["-t", "tmpfs", "-o", "size=600m,mode=700", "tmpfs"], &state);
        std::fs::create_dir(format!("{state}/disk")).unwrap();
        let disk = format!("{state}/disk,capacity=1GB,bandwidth=100MB/s");
        let weight = (2 + host % 3).to_string();
        let setup = setup.with(&["--listen", "0.0.0.0:7464", "--disk", &disk, "--weight", &weight]);
        self.disks.insert(host, (mount, setup.clone()));
        let token = self.nodes.values().next_back().map(|member| member.invite(&[]));
        self.start(host, token.iter().fold(setup, |setup, token| setup.showing(token)));
        self.journal.doors.lock().insert(name(host), state.into());
    }

    pub fn start(&mut self, host: usize, setup: Setup) {
        let plain = setup.command();
        let mut command = self.network.on(host, plain.get_program());
        command.args(plain.get_args()).env("GLANCE_CONFIG", "/dev/null");
        let mut node = setup.launch(command);
        assert!(!node.has_exited(), "{}", node.log());
        self.nodes.insert(host, node);
    }

    /// Its log goes into the journal.
    pub fn kill(&mut self, host: usize) -> Option<Setup> {
        let node = self.nodes.remove(&host)?;
        self.journal.record("log", json!([name(host), node.log()]));
        Some(node.kill())
    }

    pub fn discard(&mut self, host: usize) {
        self.kill(host);
        self.disks.remove(&host);
    }

    /// Waits until every node in turn stores, and gives complete and current answers. Says how many
    /// seconds after `began`.
    pub fn await_recovery(&self, began: Instant) -> f64 {
        let members = self.journal.doors.lock().clone();
        self.tree.write("probe", 5000);
        loop {
            let mut nodes =
                self.nodes.iter().filter(|(host, _)| members.contains_key(&name(**host)));
            let failure = nodes.find_map(|(host, node)| Some((host, self.try_out(node).err()?)));
            assert!(began.elapsed() < RECOVERY, "answers were not complete in time: {failure:?}");
            if failure.is_none() {
                return began.elapsed().as_secs_f64();
            }
        }
    }

    fn try_out(&self, node: &Node) -> Result<(), String> {
        let run = |args: &[&str]| {
            let run = node.run(args);
            if run.status == Some(0) { Ok(run) } else { Err(format!("{args:?}: {}", run.stderr)) }
        };
        run(&["du", "--live"])?;
        run(&["find", "absent"])?;
        run(&["store", "ls", "-n", "1"])?;
        run(&["store", "put", &self.tree.at("probe"), "probes/one"])?;
        run(&["store", "get", "probes/one", "-"])?;
        let reports = &run(&["du", "--json"])?.json()["nodes"];
        let is_current = |it: &Value| it["age_seconds"].as_f64().unwrap() < CURRENT;
        let are_current = reports.as_array().unwrap().iter().all(is_current);
        if are_current { Ok(()) } else { Err(format!("a catalog is behind: {reports}")) }
    }

    pub fn settle(&self) {
        self.nodes[&0].run(&["status", "--wait", "3m"]).exiting(0);
    }

    /// A node's private KiB, descriptors and threads.
    pub fn holdings(&self, host: usize) -> [usize; 3] {
        let at = |name| format!("/proc/{}/{name}", self.nodes[&host].pid());
        let status = std::fs::read_to_string(at("status")).unwrap();
        let memory = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
        let count = |name| std::fs::read_dir(at(name)).unwrap().count();
        [memory.parse().unwrap(), count("fd"), count("task")]
    }
}
