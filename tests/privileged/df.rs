//! Tests `glance df` on file systems that the tests make, against GNU `df`.

use rustix::process::Signal;

use crate::disks::run;
use crate::identity::RcloneMount;
use crate::mounts::{Mount, private_tree};
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

/// Makes a file system in the sparse file `NAME.img`, and mounts it at `NAME`.
fn mount_new_image(tree: &TempTree, name: &str, mkfs: &[&str]) -> Mount {
    let image = format!("{name}.img");
    tree.write_sparse(&image, 320 << 20);
    run(mkfs[0], &[&mkfs[1..], &["-q", &tree.path_of(&image)]].concat());
    Mount::new(&["-o", "loop", &tree.path_of(&image)], &tree.mkdir(name))
}

fn mount_tmpfs(tree: &TempTree, name: &str, options: &str) -> Mount {
    Mount::new(&["-t", "tmpfs", "-o", options, "tmpfs"], &tree.mkdir(name))
}

/// Returns the rows whose mount point is within the tree, which is then given relative to it.
fn rows_within(tree: &TempTree, rows: &Value) -> Vec<Value> {
    let prefix = format!("{}/", tree.root_path());
    let relative = |row: &Value| {
        let mut row = row.clone();
        row[1] = row[1].as_str()?.strip_prefix(&prefix)?.into();
        Some(row)
    };
    rows.as_array().unwrap().iter().filter_map(relative).collect()
}

fn mounts_within(tree: &TempTree, rows: &Value) -> Value {
    rows_within(tree, rows).iter().map(|row| row[1].clone()).collect()
}

#[test]
fn each_file_system_is_one_row_that_equals_gnu_df_to_the_byte() {
    let tree = private_tree(&[]);
    let _disks = [
        mount_new_image(&tree, "ext4", &["mkfs.ext4", "-b", "1024"]),
        mount_new_image(&tree, "xfs", &["mkfs.xfs"]),
        mount_new_image(&tree, "btrfs", &["mkfs.btrfs"]),
        mount_tmpfs(&tree, "tmpfs", "size=9m"),
    ];
    run("btrfs", &["subvolume", "create", &tree.path_of("btrfs/sub")]);
    let _second_mounts = [
        Mount::new(&["--bind", &tree.mkdir("ext4/part")], &tree.mkdir("a")),
        Mount::new(&["--bind", &tree.path_of("btrfs/sub")], &tree.mkdir("b")),
        Mount::new(&["--bind", &tree.path_of("xfs")], &tree.mkdir("xfs again")),
    ];
    for name in ["ext4", "xfs", "btrfs", "tmpfs"] {
        tree.write(format!("{name}/file"), 3_000_001);
        run("sync", &["--file-system", &tree.path_of(name)]);
    }

    let real = mounts_within(&tree, &tree.rows(&["df"]));
    let all = rows_within(&tree, &tree.rows(&["df", "--all"]));

    assert_eq!(sorted(real), json!(["btrfs", "ext4", "xfs"]));
    assert_eq!(all.len(), 4);
    for row in all {
        let columns = "--output=fstype,size,used,avail,pcent,itotal,iused";
        let gnu = run("df", &["-B1", columns, &tree.path_of(row[1].as_str().unwrap())]);
        let gnu = Vec::from_iter(gnu.lines().nth(1).unwrap().split_whitespace()).join(" ");
        let file_system_type = row[2].as_str().unwrap();
        let percent = row[6].as_f64().unwrap().ceil();
        let [size, used, available, inodes, inodes_used] = [3, 4, 5, 7, 8].map(|index| &row[index]);
        let own = format!(
            "{file_system_type} {size} {used} {available} {percent}% {inodes} {inodes_used}"
        );
        assert_eq!(own, gnu);
    }
}

#[test]
fn a_file_system_that_another_covers_does_not_get_its_figures() {
    let tree = private_tree(&[]);
    let _mounts = [
        mount_tmpfs(&tree, "top", "size=1m"),
        mount_tmpfs(&tree, "top/below", "size=2m"),
        mount_tmpfs(&tree, "top", "size=3m"),
    ];
    tree.mkdir("top/below");

    let rows = rows_within(&tree, &tree.rows(&["df", "--all"]));

    assert_eq!(rows.len(), 1);
    assert_eq!(rows[0][3], 3 << 20);
}

