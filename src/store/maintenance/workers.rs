//! Decides when the store does its work in the background, and says how far that has come.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, StreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::index_damage::Kept;
use super::ticker::{TICK, Ticks};
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::ObjectKey;
use crate::store::client::parts::ObjectPart;
use crate::store::model::message::{RepairHint, StoreOperation};
use crate::store::model::object::BlockId;
use crate::store::{MaintenanceReport, Store, StoreResponse};

/// Changes that come this close together share a pass.
const BREATH: Duration = Duration::from_millis(30);
pub const SLOWEST_RETRY: Duration = Duration::from_secs(30);
/// A long pass that keeps failing is repeated after at most this many times its own length.
const SLOWEST_RETRY_IN_PASSES: u32 = 20;
/// Each hour has a sweep, and a scrub of one of the 256 shards.
const HOUR: Duration = Duration::from_secs(3600);
const FIRST_SWEEP: Duration = Duration::from_secs(60);
/// Puts replace objects in parallel, so one discard at a time could fall behind for good.
const DISCARDS_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Chores {
    state: Mutex<State>,
    has_work: Notify,
    has_errands: Notify,
    has_discards: Notify,
    pub ticks: Ticks,
    pub passing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    is_pass_wanted: bool,
    /// The layouts under which the last pass began, and whether it has ended.
    passed: Option<(u64, bool)>,
    /// The items that it has dealt with.
    done: usize,
    copied: usize,
    is_stalled: bool,
    trouble: Option<String>,
    notes: BTreeMap<(NodeId, RepairHint), Delivery>,
    discards: Vec<(Instant, Vec<BlockId>)>,
    /// Parts that the object under this key may no longer need.
    doubts: Vec<(Instant, ObjectKey, Vec<ObjectPart>)>,
    /// The objects for which this node may have left a join mark.
    ended_joins: BTreeSet<ObjectKey>,
    /// The blocks that the last sweep kept because an index was damaged.
    kept: Kept,
    /// The copies that the last pass found missing, and the writes that each node has missed since.
    missing: u64,
    missed: BTreeMap<NodeId, u64>,
    /// When the bytes that have been moved would have been, at the allowed rate.
    paid_until: Option<Instant>,
}

/// When to follow up a pass that could not do everything.
struct Retry {
    at: Instant,
    pause: Duration,
    /// If there are any, another pass is of no use until one of these nodes answers.
    awaited: BTreeSet<NodeId>,
}

impl Retry {
    /// The pause doubles with each failure in a row.
    fn after(last: Option<Self>, pass_took: Duration, awaited: BTreeSet<NodeId>) -> Self {
        let pause = last.map_or(TICK, |last| 2 * last.pause);
        let pause = match awaited.is_empty() {
            true => pause.clamp(pass_took, SLOWEST_RETRY.max(SLOWEST_RETRY_IN_PASSES * pass_took)),
            false => pause.min(SLOWEST_RETRY),
        };
        Self { at: Instant::now() + pause, pause, awaited }
    }
}

#[derive(Clone, Copy, Default)]
struct Delivery {
    is_tried: bool,
    /// Whether there has been new cause for the note since it last set off.
    is_renewed: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoreUsage {
    /// Small objects count as one block each.
    pub blocks: u64,
    pub bytes: u64,
    /// Of the disks that are in use, if it ever had any.
    pub capacity: Option<u64>,
    /// Empty when there is nothing to move.
    pub activity: String,
    pub warnings: Vec<String>,
    pub is_settled: bool,
}

impl Chores {
    pub fn want_pass(&self) {
        self.state.lock().is_pass_wanted = true;
        self.has_work.notify_one();
    }

    pub fn tell(&self, node: NodeId, note: RepairHint) {
        self.state.lock().notes.entry((node, note)).or_default().is_renewed = true;
    }

