//! Checks the ncdu export, the metrics, the shell completions and the files in `deploy`, each with
//! the program that reads it.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use crate::support::*;

#[test]
fn ncdu_shows_the_total_that_du_gives() {
    let trees = [
        TempTree::new(&[("a/b/c", 50_000), ("a b/\"q\\\n", 9000)]),
        TempTree::new(&[("x/y", 70_000)]),
    ];
    trees[0].hard_link("a/b/c", "linked");
    trees[1].symlink("x", "link");
    trees[1].write_sparse(std::ffi::OsStr::from_bytes(b"x/\xff"), 1 << 20);
    let home = TempTree::new(&[]);
    let [alpha, _beta] = Node::cluster([trees[0].root_path(), trees[1].root_path()]);
    std::fs::write(home.path_of("export"), alpha.run(&["du", "--ncdu"]).expect_exit(0).stdout)
        .unwrap();
    let blocks = CommandOutput::of(external_command("du", &home).args([
        "-scB1",
        trees[0].root_path(),
        trees[1].root_path(),
    ]))
    .text();
    let total: f64 = blocks.lines().last().unwrap().split('\t').next().unwrap().parse().unwrap();

    let socket = home.path_of("tmux");
    let tmux = |args: &[&str]| {
        CommandOutput::of(external_command("tmux", &home).args(["-S", &socket]).args(args))
            .expect_exit(0)
            .text()
    };
    tmux(&["new-session", "-d", "-x120", "timeout", "120", "ncdu", "-f", &home.path_of("export")]);
    let screen = eventually("ncdu is open", || {
        let screen = tmux(&["capture-pane", "-p"]);
        screen.contains("/beta").then_some(screen)
    });
    tmux(&["kill-server"]);

    assert_contains_all(
        &screen,
        &["/alpha", &format!("Total disk usage: {:.1} KiB", total / 1024.0)],
    );
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_use_only_those() {
    let tree = TempTree::new(&[("odd \"\\\n root/file", 1)]);
    let flags = ["--root", &tree.path_of("odd \"\\\n root")];
    let pool = StoreCluster::new(&[1], &[&HTTP_AND_S3_FLAGS[..], &flags].concat());
    let token = pool.any_node().run(&["web", "--metrics"]).text();
    let metrics = WebClient::of(pool.any_node())
        .with_token(&token)
        .get("/metrics", &[])
        .expect_status(200)
        .text;
    std::fs::write(tree.path_of("metrics"), &metrics).unwrap();

    let promtool = || external_command("promtool", &tree);
    let metrics_file = File::open(tree.path_of("metrics")).unwrap();
    CommandOutput::of(promtool().args(["check", "metrics"]).stdin(metrics_file)).expect_exit(0);
    CommandOutput::of(promtool().args(["check", "rules", "deploy/prometheus/alerts.yml"]))
        .expect_exit(0);
    CommandOutput::of(promtool().args(["test", "rules", "deploy/prometheus/alerts.test.yml"]))
        .expect_exit(0);
    let words = include_str!("../../deploy/prometheus/alerts.yml")
        .split(|c: char| !c.is_alphanumeric() && c != '_');
    // A new node has no history, and so no forecast.
    let is_exported =
        |word: &&str| word.starts_with("glance_") && *word != "glance_filesystem_time_left_seconds";
    assert_contains_all(&metrics, &Vec::from_iter(words.filter(is_exported)));
}

#[test]
fn systemd_accepts_the_unit() {
    let home = TempTree::new(&[]);
    let unit = include_str!("../../deploy/glanced.service")
        .replace("/usr/bin/glanced", env!("CARGO_BIN_EXE_glanced"));
    std::fs::write(home.path_of("glanced.service"), unit).unwrap();

    let run = CommandOutput::of(external_command("systemd-analyze", &home).args([
        "verify",
        "--man=no",
        &home.path_of("glanced.service"),
    ]));

    assert!(!run.expect_exit(0).stderr.contains("glanced.service"));
}

#[test]
fn ansible_accepts_the_role() {
    let home = TempTree::new(&[]);
    let check = ["-i", "localhost,", "--syntax-check", "deploy/ansible/fleet.yml"];
    CommandOutput::of(external_command("ansible-playbook", &home).args(check)).expect_exit(0);
}

#[test]
fn bash_completes_the_flags_and_the_man_pages_have_them() {
    let home = TempTree::new(&[]);
    for (extra_args, line, flag) in
        [(&[][..], "glance du --nc", "--ncdu"), (&["--daemon"], "glanced --ht", "--http")]
    {
        let script = CommandOutput::of(glance(&["completions", "bash"]).args(extra_args))
            .expect_exit(0)
            .text();
        let complete_line = r#"COMP_WORDS=($0); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); "_${COMP_WORDS[0]}" "${COMP_WORDS[0]}" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo $COMPREPLY"#;
        std::fs::write(
            home.path_of("script"),
            format!("{script}\n{}", complete_line.replace("$0", line)),
        )
        .unwrap();
        assert_eq!(
            CommandOutput::of(external_command("bash", &home).arg(home.path_of("script")))
                .text()
                .trim(),
            flag
        );
    }
    CommandOutput::of(&mut glance(&["manuals", home.root_path()])).expect_exit(0);
    for (page, flag) in [("glance-du.1", r"\-\-ncdu"), ("glanced.1", r"\-\-s3")] {
        assert_contains_all(&std::fs::read_to_string(home.path_of(page)).unwrap(), &[flag]);
    }
}
