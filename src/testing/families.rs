//! A simulated fleet made of ten families of hosts, and what routing costs in it.

use std::time::Duration;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fleet::{Fate, Files, Fleet, Outcome};
use crate::base::path;
use crate::cluster::hierarchy::{Attachment, Settings};

const FAMILIES: usize = 10;
const SECOND: Duration = Duration::from_secs(1);

pub struct Trial {
    pub roots: usize,
    pub depth: usize,
    /// The share of the other nodes whose parent is of their family.
    pub kinship: f64,
    /// For a path that one node holds: the nodes asked, the first among them, on average and at most.
    pub asked: (f64, usize),
    /// For a path that some of one family hold, on average.
    pub holders: f64,
    pub hops_to_first: f64,
    pub hops_to_all: f64,
    /// For one new file: the most bytes over one link, both ways, and the time until all find it.
    pub change: (usize, Duration),
    /// In bytes per second, and the most peers, of any idle leaf.
    pub idle: (f64, usize),
    /// The most bytes of others' summaries that a node holds, for each entry in the fleet.
    pub held_per_entry: f64,
    /// The longest that the children of a parent which fell silent were without one.
    pub mending: Duration,
}

/// Each family draws on `size` consecutive paths of the sorted list. A host keeps from 30% to 90% of
/// those directories, most of the files in each, and some files that no other has.
fn host_files(
    paths: &[Vec<u8>],
    size: usize,
    family: usize,
    host: usize,
    chance: &mut SmallRng,
) -> Files {
    let pool =
        paths[family * paths.len() / FAMILIES..].iter().take(size.min(paths.len() / FAMILIES));
    let (share, mut files) = (chance.random_range(0.3..0.9), Vec::new());
    for (_, dir) in &pool.chunk_by(|file| &file[..path::name_offset(file)]) {
        let kept = if chance.random_bool(share) { 0.9 } else { 0.0 };
        files.extend(dir.filter(|_| chance.random_bool(kept)).cloned());
    }
    files.extend((0..size / 20).map(|file| own_file(host, file)));
    files
}

fn own_file(host: usize, file: usize) -> Vec<u8> {
    format!("/var/log/{:x}.log", xxhash_rust::xxh3::xxh3_64(format!("{host} {file}").as_bytes()))
        .into()
}

fn mean(values: impl ExactSizeIterator<Item = usize>) -> f64 {
    let count = values.len();
    values.sum::<usize>() as f64 / count as f64
}

/// Hosts join one after another, in a random order of families, at random places in a square.
pub fn trial(
    paths: &[Vec<u8>],
    size: usize,
    hosts: usize,
    by_proximity: bool,
    horizon: Option<u8>,
    seed: u64,
) -> Trial {
    let attachment = if by_proximity { Attachment::Proximity } else { Attachment::Content };
    let mut fleet = Fleet::new(seed, Settings { attachment, horizon, ..Settings::default() });
    let mut chance = SmallRng::seed_from_u64(seed);
    let families = (0..hosts).map(|_| chance.random_range(..FAMILIES)).collect_vec();
    for (host, &family) in families.iter().enumerate() {
        fleet.join(host_files(paths, size, family, host, &mut chance));
        fleet.pass(SECOND / 10);
    }
    fleet.pass(10 * SECOND);
    fleet.pass_until(3600 * SECOND, Fleet::is_settled).expect("it settles");
    fleet.pass(2 * SECOND);

    let links = (0..hosts).filter_map(|at| Some((at, fleet.parent(at)?))).collect_vec();
    let mut search = |pick: &dyn Fn(&Fleet, usize, &mut SmallRng) -> Vec<u8>| {
        let ask = |_| {
            let file = pick(&fleet, chance.random_range(..hosts), &mut chance);
            let holders =
                (0..hosts).filter(|&at| fleet.hosts[at].entries.contains_key(&file)).collect_vec();
            (fleet.ask(chance.random_range(..hosts), &file), holders)
        };
        let check = |(query, holders): (usize, Vec<usize>), fleet: &mut Fleet| {
            let outcome = fleet.outcome(query);
            assert_eq!(outcome.with(Fate::Answered(true)), holders);
            assert_eq!(outcome.fates.as_ref().map(Vec::len), Some(outcome.members.len()));
            outcome
        };
        let queries = (0..300).map(ask).collect_vec();
        queries.into_iter().map(|query| check(query, &mut fleet)).collect::<Vec<Outcome>>()
    };
    let rare = search(&|_, host, chance| own_file(host, chance.random_range(..size / 20)));
    let common = search(&|fleet, host, chance| {
        let entries = &fleet.hosts[host].entries;
        let shared = entries.keys().filter(|it| !it.starts_with(b"/var")).collect_vec();
        shared
            .get(chance.random_range(..shared.len().max(1)))
            .map_or(own_file(host, 0), |it| it.to_vec())
    });
    let held =
        fleet.hosts.iter().flat_map(|host| &host.overlay).map(|it| it.summary_bytes().1).max();
    let entries: usize = fleet.hosts.iter().map(|host| host.entries.len()).sum();
    let deepest = (0..hosts).max_by_key(|&at| fleet.ancestors(at).len()).unwrap_or(0);
    Trial {
        roots: hosts - links.len(),
        depth: fleet.ancestors(deepest).len(),
        kinship: mean(
            links.iter().map(|&(child, parent)| usize::from(families[child] == families[parent])),
        ),
        asked: (
            mean(rare.iter().map(|it| it.asked.len())),
            rare.iter().map(|it| it.asked.len()).max().unwrap_or(0),
        ),
        holders: mean(common.iter().map(|it| it.with(Fate::Answered(true)).len())),
        hops_to_first: mean(common.iter().map(|it| it.hops_to_first.unwrap_or(0))),
        hops_to_all: mean(common.iter().map(|it| it.hops)),
        held_per_entry: held.unwrap_or(0) as f64 / entries as f64,
        idle: idle(&mut fleet, &links),
        change: change(&mut fleet, deepest),
        mending: mending(&mut fleet, deepest),
    }
}

