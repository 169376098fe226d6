//! The part of a query that one node delegates to another: a set of nodes to answer for.

use crate::cluster::membership::NodeId;

/// Asks one node to answer a query on behalf of a set of nodes.
#[derive(Clone, Debug, PartialEq)]
pub struct SubQuery {
    pub to: NodeId,
    /// The nodes that the receiver must answer for, which need not include itself.
    pub nodes: Vec<NodeId>,
    pub direction: RouteDirection,
    /// How many nodes have forwarded the query so far.
    pub hops_so_far: u32,
}

/// Which way a query may still travel. It goes up the hierarchy, across from one root to another at most
/// once, and from then on only down, so it cannot loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteDirection {
    Down,
    Up,
}

impl SubQuery {
    /// Returns the sub-query with which the coordinating node starts a query over `nodes`.
    pub fn initial(coordinator: NodeId, nodes: Vec<NodeId>) -> Self {
        Self { to: coordinator, nodes, direction: RouteDirection::Up, hops_so_far: 0 }
    }

    /// Returns a sub-query that asks a node about its own files alone.
    pub fn for_recipient_only(to: NodeId, hops: u32) -> Self {
        Self { to, nodes: vec![to], direction: RouteDirection::Down, hops_so_far: hops }
    }

    /// Returns whether the receiver is asked about its own files alone.
    pub fn is_for_recipient_only(&self) -> bool {
        self.nodes == [self.to]
    }

    /// Returns a direct sub-query for each node that this one's answer has left out. Call it once this
    /// sub-query has ended, whether or not it succeeded. A direct sub-query is not retried.
    pub fn retries_for_unanswered_nodes(
        &self,
        is_accounted_for: impl Fn(NodeId) -> bool,
    ) -> Vec<Self> {
        if self.is_for_recipient_only() {
            return Vec::new();
        }
        let left_out = self.nodes.iter().filter(|&&node| !is_accounted_for(node));
        left_out.map(|&node| Self::for_recipient_only(node, self.hops_so_far)).collect()
    }
}
