//! Decides, for one query, which of the members' roots are on the same file system.
//!
//! Members publish only the names of the volumes that their roots are on. Where those names suggest
//! that two roots may overlap, the coordinator compares fingerprints of both. It then renames the
//! volumes in its own copy of the members, so that equal names mean the same files, and
//! [`crate::cluster::hierarchy::SharedReadAssignment`] can give each file to exactly one node.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::fingerprints::{ComparisonRequest, DirOnNode, FingerprintCollector};
use crate::base::path;
use crate::cluster::membership::{Member, NodeId, PublishedRoot};
use crate::engine::walk::{
    AmbiguityKind, ComparedDir, FileSystemGroups, MountComparison, MountSource, Volume,
    VolumeNameBasis,
};
use crate::query::{AnswerStatus, NodeReport, Plan};

/// The result of comparing the members' roots with each other.
#[derive(Default)]
pub struct SharedRootAnalysis {
    /// Copies of the members whose roots were compared, with new names for their volumes.
    members_with_renamed_volumes: HashMap<NodeId, Member>,
    warnings: Vec<OverlapWarning>,
}

/// A warning that roots of two nodes may overlap. It is shown in the report of `node`.
struct OverlapWarning {
    node: NodeId,
    other_node: NodeId,
    text: String,
}

impl SharedRootAnalysis {
    /// Compares those roots of `members` that may be shared, and that the plan reads. If the plan
    /// has a time limit, this uses at most a quarter of it.
    pub async fn detect(
        fingerprints: &Arc<FingerprintCollector>,
        members: &[&Member],
        plan: &Plan,
    ) -> Self {
        let candidates =
            keep_queried_file_systems(list_possibly_shared_dirs(members), members, plan);
        let has_mounts =
            candidates.iter().any(|candidate| !candidate.compared_dir.is_server_side_export);
        // A node compares its own mounts with each other when it reads them.
        let are_mounts_of_one_node =
            candidates.iter().all(|PossiblySharedDir { compared_dir: dir, .. }| {
                !dir.is_server_side_export
                    && dir.node_index == candidates[0].compared_dir.node_index
            });
        if !has_mounts || are_mounts_of_one_node {
            return Self::default();
        }
        let dirs = candidates.iter().map(|candidate| candidate.compared_dir.clone()).collect();
        let request = ComparisonRequest {
            dirs_to_compare: MountComparison { dirs },
            dir_locations: candidates.iter().map(PossiblySharedDir::location).collect(),
        };
        let timeout = plan.budget.timeout.map(|limit| limit / 4);
        let groups = fingerprints.group_by_file_system(request, timeout).await;
        Self {
            members_with_renamed_volumes: rename_volumes_by_file_system(&candidates, &groups),
            warnings: build_overlap_warnings(&candidates, &groups, plan),
        }
    }

    /// Returns the same members, with volume names that are equal only where the files are the
    /// same.
    pub fn apply_volume_renames<'a>(&'a self, members: &[&'a Member]) -> Vec<&'a Member> {
        let renamed = |&member: &&'a Member| {
            self.members_with_renamed_volumes.get(&member.id).unwrap_or(member)
        };
        members.iter().map(renamed).collect()
    }

    /// Adds the warnings to the nodes' reports, except where the answer lacks one of the two nodes.
    pub fn add_warnings_to(&self, reports: &mut [NodeReport]) {
        let mut report_index_by_node = HashMap::new();
        for (index, report) in reports.iter().enumerate() {
            if report.status <= AnswerStatus::Skipped {
                report_index_by_node.insert(NodeId(report.public_key), index);
            }
        }
        for OverlapWarning { node, other_node, text } in &self.warnings {
            if let Some(&index) = report_index_by_node.get(node)
                && report_index_by_node.contains_key(other_node)
            {
                reports[index].add_warning(text.clone());
            }
        }
    }
}

/// A root, or an exported directory within a root, that another node may be able to reach too.
struct PossiblySharedDir<'a> {
    member: &'a Member,
    root: &'a PublishedRoot,
    /// The path of the exported directory relative to the root. It is empty for the root itself.
    path_within_root: &'a [u8],
    compared_dir: ComparedDir,
}

impl PossiblySharedDir<'_> {
    fn path(&self) -> Vec<u8> {
        path::join(&self.root.path, self.path_within_root)
    }

    fn location(&self) -> DirOnNode {
        DirOnNode {
            node: self.member.id,
            root: self.root.path.clone(),
            path_within_root: self.path_within_root.to_vec(),
        }
    }

    /// Returns whether the plan reads any part of this directory. Paths are compared as text,
    /// without following symbolic links.
    fn is_queried_by(&self, plan: &Plan) -> bool {
        let own_paths = [self.path(), path::join(&self.root.canonical_path, self.path_within_root)];
        let overlaps = |queried: &Vec<u8>| {
            own_paths
                .iter()
                .any(|own| path::is_within(queried, own) || path::is_within(own, queried))
        };
        plan.search_paths.is_empty() || plan.search_paths.iter().any(overlaps)
    }
}

