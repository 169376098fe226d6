//! Reads chosen directories whole, in parallel, and keeps the exact total of all that it read.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;

use super::interest::Interest;
use super::moments::{Amounts, Estimate};
use super::top_k::Scores;
use crate::engine::walk::{
    DirLocation, DirReader, FileTree, PoolJob, PoolThread, ReadDirStatus, ThreadCollectors,
    ThreadPool, WalkContext, WalkControl,
};
use crate::query::{
    Collector, Entry, EntryKind, Groups, HardLinkCharging, PackedRows, Partial, Plan, QueryError,
};

/// What one directory holds, not counting its subdirectories' contents.
#[derive(Default)]
pub struct Reading {
    pub amounts: Amounts,
    /// In order of their names, so that a seed picks the same ones on every run.
    pub subdirs: Vec<Arc<DirLocation>>,
    /// For a top list: the best scores of its rows.
    pub scores: Vec<f64>,
}

pub struct Census<'a, 'c, T: FileTree> {
    job: Arc<ReadWhole<T>>,
    crew: ThreadPool<ReadWhole<T>>,
    control: &'a mut WalkControl<'c>,
    seen: Partial,
    scores: Scores,
    /// How many more rows a plan that streams can take.
    rows_left: u64,
    is_cut_off: bool,
}

impl<'a, 'c, T: FileTree> Census<'a, 'c, T> {
    pub fn new(survey: &Arc<WalkContext<T>>, control: &'a mut WalkControl<'c>) -> Self {
        let plan = &survey.plan;
        let ranks = plan.grouping.is_none() && !plan.is_streaming() && plan.limit.is_some();
        let interest = ranks.then(|| Interest::of(plan));
        let job = Arc::new(ReadWhole {
            survey: survey.clone(),
            interest,
            exactly: ThreadCollectors::new(plan),
            done: Mutex::default(),
        });
        Self {
            crew: ThreadPool::new(job.clone()),
            job,
            control,
            seen: Partial::new(plan),
            scores: Scores::default(),
            rows_left: plan.max_streamed_rows(),
            is_cut_off: false,
        }
    }

    /// Whether the plan is for a top list.
    pub fn ranks(&self) -> bool {
        self.job.interest.is_some()
    }

    pub fn dirs_left(&self) -> u64 {
        let survey = &self.job.survey;
        survey
            .plan
            .budget
            .max_dirs
            .map_or(u64::MAX, |most| most.saturating_sub(survey.cost().dirs_read))
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.job.survey.plan.clone()
    }

    pub fn starts(&self) -> Vec<Arc<DirLocation>> {
        self.job.survey.starts.iter().map(DirLocation::at_start).collect()
    }

    pub fn rng(&self) -> Xoshiro256PlusPlus {
        super::dice(&self.job.survey)
    }

    /// The tallies of `groups`, in the same terms as those of a reading.
    pub fn amounts(&mut self, groups: &Groups) -> Amounts {
        Amounts::of(groups, &mut self.seen.groups)
    }

    /// Reads each of `places`. `None` if a limit or a stop came first.
    pub fn read(
        &mut self,
        places: Vec<Arc<DirLocation>>,
    ) -> Result<Option<Vec<Reading>>, QueryError> {
        let mut readings: Vec<Reading> = places.iter().map(|_| Reading::default()).collect();
        let files = places.iter().filter(|place| place.start.kind != EntryKind::Dir).count();
        let room = (self.dirs_left() as usize).saturating_add(files);
        // One at a time, the same directory meets a limit on attributes on every run.
        let at_once = if self.plan().budget.max_stats.is_some() { 1 } else { 1024 };
        let mut tasks: Vec<_> = places.iter().cloned().enumerate().collect();
        tasks.sort_by_key(|(_, place)| place.start.kind == EntryKind::Dir);
        tasks.truncate(room);
        for tasks in tasks.chunks(at_once) {
            self.crew.push(tasks.iter().rev().cloned())?;
            while !self.crew.wait(self.control.deadline) && !self.control.must_stop() {}
            let mut done = std::mem::take(&mut *self.job.done.lock());
            done.sort_unstable_by_key(|done| done.position);
            for Done { position, partial, mut rows, subdirs, scores } in done {
                let amounts = Amounts::of(&partial.groups, &mut self.seen.groups);
                readings[position] = Reading { amounts, subdirs, scores };
                self.seen.merge(partial, &self.job.survey.plan)?;
                if self.ranks() {
                    self.scores.note(&places[position], &readings[position]);
                }
                rows.truncate(self.rows_left as usize, self.plan().outputs.len());
                self.rows_left -= rows.len() as u64;
                if !rows.is_empty() {
                    (self.control.emit_rows)(rows);
                }
            }
            if self.control.must_stop()
                || self.job.survey.has_hit_stat_limit()
                || self.rows_left == 0
            {
                self.is_cut_off = true;
                return Ok(None);
            }
        }
        self.is_cut_off |= places.len() > room;
        Ok(Some(readings).filter(|_| !self.is_cut_off))
    }

