//! What an operator can choose about the overlay. Nodes that differ here still answer rightly.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct HierarchySettings {
    /// The most children of one node.
    pub out_degree: usize,
    pub max_roots: usize,
    pub attachment: AttachmentPolicy,
    /// If set, a node holds what lies up to so many links away through each neighbour, in place of
    /// all that lies beneath each child and each other root.
    pub horizon: Option<u8>,
    pub lease: Duration,
    /// For the summaries of other nodes, in bytes.
    pub max_memory_bytes: usize,
}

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
            attachment: AttachmentPolicy::Content,
            horizon: None,
            lease: Duration::from_secs(10),
            max_memory_bytes: 256 << 20,
        }
    }
}

impl HierarchySettings {
    pub const MAX_HORIZON: u8 = 8;

    /// The most links between a node and its root: those of a full tree that holds the whole fleet.
    pub fn max_depth(&self, members: usize) -> u8 {
        let (mut depth, mut level, mut room) = (0, 1, 1);
        while room < members {
            (depth, level) = (depth + 1, level * self.out_degree.max(2));
            room += level;
        }
        depth.max(1)
    }
}
