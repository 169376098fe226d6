//! About a thousand consecutive rows, a column at a time, so that a query reads only what it uses.
//!
//! Each column is variable-length integers or bytes, compressed with LZ4, under a CRC-32 of its own.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::ngram_filter::Grams;
use super::row::{Key, Mark, OwnedKey, Row, borrowed, owned};
use crate::query::{EntryKind, InodeAttributes, extension};

pub const NANOS: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the catalog is damaged")]
pub struct CatalogDamaged;

#[derive(Clone, Copy)]
pub enum Column {
    /// For each directory: how much of its key is the last one's, the rest, and how many rows.
    Runs,
    /// Each with a closing NUL.
    Names,
    /// A list of kinds and extensions, and then each row's position in it.
    Types,
    Size,
    /// 0 for the size rounded up to 4 KiB, or else one more than the number of 512-byte blocks.
    Allocated,
    /// Seconds and nanoseconds, each as the difference from the last row's.
    Mtime,
    Ctime,
    /// The user, the group and the mode.
    Owner,
    Links,
    Inode,
    /// Rows' positions and marks, in postcard.
    Marks,
}

const COLUMNS: usize = Column::Marks as usize + 1;

/// What is known of a block without reading it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Summary {
    pub first: OwnedKey,
    pub last: OwnedKey,
    pub rows: u32,
    pub files: u32,
    /// What `du` counts, without and with `--apparent-size`, if no file has other names.
    pub usage: Option<[i128; 2]>,
    pub has_guards: bool,
    /// Whether any row stands for something that could not be read, or is not entered.
    pub has_failures: bool,
    pub inodes: (u64, u64),
    pub grams: Grams,
    /// Where each column ends, and its checksum.
    columns: [(u32, u32); COLUMNS],
}

pub enum Body {
    /// With its offset.
    Stored(Arc<File>, u64),
    /// The disk would not take it.
    Unsaved(Vec<u8>),
}

pub struct Block {
    pub summary: Arc<Summary>,
    pub body: Body,
}

fn put(into: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        into.push(number as u8 | 0x80);
        number >>= 7;
    }
    into.push(number as u8);
}

fn put_step(into: &mut Vec<u8>, last: &mut u64, number: u64) {
    let step = number.wrapping_sub(std::mem::replace(last, number)) as i64;
    put(into, (step << 1 ^ step >> 63) as u64);
}

fn put_bytes(into: &mut Vec<u8>, bytes: &[u8]) {
    put(into, bytes.len() as u64);
    into.extend_from_slice(bytes);
}

pub fn usual_allocation(size: u64) -> u64 {
    size.saturating_add(4095) & !4095
}

/// The summary and the body for these rows, which are in order, and at least one.
pub fn encode(rows: &[Row]) -> (Summary, Vec<u8>) {
    let mut columns: [Vec<u8>; COLUMNS] = Default::default();
    let [runs, names, types, sizes, allocations, mtimes, ctimes, owners, links, inodes, marks] =
        &mut columns;
    let mut last_dir = &b""[..];
    for run in rows.chunk_by(|a, b| Arc::ptr_eq(&a.dir, &b.dir) || a.dir == b.dir) {
        let shared = run[0].dir.iter().zip(last_dir).take_while(|(a, b)| a == b).count();
        last_dir = &run[0].dir;
        put(runs, shared as u64);
        put_bytes(runs, &last_dir[shared..]);
        put(runs, run.len() as u64);
    }
    let mut known = IndexSet::<_, foldhash::fast::RandomState>::default();
    let (mut positions, mut last_times, mut last_inode) = (Vec::new(), [[0; 2]; 2], 0);
    for Row { name, kind, attributes: it, .. } in rows {
        names.extend_from_slice(name);
        names.push(0);
        put(&mut positions, known.insert_full((*kind as u8, extension(name, *kind))).0 as u64);
        put(sizes, it.size);
        let is_usual = it.allocated == usual_allocation(it.size);
        put(allocations, if is_usual { 0 } else { 1 + it.allocated / 512 });
        let times = [(&mut *mtimes, it.mtime), (&mut *ctimes, it.ctime)];
        for ((column, time), [seconds, nanos]) in times.into_iter().zip(&mut last_times) {
            let whole = time.div_euclid(NANOS);
            put_step(column, seconds, whole as u64);
            put_step(column, nanos, (time - whole * NANOS) as u64);
        }
        [it.uid, it.gid, it.mode].into_iter().for_each(|number| put(owners, number.into()));
        put(links, it.links.into());
        put_step(inodes, &mut last_inode, it.inode);
    }
    put(types, known.len() as u64);
    for (kind, ext) in &known {
        types.push(*kind);
        put_bytes(types, ext);
    }
    types.append(&mut positions);
    let marked = (0_u32..).zip(rows).filter_map(|(at, row)| Some((at, row.mark.as_deref()?)));
    *marks = postcard::to_stdvec(&marked.collect::<Vec<_>>()).unwrap_or_default();

    let mut body = Vec::new();
    let columns = columns.map(|column| {
        let packed = lz4_flex::compress_prepend_size(&column);
        body.extend_from_slice(&packed);
        (body.len() as u32, crc32fast::hash(&packed))
    });
    (summarize(rows, columns), body)
}

