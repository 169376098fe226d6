//! What the cluster does after the index of one of its nodes was damaged or lost.
//!
//! The node announces the *incident* in the member records. From then on no node deletes a block
//! for lack of a record, until an operator reclaims. If the rebuilt index has gaps, the node fills
//! them from the other replicas. Without replicas they stay until an operator trusts the index.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::ticker::TICK;
use super::workers::SLOWEST_RETRY;
use crate::base::units::format_size;
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::client::quorum::OUT_OF_TURN;
use crate::store::model::message::StoreOperation;
use crate::store::replica::index::{IndexDamage, IndexEdit, IndexGaps};
use crate::store::{
    LayoutHistory, ListedObject, MaintenanceReport, ObjectKey, Store, StoreResponse,
};

/// A write that the damaged index acknowledged gets this long to reach its other replicas.
const WRITES_IN_FLIGHT: Duration = Duration::from_secs(1);
const READS_AT_ONCE: usize = 16;
const RECORDS_IN_A_COMMIT: usize = 64;

/// The blocks that a sweep has left in place because of an incident.
#[derive(Clone, Copy, Default)]
pub struct Kept {
    pub blocks: u64,
    pub bytes: u64,
}

impl Store {
    /// This node's latest damage, unless an operator has reclaimed since.
    pub fn own_incident(&self) -> Option<Arc<IndexDamage>> {
        self.index.damage().filter(|damage| !self.layouts().reclaimed.contains(&damage.incident))
    }

    /// Whether blocks with no record must be kept.
    pub fn is_sweep_on_hold(&self) -> bool {
        self.own_incident().is_some() || self.layouts().open_incidents().next().is_some()
    }

    /// This node's latest damage, if the member records do not have it yet.
    pub fn unannounced_damage(&self) -> Option<Arc<IndexDamage>> {
        self.index
            .damage()
            .filter(|damage| !self.layouts().incidents.contains_key(&damage.incident))
    }

    /// Returns the member record that puts sweeps on hold, for a node whose records are given up.
    pub fn index_lost_change(&self, node: NodeId) -> MemberChange {
        MemberChange::IndexLost { node, incident: self.world.random() as u64 }
    }

    /// A disk that is new to this node has blocks already, so their records may have been lost.
    pub fn note_unknown_blocks(&self, disk: &std::path::Path) -> Result<(), String> {
        let (records, _) = self.index.totals();
        let damage = IndexDamage {
            incident: self.world.random() as u64,
            description: format!(
                "the disk {disk:?} was added with blocks on it, whose index may have been lost"
            ),
            gaps: if records == 0 { IndexGaps::everywhere() } else { IndexGaps::default() },
        };
        self.index.commit(&[&IndexEdit::RecordDamage(damage)])
    }

    fn announce_damage(&self) -> Result<(), String> {
        let Some(damage) = self.unannounced_damage() else { return Ok(()) };
        self.world
            .sign(vec![MemberChange::IndexLost { node: self.me, incident: damage.incident }])?;
        warn!("{}", describe(&damage));
        self.ask_for_repair();
        Ok(())
    }

    /// Runs for as long as the node does.
    pub async fn watch_index(self: &Arc<Self>) {
        loop {
            // A node that stores nothing has no index, and needs no thread to look after one.
            if self.index.exists()
                && let Err(error) = self.on_disk(|store| store.index.maintain()).await
            {
                debug!(%error, "cannot look after the index; trying again");
            }
            self.chores.ticks.next().await;
        }
    }

    /// Runs for as long as the node does.
    pub async fn mend_damage(self: &Arc<Self>) {
        let mut pause = TICK;
        let mut next_try = Instant::now();
        loop {
            if next_try <= Instant::now() || self.unannounced_damage().is_some() {
                match self.mend_index().await {
                    Ok(()) => pause = TICK,
                    Err(error) => {
                        debug!(%error, "cannot mend the index; trying again");
                        next_try = Instant::now() + pause;
                        pause = (2 * pause).min(SLOWEST_RETRY);
                    }
                }
            }
            self.chores.ticks.next().await;
        }
    }

    /// Reads all of the index from the disk, and announces any damage.
    pub async fn scrub_index(self: &Arc<Self>) -> Result<(), String> {
        self.on_disk(|store| store.index.scrub()).await?;
        self.announce_damage()
    }

    /// Announces any damage, and fills its gaps from the other replicas.
    async fn mend_index(self: &Arc<Self>) -> Result<(), String> {
        self.announce_damage()?;
        let Some(damage) = self.index.unmended_damage() else { return Ok(()) };
        let layouts = self.layouts();
        let peers = self.peers_with_our_records(&layouts)?;
        sleep(WRITES_IN_FLIGHT).await;
        // A listing is long, so none begins until all can give theirs.
        try_join_all(peers.iter().map(|&peer| self.check_has_no_gaps(peer))).await?;
        for peer in peers {
            let copied = self.fill_gaps_from(peer, layouts.digest, &damage.gaps).await;
            copied.map_err(|reason| format!("{}: {reason}", self.node_name(peer)))?;
        }
        if self.layouts().digest != layouts.digest {
            return Err("the layout has changed".into());
        }
        let incident = damage.incident;
        self.edit(vec![IndexEdit::CloseGaps { incident, trusts_salvage: false }]).await?;
        info!("the damaged index has been mended from its replicas");
        self.chores.want_pass();
        Ok(())
    }

