//! Tells the file systems that can fill up from those that `df` shows only with `--all`.

use super::usage::FileSystemUsage;
use crate::engine::walk::Mount;

/// File system types that keep their files in memory.
const MEMORY_TYPES: [&str; 5] = ["tmpfs", "ramfs", "rootfs", "devtmpfs", "hugetlbfs"];
/// File system types that are written once, and are therefore always full.
const IMAGE_TYPES: [&str; 9] = [
    "squashfs",
    "erofs",
    "iso9660",
    "cramfs",
    "romfs",
    "composefs",
    "fuse.snapfuse",
    "fuse.squashfuse",
    "fuse.squashfuse_ll",
];
/// File system types that report the figures of the file system that holds their upper directory.
const OVERLAY_TYPES: [&str; 3] = ["overlay", "aufs", "fuse.fuse-overlayfs"];

/// What a mount's space is. The order is that of decreasing interest to someone whose disk is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileSystemKind {
    /// Storage that can fill up: a disk, a network file system, or the root of a container.
    Real,
    Memory,
    /// A read-only image or snapshot, or an overlay that repeats the figures of another file system.
    View,
    /// An interface to the kernel such as `proc`, or a point at which an automounter waits.
    Pseudo,
}

impl FileSystemKind {
    pub fn of(mount: &Mount) -> Self {
        let file_system_type = mount.file_system_type.as_str();
        // A container or a live system has nowhere else to write, whatever the type of its root.
        let is_root = mount.mount_point == b"/";
        let is_zfs_snapshot = file_system_type == "zfs" && mount.source.contains('@');
        if MEMORY_TYPES.contains(&file_system_type) {
            if is_root { Self::Real } else { Self::Memory }
        } else if !mount.can_hold_files() || mount.is_automount_point() {
            Self::Pseudo
        } else if IMAGE_TYPES.contains(&file_system_type)
            || is_zfs_snapshot
            || (is_overlay(mount) && !is_root)
        {
            Self::View
        } else {
            Self::Real
        }
    }
}

pub fn is_overlay(mount: &Mount) -> bool {
    OVERLAY_TYPES.contains(&mount.file_system_type.as_str())
}

/// Returns whether a mount whose type does not tell is a read-only image, such as an AppImage or a
/// DVD. A disk that is full and read-only is not one, since the kernel remounts a disk read-only
/// after an error.
pub fn is_image_by_its_figures(mount: &Mount, usage: &FileSystemUsage) -> bool {
    mount.is_file_system_read_only() && usage.available == 0 && !mount.is_local_disk()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::walk::MountTable;

    #[test]
    fn only_storage_that_can_fill_up_is_real() {
        for (point, type_and_source, expected) in [
            ("/", "overlay overlay", FileSystemKind::Real),
            ("/", "tmpfs tmpfs", FileSystemKind::Real),
            ("/home", "nfs4 filer:/home", FileSystemKind::Real),
            ("/tank/mail", "zfs tank/mail", FileSystemKind::Real),
            ("/run", "tmpfs tmpfs", FileSystemKind::Memory),
            ("/dev", "devtmpfs udev", FileSystemKind::Memory),
            ("/var/lib/docker/overlay2/1/merged", "overlay overlay", FileSystemKind::View),
            ("/snap/core/1", "squashfs /dev/loop0", FileSystemKind::View),
            ("/tank/.zfs/snapshot/monday", "zfs tank@monday", FileSystemKind::View),
            ("/net", "autofs auto.net", FileSystemKind::Pseudo),
            ("/sys/firmware/efi/efivars", "efivarfs efivarfs", FileSystemKind::Pseudo),
        ] {
            let line = format!("2 1 0:9 / {point} rw - {type_and_source} rw");
            let table = MountTable::parse(line.as_bytes());

            assert_eq!(FileSystemKind::of(&table.all_mounts()[0]), expected, "{line}");
        }
    }
}
