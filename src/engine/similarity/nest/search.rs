//! Queries over all tiers of an index.

use std::ops::ControlFlow;

use super::distance::{TopK, for_each_within_bound};
use super::segment::{List, Page};
use super::{NestError, NestIndex};
use crate::query::{FeatureVector, MaskedFeatures};

#[derive(Clone, Copy)]
pub enum SearchEffort {
    /// The query's own buckets, and so many of the next best.
    Probes(usize),
    AllBuckets,
}

enum Slot {
    /// The bucket, and the position in it.
    Table(u32, usize),
    /// The position of the tier.
    Segment(usize, Box<(FeatureVector, List)>),
}

impl NestIndex {
    /// What gives nineteen in twenty of the nearest. It stops growing where the cells start to.
    pub fn default_effort(&self) -> SearchEffort {
        SearchEffort::Probes(32 + self.model.functions.bucket_count().min(1 << 13) as usize / 128)
    }

    /// The nearest slots with their gaps, and whether it looked in every bucket.
    fn nearest(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        points: usize,
    ) -> Result<(Vec<(u32, Slot)>, bool), NestError> {
        let (functions, mut best, mut page) =
            (&self.model.functions, TopK::new(points), Page::default());
        let buckets = match effort {
            SearchEffort::Probes(further) => functions.buckets_to_probe(query, further),
            SearchEffort::AllBuckets => (0..functions.bucket_count()).collect(),
        };
        for &bucket in &buckets {
            for_each_within_bound(query, self.table.bucket(bucket).0, best.bound, |at, gap| {
                best.offer(gap, Slot::Table(bucket, at))
            });
            for (tier, held) in self.segments.iter().enumerate() {
                held.segment.turn_to(bucket, &mut page)?;
                let slot =
                    |at: usize| Slot::Segment(tier, (page.points()[at], page.list(at)).into());
                for_each_within_bound(query, page.points(), best.bound, |at, gap| {
                    best.offer(gap, slot(at))
                });
            }
        }
        Ok((best.into_sorted(), buckets.len() == functions.bucket_count() as usize))
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn distinct_point_distances(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        points: usize,
    ) -> Result<Vec<u32>, NestError> {
        // One point may have a slot in each tier.
        let point = |(_, slot): &(u32, Slot)| match slot {
            Slot::Table(bucket, at) => self.table.bucket(*bucket).0[*at],
            Slot::Segment(_, slot) => slot.0,
        };
        let slots = self.nearest(query, effort, 2 * points)?.0.into_iter();
        Ok(itertools::Itertools::unique_by(slots, point).take(points).map(|(gap, _)| gap).collect())
    }

    /// Shows the files at the so many nearest points, the nearest first and with their gaps, until
    /// `each` breaks. Says whether it looked in every bucket.
    pub fn search(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        points: usize,
        mut each: impl FnMut(u32, &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, NestError> {
        let (slots, is_whole) = self.nearest(query, effort, points)?;
        for (gap, slot) in slots {
            let flow = match slot {
                Slot::Table(bucket, at) => {
                    self.table.bucket(bucket).1[at].iter().try_for_each(|path| each(gap, path))
                }
                Slot::Segment(tier, slot) => {
                    let (tier, (point, list)) = (&self.segments[tier], *slot);
                    let show = |path: &[u8], print| {
                        if tier.gone.contains(&print) {
                            ControlFlow::Continue(())
                        } else {
                            each(gap, path)
                        }
                    };
                    tier.segment.files_at(&point, list, show)?
                }
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(is_whole)
    }
}