#[test]
fn a_file_system_that_is_out_of_inodes_comes_first_and_the_table_says_why() {
    let tree = private_tree(&[]);
    let _mounts = [
        mount_tmpfs(&tree, "bytes", "size=1m"),
        mount_tmpfs(&tree, "few", "size=1m,nr_inodes=100"),
    ];
    tree.write("bytes/file", 512 << 10);
    for number in 0..98 {
        tree.write(format!("few/{number}"), 0);
    }
    let above = |share| mounts_within(&tree, &tree.rows(&["df", "--all", "--above", share]));

    let table = tree.run(&["df", "--local", "bytes", "few"]).expect_exit(0).text();

    assert_contains_all(table.lines().nth(1).unwrap(), &["0%  ██████████", "few  (inodes 99%)"]);
    assert_contains_all(table.lines().nth(2).unwrap(), &["50%  █████░░░░░"]);
    assert_eq!(above("50%"), json!(["few", "bytes"]));
    assert_eq!(above("0.99"), json!(["few"]));
    assert_eq!(above("99.5%"), json!([]));
}

#[test]
fn mounts_that_hang_are_named_and_cost_one_thread_each() {
    let tree = private_tree(&[("root/file", 1), ("source/file", 1)]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("root")]).start();
    eventually("the first sample is taken", || {
        node.rows(&["df", "--history", &tree.path_of("root")]).get(0).cloned()
    });
    let hung = ["one", "two", "three"].map(|name| {
        let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir(name), &[]);
        mount.signal(Signal::STOP);
        mount
    });
    let _healthy = mount_tmpfs(&tree, "healthy", "size=1m");
    let stuck_thread_count = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap().flatten();
        let names = threads.filter_map(|thread| std::fs::read(thread.path().join("comm")).ok());
        names.filter(|name| name == b"timed-calls\n").count()
    };
    let threads_before = stuck_thread_count();

    for round in 0..5 {
        let run = node.run_json(&["df", "--all"]).expect_exit(1);

        assert_eq!(mounts_within(&tree, &run.json()["rows"]), json!(["healthy"]));
        assert_eq!(run.json()["complete"], false);
        for name in ["one", "two", "three"] {
            assert_contains_all(
                &run.stderr,
                &[&format!("/{name}: the file system is not responding")],
            );
        }
        node.run(&["df", &tree.path_of(&format!("one/{round}"))]).expect_exit(1);
    }
    eventually("one thread is left for each mount", || {
        (stuck_thread_count() <= threads_before + 3).then_some(())
    });

    hung.iter().for_each(|mount| mount.signal(Signal::CONT));
    eventually("the mounts answer again", || (node.run(&["df"]).status == Some(0)).then_some(()));
}

#[test]
fn an_export_that_two_nodes_mount_is_one_row_unless_its_figures_differ() {
    let tree = private_tree(&[("root/file", 1)]);
    let _servers = [mount_tmpfs(&tree, "small", "size=1m"), mount_tmpfs(&tree, "large", "size=2m")];
    let mount_export =
        |backing, point, source| RcloneMount::uncached(&tree, backing, point, source);
    let _mounts = [
        mount_export("small", "home", "filer:/home"),
        mount_export("small", "home again", "filer:/home"),
        mount_export("large", "other site", "filer:/home"),
        mount_export("small", "mail", "filer:/mail"),
    ];
    let [alpha, _beta] = Node::cluster([&tree.path_of("root"), &tree.path_of("root")]);
    let total = |paths: [(&str, &str); 2]| {
        let paths = paths.map(|(node, point)| format!("{node}:{}", tree.path_of(point)));
        let sql = "SELECT COUNT(*), SUM(size) FROM filesystems";
        alpha.rows(&["query", sql, &paths[0], &paths[1]])
    };

    assert_eq!(total([("alpha", "home"), ("beta", "home again")]), json!([[1, 1 << 20]]));
    assert_eq!(total([("alpha", "home"), ("beta", "other site")]), json!([[2, 3 << 20]]));
    assert_eq!(total([("alpha", "home"), ("beta", "mail")]), json!([[2, 2 << 20]]));
    let everything = mounts_within(&tree, &alpha.rows(&["df"]));
    assert_eq!(sorted(everything), json!(["home", "mail", "other site"]));
}

