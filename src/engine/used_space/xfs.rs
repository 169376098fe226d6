//! Asks XFS for its geometry and counters, and derives from them the used space that is in no file.
//!
//! XFS counts as used both its inodes and the space that it sets aside so that its B-trees can
//! always grow. It does not report the latter, but sizes it by a fixed formula from the geometry,
//! which this module repeats (`xfs_ag_resv_init` in Linux). None of the calls needs a privilege.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Opcode, opcode};

use crate::engine::ioctl::{self, set_u32, superblock, u32_at, u64_at};

// These are declared in `xfs/xfs_fs.h`, with the layouts of their replies.
const XFS_IOC_FSCOUNTS: Opcode = opcode::read::<[u8; 32]>(b'X', 113);
const XFS_IOC_GET_RESBLKS: Opcode = opcode::read::<[u8; 16]>(b'X', 115);
const XFS_IOC_AG_GEOMETRY: Opcode = opcode::read_write::<[u8; 128]>(b'X', 61);
const HAS_FREE_INODE_TREE: u32 = 1 << 17;
const HAS_REVERSE_MAP_TREE: u32 = 1 << 19;
const HAS_REFLINKS: u32 = 1 << 20;

const TREE_BLOCK_HEADER_BYTES: u64 = 56;
const INODES_PER_TREE_RECORD: u64 = 64;
/// The blocks of each allocation group that are never handed out (`xfs_alloc_set_aside`).
const SET_ASIDE_BLOCKS_PER_GROUP: u64 = 8;
/// The reserve pool is a twentieth of the file system by default, but at most this many blocks.
const MAX_DEFAULT_RESERVE_POOL_BLOCKS: u64 = 8192;

/// The sizes of a record in a leaf of a B-tree, and of a key with its pointer in the levels above.
struct TreeFormat {
    record_bytes: u64,
    key_and_pointer_bytes: u64,
}

const INODE_TREE: TreeFormat = TreeFormat { record_bytes: 16, key_and_pointer_bytes: 8 };
const REFERENCE_COUNT_TREE: TreeFormat = TreeFormat { record_bytes: 12, key_and_pointer_bytes: 8 };
const REVERSE_MAP_TREE: TreeFormat = TreeFormat { record_bytes: 24, key_and_pointer_bytes: 44 };

/// The used space of an XFS file system that is in no file.
pub struct XfsOverhead {
    /// The number of inodes that have been allocated, including the free ones among them.
    pub inode_count: u64,
    pub inode_bytes: u64,
    /// The headers of the allocation groups, their B-trees, and the space kept for those to grow.
    pub reserved_bytes: u64,
    /// The space that is promised to data which is still in memory. For small files it is several
    /// times the size of that data.
    pub unwritten_bytes: u64,
    pub supports_reflinks: bool,
    /// Whether `df` reports the whole data device, and not a project's quota or a realtime device.
    pub describes_df: bool,
}

/// The layout of an XFS file system. Sizes are in blocks unless their names say otherwise.
#[derive(Clone, Copy)]
struct Geometry {
    block_bytes: u64,
    sector_bytes: u64,
    inode_bytes: u64,
    total_blocks: u64,
    blocks_per_group: u64,
    group_count: u64,
    /// The size of the log, or zero if it is on another device.
    log_blocks: u64,
    feature_flags: u32,
}

pub fn read_overhead(dir: BorrowedFd<'_>) -> io::Result<XfsOverhead> {
    let geometry = Geometry::read(dir)?;
    let mut counts = [0; 32];
    // SAFETY: the ioctl writes one `struct xfs_fsop_counts`, which has the buffer's size.
    unsafe { ioctl::call(dir, XFS_IOC_FSCOUNTS, &mut counts) }?;
    let inode_count = u64_at(&counts, 24);
    let index_blocks = geometry.max_tree_blocks(&INODE_TREE, inode_count / INODES_PER_TREE_RECORD);

    let held_back_blocks =
        reserve_pool_blocks(dir, &geometry) + geometry.group_count * SET_ASIDE_BLOCKS_PER_GROUP;
    // Kernels before 5.3 cannot report on allocation groups. No data is then known to be unwritten.
    let free_on_disk = free_blocks_in_groups(dir, &geometry).unwrap_or(0);
    let usage = rustix::fs::fstatvfs(dir)?;
    let unwritten_blocks = free_on_disk.saturating_sub(usage.f_bfree + held_back_blocks);
    Ok(XfsOverhead {
        inode_count,
        inode_bytes: inode_count * geometry.inode_bytes + index_blocks * geometry.block_bytes,
        reserved_bytes: (held_back_blocks + geometry.blocks_kept_by_groups())
            * geometry.block_bytes,
        unwritten_bytes: unwritten_blocks * geometry.block_bytes,
        supports_reflinks: geometry.has(HAS_REFLINKS),
        describes_df: usage.f_blocks + geometry.log_blocks == geometry.total_blocks,
    })
}

