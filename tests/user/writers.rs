//! `glance writers` lists the files that are growing, and the processes that write them.

use std::fs::File;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::writer::*;
use crate::support::*;

const WRITERS: [&str; 2] = ["writers", "--for=600ms"];

/// Repeats a query until it lists every one of `paths`, since a busy machine may starve a writer.
#[track_caller]
fn rows_once_listed(paths: &[&str], query: impl Fn() -> CommandOutput) -> Vec<Value> {
    eventually(&format!("{paths:?} are listed"), || {
        let rows = rows_by_column_name(&query().expect_exit(0).json());
        paths.iter().all(|path| row_with_path(&rows, path).is_some()).then_some(rows)
    })
}

fn local_writers(tree: &TempTree, flags: &[&str]) -> CommandOutput {
    tree.run(&[&WRITERS[..], &["--json", tree.root_path()], flags].concat())
}

#[test]
fn a_growing_file_is_listed_once_with_its_writer_first_whatever_its_name() {
    let tree = TempTree::new(&[("idle", 1 << 20)]);
    let names = ["shared", "gone", "kept (deleted)"];
    let [shared, gone, kept] = names.map(|name| tree.path_of(name));
    let create = |path: &str| File::options().create(true).append(true).open(path).unwrap();
    let writers = [&shared, &gone, &kept].map(|path| BackgroundProcess::writing_to(create(path)));
    let holder = BackgroundProcess::holding(create(&shared));
    let _idle_holder = BackgroundProcess::holding(create(&tree.path_of("idle")));
    std::fs::remove_file(&gone).unwrap();

    let rows = rows_once_listed(&[&shared, &gone, &kept], || local_writers(&tree, &[]));

    assert_eq!(rows.len(), 3, "{rows:?}");
    for (path, writer) in [&shared, &gone, &kept].into_iter().zip(&writers) {
        let row = row_with_path(&rows, path).unwrap();
        assert_eq!(row["pid"], writer.pid());
        assert_eq!(row["command"], "sh");
        assert_eq!(row["deleted"], *path == gone);
        // The loop cannot write faster than 1,000 bytes in 20 ms.
        assert!(row["bytes_per_second"].as_u64().unwrap() < 60_000, "{row}");
    }
    let others = row_with_path(&rows, &shared).unwrap()["other_processes"].as_str().unwrap();
    assert_contains_all(others, &[&format!("sleep ({})", holder.pid())]);
}

#[test]
fn holes_are_not_growth_but_closed_and_new_files_are() {
    let tree = TempTree::new(&[("appended", 50 << 20)]);
    let script = r#"cd "$1"; exec 3>sparse; n=0
        while :; do
            n=$((n + 1)); truncate -s ${n}G sparse
            printf %01000d 0 >>appended; echo new >new-$n; sleep 0.02
        done"#;
    let _writer = BackgroundProcess::script(script, tree.root_path());
    let appended = tree.path_of("appended");

    let rows = rows_once_listed(&[&appended], || local_writers(&tree, &[]));

    assert_eq!(rows[0]["path"], appended);
    assert!(rows[0]["bytes_per_second"].as_u64().unwrap() < 60_000, "{rows:?}");
    assert_eq!(row_with_path(&rows, &tree.path_of("sparse")), None);
    assert!(rows.iter().any(|row| row["path"].as_str().unwrap().contains("/new-")), "{rows:?}");
}

#[test]
fn a_node_looks_beyond_its_roots_and_hides_only_the_names_that_it_excludes() {
    let tree = TempTree::new(&[("root/appended", 1), ("root/secret/log", 0), ("other/file", 0)]);
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("root")]).with(&["--exclude", "secret"]);
    let alpha = alpha.start();
    let _beta = NodeSetup::new("beta", &[&tree.path_of("other")]).join(&alpha);
    alpha.wait_until_up(2);
    let [appended, outside] = ["root/appended", "outside"].map(|name| tree.path_of(name));
    let _closer = BackgroundProcess::script(r#"while echo >>"$1"; do sleep 0.02; done"#, &appended);
    let _outsider = BackgroundProcess::writing_to(File::create(&outside).unwrap());
    let secret_log = File::create(tree.path_of("root/secret/log")).unwrap();
    let secret_writer = BackgroundProcess::writing_to(secret_log);
    let writers = |flags: &[&str]| alpha.run_json(&[&WRITERS[..], flags].concat());

    let on_alpha = || writers(&["--node=alpha", tree.root_path()]);
    let rows = rows_once_listed(&[&appended, &outside, "(excluded)"], on_alpha);

    assert_eq!(rows.len(), 3, "{rows:?}");
    assert_eq!(row_with_path(&rows, "(excluded)").unwrap()["pid"], secret_writer.pid());

    // Both nodes see every process of this machine, and yet each file is listed once.
    let of_beta = tree.path_of("other/file");
    let _beta_writer = BackgroundProcess::writing_to(File::create(&of_beta).unwrap());
    let rows = rows_once_listed(&[&appended, &outside, &of_beta], || writers(&[tree.root_path()]));
    assert!(!json!(rows).to_string().contains("secret"), "{rows:?}");
    assert_eq!(row_with_path(&rows, &of_beta).unwrap()["node"], "beta");
    writers(&[&tree.path_of("absent")]).expect_error();
}

#[test]
fn a_timeout_or_an_interruption_ends_the_period_early() {
    let tree = TempTree::new(&[]);
    let args = ["writers", "--for=5min", "--local", tree.root_path()];

    let timed_out = CommandOutput::of(glance(&args).arg("--timeout=500ms")).expect_exit(0);
    assert_contains_all(&timed_out.stderr, &["watched for only"]);

    let child = glance(&args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    eventually("glance catches SIGINT", || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:\t")).unwrap();
        (u64::from_str_radix(caught, 16).unwrap() & 2 != 0).then_some(())
    });
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let interrupted = CommandOutput::from(child.wait_with_output().unwrap());
    assert_contains_all(&interrupted.stderr, &["watched for only"]);
}

#[test]
fn a_period_out_of_range_is_refused() {
    let tree = TempTree::new(&[]);
    for period in ["--for=1h", "--for=1ms"] {
        assert_contains_all(&tree.run(&["writers", period]).expect_error(), &["100ms to 5min"]);
    }
}
