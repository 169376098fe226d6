//! Tests the `glance store` commands that put, get, list, check and remove objects.

use crate::support::*;

#[test]
fn objects_of_any_size_come_back_whole_from_any_node() {
    let pool = StoreCluster::new(&[1, 1, 0], &[]);
    for length in [0, 1, 4096, 4097, 4 << 20, (8 << 20) + 1] {
        pool.put(2, "b/key", &seeded_bytes(1, length)).expect_exit(0);
        assert!((0..3).all(|via| pool.get(via, "b/key") == seeded_bytes(1, length)), "{length}");
    }
    let part = pool.any_node().run(&["store", "get", "b/key", "-", "--range", "4194300-4194309"]);
    assert_eq!(part.stdout, seeded_bytes(1, 8 << 20)[4_194_300..4_194_310]);
    assert_eq!(
        pool.any_node().rows(&["store", "where", "b/key"])[5],
        json!([2, "n1", pool.files.path_of("disks/1")])
    );

    pool.any_node().run(&["store", "rm", "b/key"]).expect_exit(0);

    assert_contains_all(
        &pool.any_node().run(&["store", "get", "b/key", "-"]).expect_error(),
        &["no object \"b/key\""],
    );
    pool.any_node().run(&["store", "check"]).expect_exit(0);
    assert_eq!(pool.block_files("disks").len(), 0);
}

#[test]
fn listings_are_sorted_and_paged_and_queries_see_each_object_once() {
    let pool = StoreCluster::new(&[1, 2, 3, 4], &[]);
    let mut names: Vec<String> = (0..1500).map(|number| number.to_string()).collect();
    for name in &names {
        pool.files.write(format!("small/{name}"), 3);
    }
    names.sort();
    pool.any_node().run(&["store", "put", "-r", &pool.files.path_of("small"), "b/"]).expect_exit(0);
    pool.put(0, "bb/other.txt", b"x").expect_exit(0);

    let all: Value = names.iter().map(|name| json!([format!("b/{name}"), 3])).collect();
    assert_eq!(pool.any_node().rows(&["store", "ls", "b/"]), all);
    assert_eq!(
        pool.any_node().rows(&["store", "ls", "--after=b/999", "-n1"]),
        json!([["bb/other.txt", 1]])
    );
    let query = "SELECT dir, COUNT(*), SUM(size) FROM objects GROUP BY 1 ORDER BY 1";
    assert_eq!(pool.any_node().rows(&["query", query]), json!([["b", 1500, 4500], ["bb", 1, 1]]));
}

#[test]
fn a_key_cannot_escape_the_directory_that_it_is_downloaded_to() {
    let pool = StoreCluster::new(&[1], &[]);
    let keys = ["b/../escaped", "b//etc/escaped", "b/.", "b/dir/", "b/link/escaped", "b/-\n é*\\"];
    pool.files.write("piece", 5000);
    for key in keys {
        let mut put = pool.any_node().command(&["store", "put", "-", key]);
        CommandOutput::of(put.stdin(std::fs::File::open(pool.files.path_of("piece")).unwrap()))
            .expect_exit(0);
        assert_eq!(pool.get(0, key).len(), 5000);
    }
    let out = TempTree::new(&[]);
    out.symlink("..", "in/link");

    let run = pool.any_node().run(&["store", "get", "-r", "b", &out.path_of("in")]).expect_exit(1);

    assert_contains_all(&run.stderr, &["5 of 6 failed", "cannot be a path", "in the way"]);
    let files: Vec<_> = find(&[out.root_path()])
        .into_iter()
        .filter(|entry| entry.kind == 'f')
        .map(|entry| entry.path)
        .collect();
    assert_eq!(files, [out.path_of("in/-\n é*\\")]);
    assert_contains_all(&pool.put(0, "bucket", b"").expect_error(), &["bucket/name"]);
}

