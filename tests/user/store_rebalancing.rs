//! Tests that the object store rebalances and loses nothing while nodes and disks are added,
//! removed and fail.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// Asserts that each node holds its weighted share of the three copies of `count` blocks. No weight
/// may be more than a third of the total, since a node holds at most one copy of a block.
#[track_caller]
fn assert_holds_shares(pool: &StoreCluster, weights: &[(usize, f64)], count: f64) {
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    for (index, weight) in weights {
        let held = pool.block_files(&format!("disks/{index}")).len() as f64;
        let share = 3.0 * weight / total;
        let five_sigma = 5.0 * (count * share * (1.0 - share)).sqrt();
        let tolerance = 0.03 * count * share + five_sigma;
        assert!((held - count * share).abs() <= tolerance, "n{index} holds {held}");
    }
    assert_eq!(pool.block_files("disks").len() as f64, 3.0 * count);
}

#[test]
fn five_nodes_hold_their_shares_and_still_do_after_a_join_and_a_removal() {
    let mut pool = StoreCluster::new(&[1, 2, 3, 4, 4], &[]);
    pool.put_many(400);
    pool.wait_until_settled();
    assert_holds_shares(&pool, &[(0, 1.0), (1, 2.0), (2, 3.0), (3, 4.0), (4, 4.0)], 400.0);

    pool.add(5, 5, &[]);
    assert_contains_all(
        &pool.any_node().run(&["node", "remove", "n0", "--dry-run"]).stderr,
        &["KiB would move"],
    );
    pool.any_node().run(&["node", "remove", "n0"]).expect_exit(0);
    pool.assert_is_intact();
    pool.wait_until_settled();

    assert_eq!(pool.any_node().status_column("node"), ["n1", "n2", "n3", "n4", "n5"]);
    assert_holds_shares(&pool, &[(1, 2.0), (2, 3.0), (3, 4.0), (4, 4.0), (5, 5.0)], 400.0);
    pool.assert_is_intact();
}

#[test]
fn a_move_that_is_stopped_half_way_and_reversed_keeps_every_object_whole() {
    let mut pool = StoreCluster::new(&[1, 1, 1], &["--move-rate=64KiB"]);
    pool.put_many(60);
    pool.add(3, 10, &[]);
    eventually("it has begun", || (pool.block_files("disks/3").len() > 5).then_some(()));
    let stopped = pool.kill(3);
    pool.assert_is_intact();

    pool.any_node().run(&["node", "weight", "n3", "0"]).expect_exit(0);
    pool.assert_is_intact();
    pool.nodes.insert(3, stopped.start());
    pool.wait_until_settled();

    assert_eq!(pool.block_files("disks").len(), 180);
    assert_eq!(pool.block_files("disks/3").len(), 0);
    pool.assert_is_intact();
}

#[test]
fn a_change_that_is_repeated_says_whether_its_move_goes_on() {
    let mut pool = StoreCluster::new(&[1, 1, 1, 1], &[]);
    pool.wait_until_settled();
    let set_weight =
        |pool: &StoreCluster, weight| pool.any_node().run(&["node", "weight", "n0", weight]).stderr;
    assert_contains_all(&set_weight(&pool, "1"), &["nothing moves"]);

    // With two of the four nodes down, no move can finish.
    let _down = [pool.kill(1), pool.kill(2)];
    set_weight(&pool, "2");

    assert_contains_all(&set_weight(&pool, "2"), &["an earlier move goes on"]);
    let remove = || pool.any_node().run(&["node", "remove", "n3", "--force"]).stderr;
    assert_contains_all(&remove(), &["being drained", "nothing moves"]);
    assert_contains_all(&remove(), &["being drained", "an earlier move goes on"]);
}

