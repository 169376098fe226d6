//! Which of the members' roots are on one file system, for one query.
//!
//! The members publish only names. Where those say that two roots may overlap, the node that was
//! asked gets fingerprints of both, and renames the volumes in its own copy of the members, so that
//! [`crate::cluster::hierarchy::Sharing`] gives each file to one node.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::fingerprints::{Inquiry, Location};
use crate::base::path;
use crate::cluster::membership::{Member, MemberChange, NodeDescription, NodeId, PublishedRoot};
use crate::daemon::config::RootConfig;
use crate::daemon::{Node, Scope};
use crate::engine::walk::{
    self, AmbiguityKind, ComparedDir, FileSystemGroups, MountComparison, MountSource,
    RootProvenance, Volume, VolumeNameBasis,
};
use crate::query::{AnswerStatus, NodeReport, Plan};

/// What the comparison of the members' roots found.
#[derive(Default)]
pub struct SharedRoots {
    /// The members that have roots which were compared, with new names for their volumes.
    renamed: HashMap<NodeId, Member>,
    warnings: Vec<Warning>,
}

/// A warning for the report of the first of two nodes.
struct Warning {
    nodes: [NodeId; 2],
    text: String,
}

impl SharedRoots {
    /// The same members, with volumes whose names are equal only where the files are the same.
    pub fn rename<'a>(&'a self, members: &[&'a Member]) -> Vec<&'a Member> {
        members.iter().map(|&member| self.renamed.get(&member.id).unwrap_or(member)).collect()
    }

    /// Adds the warnings, except about nodes that the answer already names as missing.
    pub fn warn(&self, reports: &mut [NodeReport]) {
        let present =
            reports.iter().enumerate().filter(|(_, report)| report.status <= AnswerStatus::Skipped);
        let present: HashMap<NodeId, usize> =
            present.map(|(at, report)| (NodeId(report.key), at)).collect();
        for Warning { nodes, text } in &self.warnings {
            if let [Some(&at), Some(_)] = nodes.map(|node| present.get(&node)) {
                reports[at].add_warning(text.clone());
            }
        }
    }
}

/// A root, or an exported part of one, that another node may reach too.
struct Candidate<'a> {
    member: &'a Member,
    root: &'a PublishedRoot,
    /// The way down from the root to the exported part.
    relative: &'a [u8],
    subject: ComparedDir,
}

impl Candidate<'_> {
    fn path(&self) -> Vec<u8> {
        path::join(&self.root.path, self.relative)
    }

    /// Whether the plan asks about any of it, going by the spelling of its paths.
    fn is_asked_about(&self, plan: &Plan) -> bool {
        let spellings = [self.path(), path::join(&self.root.canonical_path, self.relative)];
        let overlaps = |given: &Vec<u8>| {
            spellings.iter().any(|own| path::is_within(given, own) || path::is_within(own, given))
        };
        plan.paths.is_empty() || plan.paths.iter().any(overlaps)
    }
}

impl Node {
    /// The record to sign, if what this node last said about its roots is no longer true.
    pub fn change_of_provenance(&self, scope: &Scope, me: &Member) -> Option<MemberChange> {
        let declared = self.config.roots.iter().filter(|root| root.shared_as.is_some());
        let declared: Vec<Vec<u8>> = declared.map(RootConfig::path_bytes).collect();
        let roots = scope.roots.as_deref().unwrap_or_default();
        let provenance = walk::describe_shared_roots(roots, &declared, &me.provenance);
        (provenance != *me.provenance).then(|| MemberChange::Provenance(provenance.into()))
    }

    /// Under a time limit, this takes a quarter of it at most.
    pub async fn compare_roots(self: &Arc<Self>, members: &[&Member], plan: &Plan) -> SharedRoots {
        let candidates = narrow(candidates(members), members, plan);
        let has_mounts = candidates.iter().any(|candidate| !candidate.subject.is_export);
        // A node compares its own mounts with each other when it reads them.
        let is_own_affair = candidates.iter().all(|Candidate { subject, .. }| {
            !subject.is_export && subject.node == candidates[0].subject.node
        });
        if !has_mounts || is_own_affair {
            return SharedRoots::default();
        }
        let location = |candidate: &Candidate| Location {
            node: candidate.member.id,
            root: candidate.root.path.clone(),
            relative: candidate.relative.to_vec(),
        };
        let subjects = candidates.iter().map(|candidate| candidate.subject.clone()).collect();
        let inquiry = Inquiry {
            comparison: MountComparison { dirs: subjects },
            locations: candidates.iter().map(location).collect(),
        };
        let grouping = self.group(inquiry, plan.budget.timeout.map(|limit| limit / 4)).await;
        SharedRoots {
            renamed: rename(&candidates, &grouping),
            warnings: warnings(&candidates, &grouping, plan),
        }
    }
}