    /// With two copies or more, each acknowledged record that was here is also on one of these.
    fn peers_with_our_records(&self, layouts: &LayoutHistory) -> Result<Vec<NodeId>, String> {
        let ours = layouts.live.iter().filter(|stage| stage.nodes().contains(&self.me));
        if ours.clone().any(|stage| stage.layout.replica_count() < 2) {
            return Err("there is one copy of each record".into());
        }
        Ok(ours.flat_map(|stage| stage.nodes()).filter(|&node| node != self.me).unique().collect())
    }

    async fn check_has_no_gaps(self: &Arc<Self>, node: NodeId) -> Result<(), String> {
        let empty_listing =
            StoreOperation::List { prefix: ObjectKey::HIDDEN_KEYS_END.into(), after: Vec::new() };
        let answer = self.ask(node, None, empty_listing).await;
        answer.map(drop).map_err(|reason| format!("{}: {reason}", self.node_name(node)))
    }

    async fn fill_gaps_from(
        self: &Arc<Self>,
        peer: NodeId,
        view: u64,
        gaps: &IndexGaps,
    ) -> Result<(), String> {
        let read =
            async |key| match self.ask(peer, Some(view), StoreOperation::ReadRecord(key)).await? {
                StoreResponse::Record(Some(record)) => Ok(IndexEdit::StoreRecord(record)),
                _ => Err("a record there has gone".to_string()),
            };
        let mut next = Some(Vec::new());
        while let Some(after) = next {
            let list = StoreOperation::List { prefix: Vec::new(), after };
            let StoreResponse::Page(mut page, has_more) = self.ask(peer, Some(view), list).await?
            else {
                return Err(OUT_OF_TURN.into());
            };
            next = page.last().filter(|_| has_more).map(|last| last.key.as_bytes().to_vec());
            page.retain(|listed| {
                let item = crate::store::model::object::ReplicatedItem::Record(
                    listed.key.clone(),
                    listed.version,
                );
                gaps.contains(listed.key.as_bytes()) && self.holders(&item).contains(&self.me)
            });
            let lacking = self.on_disk(|store| store.keys_lacking(page)).await?;
            for keys in lacking.chunks(RECORDS_IN_A_COMMIT) {
                let reads = stream::iter(keys.to_vec()).map(read).buffered(READS_AT_ONCE);
                self.edit(reads.try_collect().await?).await?;
            }
        }
        Ok(())
    }

    fn keys_lacking(&self, page: Vec<ListedObject>) -> Result<Vec<ObjectKey>, String> {
        let mut keys = Vec::new();
        for listed in page {
            if self.index.get(&listed.key)?.is_none_or(|held| held.version < listed.version) {
                keys.push(listed.key);
            }
        }
        Ok(keys)
    }

    /// This node's part of a check: it mends the index, makes a pass, and reports what is left.
    pub async fn mend(self: &Arc<Self>) -> MaintenanceReport {
        let mend_error = self.mend_index().await.err();
        let mut tally = self.pass(true).await;
        let gaps = self.index.unmended_damage().map(|damage| describe(&damage));
        let why_not = mend_error.map(|reason| format!("it cannot be mended now: {reason}"));
        let troubles = [gaps, why_not, self.describe_kept(), tally.error];
        let troubles = troubles.into_iter().flatten().join("; ");
        tally.error = (!troubles.is_empty()).then_some(troubles);
        tally
    }

    pub async fn trust_own_index(self: &Arc<Self>) -> Result<(), String> {
        self.announce_damage()?;
        let Some(damage) = self.index.unmended_damage() else { return Ok(()) };
        let incident = damage.incident;
        self.edit(vec![IndexEdit::CloseGaps { incident, trusts_salvage: true }]).await?;
        info!("going on with the records that were salvaged from the damaged index");
        self.chores.want_pass();
        Ok(())
    }

    /// Has each node whose index cannot be mended go on with what was salvaged. It deletes nothing
    /// that a check would keep, and returns the incidents that it has dealt with.
    pub async fn trust_indexes(self: &Arc<Self>) -> Result<Vec<u64>, String> {
        let nodes = self.storing_nodes_if_all_are_up().await?;
        self.check_all_keep_blocks(&nodes).await?;
        self.trust_indexes_of(&nodes).await
    }