#[test]
fn killing_any_node_during_puts_and_a_move_loses_nothing_acknowledged() {
    let mut pool = StoreCluster::new(&[1, 1, 1, 1], &[]);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut acknowledged = Vec::new();
    for round in 0..6_u64 {
        let start_put = |number: u64| {
            let seed = 10 * round + number;
            let via = rng.random_range(0..4);
            std::fs::write(
                pool.files.create_parents(format!("in/{seed}")),
                seeded_bytes(seed, 300_000),
            )
            .unwrap();
            let mut put = pool.nodes[&via].command(&[
                "store",
                "put",
                &pool.files.path_of(&format!("in/{seed}")),
                &format!("b/{seed}"),
            ]);
            (seed, put.stderr(std::process::Stdio::null()).spawn().unwrap())
        };
        let mut puts: Vec<_> = (0..8).map(start_put).collect();
        pool.any_node()
            .run(&["node", "weight", &format!("n{}", round % 4), &(2 + round).to_string()])
            .expect_exit(0);
        // Waiting for one put makes the kill come after some puts have ended. Its status is read
        // below.
        let _ = puts[rng.random_range(0..8)].1.wait();
        let victim = rng.random_range(0..4);
        let killed = pool.kill(victim);
        for (seed, mut put) in puts {
            if put.wait().unwrap().success() {
                acknowledged.push(seed);
            }
        }
        pool.nodes.insert(victim, killed.start());
    }
    pool.wait_until_settled();
    pool.kill(0);

    assert!(acknowledged.len() > 12);
    for seed in acknowledged {
        assert!(pool.get(1, &format!("b/{seed}")) == seeded_bytes(seed, 300_000), "b/{seed}");
    }
}

#[test]
fn objects_deleted_while_a_replica_is_down_stay_deleted() {
    let mut pool = StoreCluster::new(&[1, 1, 1], &[]);
    pool.put_many(3);
    pool.wait_until_settled();
    let away = pool.kill(0);
    pool.any_node().run(&["store", "rm", "-r", "many"]).expect_exit(0);
    let other = pool.kill(1);

    pool.nodes.insert(0, away.start());
    assert_eq!(pool.nodes[&0].rows(&["store", "ls"]), json!([]));
    pool.nodes.insert(1, other.start());
    pool.any_node().run(&["store", "check"]).expect_exit(0);

    assert_eq!(pool.block_files("disks").len(), 0);
    assert_eq!(pool.any_node().rows(&["store", "ls"]), json!([]));
}

#[test]
fn a_dead_nodes_copies_are_rebuilt_and_unsafe_changes_are_refused() {
    let mut pool = StoreCluster::new(&[1, 1, 1, 1], &[]);
    pool.put_many(30);
    pool.wait_until_settled();
    pool.kill(0);
    pool.any_node().run(&["node", "remove", "n0"]).expect_exit(0);
    pool.wait_until_settled();
    assert!((1..4).all(|index| pool.block_files(&format!("disks/{index}")).len() == 30));

    assert_contains_all(
        &pool.any_node().run(&["node", "remove", "n1"]).expect_error(),
        &["too few nodes", "store replicas 2"],
    );
    assert_contains_all(
        &pool.any_node().run(&["store", "replicas", "4"]).expect_error(),
        &["there are 3"],
    );
    pool.any_node().run(&["store", "replicas", "2"]).expect_exit(0);
    pool.wait_until_settled();
    pool.any_node()
        .run(&["disk", "add", &format!("{},capacity=140kB", pool.files.path_of("disks/3"))])
        .expect_exit(0);
    assert_contains_all(
        &pool.any_node().run(&["node", "weight", "n3", "9"]).expect_error(),
        &["too little room", "n3"],
    );

    pool.kill(1);
    assert_contains_all(
        &pool.any_node().run(&["node", "remove", "n1"]).expect_error(),
        &["--force", "lost"],
    );
    pool.any_node()
        .run(&["disk", "add", &format!("{},capacity=1GB", pool.files.path_of("disks/3"))])
        .expect_exit(0);
    pool.any_node().run(&["node", "remove", "n1", "--force"]).expect_exit(0);
    pool.wait_until_settled();
    pool.assert_is_intact();
}