    /// Shows an estimate, if the plan asks for that, and says whether to go on.
    pub fn review(&mut self, estimate: &Estimate) -> bool {
        let survey = &self.job.survey;
        if !survey.plan.has_error_target() && !survey.plan.budget.wants_progress {
            return true;
        }
        let mut partial = self.seen.clone();
        partial.cost = survey.cost();
        estimate.apply(&mut partial, &survey.plan);
        (self.control.review_estimate)(partial)
    }

    /// All that was read, and what `estimate` says of the rest. A top list is first crawled for.
    pub fn finish(mut self, estimate: Option<&Estimate>) -> Result<Partial, QueryError> {
        let plan = self.plan();
        let is_all = self.rows_left == 0
            || !self.is_cut_off && std::mem::take(&mut self.scores).crawl(&mut self)?;
        let mut seen = self.conclude()?;
        match estimate {
            _ if is_all => {}
            Some(estimate) => estimate.apply(&mut seen, &plan),
            None => seen.mark_stopped_early(),
        }
        Ok(seen)
    }

    /// For when everything was read.
    pub fn finish_exact(mut self) -> Result<Partial, QueryError> {
        if self.plan().sum_once_index().is_some() {
            self.seen = self.job.exactly.take_partial(HardLinkCharging::Once)?;
        }
        self.conclude()
    }

    fn conclude(self) -> Result<Partial, QueryError> {
        let mut seen = self.seen;
        seen.merge(self.job.survey.finish(self.crew)?, &self.job.survey.plan)?;
        Ok(seen)
    }
}

struct ReadWhole<T> {
    survey: Arc<WalkContext<T>>,
    interest: Option<Interest>,
    /// Hard links are charged once here, in case everything comes to be read.
    exactly: ThreadCollectors,
    done: Mutex<Vec<Done>>,
}

struct Done {
    position: usize,
    partial: Partial,
    rows: PackedRows,
    subdirs: Vec<Arc<DirLocation>>,
    scores: Vec<f64>,
}

impl<T: FileTree> PoolJob for ReadWhole<T> {
    type Task = (usize, Arc<DirLocation>);
    type ThreadState = (DirReader, Collector, Option<Arc<Mutex<Collector>>>);

    fn new_thread_state(&self) -> Self::ThreadState {
        let plan = &self.survey.plan;
        (
            DirReader::default(),
            Collector::new(plan.clone(), None),
            plan.sum_once_index().map(|_| self.exactly.add_collector()),
        )
    }

    fn failure_domain<'a>(&'a self, (_, place): &'a Self::Task) -> &'a [u8] {
        &place.start.failure_domain
    }

    fn run_task(
        &self,
        (position, place): Self::Task,
        (reader, collector, exactly): &mut Self::ThreadState,
        hand: &PoolThread<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.heartbeat);
        let mut scores = Vec::new();
        let sink = &mut |row: &Entry<'_>| {
            scores.extend(self.interest.as_ref().map(|interest| interest.score(row)));
            collector.add(row);
            exactly.iter().for_each(|exactly| exactly.lock().add(row));
        };
        if let Some(mut visit) = reader.enter(survey, watch, place, None, Some(sink)) {
            let mut progress = ReadDirStatus::More;
            while progress == ReadDirStatus::More && !hand.is_stopped() {
                progress = reader.read_batch(survey, watch, &visit);
                reader.classify_batch(survey, watch, &visit);
                reader.fetch_attributes(survey, watch, &mut visit);
                reader.emit_rows(survey, sink);
            }
            reader.leave(survey, &visit, sink);
        }
        scores.sort_unstable_by(|a, b| b.total_cmp(a));
        scores.truncate(survey.plan.rows_wanted().unwrap_or(0) as usize);
        let mut subdirs = std::mem::take(&mut reader.subdirs);
        subdirs.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        self.done.lock().push(Done {
            position,
            partial: collector.take_partial(HardLinkCharging::SplitEvenly),
            rows: std::mem::take(&mut collector.rows),
            subdirs,
            scores,
        });
    }

    fn max_io_threads(&self) -> usize {
        self.survey.max_io_threads()
    }
}
