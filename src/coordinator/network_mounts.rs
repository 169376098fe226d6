//! A query's `PATH` on a network file system that is mounted below a root, and is no root itself.
//!
//! Only roots are published, so the node that was asked cannot know beforehand who else has such a
//! path. Each node therefore offers it instead of reading it. The offers are then compared as roots
//! are, and in a second round one node reads each.
//!
//! A path on a local disk is usually read at once. It is offered all the same, marked as read, so
//! that no other node on that machine reads it too.

use std::collections::HashMap;
use std::sync::Arc;

use super::fan_out::Shares;
use crate::base::path;
use crate::cluster::hierarchy::{Share, SharePart};
use crate::cluster::membership::{Member, NodeId, PublishedRoot};
use crate::daemon::Node;
use crate::engine::walk::{RootProvenance, Volume};
use crate::query::{MountOffer, NodeReport, Partial, Plan};

/// An offer, with the node that made it.
struct Bid {
    node: NodeId,
    offer: MountOffer,
    /// The mount that the path is on.
    mount: RootProvenance,
}

impl Node {
    /// Takes the offers out of `merged`, and returns what each node is to read in a second round.
    /// An offer that cannot be read without counting files twice stays in the answer as a problem.
    pub async fn award_offers(
        self: &Arc<Self>,
        merged: &mut Partial,
        members: &[&Member],
        plan: &Plan,
    ) -> Shares {
        let mut bids = take_bids(merged);
        if bids.iter().all(|bid| bid.offer.is_read) {
            return Shares::new();
        }
        let bidders: Vec<Member> =
            members.iter().map(|member| with_mounts(member, &bids)).collect();
        let bidders: Vec<&Member> = bidders.iter().collect();
        let comparison = self.compare_roots(&bidders, plan).await;
        comparison.warn(&mut merged.nodes);
        let renamed = comparison.rename(&bidders);

        let mut read = volumes_read(members, &renamed, plan);
        let mut parts: HashMap<NodeId, Vec<SharePart>> = HashMap::new();
        // What has been read comes first, and then the outermost.
        bids.sort_by_key(|Bid { offer, mount, .. }| {
            (!offer.is_read, mount.volume.inner_path.len() + offer.relative.len())
        });
        for Bid { node, offer, mount } in bids {
            let Some(volume) = volume_of(node, &mount, &offer, &renamed) else { continue };
            let Some(report) = merged.nodes.iter_mut().find(|report| report.key == node.0) else {
                continue;
            };
            if offer.is_read {
                read.push(volume);
            } else if read.iter().any(|other| volume.relative_to(other).is_some()) {
                withdraw_problem(report, &offer);
                report.deferred.push(offer.path);
            } else if read.iter().all(|other| other.relative_to(&volume).is_none()) {
                withdraw_problem(report, &offer);
                read.push(volume);
                let part = SharePart { root: offer.root, position: Some(offer.position) };
                parts.entry(node).or_default().push(part);
            }
        }
        parts.into_iter().map(|(node, parts)| (node, Share::Only(parts))).collect()
    }
}

fn take_bids(merged: &mut Partial) -> Vec<Bid> {
    let mut bids = Vec::new();
    for report in &mut merged.nodes {
        for offer in std::mem::take(&mut report.offers) {
            // An offer that cannot be understood stays in the answer as a problem.
            if let Ok(mount) = postcard::from_bytes(&offer.mount) {
                bids.push(Bid { node: NodeId(report.key), offer, mount });
            }
        }
    }
    bids
}

/// The member as it would be if the mounts that it has offered were roots.
fn with_mounts(member: &Member, bids: &[Bid]) -> Member {
    let mut member = member.clone();
    for Bid { mount, .. } in bids.iter().filter(|bid| bid.node == member.id) {
        if member.description.roots.iter().any(|root| root.path == mount.root) {
            continue;
        }
        Arc::make_mut(&mut member.description).roots.push(PublishedRoot {
            path: mount.root.clone(),
            canonical_path: mount.root.clone(),
            volume: Some(mount.volume.clone()),
            reads_xml: false,
        });
        Arc::make_mut(&mut member.provenance).push(mount.clone());
    }
    member
}

/// What the members' real roots have contributed to the first round, under the `renamed` volumes.
fn volumes_read(members: &[&Member], renamed: &[&Member], plan: &Plan) -> Vec<Volume> {
    let mut read = Vec::new();
    for (member, renamed) in members.iter().zip(renamed) {
        let (roots, mounts) = renamed.description.roots.split_at(member.description.roots.len());
        for root in roots {
            let Some(volume) = &root.volume else { continue };
            for given in &plan.paths {
                if path::is_within(&root.path, given) {
                    read.push(volume.clone());
                } else if let Some(relative) = path::strip_ancestor(given, &root.path)
                    && mounts.iter().all(|mount| !path::is_within(given, &mount.path))
                {
                    let inner = path::join(&volume.inner_path, relative);
                    read.push(Volume { inner_path: inner, ..volume.clone() });
                }
            }
        }
    }
    read
}

fn volume_of(
    node: NodeId,
    mount: &RootProvenance,
    offer: &MountOffer,
    renamed: &[&Member],
) -> Option<Volume> {
    let member = renamed.iter().find(|member| member.id == node)?;
    let root = member.description.roots.iter().find(|root| root.path == mount.root)?;
    let volume = root.volume.as_ref()?;
    Some(Volume { inner_path: path::join(&volume.inner_path, &offer.relative), ..volume.clone() })
}

fn withdraw_problem(report: &mut NodeReport, offer: &MountOffer) {
    let problem = offer.to_problem();
    report.problems.retain(|named| *named != problem);
    report.unreadable = report.unreadable.saturating_sub(1);
}
