//! The table and the segments as one set of files.
//!
//! Removals and the table are not stored. The catalog is the record of what there is, and after a
//! restart the segments are brought into line with it.

use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};
use itertools::Itertools;

use super::counting_bloom::CountingBloomFilter;
use super::segment::{self, Segment, Source};
use super::table::CuckooTable;
use super::{HashModel, HashingMethod, NestError, file_fingerprint};
use crate::base::envelope::{self, StoredError};
use crate::query::FeatureVector;

/// The most files in the table.
const TABLE: usize = 32_768;
/// The most removed files that a segment keeps, and the most bytes of its filters that are cached.
const MOST_GONE: usize = 100_000;
const HOT_BYTES: usize = 4 << 20;
/// While many files come at once, so many segments of one size may wait to be merged.
const MOST_SEGMENTS: usize = 32;

pub struct LiveSegment {
    pub segment: Segment,
    pub gone: HashSet<u64>,
    /// The filters of the pages from which files have lately gone.
    hot: HashMap<u32, Option<CountingBloomFilter>>,
    hot_bytes: usize,
}

pub struct NestIndex {
    dir: PathBuf,
    pub model: HashModel,
    pub(super) table: CuckooTable,
    /// Of the files in the table, which are the most likely to change again.
    table_filter: CountingBloomFilter,
    pub(super) segments: Vec<LiveSegment>,
    pub max_table_files: usize,
    files: usize,
    /// The files that have come since the first were all in, and the sum of their gaps.
    arrivals: (usize, f64),
}

fn new_table(model: &HashModel) -> CuckooTable {
    let depths = match model.hashing {
        HashingMethod::Learned => 64..=1024,
        HashingMethod::Paper => 1..=1,
    };
    CuckooTable::new(model.functions.clone(), depths)
}

impl LiveSegment {
    fn new(segment: Segment) -> Self {
        Self { segment, gone: HashSet::default(), hot: HashMap::default(), hot_bytes: 0 }
    }

