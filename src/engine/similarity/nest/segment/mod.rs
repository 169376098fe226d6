//! A file of flushed or merged buckets, which never changes.
//!
//! Each bucket is a page, so similar files lie together. A page is the lists of its slots' files,
//! then its points and where each one's list ends, then a counting filter of its files. A file in a
//! list is its directory's number, a check and its name.

mod writer;

use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use writer::{Source, write};

use super::counting_bloom::CountingBloomFilter;
use super::{NestError, file_fingerprint};
use crate::base::envelope::{self, Stored, StoredError, accept_if_valid};
use crate::base::migration::FirstVersion;
use crate::base::path;
use crate::query::{FEATURE_DIMENSIONS, FeatureVector};

/// How much of a long list is read at once.
const STRETCH: u64 = 16 << 10;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Place {
    bucket: u32,
    slots: u32,
    files: u32,
    /// Where its lists begin, and its points.
    lists: u64,
    points: u64,
    /// Of the points with the ends of their lists, and of the filter.
    checks: [u32; 2],
}

#[derive(Serialize, Deserialize)]
struct Footer {
    model: u64,
    places: Vec<Place>,
    /// Where the path of each directory begins, in order, and the last's ends.
    dirs: Vec<u64>,
}

impl FirstVersion for Footer {}

impl Stored for Footer {
    const FILE: &str = "segment";
    const MAGIC: [u8; 8] = *b"GLNC-SEG";
    const REMEDY: &str = "it is made again from the catalog";
}

pub struct Segment {
    pub path: PathBuf,
    file: File,
    footer: Footer,
    pub files: usize,
}

/// One page at a time, in a buffer that is used again.
#[derive(Default)]
pub struct Page {
    bytes: Vec<u8>,
    slots: usize,
    lists: u64,
}

/// Where a slot's list is.
pub type List = std::ops::Range<u64>;

impl Page {
    pub fn points(&self) -> &[FeatureVector] {
        bytemuck::cast_slice(&self.bytes[..self.slots * FEATURE_DIMENSIONS])
    }

    pub fn list(&self, slot: usize) -> List {
        let ends = self.bytes[self.slots * FEATURE_DIMENSIONS..].as_chunks().0;
        let end = |slot: usize| self.lists + u64::from(u32::from_le_bytes(ends[slot]));
        slot.checked_sub(1).map_or(self.lists, end)..end(slot)
    }
}

fn damaged() -> NestError {
    NestError("a segment is not as it was written".into())
}

impl Footer {
    /// The bytes that end a file, and where they begin.
    fn bytes(file: &File) -> Result<(Vec<u8>, u64), NestError> {
        let (end, mut length) =
            (file.metadata()?.len().checked_sub(8).ok_or_else(damaged)?, [0; 8]);
        file.read_exact_at(&mut length, end)?;
        let start = end.checked_sub(u64::from_le_bytes(length)).ok_or_else(damaged)?;
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start)?;
        Ok((bytes, start))
    }

    /// Whether the pages, and then the directories, follow one another up to `end`.
    fn fits(&self, end: u64) -> bool {
        let marks = |it: &Place| {
            let length = it.slots as usize * (FEATURE_DIMENSIONS + 4)
                + CountingBloomFilter::bytes_for(it.files as usize);
            [it.lists, it.points, it.points.saturating_add(length as u64)]
        };
        self.places.is_sorted_by(|a, b| a.bucket < b.bucket)
            && self
                .places
                .iter()
                .flat_map(marks)
                .chain(self.dirs.iter().copied())
                .chain([end])
                .is_sorted()
    }
}

impl Segment {
    /// Fails only if the file is a segment of a later version.
    pub fn check_version(path: &Path) -> Result<(), StoredError> {
        let bytes = File::open(path).ok().and_then(|file| Footer::bytes(&file).ok());
        match bytes.map(|(bytes, _)| envelope::unseal::<Footer>(&bytes, path)) {
            Some(Err(newer @ StoredError::Newer { .. })) => Err(newer),
            _ => Ok(()),
        }
    }

    pub fn open(path: &Path, model: u64) -> Result<Self, NestError> {
        let file = File::open(path)?;
        let (bytes, start) = Footer::bytes(&file)?;
        let footer = envelope::unseal::<Footer>(&bytes, path).ok();
        let footer = footer
            .filter(|it| accept_if_valid(it.model == model) && it.fits(start))
            .ok_or_else(damaged)?;
        let files = footer.places.iter().map(|place| place.files as usize).sum();
        Ok(Self { path: path.into(), file, footer, files })
    }

    pub fn buckets(&self) -> impl Iterator<Item = u32> {
        self.footer.places.iter().map(|place| place.bucket)
    }

    fn place(&self, bucket: u32) -> Option<&Place> {
        let places = &self.footer.places;
        let guess = places.get(bucket as usize).filter(|place| place.bucket == bucket);
        guess.or_else(|| {
            Some(&places[places.binary_search_by_key(&bucket, |place| place.bucket).ok()?])
        })
    }

