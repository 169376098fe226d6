//! Finds the deleted files that loop devices keep alive. No process has such a file open, and
//! nothing can open it again, so only its length is known and not the space that it takes.

use std::path::Path;

/// The kernel lists each block device here.
const BLOCK_DEVICES_DIR: &str = "/sys/block";

/// A loop device whose file has been deleted.
pub struct OrphanedLoopDevice {
    /// The name of the device, such as `loop3`.
    pub name: String,
    pub former_path: Vec<u8>,
    pub length_bytes: u64,
}

/// Returns the loop devices whose files have been deleted. Without `/sys`, none is found.
pub fn with_deleted_files() -> Vec<OrphanedLoopDevice> {
    let devices = std::fs::read_dir(BLOCK_DEVICES_DIR).into_iter().flatten().flatten();
    devices.filter_map(|device| read_if_deleted(&device.path())).collect()
}

fn read_if_deleted(device_dir: &Path) -> Option<OrphanedLoopDevice> {
    let backing_file = std::fs::read(device_dir.join("loop/backing_file")).ok()?;
    let former_path = backing_file.strip_suffix(b" (deleted)\n")?.to_vec();
    let sectors: u64 =
        std::fs::read_to_string(device_dir.join("size")).ok()?.trim().parse().ok()?;
    Some(OrphanedLoopDevice {
        name: device_dir.file_name()?.to_string_lossy().into(),
        former_path,
        length_bytes: sectors.saturating_mul(512),
    })
}
