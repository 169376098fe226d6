//! Finds the upper layer of an overlay mount. Every file that is written through the overlay is
//! stored there, so that is the disk which a container fills.

use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStringExt;

use rustix::fs::StatVfs;

use crate::engine::walk::{Mount, MountTable};

/// The place where an overlay stores what is written to it.
#[derive(Clone)]
pub struct UpperLayer {
    /// The device of the layer's file system, as the mount table gives it.
    pub device: u64,
    /// The layer's directory within that file system, if it can be told.
    pub dir_in_file_system: Option<Vec<u8>>,
}

/// Returns the upper layer of `overlay`, if it is on a file system that this machine has mounted.
/// `file` is any file of the overlay.
///
/// The mount's options name the layer as it was spelt when it was mounted, which may have been
/// relative or in another mount namespace. An overlay reports the size of its upper layer's file
/// system as its own, so the size confirms the name, or else finds the disk without it.
pub fn find_upper_layer(
    overlay: &Mount,
    file: BorrowedFd<'_>,
    mounts: &MountTable,
) -> Option<UpperLayer> {
    let named_dir = upper_dir_option(&overlay.super_options)?;
    let overlay_space = rustix::fs::fstatvfs(file).ok()?;
    if let Some(layer) = confirm_named_layer(&named_dir, &overlay_space, mounts) {
        return Some(layer);
    }
    let mut candidates = Vec::new();
    for mount in mounts.visible_mounts().filter(|mount| mount.is_local_disk()) {
        if let Ok(space) = rustix::fs::statvfs(&mount.mount_point[..])
            && has_same_size(&space, &overlay_space)
        {
            candidates.push((space.f_bfree.abs_diff(overlay_space.f_bfree), mount.device_number()));
        }
    }
    let (_free_space_difference, device) = candidates.into_iter().min()?;
    Some(UpperLayer { device, dir_in_file_system: None })
}

fn confirm_named_layer(
    named_dir: &str,
    overlay_space: &StatVfs,
    mounts: &MountTable,
) -> Option<UpperLayer> {
    if !named_dir.starts_with('/') {
        return None;
    }
    let real_path = std::fs::canonicalize(named_dir).ok()?.into_os_string().into_vec();
    let space = rustix::fs::statvfs(&real_path[..]).ok()?;
    let mount = mounts.visible_mount_at(&real_path)?;
    has_same_size(&space, overlay_space).then(|| UpperLayer {
        device: mount.device_number(),
        dir_in_file_system: Some(mount.to_path_in_file_system(&real_path)),
    })
}

fn has_same_size(left: &StatVfs, right: &StatVfs) -> bool {
    left.f_blocks == right.f_blocks && left.f_frsize == right.f_frsize
}

/// Returns the value of the option `upperdir`, which a read-only overlay lacks. The value may hold
/// commas, so it ends only at the option that the kernel always lists next.
pub(super) fn upper_dir_option(super_options: &str) -> Option<String> {
    let (_, rest) = super_options.split_once(",upperdir=")?;
    let (dir, _) = rest.split_once(",workdir=")?;
    Some(dir.replace("\\,", ",").replace("\\:", ":"))
}
