//! Reads chosen directories whole, in parallel, and keeps the exact total of all that it read.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::moments::Amounts;
use crate::query::{Charge, Collector, Partial, Plan, QueryError, Rows};
use crate::tree::{Control, Crew, Hand, Job, Place, Progress, Reader, Survey, Tree};

/// What one directory holds, not counting its subdirectories' contents.
#[derive(Default)]
pub struct Reading {
    pub amounts: Amounts,
    /// In order of their names, so that a seed picks the same ones on every run.
    pub subdirs: Vec<Arc<Place>>,
}

pub struct Census<'a, 'c, T: Tree> {
    job: Arc<ReadWhole<T>>,
    crew: Crew<ReadWhole<T>>,
    control: &'a mut Control<'c>,
    seen: Partial,
}

impl<'a, 'c, T: Tree> Census<'a, 'c, T> {
    pub fn new(survey: &Arc<Survey<T>>, control: &'a mut Control<'c>) -> Self {
        let job = Arc::new(ReadWhole { survey: survey.clone(), done: Mutex::default() });
        Self { crew: Crew::new(job.clone()), job, control, seen: Partial::new(&survey.plan) }
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.job.survey.plan.clone()
    }

    pub fn starts(&self) -> Vec<Arc<Place>> {
        self.job.survey.starts.iter().map(Place::of).collect()
    }

    /// Each node draws from a stream of its own, so that their samples are independent.
    pub fn rng(&self) -> Xoshiro256PlusPlus {
        let survey = &self.job.survey;
        let mut seed = blake3::Hasher::new();
        seed.update(&survey.plan.budget.sampling.seed.to_le_bytes()).update(survey.node.as_bytes());
        Xoshiro256PlusPlus::from_seed(seed.finalize().into())
    }

    /// Reads each of `places`. `None` if the query was stopped first.
    pub fn read(&mut self, places: Vec<Arc<Place>>) -> Result<Option<Vec<Reading>>, QueryError> {
        let mut readings: Vec<Reading> = places.iter().map(|_| Reading::default()).collect();
        self.crew.push(places.into_iter().enumerate().rev())?;
        loop {
            let is_finished = self.crew.wait(self.control.deadline);
            let done = std::mem::take(&mut *self.job.done.lock());
            for Done { position, partial, rows, subdirs } in done {
                readings[position] = Reading {
                    amounts: Amounts::of(&partial.groups, &mut self.seen.groups),
                    subdirs,
                };
                self.seen.merge(partial, &self.job.survey.plan)?;
                if !rows.is_empty() {
                    (self.control.emit)(rows);
                }
            }
            if is_finished {
                return Ok(Some(readings));
            } else if self.control.must_stop() {
                return Ok(None);
            }
        }
    }

    /// The exact total of all that was read. Groups are where [`Amounts`] says.
    pub fn finish(self) -> Result<Partial, QueryError> {
        let mut seen = self.seen;
        seen.merge(self.job.survey.conclude(self.crew)?, &self.job.survey.plan)?;
        Ok(seen)
    }
}

struct ReadWhole<T> {
    survey: Arc<Survey<T>>,
    done: Mutex<Vec<Done>>,
}

struct Done {
    position: usize,
    partial: Partial,
    rows: Rows,
    subdirs: Vec<Arc<Place>>,
}

impl<T: Tree> Job for ReadWhole<T> {
    type Task = (usize, Arc<Place>);
    type Scratch = (Reader, Collector);

    fn scratch(&self) -> Self::Scratch {
        (Reader::default(), Collector::new(self.survey.plan.clone(), None))
    }

    fn area<'a>(&'a self, (_, place): &'a Self::Task) -> &'a [u8] {
        &place.start.area
    }

    fn work(
        &self,
        (position, place): Self::Task,
        (reader, collector): &mut Self::Scratch,
        hand: &Hand<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.watch);
        if let Some(mut visit) =
            reader.enter(survey, watch, place, None, &mut |row| collector.add(row))
        {
            let mut progress = Progress::More;
            while progress == Progress::More && !hand.is_stopped() {
                progress = reader.read(survey, watch, &visit);
                reader.sift(survey, watch, &visit);
                reader.fetch(survey, watch, &mut visit);
                reader.deliver(survey, &mut |row| collector.add(row));
            }
            reader.leave(survey, &visit, &mut |row| collector.add(row));
        }
        let mut subdirs = std::mem::take(&mut reader.subdirs);
        subdirs.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        self.done.lock().push(Done {
            position,
            partial: collector.take(Charge::InParts),
            rows: std::mem::take(&mut collector.rows),
            subdirs,
        });
    }

    fn most_in_flight(&self) -> usize {
        self.survey.most_in_flight()
    }
}