#[test]
fn disks_share_blocks_by_weight_and_are_drained_when_removed() {
    let pool = StoreCluster::new(&[1], &["--bandwidth-share=0"]);
    pool.put_many(200);
    let second = pool.files.mkdir("second");

    pool.any_node().run(&["disk", "add", &format!("{second},capacity=3GB")]).expect_exit(0);
    pool.wait_until_settled();
    assert!((120..180).contains(&pool.block_files("second").len()));
    assert_eq!(pool.any_node().rows(&["disk", "list"])[1][3], pool.block_files("second").len());

    pool.any_node().run(&["disk", "remove", &pool.files.path_of("disks/0")]).expect_exit(0);
    pool.wait_until_settled();
    assert_eq!(pool.block_files("disks").len(), 0);
    assert_eq!(pool.block_files("second").len(), 200);
    assert_contains_all(
        &pool.any_node().run(&["disk", "remove", &second]).expect_error(),
        &["add a disk"],
    );
    pool.assert_is_intact();
}

#[test]
fn a_corrupt_last_copy_blocks_the_removal_of_its_disk_until_it_is_forced() {
    let pool = StoreCluster::new(&[1], &[]);
    pool.put_many(8);
    let first = pool.files.path_of("disks/0");
    let second = pool.files.mkdir("second");
    std::fs::write(pool.block_files("disks").remove(0), b"").unwrap();
    pool.any_node().run(&["disk", "add", &second]).expect_exit(0);

    pool.any_node().run(&["disk", "remove", &first]).expect_exit(0);
    eventually("only the rotten block is left", || {
        let suggests_force =
            pool.any_node().status_column("trouble")[0].as_str()?.contains("--force");
        (suggests_force && pool.block_files("disks").len() == 1).then_some(())
    });
    let disk_count = || pool.any_node().rows(&["disk", "list"]).as_array().unwrap().len();
    assert_eq!(disk_count(), 2);
    pool.any_node().run(&["disk", "remove", "--force", &first]).expect_exit(0);

    assert_eq!(disk_count(), 1);
    assert_eq!(pool.block_files("second").len(), 7);
}

#[test]
fn nothing_is_written_to_the_mount_point_of_a_disk_that_has_gone() {
    let mut pool = StoreCluster::new(&[1, 1], &[]);
    pool.nodes[&0].run(&["disk", "add", &pool.files.mkdir("spare")]).expect_exit(0);
    pool.put_many(40);
    pool.wait_until_settled();
    std::fs::rename(pool.files.path_of("spare"), pool.files.path_of("unmounted")).unwrap();
    pool.files.mkdir("spare");

    pool.put(0, "b/new", &seeded_bytes(1, 5000)).expect_exit(0);
    eventually("its copies are rebuilt", || {
        (pool.block_files("disks/0").len() == 41).then_some(())
    });
    let restarted = pool.kill(0).with(&["--disk", &pool.files.path_of("spare")]).start();

    assert_eq!(restarted.rows(&["disk", "list"])[1][2], "absent");
    assert_eq!(find(&[&pool.files.path_of("spare")]).len(), 1);
    pool.assert_is_intact();
}

#[test]
fn a_node_keeps_and_does_not_hand_over_what_it_cannot_read() {
    let pool = StoreCluster::new(&[1, 0], &["--replicas=1"]);
    pool.put_many(8);
    let disk = pool.files.path_of("disks/0/glance-store");
    let away = pool.files.path_of("away");
    let corrupt_block = pool.block_files("disks/0").remove(0);
    let intact = std::fs::read(&corrupt_block).unwrap();
    std::fs::write(&corrupt_block, b"").unwrap();
    std::fs::rename(&disk, &away).unwrap();
    let wait_until_stuck_on = |reason: &str| {
        eventually(reason, || {
            pool.any_node().status_column("trouble")[0].as_str()?.contains(reason).then_some(())
        });
        eventually("n1 waits", || {
            pool.any_node().status_column("moving")[1]
                .as_str()?
                .contains("waiting for n0")
                .then_some(())
        });
    };

    pool.any_node().run(&["node", "weight", "n1", "1"]).expect_exit(0);
    pool.any_node().run(&["node", "weight", "n0", "0"]).expect_exit(0);
    wait_until_stuck_on("cannot hand over");
    std::fs::rename(&away, &disk).unwrap();
    wait_until_stuck_on("cannot be read");
    std::fs::write(&corrupt_block, intact).unwrap();
    pool.wait_until_settled();

    assert_eq!(pool.block_files("disks/1").len(), 8);
    pool.assert_is_intact();
}
