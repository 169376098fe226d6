//! Tests that the object store rebalances and loses nothing while nodes and disks are added,
//! removed and fail.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// Asserts that each node holds its weighted share of the three copies of `count` blocks. No weight
/// may be more than a third of the total, since a node holds at most one copy of a block.
#[track_caller]
fn assert_holds_shares(pool: &Pool, weights: &[(usize, f64)], count: f64) {
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    for (index, weight) in weights {
        let held = pool.blocks(&format!("disks/{index}")).len() as f64;
        let share = 3.0 * weight / total;
        let five_sigma = 5.0 * (count * share * (1.0 - share)).sqrt();
        let tolerance = 0.03 * count * share + five_sigma;
        assert!((held - count * share).abs() <= tolerance, "n{index} holds {held}");
    }
    assert_eq!(pool.blocks("disks").len() as f64, 3.0 * count);
}

#[test]
fn five_nodes_hold_their_shares_and_still_do_after_a_join_and_a_removal() {
    let mut pool = Pool::new(&[1, 2, 3, 4, 4], &[]);
    pool.fill(400);
    pool.settle();
    assert_holds_shares(&pool, &[(0, 1.0), (1, 2.0), (2, 3.0), (3, 4.0), (4, 4.0)], 400.0);

    pool.add(5, 5, &[]);
    assert_says(
        &pool.any().run(&["node", "remove", "n0", "--dry-run"]).stderr,
        &["KiB would move"],
    );
    pool.any().run(&["node", "remove", "n0"]).exiting(0);
    pool.assert_is_intact();
    pool.settle();

    assert_eq!(pool.any().status("node"), ["n1", "n2", "n3", "n4", "n5"]);
    assert_holds_shares(&pool, &[(1, 2.0), (2, 3.0), (3, 4.0), (4, 4.0), (5, 5.0)], 400.0);
    pool.assert_is_intact();
}

#[test]
fn a_move_that_is_stopped_half_way_and_reversed_keeps_every_object_whole() {
    let mut pool = Pool::new(&[1, 1, 1], &["--move-rate=64KiB"]);
    pool.fill(60);
    pool.add(3, 10, &[]);
    eventually("it has begun", || (pool.blocks("disks/3").len() > 5).then_some(()));
    let stopped = pool.kill(3);
    pool.assert_is_intact();

    pool.any().run(&["node", "weight", "n3", "0"]).exiting(0);
    pool.assert_is_intact();
    pool.nodes.insert(3, stopped.start());
    pool.settle();

    assert_eq!(pool.blocks("disks").len(), 180);
    assert_eq!(pool.blocks("disks/3").len(), 0);
    pool.assert_is_intact();
}

#[test]
fn a_change_that_is_repeated_says_whether_its_move_goes_on() {
    let mut pool = Pool::new(&[1, 1, 1, 1], &[]);
    pool.settle();
    let set_weight = |pool: &Pool, weight| pool.any().run(&["node", "weight", "n0", weight]).stderr;
    assert_says(&set_weight(&pool, "1"), &["nothing moves"]);

    // With two of the four nodes down, no move can finish.
    let _down = [pool.kill(1), pool.kill(2)];
    set_weight(&pool, "2");

    assert_says(&set_weight(&pool, "2"), &["an earlier move goes on"]);
    let remove = || pool.any().run(&["node", "remove", "n3", "--force"]).stderr;
    assert_says(&remove(), &["being drained", "nothing moves"]);
    assert_says(&remove(), &["being drained", "an earlier move goes on"]);
}

