//! Tests how the object store recovers when its index or state directory is damaged, lost or
//! restored from a backup. It also tests that the store keeps the mode and modification time of a
//! file.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::process::Signal;

use crate::support::*;

/// The two places where the index file holds an object's key: as the key of the B-tree, and inside
/// the object's record.
#[derive(Clone, Copy, PartialEq)]
enum KeyLocation {
    Key,
    Record,
}

/// Returns the path of the node's object index.
fn index_path(setup: &NodeSetup) -> PathBuf {
    setup.state_dir().join("objects")
}

/// Flips one bit of every copy of `key` that the index file holds in the given place.
fn flip_bit(index: &Path, key: &str, place: KeyLocation) {
    let bytes = std::fs::read(index).unwrap();
    let file = File::options().write(true).open(index).unwrap();
    let mut flipped = 0;
    for offset in memchr::memmem::find_iter(&bytes, key) {
        // A record starts with eight bytes of magic, four of version, and the length of its key.
        let is_in_record = bytes[offset - 13..].starts_with(b"GLNC-OBJ");
        if is_in_record == (place == KeyLocation::Record) {
            file.write_all_at(&[bytes[offset] ^ 0x10], offset as u64).unwrap();
            flipped += 1;
        }
    }
    assert!(flipped > 0);
}

/// Kills a node, calls `while_down`, and starts the node again.
fn restart(pool: &mut StoreCluster, node_index: usize, while_down: impl FnOnce(&NodeSetup)) {
    let setup = pool.kill(node_index);
    while_down(&setup);
    pool.nodes.insert(node_index, setup.start());
}

/// Returns the warnings that `glance status` shows for a node.
fn status_warnings(pool: &StoreCluster, node_index: usize) -> String {
    pool.any_node().status_column("trouble")[node_index].to_string()
}

fn file_count(dir: &str) -> usize {
    find(&[dir]).iter().filter(|found| found.kind == 'f').count()
}

#[test]
fn a_flipped_bit_in_a_key_is_reported_and_costs_no_object() {
    let mut pool = StoreCluster::new(&[1], &[]);
    pool.put_many(60);
    let setup = pool.nodes.remove(&0).unwrap().stop();
    flip_bit(&index_path(&setup), "many/37", KeyLocation::Key);

    pool.nodes.insert(0, setup.start());

    pool.assert_is_intact();
    assert_contains_all(&pool.any_node().log(), &["objects is damaged"]);
    assert_contains_all(&status_warnings(&pool, 0), &["was damaged", "objects.damaged.1"]);
    assert_contains_all(
        &pool.any_node().run(&["store", "check"]).expect_exit(0).stderr,
        &["index of n0 was damaged"],
    );
    assert_eq!(pool.block_files("disks").len(), 60);
    assert!(pool.any_node().setup.state_dir().join("objects.damaged.1").exists());
}

#[test]
fn a_lost_record_with_one_copy_is_always_reported_and_its_block_stays_until_reclaimed() {
    let mut pool = StoreCluster::new(&[1], &[]);
    pool.put_many(60);
    restart(&mut pool, 0, |setup| flip_bit(&index_path(setup), "many/37", KeyLocation::Record));
    let out = pool.files.path_of("out");

    let get_all = pool.any_node().run(&["store", "get", "-r", "many", &out]).expect_exit(1);
    assert_contains_all(&get_all.stderr, &["may have been left out", "damaged"]);
    assert_eq!(file_count(&out), 59);
    let listing = pool.any_node().run_json(&["store", "ls"]).expect_exit(1).json();
    assert_eq!(listing["rows"].as_array().unwrap().len(), 59);
    assert_contains_all(
        &pool.any_node().run(&["store", "get", "many/37", "-"]).expect_error(),
        &["damaged"],
    );
    assert_contains_all(
        &pool.any_node().run(&["query", "SELECT COUNT(*) FROM objects"]).expect_error(),
        &["damaged"],
    );
    let check = pool.any_node().run_json(&["store", "check"]).expect_exit(1);
    assert_contains_all(
        &check.text(),
        &["--trust-index", "blocks with no record are kept", ": 1, of"],
    );

    pool.any_node().run(&["store", "check", "--trust-index"]).expect_exit(1);
    restart(&mut pool, 0, |_| {});
    assert_contains_all(
        &pool.any_node().run_json(&["store", "check"]).expect_exit(1).text(),
        &["--reclaim"],
    );
    assert_contains_all(&status_warnings(&pool, 0), &["blocks with no record are kept"]);
    assert_eq!(pool.block_files("disks").len(), 60);

    pool.any_node().run(&["store", "check", "--reclaim"]).expect_exit(0);
    assert_eq!(pool.block_files("disks").len(), 59);
    assert_eq!(pool.any_node().rows(&["store", "ls"]).as_array().unwrap().len(), 59);
    assert!(!status_warnings(&pool, 0).contains("damaged"));
}

