//! Finds the records in a damaged index, without relying on any of the file's structure.
//!
//! Each record is in an envelope with its key and a checksum, so a scan of the bytes finds all that
//! are intact. It also finds old versions in free pages, which the caller must tell apart.

use std::io;

use super::checked_file::is_lost_data_error;
use super::tables::WRITE_INTENT_MARKER_BYTE;
use crate::base::envelope::Stored;
use crate::base::migration::Versioned;
use crate::store::model::ObjectRecord;
use crate::store::replica::disks::OpenFile;

/// The file is scanned in steps of this size.
const SCAN_STEP_BYTES: usize = 16 << 20;
/// Each step reads this much of the next one too, which is more than the longest record.
const SCAN_OVERLAP_BYTES: usize = 8 << 20;
/// The file is read in pieces of this size, so an unreadable sector loses at most this many bytes.
const BYTES_PER_READ: usize = 4096;

/// Calls `visit` with each intact record, of any format version, and the bytes of its envelope.
pub fn scan_for_records<E: From<io::Error>>(
    file: &dyn OpenFile,
    mut visit: impl FnMut(ObjectRecord, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let length = file.length()?;
    let finder = memchr::memmem::Finder::new(&ObjectRecord::MAGIC);
    let mut position = 0;
    for start in (0..length).step_by(SCAN_STEP_BYTES) {
        let window = read_window_zeroing_unreadable(file, start, (length - start) as usize)?;
        while let Some(distance) = finder.find(&window[position..])
            && position + distance < SCAN_STEP_BYTES
        {
            position += distance;
            let Some(found) = parse_envelope(&window[position..]) else {
                position += 1;
                continue;
            };
            if !found.is_intent {
                visit(found.record, &window[position..][..found.envelope_length])?;
            }
            // The content of a small object may itself look like a record, so it is skipped.
            position += found.envelope_length;
        }
        position = position.saturating_sub(SCAN_STEP_BYTES);
    }
    Ok(())
}

/// Reads one step of the file and its overlap, with zeros in place of bytes that cannot be read.
fn read_window_zeroing_unreadable(
    file: &dyn OpenFile,
    start: u64,
    remaining: usize,
) -> io::Result<Vec<u8>> {
    let mut window = vec![0; remaining.min(SCAN_STEP_BYTES + SCAN_OVERLAP_BYTES)];
    for (offset, piece) in (start..).step_by(BYTES_PER_READ).zip(window.chunks_mut(BYTES_PER_READ))
    {
        match file.read_at(offset, piece) {
            Err(error) if is_lost_data_error(&error) => piece.fill(0),
            outcome => outcome?,
        }
    }
    Ok(window)
}

/// An intact record or write intent that the scan has found.
struct SalvagedRecord {
    record: ObjectRecord,
    is_intent: bool,
    envelope_length: usize,
}

/// Parses the envelope at the start of `bytes`, and returns `None` if it is not intact.
fn parse_envelope(bytes: &[u8]) -> Option<SalvagedRecord> {
    let (version, payload) = bytes.strip_prefix(&ObjectRecord::MAGIC)?.split_first_chunk()?;
    let (record, rest) =
        decode_prefix_and_migrate::<ObjectRecord>(u32::from_le_bytes(*version), payload)?;
    let record_end = bytes.len() - rest.len();
    let has_hash_at = |end: usize| bytes[end..].starts_with(blake3::hash(&bytes[..end]).as_bytes());
    let is_intent = if has_hash_at(record_end) {
        false
    } else if rest.first() == Some(&WRITE_INTENT_MARKER_BYTE) && has_hash_at(record_end + 1) {
        true
    } else {
        return None;
    };
    let envelope_length = record_end + usize::from(is_intent) + blake3::OUT_LEN;
    Some(SalvagedRecord { record, is_intent, envelope_length })
}

/// Decodes a value that was written as `version` from the start of `bytes`, migrates it up to `T`,
/// and returns it with the bytes that follow. The scan needs those, because an envelope has no
/// length field.
fn decode_prefix_and_migrate<T: Versioned>(version: u32, bytes: &[u8]) -> Option<(T, &[u8])> {
    if version > T::VERSION {
        return None;
    }
    if version == T::VERSION {
        return postcard::take_from_bytes(bytes).ok();
    }
    let (previous, rest) = decode_prefix_and_migrate::<T::Previous>(version, bytes)?;
    Some((T::migrate(previous), rest))
}
