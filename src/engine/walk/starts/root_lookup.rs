//! Finds out where each of a node's roots leads at present, and which file system it is on.

use std::sync::Arc;

use super::resolve::{PathResolution, UnreachablePathError, resolve_all};
use crate::engine::walk::{MountTable, PathRequest, Root, Volume};
use crate::query::{EntryKind, QueryError};

/// A root after its path has been resolved, and whether that succeeded.
pub struct ResolvedRoot {
    pub root: Root,
    /// The kind of entry that the root is, or the reason why it cannot be reached.
    pub entry_kind_or_error: Result<EntryKind, UnreachablePathError>,
}

/// Resolves the path of each root, and identifies its file system. A root that was resolved before
/// keeps its previous values if its automount has expired.
pub fn resolve_roots(roots: Vec<Root>) -> Result<Vec<ResolvedRoot>, QueryError> {
    // Only a root's first lookup may trigger its automount.
    let to_request = |root: &Root| PathRequest {
        is_background: root.volume.is_some(),
        ..PathRequest::for_whole_root(root)
    };
    let requests: Vec<PathRequest> = roots.iter().map(to_request).collect();
    let mut mounts = Arc::new(MountTable::read().unwrap_or_default());
    let results = resolve_all(&requests, &[], &mut mounts, None)?;
    let mut resolved_roots = Vec::new();
    for (mut root, result) in roots.into_iter().zip(results) {
        let kind = match result {
            Ok(PathResolution::Found(resolved)) => {
                let mount = resolved.mount(&mounts);
                let volume = Volume::from_mount(mount, &resolved.real_path, resolved.device);
                let whole = resolved.volume(&mounts).file_system;
                root.whole_btrfs_name = (whole != volume.file_system).then_some(whole);
                root.volume = Some(volume);
                root.real_path = resolved.real_path;
                Ok(resolved.kind)
            }
            Ok(_) => Err(UnreachablePathError::NotMounted),
            Err(error) => {
                // A mount that hangs is still in the mount table, and may well be shared with other
                // nodes, so it still needs a volume.
                let mount =
                    mounts.visible_mount_at(&root.path).filter(|mount| mount.origin().is_some());
                root.volume = mount.map(|mount| Volume::from_mount(Some(mount), &root.path, 0));
                Err(error)
            }
        };
        resolved_roots.push(ResolvedRoot { root, entry_kind_or_error: kind });
    }
    Ok(resolved_roots)
}
