//! Gives each file that several nodes can see to one of them.
//!
//! A parent cannot take a double count out of a sum, so this is settled before anyone reads,
//! from the volumes that the members have published for their roots.

use std::collections::{HashMap, HashSet};

use crate::base::path;
use crate::cluster::membership::{Member, NodeId, PublishedRoot};
pub use crate::engine::executor::{Share, SharePart};
use crate::engine::walk::{Volume, VolumeNameBasis, is_excluded};
use crate::query::Pattern;

/// What one node would read for one part.
pub struct ReadClaim<'a> {
    pub member: &'a Member,
    root: &'a PublishedRoot,
    position: Option<u32>,
    /// Where the reading would start, as the node spells it.
    pub path: &'a [u8],
    /// False if the path leads into the root only through a symbolic link, if at all.
    pub is_certain: bool,
    volume: Volume,
}

impl ReadClaim<'_> {
    pub fn part(&self) -> SharePart {
        SharePart { root: self.root.path.clone(), position: self.position }
    }

    /// Whether the node reads these files from its own disk, and not over the network.
    fn is_on_local_disk(&self) -> bool {
        let provenance = self.member.provenance_of_root(self.root);
        provenance
            .is_some_and(|provenance| provenance.source.basis == VolumeNameBasis::DeclaredByServer)
    }

    pub fn covers(&self, other: &Self) -> bool {
        if !self.is_certain {
            // Nodes that mount the same thing in the same place are taken to have the same links.
            return !other.is_certain
                && (&self.root.canonical_path, &self.volume)
                    == (&other.root.canonical_path, &other.volume)
                && self.position == other.position;
        }
        // Wherever a link leads the other node, within its root, it leads this one too.
        let (path, volume) = match &self.root.volume {
            _ if other.is_certain => (self.path, &self.volume),
            Some(volume) if self.position == other.position => (&self.root.path[..], volume),
            _ => return false,
        };
        other.volume.relative_to(volume).is_some_and(|relative| {
            let sources = &self.member.description.excludes;
            let excludes: Vec<Pattern> =
                sources.iter().filter_map(|source| Pattern::glob(source).ok()).collect();
            !is_excluded(&excludes, &path::join(path, relative), &self.root.path)
        })
    }
}

/// The claims on file systems that more than one node has, outermost first.
pub fn contested_claims<'a>(members: &[&'a Member], paths: &'a [Vec<u8>]) -> Vec<ReadClaim<'a>> {
    let roots = || {
        let roots = members
            .iter()
            .flat_map(|&member| member.description.roots.iter().map(move |root| (member, root)));
        roots.filter_map(|(member, root)| Some((member, root, root.volume.as_ref()?)))
    };
    let mut holders: HashMap<&str, HashSet<NodeId>> = HashMap::new();
    for (member, _, volume) in roots() {
        holders.entry(&volume.file_system).or_default().insert(member.id);
    }
    let mut claims = Vec::new();
    for (member, root, volume) in
        roots().filter(|(_, _, volume)| holders[volume.file_system.as_str()].len() > 1)
    {
        let whole = paths.is_empty().then_some((None, &root.path));
        for (position, given) in (0..).map(Some).zip(paths).chain(whole) {
            let spellings = [&root.path, &root.canonical_path];
            let inside = spellings.iter().find_map(|top| path::strip_ancestor(given, top));
            claims.push(ReadClaim {
                member,
                root,
                position,
                path: if inside.is_some() { given } else { &root.path },
                is_certain: inside.is_some()
                    || spellings.iter().any(|top| path::is_within(top, given)),
                volume: Volume {
                    inner_path: path::join(&volume.inner_path, inside.unwrap_or_default()),
                    ..volume.clone()
                },
            });
        }
    }
    claims.sort_by_key(|claim| {
        let excludes = claim.member.description.excludes.len();
        (
            !claim.is_certain,
            claim.volume.inner_path.len(),
            !claim.is_on_local_disk(),
            excludes,
            &claim.member.name,
        )
    });
    claims
}

/// Which claims are to be read: those of living nodes that no other node's awarded claim covers.
/// A node sorts out overlaps among its own.
pub fn award_claims(claims: &[ReadClaim<'_>], failed: &HashSet<NodeId>) -> Vec<bool> {
    let mut awarded: Vec<&ReadClaim> = Vec::new();
    let mut decide = |claim| {
        let ReadClaim { member, .. } = claim as &ReadClaim;
        let wins = !failed.contains(&member.id)
            && !awarded.iter().any(|other| other.member.id != member.id && other.covers(claim));
        awarded.extend(wins.then_some(claim));
        wins
    };
    claims.iter().map(&mut decide).collect()
}
