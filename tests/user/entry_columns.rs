//! Tests the columns that depend on the machine as well as the entry: `target`, `broken`, `mount`,
//! `orphaned` and `label('KEY')`.

use std::process::Command;

use crate::support::*;

fn tree_of_links() -> TempTree {
    let tree = TempTree::new(&[("root/file", 1), ("root/dir/inner", 1), ("outside", 1)]);
    for (name, target) in [
        ("relative", "file"),
        ("absolute", &tree.path_of("outside")),
        ("chain", "relative"),
        ("dir/up", "../../outside"),
        ("to-dir", "dir/"),
        ("through", "to-dir/../file"),
        ("gone", "nothing"),
        ("chain-to-gone", "gone"),
        ("below-file", "file/name"),
        ("file-as-dir", "file/"),
        ("up-from-file", "file/.."),
        ("odd", "line\u{e9} with 'quotes'"),
    ] {
        tree.symlink(target, &format!("root/{name}"));
    }
    tree
}

/// Returns the path and the target of each entry that `find` selects with these tests.
fn find_links(top: &str, tests: &[&str]) -> Value {
    let mut find = Command::new("find");
    find.args(["-H", top, "-mindepth", "1"]).args(tests).args(["-printf", "%p\t%l\n"]);
    let text = CommandOutput::of(&mut find).text();
    sorted(text.lines().map(|line| json!(Vec::from_iter(line.split('\t')))).collect())
}

#[test]
fn targets_and_broken_links_are_those_that_find_gives() {
    let tree = tree_of_links();
    tree.symlink("root", "alias");
    let [node] = Node::cluster([&tree.path_of("root")]);
    let links = "SELECT path, target FROM entries WHERE target IS NOT NULL";
    let broken = "SELECT path, target FROM entries WHERE broken";

    for top in [tree.path_of("root"), tree.path_of("alias")] {
        for mode in ["--max-age=1h", "--live", "--local"] {
            let rows = |sql| sorted(node.rows(&["query", sql, &top, mode]));
            assert_eq!(rows(links), find_links(&top, &["-type", "l"]), "{mode}");
            assert_eq!(rows(broken), find_links(&top, &["-xtype", "l"]), "{mode}");
        }
    }
}

#[test]
fn a_link_breaks_when_its_target_outside_the_root_goes_and_a_loop_is_broken() {
    let tree = TempTree::new(&[("outside", 1)]);
    tree.symlink("../outside", "root/link");
    tree.symlink("loop", "root/loop");
    let [node] = Node::cluster([&tree.path_of("root")]);
    let broken = || node.rows(&["query", "SELECT name FROM entries WHERE broken ORDER BY 1"]);
    assert_eq!(broken(), json!([["loop"]]));

    std::fs::remove_file(tree.path_of("outside")).unwrap();

    assert_eq!(broken(), json!([["link"], ["loop"]]));
}

#[test]
fn a_link_is_read_at_a_path_that_is_too_long_for_the_kernel() {
    let tree = TempTree::new(&[]);
    let script = "for _ in $(seq 25); do mkdir $0 && cd -P $0; done; touch file; \
        ln -s file good; ln -s nothing bad";
    let mut shell = Command::new("bash");
    shell.args(["-ec", script, &"d".repeat(200)]).current_dir(tree.root_path());
    CommandOutput::of(&mut shell).expect_exit(0);

    let sql = "SELECT name, target, broken FROM entries WHERE kind = 'symlink' ORDER BY 1";
    let expected = json!([["bad", "nothing", true], ["good", "file", false]]);
    assert_eq!(tree.rows(&["query", sql]), expected);
}

#[test]
fn the_mount_point_is_the_one_that_df_gives() {
    let tree = TempTree::new(&[("file", 1)]);
    let df = CommandOutput::of(Command::new("df").args(["--output=target", tree.root_path()]));
    let expected = df.text().lines().last().unwrap().to_owned();

    let rows = tree.rows(&["query", "SELECT mount, COUNT(*) FROM entries GROUP BY mount"]);

    assert_eq!(rows, json!([[expected, 2]]));
}

#[test]
fn each_node_gives_its_own_labels() {
    let tree = TempTree::new(&[("a/file", 1), ("b/file", 10), ("c/file", 100)]);
    let setup = |name, root| NodeSetup::new(name, &[&tree.path_of(root)]);
    let alpha = setup("alpha", "a").with(&["--label=rack=r0", "--label=rack=r1"]).start();
    let _beta = setup("beta", "b").with(&["--label=rack=r1", "--label=team=web"]).join(&alpha);
    let _gamma = setup("gamma", "c").join(&alpha);
    alpha.wait_until_up(3);

    let by_rack = "SELECT label('rack'), SUM(size) FROM files GROUP BY 1 ORDER BY 2";
    let of_team = "SELECT node FROM files WHERE label('team') = 'web' AND name = 'file'";

    assert_eq!(alpha.rows(&["query", by_rack]), json!([["r1", 11], [null, 100]]));
    assert_eq!(alpha.rows(&["query", of_team]), json!([["beta"]]));
}
