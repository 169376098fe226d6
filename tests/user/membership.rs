//! Tests cluster membership: invites, joining, weights and the removal of members.

mod joining;
mod removal;

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn trees<const N: usize>() -> [TempTree; N] {
    [(); N].map(|()| TempTree::new(&[("secret-file", 1)]))
}

#[test]
fn an_invite_that_is_used_up_or_expired_or_altered_admits_nobody() {
    let [first, second] = trees();
    let alpha = NodeSetup::new("alpha", &[first.root_path()]).start();
    let used = alpha.invite(&[]);
    let _beta = NodeSetup::new("beta", &[second.root_path()]).with_invite(&used).start();
    let expired = alpha.invite(&["--valid", "1ms"]);
    let mut altered = alpha.invite(&[]).into_bytes();
    altered[40] = if altered[40] == b'a' { b'b' } else { b'a' };

    for token in [&used, &expired, &String::from_utf8(altered).unwrap()] {
        let log = NodeSetup::new("mallory", &[second.root_path()])
            .with_invite(token)
            .expect_start_failure();
        assert_contains_all(&log, &["invite"]);
        assert!(!log.contains("alpha") && !log.contains("beta"), "{log}");
    }
    assert_eq!(alpha.status_column("node"), ["alpha", "beta"]);
}

#[test]
fn an_invite_has_as_many_uses_as_asked_and_outlives_a_restart() {
    let [tree] = trees();
    let alpha = NodeSetup::new("alpha", &[tree.root_path()]).start();
    let token = alpha.invite(&["--uses", "2"]);
    let joiner = |name| NodeSetup::new(name, &[tree.root_path()]).with_invite(&token);

    let _beta = joiner("beta").start();
    let alpha = alpha.kill().start();
    let _gamma = joiner("gamma").start();

    assert_contains_all(&joiner("delta").expect_start_failure(), &["invite"]);
    alpha.wait_until_up(3);
}

#[test]
fn a_token_may_be_pasted_with_spaces_and_is_ignored_after_joining() {
    let [tree] = trees();
    let alpha = NodeSetup::new("alpha", &[tree.root_path()]).start();
    let token = alpha.invite(&[]);
    let pasted = format!("  {}\r\n  {} \n", &token[..30], &token[30..]);

    let beta = NodeSetup::new("beta", &[tree.root_path()]).with_invite(&pasted).start();
    let beta = beta.stop().with_invite(&token).start();

    beta.wait_until_up(2);
}

#[test]
fn secrets_stay_out_of_logs_and_in_private_files() {
    let [tree] = trees();
    let start = |setup: NodeSetup| {
        let mut command = setup.command();
        command.env("GLANCE_LOG", "trace");
        setup.launch(command)
    };
    let alpha = start(NodeSetup::new("alpha", &[tree.root_path()]));
    let token = alpha.invite(&[]);
    let beta = start(NodeSetup::new("beta", &[tree.root_path()]).with_invite(&token));
    beta.wait_until_up(2);
    let misplaced = CommandOutput::of(beta.setup.command().arg(&token)).expect_error();

    for log in [alpha.log(), beta.log(), misplaced] {
        for part in token.as_bytes()[8..].chunks_exact(24) {
            assert!(!log.contains(str::from_utf8(part).unwrap()));
        }
    }
    for node in [&alpha, &beta] {
        let state = node.setup.state_dir();
        let key = std::fs::read(state.join("identity.key")).unwrap();
        let log = node.log();
        let secret = &key[16..32];
        assert!(!log.contains(&data_encoding::HEXLOWER.encode(secret)));
        assert!(!log.contains(format!("{secret:?}").trim_matches(['[', ']'])));
        for file in std::fs::read_dir(state).unwrap().flatten() {
            if file.file_type().unwrap().is_file() {
                assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
            }
        }
    }
}

#[test]
fn a_name_that_is_taken_is_refused_without_using_up_the_invite() {
    let [tree] = trees();
    let alpha = NodeSetup::new("alpha", &[tree.root_path()]).start();
    let token = alpha.invite(&[]);

    let log =
        NodeSetup::new("alpha", &[tree.root_path()]).with_invite(&token).expect_start_failure();

    assert_contains_all(&log, &["the name alpha is taken", "--name"]);
    NodeSetup::new("beta", &[tree.root_path()]).with_invite(&token).start().wait_until_up(2);
}

#[test]
fn a_cloned_state_directory_is_refused() {
    let trees = trees::<2>();
    let [alpha, beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    assert_contains_all(&beta.setup.with_copied_state().expect_start_failure(), &["clone"]);
    assert_eq!(alpha.rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[2]]));
}

