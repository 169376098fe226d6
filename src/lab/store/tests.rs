//! Puts, gets and removals through faults, checked against the history of what was acknowledged.

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::*;
use crate::lab::machine::Fault;
use crate::lab::seeds;
use crate::members::Weight;
use crate::store::{Key, StoreError};

const NODES: usize = 6;
const KEYS: usize = 8;
pub const SECOND: Duration = Duration::from_secs(1);

struct Write {
    key: usize,
    /// `None` for a removal.
    value: Option<u32>,
    began: Instant,
    /// When it was acknowledged, or first seen. Until then it may take effect at any time, or never.
    ended: Option<Instant>,
}

#[derive(Default)]
struct History(Mutex<Vec<Write>>);

pub fn key(number: usize) -> Key {
    Key::try_from(format!("bucket/{number}").into_bytes()).unwrap()
}

/// Every third is small enough to be kept in its record.
pub fn content(value: u32) -> Vec<u8> {
    value.to_le_bytes().repeat(if value.is_multiple_of(3) { 1 } else { 1100 })
}

impl History {
    async fn write(&self, store: &Arc<Store>, number: usize, is_removal: bool) {
        let at = self.0.lock().len();
        let value = (!is_removal).then_some(at as u32);
        self.0.lock().push(Write { key: number, value, began: Instant::now(), ended: None });
        let outcome = match value {
            Some(value) => store.put(key(number), stream::iter([Ok(content(value))])).await,
            None => store.remove(key(number)).await,
        };
        if outcome.is_ok() {
            self.0.lock()[at].ended.get_or_insert(Instant::now());
        }
    }

    /// The outer error is a wrong answer, and the inner one is none.
    async fn read(
        &self,
        store: &Arc<Store>,
        number: usize,
    ) -> Result<Result<Option<u32>, StoreError>, String> {
        let began = Instant::now();
        let fetch = async {
            store.get(&key(number), 0..u64::MAX).await?.pieces.try_collect::<Vec<_>>().await
        };
        let seen = match fetch.await {
            Ok(pieces) => Some(u32::from_le_bytes(pieces[0][..4].try_into().unwrap()))
                .filter(|&it| *pieces[0] == content(it)),
            Err(StoreError::NotFound(_)) => None,
            Err(error) => return Ok(Err(error)),
        };
        let mut writes = self.0.lock();
        let settled = writes
            .iter()
            .filter(|it| it.key == number && it.ended.is_some_and(|ended| ended < began));
        let latest = settled.map(|it| it.began).max();
        let may_be_current = |it: &Write| {
            it.key == number
                && it.value == seen
                && it.ended.is_none_or(|ended| Some(ended) >= latest)
        };
        if !writes.iter().any(may_be_current) && (seen.is_some() || latest.is_some()) {
            return Err(format!("key {number} reads as {seen:?}, which had been replaced"));
        }
        seen.inspect(|&value| _ = writes[value as usize].ended.get_or_insert(Instant::now()));
        Ok(Ok(seen))
    }
}

impl Cluster {
    /// All are up, and four store.
    pub(super) async fn with_weights(seed: u64, releases_early: bool) -> Result<Arc<Self>, String> {
        let cluster = Self::new(seed, NODES, releases_early);
        for at in 0..NODES {
            cluster.start(at).await;
        }
        tokio::spawn(cluster.clone().gossip());
        cluster.sign(
            0,
            &[0, 1, 2, 5].map(|at| Change::Weigh { node: cluster.hosts[at].id, weight: Weight(1) }),
        );
        cluster.settle().await.map(|()| cluster)
    }

    fn roll(&self, sides: usize) -> usize {
        self.chance.lock().random_range(..sides)
    }

    fn member(&self, at: usize) -> Option<Arc<Store>> {
        self.store(at).filter(|_| !self.hosts[at].records.lock().1.is_removed(self.hosts[at].id))
    }

    fn change(&self, at: usize, change: Change) {
        if let Some(store) = self.member(at) {
            self.sign(at, &[change]);
            let _ = store.propose();
        }
    }

