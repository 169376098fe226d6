//! Tests that an ordinary user sees only what file permissions allow, and cannot run operators'
//! commands.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;

/// The user ID and the group ID of the unprivileged account `nobody`.
pub const NOBODY: u32 = 65_534;

pub fn chmod(path: impl AsRef<std::path::Path>, mode: u32) {
    std::fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn as_nobody(args: &[&str]) -> CommandOutput {
    as_user(NOBODY, NOBODY, args)
}

/// Runs `glance` as this user and group. It runs a copy, because the build directory may be closed
/// to other users.
fn as_user(uid: u32, gid: u32, args: &[&str]) -> CommandOutput {
    let bin = TempTree::new(&[]);
    chmod(bin.root_path(), 0o755);
    CommandOutput::of(Command::new("cp").args([env!("CARGO_BIN_EXE_glance"), bin.root_path()]))
        .expect_exit(0);
    CommandOutput::of(Command::new(bin.path_of("glance")).env_clear().uid(uid).gid(gid).args(args))
}

#[test]
fn a_directory_that_cannot_be_read_is_named_and_the_rest_is_answered() {
    let tree = TempTree::new(&[("open/file", 1), ("closed/file", 10), ("listed/file", 100)]);
    for (dir, mode) in [("", 0o755), ("open", 0o755), ("closed", 0o700), ("listed", 0o744)] {
        chmod(tree.path_of(dir), mode);
    }

    let sum = "SELECT SUM(size) FROM files";
    let run = as_nobody(&["query", sum, "--local", "--json", tree.root_path()]).expect_exit(1);

    assert_eq!(run.json()["rows"], json!([[1]]));
    assert_eq!(run.json()["nodes"][0]["unreadable"], 2);
    assert_contains_all(
        &run.stderr,
        &[&tree.path_of("closed"), &tree.path_of("listed"), "Permission denied"],
    );
}

/// Runs `glance --json` against the node, as this user and group.
pub fn run_json_as(node: &Node, (uid, gid): (u32, u32), args: &[&str]) -> CommandOutput {
    let state = node.setup.state_dir();
    chmod(state.parent().unwrap(), 0o711);
    as_user(uid, gid, &[args, &["--json", "--state-dir", state.to_str().unwrap()]].concat())
}

/// Runs many kinds of query as the user `nobody`, and returns all their output with the times
/// removed.
fn outputs_for_unprivileged_user(node: &Node, private: &[String]) -> Vec<String> {
    let nested =
        "SELECT path FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path)";
    let mut queries: Vec<Vec<&str>> = vec![
        vec!["du", "--depth=9", "--apparent-size"],
        vec!["du", "--by=ext", "--apparent-size"],
        vec!["query", "SELECT node, path FROM entries ORDER BY 1, 2"],
        vec!["query", nested, "--node=alpha"],
        vec!["find", "secret"],
        vec!["top"],
        vec!["similar", "--like=name=secret", "-n2"],
        vec!["query", "SELECT SUM(size) FROM files", "--max-stats=1", "--seed=1"],
    ];
    queries.extend(private.iter().map(|path| vec!["du", "--apparent-size", path]));
    let live: Vec<_> = queries.iter().map(|query| [&query[..], &["--live"]].concat()).collect();
    let others = [
        vec!["status"],
        vec!["growth", "--apparent-size", "--depth=9"],
        vec!["growth", "--apparent-size", "--by=ext"],
    ];
    let times = regex::Regex::new(r#""(millis|age_seconds|scan_age_seconds|since)":[^,}]*|at most [^:]* old|in [0-9.]+ m?s|counts from [^.]*"#).unwrap();
    let output_of = |query: &Vec<&str>| {
        let run = run_json_as(node, (NOBODY, NOBODY), query);
        let mut lines: Vec<_> =
            run.text().lines().map(|line| line.trim_end_matches(',').to_owned()).collect();
        lines.sort();
        times
            .replace_all(&format!("{:?} {} {}", run.status, lines.join(" "), run.stderr), "")
            .into_owned()
    };
    queries.iter().chain(&live).chain(&others).map(output_of).collect()
}

#[test]
fn nothing_that_an_ordinary_user_is_told_depends_on_what_is_in_a_private_directory() {
    let trees = [(); 2].map(|()| TempTree::new(&[("open/file", 10), ("private/old", 5)]));
    for tree in &trees {
        chmod(tree.root_path(), 0o755);
        chmod(tree.path_of("private"), 0o700);
        tree.symlink("../private/secret/../../open", "open/through");
    }
    let [alpha, _beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    let private = trees.iter().flat_map(|tree| {
        ["private", "private/secret", "private/secret/a.key", "open/through"]
            .map(|name| tree.path_of(name))
    });
    let private: Vec<String> = private.collect();
    let before = outputs_for_unprivileged_user(&alpha, &private);

    for tree in &trees {
        tree.write("private/secret/a.key", 7777);
        std::fs::remove_file(tree.path_of("private/old")).unwrap();
    }
    alpha.wait_until_up(2);

    for (after, before) in outputs_for_unprivileged_user(&alpha, &private).iter().zip(&before) {
        assert_eq!(after, before);
    }
    assert_contains_all(&before[2], &["alpha", "beta", "open/file"]);
    assert_eq!(alpha.rows(&["find", "a.key"]).as_array().unwrap().len(), 2);
}

#[test]
fn a_private_directory_stays_private_in_the_history_once_it_has_gone() {
    let tree = TempTree::new(&[("private/secret/file", 5000)]);
    chmod(tree.root_path(), 0o755);
    chmod(tree.path_of("private"), 0o700);
    let [node] = Node::cluster([tree.root_path()]);

    std::fs::remove_dir_all(tree.path_of("private")).unwrap();
    node.wait_until_up(1);

    assert_eq!(
        run_json_as(&node, (NOBODY, NOBODY), &["growth"]).rows(),
        json!([[tree.root_path(), 0, 0]])
    );
    assert_contains_all(&node.run(&["growth"]).text(), &["secret"]);
}

#[test]
fn asking_for_the_growth_of_a_deleted_path_reveals_no_private_name() {
    let names = ["open/gone/file", "open/gone/closed/file", "private/gone/file", "was/sub/file"];
    let tree = TempTree::new(&names.map(|name| (name, 100)));
    chmod(tree.root_path(), 0o755);
    for (dir, mode) in [("open/gone/closed", 0o700), ("private", 0o711), ("was", 0o700)] {
        chmod(tree.path_of(dir), mode);
    }
    let [node] = Node::cluster([tree.root_path()]);
    for dir in ["open/gone", "private/gone", "was"] {
        std::fs::remove_dir_all(tree.path_of(dir)).unwrap();
    }
    node.wait_until_up(1);
    let growth = |dir| {
        run_json_as(&node, (NOBODY, NOBODY), &["growth", "--apparent-size", &tree.path_of(dir)])
    };

    assert_eq!(growth("open/gone").rows(), json!([[tree.path_of("open/gone"), -100, -1]]));
    let output_of = |dir| growth(dir).expect_error().replace(&tree.path_of(dir), "PATH");
    for dir in ["private/gone", "was/sub", "open/gone/closed"] {
        assert_eq!(output_of(dir), output_of("private/never"));
        assert_eq!(node.rows(&["growth", "--apparent-size", &tree.path_of(dir)])[0][1], -100);
    }
}

#[test]
fn changes_made_while_the_root_was_unreachable_stay_private_in_the_history() {
    let tree = TempTree::new(&[("root/secret/file", 5000)]);
    chmod(tree.root_path(), 0o700);
    let [node] = Node::cluster([&tree.path_of("root")]);
    std::fs::remove_dir_all(tree.path_of("root/secret")).unwrap();
    node.wait_until_up(1);

    chmod(tree.root_path(), 0o755);

    assert_eq!(
        run_json_as(&node, (NOBODY, NOBODY), &["growth"]).rows(),
        json!([[tree.path_of("root"), 0, 0]])
    );
}

#[test]
fn a_user_sees_through_a_node_what_the_kernel_lets_them_list() {
    let tree = TempTree::new(&[]);
    chmod(tree.root_path(), 0o755);
    let acls = [
        "",
        "u:65534:rx",
        "u:65534:-",
        "g:65534:rx",
        "g:65534:-",
        "u:65534:rx,m::-",
        "g:65534:r,g::x",
        "u:65534:rx,m::r",
    ];
    for (index, acl) in acls.into_iter().enumerate() {
        for mode in [0o700, 0o750, 0o705, 0o055, 0o711] {
            for (uid, gid) in [(0, 0), (NOBODY, 0), (0, NOBODY)] {
                let dir = format!("{index}-{mode:o}-{uid}-{gid}");
                tree.write(format!("{dir}/sub/file"), 1);
                std::os::unix::fs::chown(tree.path_of(&dir), Some(uid), Some(gid)).unwrap();
                chmod(tree.path_of(&dir), mode);
                if !acl.is_empty() {
                    CommandOutput::of(Command::new("setfacl").args([
                        "-m",
                        acl,
                        &tree.path_of(&dir),
                    ]))
                    .expect_exit(0);
                }
            }
        }
    }
    let [node] = Node::cluster([tree.root_path()]);
    let files = ["query", "SELECT path, size FROM files ORDER BY 1"];

    let by_kernel =
        as_nobody(&[&files[..], &["--json", "--local", tree.root_path()]].concat()).json();

    for flags in [&[][..], &["--live"]] {
        let answer = run_json_as(&node, (NOBODY, NOBODY), &[&files[..], flags].concat())
            .expect_exit(1)
            .json();
        let [node_rows, kernel_rows] =
            [&answer, &by_kernel].map(|answer| answer["rows"].as_array().unwrap());
        assert_eq!(
            node_rows
                .iter()
                .zip(kernel_rows)
                .find(|(node_rows, kernel_rows)| node_rows != kernel_rows),
            None,
            "{flags:?}"
        );
        assert_eq!(node_rows.len(), kernel_rows.len());
        assert_eq!(answer["nodes"][0]["unreadable"], by_kernel["nodes"][0]["unreadable"]);
    }
}

#[test]
fn only_operators_see_everything_and_change_the_cluster() {
    let trees = [(); 2]
        .map(|()| TempTree::new(&[("open/file", 1), ("theirs/file", 10), ("root/file", 100)]));
    for tree in &trees {
        chmod(tree.root_path(), 0o755);
        std::os::unix::fs::chown(tree.path_of("theirs"), Some(54_321), None).unwrap();
        for dir in ["theirs", "root"] {
            chmod(tree.path_of(dir), 0o700);
        }
    }
    let alpha =
        NodeSetup::new("alpha", &[trees[0].root_path()]).with(&["--operators", "4242"]).start();
    let _beta = NodeSetup::new("beta", &[trees[1].root_path()]).join(&alpha);
    let sum = |user| {
        run_json_as(&alpha, user, &["query", "SELECT SUM(size) FROM files"]).json()["rows"].take()
    };

    // A user ID that has no name is recognized only on the node where the user runs the query.
    assert_eq!([sum((54_321, 9)), sum((NOBODY, 4242))], [json!([[12]]), json!([[222]])]);
    for change in [&["invite"][..], &["node", "remove", "beta"], &["node", "weight", "beta", "1"]] {
        assert_contains_all(
            &run_json_as(&alpha, (NOBODY, NOBODY), change).expect_error(),
            &["only root"],
        );
    }
    run_json_as(&alpha, (NOBODY, 4242), &["invite"]).expect_exit(0);
}

#[test]
fn an_ordinary_user_learns_nothing_from_routes_or_documents() {
    let trees = [TempTree::new(&[]), TempTree::new(&[("closed/secret", 1)])];
    std::fs::write(trees[1].path_of("private.xml"), "<salary/>").unwrap();
    for (path, mode) in [
        (trees[0].path_of(""), 0o755),
        (trees[1].path_of(""), 0o755),
        (trees[1].path_of("closed"), 0o700),
        (trees[1].path_of("private.xml"), 0o600),
    ] {
        chmod(path, mode);
    }
    let nodes = Node::fleet(trees.iter().map(|tree| tree.root_path().into()), &["--xml"]);

    for query in [&["secret"][..], &["absent"], &["--xml", "salary"], &["--xml", "absent"]] {
        let answer =
            run_json_as(&nodes[0], (NOBODY, NOBODY), &[&["find", "--explain"], query].concat())
                .json();
        assert_eq!(answer["rows"], json!([]));
        assert_eq!(answer["route"], json!([]));
        assert_eq!(answer["nodes"][1]["status"], json!("answered"));
        assert_eq!(answer["cost"]["nodes_asked"], json!(2));
    }
}

#[test]
fn the_store_is_for_operators() {
    let pool = StoreCluster::new(&[1], &[]);
    for command in [
        &["store", "ls"][..],
        &["store", "put", "-", "b/k"],
        &["disk", "list"],
        &["query", "SELECT path FROM objects"],
    ] {
        assert_contains_all(
            &run_json_as(pool.any_node(), (NOBODY, NOBODY), command).expect_error(),
            &["use sudo"],
        );
    }
}

#[test]
fn a_web_link_shows_only_what_its_user_may_see() {
    let tree = TempTree::new(&[("open/file", 1), ("closed/secret", 10)]);
    for (dir, mode) in [("", 0o755), ("open", 0o755), ("closed", 0o700)] {
        chmod(tree.path_of(dir), mode);
    }
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&HTTP_AND_S3_FLAGS).start();
    node.wait_until_up(1);
    let nobody = |args: &[&str]| run_json_as(&node, (NOBODY, NOBODY), args);

    let web = WebClient::from_link(&nobody(&["web"]).expect_exit(0).text());

    let sum = [("sql", "SELECT SUM(size) FROM files")];
    assert_eq!(web.get("/v1/query", &sum).json()["rows"], json!([[1]]));
    assert_eq!(WebClient::of(&node).get("/v1/query", &sum).json()["rows"], json!([[11]]));
    web.get("/v1/similar", &[("file", &tree.path_of("closed/secret"))]).expect_status(400);
    for args in [&["web", "--metrics"][..], &["web", "--revoke"], &["key", "list"]] {
        assert_contains_all(&nobody(args).expect_error(), &["sudo"]);
    }
}
