//! Changes that move stored objects: what they would move, and when they are refused.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use itertools::Itertools;

use super::Node;
use crate::base::units::format_size;
use crate::cluster::membership::{Member, MemberChange, NodeId};
use crate::rpc::{ChangeOptions, LayoutCommand};
use crate::store::placement::{MAX_REPLICAS, PlacementHash, ReplicaLayout, fair_shares};
use crate::store::{DiskSpec, LayoutHistory, StoreUsage};

/// How long a change waits to reach the neighbours, and for a node with little on it to drain.
const BRIEFLY: Duration = Duration::from_secs(2);
/// How many made-up blocks tell what share would move.
const SAMPLE: u32 = 20_000;

/// The store as it is now.
struct Stock<'a> {
    layouts: &'a LayoutHistory,
    usages: BTreeMap<NodeId, StoreUsage>,
    /// Of one copy of everything.
    bytes: f64,
    may_have_objects: bool,
}

fn shares(layout: &ReplicaLayout) -> BTreeMap<NodeId, f64> {
    let (nodes, weights): (Vec<_>, Vec<_>) =
        layout.nodes().iter().map(|&(node, weight)| (NodeId(node), weight)).unzip();
    nodes.into_iter().zip(fair_shares(&weights, layout.replica_count())).collect()
}

impl Node {
    pub(super) async fn reshape(
        &self,
        what: LayoutCommand,
        ChangeOptions { dry_run, force }: ChangeOptions,
    ) -> Result<String> {
        let layouts = self.store.layouts();
        let named = match &what {
            LayoutCommand::SetWeight(name, _) | LayoutCommand::RemoveNode(name) => {
                Some(self.member(name)?)
            }
            _ => None,
        };
        let stock = self.survey_store(&layouts, named.as_ref().map(|member| member.id)).await;
        let has = if dry_run { "would have" } else { "now has" };
        let (mut changes, mut news) = match (&what, &named) {
            (&LayoutCommand::SetWeight(_, weight), Some(Member { id, name, .. })) => (
                vec![MemberChange::SetWeight { node: *id, weight }],
                format!("{name} {has} the weight {weight}"),
            ),
            (LayoutCommand::RemoveNode(_), Some(member)) => {
                self.removal(member, &stock, force).await?
            }
            (&LayoutCommand::SetReplicas(count), _) => {
                ensure!(
                    (1..=MAX_REPLICAS).contains(&count.into()),
                    "give from 1 to {MAX_REPLICAS} copies"
                );
                (
                    vec![MemberChange::SetReplicas(count)],
                    format!("each object {has} {count} as its number of copies"),
                )
            }
            _ => return self.retire(&stock, ChangeOptions { dry_run, force }),
        };
        let after = layouts.preview(&self.membership.preview(&changes[0])?);
        let before = layouts.target().map(|target| target.layout.clone()).unwrap_or_default();
        let is_draining = matches!(changes[0], MemberChange::Drain { .. });
        let is_removal = matches!(what, LayoutCommand::RemoveNode(_));
        match self.grounds_to_refuse(&what, &before, &after, &stock) {
            Some(_) if after.replica_count() == 0 && (is_draining || !is_removal) => {
                bail!("no node would be left to hold the objects; add one, or remove them first")
            }
            Some(objection) => ensure!(force, objection),
            None => {}
        }
        let moved = moved_share(&before, &after) * stock.bytes;
        let was_moving = match is_removal {
            true => is_draining && named.as_ref().is_some_and(|member| member.is_leaving),
            false => !layouts.previous_versions().is_empty(),
        };
        let moves = match (moved > 0.0, dry_run) {
            (false, _) if was_moving => {
                "an earlier move goes on, which `glance status --wait` follows".into()
            }
            (false, _) => "nothing moves".into(),
            (_, true) => format!("about {} would move", format_size(moved)),
            (_, false) => format!(
                "about {} is moving, which `glance status --wait` follows",
                format_size(moved)
            ),
        };
        if !dry_run {
            self.membership.sign(|_| Ok(std::mem::take(&mut changes)))?;
            self.store.propose_layout().map_err(|reason| anyhow!(reason))?;
            let _goes_on_spreading = tokio::time::timeout(BRIEFLY, self.spread()).await;
        }
        if let Some(Member { id, name, .. }) = named.filter(|_| is_removal) {
            let (mut views, patience) =
                (self.membership.watch(), if dry_run { Duration::ZERO } else { BRIEFLY });
            let has_left =
                tokio::time::timeout(patience, views.wait_for(|it| it.roster.is_removed(id)))
                    .await
                    .is_ok();
            news = match (dry_run, has_left) {
                (true, _) => format!("{name} would be removed for good"),
                (_, true) => {
                    return Ok(format!(
                        "{name} has been removed for good; {}",
                        if is_draining { "its objects have moved" } else { &moves }
                    ));
                }
                (_, false) => format!(
                    "{name} is being drained, and will then be removed for good; keep it running"
                ),
            };
        }
        Ok(format!("{news}; {moves}"))
    }