    pub(super) async fn settle(&self) -> Result<(), String> {
        for _ in 0..300 {
            sleep(SECOND).await;
            let stores: Vec<_> = (0..NODES).filter_map(|at| self.member(at)).collect();
            let is_calm = |store: &Arc<Store>| {
                let usage = store.usage();
                usage.is_settled
                    && usage.troubles.is_empty()
                    && store.layouts().view == stores[0].layouts().view
            };
            if stores.iter().all(is_calm) {
                return Ok(());
            }
        }
        let usages = (0..NODES)
            .filter_map(|at| self.member(at))
            .map(|it| (it.usage().activity, it.usage().troubles));
        Err(format!("it does not settle: {:?}", usages.collect::<Vec<_>>()))
    }

    /// Chance seldom gives all the weight to nodes that cannot be reached.
    async fn move_all_across_a_partition(
        self: &Arc<Self>,
        history: &History,
    ) -> Result<(), String> {
        let store = self.store(0).unwrap();
        for key in 0..KEYS {
            history.write(&store, key, false).await;
        }
        for (weights, is_cut) in [([0, 0, 0, 1, 1, 0], true), ([1, 1, 1, 1, 1, 1], false)] {
            for (host, weight) in self.hosts.iter().zip(weights) {
                *host.side.lock() = is_cut && weight > 0;
                self.sign(0, &[Change::Weigh { node: host.id, weight: Weight(weight) }]);
            }
            sleep(5 * SECOND).await;
        }
        for key in 0..KEYS {
            let _may_be_refused = history.read(&store, key).await?;
        }
        Ok(())
    }

    /// The first three nodes always keep a weight. With `may_lose`, the last dies for good at some
    /// point, and the number of copies stays at three.
    async fn make_trouble(self: &Arc<Self>, may_lose: bool) {
        let mut is_lost = false;
        for _ in 0..40 {
            sleep(Duration::from_millis(self.roll(700) as u64)).await;
            let (at, other) = (self.roll(NODES - usize::from(is_lost)), self.roll(NODES));
            let (machine, node, disk) =
                (&self.hosts[at].machine, self.hosts[other].id, DISKS[self.roll(2)].into());
            match self.roll(20) {
                0 => machine.lock().crash(),
                1 | 2 => machine.lock().fuse = Some(self.roll(30) as u32),
                3..=7 => self.start(at).await,
                8 | 9 => self.hosts.iter().for_each(|host| *host.side.lock() = self.roll(3) == 0),
                10 => self.hosts.iter().for_each(|host| *host.side.lock() = false),
                11 => {
                    _ = machine
                        .lock()
                        .faults
                        .insert(disk, [Fault::Full, Fault::Failing, Fault::Unmounted][self.roll(3)])
                }
                12 => machine.lock().faults.clear(),
                13 if !may_lose => self.change(at, Change::Replicas(1 + self.roll(4) as u8)),
                13 | 14 if may_lose && at < 3 && self.member(at).is_some() => {
                    self.hosts[NODES - 1].machine.lock().crash();
                    self.change(at, Change::Remove { node: self.hosts[NODES - 1].id });
                    is_lost = true;
                }
                15 if other == 3 => self.change(at, Change::Drain { node }),
                _ => {
                    let weight = [1, 2, 50, 0, 0][self.roll(if other < 3 { 3 } else { 5 })];
                    self.change(at, Change::Weigh { node, weight: Weight(weight) });
                }
            }
        }
        *self.loss.lock() = 0.0;
        for (at, host) in self.hosts.iter().enumerate().take(NODES - usize::from(is_lost)) {
            (*host.side.lock(), host.machine.lock().fuse) = (false, None);
            host.machine.lock().faults.clear();
            self.start(at).await;
        }
    }
}

