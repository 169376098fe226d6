//! The exact answer: every directory that may hold a row, read once, by whichever thread is free.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::reader::{Handle, Visit, may_keep_open};
use super::{Collectors, Control, Crew, Hand, Job, Place, Progress, Reader, Survey, Tree};
use crate::query::{Charge, Collector, Entry, Partial, QueryError, Rows};

/// Streamed rows are handed on once they take this many bytes, and every few milliseconds.
const BATCH: usize = 64 << 10;
/// Past this, the threads wait for the reader of the answer.
const BACKLOG: usize = 4 * BATCH;

pub fn walk<T: Tree>(
    survey: &Arc<Survey<T>>,
    control: &mut Control<'_>,
) -> Result<Partial, QueryError> {
    let plan = &survey.plan;
    let walk = Arc::new(Walk {
        survey: survey.clone(),
        collectors: Collectors::new(plan),
        outbox: Mutex::default(),
        has_room: Condvar::new(),
    });
    let mut crew = Crew::new(walk.clone());
    crew.push(survey.starts.iter().rev().map(|start| Task::Enter(Place::of(start), None)))?;
    let mut rows_left = plan.most_rows_streamed();
    let is_whole = loop {
        let is_finished = crew.wait(control.deadline);
        let mut rows = std::mem::take(&mut *walk.outbox.lock());
        walk.has_room.notify_all();
        rows.truncate(rows_left as usize, plan.outputs.len());
        rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (control.emit)(rows);
        }
        walk.collectors.check()?;
        if is_finished || rows_left == 0 {
            break true;
        } else if control.must_stop() {
            break false;
        }
    };
    let mut partial = survey.conclude(crew)?;
    partial.merge(walk.collectors.take(Charge::Once)?, plan)?;
    if !is_whole {
        partial.cut_short();
    }
    Ok(partial)
}

struct Walk<T> {
    survey: Arc<Survey<T>>,
    collectors: Collectors,
    outbox: Mutex<Rows>,
    has_room: Condvar,
}

enum Task<T: Tree> {
    /// With the parent, if it was kept open.
    Enter(Arc<Place>, Option<Arc<Handle<T>>>),
    ReadOn(Visit<T>),
}

struct Scratch {
    reader: Reader,
    collector: Arc<Mutex<Collector>>,
}

impl<T: Tree> Job for Walk<T> {
    type Task = Task<T>;
    type Scratch = Scratch;

    fn scratch(&self) -> Scratch {
        Scratch { reader: Reader::default(), collector: self.collectors.add() }
    }

    fn area<'a>(&'a self, task: &'a Task<T>) -> &'a [u8] {
        let (Task::Enter(place, _) | Task::ReadOn(Visit { place, .. })) = task;
        &place.start.area
    }

    fn work(&self, task: Task<T>, scratch: &mut Scratch, hand: &Hand<Self>) {
        let Scratch { reader, collector } = scratch;
        let visit = match task {
            Task::Enter(place, parent) => {
                let sink = &mut |row: &Entry<'_>| collector.lock().add(row);
                reader.enter(&self.survey, &hand.watch, place, parent, Some(sink))
            }
            Task::ReadOn(visit) => {
                reader.go_to(&visit.place, &hand.watch);
                Some(visit)
            }
        };
        if let Some(visit) = visit {
            self.read(visit, reader, collector, hand);
        }
        self.post(&mut collector.lock().rows, hand);
    }

    fn most_in_flight(&self) -> usize {
        self.survey.most_in_flight()
    }
}

impl<T: Tree> Walk<T> {
    fn read(
        &self,
        mut visit: Visit<T>,
        reader: &mut Reader,
        collector: &Mutex<Collector>,
        hand: &Hand<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.watch);
        while !hand.is_stopped() {
            let progress = reader.read(survey, watch, &visit);
            // The rest of a large directory goes on the stack beneath this stretch's
            // subdirectories. Other threads can read on, and the stack stays short.
            let yields = progress == Progress::More && may_keep_open();
            let fork = visit.fork().filter(|_| yields);
            let is_forked = fork.is_some();
            if let Some(fork) = fork {
                hand.push([Task::ReadOn(fork)]);
            }
            reader.sift(survey, watch, &visit);
            let parent =
                (!reader.subdirs.is_empty() && may_keep_open()).then(|| visit.handle.clone());
            let enter = |place| Task::Enter(place, parent.clone());
            if !reader.subdirs.is_empty() && (is_forked || !yields) {
                hand.push(reader.subdirs.drain(..).rev().map(enter));
            }
            reader.fetch(survey, watch, &mut visit);
            let mut collector = collector.lock();
            let mut sink = |row: &Entry<'_>| {
                collector.add(row);
                if collector.rows.byte_len() >= BATCH {
                    self.post(&mut collector.rows, hand);
                }
            };
            reader.deliver(survey, &mut sink);
            if progress == Progress::Done {
                return reader.leave(survey, &visit, &mut sink);
            } else if is_forked {
                return;
            } else if yields {
                return hand.push(
                    [Task::ReadOn(visit)].into_iter().chain(reader.subdirs.drain(..).map(enter)),
                );
            }
        }
    }

    fn post(&self, rows: &mut Rows, hand: &Hand<Self>) {
        if rows.is_empty() {
            return;
        }
        let mut outbox = self.outbox.lock();
        while outbox.byte_len() >= BACKLOG {
            if hand.is_stopped() {
                *rows = Rows::default();
                return;
            }
            self.has_room.wait_for(&mut outbox, Duration::from_millis(100));
        }
        let was_short = outbox.byte_len() < BATCH;
        outbox.append(rows);
        if was_short && outbox.byte_len() >= BATCH {
            hand.wake_supervisor();
        }
    }
}
