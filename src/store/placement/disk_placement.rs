//! Decides which of a node's disks stores a block.
//!
//! A disk's weight is seldom a whole number of slots. The BroadScale paper wastes less of the
//! fractions by grouping disks into *clusters* that own slots together, and [`Clustering`] chooses
//! how.

use super::slot_table::{PlacementHash, SlotAssignments, SlotTable};

/// A cluster of disks takes no more disks once the fractional part of its weight is at most this.
/// It is 1 − ε in the paper on the BroadScale placement algorithm.
const FULL_CLUSTER_MAX_FRACTIONAL_WEIGHT: f64 = 0.05;

// The comments on the variants are the help of `--clustering`.
/// What is done with the fraction of a disk's weight that does not make a whole slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Clustering {
    /// A disk's last slot stops only that fraction of the blocks that meet it
    #[default]
    Partial,
    /// Fractions are pooled into logical disks of one slot each
    Fragments,
    /// A disk joins the cluster whose weight it brings nearest to a whole number
    BestFit,
    /// A disk joins the first cluster whose fraction it reduces
    FirstFit,
    /// Fractions are dropped
    None,
}

/// The weight, in slots, that one disk contributes to a cluster.
struct ClusterMember {
    /// The position of the disk in the list that the placement was built from.
    disk_position: usize,
    weight: f64,
}

/// Disks, or fractions of disks, that own slots together. The member that joined last is at the
/// end.
struct DiskCluster {
    slot_owner_id: u64,
    members: Vec<ClusterMember>,
}

/// Maps each block to one of a node's disks, in proportion to their weights.
pub struct DiskPlacement {
    clusters: Vec<DiskCluster>,
    disk_ids: Vec<u64>,
    slot_table: SlotTable,
    /// The part of the disks' weights that got no slots.
    #[cfg(any(test, feature = "lab"))]
    pub wasted_weight: f64,
}

fn total_weight(members: &[ClusterMember]) -> f64 {
    members.iter().map(|member| member.weight).sum()
}

/// Returns the largest unit whose whole multiples make up at least `min_used_share` of the weights.
/// The paper on the BroadScale placement algorithm calls this the Estimated Common Factor, and that
/// share α.
pub fn approximate_common_factor(weights: &[f64], min_used_share: f64) -> f64 {
    let total: f64 = weights.iter().sum();
    let wastes_little = |unit: &f64| {
        let rounded_down = weights.iter().map(|weight| (weight / unit + 1e-9).floor() * unit);
        rounded_down.sum::<f64>() >= min_used_share * total
    };
    let candidates =
        weights.iter().flat_map(|weight| (1..=1000).map(move |slots| weight / f64::from(slots)));
    candidates.filter(wastes_little).reduce(f64::max).unwrap_or(total / 1000.0)
}

/// Returns the position of the cluster that a new disk should join, or `None` if it starts its own.
fn choose_cluster(clusters: &[DiskCluster], weight: f64, clustering: Clustering) -> Option<usize> {
    let fraction_after =
        |position: usize| (total_weight(&clusters[position].members) + weight).fract();
    let wastes_less_after = |&position: &usize| {
        let fraction = total_weight(&clusters[position].members).fract();
        fraction > FULL_CLUSTER_MAX_FRACTIONAL_WEIGHT && fraction_after(position) < fraction
    };
    let mut candidates = (0..clusters.len()).filter(wastes_less_after);
    match clustering {
        Clustering::BestFit => candidates
            .min_by(|&left, &right| fraction_after(left).total_cmp(&fraction_after(right))),
        Clustering::FirstFit => candidates.next(),
        Clustering::Partial | Clustering::Fragments | Clustering::None => None,
    }
}

/// Adds the fraction of a disk's weight to a pool. If the pool then weighs a whole slot, this
/// returns the members that make up that slot, and leaves only the rest of the disk's fraction in
/// the pool.
fn pool_fractional_weight(
    pool: &mut Vec<ClusterMember>,
    disk: usize,
    fraction: f64,
) -> Option<Vec<ClusterMember>> {
    let excess = total_weight(pool) + fraction - 1.0;
    if excess >= 0.0 {
        pool.push(ClusterMember { disk_position: disk, weight: fraction - excess });
        return Some(std::mem::replace(
            pool,
            vec![ClusterMember { disk_position: disk, weight: excess }],
        ));
    }
    pool.push(ClusterMember { disk_position: disk, weight: fraction });
    None
}

impl DiskPlacement {
    /// Builds the placement for disks that are given in the order in which they were added, each as
    /// its id and its weight in slots. `table_size` must be a prime.
    pub fn new(disks: &[(u64, f64)], clustering: Clustering, table_size: u32) -> Self {
        let mut assignments = SlotAssignments::new(table_size);
        let mut clusters = Vec::<DiskCluster>::new();
        let mut fraction_pool = Vec::new();
        for (disk, &(disk_id, weight)) in disks.iter().enumerate() {
            let position = choose_cluster(&clusters, weight, clustering).unwrap_or(clusters.len());
            if position == clusters.len() {
                clusters.push(DiskCluster { slot_owner_id: disk_id, members: Vec::new() });
            }
            let cluster = &mut clusters[position];
            cluster.members.push(ClusterMember { disk_position: disk, weight });
            let mut slot_count = total_weight(&cluster.members);
            if clustering != Clustering::Partial {
                slot_count = slot_count.floor();
            }
            assignments.set_owner_slot_count(cluster.slot_owner_id, slot_count);

            if clustering == Clustering::Fragments
                && let Some(members) =
                    pool_fractional_weight(&mut fraction_pool, disk, weight.fract())
            {
                // The disk's own id already owns its whole slots, so the pooled slot needs another.
                let slot_owner = !disk_id;
                clusters.push(DiskCluster { slot_owner_id: slot_owner, members });
                assignments.set_owner_slot_count(slot_owner, 1.0);
            }
        }
        let owners = clusters.iter().map(|cluster| cluster.slot_owner_id);
        Self {
            #[cfg(any(test, feature = "lab"))]
            wasted_weight: disks.iter().map(|(_, weight)| weight).sum::<f64>()
                - owners.clone().map(|owner| assignments.slot_count(owner)).sum::<f64>(),
            disk_ids: disks.iter().map(|(disk_id, _)| *disk_id).collect(),
            slot_table: SlotTable::new(&assignments, (0..).zip(owners)),
            clusters,
        }
    }

    /// Returns the position of the disk for a block, or `None` if the block stopped at no slot.
    pub fn disk_position_for_block(&self, hash: PlacementHash) -> Option<usize> {
        let mut first_cluster = None;
        self.slot_table.probe_owners_until(hash, |position| {
            first_cluster = self.clusters.get(position as usize);
            true
        });
        let members = &first_cluster?.members;
        // Each disk of the cluster in turn takes its share of the blocks that reach it, which the
        // BroadScale placement paper calls the filter method. The newest goes first, so a disk that
        // joins takes blocks without moving any between others.
        for (position, member) in members.iter().enumerate().skip(1).rev() {
            let share = member.weight / total_weight(&members[..=position]);
            if hash.uniform_fraction(self.disk_ids[member.disk_position]) < share {
                return Some(member.disk_position);
            }
        }
        members.first().map(|oldest| oldest.disk_position)
    }
}
