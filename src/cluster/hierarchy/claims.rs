//! Finds the files that several nodes can see through a shared file system, and gives each to one node.
//!
//! A node that merges answers cannot take a double count out of a sum. The readers are therefore chosen
//! before anyone reads, from the volumes that the members have published for their root directories.

use std::collections::{HashMap, HashSet};

use crate::base::path;
use crate::cluster::membership::{Member, NodeId, PublishedRoot};
use crate::engine::executor::QueryPathInRoot;
use crate::engine::walk::{Volume, VolumeNameBasis, is_excluded};
use crate::query::{Pattern, Plan};

/// The directory that one node would read for one of a plan's paths within one of its roots.
pub struct SharedDirectoryReadCandidate<'a> {
    pub member: &'a Member,
    root: &'a PublishedRoot,
    /// The position of the path in the plan, or `None` if the plan has no paths.
    plan_path_index: Option<u32>,
    /// Where the node would start to read, as it spells that path.
    pub start_path: &'a [u8],
    /// False if the plan's path can lead into the root only through a symbolic link, if at all.
    pub overlaps_root_without_symlinks: bool,
    /// The file system, and the place within it at which the node would start to read.
    volume: Volume,
}

impl<'a> SharedDirectoryReadCandidate<'a> {
    fn new(
        member: &'a Member,
        root: &'a PublishedRoot,
        root_volume: &Volume,
        position: Option<u32>,
        queried_path: &'a [u8],
    ) -> Self {
        let spellings = [&root.path, &root.canonical_path];
        let below_root = spellings.iter().find_map(|root| path::strip_ancestor(queried_path, root));
        let is_above_root = || spellings.iter().any(|root| path::is_within(root, queried_path));
        let inner_path = path::join(&root_volume.inner_path, below_root.unwrap_or_default());
        Self {
            member,
            root,
            plan_path_index: position,
            start_path: if below_root.is_some() { queried_path } else { &root.path },
            overlaps_root_without_symlinks: below_root.is_some() || is_above_root(),
            volume: Volume { inner_path, ..root_volume.clone() },
        }
    }

    pub fn to_query_path_in_root(&self) -> QueryPathInRoot {
        QueryPathInRoot { root_path: self.root.path.clone(), path_index: self.plan_path_index }
    }

    /// Returns whether the node serves these files from its own disk, and so need not use the network.
    fn is_on_local_disk(&self) -> bool {
        let provenance = self.member.provenance_of_root(self.root);
        provenance.is_some_and(|provenance| {
            provenance.source.volume_name_basis == VolumeNameBasis::DeclaredByServer
        })
    }

    /// Returns whether reading this claim also reads the directory of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        if !self.overlaps_root_without_symlinks {
            // Nodes that mount the same volume at the same place are assumed to have the same links.
            return !other.overlaps_root_without_symlinks
                && self.root.canonical_path == other.root.canonical_path
                && self.volume == other.volume
                && self.plan_path_index == other.plan_path_index;
        }
        let (start, volume) = match &self.root.volume {
            _ if other.overlaps_root_without_symlinks => (self.start_path, &self.volume),
            // Wherever a link leads the other node within its root, the same path leads this node too.
            Some(root_volume) if self.plan_path_index == other.plan_path_index => {
                (&self.root.path[..], root_volume)
            }
            _ => return false,
        };
        let Some(relative) = other.volume.relative_to(volume) else { return false };
        let globs = self.member.description.exclude_globs.iter();
        let excludes: Vec<Pattern> =
            globs.filter_map(|glob| Pattern::for_exclude(glob).ok()).collect();
        !is_excluded(&excludes, &path::join(start, relative), &self.root.path)
    }
}

/// Returns the directories that these members would read on file systems that more than one of them
/// has, with the preferred readers first.
pub fn claims_on_shared_file_systems<'a>(
    members: &[&'a Member],
    plan: &'a Plan,
) -> Vec<SharedDirectoryReadCandidate<'a>> {
    let mut members_by_file_system: HashMap<&str, HashSet<NodeId>> = HashMap::new();
    for member in members {
        for volume in member.description.roots.iter().filter_map(|root| root.volume.as_ref()) {
            members_by_file_system.entry(&volume.file_system).or_default().insert(member.id);
        }
    }
    let mut claims = Vec::new();
    for &member in members {
        for root in &member.description.roots {
            let Some(volume) = &root.volume else { continue };
            if members_by_file_system[volume.file_system.as_str()].len() < 2 {
                continue;
            }
            if plan.search_paths.is_empty() {
                claims.push(SharedDirectoryReadCandidate::new(
                    member, root, volume, None, &root.path,
                ));
            }
            for (position, path) in plan.search_paths_on(&member.name) {
                claims.push(SharedDirectoryReadCandidate::new(
                    member,
                    root,
                    volume,
                    Some(position),
                    path,
                ));
            }
        }
    }
    // Certain claims come first, and among them the outermost. Ties go to the node that has the files on
    // its own disk, and then to the one that excludes least.
    claims.sort_by_key(|claim| {
        (
            !claim.overlaps_root_without_symlinks,
            claim.volume.inner_path.len(),
            !claim.is_on_local_disk(),
            claim.member.description.exclude_globs.len(),
            &claim.member.name,
        )
    });
    claims
}

/// Returns for each claim whether it is to be read. That is so unless its node has failed, or an earlier
/// awarded claim of another node covers it. Each node resolves overlaps among its own claims itself.
pub fn choose_claims_to_read(
    claims: &[SharedDirectoryReadCandidate<'_>],
    failed: &HashSet<NodeId>,
) -> Vec<bool> {
    let mut winners: Vec<&SharedDirectoryReadCandidate> = Vec::new();
    let mut is_awarded = Vec::with_capacity(claims.len());
    for claim in claims {
        let node = claim.member.id;
        let wins = !failed.contains(&node)
            && !winners.iter().any(|winner| winner.member.id != node && winner.covers(claim));
        if wins {
            winners.push(claim);
        }
        is_awarded.push(wins);
    }
    is_awarded
}