async fn run_through_faults(seed: u64, releases_early: bool) -> Result<(), String> {
    let (cluster, history) =
        (Cluster::with_weights(seed, releases_early).await?, History::default());
    if seed % 4 == 1 {
        cluster.move_all_across_a_partition(&history).await?;
    }
    *cluster.loss.lock() = [0.0, 0.02, 0.1][cluster.roll(3)];

    let work = async |_| {
        sleep(Duration::from_millis(cluster.roll(800) as u64)).await;
        let (Some(store), key) = (cluster.member(cluster.roll(NODES)), cluster.roll(KEYS)) else {
            return Ok(());
        };
        match cluster.roll(8) {
            kind @ 0..4 => history.write(&store, key, kind == 0).await,
            _ => drop(history.read(&store, key).await?),
        }
        Ok::<_, String>(())
    };
    let clients = stream::iter(0..100).map(work).buffer_unordered(4).try_collect::<()>();
    futures::join!(clients, cluster.make_trouble(seed.is_multiple_of(2))).0?;
    cluster.settle().await?;

    // Whatever was acknowledged survives a power cut everywhere, and nothing else takes up room.
    let up: Vec<usize> = (0..NODES).filter(|&at| cluster.member(at).is_some()).collect();
    for &at in &up {
        cluster.hosts[at].machine.lock().crash();
        cluster.start(at).await;
    }
    cluster.settle().await?;
    let (store, mut blocks, mut present) = (cluster.store(0).unwrap(), 0, Vec::new());
    store.check().await;
    for number in 0..KEYS {
        let Some(value) = history.read(&store, number).await?.map_err(|error| error.to_string())?
        else {
            continue;
        };
        let copies = store.locate(&key(number)).await.unwrap();
        assert!(
            copies.iter().all(|copy| copy.disk.is_some()),
            "seed {seed}: key {number} lacks a copy"
        );
        blocks += if value.is_multiple_of(3) { 0 } else { copies.len() };
        present.push(key(number));
    }
    let listed: Vec<_> = store
        .list(Vec::new(), Vec::new())
        .try_concat()
        .await?
        .into_iter()
        .map(|it| it.key)
        .collect();
    let held: usize = up.iter().map(|&at| cluster.hosts[at].machine.lock().blocks()).sum();
    (listed == present && held == blocks)
        .then_some(())
        .ok_or(format!("{held} blocks for {blocks}, and {listed:?}"))
}

fn simulate(seed: u64, releases_early: bool) -> Result<(), String> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(run_through_faults(seed, releases_early))
}

#[tokio::test(start_paused = true)]
async fn a_block_that_is_deleted_during_a_move_is_not_taken_for_rotten() {
    let (cluster, history) = (Cluster::with_weights(0, false).await.unwrap(), History::default());
    let store = cluster.store(0).unwrap();
    for is_removal in [false, true] {
        join_all((0..100).map(|number| history.write(&store, number, is_removal))).await;
    }
    let held = || cluster.hosts.iter().map(|host| host.machine.lock().blocks()).sum::<usize>();
    let before = held();
    for _ in (0..6000).take_while(|_| held() == before) {
        sleep(SECOND / 100).await;
    }
    assert!((before / 2..before).contains(&held()), "the discards have just begun");

    cluster.change(0, Change::Weigh { node: cluster.hosts[3].id, weight: Weight(9) });

    for _ in 0..200 {
        sleep(SECOND / 10).await;
        let troubles = (0..NODES).flat_map(|at| cluster.store(at).unwrap().usage().troubles);
        assert_eq!(Vec::from_iter(troubles), [""; 0]);
    }
    cluster.settle().await.unwrap();
}

#[test]
fn nothing_acknowledged_is_lost_or_stale_through_faults() {
    for seed in seeds(8) {
        assert_eq!(
            simulate(seed, false),
            Ok(()),
            "repeat it with GLANCE_SEEDS={seed}..{}",
            seed + 1
        );
    }
}

#[test]
fn releasing_a_copy_before_it_is_confirmed_is_caught() {
    assert!(simulate(1, true).unwrap_err().contains("had been replaced"));
}