fn summarize(rows: &[Row], columns: [(u32, u32); COLUMNS]) -> Summary {
    let total = |part: fn(&Row) -> u64| rows.iter().map(|row| i128::from(part(row))).sum();
    let apparent = |row: &Row| if row.kind == EntryKind::Dir { 0 } else { row.attributes.size };
    let inodes = rows.iter().map(|row| row.attributes.inode);
    Summary {
        first: rows.first().map(|row| owned(row.key())).unwrap_or_default(),
        last: rows.last().map(|row| owned(row.key())).unwrap_or_default(),
        rows: rows.len() as u32,
        files: rows.iter().filter(|row| row.kind == EntryKind::File).count() as u32,
        usage: (!rows.iter().any(Row::has_other_names))
            .then(|| [total(|row| row.attributes.allocated), total(apparent)]),
        has_guards: rows.iter().any(|row| matches!(row.mark.as_deref(), Some(Mark::Guarded(_)))),
        has_failures: rows.iter().any(Row::is_gap),
        inodes: inodes
            .fold((u64::MAX, 0), |(least, most), inode| (inode.min(least), inode.max(most))),
        grams: Grams::of(rows.iter().map(|row| &*row.name)),
        columns,
    }
}

/// Replaces `into` with what `lz4_flex::compress_prepend_size` was given.
pub fn unpack(packed: &[u8], into: &mut Vec<u8>) -> Result<(), CatalogDamaged> {
    let (length, packed) = packed.split_first_chunk().ok_or(CatalogDamaged)?;
    // LZ4 shrinks nothing more than 255-fold.
    let length = Some(u32::from_le_bytes(*length) as usize).filter(|it| it / 256 <= packed.len());
    into.resize(length.ok_or(CatalogDamaged)?, 0);
    lz4_flex::decompress_into(packed, into)
        .ok()
        .filter(|&it| it == into.len())
        .map(drop)
        .ok_or(CatalogDamaged)
}

impl Summary {
    pub fn is_sound(&self) -> bool {
        (1..=u16::MAX.into()).contains(&self.rows)
            && self.files <= self.rows
            && self.first <= self.last
            && self.columns.is_sorted_by_key(|(end, _)| end)
    }

    pub fn body_length(&self) -> usize {
        self.columns[COLUMNS - 1].0 as usize
    }
}

impl Block {
    pub fn first(&self) -> Key<'_> {
        borrowed(&self.summary.first)
    }

    pub fn last(&self) -> Key<'_> {
        borrowed(&self.summary.last)
    }

    /// Replaces `into` with these bytes of the body, unchecked.
    pub fn read(
        &self,
        range: std::ops::Range<usize>,
        into: &mut Vec<u8>,
    ) -> Result<(), CatalogDamaged> {
        into.resize(range.len(), 0);
        match &self.body {
            Body::Stored(file, at) => {
                file.read_exact_at(into, at + range.start as u64).map_err(|_| CatalogDamaged)
            }
            Body::Unsaved(bytes) => {
                bytes.get(range).map(|bytes| into.copy_from_slice(bytes)).ok_or(CatalogDamaged)
            }
        }
    }

    /// Replaces `into` with the column, checked and unpacked.
    pub fn column(
        &self,
        column: Column,
        packed: &mut Vec<u8>,
        into: &mut Vec<u8>,
    ) -> Result<(), CatalogDamaged> {
        let (columns, at) = (&self.summary.columns, column as usize);
        let start = at.checked_sub(1).map_or(0, |before| columns[before].0);
        self.read(start as usize..columns[at].0 as usize, packed)?;
        let is_whole =
            crate::base::envelope::accept_if_valid(crc32fast::hash(packed) == columns[at].1);
        if is_whole { unpack(packed, into) } else { Err(CatalogDamaged) }
    }
}

/// Reads what [`encode`] wrote. Past the end all is zero, which a checksum has already ruled out.
pub struct Numbers<'a>(pub &'a [u8]);

impl<'a> Numbers<'a> {
    #[inline]
    pub fn take(&mut self) -> u64 {
        // Most take four bytes at most, and then no branch need guess how many.
        let word = self.0.first_chunk().map_or(u32::MAX, |bytes| u32::from_le_bytes(*bytes));
        let ends = !word & 0x8080_8080;
        if ends == 0 {
            return self.take_long();
        }
        self.0 = &self.0[ends.trailing_zeros() as usize / 8 + 1..];
        let own = word & (ends ^ (ends - 1));
        (own & 0x7f | (own & 0x7f00) >> 1 | (own & 0x7f_0000) >> 2 | (own & 0x7f00_0000) >> 3)
            .into()
    }

    fn take_long(&mut self) -> u64 {
        let (mut number, mut shift) = (0, 0_u32);
        while let Some(&byte) = self.0.split_off_first() {
            number |= u64::from(byte & 0x7f).wrapping_shl(shift);
            shift = shift.wrapping_add(7);
            if byte < 0x80 {
                break;
            }
        }
        number
    }

    pub fn take_step(&mut self, last: &mut u64) -> u64 {
        let folded = self.take();
        *last = last.wrapping_add(folded >> 1 ^ (folded & 1).wrapping_neg());
        *last
    }

    pub fn take_bytes(&mut self) -> &'a [u8] {
        let length = self.take() as usize;
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn take_times(
        &mut self,
        rows: &mut [InodeAttributes],
        field: fn(&mut InodeAttributes) -> &mut i128,
    ) {
        let (mut seconds, mut nanos) = (0, 0);
        for row in rows {
            let whole = i128::from(self.take_step(&mut seconds) as i64);
            *field(row) = whole * NANOS + i128::from(self.take_step(&mut nanos));
        }
    }
}

#[test]
fn numbers_of_every_length_come_back() {
    let (all, mut bytes) =
        (Vec::from_iter((0..64).flat_map(|bits| [(1 << bits) - 1, 1 << bits, 0])), Vec::new());
    all.iter().for_each(|&number| put(&mut bytes, number));
    let mut numbers = Numbers(&bytes);
    assert_eq!(Vec::from_iter(all.iter().map(|_| numbers.take())), all);
}