    fn read(&self, at: u64, into: &mut [u8], check: u32) -> Result<(), NestError> {
        self.file.read_exact_at(into, at)?;
        accept_if_valid(crc32fast::hash(into) == check).then_some(()).ok_or_else(damaged)
    }

    /// It is empty if the segment has nothing in that bucket.
    pub fn turn_to(&self, bucket: u32, page: &mut Page) -> Result<(), NestError> {
        page.slots = 0;
        let Some(place) = self.place(bucket) else { return Ok(()) };
        let length = place.slots as usize * (FEATURE_DIMENSIONS + 4);
        page.bytes.resize(page.bytes.len().max(length), 0);
        self.read(place.points, &mut page.bytes[..length], place.checks[0])?;
        (page.slots, page.lists) = (place.slots as usize, place.lists);
        Ok(())
    }

    pub fn filter(&self, bucket: u32) -> Result<Option<CountingBloomFilter>, NestError> {
        let Some(place) = self.place(bucket) else { return Ok(None) };
        let mut filter = CountingBloomFilter::for_items(place.files as usize);
        self.read(
            place.points + u64::from(place.slots) * (FEATURE_DIMENSIONS + 4) as u64,
            &mut filter.0,
            place.checks[1],
        )?;
        Ok(Some(filter))
    }

    fn bytes(&self, range: List) -> Result<Vec<u8>, NestError> {
        let mut bytes = vec![0; range.end.checked_sub(range.start).ok_or_else(damaged)? as usize];
        self.file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }

    fn dir(&self, number: u32) -> Result<Vec<u8>, NestError> {
        let ends =
            self.footer.dirs.get(number as usize..number as usize + 2).ok_or_else(damaged)?;
        self.bytes(ends[0]..ends[1])
    }

    /// Shows the path and the fingerprint of each file in a list, until `each` breaks.
    pub fn files_at(
        &self,
        point: &FeatureVector,
        mut list: List,
        mut each: impl FnMut(&[u8], u64) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, NestError> {
        while !list.is_empty() {
            let bytes = self.bytes(list.start..list.end.min(list.start + STRETCH))?;
            let mut rest = &bytes[..];
            while let Some(member) = Member::take(&mut rest) {
                let mut path = self.dir(member.dir)?;
                let print = member.complete(point, &mut path)?;
                if each(&path, print).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            list.start +=
                Some(bytes.len() - rest.len()).filter(|&read| read > 0).ok_or_else(damaged)? as u64;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// For going through whole pages.
    pub fn reader(&self) -> Result<Reader<'_>, NestError> {
        let all = self.footer.dirs.first().zip(self.footer.dirs.last()).ok_or_else(damaged)?;
        Ok(Reader { segment: self, dirs: self.bytes(*all.0..*all.1)?, page: Page::default() })
    }
}

pub struct Reader<'a> {
    segment: &'a Segment,
    dirs: Vec<u8>,
    page: Page,
}

impl Reader<'_> {
    fn dir(&self, number: u32) -> Option<&[u8]> {
        let starts = &self.segment.footer.dirs;
        let offset = |at: usize| Some((starts.get(at)? - starts[0]) as usize);
        self.dirs.get(offset(number as usize)?..offset(number as usize + 1)?)
    }

    /// Shows the point, the path and the fingerprint of each file in a bucket.
    pub fn each(
        &mut self,
        bucket: u32,
        mut each: impl FnMut(&FeatureVector, &[u8], u64),
    ) -> Result<(), NestError> {
        let Some(place) = self.segment.place(bucket) else { return Ok(()) };
        self.segment.turn_to(bucket, &mut self.page)?;
        let (lists, mut path) = (self.segment.bytes(place.lists..place.points)?, Vec::new());
        for (slot, point) in self.page.points().iter().enumerate() {
            let List { start, end } = self.page.list(slot);
            let mut rest = lists
                .get((start - place.lists) as usize..(end - place.lists) as usize)
                .ok_or_else(damaged)?;
            while !rest.is_empty() {
                let member = Member::take(&mut rest).ok_or_else(damaged)?;
                path.clear();
                path.extend(self.dir(member.dir).ok_or_else(damaged)?);
                let print = member.complete(point, &mut path)?;
                each(point, &path, print);
            }
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Member<'a> {
    dir: u32,
    /// The start of its fingerprint.
    check: [u8; 2],
    name: &'a [u8],
}

impl<'a> Member<'a> {
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (member, rest) = postcard::take_from_bytes(bytes).ok()?;
        *bytes = rest;
        Some(member)
    }

    /// Adds its name to the path of its directory, and returns its fingerprint.
    fn complete(&self, point: &FeatureVector, dir: &mut Vec<u8>) -> Result<u64, NestError> {
        dir.extend(self.name);
        Some(file_fingerprint(point, dir))
            .filter(|print| accept_if_valid(print.to_le_bytes()[..2] == self.check))
            .ok_or_else(damaged)
    }
}

/// Its directory with the slash, and its name.
fn split(at: &[u8]) -> (&[u8], &[u8]) {
    at.split_at(path::name_offset(at))
}
