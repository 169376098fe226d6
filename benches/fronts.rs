//! S3 beside `glance store`, and the web page's first view: `cargo bench --bench fronts -- [DIR]`.
//!
//! With no DIR it times S3, and needs `curl`. With one it times the page, and needs Chromium.

#[path = "../tests/tools/browser.rs"]
pub mod browser;
pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::Instant;

use measure::{median, time_command};
use support::{FRONTS, Files, Node, Setup, Web, eventually, noise, tool};

const MIB: usize = 512;

fn main() {
    let (_, dirs) = measure::flags_and_dirs();
    dirs.iter().for_each(|dir| first_view(dir));
    if dirs.is_empty() {
        [1, 3].into_iter().for_each(transfers);
    }
}

fn transfers(count: usize) {
    let (files, mut nodes) = (Files::new(&[]), Vec::<Node>::new());
    for at in 0..count {
        let setup = Setup::new(&format!("n{at}"), &[&files.mkdir("root")]).with(&FRONTS);
        let setup = setup.with(&["--disk", &files.mkdir(&format!("disk{at}"))]);
        nodes.push(if at == 0 { setup.start() } else { setup.join(&nodes[0]) });
    }
    let (node, source) = (&nodes[0], &files.at("source"));
    node.await_up(count);
    std::fs::write(source, noise(0, MIB << 20)).unwrap();
    let key = node.rows(&["key", "create", "bucket"]);
    let user = [0, 1].map(|at| key[0][at].as_str().unwrap()).join(":");
    let curl = |more: &[&str]| {
        let mut curl = tool("curl", &files);
        curl.args(["-sSf", "--aws-sigv4", "aws:amz:here:s3", "--user", &user, "-o", "/dev/null"]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]).args(more);
        curl.arg(format!("http://{}/bucket/large", node.served_at("--s3")));
        curl
    };
    let store = |args: &[&str]| node.command(&[&["store"], args].concat());
    let mut ways = [
        [store(&["put", source, "bucket/large"]), store(&["get", "bucket/large", "/dev/null"])],
        [curl(&["-T", source]), curl(&[])],
    ];
    let mut trip = |way: usize| {
        time_command(&mut Command::new("sync"));
        let times = ways[way].each_mut().map(time_command);
        time_command(&mut store(&["rm", "bucket/large"]));
        let is_gone = |it: &support::Value| it.as_u64() < Some(1 << 20);
        eventually("it has gone", || node.status("stored_bytes").iter().all(is_gone).then_some(()));
        times
    };
    let rounds = Vec::from_iter((0..5).map(|_| [trip(0), trip(1)]));
    for (at, task) in ["put", "get"].into_iter().enumerate() {
        let speed = |way: usize| MIB as f64 / median(rounds.iter().map(|it| it[way][at]).collect());
        let (own, s3) = (speed(0), speed(1));
        println!(
            "{count} nodes, S3 {task}: {s3:.0} MiB/s, {:.0}% of glance store ({own:.0})",
            100.0 * s3 / own
        );
    }
}

/// From asking for the link in a new browser until the treemap is there.
fn first_view(dir: &str) {
    let node = Setup::new("bench", &[dir]).with(&FRONTS).start();
    node.run(&["status", "--wait", "1h"]).exiting(0);
    let (web, open) = (Web::of(&node), |web: &Web| {
        let (browser, link) =
            (browser::Browser::start(), format!("{}/#token={}", web.base, web.token));
        browser.go("about:blank");
        let began = Instant::now();
        browser.open(&link);
        browser.await_element(".tile");
        began.elapsed().as_secs_f64()
    });
    println!(
        "{dir}: the page's first view takes {:.2} s",
        median((0..5).map(|_| open(&web)).collect())
    );
}