#[test]
fn with_one_of_three_down_all_works_and_without_a_majority_a_put_fails() {
    let mut pool = StoreCluster::new(&[1, 1, 1], &[]);
    let killed = pool.kill(0);
    pool.put(1, "b/key", &seeded_bytes(1, 9000)).expect_exit(0);
    assert_eq!(pool.get(2, "b/key"), seeded_bytes(1, 9000));

    pool.nodes.insert(0, killed.start());
    eventually("it has caught up", || (pool.block_files("disks/0").len() == 1).then_some(()));

    let _down = [pool.kill(0), pool.kill(1)];
    assert_contains_all(
        &pool.put(2, "b/new", &seeded_bytes(2, 9000)).expect_error(),
        &["no majority", "n0", "n1"],
    );
}

#[test]
fn a_corrupt_block_is_never_served_and_is_repaired_while_an_intact_copy_exists() {
    let pool = StoreCluster::new(&[1, 1, 1], &[]);
    pool.put(0, "b/key", &seeded_bytes(1, 9000)).expect_exit(0);
    eventually("all have it", || (pool.block_files("disks").len() == 3).then_some(()));
    pool.wait_until_settled();
    let corrupt = |file: &std::path::PathBuf| {
        let mut bytes = std::fs::read(file).unwrap();
        bytes[100] ^= 1;
        std::fs::write(file, bytes).unwrap();
    };
    let intact = std::fs::read(&pool.block_files("disks/0")[0]).unwrap();
    corrupt(&pool.block_files("disks/0")[0]);
    std::fs::remove_file(&pool.block_files("disks/1")[0]).unwrap();

    let check_rows = pool.any_node().rows(&["store", "check"]);
    assert_eq!(check_rows.as_array().unwrap().iter().filter(|row| row[2] == 1).count(), 1);
    for index in 0..3 {
        let block = &pool.block_files(&format!("disks/{index}"))[0];
        assert!(std::fs::read(block).unwrap() == intact);
    }

    for block in pool.block_files("disks") {
        corrupt(&block);
    }
    pool.files.write("out/old", 3);
    let refusal = pool
        .any_node()
        .run(&["store", "get", "b/key", &pool.files.path_of("out/old")])
        .expect_error();
    assert_contains_all(&refusal, &["no sound copy"]);
    let entries = find(&[&pool.files.path_of("out")]);
    let files = entries.iter().filter(|entry| entry.kind == 'f');
    assert_eq!(files.map(|file| file.size).collect::<Vec<_>>(), [3]);
    assert_contains_all(
        &pool.any_node().run(&["store", "check"]).expect_exit(1).stderr,
        &["\"b/key\" cannot be read"],
    );
}

#[test]
fn the_space_of_an_abandoned_upload_comes_back() {
    let mut pool = StoreCluster::new(&[1], &[]);
    let mut put = pool.any_node().command(&["store", "put", "-", "b/key"]);
    let mut client = put
        .stdin(std::process::Stdio::piped())
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    std::io::Write::write_all(client.stdin.as_mut().unwrap(), &seeded_bytes(1, 5 << 20)).unwrap();
    eventually("a block is stored", || (pool.block_files("disks").len() == 1).then_some(()));
    pool.any_node().run(&["store", "check"]).expect_exit(0);
    assert_eq!(pool.block_files("disks").len(), 1);

    let killed = pool.kill(0);
    assert_eq!(client.wait().unwrap().code(), Some(2));
    pool.nodes.insert(0, killed.start());
    pool.any_node().run(&["store", "check"]).expect_exit(0);

    assert_eq!(pool.block_files("disks").len(), 0);
    assert_eq!(pool.any_node().rows(&["store", "ls"]), json!([]));
}

#[test]
fn an_empty_object_that_marks_a_directory_comes_out_as_one() {
    let pool = StoreCluster::new(&[1], &[]);
    for key in ["b/top/", "b/top/empty/", "b/top/file"] {
        pool.any_node().run(&["store", "put", "-", key]).expect_exit(0);
    }

    pool.any_node()
        .run(&["store", "get", "-r", "b/top", &pool.files.path_of("out")])
        .expect_exit(0);

    let mut kinds =
        Vec::from_iter(find(&[&pool.files.path_of("out")]).iter().map(|entry| entry.kind));
    kinds.sort();
    assert_eq!(kinds, ['d', 'd', 'f']);
}
