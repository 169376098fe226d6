//! The nodes of the soak test, each with its own network namespace and a small disk.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::journal::Journal;
use super::network::Network;
use crate::mounts::Mount;
use crate::support::*;

/// How soon after the last fault is repaired every node must work fully again.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// The greatest age, in seconds, that a catalog may have once the cluster has recovered.
const MAX_CATALOG_AGE_SECONDS: f64 = 2.0;

/// A node's private memory in KiB, its number of open file descriptors, and its number of threads.
pub type ResourceUsage = [usize; 3];

/// The cluster under test. Its nodes are identified by the numbers of their hosts.
pub struct Fleet<'a> {
    pub journal: &'a Journal,
    pub network: Network,
    pub nodes: BTreeMap<usize, Node>,
    /// The tmpfs that holds each host's state directory and disk, and the setup of that host's
    /// node.
    mount_and_setup_by_host: BTreeMap<usize, (Mount, NodeSetup)>,
    temp_tree: &'a TempTree,
    /// The number of nodes that have ever joined, which is also the number of the next host.
    total_joined_count: usize,
}

pub fn node_name(host: usize) -> String {
    format!("n{host}")
}

impl<'a> Fleet<'a> {
    pub fn new(journal: &'a Journal, tree: &'a TempTree) -> Self {
        let network = Network::new(tree.mkdir("all/hosts"));
        Self {
            journal,
            network,
            nodes: BTreeMap::new(),
            mount_and_setup_by_host: BTreeMap::new(),
            temp_tree: tree,
            total_joined_count: 0,
        }
    }

    pub fn host_numbers(&self) -> Vec<usize> {
        self.mount_and_setup_by_host.keys().copied().collect()
    }

    pub fn state_dir(&self, host: usize) -> PathBuf {
        self.mount_and_setup_by_host[&host].1.state_dir()
    }

    /// Starts a node on a new host, and joins it to the cluster.
    pub fn add_node_on_new_host(&mut self) {
        let host = self.total_joined_count;
        self.total_joined_count += 1;
        self.network.add_host(host);
        let setup = NodeSetup::new(
            &node_name(host),
            &[&self.temp_tree.mkdir(&format!("all/roots/n{host}"))],
        );
        let state = setup.state_dir().to_str().unwrap().to_string();
        std::fs::create_dir(&state).unwrap();
        let mount = Mount::new(&["-t", "tmpfs", "-o", "size=600m,mode=700", "tmpfs"], &state);
        std::fs::create_dir(format!("{state}/disk")).unwrap();
        let disk = format!("{state}/disk,capacity=1GB,bandwidth=100MB/s");
        let weight = (2 + host % 3).to_string();
        let setup = setup.with(&["--listen", "0.0.0.0:7464", "--disk", &disk, "--weight", &weight]);
        self.mount_and_setup_by_host.insert(host, (mount, setup.clone()));
        let token = self.nodes.values().next_back().map(|member| member.invite(&[]));
        let setup = match token {
            Some(token) => setup.with_invite(&token),
            None => setup,
        };
        self.start_node(host, setup);
        self.journal.state_dir_by_member.lock().insert(node_name(host), state.into());
    }

    pub fn start_node(&mut self, host: usize, setup: NodeSetup) {
        let plain = setup.command();
        let mut command = self.network.command_in_host_namespace(host, plain.get_program());
        command.args(plain.get_args()).env("GLANCE_CONFIG", "/dev/null");
        let mut node = setup.launch(command);
        assert!(!node.has_exited(), "{}", node.log());
        self.nodes.insert(host, node);
    }

    /// Kills the host's node if it is running, and copies its log into the journal.
    pub fn kill_node(&mut self, host: usize) -> Option<NodeSetup> {
        let node = self.nodes.remove(&host)?;
        self.journal.record_event("log", json!([node_name(host), node.log()]));
        Some(node.kill())
    }

    /// Kills the host's node, and deletes its state and its disk.
    pub fn kill_node_and_delete_state(&mut self, host: usize) {
        self.kill_node(host);
        self.mount_and_setup_by_host.remove(&host);
    }

    /// Waits until every member can store objects and gives complete, current answers. Returns the
    /// seconds that have passed since `started`.
    pub fn await_recovery(&self, started: Instant) -> f64 {
        let members = self.journal.state_dir_by_member.lock().clone();
        self.temp_tree.write("probe", 5000);
        loop {
            let mut nodes =
                self.nodes.iter().filter(|(host, _)| members.contains_key(&node_name(**host)));
            let failure = nodes.find_map(|(host, node)| {
                Some((host, self.check_queries_and_store_work(node).err()?))
            });
            assert!(
                started.elapsed() < RECOVERY_TIMEOUT,
                "answers were not complete in time: {failure:?}"
            );
            if failure.is_none() {
                return started.elapsed().as_secs_f64();
            }
        }
    }

    /// Runs queries and store commands on the node, and returns the first failure.
    fn check_queries_and_store_work(&self, node: &Node) -> Result<(), String> {
        let run = |args: &[&str]| {
            let run = node.run(args);
            if run.status == Some(0) { Ok(run) } else { Err(format!("{args:?}: {}", run.stderr)) }
        };
        run(&["du", "--live"])?;
        run(&["find", "absent"])?;
        run(&["store", "ls", "-n", "1"])?;
        run(&["store", "put", &self.temp_tree.path_of("probe"), "probes/one"])?;
        run(&["store", "get", "probes/one", "-"])?;
        let reports = &run(&["du", "--json"])?.json()["nodes"];
        let is_current =
            |report: &Value| report["age_seconds"].as_f64().unwrap() < MAX_CATALOG_AGE_SECONDS;
        let are_current = reports.as_array().unwrap().iter().all(is_current);
        if are_current { Ok(()) } else { Err(format!("a catalog is behind: {reports}")) }
    }

    pub fn wait_until_settled(&self) {
        self.nodes[&0].run(&["status", "--wait", "3m"]).expect_exit(0);
    }

    /// Reads the resource usage of the host's node from `/proc`.
    pub fn resource_usage(&self, host: usize) -> ResourceUsage {
        let proc_path = |name| format!("/proc/{}/{name}", self.nodes[&host].pid());
        let status = std::fs::read_to_string(proc_path("status")).unwrap();
        let memory = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
        let count = |name| std::fs::read_dir(proc_path(name)).unwrap().count();
        [memory.parse().unwrap(), count("fd"), count("task")]
    }
}
