//! The bytes and inodes of one file system, derived from `statvfs` as GNU `df` derives them.

use rustix::fs::StatVfs;
use serde::{Deserialize, Serialize};

/// How full a file system is. The history stores this struct in postcard, and nodes send it to each
/// other, so it cannot gain a field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileSystemUsage {
    pub size: u64,
    pub used: u64,
    /// The bytes that an ordinary user may still write. This leaves out what is reserved for root.
    pub available: u64,
    /// This is 0 on a file system that has no fixed number of inodes, such as btrfs.
    pub inodes: u64,
    pub inodes_used: u64,
}

impl FileSystemUsage {
    pub(super) fn from_statvfs(figures: &StatVfs) -> Self {
        // Blocks are counted in fragments. `f_bsize` is only the best size for a transfer, which on
        // NFS may be hundreds of times as large.
        let block_bytes = if figures.f_frsize == 0 { figures.f_bsize } else { figures.f_frsize };
        let blocks = known_count(figures.f_blocks);
        let used_blocks = blocks.saturating_sub(figures.f_bfree);
        let inodes = known_count(figures.f_files);
        Self {
            size: blocks.saturating_mul(block_bytes),
            used: used_blocks.saturating_mul(block_bytes),
            available: known_count(figures.f_bavail).saturating_mul(block_bytes),
            inodes,
            inodes_used: inodes.saturating_sub(figures.f_ffree),
        }
    }

    /// Returns the share of the bytes that is used, from 0 to 100. It reaches 100 when an ordinary
    /// user can write no more, even if root still can.
    pub fn percent(&self) -> Option<f64> {
        percentage(self.used, self.used.saturating_add(self.available))
    }

    /// Returns the share of the inodes that is used, from 0 to 100.
    pub fn inodes_percent(&self) -> Option<f64> {
        percentage(self.inodes_used, self.inodes)
    }
}

/// Returns 0 for a count that is negative when read as a signed number. File systems report -1 for
/// a figure that they do not know, and some servers report an overdrawn reserve in that way.
fn known_count(count: u64) -> u64 {
    if count.cast_signed() < 0 { 0 } else { count }
}

fn percentage(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 * 100.0 / whole as f64)
}

#[cfg(test)]
mod tests {
    use rustix::fs::StatVfsMountFlags;

    use super::*;

    #[test]
    fn sizes_count_fragments_and_the_percentage_leaves_out_the_reserve() {
        let figures = StatVfs {
            f_bsize: 1 << 20,
            f_frsize: 512,
            f_blocks: 1000,
            f_bfree: 250,
            f_bavail: 50,
            f_files: u64::MAX,
            f_ffree: u64::MAX,
            f_favail: u64::MAX,
            f_fsid: 0,
            f_flag: StatVfsMountFlags::empty(),
            f_namemax: 255,
        };

        let usage = FileSystemUsage::from_statvfs(&figures);

        assert_eq!([usage.size, usage.used, usage.available], [512_000, 384_000, 25_600]);
        assert_eq!(usage.percent(), Some(93.75));
        assert_eq!(usage.inodes_percent(), None);
    }
}