    async fn storing_nodes_if_all_are_up(self: &Arc<Self>) -> Result<BTreeSet<NodeId>, String> {
        let (_, roster) = self.world.membership();
        let mut nodes = self.layouts().nodes();
        nodes.retain(|node| !roster.is_removed(*node));
        let usages = self.fetch_usages(nodes.clone()).await;
        let down = nodes.iter().filter(|node| !usages.contains_key(node));
        let down = down.map(|node| self.node_name(*node)).join(", ");
        if !down.is_empty() {
            return Err(format!(
                "nothing was changed, since these nodes are down and may hold the missing \
                 records: {down}; start them, and run it again"
            ));
        }
        Ok(nodes)
    }

    /// A node that is too old to know of incidents would delete the blocks of the lost records as
    /// soon as the gaps are closed. Such a node cannot decode `ListIntact` either.
    async fn check_all_keep_blocks(
        self: &Arc<Self>,
        nodes: &BTreeSet<NodeId>,
    ) -> Result<(), String> {
        let probe = async |node: NodeId| {
            let call = StoreOperation::ListIntact {
                prefix: ObjectKey::HIDDEN_KEYS_END.into(),
                after: Vec::new(),
            };
            let reason = self.ask(node, None, call).await.err()?;
            Some((self.node_name(node), reason))
        };
        let answers = join_all(nodes.iter().copied().map(probe)).await;
        let failures: BTreeMap<String, String> = answers.into_iter().flatten().collect();
        if failures.is_empty() {
            return Ok(());
        }
        let names = failures.keys().join(", ");
        let reasons = failures.iter().map(|(name, reason)| format!("{name}: {reason}")).join("; ");
        Err(format!(
            "nothing was changed, since an older Glance would delete the blocks that have no \
             record; upgrade {names} first, and run it again (a call of this version failed on \
             {reasons})"
        ))
    }

    async fn trust_indexes_of(
        self: &Arc<Self>,
        nodes: &BTreeSet<NodeId>,
    ) -> Result<Vec<u64>, String> {
        let ask_all = async |call: StoreOperation| {
            let answers = join_all(nodes.iter().map(|&node| self.ask(node, None, call.clone())));
            for error in answers.await.into_iter().filter_map(Result::err) {
                debug!(%error, "a node did not take part; whether it has gaps is asked next");
            }
        };
        ask_all(StoreOperation::Repair).await;
        self.share_member_records().await;
        let incidents = self.layouts().open_incidents().map(|(incident, _)| incident).collect();
        ask_all(StoreOperation::TrustIndex).await;
        try_join_all(nodes.iter().map(|&node| self.check_has_no_gaps(node))).await?;
        Ok(incidents)
    }

    /// Trusts the indexes, and lets later sweeps delete the blocks that have no record.
    pub async fn reclaim(self: &Arc<Self>) -> Result<(), String> {
        let nodes = self.storing_nodes_if_all_are_up().await?;
        let incidents = self.trust_indexes_of(&nodes).await?;
        if !incidents.is_empty() {
            self.world.sign(vec![MemberChange::Reclaim { incidents }])?;
            self.share_member_records().await;
        }
        Ok(())
    }

    /// Leaves each storing node that is up with the incidents that any of them knows of.
    pub async fn share_member_records(&self) {
        let compare_all = async || {
            let others = self.layouts().nodes().into_iter().filter(|&node| node != self.me);
            join_all(others.map(|node| self.world.sync_membership(node))).await;
        };
        let before = self.layouts().incidents.len();
        compare_all().await;
        if self.layouts().incidents.len() != before {
            compare_all().await;
        }
    }

    /// Says why sweeps are on hold, if they are.
    pub fn garbage_collection_pause_reason(&self) -> Option<String> {
        let layouts = self.layouts();
        let own = self.own_incident().map(|_| self.me);
        let nodes = layouts.open_incidents().map(|(_, node)| node).chain(own).unique();
        let names = nodes.map(|node| self.node_name(node)).join(", ");
        (!names.is_empty()).then(|| format!("the index of {names} was damaged or lost"))
    }

    fn describe_kept(&self) -> Option<String> {
        let Kept { blocks, bytes } = self.chores.kept();
        let hold = self.garbage_collection_pause_reason().filter(|_| blocks > 0)?;
        Some(format!(
            "blocks with no record are kept, since {hold}: {blocks}, of {}. They may be the only \
             copies of lost objects, and stay until `glance store check --reclaim`",
            format_size(bytes as f64)
        ))
    }

    /// What `status` shows of damage.
    pub fn damage_troubles(&self) -> impl Iterator<Item = String> {
        let own = self.own_incident().or_else(|| self.index.unmended_damage());
        let own = own.map(|damage| describe(&damage));
        [self.index.rebuild_error(), own, self.describe_kept()].into_iter().flatten()
    }
}

fn describe(damage: &IndexDamage) -> String {
    let consequence = match damage.gaps.is_empty() {
        true => {
            "The index is in use again, and blocks with no record are kept until \
             `glance store check --reclaim`"
        }
        false => {
            "Records may be missing until they are mended from replicas. If there are none, \
             `glance store check --trust-index` goes on with the salvaged records, and keeps all blocks"
        }
    };
    format!("{}. {consequence}", damage.description)
}