#[test]
fn damage_under_a_running_node_is_found_by_a_check_and_repaired_from_replicas() {
    let mut pool = StoreCluster::new(&[1, 1, 1], &[]);
    pool.put_many(40);
    pool.any_node().run(&["store", "check"]).expect_exit(0);
    flip_bit(&index_path(&pool.nodes[&0].setup), "many/37", KeyLocation::Record);

    let check = pool.any_node().run(&["store", "check"]).expect_exit(0);

    assert_contains_all(&check.stderr, &["index of n0 was damaged"]);
    pool.kill(1);
    pool.assert_is_intact();
}

#[test]
fn a_missing_index_is_repaired_from_a_replica_automatically() {
    let mut pool = StoreCluster::new(&[1, 1], &[]);
    pool.put_many(20);

    restart(&mut pool, 0, |setup| {
        std::fs::remove_file(index_path(setup)).unwrap();
        std::fs::remove_file(setup.state_dir().join("objects-manifest")).unwrap();
    });

    eventually("it is mended", || status_warnings(&pool, 0).contains("in use again").then_some(()));
    pool.assert_is_intact();
    assert_eq!(pool.block_files("disks").len(), 40);
}

#[test]
fn blocks_on_other_nodes_stay_when_their_records_are_lost_even_after_that_node_has_left() {
    let mut pool = StoreCluster::new(&[1, 1], &["--replicas=1"]);
    pool.put_many(40);
    restart(&mut pool, 0, |setup| std::fs::write(index_path(setup), b"").unwrap());
    pool.any_node().wait_until_up(2);

    pool.any_node().run(&["store", "check"]).expect_exit(1);
    pool.any_node().run(&["store", "check", "--trust-index"]).expect_exit(1);
    pool.any_node().run(&["node", "remove", "n0"]).expect_exit(0);
    eventually("n0 has left", || (pool.any_node().status_column("node") == ["n1"]).then_some(()));
    pool.kill(0);
    pool.any_node().run(&["store", "check"]).expect_exit(1);
    assert_eq!(pool.block_files("disks/1").len(), 40);

    pool.any_node().run(&["store", "check", "--reclaim"]).expect_exit(0);
    let survivors = pool.any_node().rows(&["store", "ls"]).as_array().unwrap().len();
    assert!((1..40).contains(&survivors));
    assert_eq!(pool.block_files("disks/1").len(), survivors);
}

#[test]
fn blocks_stay_when_the_node_with_their_records_is_removed_by_force() {
    let mut pool = StoreCluster::new(&[1, 1], &["--replicas=1"]);
    pool.put_many(60);
    let blocks = pool.block_files("disks/1").len();
    pool.kill(0);
    assert_contains_all(
        &pool.any_node().run(&["store", "check", "--reclaim"]).expect_error(),
        &["down", "n0"],
    );

    pool.any_node().run(&["node", "remove", "n0", "--force"]).expect_exit(0);
    pool.wait_until_settled();

    assert_contains_all(
        &pool.any_node().run_json(&["store", "check"]).expect_exit(1).text(),
        &["no record are kept"],
    );
    assert_eq!(pool.block_files("disks/1").len(), blocks);
}

