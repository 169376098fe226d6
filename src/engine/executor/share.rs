//! Says which of a plan's paths a node is to read.
//!
//! Several nodes may mount the same network file system. The coordinator gives each such part of a
//! query to one of them, so that no file is counted twice.

/// One of a plan's paths within one root.
#[derive(Clone, Debug, PartialEq)]
pub struct QueryPathInRoot {
    /// The path of the root.
    pub root_path: Vec<u8>,
    /// The position of the path in the plan. It is `None` for a plan without paths, which reads the
    /// whole root.
    pub path_index: Option<u32>,
}

/// The parts of a query that one node is to answer for.
#[derive(Clone, Debug, PartialEq)]
pub enum QueryShare {
    /// Everything except these parts, which other nodes read.
    AllBut(Vec<QueryPathInRoot>),
    /// Only these parts.
    Only(Vec<QueryPathInRoot>),
}

impl QueryShare {
    /// The assignment of a node that reads all of its roots itself, and leaves none to other nodes.
    pub const ALL: Self = Self::AllBut(Vec::new());

    /// Returns whether the node is to read the plan's path at `position` within `root`.
    pub fn includes_path_in_root(&self, root: &[u8], position: Option<u32>) -> bool {
        let is_this_part =
            |part: &QueryPathInRoot| part.path_index == position && part.root_path == root;
        match self {
            Self::AllBut(parts) => !parts.iter().any(is_this_part),
            Self::Only(parts) => parts.iter().any(is_this_part),
        }
    }
}
