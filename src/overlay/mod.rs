//! Where a plan goes next.
//!
//! Every node keeps a link to every other, and asks each directly. A [`Route`] is the state of one
//! query: it does no I/O, and is told who has failed.

mod shares;

use std::collections::HashSet;

use shares::Claim;
pub use shares::{Part, Share};

use crate::members::{Member, NodeId, Roster};
use crate::query::path;

/// The members that `me` keeps a link to.
pub fn neighbours(roster: &Roster, me: NodeId) -> impl Iterator<Item = NodeId> {
    roster.members().map(|member| member.id).filter(move |&node| node != me)
}

/// One node to ask, and which of its files to ask about.
#[derive(Debug, PartialEq)]
pub struct Errand<'a> {
    pub member: &'a Member,
    pub share: Share,
}

pub struct Route<'a> {
    members: Vec<&'a Member>,
    paths: &'a [Vec<u8>],
    claims: Vec<Claim<'a>>,
    /// For each claim, whether its node has been asked about it.
    is_given: Vec<bool>,
    failed: HashSet<NodeId>,
}

impl<'a> Route<'a> {
    /// Plans a query of `paths` over `members`, and says whom to ask. Those that are `down` are
    /// not asked, and what they share with others goes to the others.
    pub fn start(
        members: Vec<&'a Member>,
        down: HashSet<NodeId>,
        paths: &'a [Vec<u8>],
    ) -> (Self, Vec<Errand<'a>>) {
        let claims = shares::contested(&members, paths);
        let is_given = shares::award(&claims, &down);
        let route = Self { members, paths, claims, is_given, failed: down };
        let asked = route.members.iter().filter(|member| !route.failed.contains(&member.id));
        let errands = asked.map(|&member| Errand {
            member,
            share: Share::AllBut(route.parts(member, |at| !route.is_given[at])),
        });
        let errands = errands.collect();
        (route, errands)
    }

    /// Takes note that nothing of `node`'s is in the answer, and says who can stand in for it.
    pub fn fall_back(&mut self, node: NodeId) -> Vec<Errand<'a>> {
        self.failed.insert(node);
        let awarded = shares::award(&self.claims, &self.failed);
        let errands = self.members.iter().filter_map(|&member| {
            let parts = self.parts(member, |at| awarded[at] && !self.is_given[at]);
            (!parts.is_empty()).then_some(Errand { member, share: Share::Only(parts) })
        });
        let errands = errands.collect();
        self.is_given.iter_mut().zip(awarded).for_each(|(is_given, awarded)| *is_given |= awarded);
        errands
    }

    /// The paths of `member`'s that it was not asked about, because another node counts them.
    pub fn deferred(&self, member: &Member) -> Vec<Vec<u8>> {
        let claims = self.claims.iter().zip(&self.is_given);
        let left = claims.filter(|(claim, is_given)| {
            claim.member.id == member.id && claim.is_certain && !**is_given
        });
        left.map(|(claim, _)| claim.path.to_vec()).collect()
    }

    /// The positions of the paths that `member` may have, going by its roots.
    pub fn may_have(&self, member: &Member) -> Vec<u32> {
        let touches = |given: &[u8]| {
            member.description.roots.iter().any(|root| {
                path::is_within(given, &root.path) || path::is_within(&root.path, given)
            })
        };
        (0..)
            .zip(self.paths)
            .filter(|(_, given)| touches(given))
            .map(|(position, _)| position)
            .collect()
    }

    fn parts(&self, member: &Member, is_wanted: impl Fn(usize) -> bool) -> Vec<Part> {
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
    use crate::members::{Description, PublishedRoot, Weight};
    use crate::tree::Volume;

    fn member(name: &str, root: &str, source: &str, excludes: &[&str]) -> Member {
        let roots = vec![PublishedRoot {
            path: root.into(),
            real: root.into(),
            volume: Volume::remote(source),
        }];
        let excludes = excludes.iter().map(|exclude| exclude.as_bytes().to_vec()).collect();
        let description = Arc::new(Description { roots, excludes, ..Description::default() });
        Member {
            id: NodeId([name.as_bytes()[0]; 32]),
            name: name.into(),
            weight: Weight::default(),
            description,
        }
    }

    /// The names of the nodes that are to read their root.
    fn readers(errands: &[Errand<'_>], position: Option<u32>) -> Vec<String> {
        let reads = |errand: &&Errand| {
            errand.share.includes(&errand.member.description.roots[0].path, position)
        };
        errands.iter().filter(reads).map(|errand| errand.member.name.clone()).collect()
    }

    #[test]
    fn a_shared_export_goes_to_one_node_and_then_to_the_next() {
        let members = [
            member("a", "/x", "nas:/vol", &[]),
            member("b", "/y", "nas:/vol", &[]),
            member("c", "/x", "nas:/vol/sub", &[]),
        ];
        let (mut route, errands) = Route::start(members.iter().collect(), HashSet::new(), &[]);

        assert_eq!(readers(&errands, None), ["a"]);
        assert_eq!(route.deferred(&members[1]), [b"/y"]);
        assert_eq!(readers(&route.fall_back(members[0].id), None), ["b"]);
        assert_eq!(readers(&route.fall_back(members[1].id), None), ["c"]);
        assert_eq!(route.fall_back(members[2].id), []);
    }

    #[test]
    fn a_path_that_only_one_mount_point_spells_goes_to_that_node() {
        let members = [member("a", "/x", "nas:/vol", &[]), member("b", "/y", "nas:/vol", &[])];
        let paths = [b"/y/sub".to_vec()];
        let (_, errands) = Route::start(members.iter().collect(), HashSet::new(), &paths);
        assert_eq!(readers(&errands, Some(0)), ["b"]);
    }

    #[test]
    fn what_the_outer_node_excludes_stays_with_the_inner() {
        let members = [
            member("a", "/x", "nas:/vol", &["/x/big"]),
            member("b", "/y", "nas:/vol/big/part", &[]),
        ];
        let (_, errands) = Route::start(members.iter().collect(), HashSet::new(), &[]);
        assert_eq!(readers(&errands, None), ["a", "b"]);
    }

    #[test]
    fn the_same_path_on_different_file_systems_is_read_by_each() {
        let members = [member("a", "/x", "one:/vol", &[]), member("b", "/x", "two:/vol", &[])];
        let (_, errands) = Route::start(members.iter().collect(), HashSet::new(), &[]);
        assert_eq!(readers(&errands, None), ["a", "b"]);
    }
}
