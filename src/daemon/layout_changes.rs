//! Carries out the commands that change which nodes store each object: setting a node's weight or
//! the number of copies, removing a node, and finishing a move without nodes that are down.
//!
//! Each command first estimates how much data would move, and is refused if it would put objects at
//! risk, unless the operator gives `--force`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, Result, bail, ensure};
use itertools::Itertools;
use tokio::time::timeout;
use tracing::debug;

use crate::base::units::format_size;
use crate::cluster::membership::{MAX_REPLICAS, Member, MemberChange, NodeId, Weight};
use crate::coordinator::StatusCollector;
use crate::rpc::connections::{ClusterHandle, sync_with_connected_peers};
use crate::rpc::{DataMoveOptions, LayoutCommand};
use crate::store::placement::{PlacementHash, ReplicaLayout, fair_shares};
use crate::store::{LayoutHistory, Store, StoreUsage};

/// How long a command waits for its change to reach the connected peers before it replies.
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a removal waits for its node to drain, so that a nearly empty one is reported as
/// removed.
const QUICK_DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// How many synthetic blocks are placed to estimate the fraction of the data that a change moves.
const SAMPLE_BLOCK_COUNT: u32 = 20_000;

/// The state of the whole store just before a change.
struct ClusterUsage {
    layouts: Arc<LayoutHistory>,
    /// The usage of each storing node. A node that did not answer has no entry.
    usage_by_node: BTreeMap<NodeId, StoreUsage>,
    /// The estimated size of one copy of every object.
    logical_bytes: f64,
    /// This is false only if enough nodes answered to be sure that the store is empty.
    may_have_objects: bool,
}

impl ClusterUsage {
    fn is_up(&self, node: &NodeId) -> bool {
        self.usage_by_node.contains_key(node)
    }
}

/// Changes the store's layout on behalf of an operator.
pub struct LayoutAdmin {
    pub peers: ClusterHandle,
    pub store: Arc<Store>,
    pub status_collector: Arc<StatusCollector>,
}

impl LayoutAdmin {
    /// Runs a command, or only previews it if `options` asks for a dry run. Returns a message that
    /// tells the operator what happens.
    pub async fn change_layout(
        &self,
        command: LayoutCommand,
        options: DataMoveOptions,
    ) -> Result<String> {
        match command {
            LayoutCommand::SetWeight(name, weight) => self.set_weight(&name, weight, options).await,
            LayoutCommand::SetReplicas(count) => self.set_replica_count(count, options).await,
            LayoutCommand::RemoveNode(name) => self.remove_node(&name, options).await,
            LayoutCommand::RetireOldLayouts => {
                self.force_handover_for_unhealthy_nodes(options).await
            }
        }
    }

    async fn set_weight(
        &self,
        name: &str,
        weight: Weight,
        options: DataMoveOptions,
    ) -> Result<String> {
        let member = self.find_member(name)?;
        let usage = self.fetch_cluster_usage(Some(member.id)).await;
        let changes = vec![MemberChange::SetWeight { node: member.id, weight }];
        let movement = self.check_and_sign_member_changes(changes, &usage, options).await?;
        let has = if options.dry_run { "would have" } else { "now has" };
        Ok(format!("{} {has} the weight {weight}; {movement}", member.name))
    }

    async fn set_replica_count(&self, count: u8, options: DataMoveOptions) -> Result<String> {
        ensure!((1..=MAX_REPLICAS).contains(&count.into()), "give from 1 to {MAX_REPLICAS} copies");
        let usage = self.fetch_cluster_usage(None).await;
        let changes = vec![MemberChange::SetReplicas(count)];
        let movement = self.check_and_sign_member_changes(changes, &usage, options).await?;
        let has = if options.dry_run { "would have" } else { "now has" };
        Ok(format!("each object {has} {count} as its number of copies; {movement}"))
    }

    async fn remove_node(&self, name: &str, options: DataMoveOptions) -> Result<String> {
        let member = self.find_member(name)?;
        let name = &member.name;
        let usage = self.fetch_cluster_usage(Some(member.id)).await;
        let changes = self.plan_removal(&member, &usage, options.force).await?;
        let is_drain = matches!(changes[0], MemberChange::Drain { .. });
        let movement = self.check_and_sign_member_changes(changes, &usage, options).await?;
        if options.dry_run {
            return Ok(format!("{name} would be removed for good; {movement}"));
        }
        let mut snapshots = self.peers.membership.subscribe();
        let removal = snapshots.wait_for(|snapshot| snapshot.roster.is_removed(member.id));
        let is_removed = timeout(QUICK_DRAIN_TIMEOUT, removal).await.is_ok();
        Ok(if !is_removed {
            format!(
                "{name} is being drained, and will then be removed for good; keep it running; \
                 {movement}"
            )
        } else if is_drain {
            format!("{name} has been removed for good; its objects have moved")
        } else {
            format!("{name} has been removed for good; {movement}")
        })
    }

