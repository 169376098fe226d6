//! Queries over all tiers of an index.

use std::ops::ControlFlow;

use super::distance::{Best, each_gap};
use super::segment::{List, Page};
use super::{Damaged, Index};
use crate::query::{Likeness, Point};

#[derive(Clone, Copy)]
pub enum Effort {
    /// The query's own buckets, and so many of the next best.
    Probes(usize),
    Everything,
}

enum Slot {
    /// The bucket, and the position in it.
    Table(u32, usize),
    /// The position of the tier.
    Segment(usize, Box<(Point, List)>),
}

impl Index {
    /// What gives nineteen in twenty of the nearest. It stops growing where the cells start to.
    pub fn usual_effort(&self) -> Effort {
        Effort::Probes(32 + self.model.functions.buckets().min(1 << 13) as usize / 128)
    }

    /// The nearest slots with their gaps, and whether it looked in every bucket.
    fn nearest(
        &self,
        query: &Likeness,
        effort: Effort,
        points: usize,
    ) -> Result<(Vec<(u32, Slot)>, bool), Damaged> {
        let (functions, mut best, mut page) =
            (&self.model.functions, Best::new(points), Page::default());
        let buckets = match effort {
            Effort::Probes(further) => functions.probes(query, further),
            Effort::Everything => (0..functions.buckets()).collect(),
        };
        for &bucket in &buckets {
            each_gap(query, self.table.bucket(bucket).0, best.bound, |at, gap| {
                best.offer(gap, Slot::Table(bucket, at))
            });
            for (tier, held) in self.tiers.iter().enumerate() {
                held.segment.turn_to(bucket, &mut page)?;
                let slot =
                    |at: usize| Slot::Segment(tier, (page.points()[at], page.list(at)).into());
                each_gap(query, page.points(), best.bound, |at, gap| best.offer(gap, slot(at)));
            }
        }
        Ok((best.into_sorted(), buckets.len() == functions.buckets() as usize))
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn gaps(
        &self,
        query: &Likeness,
        effort: Effort,
        points: usize,
    ) -> Result<Vec<u32>, Damaged> {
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
        query: &Likeness,
        effort: Effort,
        points: usize,
        mut each: impl FnMut(u32, &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Damaged> {
        let (slots, is_whole) = self.nearest(query, effort, points)?;
        for (gap, slot) in slots {
            let flow = match slot {
                Slot::Table(bucket, at) => {
                    self.table.bucket(bucket).1[at].iter().try_for_each(|path| each(gap, path))
                }
                Slot::Segment(tier, slot) => {
                    let (tier, (point, list)) = (&self.tiers[tier], *slot);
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
