//! Describes the file system that is to be explained, and for whom.

use std::sync::Arc;

use super::time_limit::TimeLimit;
use crate::engine::processes::OpenFileScan;
use crate::engine::walk::{Mount, MountTable, QueryingUser};

/// One file system, and what all the steps of its explanation share.
pub struct Investigation<'a> {
    pub mounts: &'a MountTable,
    /// The mount by which the answer names the file system.
    pub mount: &'a Mount,
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// The deleted files that are still open, on all of this machine's file systems.
    pub deleted_files: &'a OpenFileScan,
    /// The user whose permissions limit the answer, or `None` for one who may see everything.
    pub viewer: Option<Arc<QueryingUser>>,
    /// Whether a node answers. Without one there are no roots, and every file counts.
    pub has_roots: bool,
    pub limit: TimeLimit,
}

impl<'a> Investigation<'a> {
    /// Returns the mounts of the file system that no other mount hides, shortest path first.
    pub fn visible_mounts(&self) -> Vec<&'a Mount> {
        let all = self.mounts.visible_mounts();
        let mut mounts: Vec<&Mount> =
            all.filter(|mount| mount.device == self.mount.device).collect();
        mounts.sort_by_key(|mount| (mount.mount_point.len(), mount.id));
        mounts
    }

    /// Returns this percentage of the file system's size, in bytes. For one that is nearly empty it
    /// returns less, so that the result is also small beside the used space.
    pub(super) fn tolerance_bytes(&self, percent: f64) -> f64 {
        self.size_bytes.min(self.used_bytes.saturating_mul(10)) as f64 * percent / 100.0
    }
}