    /// Returns the changes that remove a member. If it is up and stores objects, it is told to
    /// drain, and removes itself once it is empty. Otherwise it is removed at once.
    async fn plan_removal(
        &self,
        member: &Member,
        usage: &ClusterUsage,
        force: bool,
    ) -> Result<Vec<MemberChange>> {
        let node = member.id;
        let name = &member.name;
        ensure!(
            node != self.peers.local_id || self.status_collector.is_any_peer_up().await,
            "{name} is this node, and no other is up to hear of its removal; run this on another \
             member, or just stop glanced"
        );
        let is_in_layout = usage.layouts.live_storage_nodes().contains(&node);
        if usage.usage_by_node.get(&node).is_some_and(|own| is_in_layout || own.blocks > 0) {
            return Ok(vec![MemberChange::Drain { node }]);
        }
        // These are the layout versions whose objects cannot move to their new nodes without this
        // node.
        let mut blocked_versions = Vec::new();
        for version in &usage.layouts.live_versions {
            let pending = &version.nodes_pending_handover;
            let down_count = pending.iter().filter(|node| !usage.is_up(node)).count();
            if pending.contains(&node) && !version.has_majority_despite_missing(down_count) {
                blocked_versions.push(version.id);
            }
        }
        let mut changes = vec![MemberChange::Remove { node }];
        if !blocked_versions.is_empty() {
            ensure!(
                force,
                "{name} is down, and without it too few holders are up to hand over. Bring it or \
                 the others back. --force gives up whatever only they hold: those objects are \
                 lost, or go back to an older version"
            );
            changes.push(self.store.cluster.new_index_lost_change(node));
            changes.push(MemberChange::ConfirmLayoutHandover { node, from: blocked_versions });
        }
        Ok(changes)
    }

    /// Checks that `changes` are safe and, unless this is a dry run, signs them. Only the first of
    /// them may affect the layout. Returns a phrase that says how much data moves.
    async fn check_and_sign_member_changes(
        &self,
        changes: Vec<MemberChange>,
        usage: &ClusterUsage,
        DataMoveOptions { dry_run, force }: DataMoveOptions,
    ) -> Result<String> {
        let change = &changes[0];
        let layouts = &usage.layouts;
        let before =
            layouts.target_version().map(|target| target.layout.clone()).unwrap_or_default();
        let after = layouts
            .preview_layout_for_roster(&self.peers.membership.preview_roster_after_change(change)?);
        if let Some(risk) = self.describe_replica_or_space_risk(change, &before, &after, usage) {
            // The last storing node can be removed by force only if it is down, and so cannot
            // drain.
            if after.replica_count() == 0 && !matches!(change, MemberChange::Remove { .. }) {
                bail!("no node would be left to hold the objects; add one, or remove them first");
            }
            ensure!(force, risk);
        }
        let bytes_to_move = new_copies_per_block(&before, &after) * usage.logical_bytes;
        let is_already_moving = match change {
            MemberChange::Remove { .. } => false,
            MemberChange::Drain { node } => {
                self.peers.membership.roster().get(*node).is_some_and(|member| member.is_leaving)
            }
            _ => !layouts.older_live_versions().is_empty(),
        };
        if !dry_run {
            self.peers.membership.sign_and_publish_changes(changes)?;
            self.store.cluster.sign_new_layout_if_outdated().map_err(Error::msg)?;
            if timeout(PROPAGATION_TIMEOUT, sync_with_connected_peers(&self.peers)).await.is_err() {
                debug!("some peers have not confirmed the layout change; gossip will deliver it");
            }
        }
        Ok(describe_movement(bytes_to_move, is_already_moving, dry_run))
    }

    /// Returns a warning if the layout `after` would have too few nodes, or too little space.
    fn describe_replica_or_space_risk(
        &self,
        change: &MemberChange,
        before: &ReplicaLayout,
        after: &ReplicaLayout,
        usage: &ClusterUsage,
    ) -> Option<String> {
        let node_count = after.nodes_with_weights().len();
        let copies = before.replica_count();
        if let MemberChange::SetReplicas(count) = *change {
            if usize::from(count) > node_count.max(1) {
                return Some(format!(
                    "{count} copies need as many storing nodes, and there are {node_count}; add \
                     some. With --force the copies are made as nodes come"
                ));
            }
        } else if after.replica_count() < copies && usage.may_have_objects {
            return Some(format!(
                "too few nodes would be left: {node_count}, for {copies} copies of each object. \
                 Add a node, or run `glance store replicas {}`. With --force there are fewer \
                 copies until a node comes",
                node_count.max(1)
            ));
        }
        let old_shares = block_fractions_by_node(before);
        for (node, share) in block_fractions_by_node(after) {
            let Some(capacity) = usage.usage_by_node.get(&node).and_then(|own| own.capacity) else {
                continue;
            };
            let needed_bytes = share * usage.logical_bytes;
            let is_growing = share > old_shares.get(&node).copied().unwrap_or(0.0);
            if is_growing && needed_bytes > capacity as f64 {
                return Some(format!(
                    "too little room would be left: {} would need {} and has {}; add a disk or a \
                     node first. With --force the move stalls once it is full",
                    self.store.cluster.node_name(node),
                    format_size(needed_bytes),
                    format_size(capacity as f64)
                ));
            }
        }
        None
    }

