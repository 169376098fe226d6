//! Which node reads each shared file system in one query, and who stands in if that one fails.

use std::collections::HashSet;

use super::Share;
use super::claims::{self, ReadClaim, SharePart};
use crate::cluster::membership::{Member, NodeId};

pub struct SharedReadAssignment<'a> {
    members: Vec<&'a Member>,
    claims: Vec<ReadClaim<'a>>,
    /// For each claim, whether its node has been asked about it.
    is_assigned: Vec<bool>,
    failed: HashSet<NodeId>,
}

impl<'a> SharedReadAssignment<'a> {
    /// Plans a query of `paths` over `members`, and says which of its files each is to answer for.
    pub fn assign(members: Vec<&'a Member>, paths: &'a [Vec<u8>]) -> (Self, Vec<(NodeId, Share)>) {
        let (claims, failed) = (claims::contested_claims(&members, paths), HashSet::new());
        let is_given = claims::award_claims(&claims, &failed);
        let sharing = Self { members, claims, is_assigned: is_given, failed };
        let share = |member: &&Member| {
            (member.id, Share::AllBut(sharing.parts_of(member, |at| !sharing.is_assigned[at])))
        };
        let shares = sharing.members.iter().map(share).collect();
        (sharing, shares)
    }

    /// Those that are to read something that another could.
    pub fn readers_of_shared_paths(&self) -> HashSet<NodeId> {
        let claims = |is_given| {
            self.claims.iter().zip(&self.is_assigned).filter(move |it| *it.1 == is_given)
        };
        let reader =
            |(left, _): (&ReadClaim, _)| claims(true).find(|(given, _)| given.covers(left));
        claims(false).filter_map(reader).map(|(given, _)| given.member.id).collect()
    }

    /// Takes note that nothing of these nodes' is in the answer, and says who can stand in.
    pub fn reassign_from_failed(&mut self, nodes: Vec<NodeId>) -> Vec<(NodeId, Share)> {
        self.failed.extend(nodes);
        let awarded = claims::award_claims(&self.claims, &self.failed);
        let stand_ins = self.members.iter().filter_map(|&member| {
            let parts = self.parts_of(member, |at| awarded[at] && !self.is_assigned[at]);
            (!parts.is_empty()).then_some((member.id, Share::Only(parts)))
        });
        let stand_ins = stand_ins.collect();
        self.is_assigned
            .iter_mut()
            .zip(awarded)
            .for_each(|(is_given, awarded)| *is_given |= awarded);
        stand_ins
    }

    /// The paths of `member`'s that it was not asked about, because another node counts them.
    pub fn deferred_paths(&self, member: &Member) -> Vec<Vec<u8>> {
        let claims = self.claims.iter().zip(&self.is_assigned);
        let left = claims.filter(|(claim, is_given)| {
            claim.member.id == member.id && claim.is_certain && !**is_given
        });
        left.map(|(claim, _)| claim.path.to_vec()).collect()
    }

    fn parts_of(&self, member: &Member, is_wanted: impl Fn(usize) -> bool) -> Vec<SharePart> {
        let claims = self
            .claims
            .iter()
            .enumerate()
            .filter(|(at, claim)| claim.member.id == member.id && is_wanted(*at));
        claims.map(|(_, claim)| claim.part()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::cluster::membership::{NodeDescription, PublishedRoot, Weight};
    use crate::engine::walk::Volume;

    fn member(name: &str, root: &str, source: &str, excludes: &[&str]) -> Member {
        let roots = vec![PublishedRoot {
            path: root.into(),
            canonical_path: root.into(),
            volume: Volume::parse_remote(source),
            reads_xml: false,
        }];
        let excludes = excludes.iter().map(|exclude| exclude.as_bytes().to_vec()).collect();
        let description =
            Arc::new(NodeDescription { roots, excludes, ..NodeDescription::default() });
        Member {
            id: NodeId([name.as_bytes()[0]; 32]),
            name: name.into(),
            seniority: 0,
            is_leaving: false,
            weight: Weight::default(),
            description,
            provenance: Arc::default(),
        }
    }

    /// The names of the nodes that are to read their root.
    fn readers(
        members: &[Member],
        shares: &[(NodeId, Share)],
        position: Option<u32>,
    ) -> Vec<String> {
        let reads = |member: &&Member| {
            let root = &member.description.roots[0].path;
            shares.iter().any(|(node, share)| *node == member.id && share.includes(root, position))
        };
        members.iter().filter(reads).map(|member| member.name.clone()).collect()
    }

    #[test]
    fn a_shared_export_goes_to_one_node_and_then_to_the_next() {
        let members = [
            member("a", "/x", "nas:/vol", &[]),
            member("b", "/y", "nas:/vol", &[]),
            member("c", "/x", "nas:/vol/sub", &[]),
        ];
        let (mut sharing, shares) = SharedReadAssignment::assign(members.iter().collect(), &[]);

        assert_eq!(readers(&members, &shares, None), ["a"]);
        assert_eq!(sharing.deferred_paths(&members[1]), [b"/y"]);
        assert_eq!(
            readers(&members, &sharing.reassign_from_failed(vec![members[0].id]), None),
            ["b"]
        );
        assert_eq!(
            readers(&members, &sharing.reassign_from_failed(vec![members[1].id]), None),
            ["c"]
        );
        assert_eq!(sharing.reassign_from_failed(vec![members[2].id]), []);
    }

    #[test]
    fn a_path_that_only_one_mount_point_spells_goes_to_that_node() {
        let members = [member("a", "/x", "nas:/vol", &[]), member("b", "/y", "nas:/vol", &[])];
        let paths = [b"/y/sub".to_vec()];
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &paths);
        assert_eq!(readers(&members, &shares, Some(0)), ["b"]);
    }

    #[test]
    fn what_the_outer_node_excludes_stays_with_the_inner() {
        let members = [
            member("a", "/x", "nas:/vol", &["/x/big"]),
            member("b", "/y", "nas:/vol/big/part", &[]),
        ];
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &[]);
        assert_eq!(readers(&members, &shares, None), ["a", "b"]);
    }

    #[test]
    fn the_same_path_on_different_file_systems_is_read_by_each() {
        let members = [member("a", "/x", "one:/vol", &[]), member("b", "/x", "two:/vol", &[])];
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &[]);
        assert_eq!(readers(&members, &shares, None), ["a", "b"]);
    }
}
