//! Tests the totals of directories across mounts, and for an ordinary user.

use std::time::{Duration, UNIX_EPOCH};

use crate::disks::{agreed_answer, create_image, mount_image};
use crate::mounts::private_tree;
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

const TOTALS_QUERY: &str = "SELECT path, total_size, total_files FROM dirs ORDER BY path";

#[test]
fn another_file_system_is_counted_exactly_where_glance_du_counts_it() {
    let tree = private_tree(&[("a/sub/file", 1)]);
    let image = create_image(&tree, "image", "ext4");
    let _mount = mount_image(&image, &tree.mkdir("a/sub/disk"));
    tree.write("a/sub/disk/dir/file", 20);
    let outer = tree.path_of("a");
    let inner = tree.path_of("a/sub/disk");
    let setups = [
        (NodeSetup::new("alpha", &[&outer]), [1, 1]),
        (NodeSetup::new("alpha", &[&outer, &inner]), [1, 21]),
        (NodeSetup::new("alpha", &[&outer]).with(&["--cross-mounts"]), [21, 21]),
    ];

    for (setup, outer_sizes) in setups {
        let node = setup.start();
        node.wait_until_up(1);
        for (paths, outer_size) in [&[][..], &[&outer[..]]].into_iter().zip(outer_sizes) {
            let mut totals = agreed_answer(&node, &[&["query", TOTALS_QUERY], paths].concat());
            let usage = node.rows(&[&["du", "--apparent-size", "--depth=9"], paths].concat());
            assert_eq!(totals["rows"][0][1], outer_size);
            assert_eq!(sorted(totals["rows"].take()), sorted(usage));
        }
    }
}

#[test]
fn an_ordinary_user_s_totals_hold_nothing_from_a_private_directory() {
    let tree = TempTree::new(&[("a/open", 10), ("a/private/deep/secret", 5000)]);
    tree.hard_link("a/open", "a/private/link");
    tree.set_mtime("a/private/deep/secret", UNIX_EPOCH + Duration::from_secs(130 * 365 * 86_400));
    for (dir, mode) in [("", 0o755), ("a", 0o755), ("a/private", 0o700)] {
        chmod(tree.path_of(dir), mode);
    }
    let node = NodeSetup::new("alpha", &[tree.root_path()]).start();
    node.wait_until_up(1);
    let columns = "SELECT depth, total_size, total_files, newest_mtime > '2098-01-01' FROM dirs";
    let all_dirs = format!("{columns} ORDER BY depth");
    let top_dir = format!("{columns} WHERE depth = 0");
    assert_eq!(node.rows(&["query", &top_dir]), json!([[0, 5010, 3, true]]));

    for source in [&[][..], &["--live"]] {
        for (query, expected) in [
            (&all_dirs, json!([[0, 10, 1, false], [1, 10, 1, false], [2, 0, 0, false]])),
            (&top_dir, json!([[0, 10, 1, false]])),
        ] {
            let args = [&["query", query], source].concat();
            let run = run_json_as(&node, (NOBODY, NOBODY), &args).expect_exit(1);

            assert_eq!(run.json()["rows"], expected);
            assert_eq!(run.json()["complete"], false);
            assert_contains_all(&run.stderr, &[&tree.path_of("a/private")]);
        }
    }
}
