//! Measures the two HTTP front ends: the S3 API and the web page.
//!
//! `cargo bench --bench fronts` compares the throughput of S3 with that of `glance store`, and needs
//! `curl`. `cargo bench --bench fronts -- DIR` instead times how long the web page takes to show the
//! usage of DIR, and needs Chromium.

#[path = "../tests/tools/browser.rs"]
pub mod browser;
pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::Instant;

use browser::Browser;
use measure::{median, time_command};
use support::{
    HTTP_AND_S3_FLAGS, Node, NodeSetup, TempTree, WebClient, eventually, external_command,
    seeded_bytes,
};

const OBJECT_KEY: &str = "bucket/large";
const OBJECT_MIB: usize = 512;
const ROUNDS: usize = 5;

fn main() {
    let (_, dirs) = measure::parse_flags_and_dirs();
    for dir in &dirs {
        report_page_load_time(dir);
    }
    if dirs.is_empty() {
        compare_s3_and_native_throughput(1);
        compare_s3_and_native_throughput(3);
    }
}

/// The commands with which one client puts and gets the object, and the seconds that each run took.
struct TimedClient {
    put_command: Command,
    get_command: Command,
    put_times: Vec<f64>,
    get_times: Vec<f64>,
}

impl TimedClient {
    fn new(put: Command, get: Command) -> Self {
        Self { put_command: put, get_command: get, put_times: Vec::new(), get_times: Vec::new() }
    }

    /// Times one put and one get. It then removes the object, so that every round starts alike.
    fn time_put_and_get(&mut self, node: &Node) {
        time_command(&mut Command::new("sync"));
        self.put_times.push(time_command(&mut self.put_command));
        self.get_times.push(time_command(&mut self.get_command));
        time_command(&mut node.command(&["store", "rm", OBJECT_KEY]));
        eventually("the object's blocks are deleted", || {
            let stored_bytes = node.status_column("stored_bytes");
            stored_bytes.iter().all(|bytes| bytes.as_u64() < Some(1 << 20)).then_some(())
        });
    }
}

fn start_storing_nodes(files: &TempTree, node_count: usize) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for index in 0..node_count {
        let disk = files.mkdir(&format!("disk{index}"));
        let setup = NodeSetup::new(&format!("n{index}"), &[&files.mkdir("root")]);
        let setup = setup.with(&HTTP_AND_S3_FLAGS).with(&["--disk", &disk]);
        let node = match nodes.first() {
            Some(founder) => setup.join(founder),
            None => setup.start(),
        };
        nodes.push(node);
    }
    nodes[0].wait_until_up(node_count);
    nodes
}

fn compare_s3_and_native_throughput(node_count: usize) {
    let files = TempTree::new(&[]);
    let nodes = start_storing_nodes(&files, node_count);
    let node = &nodes[0];
    let source = files.path_of("source");
    std::fs::write(&source, seeded_bytes(0, OBJECT_MIB << 20)).unwrap();

    let keys = node.rows(&["key", "create", "bucket"]);
    let access_key = keys[0][0].as_str().unwrap();
    let secret_key = keys[0][1].as_str().unwrap();
    let credentials = format!("{access_key}:{secret_key}");
    let curl = |extra_args: &[&str]| {
        let mut command = external_command("curl", &files);
        command.args(["-sSf", "--aws-sigv4", "aws:amz:here:s3", "--user", &credentials]);
        command.args(["-o", "/dev/null", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        command.args(extra_args);
        command.arg(format!("http://{}/{OBJECT_KEY}", node.address_of("--s3")));
        command
    };

    let mut s3 = TimedClient::new(curl(&["-T", &source]), curl(&[]));
    let mut native = TimedClient::new(
        node.command(&["store", "put", &source, OBJECT_KEY]),
        node.command(&["store", "get", OBJECT_KEY, "/dev/null"]),
    );
    for _ in 0..ROUNDS {
        native.time_put_and_get(node);
        s3.time_put_and_get(node);
    }
    print_throughput(node_count, "put", s3.put_times, native.put_times);
    print_throughput(node_count, "get", s3.get_times, native.get_times);
}

fn print_throughput(node_count: usize, task: &str, s3_times: Vec<f64>, native_times: Vec<f64>) {
    let s3_speed = OBJECT_MIB as f64 / median(s3_times);
    let native_speed = OBJECT_MIB as f64 / median(native_times);
    println!(
        "{node_count} nodes, S3 {task}: {s3_speed:.0} MiB/s, {:.0}% of glance store ({native_speed:.0})",
        100.0 * s3_speed / native_speed
    );
}

fn report_page_load_time(dir: &str) {
    let node = NodeSetup::new("bench", &[dir]).with(&HTTP_AND_S3_FLAGS).start();
    node.run(&["status", "--wait", "1h"]).expect_exit(0);
    let web = WebClient::of(&node);
    let link = format!("{}/#/usage?token={}", web.base, web.token);
    let times = (0..ROUNDS).map(|_| time_page_load(&link)).collect();
    println!("{dir}: the treemap takes {:.2} s", median(times));
}

/// Opens the link in a new browser, and returns the seconds until the treemap appears.
fn time_page_load(link: &str) -> f64 {
    let browser = Browser::start();
    browser.navigate("about:blank");
    let started = Instant::now();
    browser.open(link);
    browser.await_element(".tile");
    started.elapsed().as_secs_f64()
}