    fn member(&self, name: &str) -> Result<Member> {
        self.membership.view().roster.member_named(name).cloned().map_err(|reason| anyhow!(reason))
    }

    async fn survey_store<'a>(
        &self,
        layouts: &'a LayoutHistory,
        also: Option<NodeId>,
    ) -> Stock<'a> {
        let usages =
            self.store.fetch_usages(layouts.nodes().into_iter().chain(also).collect()).await;
        let shares = layouts.live.first().map(|stage| shares(&stage.layout)).unwrap_or_default();
        let (held, share) = shares
            .iter()
            .filter_map(|(node, share)| Some((usages.get(node)?.bytes as f64, share)))
            .fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let is_seen_whole = layouts.live.iter().all(|it| {
            it.has_majority_without(it.nodes().filter(|node| !usages.contains_key(node)).count())
        });
        let may_have_objects = !is_seen_whole || usages.values().any(|usage| usage.blocks > 0);
        Stock {
            layouts,
            bytes: if share > 0.0 { held / share } else { 0.0 },
            usages,
            may_have_objects,
        }
    }

    /// A node that is up and holds something is drained, and removes itself when it is empty.
    async fn removal(
        &self,
        Member { id, name, .. }: &Member,
        stock: &Stock<'_>,
        force: bool,
    ) -> Result<(Vec<MemberChange>, String)> {
        let node = *id;
        ensure!(
            node != self.id || self.is_another_up().await,
            "{name} is this node, and no other is up to hear of its removal; run this on another \
             member, or just stop glanced"
        );
        let is_holder = stock.layouts.nodes().contains(id);
        if stock.usages.get(id).is_some_and(|usage| is_holder || usage.blocks > 0) {
            return Ok((vec![MemberChange::Drain { node }], String::new()));
        }
        let stuck = stock.layouts.live.iter().filter(|stage| {
            let down = stage.pending_handover.iter().filter(|it| !stock.usages.contains_key(it));
            stage.pending_handover.contains(id) && !stage.has_majority_without(down.count())
        });
        let from = stuck.map(|stage| stage.id).collect_vec();
        ensure!(
            from.is_empty() || force,
            "{name} is down, and without it too few holders are up to hand over. Bring it or the \
             others back. --force gives up whatever only they hold: those objects are lost, or go \
             back to an older version"
        );
        let mut changes = vec![MemberChange::Remove { node }];
        if !from.is_empty() {
            changes.push(self.store.index_lost_change(node));
            changes.push(MemberChange::HandOver { node, from });
        }
        Ok((changes, String::new()))
    }

    fn grounds_to_refuse(
        &self,
        what: &LayoutCommand,
        before: &ReplicaLayout,
        after: &ReplicaLayout,
        stock: &Stock<'_>,
    ) -> Option<String> {
        let (nodes, copies) = (after.nodes().len(), before.replica_count());
        match *what {
            LayoutCommand::SetReplicas(count) if usize::from(count) > nodes.max(1) => {
                return Some(format!(
                    "{count} copies need as many storing nodes, and there are {nodes}; add some. With --force the copies are made as nodes come"
                ));
            }
            LayoutCommand::SetReplicas(_) => {}
            _ if after.replica_count() < copies && stock.may_have_objects => {
                return Some(format!(
                    "too few nodes would be left: {nodes}, for {copies} copies of each object. Add a node, or run `glance store replicas {}`. With --force there are fewer copies until a node comes",
                    nodes.max(1)
                ));
            }
            _ => {}
        }
        let old = shares(before);
        shares(after).into_iter().find_map(|(node, share)| {
            let (needed, room) = (share * stock.bytes, stock.usages.get(&node)?.capacity? as f64);
            (needed > room && share > old.get(&node).copied().unwrap_or(0.0)).then(|| {
                let (name, needed, room) = (self.store.node_name(node), format_size(needed), format_size(room));
                format!("too little room would be left: {name} would need {needed} and has {room}; add a disk or a node first. With --force the move stalls once it is full")
            })
        })
    }

    fn retire(
        &self,
        stock: &Stock<'_>,
        ChangeOptions { dry_run, force }: ChangeOptions,
    ) -> Result<String> {
        let old = stock.layouts.previous_versions();
        let down: BTreeSet<_> = old
            .iter()
            .flat_map(|it| &it.pending_handover)
            .filter(|it| stock.usages.get(it).is_none_or(|usage| !usage.warnings.is_empty()))
            .collect();
        if down.is_empty() {
            return Ok("no move is waiting for a node that is down or in trouble".into());
        }
        let names = down.iter().map(|node| self.store.node_name(**node)).join(", ");
        let risk = "objects that only they hold are lost, or go back to an older version";
        ensure!(
            force || dry_run,
            "a move is waiting for {names}. Bring them back or mend them, or give --force to go on without them: {risk}"
        );
        let write_off = |&node| {
            let from = old.iter().map(|stage| stage.id).collect();
            [self.store.index_lost_change(node), MemberChange::HandOver { node, from }]
        };
        if !dry_run {
            self.membership.sign(|_| Ok(down.into_iter().flat_map(write_off).collect()))?;
        }
        Ok(format!(
            "the move {} on without {names}; {risk}",
            if dry_run { "would go" } else { "goes" }
        ))
    }

    pub(super) async fn add_disk(
        &self,
        spec: DiskSpec,
        caution: ChangeOptions,
    ) -> Result<String, String> {
        let (shown, held) = (format!("{:?}", spec.path), self.store.usage().bytes as f64);
        match self.store.disks.reports().into_iter().find(|disk| disk.path == spec.path) {
            Some(known) if known.state == "absent" => {
                return Err(format!(
                    "{shown} is absent. Mount it or, if it has been replaced, first run `glance disk remove --force` for it"
                ));
            }
            Some(known) if spec.capacity.is_some_and(|it| it < known.bytes) && !caution.force => {
                let held = format_size(known.bytes as f64);
                return Err(format!(
                    "{shown} holds {held} already. With --force it counts as full until enough has moved"
                ));
            }
            _ => {}
        }
        if caution.dry_run {
            let size = self.store.file_system_size(spec.path).await?;
            let new = spec.capacity.unwrap_or(size) as f64;
            let share = new / (new + self.store.usage().capacity.unwrap_or(0) as f64);
            return Ok(format!(
                "by capacity, about {} would move to {shown} from this node's other disks",
                format_size(held * share)
            ));
        }
        self.store.add_disk(crate::store::NewDisk::FromCommand(spec)).await?;
        self.follow_capacity()?;
        Ok(format!("{shown} is in use, and is taking its share of the blocks"))
    }

    pub(super) async fn remove_disk(
        &self,
        path: PathBuf,
        ChangeOptions { dry_run, force }: ChangeOptions,
    ) -> Result<String, String> {
        let others = self
            .store
            .disks
            .reports()
            .into_iter()
            .filter(|it| it.path != path && it.state != "draining");
        if others.count() == 0
            && self.store.layouts().nodes().contains(&self.id)
            && self.store.disks.reports().iter().any(|it| it.path == path)
        {
            return Err(
                "it is this node's last disk; add a disk, or first give the node the weight 0"
                    .into(),
            );
        }
        let bytes = format_size(self.store.remove_disk(path.clone(), force, dry_run).await? as f64);
        if dry_run {
            return Ok(format!(
                "{bytes} would move from {path:?} to this node's other disks, and on to other nodes if the node's weight follows its disks"
            ));
        }
        self.follow_capacity()?;
        Ok(format!(
            "{bytes} is moving off {path:?}; unmount it once `glance disk list` no longer shows it"
        ))
    }

    fn follow_capacity(&self) -> Result<(), String> {
        self.describe().map_err(|error| format!("{error:#}"))?;
        self.store.propose_layout()
    }
}

/// The new copies that each block would need, on average.
fn moved_share(before: &ReplicaLayout, after: &ReplicaLayout) -> f64 {
    let new_copies = |block: u32| {
        let block = PlacementHash::of(&block.to_le_bytes());
        let old = before.replicas(block).map(|at| before.nodes()[at].0).collect_vec();
        after.replicas(block).filter(|&at| !old.contains(&after.nodes()[at].0)).count()
    };
    tokio::task::block_in_place(|| {
        (0..SAMPLE).map(new_copies).sum::<usize>() as f64 / f64::from(SAMPLE)
    })
}
