//! The estimate as it stands, and showing it to whoever asked.

use std::time::Instant;

use foldhash::HashSet;

use super::estimator::Outstanding;
use super::rows::{self, Focus};
use super::{NEWS_EVERY, Sampler};
use crate::engine::walk::FileTree;
use crate::query::{Partial, QueryError, imprecise_groups};

/// An answer with more than this in it is not worth showing while it grows.
const MAX_NEWS: usize = 8 << 20;

impl<T: FileTree> Sampler<'_, '_, T> {
    /// All that was fetched, and a guess at the rest.
    pub(super) fn snapshot(&self) -> Result<Partial, QueryError> {
        let (plan, foresight) = (&self.scout.survey.plan, self.scout.foresight.as_deref());
        let mut partial = self.scout.collectors.snapshot()?;
        partial.exact = false;
        let left = self.stock.unlisted + self.stock.waiting as f64 / 2.0;
        let done = self.ledger.entries().0 - self.pool.len as f64 / 2.0;
        let all = self.stock.listed - self.stock.waiting as f64 / 2.0 + left;
        (partial.cost.work_done, partial.cost.work_expected) = (done as u64, all.max(done) as u64);
        if plan.grouping.is_none() {
            return Ok(partial);
        }

        let leads = self.frontier.leads.iter().map(|lead| &lead.place);
        let unread = || leads.clone().chain(&self.in_flight).map(|place| &**place);
        // A directory that met the limit on attributes was read in part.
        let is_torn = self.scout.survey.has_hit_stat_limit();
        let has_dirs = is_torn || unread().next().is_some();
        let files = self.stock.waiting.max(self.pool.len);
        let depth = plan.directory_depth().filter(|_| !is_torn);
        let open_rows = depth.map(|depth| rows::holding(unread(), depth));
        open_rows.iter().flatten().for_each(|key| _ = partial.groups.find_or_insert(key));
        let hides_groups = match depth {
            Some(depth) => unread().any(|place| place.depth < depth),
            // Its own groups that it has not met will be in no answer.
            _ if plan.groups_by_node() => false,
            _ => has_dirs || files > 0 && foresight.is_none(),
        };
        // A round that was cut off may have left any row beneath where it began half read.
        let shallow =
            self.in_flight.iter().filter(|place| depth.is_some_and(|depth| place.depth < depth));
        let torn_beneath: HashSet<Vec<u8>> = shallow.map(|place| rows::path_of(place)).collect();
        let outstanding = Outstanding {
            has_dirs: &|key| {
                open_rows.as_ref().map_or(has_dirs, |rows| {
                    rows.contains(key) || rows::lies_within(key, &torn_beneath)
                })
            },
            has_dirs_at_all: has_dirs,
            hides_groups,
            files,
        };
        self.ledger.guess(&mut partial.groups, plan, foresight, outstanding);
        Ok(partial)
    }

    /// Between rounds. With an error to reach, the caller judges each estimate. Says whether to go on.
    pub(super) fn review(&mut self) -> Result<bool, QueryError> {
        let plan = self.scout.survey.plan.clone();
        if plan.budget.error.is_none() || plan.grouping.is_none() {
            return self.send_news();
        }
        let partial = self.snapshot()?;
        if let Some(depth) = plan.directory_depth() {
            self.focus =
                Focus { depth, loose: imprecise_groups(&partial, &plan)?.into_iter().collect() };
        }
        Ok(self.show(partial))
    }

    /// Shows the estimate now and then, if someone is watching.
    pub(super) fn send_news(&mut self) -> Result<bool, QueryError> {
        let (plan, began) = (&self.scout.survey.plan, Instant::now());
        let is_due =
            plan.budget.wants_progress && !plan.has_error_target() && began >= self.next_news;
        if !is_due || self.scout.collectors.memory_bytes() > MAX_NEWS {
            return Ok(true);
        }
        let goes_on = self.show(self.snapshot()?);
        self.next_news = Instant::now() + NEWS_EVERY.max(50 * began.elapsed());
        Ok(goes_on)
    }

    fn show(&mut self, mut partial: Partial) -> bool {
        partial.cost.merge(self.scout.survey.cost());
        (self.control.review_estimate)(partial)
    }
}