    /// The repair that a note starts may pass by a write that was missed while it was on its way.
    async fn deliver(&self, key: (NodeId, RepairHint), send: impl Future<Output = bool>) {
        self.state.lock().notes.insert(key, Delivery { is_tried: true, is_renewed: false });
        if send.await {
            let notes = &mut self.state.lock().notes;
            let renewed = notes.remove(&key).filter(|it| it.is_renewed);
            notes.extend(renewed.map(|_| (key, Delivery::default())));
        }
    }

    pub fn discard(&self, blocks: Vec<BlockId>, after: Duration) {
        if !blocks.is_empty() {
            self.state.lock().discards.push((Instant::now() + after, blocks));
            self.has_discards.notify_one();
        }
    }

    pub fn note_ended_join(&self, whole: ObjectKey) {
        self.state.lock().ended_joins.insert(whole);
    }

    pub fn note_kept(&self, kept: Kept) {
        self.state.lock().kept = kept;
    }

    pub fn kept(&self) -> Kept {
        self.state.lock().kept
    }

    pub fn doubt(&self, whole: ObjectKey, parts: Vec<ObjectPart>, after: Duration) {
        if !parts.is_empty() {
            self.state.lock().doubts.push((Instant::now() + after, whole, parts));
        }
    }

    pub fn note_missed_write(&self, node: NodeId) {
        self.tell(node, RepairHint::YouMissedWrite);
        *self.state.lock().missed.entry(node).or_default() += 1;
    }

    pub fn end_pass(&self, missing: u64) {
        let mut state = self.state.lock();
        (state.missing, state.missed) = (missing, BTreeMap::new());
    }

    pub fn begin_pass(&self) {
        let mut state = self.state.lock();
        (state.done, state.copied) = (0, 0);
    }

    pub fn note_copy(&self) {
        self.state.lock().copied += 1;
    }

    pub fn advance(&self, items: usize) {
        self.state.lock().done += items;
    }

    /// Says until when to wait before moving bytes that take this long at the allowed rate.
    pub fn spend(&self, time: Duration) -> Instant {
        let paid_until = &mut self.state.lock().paid_until;
        let start = paid_until.map_or(Instant::now(), |until| until.max(Instant::now()));
        *paid_until = Some(start + time);
        start
    }
}

impl Store {
    /// To be called when the member records have changed.
    pub fn notify_membership_changed(&self) {
        self.chores.has_work.notify_one();
    }

    pub fn ask_for_repair(&self) {
        let others = self.layouts().nodes().into_iter().filter(|&node| node != self.me);
        others.for_each(|node| self.chores.tell(node, RepairHint::SendMissingCopies));
        self.chores.has_errands.notify_one();
    }

    pub async fn work(self: Arc<Self>) {
        if self.layouts().nodes().contains(&self.me) {
            self.ask_for_repair();
        }
        futures::join!(
            self.make_passes(),
            self.run_errands(),
            self.run_discards(),
            self.watch_disks(),
            self.watch_index(),
            self.mend_damage(),
            self.scrub_hourly()
        );
    }

