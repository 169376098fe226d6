//! Chooses one node to read a query's `PATH` when it is on a network file system that is mounted
//! below a root, and is not a root itself.
//!
//! Only roots are published, so the coordinator cannot know in advance which nodes have such a
//! path. Each node therefore *offers* to read the path, instead of reading it. The coordinator
//! compares the offered mounts as it does roots, and in a second round one node reads each distinct
//! path.
//!
//! A path on a local disk is usually read in the first round. The node still sends an offer, marked
//! as already read, so that no other node on the same machine is told to read that path too.

use std::collections::HashMap;
use std::sync::Arc;

use super::fan_out::SharesByNode;
use super::fingerprints::FingerprintCollector;
use super::shared_roots::SharedRootAnalysis;
use crate::base::path;
use crate::cluster::membership::{Member, NodeId, PublishedRoot};
use crate::engine::executor::{QueryPathInRoot, QueryShare};
use crate::engine::walk::{RootProvenance, Volume};
use crate::query::{NodeReport, PartialResult, Plan, SharedMountReadOffer};

/// A node's offer to read a queried path that is on a mount below one of its roots.
struct ReceivedMountOffer {
    node: NodeId,
    offer: SharedMountReadOffer,
    /// The mount that the offered path is on.
    mount_provenance: RootProvenance,
}

/// Removes from `merged` the nodes' offers to read paths on mounts below their roots, and returns
/// what each node is to read in the query's second round. A path that cannot be read without
/// counting some files twice is still reported as unread in the answer.
pub async fn assign_readers_to_offered_paths(
    fingerprints: &Arc<FingerprintCollector>,
    merged: &mut PartialResult,
    members: &[&Member],
    plan: &Plan,
) -> SharesByNode {
    let mut offers = take_mount_offers(merged);
    if offers.iter().all(|received| received.offer.is_already_read) {
        return SharesByNode::new();
    }
    let extended: Vec<Member> =
        members.iter().map(|member| with_offered_mounts_as_roots(member, &offers)).collect();
    let extended: Vec<&Member> = extended.iter().collect();
    let shared_roots = SharedRootAnalysis::detect(fingerprints, &extended, plan).await;
    shared_roots.add_warnings_to(&mut merged.node_reports);
    let renamed = shared_roots.apply_volume_renames(&extended);

    let mut covered = volumes_read_in_first_round(members, &renamed, plan);
    let mut parts_by_node: HashMap<NodeId, Vec<QueryPathInRoot>> = HashMap::new();
    // Paths that were already read come first, and then the outermost, which cover those inside
    // them.
    offers.sort_by_key(|ReceivedMountOffer { offer, mount_provenance: mount, .. }| {
        (!offer.is_already_read, mount.volume.inner_path.len() + offer.path_below_mount_point.len())
    });
    for received in offers {
        let Some(volume) = offered_volume(&received, &renamed) else { continue };
        let ReceivedMountOffer { node, offer, .. } = received;
        let Some(report) =
            merged.node_reports.iter_mut().find(|report| report.public_key == node.0)
        else {
            continue;
        };
        let is_inside_covered = covered.iter().any(|other| volume.relative_to(other).is_some());
        let contains_covered = covered.iter().any(|other| other.relative_to(&volume).is_some());
        if offer.is_already_read {
            covered.push(volume);
        } else if is_inside_covered {
            remove_unread_path_problem(report, &offer);
            report.paths_left_to_other_nodes.push(offer.path);
        } else if !contains_covered {
            remove_unread_path_problem(report, &offer);
            covered.push(volume);
            let part = QueryPathInRoot {
                root_path: offer.enclosing_root,
                path_index: Some(offer.plan_path_index),
            };
            parts_by_node.entry(node).or_default().push(part);
        }
    }
    parts_by_node.into_iter().map(|(node, parts)| (node, QueryShare::Only(parts))).collect()
}

fn take_mount_offers(merged: &mut PartialResult) -> Vec<ReceivedMountOffer> {
    let mut offers = Vec::new();
    for report in &mut merged.node_reports {
        for offer in std::mem::take(&mut report.shared_mount_read_offers) {
            // If the description of the offered mount cannot be decoded, its path is still reported
            // as unread in the answer.
            if let Ok(mount) = postcard::from_bytes(&offer.encoded_mount_identity) {
                offers.push(ReceivedMountOffer {
                    node: NodeId(report.public_key),
                    offer,
                    mount_provenance: mount,
                });
            }
        }
    }
    offers
}

/// Returns a copy of the member in which each mount that it has offered to read is appended to its
/// roots.
fn with_offered_mounts_as_roots(member: &Member, offers: &[ReceivedMountOffer]) -> Member {
    let mut member = member.clone();
    for ReceivedMountOffer { mount_provenance: mount, .. } in
        offers.iter().filter(|received| received.node == member.id)
    {
        if member.description.roots.iter().any(|root| root.path == mount.root) {
            continue;
        }
        Arc::make_mut(&mut member.description).roots.push(PublishedRoot {
            path: mount.root.clone(),
            canonical_path: mount.root.clone(),
            volume: Some(mount.volume.clone()),
            reads_xml: false,
        });
        Arc::make_mut(&mut member.root_provenances).push(mount.clone());
    }
    member
}

/// Returns the directories that the query's first round read through the members' own roots.
/// `renamed` has the same members, with the mounts that they offered to read appended to their
/// roots, and with the volume names to use.
fn volumes_read_in_first_round(
    members: &[&Member],
    renamed: &[&Member],
    plan: &Plan,
) -> Vec<Volume> {
    let mut volumes = Vec::new();
    for (member, renamed) in members.iter().zip(renamed) {
        let (roots, mounts) = renamed.description.roots.split_at(member.description.roots.len());
        for root in roots {
            let Some(volume) = &root.volume else { continue };
            for queried in &plan.search_paths {
                if path::is_within(&root.path, queried) {
                    volumes.push(volume.clone());
                } else if let Some(relative) = path::strip_ancestor(queried, &root.path)
                    && mounts.iter().all(|mount| !path::is_within(queried, &mount.path))
                {
                    let inner_path = path::join(&volume.inner_path, relative);
                    volumes.push(Volume { inner_path, ..volume.clone() });
                }
            }
        }
    }
    volumes
}

/// Returns the file system and directory of a path that a node offered to read, using the volume
/// names in `renamed`.
fn offered_volume(received: &ReceivedMountOffer, renamed: &[&Member]) -> Option<Volume> {
    let member = renamed.iter().find(|member| member.id == received.node)?;
    let root =
        member.description.roots.iter().find(|root| root.path == received.mount_provenance.root)?;
    let volume = root.volume.as_ref()?;
    let inner_path = path::join(&volume.inner_path, &received.offer.path_below_mount_point);
    Some(Volume { inner_path, ..volume.clone() })
}

/// Removes the entry by which a node reported that it had left a path unread, when it offered to
/// read it.
fn remove_unread_path_problem(report: &mut NodeReport, offer: &SharedMountReadOffer) {
    let unread = offer.to_unassigned_path_problem();
    report.listed_path_problems.retain(|problem| *problem != unread);
    report.unreadable_dir_count = report.unreadable_dir_count.saturating_sub(1);
}