    /// Lets the moves that are in progress finish without the nodes that are down or failing, by
    /// signing, on their behalf, the records which say that they have handed over their objects.
    async fn force_handover_for_unhealthy_nodes(&self, options: DataMoveOptions) -> Result<String> {
        let usage = self.fetch_cluster_usage(None).await;
        let old_versions = usage.layouts.older_live_versions();
        let is_unhealthy = |node: &NodeId| {
            usage.usage_by_node.get(node).is_none_or(|own| !own.warnings.is_empty())
        };
        let blocking_nodes: BTreeSet<NodeId> = old_versions
            .iter()
            .flat_map(|version| version.nodes_pending_handover.iter().copied())
            .filter(is_unhealthy)
            .collect();
        if blocking_nodes.is_empty() {
            return Ok("no move is waiting for a node that is down or in trouble".into());
        }
        let names =
            blocking_nodes.iter().map(|&node| self.store.cluster.node_name(node)).join(", ");
        let risk = "objects that only they hold are lost, or go back to an older version";
        if options.dry_run {
            return Ok(format!("the move would go on without {names}; {risk}"));
        }
        ensure!(
            options.force,
            "a move is waiting for {names}. Bring them back or mend them, or give --force to go on \
             without them: {risk}"
        );
        let mut changes = Vec::new();
        for node in blocking_nodes {
            let from = old_versions.iter().map(|version| version.id).collect();
            changes.push(self.store.cluster.new_index_lost_change(node));
            changes.push(MemberChange::ConfirmLayoutHandover { node, from });
        }
        self.peers.membership.sign_and_publish_changes(changes)?;
        Ok(format!("the move goes on without {names}; {risk}"))
    }

    fn find_member(&self, name: &str) -> Result<Member> {
        Ok(self.peers.membership.roster().member_named(name)?.clone())
    }

    /// Asks every storing node, and also `extra_node`, how much it stores.
    async fn fetch_cluster_usage(&self, extra_node: Option<NodeId>) -> ClusterUsage {
        let layouts = self.store.cluster.layouts();
        let nodes = layouts.live_storage_nodes().into_iter().chain(extra_node).collect();
        let by_node = self.store.admin.fetch_usages(nodes).await;

        // The size of the data is extrapolated from the nodes that answered, using the fraction of
        // all blocks that each should store in the oldest layout that is still in use.
        let oldest = layouts.live_versions.first();
        let shares =
            oldest.map(|version| block_fractions_by_node(&version.layout)).unwrap_or_default();
        let mut reported_bytes = 0.0;
        let mut reported_share = 0.0;
        for (node, share) in shares {
            if let Some(usage) = by_node.get(&node) {
                reported_bytes += usage.bytes as f64;
                reported_share += share;
            }
        }
        let logical_bytes =
            if reported_share > 0.0 { reported_bytes / reported_share } else { 0.0 };

        let has_majority_answered = layouts.live_versions.iter().all(|version| {
            let down_count = version.nodes().filter(|node| !by_node.contains_key(node)).count();
            version.has_majority_despite_missing(down_count)
        });
        let may_have_objects =
            !has_majority_answered || by_node.values().any(|usage| usage.blocks > 0);
        ClusterUsage { layouts, usage_by_node: by_node, logical_bytes, may_have_objects }
    }
}

fn describe_movement(bytes_to_move: f64, is_already_moving: bool, dry_run: bool) -> String {
    let size = format_size(bytes_to_move);
    match (bytes_to_move > 0.0, dry_run) {
        (true, true) => format!("about {size} would move"),
        (true, false) => format!("about {size} is moving, which `glance status --wait` follows"),
        (false, _) if is_already_moving => {
            "an earlier move goes on, which `glance status --wait` follows".into()
        }
        (false, _) => "nothing moves".into(),
    }
}

/// Returns, for each node of a layout, the fraction of all blocks of which it should store a copy.
fn block_fractions_by_node(layout: &ReplicaLayout) -> BTreeMap<NodeId, f64> {
    let nodes = layout.nodes_with_weights().iter().map(|&(node, _)| NodeId(node));
    let weights = layout.nodes_with_weights().iter().map(|&(_, weight)| weight).collect_vec();
    nodes.zip(fair_shares(&weights, layout.replica_count())).collect()
}

/// Estimates how many new copies the average block needs when the layout changes.
fn new_copies_per_block(before: &ReplicaLayout, after: &ReplicaLayout) -> f64 {
    let new_copy_count = |block_number: u32| {
        let hash = PlacementHash::of(&block_number.to_le_bytes());
        let old_nodes = before
            .replica_positions(hash)
            .map(|index| before.nodes_with_weights()[index].0)
            .collect_vec();
        after
            .replica_positions(hash)
            .filter(|&index| !old_nodes.contains(&after.nodes_with_weights()[index].0))
            .count()
    };
    let total: usize =
        tokio::task::block_in_place(|| (0..SAMPLE_BLOCK_COUNT).map(new_copy_count).sum());
    total as f64 / f64::from(SAMPLE_BLOCK_COUNT)
}