fn idle(fleet: &mut Fleet, links: &[(usize, usize)]) -> (f64, usize) {
    fleet.traffic.clear();
    fleet.pass(5 * SECOND);
    let leaves =
        links.iter().map(|link| link.0).filter(|&at| links.iter().all(|link| link.1 != at));
    let sent = |leaf| {
        fleet
            .traffic
            .iter()
            .filter(|(link, _)| link.0 == leaf)
            .map(|(_, bytes)| bytes)
            .sum::<usize>()
    };
    let most = leaves
        .map(|leaf| (sent(leaf), fleet.peers(leaf).len()))
        .fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
    (most.0 as f64 / 5.0, most.1)
}

/// The bytes include the beats of one second.
fn change(fleet: &mut Fleet, host: usize) -> (usize, Duration) {
    let (file, step) = (b"/srv/quarterly-report-for-the-board.pdf", SECOND / 20);
    let origin = (0..fleet.hosts.len())
        .rfind(|&at| fleet.ancestors(at).last() != fleet.ancestors(host).last());
    fleet.traffic.clear();
    fleet.change(host, file, true);
    let ask = |_| {
        fleet.pass(step);
        fleet.ask(origin.unwrap_or(0), file)
    };
    let queries = (0..20).map(ask).collect_vec();
    let both_ways =
        |(&(from, to), bytes): (_, &usize)| bytes + fleet.traffic.get(&(to, from)).unwrap_or(&0);
    let bytes = fleet.traffic.iter().map(both_ways).max().unwrap_or(0);
    let misses = queries
        .into_iter()
        .filter(|&query| fleet.outcome(query).with(Fate::Answered(true)).is_empty());
    (bytes, step * (misses.count() as u32 + 1))
}

fn mending(fleet: &mut Fleet, host: usize) -> Duration {
    let mut longest = Duration::ZERO;
    for victim in fleet.ancestors(host).into_iter().rev().take(2) {
        fleet.crash(victim, true);
        let is_placed = |fleet: &Fleet, at: usize| {
            let top = fleet.ancestors(at).last().copied().unwrap_or(at);
            fleet.hosts[top].overlay.as_ref().is_some_and(|overlay| overlay.is_root())
        };
        let took = fleet
            .pass_until(60 * SECOND, |fleet| fleet.up().into_iter().all(|at| is_placed(fleet, at)));
        longest = longest.max(took.expect("it is mended"));
    }
    longest
}

#[test]
fn families_gather_and_searches_stay_short() {
    let paths = (0..1000)
        .map(|at| format!("/kind{}/dir{}/file{at}", at / 100, at / 5).into())
        .collect_vec();

    let [content, proximity] =
        [false, true].map(|by_proximity| trial(&paths, 100, 50, by_proximity, None, 1));

    assert!(content.kinship >= 0.9, "{}", content.kinship);
    assert!(content.asked.1 <= 10 && content.hops_to_all < proximity.hops_to_all);
    assert!(content.change.0 < 2048 && content.idle.0 < 1024.0 && content.idle.1 == 1);
    assert!(content.mending < 10 * SECOND);
}
