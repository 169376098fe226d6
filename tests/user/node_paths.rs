//! Tests paths of the form `NODE:/absolute/path`, which mean that path on that member alone.

use crate::support::*;

const PATHS_QUERY: &str = "SELECT node, name FROM files ORDER BY 1, 2";

fn two_nodes() -> (TempTree, [Node; 2]) {
    let tree = TempTree::new(&[("a/logs/one", 1), ("a/data/two", 10), ("b/logs/three", 100)]);
    let nodes = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    (tree, nodes)
}

#[test]
fn a_path_is_searched_only_on_the_node_that_it_names() {
    let (tree, [alpha, _beta]) = two_nodes();
    let on_alpha = format!("alpha:{}", tree.root_path());
    let on_beta = format!("beta:{}", tree.root_path());
    let data = tree.path_of("a/data");

    let only_beta = alpha.run_json(&["query", PATHS_QUERY, &on_beta]).expect_exit(0).json();
    let mixed = alpha.rows(&["query", PATHS_QUERY, &on_beta, &data]);
    let both = alpha.rows(&["query", PATHS_QUERY, &on_beta, &on_alpha]);

    assert_eq!(only_beta["rows"], json!([["beta", "three"]]));
    assert_eq!(only_beta["nodes"].as_array().unwrap().len(), 1);
    assert_eq!(mixed, json!([["alpha", "two"], ["beta", "three"]]));
    assert_eq!(both, json!([["alpha", "one"], ["alpha", "two"], ["beta", "three"]]));
}

#[test]
fn what_find_prints_can_be_pasted_back_even_while_another_node_is_down() {
    let (tree, [alpha, beta]) = two_nodes();
    let printed = alpha.run(&["find", "data"]).expect_exit(0).text();
    beta.kill();

    let rows = alpha.rows(&["du", "--depth=0", printed.trim_end()]);

    let data = tree.path_of("a/data");
    assert_eq!(rows, json!([[data, du(&[&data]), 1]]));
}

#[test]
fn a_name_that_no_member_has_stays_a_relative_path_and_so_does_any_with_local() {
    let tree = TempTree::new(&[("gamma:/dir/one", 1), ("alpha:/dir/two", 1), ("alpha:x/three", 1)]);
    let [alpha] = Node::cluster([tree.root_path()]);
    let run_in_tree = |path: &str| {
        let mut command = alpha.command(&["query", "SELECT name FROM files", "--json", path]);
        CommandOutput::of(command.current_dir(tree.root_path()))
    };

    assert_eq!(run_in_tree("gamma:/dir").rows(), json!([["one"]]));
    assert_eq!(run_in_tree("alpha:x").rows(), json!([["three"]]));
    assert_eq!(run_in_tree("./alpha:/dir").rows(), json!([["two"]]));
    assert_contains_all(&run_in_tree("alpha:/dir").expect_error(), &["alpha:/dir"]);
    assert_eq!(tree.rows(&["query", "SELECT name FROM files", "alpha:/dir"]), json!([["two"]]));
}

#[test]
fn a_path_that_cannot_be_searched_on_its_node_is_refused() {
    let (tree, [alpha, _beta]) = two_nodes();
    let only_on_alpha = format!("beta:{}", tree.path_of("a/data"));
    let on_beta = format!("beta:{}", tree.path_of("b"));

    let absent = alpha.run(&["du", &only_on_alpha, &tree.path_of("a")]).expect_error();
    let unselected = alpha.run(&["du", &on_beta, "--node=alpha"]).expect_error();
    let upward = alpha.run(&["du", &format!("{on_beta}/..")]).expect_error();

    assert_contains_all(&absent, &[&only_on_alpha]);
    assert_contains_all(&unselected, &["--node beta"]);
    assert_contains_all(&upward, &["without .."]);
}

#[test]
fn a_misspelt_node_and_a_node_in_an_exclusion_are_pointed_out() {
    let (tree, [alpha, _beta]) = two_nodes();

    let misspelt = alpha.run(&["du", &format!("betta:{}", tree.root_path())]).expect_error();
    let excluding = alpha.run(&["du", "--exclude", "beta:/logs"]).expect_exit(0);

    assert_contains_all(&misspelt, &["no node is called \"betta\"", "did you mean beta?"]);
    assert_contains_all(&excluding.stderr, &["leave out \"beta:\""]);
}
