//! Lists the items of one of btrfs's B-trees, in the order of their keys. This needs `CAP_SYS_ADMIN`.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Opcode, opcode};

use crate::engine::ioctl::{self, bytes_at, set_u32, set_u64, u32_at, u64_at};
use crate::engine::used_space::time_limit::{TimeLimit, timed_out};

/// The sizes of `struct btrfs_ioctl_search_args_v2` and `struct btrfs_ioctl_search_header` in
/// `linux/btrfs.h`.
const REQUEST_BYTES: usize = 112;
const ITEM_HEADER_BYTES: usize = 32;
const BTRFS_IOC_TREE_SEARCH_V2: Opcode = opcode::read_write::<[u8; REQUEST_BYTES]>(0x94, 17);
const REPLY_BYTES: usize = 256 << 10;

/// The key of an item. What `offset` means depends on the kind.
#[derive(Clone, Copy, Default)]
pub struct Key {
    pub object_id: u64,
    pub kind: u8,
    pub offset: u64,
}

impl Key {
    /// Returns the next possible key, or `None` if this is the highest.
    fn successor(self) -> Option<Self> {
        if let Some(offset) = self.offset.checked_add(1) {
            return Some(Self { offset, ..self });
        }
        if let Some(kind) = self.kind.checked_add(1) {
            return Some(Self { kind, offset: 0, ..self });
        }
        Some(Self { object_id: self.object_id.checked_add(1)?, ..Self::default() })
    }
}

pub struct Item<'a> {
    pub key: Key,
    /// The item as it is stored on the disk, with its numbers in little-endian order.
    pub content: &'a [u8],
}

impl Item<'_> {
    pub fn u8_at(&self, offset: usize) -> u8 {
        self.content.get(offset).copied().unwrap_or_default()
    }

    pub fn u64_at(&self, offset: usize) -> u64 {
        u64::from_le_bytes(bytes_at(self.content, offset))
    }
}

/// Passes each item of a tree to `visit`. It fails if the time is up before the last one.
pub fn for_each_item(
    dir: BorrowedFd<'_>,
    tree_id: u64,
    limit: &TimeLimit,
    mut visit: impl FnMut(Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; REQUEST_BYTES + REPLY_BYTES];
    let mut next_key = Some(Key::default());
    while let Some(first_key) = next_key.take() {
        if limit.is_over() {
            return Err(timed_out());
        }
        write_request(&mut buffer, tree_id, first_key);
        // SAFETY: the buffer holds the request, and as much room for the reply as that states.
        unsafe { ioctl::call(dir, BTRFS_IOC_TREE_SEARCH_V2, &mut buffer) }?;

        let mut reply = &buffer[REQUEST_BYTES..];
        for _ in 0..u32_at(&buffer, 64) {
            let key = Key {
                object_id: u64_at(reply, 8),
                offset: u64_at(reply, 16),
                kind: u32_at(reply, 24) as u8,
            };
            let item_bytes = ITEM_HEADER_BYTES + u32_at(reply, 28) as usize;
            let (item, rest) =
                reply.split_at_checked(item_bytes).ok_or(io::ErrorKind::InvalidData)?;
            visit(Item { key, content: &item[ITEM_HEADER_BYTES..] })?;
            next_key = key.successor();
            reply = rest;
        }
    }
    Ok(())
}

/// Writes a request for as many items as fit in the reply, from `first_key` on.
fn write_request(buffer: &mut [u8], tree_id: u64, first_key: Key) {
    buffer[..REQUEST_BYTES].fill(0);
    set_u64(buffer, 0, tree_id);
    // A lowest and a highest value follow for each of the object, the offset, the transaction and
    // the kind. Then comes the most items to return.
    set_u64(buffer, 8, first_key.object_id);
    set_u64(buffer, 16, u64::MAX);
    set_u64(buffer, 24, first_key.offset);
    set_u64(buffer, 32, u64::MAX);
    set_u64(buffer, 48, u64::MAX);
    set_u32(buffer, 56, first_key.kind.into());
    set_u32(buffer, 60, u8::MAX.into());
    set_u32(buffer, 64, u32::MAX);
    set_u64(buffer, 104, REPLY_BYTES as u64);
}
