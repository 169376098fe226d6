//! One pass over all that a node holds: it sees that each item is on its holders, and releases
//! those that are no longer its own. Hand-over, catching up and repair are all this.
//!
//! A pass keeps no state. One that is cut short, or made twice, or by two nodes at once, has only
//! made some copies early.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::garbage_collection::Sweep;
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::model::message::StoreOperation;
use crate::store::model::object::{BlockId, ReplicatedItem};
use crate::store::replica::index::IndexEdit;
use crate::store::{LayoutHistory, Store, StoreResponse};

/// How many items are offered at once, and how many blocks are on their way at once.
const BATCH: usize = 64;
const AT_ONCE: usize = 4;
/// An offer costs a round trip to each holder, so shards with fewer bytes than this share one.
const WORTH_AN_OFFER: u64 = 1 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MaintenanceReport {
    pub checked: u64,
    pub corrupt: u64,
    pub copied: u64,
    /// Copies that no object needs, or that other nodes now hold.
    pub reclaimed: u64,
    /// The first thing that could not be done.
    pub error: Option<String>,
    /// Whether that is more than a node being down.
    pub is_stalled: bool,
    /// If the only trouble is that some nodes did not answer, those nodes.
    #[serde(skip)]
    pub unreachable_nodes: BTreeSet<NodeId>,
}

struct Pass<'a> {
    store: &'a Arc<Store>,
    layouts: Arc<LayoutHistory>,
    tally: MaintenanceReport,
    /// Whether a majority of the target's holders has confirmed each item so far.
    is_handed_over: bool,
    /// The copies that could be neither confirmed nor made.
    missing: u64,
    /// Those that did not answer are not waited for again.
    silent: BTreeSet<NodeId>,
    /// Whether something failed here, rather than in a call to another node.
    has_local_trouble: bool,
}

/// An item that all its holders have confirmed, having read it, and that this node need not hold.
struct Receipt(ReplicatedItem);

impl Store {
    /// With `sweep` it also looks for blocks that no object needs.
    pub async fn pass(self: &Arc<Self>, sweep: bool) -> MaintenanceReport {
        let _alone = self.chores.passing.lock().await;
        let layouts = self.layouts();
        // From here on, whatever is stored here is also written under these layouts.
        drop(self.barrier.write().await);
        let (tally, silent) = Default::default();
        let mut pass = Pass {
            store: self,
            layouts,
            tally,
            is_handed_over: true,
            missing: 0,
            silent,
            has_local_trouble: false,
        };
        self.chores.begin_pass();
        if let Err(reason) = pass.run(sweep).await {
            pass.tally.error = Some(reason);
        } else if !pass.has_local_trouble && !pass.tally.is_stalled {
            pass.tally.unreachable_nodes = pass.silent;
        }
        self.chores.end_pass(pass.missing);
        pass.tally
    }

    /// Reads the index, and the blocks of some shards. A rotten block counts as missing from then on.
    pub async fn scrub(
        self: &Arc<Self>,
        shards: RangeInclusive<u8>,
        is_paced: bool,
    ) -> MaintenanceReport {
        let mut tally = MaintenanceReport {
            error: self.scrub_index().await.err(),
            ..MaintenanceReport::default()
        };
        for shard in shards {
            for id in self.shard(shard).await {
                let is_sound = self.on_disk(move |store| Ok(store.disks.read(id).is_some())).await;
                tally.checked += 1;
                tally.corrupt += u64::from(is_sound == Ok(false) && self.disks.is_rotten(id));
                self.pace(if is_paced { id.length } else { 0 }).await;
            }
        }
        tally
    }

    async fn shard(self: &Arc<Self>, shard: u8) -> Vec<BlockId> {
        self.on_disk(move |store| Ok(store.disks.list(shard))).await.unwrap_or_default()
    }

    async fn pace(&self, bytes: u32) {
        let due = self.chores.spend(Duration::from_secs_f64(
            f64::from(bytes) / self.settings.background_bytes_per_second as f64,
        ));
        if due > tokio::time::Instant::now() {
            tokio::time::sleep_until(due).await;
        }
    }
}