#[test]
fn an_ordinary_user_sees_no_mount_point_below_a_directory_that_they_may_not_enter() {
    let tree = private_tree(&[("root/file", 1)]);
    let _mounts = [
        mount_tmpfs(&tree, "closed itself", "mode=700"),
        mount_tmpfs(&tree, "private/secret", "size=1m"),
        mount_tmpfs(&tree, "private/a", "size=2m"),
        Mount::new(&["--bind", &tree.path_of("private/a")], &tree.mkdir("public name")),
    ];
    chmod(tree.root_path(), 0o755);
    chmod(tree.path_of("private"), 0o700);
    let node = NodeSetup::new("alpha", &[&tree.path_of("root")]).start();
    let as_nobody = |args: &[&str]| run_json_as(&node, (NOBODY, NOBODY), args);

    let visible = mounts_within(&tree, &as_nobody(&["df", "--all"]).rows());

    assert_eq!(sorted(visible), json!(["closed itself", "public name"]));
    for path in ["private/secret", "private/typo"] {
        let run = as_nobody(&["df", "--history", &tree.path_of(path)]).expect_exit(1);
        assert_eq!(run.json()["rows"], json!([]));
        assert_contains_all(&run.stderr, &["Permission denied"]);
    }
}

#[test]
fn the_history_follows_a_disk_to_another_device_and_mount_point() {
    let tree = private_tree(&[("root/file", 1)]);
    let first_mounts = ["ext4", "xfs", "btrfs"]
        .map(|name| mount_new_image(&tree, name, &[&format!("mkfs.{name}")]));
    let sample_times = |node: &Node, point: &str| {
        let rows =
            node.rows(&["query", "SELECT time FROM filesystem_history", &tree.path_of(point)]);
        rows.as_array().unwrap().clone()
    };
    let node = NodeSetup::new("alpha", &[&tree.path_of("root")]).start();
    let first_time =
        eventually("a sample is taken", || sample_times(&node, "xfs").first().cloned());
    drop(first_mounts);

    let _new_disk = mount_new_image(&tree, "other", &["mkfs.xfs"]);
    let _new_disk_at_old_point =
        Mount::new(&["--bind", &tree.path_of("other")], &tree.path_of("xfs"));
    let setup = node.stop();
    let _moved = ["ext4", "xfs", "btrfs"].map(|name| {
        let image = tree.path_of(&format!("{name}.img"));
        Mount::new(&["-o", "loop", &image], &tree.mkdir(&format!("moved {name}")))
    });
    let first_second: jiff::Timestamp = first_time[0].as_str().unwrap().parse().unwrap();
    eventually("the clock shows a later second", || {
        (jiff::Timestamp::now().as_second() > first_second.as_second()).then_some(())
    });
    let node = setup.start();

    let of_new_disk =
        eventually("a sample is taken", || sample_times(&node, "xfs").first().cloned());
    assert_ne!(of_new_disk, first_time);
    for point in ["moved ext4", "moved xfs", "moved btrfs"] {
        assert_eq!(sample_times(&node, point)[0], first_time, "{point}");
    }
}

#[test]
fn a_block_device_stands_for_the_file_system_on_it() {
    let tree = private_tree(&[]);
    for (name, mkfs) in [("ext4", "mkfs.ext4"), ("btrfs", "mkfs.btrfs")] {
        let _mount = mount_new_image(&tree, name, &[mkfs]);
        let device = run("findmnt", &["--noheadings", "--output=SOURCE", &tree.path_of(name)]);

        let rows = tree.rows(&["df", device.trim()]);

        assert_eq!(mounts_within(&tree, &rows), json!([name]));
    }
}

#[test]
fn an_excluded_mount_is_left_out_with_and_without_a_node() {
    let tree = private_tree(&[("root/file", 1)]);
    let _mounts = ["kept", "skipped/inner"].map(|name| mount_tmpfs(&tree, name, "size=1m"));
    let [node] = Node::cluster([&tree.path_of("root")]);

    for exclusion in ["skipped".into(), tree.path_of("skipped")] {
        let args = ["df", "--all", "--exclude", &exclusion];

        assert_eq!(mounts_within(&tree, &tree.rows(&args)), json!(["kept"]));
        assert_eq!(mounts_within(&tree, &node.rows(&args)), json!(["kept"]));
    }
}