/// Returns the size of the pool that lets transactions finish on a full disk. Asking for it needs
/// `CAP_SYS_ADMIN`. It is seldom changed, so without that right this returns the default.
fn reserve_pool_blocks(dir: BorrowedFd<'_>, geometry: &Geometry) -> u64 {
    let mut reply = [0; 16];
    // SAFETY: the ioctl writes one `struct xfs_fsop_resblks`, which has the buffer's size.
    if unsafe { ioctl::call(dir, XFS_IOC_GET_RESBLKS, &mut reply) }.is_ok() {
        return u64_at(&reply, 8);
    }
    (geometry.total_blocks / 20).min(MAX_DEFAULT_RESERVE_POOL_BLOCKS)
}

/// Returns the blocks that the allocation groups can still hand out. Unlike the free space that
/// `df` reports, this does not fall until data is written to the disk.
fn free_blocks_in_groups(dir: BorrowedFd<'_>, geometry: &Geometry) -> io::Result<u64> {
    let mut free_blocks = 0;
    for group in 0..geometry.group_count {
        let mut buffer = [0; 128];
        set_u32(&mut buffer, 0, group as u32);
        // SAFETY: the ioctl reads and writes one `struct xfs_ag_geometry`, which has the buffer's size.
        unsafe { ioctl::call(dir, XFS_IOC_AG_GEOMETRY, &mut buffer) }?;
        free_blocks += u64::from(u32_at(&buffer, 8));
    }
    Ok(free_blocks)
}

impl Geometry {
    fn read(dir: BorrowedFd<'_>) -> io::Result<Self> {
        let reply = superblock::read_xfs_geometry(dir)?;
        let field = |offset: usize| u64::from(u32_at(&reply, offset));
        let has_internal_log = u64_at(&reply, 56) != 0;
        // The kernel mounts nothing below these minimums. They keep the divisions below safe.
        Ok(Self {
            block_bytes: field(0).max(512),
            blocks_per_group: field(8),
            group_count: field(12).max(1),
            log_blocks: if has_internal_log { field(16) } else { 0 },
            sector_bytes: field(20),
            inode_bytes: field(24).max(256),
            total_blocks: u64_at(&reply, 32),
            feature_flags: u32_at(&reply, 92),
        })
    }

    fn has(&self, feature: u32) -> bool {
        self.feature_flags & feature != 0
    }

    /// Returns the blocks that all the allocation groups keep for their headers and B-trees.
    fn blocks_kept_by_groups(&self) -> u64 {
        // One group holds the log, and the last may be shorter than the others.
        let full_group_count = self.group_count - 1;
        let last_length =
            self.total_blocks.saturating_sub(full_group_count * self.blocks_per_group);
        let kept_by_full_group = self.blocks_kept_by_group(self.blocks_per_group);
        let kept_beside_log =
            self.blocks_kept_by_group(self.blocks_per_group.saturating_sub(self.log_blocks));
        let total = full_group_count * kept_by_full_group + self.blocks_kept_by_group(last_length);
        (total + kept_beside_log).saturating_sub(kept_by_full_group)
    }

    /// Returns the blocks that one allocation group of this length keeps.
    fn blocks_kept_by_group(&self, length: u64) -> u64 {
        // A group starts with four sectors of headers, and the roots of its two trees of free space
        // and its tree of inodes.
        let mut blocks = (4 * self.sector_bytes).div_ceil(self.block_bytes) + 3;
        if self.has(HAS_FREE_INODE_TREE) {
            let max_inodes = length * self.block_bytes / self.inode_bytes;
            blocks += self.max_tree_blocks(&INODE_TREE, max_inodes / INODES_PER_TREE_RECORD);
        }
        if self.has(HAS_REFLINKS) {
            blocks += self.max_tree_blocks(&REFERENCE_COUNT_TREE, length);
        }
        if self.has(HAS_REVERSE_MAP_TREE) {
            blocks += self.max_tree_blocks(&REVERSE_MAP_TREE, length).max(length / 100);
        }
        blocks
    }

    /// Returns the size of a B-tree with this many records if each of its blocks is half full.
    fn max_tree_blocks(&self, format: &TreeFormat, record_count: u64) -> u64 {
        let usable_bytes = self.block_bytes - TREE_BLOCK_HEADER_BYTES;
        let mut level_blocks = record_count.div_ceil(usable_bytes / format.record_bytes / 2);
        let mut total = level_blocks;
        while level_blocks > 1 {
            level_blocks = level_blocks.div_ceil(usable_bytes / format.key_and_pointer_bytes / 2);
            total += level_blocks;
        }
        total
    }
}
