//! What an operator can configure about the hierarchy. Queries get correct answers even if nodes have
//! different settings.

use std::time::Duration;

/// The limits on one node's links and memory in the hierarchy.
#[derive(Clone, Copy, Debug)]
pub struct HierarchySettings {
    /// The most children that one node may have.
    pub out_degree: usize,
    /// The most trees that the hierarchy should have.
    pub max_roots: usize,
    pub attachment_policy: AttachmentPolicy,
    /// If this is set, a node holds summaries of the nodes up to so many links away through each
    /// neighbour. Otherwise it holds one of the whole subtree under each child and each other root.
    pub summary_horizon_hops: Option<u8>,
    /// How long a copy of a neighbour's summary may rule nodes out without being confirmed.
    pub lease: Duration,
    /// The most memory to spend on the summaries of other nodes.
    pub max_neighbour_summary_bytes: usize,
}

/// How a node chooses its parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum AttachmentPolicy {
    /// To the peer whose files are most alike
    #[default]
    Content,
    /// To the peer with the shortest round trip
    Proximity,
}

impl Default for HierarchySettings {
    fn default() -> Self {
        Self {
            out_degree: 5,
            max_roots: 16,
            attachment_policy: AttachmentPolicy::Content,
            summary_horizon_hops: None,
            lease: Duration::from_secs(10),
            max_neighbour_summary_bytes: 256 << 20,
        }
    }
}

impl HierarchySettings {
    pub const MAX_HORIZON: u8 = 8;

    /// Returns the most links allowed between a node and its root. That is the height of a full tree
    /// that is just large enough for every member.
    pub fn max_depth(&self, member_count: usize) -> u8 {
        let mut depth = 0;
        let mut nodes_on_level = 1;
        let mut nodes_in_tree = 1;
        while nodes_in_tree < member_count {
            depth += 1;
            nodes_on_level *= self.out_degree.max(2);
            nodes_in_tree += nodes_on_level;
        }
        depth.max(1)
    }
}