#[test]
fn killing_any_node_during_puts_and_a_move_loses_nothing_acknowledged() {
    let mut pool = Pool::new(&[1, 1, 1, 1], &[]);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut acknowledged = Vec::new();
    for round in 0..6_u64 {
        let start_put = |number: u64| {
            let seed = 10 * round + number;
            let via = rng.random_range(0..4);
            std::fs::write(pool.files.prepare(format!("in/{seed}")), noise(seed, 300_000)).unwrap();
            let mut put = pool.nodes[&via].command(&[
                "store",
                "put",
                &pool.files.at(&format!("in/{seed}")),
                &format!("b/{seed}"),
            ]);
            (seed, put.stderr(std::process::Stdio::null()).spawn().unwrap())
        };
        let mut puts: Vec<_> = (0..8).map(start_put).collect();
        pool.any()
            .run(&["node", "weight", &format!("n{}", round % 4), &(2 + round).to_string()])
            .exiting(0);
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
    pool.settle();
    pool.kill(0);

    assert!(acknowledged.len() > 12);
    for seed in acknowledged {
        assert!(pool.get(1, &format!("b/{seed}")) == noise(seed, 300_000), "b/{seed}");
    }
}

#[test]
fn objects_deleted_while_a_replica_is_down_stay_deleted() {
    let mut pool = Pool::new(&[1, 1, 1], &[]);
    pool.fill(3);
    pool.settle();
    let away = pool.kill(0);
    pool.any().run(&["store", "rm", "-r", "many"]).exiting(0);
    let other = pool.kill(1);

    pool.nodes.insert(0, away.start());
    assert_eq!(pool.nodes[&0].rows(&["store", "ls"]), json!([]));
    pool.nodes.insert(1, other.start());
    pool.any().run(&["store", "check"]).exiting(0);

    assert_eq!(pool.blocks("disks").len(), 0);
    assert_eq!(pool.any().rows(&["store", "ls"]), json!([]));
}

#[test]
fn a_dead_nodes_copies_are_rebuilt_and_unsafe_changes_are_refused() {
    let mut pool = Pool::new(&[1, 1, 1, 1], &[]);
    pool.fill(30);
    pool.settle();
    pool.kill(0);
    pool.any().run(&["node", "remove", "n0"]).exiting(0);
    pool.settle();
    assert!((1..4).all(|index| pool.blocks(&format!("disks/{index}")).len() == 30));

    assert_says(
        &pool.any().run(&["node", "remove", "n1"]).refusal(),
        &["too few nodes", "store replicas 2"],
    );
    assert_says(&pool.any().run(&["store", "replicas", "4"]).refusal(), &["there are 3"]);
    pool.any().run(&["store", "replicas", "2"]).exiting(0);
    pool.settle();
    pool.any()
        .run(&["disk", "add", &format!("{},capacity=140kB", pool.files.at("disks/3"))])
        .exiting(0);
    assert_says(
        &pool.any().run(&["node", "weight", "n3", "9"]).refusal(),
        &["too little room", "n3"],
    );

    pool.kill(1);
    assert_says(&pool.any().run(&["node", "remove", "n1"]).refusal(), &["--force", "lost"]);
    pool.any()
        .run(&["disk", "add", &format!("{},capacity=1GB", pool.files.at("disks/3"))])
        .exiting(0);
    pool.any().run(&["node", "remove", "n1", "--force"]).exiting(0);
    pool.settle();
    pool.assert_is_intact();
}

#[test]
fn disks_share_blocks_by_weight_and_are_drained_when_removed() {
    let pool = Pool::new(&[1], &["--bandwidth-share=0"]);
    pool.fill(200);
    let second = pool.files.mkdir("second");

    pool.any().run(&["disk", "add", &format!("{second},capacity=3GB")]).exiting(0);
    pool.settle();
    assert!((120..180).contains(&pool.blocks("second").len()));
    assert_eq!(pool.any().rows(&["disk", "list"])[1][3], pool.blocks("second").len());

    pool.any().run(&["disk", "remove", &pool.files.at("disks/0")]).exiting(0);
    pool.settle();
    assert_eq!(pool.blocks("disks").len(), 0);
    assert_eq!(pool.blocks("second").len(), 200);
    assert_says(&pool.any().run(&["disk", "remove", &second]).refusal(), &["add a disk"]);
    pool.assert_is_intact();
}

#[test]
fn a_corrupt_last_copy_blocks_the_removal_of_its_disk_until_it_is_forced() {
    let pool = Pool::new(&[1], &[]);
    pool.fill(8);
    let first = pool.files.at("disks/0");
    let second = pool.files.mkdir("second");
    std::fs::write(pool.blocks("disks").remove(0), b"").unwrap();
    pool.any().run(&["disk", "add", &second]).exiting(0);

    pool.any().run(&["disk", "remove", &first]).exiting(0);
    eventually("only the rotten block is left", || {
        let suggests_force = pool.any().status("trouble")[0].as_str()?.contains("--force");
        (suggests_force && pool.blocks("disks").len() == 1).then_some(())
    });
    let disk_count = || pool.any().rows(&["disk", "list"]).as_array().unwrap().len();
    assert_eq!(disk_count(), 2);
    pool.any().run(&["disk", "remove", "--force", &first]).exiting(0);

    assert_eq!(disk_count(), 1);
    assert_eq!(pool.blocks("second").len(), 7);
}

#[test]
fn nothing_is_written_to_the_mount_point_of_a_disk_that_has_gone() {
    let mut pool = Pool::new(&[1, 1], &[]);
    pool.nodes[&0].run(&["disk", "add", &pool.files.mkdir("spare")]).exiting(0);
    pool.fill(40);
    pool.settle();
    std::fs::rename(pool.files.at("spare"), pool.files.at("unmounted")).unwrap();
    pool.files.mkdir("spare");

    pool.put(0, "b/new", &noise(1, 5000)).exiting(0);
    eventually("its copies are rebuilt", || (pool.blocks("disks/0").len() == 41).then_some(()));
    let restarted = pool.kill(0).with(&["--disk", &pool.files.at("spare")]).start();

    assert_eq!(restarted.rows(&["disk", "list"])[1][2], "absent");
    assert_eq!(find(&[&pool.files.at("spare")]).len(), 1);
    pool.assert_is_intact();
}

#[test]
fn a_node_keeps_and_does_not_hand_over_what_it_cannot_read() {
    let pool = Pool::new(&[1, 0], &["--replicas=1"]);
    pool.fill(8);
    let disk = pool.files.at("disks/0/glance-store");
    let away = pool.files.at("away");
    let corrupt_block = pool.blocks("disks/0").remove(0);
    let intact = std::fs::read(&corrupt_block).unwrap();
    std::fs::write(&corrupt_block, b"").unwrap();
    std::fs::rename(&disk, &away).unwrap();
    let wait_until_stuck_on = |reason: &str| {
        eventually(reason, || {
            pool.any().status("trouble")[0].as_str()?.contains(reason).then_some(())
        });
        eventually("n1 waits", || {
            pool.any().status("moving")[1].as_str()?.contains("waiting for n0").then_some(())
        });
    };

    pool.any().run(&["node", "weight", "n1", "1"]).exiting(0);
    pool.any().run(&["node", "weight", "n0", "0"]).exiting(0);
    wait_until_stuck_on("cannot hand over");
    std::fs::rename(&away, &disk).unwrap();
    wait_until_stuck_on("cannot be read");
    std::fs::write(&corrupt_block, intact).unwrap();
    pool.settle();

    assert_eq!(pool.blocks("disks/1").len(), 8);
    pool.assert_is_intact();
}