fn candidates<'a>(members: &[&'a Member]) -> Vec<Candidate<'a>> {
    // A node of an older version may share a kernel and a device with one that says more about it.
    let described = members.iter().flat_map(|member| member.provenance.iter());
    let described: HashSet<&str> = described
        .filter(|provenance| !provenance.source.is_local_disk())
        .map(|provenance| provenance.volume.file_system.as_str())
        .collect();
    let mut candidates = Vec::new();
    for (node, &member) in members.iter().enumerate() {
        for root in &member.description.roots {
            let Some(volume) = &root.volume else { continue };
            let provenance = member.provenance_of_root(root);
            let source = match provenance {
                Some(RootProvenance { source, .. }) => source.clone(),
                None if volume.is_named_by_device() => {
                    MountSource::from_basis(VolumeNameBasis::Device)
                }
                None => MountSource::from_basis(VolumeNameBasis::Server),
            };
            if !source.is_local_disk() || described.contains(volume.file_system.as_str()) {
                let subject =
                    ComparedDir { node, volume: volume.clone(), source, is_export: false };
                candidates.push(Candidate { member, root, relative: b"", subject });
            }
            for export in provenance.iter().flat_map(|provenance| &provenance.exports) {
                let subject = ComparedDir {
                    node,
                    volume: Volume {
                        file_system: String::new(),
                        inner_path: export.client_path.clone(),
                    },
                    source: MountSource::from_basis(VolumeNameBasis::Device),
                    is_export: true,
                };
                candidates.push(Candidate { member, root, relative: &export.relative, subject });
            }
        }
    }
    candidates
}

/// Leaves out the file systems that the plan does not ask about, so that a slow one does not hold
/// up queries of others.
fn narrow<'a>(
    mut candidates: Vec<Candidate<'a>>,
    members: &[&Member],
    plan: &Plan,
) -> Vec<Candidate<'a>> {
    // A path that is spelt within no root may lead into any, through a symbolic link.
    if plan
        .paths
        .iter()
        .any(|given| !members.iter().any(|member| member.has_root_overlapping(given)))
    {
        return candidates;
    }
    let mut names = HashSet::new();
    let mut cluster_families = HashSet::new();
    for candidate in candidates.iter().filter(|candidate| candidate.is_asked_about(plan)) {
        let ComparedDir { volume, source, .. } = &candidate.subject;
        names.insert(volume.file_system.clone());
        cluster_families.extend(source.is_clustered.then(|| source.family.clone()));
    }
    candidates.retain(|Candidate { subject, .. }| {
        names.contains(&subject.volume.file_system)
            || cluster_families.contains(&subject.source.family)
    });
    candidates
}

/// Names each volume after the leader of its group.
fn rename(candidates: &[Candidate<'_>], grouping: &FileSystemGroups) -> HashMap<NodeId, Member> {
    let mut renamed: HashMap<NodeId, Member> = HashMap::new();
    for (candidate, leader) in candidates.iter().zip(&grouping.representatives) {
        if candidate.subject.is_export {
            continue;
        }
        let member = renamed.entry(candidate.member.id).or_insert_with(|| candidate.member.clone());
        let name = format!("group {leader}");
        let description: &mut NodeDescription = Arc::make_mut(&mut member.description);
        let roots = description.roots.iter_mut().filter(|root| root.path == candidate.root.path);
        let provenance = Arc::make_mut(&mut member.provenance).iter_mut();
        let provenance = provenance.filter(|provenance| {
            provenance.root == candidate.root.path && provenance.volume == candidate.subject.volume
        });
        let volumes = roots.filter_map(|root| root.volume.as_mut());
        for volume in volumes.chain(provenance.map(|provenance| &mut provenance.volume)) {
            volume.file_system.clone_from(&name);
        }
    }
    renamed
}

fn warnings(
    candidates: &[Candidate<'_>],
    grouping: &FileSystemGroups,
    plan: &Plan,
) -> Vec<Warning> {
    // Roots may have private names, so ordinary users learn nothing of them.
    let show = |candidate: &Candidate| match plan.caller {
        Some(_) => format!("a root of {}", candidate.member.name),
        None => format!("{:?} on {}", path::as_std_path(&candidate.path()), candidate.member.name),
    };
    let mut warnings = Vec::new();
    // One client is enough to name, of all that mount an export.
    let mut warned_of = HashSet::new();
    for doubt in &grouping.ambiguities {
        let subject = &candidates[doubt.dir_index];
        let other = &candidates[doubt.other_index];
        let is_own_affair =
            subject.member.id == other.member.id && doubt.kind != AmbiguityKind::Exported;
        let is_asked_about = subject.is_asked_about(plan) && other.is_asked_about(plan);
        if is_asked_about && !is_own_affair && warned_of.insert(doubt.dir_index) {
            warnings.push(Warning {
                nodes: [subject.member.id, other.member.id],
                text: doubt.kind.warning(&show(subject), &show(other)),
            });
        }
    }
    warnings
}
