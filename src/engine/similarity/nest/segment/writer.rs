//! Writes a segment, from the table or from other segments.

use std::fs::OpenOptions;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128;

use super::{Footer, Member, Place, Reader, Segment, split};
use crate::base::envelope;
use crate::engine::similarity::nest::counting_bloom::CountingBloomFilter;
use crate::engine::similarity::nest::table::CuckooTable;
use crate::engine::similarity::nest::{NestError, file_fingerprint, point_as_bytes};
use crate::query::FeatureVector;

pub enum Source<'a> {
    Table(&'a CuckooTable),
    /// With the fingerprints of the files that have gone from it.
    Segment(Box<Reader<'a>>, &'a HashSet<u64>),
}

impl Source<'_> {
    fn each(
        &mut self,
        bucket: u32,
        mut each: impl FnMut(&FeatureVector, &[u8], u64),
    ) -> Result<(), NestError> {
        match self {
            Self::Table(table) => {
                let (points, paths) = table.bucket(bucket);
                for (point, paths) in points.iter().zip(paths) {
                    paths.iter().for_each(|path| each(point, path, file_fingerprint(point, path)));
                }
                Ok(())
            }
            Self::Segment(reader, gone) => reader.each(bucket, |point, path, print| {
                if !gone.contains(&print) {
                    each(point, path, print);
                }
            }),
        }
    }
}

/// It is not synced: a segment that a crash has damaged is noticed, and the catalog has it all.
pub fn write(
    path: &Path,
    model: u64,
    buckets: u32,
    sources: &mut [Source<'_>],
) -> Result<Segment, NestError> {
    let draft = path.with_extension("new");
    let file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let (mut out, mut at) = (BufWriter::with_capacity(256 << 10, file), 0);
    let mut put = |bytes: &[u8]| out.write_all(bytes).map(|()| (at += bytes.len() as u64, at).1);
    let (mut numbers, mut dirs, mut starts) =
        (HashMap::<u128, u32>::default(), Vec::new(), vec![0]);
    let (mut places, mut lists) = (Vec::new(), 0);
    for bucket in 0..buckets {
        let (mut slots, mut prints) = (
            indexmap::IndexMap::<FeatureVector, Vec<u8>, foldhash::fast::RandomState>::default(),
            Vec::new(),
        );
        for source in sources.iter_mut() {
            source.each(bucket, |point, path, print| {
                let (dir, name) = split(path);
                let dir = *numbers.entry(xxh3_128(dir)).or_insert_with(|| {
                    dirs.extend(dir);
                    starts.push(dirs.len() as u64);
                    starts.len() as u32 - 2
                });
                let [a, b, ..] = print.to_le_bytes();
                let list = slots.entry(*point).or_default();
                *list =
                    postcard::to_extend(&Member { dir, check: [a, b], name }, std::mem::take(list))
                        .expect("it is plain data");
                prints.push(print);
            })?;
        }
        if slots.is_empty() {
            continue;
        }
        let (mut head, mut points) =
            (slots.keys().map(point_as_bytes).collect_vec().concat(), lists);
        for list in slots.values() {
            points = put(list)?;
            head.extend(((points - lists) as u32).to_le_bytes());
        }
        let mut filter = CountingBloomFilter::for_items(prints.len());
        prints.iter().for_each(|&print| filter.update_count(print, 1));
        let checks = [&head, &filter.0].map(|bytes| crc32fast::hash(bytes));
        places.push(Place {
            bucket,
            slots: slots.len() as u32,
            files: prints.len() as u32,
            lists,
            points,
            checks,
        });
        lists = put(&head).and_then(|_| put(&filter.0))?;
    }
    let footer = envelope::seal(&Footer {
        model,
        places,
        dirs: starts.into_iter().map(|start| lists + start).collect(),
    });
    [&dirs, &footer, &(footer.len() as u64).to_le_bytes()[..]]
        .into_iter()
        .try_for_each(|bytes| put(bytes).map(drop))?;
    out.flush()?;
    std::fs::rename(draft, path)?;
    Segment::open(path, model)
}
