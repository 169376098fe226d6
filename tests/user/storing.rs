//! The store while nodes and disks come, go and fail.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// For weights of which none is over a third of the whole.
#[track_caller]
fn assert_holds_shares(pool: &Pool, weights: &[(usize, f64)], count: f64) {
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    for (at, weight) in weights {
        let (held, share) =
            (pool.blocks(&format!("disks/{at}")).len() as f64, 3.0 * weight / total);
        let noise = 5.0 * (count * share * (1.0 - share)).sqrt();
        assert!((held - count * share).abs() <= 0.03 * count * share + noise, "n{at} holds {held}");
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

    assert_eq!((pool.blocks("disks").len(), pool.blocks("disks/3").len()), (180, 0));
    pool.assert_is_intact();
}

#[test]
fn a_change_that_is_repeated_says_whether_its_move_goes_on() {
    let mut pool = Pool::new(&[1, 1, 1, 1], &[]);
    pool.settle();
    let weigh = |pool: &Pool, weight| pool.any().run(&["node", "weight", "n0", weight]).stderr;
    assert_says(&weigh(&pool, "1"), &["nothing moves"]);

    let _too_many_to_hand_over = [1, 2].map(|at| pool.kill(at));
    weigh(&pool, "2");

    assert_says(&weigh(&pool, "2"), &["an earlier move goes on"]);
    let remove = || pool.any().run(&["node", "remove", "n3", "--force"]).stderr;
    assert_says(&remove(), &["being drained", "nothing moves"]);
    assert_says(&remove(), &["being drained", "an earlier move goes on"]);
}

#[test]
fn killing_any_node_during_puts_and_a_move_loses_nothing_acknowledged() {
    let (mut pool, mut chance) =
        (Pool::new(&[1, 1, 1, 1], &[]), Xoshiro256PlusPlus::seed_from_u64(1));
    let mut acknowledged = Vec::new();
    for round in 0..6_u64 {
        let start = |at: u64| {
            let (seed, via) = (10 * round + at, chance.random_range(0..4));
            std::fs::write(pool.files.prepare(format!("in/{seed}")), noise(seed, 300_000)).unwrap();
            let mut put = pool.nodes[&via].command(&[
                "store",
                "put",
                &pool.files.at(&format!("in/{seed}")),
                &format!("b/{seed}"),
            ]);
            (seed, put.stderr(std::process::Stdio::null()).spawn().unwrap())
        };
        let mut puts: Vec<_> = (0..8).map(start).collect();
        pool.any()
            .run(&["node", "weight", &format!("n{}", round % 4), &(2 + round).to_string()])
            .exiting(0);
        let _some_have_ended = puts[chance.random_range(0..8)].1.wait();
        let victim = chance.random_range(0..4);
        let killed = pool.kill(victim);
        acknowledged.extend(
            puts.into_iter()
                .filter_map(|(seed, mut put)| put.wait().unwrap().success().then_some(seed)),
        );
        pool.nodes.insert(victim, killed.start());
    }
    pool.settle();
    pool.kill(0);

    assert!(acknowledged.len() > 12);
    assert!(
        acknowledged.iter().all(|&seed| pool.get(1, &format!("b/{seed}")) == noise(seed, 300_000))
    );
}

#[test]
fn what_is_deleted_while_a_holder_is_away_stays_deleted() {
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

    assert_eq!((pool.blocks("disks").len(), pool.any().rows(&["store", "ls"])), (0, json!([])));
}

#[test]
fn a_dead_nodes_copies_are_rebuilt_and_unsafe_changes_are_refused() {
    let mut pool = Pool::new(&[1, 1, 1, 1], &[]);
    pool.fill(30);
    pool.settle();
    pool.kill(0);
    pool.any().run(&["node", "remove", "n0"]).exiting(0);
    pool.settle();
    assert!((1..4).all(|at| pool.blocks(&format!("disks/{at}")).len() == 30));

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
    assert_eq!((pool.blocks("disks").len(), pool.blocks("second").len()), (0, 200));
    assert_says(&pool.any().run(&["disk", "remove", &second]).refusal(), &["add a disk"]);
    pool.assert_is_intact();
}

#[test]
fn a_rotten_last_copy_holds_up_the_removal_of_its_disk_until_it_is_given_up() {
    let pool = Pool::new(&[1], &[]);
    pool.fill(8);
    let (first, second) = (pool.files.at("disks/0"), pool.files.mkdir("second"));
    std::fs::write(pool.blocks("disks").remove(0), b"").unwrap();
    pool.any().run(&["disk", "add", &second]).exiting(0);

    pool.any().run(&["disk", "remove", &first]).exiting(0);
    eventually("only the rotten block is left", || {
        let is_told = pool.any().status("trouble")[0].as_str()?.contains("--force");
        (is_told && pool.blocks("disks").len() == 1).then_some(())
    });
    let disks = || pool.any().rows(&["disk", "list"]).as_array().unwrap().len();
    assert_eq!(disks(), 2);
    pool.any().run(&["disk", "remove", "--force", &first]).exiting(0);

    assert_eq!((disks(), pool.blocks("second").len()), (1, 7));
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
    let (disk, away) = (pool.files.at("disks/0/glance-store"), pool.files.at("away"));
    let spoilt = pool.blocks("disks/0").remove(0);
    let sound = std::fs::read(&spoilt).unwrap();
    std::fs::write(&spoilt, b"").unwrap();
    std::fs::rename(&disk, &away).unwrap();
    let is_stuck_on = |reason: &str| {
        eventually(reason, || {
            pool.any().status("trouble")[0].as_str()?.contains(reason).then_some(())
        });
        eventually("n1 waits", || {
            pool.any().status("moving")[1].as_str()?.contains("waiting for n0").then_some(())
        });
    };

    pool.any().run(&["node", "weight", "n1", "1"]).exiting(0);
    pool.any().run(&["node", "weight", "n0", "0"]).exiting(0);
    is_stuck_on("cannot hand over");
    std::fs::rename(&away, &disk).unwrap();
    is_stuck_on("cannot be read");
    std::fs::write(&spoilt, sound).unwrap();
    pool.settle();

    assert_eq!(pool.blocks("disks/1").len(), 8);
    pool.assert_is_intact();
}
