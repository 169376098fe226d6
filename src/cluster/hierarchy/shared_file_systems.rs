//! Tracks which node reads each shared file system in one query, and chooses another if that one fails.

use std::collections::HashSet;

use super::claims::{
    SharedDirectoryReadCandidate, choose_claims_to_read, claims_on_shared_file_systems,
};
use crate::cluster::membership::{Member, NodeId};
use crate::engine::executor::{QueryPathInRoot, QueryShare};
use crate::query::Plan;

/// The choice of readers, for one query, of the directories that several nodes can see.
pub struct SharedReadAssignment<'a> {
    members: Vec<&'a Member>,
    claims: Vec<SharedDirectoryReadCandidate<'a>>,
    /// For each claim, whether its node has been asked to read it.
    is_assigned_by_claim: Vec<bool>,
    failed_nodes: HashSet<NodeId>,
}

impl<'a> SharedReadAssignment<'a> {
    /// Chooses the readers for a plan over `members`. Also returns, for each member, which of its files it
    /// is to answer for.
    pub fn assign(members: Vec<&'a Member>, plan: &'a Plan) -> (Self, Vec<(NodeId, QueryShare)>) {
        let claims = claims_on_shared_file_systems(&members, plan);
        let failed = HashSet::new();
        let is_assigned = choose_claims_to_read(&claims, &failed);
        let assignment =
            Self { members, claims, is_assigned_by_claim: is_assigned, failed_nodes: failed };
        let mut shares = Vec::new();
        for member in &assignment.members {
            let left_to_others = assignment
                .claimed_paths_of(member, |index| !assignment.is_assigned_by_claim[index]);
            shares.push((member.id, QueryShare::AllBut(left_to_others)));
        }
        (assignment, shares)
    }

    /// Returns the nodes that are to read something in place of another node.
    pub fn nodes_reading_for_others(&self) -> HashSet<NodeId> {
        let reader_of =
            |unassigned| self.assigned_claims().find(|assigned| assigned.covers(unassigned));
        self.unassigned_claims().filter_map(reader_of).map(|claim| claim.member.id).collect()
    }

    /// Records that nothing from these nodes is in the answer. Returns the nodes that can read their shared
    /// directories instead, each with the parts that it is to read in addition.
    pub fn reassign_from_failed(&mut self, nodes: Vec<NodeId>) -> Vec<(NodeId, QueryShare)> {
        self.failed_nodes.extend(nodes);
        let is_awarded = choose_claims_to_read(&self.claims, &self.failed_nodes);
        let mut replacements = Vec::new();
        for member in &self.members {
            let new_parts = self.claimed_paths_of(member, |index| {
                is_awarded[index] && !self.is_assigned_by_claim[index]
            });
            if !new_parts.is_empty() {
                replacements.push((member.id, QueryShare::Only(new_parts)));
            }
        }
        for (is_assigned, is_awarded) in self.is_assigned_by_claim.iter_mut().zip(is_awarded) {
            *is_assigned |= is_awarded;
        }
        replacements
    }

    /// Returns the paths that `member` was not asked to read, because another node counts them.
    pub fn paths_left_to_other_nodes(&self, member: &Member) -> Vec<Vec<u8>> {
        let deferred = self
            .unassigned_claims()
            .filter(|claim| claim.member.id == member.id && claim.overlaps_root_without_symlinks);
        deferred.map(|claim| claim.start_path.to_vec()).collect()
    }

