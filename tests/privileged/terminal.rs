//! Tests the progress display on a terminal, with a FUSE mount that the test advances step by step.

use std::io::Read;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::mounts::{SlowCluster, start_slow_cluster};
use crate::support::*;

/// Waits for the display to show `words`, presses Ctrl-C, and returns the answer.
fn interrupt(mut command: Command, words: &str) -> Value {
    let mut screen = attach_terminal(&mut command);
    let output = tempfile::NamedTempFile::new().unwrap();
    command.stdout(output.reopen().unwrap());
    let mut query = command.spawn().unwrap();
    drop(command);

    let mut shown = Vec::new();
    while !String::from_utf8_lossy(&shown).contains(words) {
        let mut more = [0; 4096];
        let length = screen.read(&mut more).expect("the query ended with no display");
        shown.extend(&more[..length]);
    }
    kill_process(Pid::from_child(&query), Signal::INT).unwrap();

    assert_eq!(query.wait().unwrap().code(), Some(0));
    assert_contains_all(&String::from_utf8_lossy(&shown), &["total", "at least", "%"]);
    serde_json::from_reader(output).unwrap()
}

#[test]
fn a_slow_query_shows_its_progress_and_ctrl_c_gives_what_it_has() {
    let SlowCluster { tree, mount, nodes: [alpha, _beta] } = start_slow_cluster();
    let args = ["query", "SELECT SUM(size) AS total FROM files", "--json", "--live"];
    let mut local = glance(&args);
    local.args(["--local", &tree.path_of("quick"), &tree.path_of("slow")]);

    for command in [local, alpha.command(&args)] {
        mount.signal(Signal::STOP);
        let answer = std::thread::scope(|scope| {
            let query = scope.spawn(|| interrupt(command, "directories"));
            eventually("the query has ended", || {
                mount.step(1);
                query.is_finished().then_some(())
            });
            query.join().unwrap()
        });

        mount.signal(Signal::CONT);
        assert_eq!(answer["exact"], false);
        assert!([json!(1), json!(11)].contains(&answer["intervals"][0][0][0]), "{answer}");
    }
}