fn list_possibly_shared_dirs<'a>(members: &[&'a Member]) -> Vec<PossiblySharedDir<'a>> {
    // A node of an older version publishes no provenance (what each root is mounted from). If it
    // runs on the same machine as a newer node, that node's provenance shows which of their device
    // numbers are not local disks.
    let shared_file_systems: HashSet<&str> = members
        .iter()
        .flat_map(|member| member.root_provenances.iter())
        .filter(|provenance| !provenance.source.is_local_disk())
        .map(|provenance| provenance.volume.file_system.as_str())
        .collect();
    let mut candidates = Vec::new();
    for (node, &member) in members.iter().enumerate() {
        for root in &member.description.roots {
            let Some(volume) = &root.volume else { continue };
            let provenance = member.provenance_of_root(root);
            let source = match provenance {
                Some(provenance) => provenance.source.clone(),
                None if volume.is_named_by_device() => {
                    MountSource::from_basis(VolumeNameBasis::Device)
                }
                None => MountSource::from_basis(VolumeNameBasis::Server),
            };
            if !source.is_local_disk() || shared_file_systems.contains(volume.file_system.as_str())
            {
                let dir = ComparedDir {
                    node_index: node,
                    volume: volume.clone(),
                    source,
                    is_server_side_export: false,
                };
                candidates.push(PossiblySharedDir {
                    member,
                    root,
                    path_within_root: b"",
                    compared_dir: dir,
                });
            }
            for export in provenance.iter().flat_map(|provenance| &provenance.exports) {
                let volume = Volume {
                    file_system: String::new(),
                    inner_path: export.path_mounted_by_clients.clone(),
                };
                let source = MountSource::from_basis(VolumeNameBasis::Device);
                let dir =
                    ComparedDir { node_index: node, volume, source, is_server_side_export: true };
                candidates.push(PossiblySharedDir {
                    member,
                    root,
                    path_within_root: &export.path_within_root,
                    compared_dir: dir,
                });
            }
        }
    }
    candidates
}

/// Drops the candidates on file systems that the plan does not read, so that a slow file system
/// does not delay queries of other ones.
fn keep_queried_file_systems<'a>(
    mut candidates: Vec<PossiblySharedDir<'a>>,
    members: &[&Member],
    plan: &Plan,
) -> Vec<PossiblySharedDir<'a>> {
    // A path that appears to be outside every root may lead into any, through a symbolic link.
    let is_outside_all_roots =
        |queried: &Vec<u8>| !members.iter().any(|member| member.has_root_overlapping(queried));
    if plan.search_paths.iter().any(is_outside_all_roots) {
        return candidates;
    }
    let mut queried_file_systems = HashSet::new();
    let mut queried_cluster_families = HashSet::new();
    for candidate in candidates.iter().filter(|candidate| candidate.is_queried_by(plan)) {
        let ComparedDir { volume, source, .. } = &candidate.compared_dir;
        queried_file_systems.insert(volume.file_system.clone());
        if source.is_clustered {
            queried_cluster_families.insert(source.file_system_family.clone());
        }
    }
    candidates.retain(|PossiblySharedDir { compared_dir: dir, .. }| {
        queried_file_systems.contains(&dir.volume.file_system)
            || queried_cluster_families.contains(&dir.source.file_system_family)
    });
    candidates
}

/// Returns copies of the candidates' members, in which all the volumes that were found to be one
/// file system share a name.
fn rename_volumes_by_file_system(
    candidates: &[PossiblySharedDir<'_>],
    groups: &FileSystemGroups,
) -> HashMap<NodeId, Member> {
    let mut renamed: HashMap<NodeId, Member> = HashMap::new();
    for (candidate, representative) in candidates.iter().zip(&groups.representative_index_by_dir) {
        if candidate.compared_dir.is_server_side_export {
            continue;
        }
        let member = renamed.entry(candidate.member.id).or_insert_with(|| candidate.member.clone());
        let group_name = format!("group {representative}");
        for root in &mut Arc::make_mut(&mut member.description).roots {
            if root.path == candidate.root.path
                && let Some(volume) = &mut root.volume
            {
                volume.file_system.clone_from(&group_name);
            }
        }
        for provenance in Arc::make_mut(&mut member.root_provenances).iter_mut() {
            if provenance.root == candidate.root.path
                && provenance.volume == candidate.compared_dir.volume
            {
                provenance.volume.file_system.clone_from(&group_name);
            }
        }
    }
    renamed
}

/// Writes a warning for each queried directory whose files may be counted twice, or not at all.
fn build_overlap_warnings(
    candidates: &[PossiblySharedDir<'_>],
    groups: &FileSystemGroups,
    plan: &Plan,
) -> Vec<OverlapWarning> {
    // The path of a root may be private, so only operators are shown it.
    let describe = |candidate: &PossiblySharedDir| match plan.unprivileged_caller {
        Some(_) => format!("a root of {}", candidate.member.name),
        None => format!("{:?} on {}", path::as_std_path(&candidate.path()), candidate.member.name),
    };
    let mut warnings = Vec::new();
    // Each directory gets one warning, so of all the clients that mount an export, one is named.
    let mut warned_dirs = HashSet::new();
    for ambiguity in &groups.ambiguities {
        let candidate = &candidates[ambiguity.dir_index];
        let other = &candidates[ambiguity.other_index];
        let is_within_one_node = candidate.member.id == other.member.id
            && ambiguity.kind != AmbiguityKind::ExportAndLikelyClientMount;
        let is_queried = candidate.is_queried_by(plan) && other.is_queried_by(plan);
        if is_queried && !is_within_one_node && warned_dirs.insert(ambiguity.dir_index) {
            warnings.push(OverlapWarning {
                node: candidate.member.id,
                other_node: other.member.id,
                text: ambiguity.kind.warning(&describe(candidate), &describe(other)),
            });
        }
    }
    warnings
}