    fn assigned_claims(&self) -> impl Iterator<Item = &SharedDirectoryReadCandidate<'a>> {
        let claims = self.claims.iter().zip(&self.is_assigned_by_claim);
        claims.filter_map(|(claim, &is_assigned)| is_assigned.then_some(claim))
    }

    fn unassigned_claims(&self) -> impl Iterator<Item = &SharedDirectoryReadCandidate<'a>> {
        let claims = self.claims.iter().zip(&self.is_assigned_by_claim);
        claims.filter_map(|(claim, &is_assigned)| (!is_assigned).then_some(claim))
    }

    /// Returns the parts for those of a member's claims whose index `is_wanted` accepts.
    fn claimed_paths_of(
        &self,
        member: &Member,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Vec<QueryPathInRoot> {
        let claims = self.claims.iter().enumerate();
        let wanted =
            claims.filter(|(index, claim)| claim.member.id == member.id && is_wanted(*index));
        wanted.map(|(_, claim)| claim.to_query_path_in_root()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::cluster::membership::{NodeDescription, PublishedRoot, Weight};
    use crate::engine::walk::Volume;
    use crate::query::Table;

    fn plan_for(paths: &[&str]) -> Plan {
        let search_paths = paths.iter().map(|path| path.as_bytes().to_vec()).collect();
        Plan { search_paths, ..Plan::scan_of_table(Table::Files) }
    }

    fn member(name: &str, root: &str, source: &str, excludes: &[&str]) -> Member {
        let roots = vec![PublishedRoot {
            path: root.into(),
            canonical_path: root.into(),
            volume: Volume::parse_remote(source),
            reads_xml: false,
        }];
        let excludes = excludes.iter().map(|exclude| exclude.as_bytes().to_vec()).collect();
        let description = Arc::new(NodeDescription {
            roots,
            exclude_globs: excludes,
            ..NodeDescription::default()
        });
        Member {
            id: NodeId([name.as_bytes()[0]; 32]),
            name: name.into(),
            join_order: 0,
            is_leaving: false,
            weight: Weight::default(),
            description,
            root_provenances: Arc::default(),
        }
    }

    /// Returns the names of the nodes that are to read their root.
    fn readers(
        members: &[Member],
        shares: &[(NodeId, QueryShare)],
        position: Option<u32>,
    ) -> Vec<String> {
        let reads = |member: &&Member| {
            let root = &member.description.roots[0].path;
            shares.iter().any(|(node, share)| {
                *node == member.id && share.includes_path_in_root(root, position)
            })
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
        let plan = plan_for(&[]);
        let (mut assignment, shares) =
            SharedReadAssignment::assign(members.iter().collect(), &plan);

        assert_eq!(readers(&members, &shares, None), ["a"]);
        assert_eq!(assignment.paths_left_to_other_nodes(&members[1]), [b"/y"]);
        assert_eq!(
            readers(&members, &assignment.reassign_from_failed(vec![members[0].id]), None),
            ["b"]
        );
        assert_eq!(
            readers(&members, &assignment.reassign_from_failed(vec![members[1].id]), None),
            ["c"]
        );
        assert_eq!(assignment.reassign_from_failed(vec![members[2].id]), []);
    }

    #[test]
    fn a_path_that_only_one_mount_point_spells_goes_to_that_node() {
        let members = [member("a", "/x", "nas:/vol", &[]), member("b", "/y", "nas:/vol", &[])];
        let plan = plan_for(&["/y/sub"]);
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &plan);
        assert_eq!(readers(&members, &shares, Some(0)), ["b"]);
    }

    #[test]
    fn a_path_that_names_a_node_goes_to_that_node_alone() {
        let members = [member("a", "/x", "nas:/vol", &[]), member("b", "/x", "nas:/vol", &[])];
        let plan = Plan { path_nodes: [(0, "b".into())].into(), ..plan_for(&["/x/sub"]) };
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &plan);
        assert_eq!(readers(&members[1..], &shares, Some(0)), ["b"]);
    }

    #[test]
    fn what_the_outer_node_excludes_stays_with_the_inner() {
        let members = [
            member("a", "/x", "nas:/vol", &["/x/big"]),
            member("b", "/y", "nas:/vol/big/part", &[]),
        ];
        let plan = plan_for(&[]);
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &plan);
        assert_eq!(readers(&members, &shares, None), ["a", "b"]);
    }

    #[test]
    fn the_same_path_on_different_file_systems_is_read_by_each() {
        let members = [member("a", "/x", "one:/vol", &[]), member("b", "/x", "two:/vol", &[])];
        let plan = plan_for(&[]);
        let (_, shares) = SharedReadAssignment::assign(members.iter().collect(), &plan);
        assert_eq!(readers(&members, &shares, None), ["a", "b"]);
    }
}