#[test]
fn a_disk_that_outlives_its_state_keeps_its_blocks_and_nothing_advises_deleting_them() {
    let mut pool = StoreCluster::new(&[1], &[]);
    pool.put_many(5);
    restart(&mut pool, 0, |setup| {
        for name in ["objects", "objects-manifest", "disks"] {
            std::fs::remove_file(setup.state_dir().join(name)).unwrap();
        }
    });
    pool.any_node().run(&["store", "check"]).expect_exit(1);
    assert_contains_all(
        &pool.any_node().run(&["store", "get", "many/1", "-"]).expect_error(),
        &["damaged"],
    );

    let setup = pool.kill(0);
    std::fs::remove_dir_all(setup.state_dir()).unwrap();
    let foreign_disk = setup.clone().expect_start_failure();
    std::fs::write(pool.files.path_of("disks/0/glance-store/disk"), b"rot").unwrap();
    let damaged_marker = setup.clone().expect_start_failure();

    assert_contains_all(&foreign_disk, &["state directory was lost", "keep them"]);
    assert_contains_all(&damaged_marker, &["move that one file aside"]);
    for word in ["delete", "remove", "empty", "wipe"] {
        assert!(!foreign_disk.contains(word) && !damaged_marker.contains(word), "{word}");
    }
    std::fs::rename(pool.files.path_of("disks/0/glance-store/disk"), pool.files.path_of("aside"))
        .unwrap();
    setup.start().run(&["store", "check"]).expect_exit(1);
    assert_eq!(pool.block_files("disks").len(), 5);
}

/// Stops node 0, copies its state directory, and restarts it. Returns the setup that holds the
/// copy.
fn back_up(pool: &mut StoreCluster) -> NodeSetup {
    let setup = pool.nodes.remove(&0).unwrap().stop();
    let backup = setup.with_copied_state();
    pool.nodes.insert(0, setup.start());
    backup
}

/// Stops node 0, replaces its state directory with the backup, and restarts it.
fn restore(pool: &mut StoreCluster, backup: &NodeSetup) {
    let setup = pool.nodes.remove(&0).unwrap().stop();
    std::fs::remove_dir_all(setup.state_dir()).unwrap();
    std::fs::rename(backup.state_dir(), setup.state_dir()).unwrap();
    pool.nodes.insert(0, setup.start());
}

#[test]
fn a_state_directory_from_a_backup_is_reported_and_later_blocks_stay_until_reclaimed() {
    let mut pool = StoreCluster::new(&[1], &[]);
    pool.put_many(5);
    let backup = back_up(&mut pool);
    for number in 0..7 {
        pool.put(0, &format!("many/later-{number}"), &seeded_bytes(number, 5000)).expect_exit(0);
    }

    restore(&mut pool, &backup);

    assert_contains_all(
        &status_warnings(&pool, 0),
        &["older than the disk", "backup", "--trust-index"],
    );
    let get_all = pool.any_node().run(&["store", "get", "-r", "many", &pool.files.path_of("out")]);
    assert_contains_all(&get_all.stderr, &["damaged"]);
    pool.any_node().run(&["store", "check"]).expect_exit(1);
    pool.any_node().run(&["store", "check", "--trust-index"]).expect_exit(1);
    restart(&mut pool, 0, |_| {});
    pool.assert_is_intact();
    assert_eq!(pool.block_files("disks").len(), 12);

    pool.any_node().run(&["store", "check", "--reclaim"]).expect_exit(0);
    assert_eq!(pool.block_files("disks").len(), 5);
}

#[test]
fn a_state_directory_from_a_backup_is_repaired_from_a_replica() {
    let mut pool = StoreCluster::new(&[1, 1], &[]);
    let backup = back_up(&mut pool);
    pool.any_node().wait_until_up(2);
    pool.put_many(10);

    restore(&mut pool, &backup);

    eventually("it is mended", || status_warnings(&pool, 0).contains("in use again").then_some(()));
    assert_contains_all(&status_warnings(&pool, 0), &["older than the disk"]);
    pool.assert_is_intact();
}