    fn may_hold(&mut self, places: &[u32], print: u64) -> Result<bool, NestError> {
        for &bucket in places {
            if !self.hot.contains_key(&bucket) {
                if self.hot_bytes > HOT_BYTES {
                    (self.hot, self.hot_bytes) = Default::default();
                }
                let filter = self.segment.filter(bucket)?;
                self.hot_bytes += 64 + filter.as_ref().map_or(0, |filter| filter.0.len());
                self.hot.insert(bucket, filter);
            }
            if self.hot[&bucket].as_ref().is_some_and(|filter| filter.may_contain(print)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl NestIndex {
    fn new(dir: &Path, model: HashModel, segments: Vec<Segment>) -> Self {
        let (table, recent, tiers) = (
            new_table(&model),
            CountingBloomFilter::for_items(TABLE),
            segments.into_iter().map(LiveSegment::new).collect(),
        );
        Self {
            dir: dir.into(),
            model,
            table,
            table_filter: recent,
            segments: tiers,
            max_table_files: TABLE,
            files: 0,
            arrivals: (0, 0.0),
        }
    }

    /// An empty one, in place of whatever is in `dir`.
    pub fn create(dir: &Path, model: HashModel) -> Result<Self, NestError> {
        let _absent_at_first = std::fs::remove_dir_all(dir);
        std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o700)
            .create(dir)?;
        envelope::save(dir, &model).map_err(|error| NestError(error.to_string()))?;
        Ok(Self::new(dir, model, Vec::new()))
    }

    /// `None` if there is none to use. A damaged segment is deleted.
    pub fn open(dir: &Path) -> Result<Option<IndexReconciler>, StoredError> {
        let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
        let files = entries
            .map(|entry| entry.path())
            .filter(|file| file.extension().is_some())
            .collect_vec();
        files.iter().try_for_each(|file| Segment::check_version(file))?;
        let model: HashModel = match envelope::load(dir) {
            Ok(Some(model)) => model,
            Err(newer @ StoredError::Newer { .. }) => return Err(newer),
            _ => return Ok(None),
        };
        let (mut segments, mut prints) = (Vec::new(), Vec::new());
        for file in files {
            let before = prints.len();
            let read = Segment::open(&file, model.id).and_then(|segment| {
                prints.reserve_exact(segment.files);
                let mut reader = segment.reader()?;
                segment
                    .buckets()
                    .try_for_each(|bucket| reader.each(bucket, |_, _, print| prints.push(print)))?;
                Ok(segment)
            });
            match read {
                Ok(segment) => segments.push(segment),
                Err(reason) => {
                    if file.extension().is_some_and(|it| it == "segment") {
                        tracing::warn!(
                            "part of the similarity index is being rebuilt, in {file:?}: {reason}"
                        );
                    }
                    prints.truncate(before);
                    let _ = std::fs::remove_file(file);
                }
            }
        }
        segments.sort_by_key(|segment| std::cmp::Reverse(segment.files));
        prints.sort_unstable();
        // A file that went and came back, or a merge that was cut short, has left some twice.
        let twice =
            prints.array_windows().filter(|[a, b]| a == b).map(|[print, _]| (*print, false));
        let (twice, mut index) = (twice.collect(), Self::new(dir, model, segments));
        prints.dedup();
        let reconciling =
            |index| IndexReconciler { index, is_wanted: vec![false; prints.len()], prints };
        Ok(index.set_aside(twice).ok().map(|()| reconciling(index)))
    }

    /// Notes these files as gone: wherever they are or, for those marked `false`, after the first.
    fn set_aside(&mut self, mut prints: HashMap<u64, bool>) -> Result<(), NestError> {
        let count = if prints.is_empty() { 0 } else { self.segments.len() };
        for LiveSegment { segment, gone, .. } in &mut self.segments[..count] {
            let (mut reader, mut note) =
                (segment.reader()?, |_: &FeatureVector, _: &[u8], print| {
                    let is_gone =
                        prints.get_mut(&print).is_some_and(|it| std::mem::replace(it, true));
                    gone.extend(is_gone.then_some(print));
                });
            segment.buckets().try_for_each(|bucket| reader.each(bucket, &mut note))?;
        }
        Ok(())
    }

    /// The file must not be there already.
    pub fn insert(&mut self, point: FeatureVector, path: &[u8]) -> Result<(), NestError> {
        let mut gap = (self.table.file_count < self.max_table_files)
            .then(|| self.table.insert(point, path))
            .flatten();
        if gap.is_none() {
            self.flush()?;
            gap = self.table.insert(point, path);
        }
        let gap = gap.ok_or(NestError("an empty table has no room".into()))?;
        self.table_filter.update_count(file_fingerprint(&point, path), 1);
        (self.files, self.arrivals) =
            (self.files + 1, (self.arrivals.0 + 1, self.arrivals.1 + f64::from(gap)));
        Ok(())
    }

    /// No page is read. The filters say which segments may have the file, and each of those notes it.
    pub fn remove(&mut self, point: &FeatureVector, path: &[u8]) -> Result<(), NestError> {
        let (functions, print) = (&self.model.functions, file_fingerprint(point, path));
        let places = functions.candidate_buckets(&functions.home_buckets(point).0);
        self.files = self.files.saturating_sub(1);
        if self.table_filter.may_contain(print) && self.table.remove(&places, point, path) {
            self.table_filter.update_count(print, -1);
            return Ok(());
        }
        for tier in &mut self.segments {
            if tier.may_hold(&places, print)? {
                tier.gone.insert(print);
            }
        }
        let crowded = self
            .segments
            .iter()
            .position(|it| it.gone.len() > MOST_GONE.max(it.segment.files / 16));
        crowded.map_or(Ok(()), |from| self.merge(from))
    }

    fn write(&self, sources: &mut [Source<'_>]) -> Result<LiveSegment, NestError> {
        let path = self.dir.join(format!("{:016x}.segment", rand::random::<u64>()));
        segment::write(&path, self.model.id, self.model.functions.bucket_count(), sources)
            .map(LiveSegment::new)
    }

    pub fn flush(&mut self) -> Result<(), NestError> {
        if self.table.file_count > 0 {
            self.segments.push(self.write(&mut [Source::Table(&self.table)])?);
            (self.table, self.table_filter) =
                (new_table(&self.model), CountingBloomFilter::for_items(TABLE));
        }
        let from = self.segments.len().saturating_sub(MOST_SEGMENTS);
        let sizes = self.segments[from..].iter().map(|tier| tier.segment.files).collect_vec();
        let is_level = sizes.len() == MOST_SEGMENTS && 2 * sizes[0] < sizes.iter().sum();
        if is_level { self.merge(from) } else { Ok(()) }
    }

    /// Makes one segment of those from this position on. A crash may leave both it and them.
    fn merge(&mut self, from: usize) -> Result<(), NestError> {
        let source = |at: usize| {
            Ok(Source::Segment(self.segments[at].segment.reader()?.into(), &self.segments[at].gone))
        };
        let merged = self.write(
            &mut (from..self.segments.len()).map(source).collect::<Result<Vec<_>, NestError>>()?,
        )?;
        self.segments
            .splice(from.., [merged])
            .try_for_each(|old| Ok(std::fs::remove_file(old.segment.path)?))
    }

    /// Leaves each segment over four times as large as all after it, and with few files gone.
    pub fn compact(&mut self) -> Result<(), NestError> {
        let is_due = |&at: &usize| {
            let (LiveSegment { segment, gone, .. }, later) =
                (&self.segments[at], &self.segments[at + 1..]);
            gone.len() > segment.files / 4
                || !later.is_empty()
                    && segment.files <= 4 * later.iter().map(|it| it.segment.files).sum::<usize>()
        };
        (0..self.segments.len()).find(is_due).map_or(Ok(()), |from| self.merge(from))
    }

    /// To be called once the files that there were to begin with are all in.
    pub fn finish_loading(&mut self) -> Result<(), NestError> {
        self.arrivals = (0, 0.0);
        self.flush().and_then(|()| self.compact())
    }

    /// Whether the hash functions no longer suit the files: by their number, or their kind.
    pub fn has_drifted(&self) -> bool {
        let (HashModel { file_count: files, mean_distance: gap, hashing, .. }, (arrivals, gaps)) =
            (&self.model, self.arrivals);
        let is_strange = arrivals > files / 4 + 1000 && gaps / arrivals as f64 > 1.5 * gap;
        *hashing == HashingMethod::Learned
            && (is_strange || self.files > 2 * files + 2000 || 4 * self.files + 2000 < *files)
    }
}

/// An index as it was stored, which is to be shown every file that there is now.
pub struct IndexReconciler {
    index: NestIndex,
    /// Of the stored files, in order.
    prints: Vec<u64>,
    is_wanted: Vec<bool>,
}

impl IndexReconciler {
    pub fn hashing(&self) -> HashingMethod {
        self.index.model.hashing
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn into_unreconciled(self) -> NestIndex {
        self.index
    }

    pub fn keep_file(&mut self, point: FeatureVector, path: &[u8]) -> Result<(), NestError> {
        let print = file_fingerprint(&point, path);
        let at = self.prints.partition_point(|&held| held < print);
        if self.prints.get(at) != Some(&print) {
            return self.index.insert(point, path);
        }
        (self.is_wanted[at], self.index.files) = (true, self.index.files + 1);
        Ok(())
    }

    /// Takes out the stored files that were not shown.
    pub fn finish(self) -> Result<NestIndex, NestError> {
        let Self { mut index, prints, is_wanted } = self;
        let unwanted = prints.into_iter().zip(is_wanted).filter(|(_, is_wanted)| !is_wanted);
        index.set_aside(unwanted.map(|(print, _)| (print, true)).collect())?;
        index.finish_loading().map(|()| index)
    }
}
