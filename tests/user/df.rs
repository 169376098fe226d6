//! Tests `glance df` on the file systems that any machine has, and its history and forecast.

use std::path::PathBuf;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::support::*;

const HEADER: &[u8] = b"GLNC-FSH\x01\0\0\0";

/// One file system in format 1 of the file `file-systems`.
#[derive(Serialize, Deserialize)]
struct StoredSeries {
    persistent_id: String,
    mount_point: Vec<u8>,
    samples: Vec<StoredSample>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct StoredSample {
    time: i64,
    size: u64,
    used: u64,
    available: u64,
    inodes: u64,
    inodes_used: u64,
}

fn history_path(setup: &NodeSetup) -> PathBuf {
    setup.state_dir().join("file-systems")
}

fn with_checksum(content: &[u8]) -> Vec<u8> {
    [content, blake3::hash(content).as_bytes()].concat()
}

/// Starts a node, and waits until it has sampled the file system of `tree`.
fn start_and_await_sample(setup: NodeSetup, tree: &TempTree) -> Node {
    let started = jiff::Timestamp::now().as_second();
    let node = setup.start();
    eventually("the node has taken a sample", || {
        let rows = node.rows(&["df", "--history", tree.root_path()]);
        let time: jiff::Timestamp = rows.as_array()?.last()?[2].as_str()?.parse().unwrap();
        (time.as_second() >= started).then_some(())
    });
    node
}

/// Replaces the one sample of each file system with a week of hourly ones that end an hour before it,
/// in which `used` is a function of the hour.
fn invent_past(setup: &NodeSetup, used_at_hour: impl Fn(u64) -> u64) {
    let stored = std::fs::read(history_path(setup)).unwrap();
    let payload = stored.strip_prefix(HEADER).unwrap();
    let mut all_series: Vec<StoredSeries> = postcard::from_bytes(payload).unwrap();
    for series in &mut all_series {
        let real = series.samples[0];
        let sample = |hour: u64| StoredSample {
            time: real.time - (168 - hour as i64) * 3600,
            used: used_at_hour(hour),
            ..real
        };
        series.samples = (0..168).map(sample).collect();
    }
    let content = postcard::to_extend(&all_series, HEADER.to_vec()).unwrap();
    std::fs::write(history_path(setup), with_checksum(&content)).unwrap();
}

#[test]
fn a_path_selects_the_file_system_that_gnu_df_shows_for_it() {
    let tree = TempTree::new(&[("file", 1)]);
    tree.symlink("file", "link");
    let mut gnu_df = Command::new("df");
    gnu_df.args(["-B1", "--output=target,fstype,size", tree.root_path()]);
    let expected = CommandOutput::of(&mut gnu_df).expect_exit(0).text();

    let rows = tree.rows(&["df", "link", "file"]);

    let [row] = &rows.as_array().unwrap()[..] else { panic!("{rows} is not one row") };
    let found = [row[1].as_str().unwrap(), row[2].as_str().unwrap(), &row[3].to_string()];
    assert_eq!(expected.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>(), found);
    assert_contains_all(&tree.run(&["df", "--local", "typo"]).expect_error(), &["no such file"]);
}

#[test]
fn a_thousand_paths_on_one_file_system_are_one_row() {
    let tree = TempTree::new(&[]);
    let paths: Vec<String> = (0..1000).map(|number| tree.mkdir(&number.to_string())).collect();

    let rows = CommandOutput::of(glance(&["df", "--local", "--json"]).args(paths)).rows();

    assert_eq!(rows.as_array().unwrap().len(), 1);
}

#[test]
fn nodes_on_one_machine_report_each_file_system_once_and_a_missing_one_is_named() {
    let tree = TempTree::new(&[("one/file", 1), ("two/file", 1)]);
    let [alpha, beta] = Node::cluster([&tree.path_of("one"), &tree.path_of("two")]);
    let nodes_query = ["query", "SELECT node FROM filesystems", tree.root_path()];
    let count_query = ["query", "SELECT COUNT(*) FROM filesystems"];

    assert_eq!(beta.rows(&nodes_query), json!([["alpha"]]));
    assert_eq!(alpha.rows(&[&nodes_query[..], &["--node=beta"]].concat()), json!([["beta"]]));
    assert_eq!(beta.rows(&count_query), tree.rows(&count_query));
    let history_query = ["query", "SELECT node FROM filesystem_history GROUP BY node"];
    assert_eq!(beta.rows(&[&history_query[..], &[tree.root_path()]].concat()), json!([["alpha"]]));

    alpha.stop();

    let run = beta.run_json(&nodes_query).expect_exit(1);
    assert_eq!(run.json()["rows"], json!([["beta"]]));
    assert_contains_all(&run.stderr, &["Missing: alpha"]);
}

#[test]
fn a_stored_history_gives_a_forecast_if_it_rises_steadily_and_none_if_it_cycles() {
    const BYTES_PER_HOUR: u64 = 1 << 40;
    let tree = TempTree::new(&[]);
    let node = start_and_await_sample(NodeSetup::new("alpha", &[tree.root_path()]), &tree);
    let in_danger = ["df", tree.root_path(), "--within", "1000d"];
    assert_eq!(node.rows(&in_danger), json!([]));
    let setup = node.stop();
    let first_history = std::fs::read(history_path(&setup)).unwrap();

    invent_past(&setup, |hour| hour * BYTES_PER_HOUR);
    let node = start_and_await_sample(setup, &tree);

    let row = &node.rows(&in_danger)[0];
    let [available, per_day, days_left] = [5, 9, 10].map(|column| row[column].as_f64().unwrap());
    assert!((per_day / (24 * BYTES_PER_HOUR) as f64 - 1.0).abs() < 0.1, "{row}");
    assert!((days_left * per_day / available - 1.0).abs() < 1e-6, "{row}");
    let history = node.rows(&["df", "--history", tree.root_path()]);
    assert_eq!(history.as_array().unwrap().len(), 169);

    let setup = node.stop();
    std::fs::write(history_path(&setup), first_history).unwrap();
    invent_past(&setup, |hour| hour % 24 * BYTES_PER_HOUR);

    assert_eq!(start_and_await_sample(setup, &tree).rows(&in_danger), json!([]));
}

#[test]
fn a_damaged_history_is_replaced_and_one_from_a_newer_version_is_left_untouched() {
    let tree = TempTree::new(&[]);
    let setup = NodeSetup::new("alpha", &[tree.root_path()]);
    std::fs::create_dir(setup.state_dir()).unwrap();
    std::fs::write(history_path(&setup), "damaged").unwrap();

    let node = start_and_await_sample(setup, &tree);

    assert_contains_all(&node.log(), &["file-systems is damaged"]);
    let setup = node.stop();
    assert!(std::fs::read(history_path(&setup)).unwrap().starts_with(HEADER));

    let newer = with_checksum(b"GLNC-FSH\x63\0\0\0");
    std::fs::write(history_path(&setup), &newer).unwrap();
    let node = start_and_await_sample(setup, &tree);

    assert_contains_all(&node.log(), &["has format 99, from a newer Glance"]);
    assert_eq!(std::fs::read(history_path(&node.stop())).unwrap(), newer);
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_reason() {
    let refusal =
        |flags: &[&str]| CommandOutput::of(glance(&["df", "--local"]).args(flags)).expect_error();

    assert_contains_all(&refusal(&["--above", "90"]), &["like '90%'"]);
    assert_contains_all(&refusal(&["--history"]), &["needs a node", "start glanced"]);
    assert_contains_all(&refusal(&["--why", "--above", "90%"]), &["cannot be used with"]);
}