#[test]
fn a_backup_of_a_running_node_is_detected_as_older_than_the_disk() {
    let mut pool = StoreCluster::new(&[1], &[]);
    pool.put_many(1);
    pool.any_node().signal(Signal::STOP);
    let backup = pool.any_node().setup.with_copied_state();
    pool.any_node().signal(Signal::CONT);
    pool.put(0, "many/later", b"small").expect_exit(0);

    restore(&mut pool, &backup);

    assert_contains_all(&status_warnings(&pool, 0), &["older than the disk"]);
}

/// Returns a file's permission bits in octal, and its modification time.
fn mode_and_mtime(path: &str) -> (String, SystemTime) {
    let metadata = std::fs::metadata(path).unwrap();
    (format!("{:o}", metadata.mode() & 0o7777), metadata.modified().unwrap())
}

fn set_mode(path: &str, mode: u32) {
    std::fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn modes_and_dates_of_files_and_directories_come_back_without_setuid() {
    let pool = StoreCluster::new(&[1], &[]);
    let files = &pool.files;
    // Each entry has a path, the mode that it is stored with, and the mode that must come back.
    let entries = [
        ("/secret", 0o600, "600"),
        ("/shared", 0o666, "666"),
        ("/program", 0o6755, "755"),
        ("/private/deep/notes", 0o444, "444"),
        ("/private/deep", 0o775, "775"),
        ("/private", 0o700, "700"),
        ("", 0o750, "750"),
    ];
    for (number, (name, ..)) in entries[..4].iter().enumerate() {
        files.write(format!("in{name}"), 3000 * number);
    }
    let date = |number: usize| match number {
        0 => SystemTime::UNIX_EPOCH - Duration::new(86_400, 5),
        _ => SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000 + number as u64, 123_456_789),
    };
    for (number, (name, mode, _)) in entries.iter().enumerate() {
        files.set_mtime(&format!("in{name}"), date(number));
        set_mode(&files.path_of(&format!("in{name}")), *mode);
    }

    pool.any_node().run(&["store", "put", "-r", &files.path_of("in"), "b/tree"]).expect_exit(0);
    pool.any_node().run(&["store", "get", "-r", "b/tree", &files.path_of("out")]).expect_exit(0);

    for (number, (name, _, mode)) in entries.iter().enumerate() {
        let restored = mode_and_mtime(&files.path_of(&format!("out{name}")));
        assert_eq!(restored, (mode.to_string(), date(number)), "{name}");
    }
    assert_eq!(pool.any_node().rows(&["store", "ls"]).as_array().unwrap().len(), 4);
}

#[test]
fn a_single_file_keeps_its_mode_and_date_and_never_widens_the_mode_of_a_file_it_replaces() {
    let pool = StoreCluster::new(&[1], &[]);
    let [source, new, private, part] =
        ["source", "new", "private", "part"].map(|name| pool.files.path_of(name));
    pool.files.write("source", 9000);
    pool.files.write("private", 1);
    pool.files.set_mtime("source", SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000));
    set_mode(&source, 0o640);
    set_mode(&private, 0o600);

    pool.any_node().run(&["store", "put", &source, "b/file"]).expect_exit(0);
    pool.any_node().run(&["store", "get", "b/file", &new]).expect_exit(0);
    pool.any_node().run(&["store", "get", "b/file", &private]).expect_exit(0);
    pool.any_node().run(&["store", "get", "b/file", &part, "--range=0-9"]).expect_exit(0);

    assert_eq!(mode_and_mtime(&new), mode_and_mtime(&source));
    assert_eq!(mode_and_mtime(&private).0, "600");
    assert_eq!(std::fs::metadata(&part).unwrap().mode() & 0o7137, 0);
}