impl Pass<'_> {
    async fn run(&mut self, sweep: bool) -> Result<(), String> {
        let store = self.store;
        if let Err(reason) = store.finish_intents().await {
            self.fail_locally(reason);
        }
        let had_gaps = store.index.unmended_damage().is_some();
        let incident = || store.index.damage().map(|damage| damage.incident);
        let first_incident = incident();
        let outages = store.on_disk(|store| Ok(store.disks.outages())).await?;
        // Nodes start at different shards, so that two seldom send the same block.
        let first = store.world.random() as u8;
        let shards = store.on_disk(|store| Ok(store.disks.shards())).await?;
        let (later, earlier): (Vec<u8>, Vec<u8>) =
            shards.into_iter().partition(|&shard| shard >= first);
        let (mut swept, mut waiting) = (Sweep::default(), Vec::new());
        for shard in later.into_iter().chain(earlier) {
            let mut blocks = store.shard(shard).await;
            if sweep {
                self.tally.reclaimed += store.sweep(&mut blocks, &mut swept).await;
            }
            waiting.append(&mut blocks);
            let bytes: u64 = waiting.iter().map(|id| u64::from(id.length)).sum();
            if waiting.len() >= BATCH || bytes >= WORTH_AN_OFFER {
                self.place(std::mem::take(&mut waiting)).await?;
            }
        }
        if sweep {
            store.chores.note_kept(swept.kept);
        }
        self.place(waiting).await?;
        let mut after = Some(Vec::new());
        while let Some(from) = after {
            let (page, has_more) =
                store.on_disk(move |store| store.index.list_page(&[], &from)).await?;
            after = page.last().filter(|_| has_more).map(|last| last.key.as_bytes().to_vec());
            for batch in page.chunks(BATCH) {
                self.spread(
                    batch
                        .iter()
                        .map(|it| ReplicatedItem::Record(it.key.clone(), it.version))
                        .collect(),
                )
                .await?;
            }
        }
        let owed = self
            .layouts
            .previous_versions()
            .iter()
            .filter(|stage| stage.pending_handover.contains(&store.me));
        let from: Vec<_> = owed.map(|stage| stage.id).collect();
        if self.is_handed_over && !from.is_empty() {
            if outages.is_none()
                || store.on_disk(|store| Ok(store.disks.outages())).await? != outages
            {
                return Err(
                    "it cannot hand over what is on a disk that is absent or failing".into()
                );
            }
            if had_gaps || incident() != first_incident {
                return Err("it cannot hand over while its index may lack records".into());
            }
            store.world.sign(vec![MemberChange::HandOver { node: store.me, from }])?;
        }
        Ok(())
    }

    /// On their nodes, and those that stay on their disks.
    async fn place(&mut self, blocks: Vec<BlockId>) -> Result<(), String> {
        let store = self.store;
        for batch in blocks.chunks(BATCH) {
            self.spread(batch.iter().copied().map(ReplicatedItem::Block).collect()).await?;
        }
        for id in blocks.into_iter().filter(|_| store.disks.has_several()) {
            match store.on_disk(move |store| store.disks.settle(id)).await {
                Ok(has_moved) => store.pace(if has_moved { id.length } else { 0 }).await,
                Err(reason) => self.fail_locally(reason),
            }
        }
        Ok(())
    }

    async fn spread(&mut self, items: Vec<ReplicatedItem>) -> Result<(), String> {
        let (store, layouts) = (self.store, self.layouts.clone());
        if store.layouts().digest != layouts.digest {
            return Err("the layout has changed".into());
        }
        let target = layouts.target().filter(|target| target.layout.replica_count() > 0);
        let target = target.ok_or("no node has a weight, so there is nowhere to move to")?;
        let is_leaving: Vec<bool> =
            items.iter().map(|item| !store.holders(item).contains(&store.me)).collect();
        let (mut due, mut missing) = (BTreeMap::<NodeId, Vec<usize>>::new(), vec![0; items.len()]);
        for (at, item) in items.iter().enumerate() {
            let others =
                target.replicas(item.placement_hash()).into_iter().filter(|&node| node != store.me);
            others.for_each(|node| due.entry(node).or_default().push(at));
        }
        for (node, positions) in due {
            let offer = positions.iter().map(|&at| (items[at].clone(), is_leaving[at])).collect();
            let confirmed = self.supply(node, offer).await;
            positions
                .iter()
                .zip(confirmed)
                .for_each(|(&at, is_held)| missing[at] += usize::from(!is_held));
        }
        #[cfg(test)]
        if store.releases_early.load(std::sync::atomic::Ordering::Relaxed) {
            missing.fill(0);
        }
        self.is_handed_over &= missing.iter().all(|&missing| target.has_majority_without(missing));
        self.missing += missing.iter().sum::<usize>() as u64;
        store.chores.advance(items.len());
        let released =
            items.into_iter().enumerate().filter(|&(at, _)| is_leaving[at] && missing[at] == 0);
        self.release(released.map(|(_, item)| Receipt(item)).collect()).await
    }

    /// Says which of the items the node holds afterwards, or no longer needs.
    async fn supply(&mut self, node: NodeId, offer: Vec<(ReplicatedItem, bool)>) -> Vec<bool> {
        let (store, view) = (self.store, Some(self.layouts.digest));
        let answer = match self.silent.contains(&node) {
            true => Err(String::new()),
            false => store.ask(node, view, StoreOperation::Offer(offer.clone())).await,
        };
        let held = match answer {
            Ok(StoreResponse::Stored(held)) if held.len() == offer.len() => held,
            other => {
                self.fail(node, other.err().unwrap_or_default());
                self.silent.insert(node);
                return vec![false; offer.len()];
            }
        };
        let lacking = offer.into_iter().enumerate().filter(|(at, _)| held[*at].is_none());
        let send = |(at, (item, _)): (usize, (ReplicatedItem, bool))| async move {
            (at, store.send(node, view, item).await)
        };
        let outcomes: Vec<_> =
            stream::iter(lacking).map(send).buffer_unordered(AT_ONCE).collect().await;
        let mut confirmed = vec![true; held.len()];
        for (at, outcome) in outcomes {
            match outcome {
                Ok(is_copied) => self.tally.copied += u64::from(is_copied),
                Err(reason) => {
                    (confirmed[at], self.tally.is_stalled) = (false, true);
                    self.fail(node, reason);
                }
            }
        }
        confirmed
    }

    fn fail_locally(&mut self, reason: String) {
        self.has_local_trouble = true;
        self.tally.error.get_or_insert(reason);
    }

    fn fail(&mut self, node: NodeId, reason: String) {
        self.tally.error.get_or_insert_with(|| {
            format!("cannot copy to {}: {reason}", self.store.node_name(node))
        });
    }

    /// The new holders confirm first. A crash after that leaves a copy too many, which the next pass
    /// removes. And they confirmed under these layouts: under later ones they may be relying on us.
    async fn release(&mut self, receipts: Vec<Receipt>) -> Result<(), String> {
        let store = self.store;
        if receipts.is_empty() {
            return Ok(());
        }
        let _nobody_asks = store.barrier.write().await;
        if store.layouts().digest != self.layouts.digest {
            return Err("the layout has changed".into());
        }
        self.tally.reclaimed += receipts.len() as u64;
        let (mut records, mut blocks) = (Vec::new(), Vec::new());
        for Receipt(item) in receipts {
            match item {
                ReplicatedItem::Record(key, version) => {
                    records.push(IndexEdit::RemoveRecord(key, version))
                }
                ReplicatedItem::Block(id) => blocks.push(id),
            }
        }
        store
            .delete_blocks(move |disks| blocks.into_iter().for_each(|id| disks.remove(id)))
            .await?;
        if records.is_empty() { Ok(()) } else { store.edit(records).await }
    }
}

impl Store {
    /// `false` if it is a block that has been discarded since it was listed, and so needs no copy.
    async fn send(
        self: &Arc<Self>,
        node: NodeId,
        view: Option<u64>,
        item: ReplicatedItem,
    ) -> Result<bool, String> {
        let load = move |store: &Self| match item {
            ReplicatedItem::Record(key, _) => {
                let record = store.index.get(&key)?.ok_or("a record here has gone")?;
                Ok(Some((StoreOperation::WriteRecords(vec![record]), 4096)))
            }
            ReplicatedItem::Block(id) => match store.disks.read(id) {
                Some(block) => Ok(Some((StoreOperation::PutBlock(block), id.length))),
                None if store.disks.has_lately_discarded(id.upload) => Ok(None),
                None if store.disks.is_rotten(id) => {
                    Err("a copy here is rotten, or cannot be read".into())
                }
                None => Err("a copy here has gone".into()),
            },
        };
        let Some((call, bytes)) = self.on_disk(load).await? else { return Ok(false) };
        self.pace(bytes).await;
        self.ask(node, view, call).await?;
        self.chores.note_copy();
        Ok(true)
    }
}