    async fn make_passes(self: &Arc<Self>) {
        let mut retry = None::<Retry>;
        let mut next_sweep = Instant::now() + FIRST_SWEEP;
        loop {
            let due = retry.as_ref().filter(|retry| retry.at <= Instant::now());
            if let Some(awaited) = due.map(|retry| retry.awaited.clone())
                && !awaited.is_empty()
            {
                if self.any_takes_offers(&awaited).await {
                    self.chores.want_pass();
                }
                retry = Some(Retry::after(retry, Duration::ZERO, awaited));
            }
            let (view, now) = (self.layouts().digest, Instant::now());
            let next = retry.as_ref().map_or(next_sweep, |retry| retry.at.min(next_sweep));
            let is_due = {
                let mut state = self.chores.state.lock();
                let is_due = std::mem::take(&mut state.is_pass_wanted)
                    || state.passed != Some((view, true))
                    || next <= now;
                state.passed = Some((view, !is_due));
                is_due
            };
            if !is_due {
                self.leave_if_drained().await;
                let patience = if self.is_leaving() { TICK } else { next - now };
                let _ = timeout(patience, self.chores.has_work.notified()).await;
                sleep(BREATH).await;
                continue;
            }
            let sweep = next_sweep <= now;
            next_sweep = if sweep { now + HOUR } else { next_sweep };
            let MaintenanceReport {
                copied,
                reclaimed,
                error: mut trouble,
                is_stalled,
                unreachable_nodes: awaited,
                ..
            } = self.pass(sweep).await;
            if copied + reclaimed > 0 {
                info!("made {copied} copies on other nodes, and released {reclaimed} here");
            }
            if self.disks.has_ever_had_disk() {
                let _nobody_writes = self.barrier.write().await;
                trouble =
                    trouble.or(self.on_disk(|store| store.disks.retire_drained()).await.err());
            }
            trouble.take_if(|_| self.layouts().digest != view);
            retry = trouble.is_some().then(|| Retry::after(retry, now.elapsed(), awaited));
            let mut state = self.chores.state.lock();
            if let Some(trouble) = trouble.as_ref().filter(|_| state.trouble.is_none()) {
                warn!("{trouble:?}");
            }
            state.is_stalled = is_stalled && trouble.is_some();
            (state.passed, state.trouble) = (Some((view, true)), trouble);
        }
    }

    /// An empty offer costs nothing, and fails for the same reasons as those of a pass.
    async fn any_takes_offers(self: &Arc<Self>, nodes: &BTreeSet<NodeId>) -> bool {
        let view = Some(self.layouts().digest);
        let offers =
            nodes.iter().map(|&node| self.ask(node, view, StoreOperation::Offer(Vec::new())));
        futures::future::select_ok(offers).await.is_ok()
    }

    /// Apart from the errands, since a discard can wait minutes for a slow disk.
    async fn run_discards(self: &Arc<Self>) {
        loop {
            let is_due = |(due, _): &mut (Instant, _)| *due <= Instant::now();
            let discards = self.chores.state.lock().discards.extract_if(.., is_due).collect_vec();
            let discard = async |(_, blocks): (_, Vec<_>)| self.tell_to_discard(&blocks).await;
            stream::iter(discards).for_each_concurrent(DISCARDS_AT_ONCE, discard).await;
            tokio::select! {
                biased;
                () = self.chores.has_discards.notified() => {}
                () = self.chores.ticks.next() => {}
            }
        }
    }

    async fn run_errands(self: &Arc<Self>) {
        loop {
            let (layouts, (_, roster)) = (self.layouts(), self.world.membership());
            // Changes on two sides of a partition leave a roster that nobody has made a layout for.
            let stagger = roster.members().len() as u128 / 4 + 1;
            if layouts.proposed_change(&roster).is_some()
                && self.world.random().is_multiple_of(stagger)
            {
                let _tried_again_if_failed = self.propose_layout();
            }
            if layouts.nodes().contains(&self.me) && !self.disks.has_ever_had_disk() {
                let _told_to_writers_if_failed =
                    self.add_disk(crate::store::NewDisk::StateDir).await;
            }
            let notes = {
                let notes = &mut self.chores.state.lock().notes;
                notes.retain(|(node, _), _| !roster.is_removed(*node));
                notes.keys().copied().collect_vec()
            };
            let tell = async |(node, note)| {
                let send =
                    self.ask(node, None, StoreOperation::Hint(note)).map(|answer| answer.is_ok());
                self.chores.deliver((node, note), send).await;
            };
            join_all(notes.into_iter().map(tell)).await;
            let ended_joins = std::mem::take(&mut self.chores.state.lock().ended_joins);
            for whole in ended_joins {
                tokio::spawn(self.clone().clear_join_mark(whole));
            }
            let is_due = |(due, ..): &mut (Instant, _, _)| *due <= Instant::now();
            let doubts = self.chores.state.lock().doubts.extract_if(.., is_due).collect_vec();
            let mut by_object = BTreeMap::<ObjectKey, Vec<ObjectPart>>::new();
            doubts
                .into_iter()
                .for_each(|(_, whole, parts)| by_object.entry(whole).or_default().extend(parts));
            for (whole, parts) in by_object {
                tokio::spawn(self.clone().reclaim_parts(whole, parts));
            }
            tokio::select! {
                biased;
                () = self.chores.has_errands.notified() => {}
                () = self.chores.ticks.next() => {}
            }
        }
    }