#[test]
fn a_cluster_of_one_can_still_join_another_but_a_larger_one_cannot() {
    let trees = trees::<3>();
    let alpha = NodeSetup::new("alpha", &[trees[0].root_path()]).start();
    let other = NodeSetup::new("other", &[trees[2].root_path()]).start();

    let beta = NodeSetup::new("beta", &[trees[1].root_path()]).start().stop().join(&alpha);

    beta.wait_until_up(2);
    assert_contains_all(
        &beta.stop().with_invite(&other.invite(&[])).expect_start_failure(),
        &["another cluster"],
    );
}

#[test]
fn the_cluster_goes_on_when_its_founder_dies_for_good() {
    let trees = trees::<3>();
    let [alpha, beta] = Node::cluster([trees[0].root_path(), trees[1].root_path()]);
    alpha.kill();

    let gamma = NodeSetup::new("gamma", &[trees[2].root_path()]).join(&beta);
    gamma.run(&["node", "remove", "alpha"]).expect_exit(0);

    beta.wait_until_up(2);
    assert_eq!(beta.status_column("node"), ["beta", "gamma"]);
    assert_eq!(beta.rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[2]]));
}

#[test]
fn a_weight_spreads_and_survives_a_restart_with_the_old_flag() {
    let trees = trees::<2>();
    let alpha = NodeSetup::new("alpha", &[trees[0].root_path()]).with(&["--weight", "1"]).start();
    let beta =
        NodeSetup::new("beta", &[trees[1].root_path()]).with(&["--weight", "2"]).join(&alpha);

    alpha.run(&["node", "weight", "beta", "9", "--dry-run"]).expect_exit(0);
    assert_eq!(alpha.status_column("weight"), [1, 2]);
    alpha.run(&["node", "weight", "beta", "0.5"]).expect_exit(0);
    alpha.wait_until_up(2);
    let beta = beta.stop().start();
    assert_eq!(beta.status_column("weight"), [1.0, 0.5]);

    let _beta = beta.stop().with(&["--weight", "3"]).start();
    alpha.wait_until_up(2);
    assert_eq!(alpha.status_column("weight"), [1, 3]);
}

#[test]
fn a_removed_node_learns_nothing_and_changes_nothing() {
    let trees = trees::<4>();
    // Beta admits gamma, which must stay a member after beta is removed.
    let [alpha, beta, gamma] =
        Node::cluster([trees[0].root_path(), trees[1].root_path(), trees[2].root_path()]);
    // The invite is short-lived, because a joiner waits for an issuer that is down until the invite
    // expires.
    let unused_invite = beta.invite(&["--valid", "10s"]);
    let removed_while_stopped = beta.stop();
    alpha.run(&["node", "remove", "beta"]).expect_exit(0);
    gamma.wait_until_up(2);

    assert_contains_all(&removed_while_stopped.clone().expect_start_failure(), &["removed"]);
    assert_contains_all(
        &removed_while_stopped.with_invite(&alpha.invite(&[])).expect_start_failure(),
        &["removed"],
    );
    NodeSetup::new("delta", &[trees[3].root_path()])
        .with_invite(&unused_invite)
        .expect_start_failure();
    assert_eq!(gamma.status_column("node"), ["alpha", "gamma"]);
}

#[test]
fn a_node_that_is_removed_while_it_runs_stops_answering() {
    let trees = trees::<2>();
    let [alpha, beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    alpha.run(&["node", "remove", "beta"]).expect_exit(0);

    let run = eventually("beta knows", || {
        let run = beta.run(&["find", "secret"]);
        assert!(!run.text().contains("alpha:"));
        (run.status == Some(2)).then_some(run)
    });
    assert_contains_all(&run.stderr, &["removed"]);
    assert_contains_all(&beta.run(&["node", "remove", "alpha"]).expect_error(), &["removed"]);
    assert_eq!(alpha.status_column("node"), ["alpha"]);
}

#[test]
fn a_joiner_dials_the_address_that_the_issuer_advertises() {
    let tree = TempTree::new(&[]);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let alpha =
        NodeSetup::new("alpha", &[tree.root_path()]).with(&["--advertise", &address]).start();
    let beta = NodeSetup::new("beta", &[tree.root_path()]).with_invite(&alpha.invite(&[]));
    listener.set_nonblocking(true).unwrap();

    let mut joiner = beta.command().stderr(std::process::Stdio::null()).spawn().unwrap();

    eventually("it dials there", || listener.accept().ok());
    joiner.kill().unwrap();
    joiner.wait().unwrap();
    assert_eq!(alpha.status_column("address"), [address]);
}
