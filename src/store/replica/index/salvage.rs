//! Finds the records in a damaged index, without relying on any of its structure.
//!
//! Each record is in an envelope with its key and a checksum, so a scan of the bytes finds all that
//! are intact. It also finds old versions in free pages, which the caller must tell apart.

use std::io;

use super::checked_file::is_unreadable;
use super::{INTENT_MARKER, ObjectRecord};
use crate::base::envelope::Stored;
use crate::base::migration::Versioned;
use crate::store::OpenFile;

/// The file is scanned in steps of this size.
const SCAN_STEP_BYTES: usize = 16 << 20;
/// Each step reads this much more, which is more than the longest record.
const SCAN_OVERLAP_BYTES: usize = 8 << 20;
/// An unreadable sector costs at most this many bytes.
const READ_BYTES: usize = 4096;

/// Calls `visit` with each intact record and its envelope.
pub fn scan_for_records<E: From<io::Error>>(
    file: &dyn OpenFile,
    mut visit: impl FnMut(ObjectRecord, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let length = file.length()?;
    let header = [&ObjectRecord::MAGIC[..], &ObjectRecord::VERSION.to_le_bytes()].concat();
    let finder = memchr::memmem::Finder::new(&header);
    let mut position = 0;
    for start in (0..length).step_by(SCAN_STEP_BYTES) {
        let window = read_window(file, start, (length - start) as usize)?;
        while let Some(distance) = finder.find(&window[position..])
            && position + distance < SCAN_STEP_BYTES
        {
            position += distance;
            let Some(found) = parse_envelope(&window[position..], header.len()) else {
                position += 1;
                continue;
            };
            if !found.is_intent {
                visit(found.record, &window[position..][..found.length])?;
            }
            // The content of a small object may itself look like a record, so it is skipped.
            position += found.length;
        }
        position = position.saturating_sub(SCAN_STEP_BYTES);
    }
    Ok(())
}

/// Leaves zeros in place of what cannot be read.
fn read_window(file: &dyn OpenFile, start: u64, remaining: usize) -> io::Result<Vec<u8>> {
    let mut window = vec![0; remaining.min(SCAN_STEP_BYTES + SCAN_OVERLAP_BYTES)];
    for (offset, piece) in (start..).step_by(READ_BYTES).zip(window.chunks_mut(READ_BYTES)) {
        match file.read_at(offset, piece) {
            Err(error) if is_unreadable(&error) => piece.fill(0),
            outcome => outcome?,
        }
    }
    Ok(window)
}

struct SalvagedRecord {
    record: ObjectRecord,
    is_intent: bool,
    /// The length of its envelope.
    length: usize,
}

/// Parses the envelope at the start of `bytes`, if it is intact.
fn parse_envelope(bytes: &[u8], header_length: usize) -> Option<SalvagedRecord> {
    let (record, rest) = postcard::take_from_bytes(bytes.get(header_length..)?).ok()?;
    let record_end = bytes.len() - rest.len();
    let hash_is_at = |end: usize| bytes[end..].starts_with(blake3::hash(&bytes[..end]).as_bytes());
    let is_intent = !hash_is_at(record_end);
    if is_intent && !(rest.first() == Some(&INTENT_MARKER) && hash_is_at(record_end + 1)) {
        return None;
    }
    Some(SalvagedRecord {
        record,
        is_intent,
        length: record_end + usize::from(is_intent) + blake3::OUT_LEN,
    })
}