    /// Apart from the errands, since a look at a hung disk never ends.
    async fn watch_disks(self: &Arc<Self>) {
        let look = |store: &Self| {
            let changes = store.disks.look();
            store.update_watermarks();
            Ok(changes)
        };
        let mut is_committing = false;
        loop {
            if self.disks.has_ever_had_disk()
                && let Ok((has_lost, has_changed)) = self.on_disk(look).await
            {
                if has_lost {
                    self.ask_for_repair();
                }
                has_changed.then(|| self.chores.want_pass());
            }
            is_committing = self.wait_for_watermark_update(is_committing).await;
        }
    }

    /// The clock chooses the shard, so that restarts do not keep the last from their turn.
    async fn scrub_hourly(self: &Arc<Self>) {
        loop {
            sleep(HOUR).await;
            let shard = (u128::from(self.world.now_micros()) / HOUR.as_micros()) as u8;
            self.scrub(shard..=shard, true).await;
        }
    }

    fn is_leaving(&self) -> bool {
        self.world.membership().1.get(self.me).is_some_and(|me| me.is_leaving)
    }

    async fn leave_if_drained(self: &Arc<Self>) {
        let is_drained = || {
            self.is_leaving()
                && !self.layouts().nodes().contains(&self.me)
                && self.open.lock().is_empty()
                && self.unannounced_damage().is_none()
        };
        let is_empty = |store: &Self| Ok(store.index.is_empty()? && store.disks.are_surely_empty());
        if is_drained() && self.on_disk(is_empty).await == Ok(true) && is_drained() {
            let _tried_again_if_failed =
                self.world.sign(vec![MemberChange::Remove { node: self.me }]);
        }
    }

    pub fn usage(&self) -> StoreUsage {
        let (layouts, disks, (records, small)) =
            (self.layouts(), self.disks.reports(), self.index.totals());
        let (_, roster) = self.world.membership();
        let damage_troubles = self.damage_troubles().collect_vec();
        let state = self.chores.state.lock();
        let on_disks: u64 = disks.iter().map(|disk| disk.blocks).sum();
        let is_busy = state.is_pass_wanted || state.passed != Some((layouts.digest, true));
        let awaited = layouts
            .previous_versions()
            .iter()
            .flat_map(|stage| &stage.pending_handover)
            .unique()
            .map(|it| self.node_name(*it));
        let (awaited, total) =
            (awaited.sorted().join(", "), (on_disks + records).max(state.done as u64));
        let activity = match roster.get(self.me) {
            _ if is_busy && total > 0 => {
                format!("{} of {total} placed, {} copies made", state.done, state.copied)
            }
            _ if !awaited.is_empty() && layouts.nodes().contains(&self.me) => {
                format!("waiting for {awaited} to hand over")
            }
            Some(me) if me.is_leaving => "leaving".into(),
            _ if state.is_stalled => "stalled".into(),
            _ if disks.iter().any(|disk| disk.state == "draining") => "emptying a disk".into(),
            _ => String::new(),
        };
        StoreUsage {
            blocks: on_disks + small.0,
            bytes: disks.iter().map(|disk| disk.bytes).sum::<u64>() + small.1,
            capacity: self.disks.has_ever_had_disk().then(|| self.disks.capacity()),
            warnings: disks
                .iter()
                .filter_map(|disk| disk.warning.clone())
                .chain(self.intakes.trouble())
                .chain(damage_troubles)
                .chain(state.trouble.clone())
                .collect(),
            is_settled: activity.is_empty()
                && !is_busy
                && awaited.is_empty()
                && layouts.proposed_change(&roster).is_none()
                && state.notes.values().all(|it| it.is_tried),
            activity,
        }
    }

