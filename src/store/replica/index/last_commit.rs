//! Notices when redb would go back to the commit before the last one.
//!
//! After a crash, redb silently drops a last commit that fails its checksums. Only the manifest can
//! tell whether that commit had been acknowledged, so without a manifest it must not be dropped.

use redb::{Builder, RepairSession};
use xxhash_rust::xxh3::xxh3_128;

use super::checked_file::PageChecksummedFile;
use super::tables::corruption_error;

pub const DAMAGED_COMMIT_MESSAGE: &str = "its last commit fails its checksum";

// These constants describe redb's header, from its design document. One bit of the flags says which
// of two slots describes the last commit, and each slot ends with a checksum of itself.
const HEADER_FLAGS_OFFSET: usize = 9;
const COMMIT_SLOTS_OFFSET: usize = 64;
const COMMIT_SLOT_LENGTH: usize = 128;
const CHECKSUM_LENGTH: usize = 16;

/// redb's repair reports this progress only when it is about to drop the last commit.
const REPAIR_PROGRESS_SIGNALING_ROLLBACK: f64 = 0.3;

/// Makes opening the database fail with `RepairAborted` if a page of the last commit is damaged.
pub fn forbid_rollback(builder: &mut Builder) {
    builder.set_repair_callback(|repair: &mut RepairSession| {
        if repair.progress() == REPAIR_PROGRESS_SIGNALING_ROLLBACK {
            repair.abort();
        }
    });
}

/// Fails if the header's slot for the last commit is damaged, which redb does not report at all.
pub fn verify_commit_slot_checksum(file: &PageChecksummedFile) -> Result<(), redb::Error> {
    let mut header = [0; COMMIT_SLOTS_OFFSET + 2 * COMMIT_SLOT_LENGTH];
    file.read(0, &mut header)?;
    let slot_number = usize::from(header[HEADER_FLAGS_OFFSET] & 1);
    let slot =
        &header[COMMIT_SLOTS_OFFSET + slot_number * COMMIT_SLOT_LENGTH..][..COMMIT_SLOT_LENGTH];
    let (content, checksum) = slot.split_at(COMMIT_SLOT_LENGTH - CHECKSUM_LENGTH);
    if xxh3_128(content).to_le_bytes() != checksum {
        return Err(corruption_error(DAMAGED_COMMIT_MESSAGE));
    }
    Ok(())
}
