//! Describes one path that a query asks a node to read, and the rules under which it is read.

use std::sync::Arc;

use crate::base::path;
use crate::engine::walk::{MountTable, QueryingUser, Root};

/// A request to read one path of a query within one root. If there is no root, the path may be
/// anywhere on the machine.
#[derive(Clone, Default)]
pub struct PathRequest {
    pub root: Option<Root>,
    pub path: Vec<u8>,
    /// The index of the path in the plan. It is `None` if the plan has no paths, and so asks for
    /// each root as a whole.
    pub query_path_index: Option<u32>,
    /// The user whose permissions apply, or `None` for a caller who may see everything.
    pub querying_user: Option<Arc<QueryingUser>>,
    /// Whether another node reads this shared root instead. Mounts within the root on this machine
    /// are still reported as not entered.
    pub is_read_by_other_node: bool,
    pub submount_policy: SubmountPolicy,
    /// Whether this is background work that no user is waiting for. Such a request does not even
    /// trigger the automount of its root.
    pub is_background: bool,
}

/// What to do with a queried path that lies on another file system mounted below its root.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SubmountPolicy {
    /// The path is read.
    #[default]
    Read,
    /// The path is read if it is on a local disk. Otherwise it is offered to the coordinating node,
    /// which picks one node to read it.
    OfferToCoordinatorIfShared,
    /// The path is treated as lying outside the root.
    TreatAsOutsideRoot,
}

impl PathRequest {
    /// Returns a background request for all of a root, with the node's own permissions.
    pub fn for_whole_root(root: &Root) -> Self {
        Self {
            root: Some(root.clone()),
            path: root.path.clone(),
            is_background: true,
            ..Self::default()
        }
    }

    /// Returns the deeper of the queried path and the root, without resolving symbolic links.
    pub(super) fn deeper_of_path_and_root(&self) -> &[u8] {
        match &self.root {
            Some(root) if path::is_within(&root.path, &self.path) => &root.path,
            _ => &self.path,
        }
    }

    /// Returns the directory beneath which exclusion patterns apply.
    pub(super) fn exclude_patterns_base_dir(&self) -> &[u8] {
        match &self.root {
            Some(root) if path::is_within(self.deeper_of_path_and_root(), &root.path) => &root.path,
            _ => &self.path,
        }
    }

    /// Returns whether the path, without resolving symbolic links, lies on another file system
    /// mounted below the root.
    pub(super) fn is_on_submount(&self, mounts: &MountTable) -> bool {
        let Some(root) = &self.root else { return false };
        let Some(relative) = path::strip_ancestor(&self.path, &root.path) else { return false };
        let Some(root_mount) = mounts.visible_mount_at(&root.real_path) else { return false };
        let path_mount = mounts.visible_mount_at(&path::join(&root.real_path, relative));
        path_mount.is_some_and(|path_mount| !path_mount.is_same_device_and_subvolume(root_mount))
    }

    /// Returns the path that the query gives up on if a system call hangs. For a mount below a root
    /// this is the mount point, so that a dead mount does not take the whole root with it.
    pub(super) fn failure_domain<'a>(&'a self, mounts: &'a MountTable) -> &'a [u8] {
        let base = self.exclude_patterns_base_dir();
        match mounts.visible_mount_at(self.deeper_of_path_and_root()) {
            Some(mount) if mount.mount_point.len() > base.len() => &mount.mount_point,
            _ => base,
        }
    }
}