    /// Of what this node holds or has written, as far as it knows.
    pub fn missing_copy_count(&self) -> u64 {
        let State { missing, missed, notes, .. } = &*self.chores.state.lock();
        let untold = missed
            .iter()
            .filter(|(node, _)| notes.contains_key(&(**node, RepairHint::YouMissedWrite)));
        missing + untold.map(|(_, count)| count).sum::<u64>()
    }

    /// An estimate of this node's part, from a sample of places and the progress of its pass.
    pub fn bytes_to_move(&self) -> f64 {
        let (layouts, StoreUsage { blocks, bytes, .. }) = (self.layouts(), self.usage());
        let owed = layouts
            .previous_versions()
            .iter()
            .find(|stage| stage.pending_handover.contains(&self.me));
        let Some((old, new)) = owed.zip(layouts.target()) else { return 0.0 };
        let (mut held, mut moving) = (0.0_f64, 0.0);
        for place in
            (0..20_000_u32).map(|at| crate::store::placement::PlacementHash::of(&at.to_le_bytes()))
        {
            let before = old.replicas(place);
            if before.contains(&self.me) {
                let gained = new.replicas(place).iter().filter(|it| !before.contains(it)).count();
                (held, moving) = (held + 1.0, moving + gained as f64 / before.len() as f64);
            }
        }
        let state = self.chores.state.lock();
        let done =
            if state.trouble.is_some() { 0.0 } else { state.done as f64 / blocks.max(1) as f64 };
        bytes as f64 * moving / held.max(1.0) * (1.0 - done).max(0.0)
    }

    /// Of those that answer.
    pub async fn fetch_usages(
        self: &Arc<Self>,
        nodes: BTreeSet<NodeId>,
    ) -> BTreeMap<NodeId, StoreUsage> {
        let usage = async |node| match self.ask(node, None, StoreOperation::Usage).await {
            Ok(StoreResponse::Usage(usage)) => Some((node, usage)),
            _ => None,
        };
        join_all(nodes.into_iter().map(usage)).await.into_iter().flatten().collect()
    }

    /// Has every node read its blocks, and then mend what others lack.
    pub async fn check(self: &Arc<Self>) -> BTreeMap<NodeId, MaintenanceReport> {
        let (nodes, mut tallies) =
            (self.layouts().nodes(), BTreeMap::<NodeId, MaintenanceReport>::new());
        for (round, call) in [StoreOperation::Scrub, StoreOperation::Repair, StoreOperation::Repair]
            .into_iter()
            .enumerate()
        {
            // A holder whose own copy was rotten could not pass it on, until another had mended it.
            if round == 2 && tallies.values().all(|it| it.error.is_none()) {
                break;
            }
            let answers =
                join_all(nodes.iter().map(|&node| self.ask(node, None, call.clone()))).await;
            for (node, answer) in nodes.iter().zip(answers) {
                let sum = tallies.entry(*node).or_default();
                match answer {
                    Ok(StoreResponse::Report(it)) => {
                        *sum = MaintenanceReport {
                            checked: sum.checked + it.checked,
                            corrupt: sum.corrupt + it.corrupt,
                            copied: sum.copied + it.copied,
                            reclaimed: sum.reclaimed + it.reclaimed,
                            ..it
                        };
                    }
                    other => sum.error = other.err(),
                }
            }
            if round == 0 {
                // The scrubs may have found damage, which all must know of before they sweep.
                self.share_member_records().await;
            }
        }
        tallies
    }
}

#[tokio::test]
async fn a_write_that_is_missed_while_the_note_travels_gets_another_note() {
    let (chores, node) = (Chores::default(), NodeId([1; 32]));
    let miss_another = async {
        chores.note_missed_write(node);
        true
    };
    chores.note_missed_write(node);

    chores.deliver((node, RepairHint::YouMissedWrite), miss_another).await;
    let left = chores.state.lock().notes.len();
    chores.deliver((node, RepairHint::YouMissedWrite), async { true }).await;

    assert_eq!([left, chores.state.lock().notes.len()], [1, 0]);
}
