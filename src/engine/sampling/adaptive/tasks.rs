//! The threads' part of a round: listing directories, going on down, and fetching attributes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::RngExt;

use super::frontier::{Hint, Lead, Ticket};
use super::pending_entries::{Errand, Sorted};
use super::rng::{self, Comb};
use super::task_totals::{Sheet, Stage};
use crate::engine::sampling::interest::Interest;
use crate::engine::walk::{
    DirHandle, DirLocation, DirReader, DirVisit, FileTree, PoolJob, PoolThread, ReadDirStatus,
    ThreadCollectors, WalkContext, may_keep_dir_open,
};
use crate::query::{
    AttributeMask, Collector, Entry, EntryKind, InodeAttributes, KnownFromName, PackedRows,
};

/// After this many leads, whole subtrees are read, so that memory stays bounded.
const MAX_LEADS: usize = 150_000;

/// How the directories of one round are read.
#[derive(Clone, Copy)]
pub struct Orders {
    /// A stretch with no more entries to fetch than this is fetched at once. The rest wait.
    pub eager: usize,
    /// Whether each subdirectory's attributes may be fetched as a hint.
    pub takes_hints: bool,
    /// Whether the tickets for subdirectories go back to the supervisor, which has a count to keep.
    pub is_counted: bool,
    /// Whether whole subtrees are being read to the end, so that there is nothing left to steer.
    pub is_finishing: bool,
    pub is_against_clock: bool,
    pub ripeness: f64,
}

pub enum Task<T: FileTree> {
    List(Ticket, Orders, Option<Arc<DirHandle<T>>>),
    /// With the number of the stretch.
    ReadOn(Ticket, Orders, DirVisit<T>, u64),
    Fetch(usize, Errand),
}

/// What was found in one stretch of a directory.
pub struct Listed {
    pub ticket: Ticket,
    pub stretch: u64,
    pub finds: Finds,
    pub waiting: Sorted,
    pub leads: Vec<Lead>,
    pub onward: Vec<Ticket>,
}

pub struct Fetched {
    pub errand: usize,
    pub finds: Finds,
    /// The stratum and the interest of each entry.
    pub lessons: Vec<(usize, f64)>,
}

#[derive(Default)]
pub struct Finds {
    pub sheet: Sheet,
    pub interest: f64,
    pub rows: PackedRows,
}

pub struct Scout<T> {
    pub survey: Arc<WalkContext<T>>,
    pub interest: Interest,
    pub foresight: Option<Vec<KnownFromName>>,
    pub collectors: ThreadCollectors,
    pub listed: Mutex<Vec<Listed>>,
    pub fetched: Mutex<Vec<Fetched>>,
    /// One for each thread, for all that it finds while finishing.
    pub running_sheets: Mutex<Vec<Arc<Mutex<Sheet>>>>,
    leads_made: AtomicUsize,
}

pub struct Scratch<T: FileTree> {
    reader: DirReader,
    collector: Arc<Mutex<Collector>>,
    running_sheet: Arc<Mutex<Sheet>>,
    /// Leads come in runs of siblings, so their parent is kept open.
    parent: Option<(Arc<DirLocation>, Arc<DirHandle<T>>)>,
}

impl<T: FileTree> PoolJob for Scout<T> {
    type Task = Task<T>;
    type ThreadState = Scratch<T>;

    fn new_thread_state(&self) -> Scratch<T> {
        let running_sheet = Arc::<Mutex<Sheet>>::default();
        self.running_sheets.lock().push(running_sheet.clone());
        Scratch {
            reader: DirReader::default(),
            collector: self.collectors.add_collector(),
            running_sheet,
            parent: None,
        }
    }

    fn failure_domain<'a>(&'a self, task: &'a Task<T>) -> &'a [u8] {
        match task {
            Task::List(ticket, ..) | Task::ReadOn(ticket, ..) => {
                &ticket.lead.place.start.failure_domain
            }
            Task::Fetch(_, errand) => &errand.place.start.failure_domain,
        }
    }

    fn run_task(&self, task: Task<T>, scratch: &mut Scratch<T>, hand: &PoolThread<Self>) {
        match task {
            Task::List(ticket, orders, parent) => {
                let (listed, orders) = self.begin(ticket, orders, 0, scratch);
                self.enter(listed, orders, parent, scratch, hand);
            }
            Task::ReadOn(ticket, orders, visit, stretch) => {
                scratch.reader.set_current_dir(&visit.location, &hand.heartbeat);
                let (listed, orders) = self.begin(ticket, orders, stretch, scratch);
                self.read(listed, orders, visit, scratch, hand);
            }
            Task::Fetch(number, errand) => self.fetch(number, &errand, scratch, hand),
        }
    }

    fn max_io_threads(&self) -> usize {
        self.survey.max_io_threads()
    }
}

impl Listed {
    fn new(ticket: Ticket, stretch: u64) -> Self {
        let (finds, waiting, leads, onward) = Default::default();
        Self { ticket, stretch, finds, waiting, leads, onward }
    }

    /// The same on every run, and parents first.
    pub fn order(&self) -> (u32, u64, u64, u64) {
        let lead = &self.ticket.lead;
        (lead.place.depth, lead.parent_id, lead.id, self.stretch)
    }

    fn add<T: FileTree>(
        &mut self,
        scout: &Scout<T>,
        orders: Orders,
        collector: &mut Collector,
        (row, stage): (&Entry<'_>, Stage),
    ) {
        if stage == Stage::Listed {
            self.waiting.push(row.name(), row.kind);
        } else if !orders.is_finishing {
            self.finds.interest += scout.interest.score(row);
        }
        self.finds.sheet.add(collector, scout.foresight.as_deref(), (row, stage), self.ticket.luck);
    }
}

impl<T: FileTree> Scout<T> {
    pub fn new(
        survey: Arc<WalkContext<T>>,
        interest: Interest,
        collectors: ThreadCollectors,
    ) -> Self {
        let (listed, fetched, running_sheets, leads_made) = Default::default();
        let foresight = survey.plan.known_from_names();
        Self {
            survey,
            interest,
            foresight,
            collectors,
            listed,
            fetched,
            running_sheets,
            leads_made,
        }
    }

    fn begin(
        &self,
        ticket: Ticket,
        mut orders: Orders,
        stretch: u64,
        scratch: &Scratch<T>,
    ) -> (Listed, Orders) {
        let mut listed = Listed::new(ticket, stretch);
        if orders.is_finishing || !orders.is_counted && self.leads_made.load(Relaxed) > MAX_LEADS {
            orders = Orders { is_finishing: true, eager: usize::MAX, ..orders };
            (listed.ticket.descents, listed.ticket.rate) = (f64::INFINITY, f64::INFINITY);
            listed.finds.sheet = std::mem::take(&mut scratch.running_sheet.lock());
        }
        (listed, orders)
    }

    fn enter(
        &self,
        mut listed: Listed,
        orders: Orders,
        parent: Option<Arc<DirHandle<T>>>,
        scratch: &mut Scratch<T>,
        hand: &PoolThread<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.heartbeat);
        let (place, is_vetted) = (listed.ticket.lead.place.clone(), listed.ticket.lead.is_vetted);
        let parent = parent.or_else(|| {
            let above = place.parent()?;
            if !scratch.parent.as_ref().is_some_and(|(kept, _)| Arc::ptr_eq(kept, above)) {
                let visit = scratch.reader.reopen(survey, watch, above.clone());
                scratch.parent = visit.ok().map(|visit| (visit.location, visit.handle));
            }
            scratch.parent.as_ref().map(|(_, handle)| handle.clone())
        });
        let Scratch { reader, collector, .. } = scratch;
        let sink: &mut dyn FnMut(&Entry<'_>) =
            &mut |row| listed.add(self, orders, &mut collector.lock(), (row, Stage::Both));
        let sink = (!is_vetted).then_some(sink);
        match reader.enter(survey, watch, place, parent, sink) {
            Some(visit) => self.read(listed, orders, visit, scratch, hand),
            None => self.report(listed, orders, scratch),
        }
    }

    /// Reads one stretch, and leaves the next on the stack.
    fn read(
        &self,
        mut listed: Listed,
        orders: Orders,
        mut visit: DirVisit<T>,
        scratch: &mut Scratch<T>,
        hand: &PoolThread<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.heartbeat);
        let read_on = |listed: &Listed, visit| {
            hand.push([Task::ReadOn(listed.ticket.clone(), orders, visit, listed.stretch + 1)]);
        };
        let Scratch { reader, collector, .. } = scratch;
        let progress = reader.read_batch(survey, watch, &visit);
        // With a cap on attributes, stretches that raced for the last of them would not repeat.
        let may_race = survey.plan.budget.max_stats.is_none();
        let fork = visit.fork().filter(|_| progress == ReadDirStatus::More && may_race);
        let is_forked = fork.map(|fork| read_on(&listed, fork)).is_some();
        listed.finds.sheet.count_entries(reader.listed_count(), listed.ticket.luck);
        reader.classify_batch(survey, watch, &visit);
        if orders.is_finishing {
            let onward = reader.subdirs.drain(..).map(|place| listed.ticket.passed_to(place));
            listed.onward.extend(onward);
        } else if !reader.subdirs.is_empty() {
            let leads = self.vet(&mut listed, orders, &visit, reader, collector, hand);
            let Listed { ticket, stretch, onward, leads: left, .. } = &mut listed;
            // A stretch of a large directory gets a part, as if it were one of eight.
            let part = if progress == ReadDirStatus::More || *stretch > 0 { 0.125 } else { 1.0 };
            let comb = Comb::new(&mut rng::dice(ticket.lead.id, 2 * *stretch + 1));
            for drawn in ticket.descend(leads, part, orders.ripeness, comb) {
                match drawn {
                    Ok(ticket) => onward.push(ticket),
                    Err(lead) => left.push(lead),
                }
            }
            self.leads_made.fetch_add(listed.leads.len(), Relaxed);
        }
        if !orders.is_counted && !listed.onward.is_empty() {
            let parent = may_keep_dir_open().then(|| visit.handle.clone());
            let onward = std::mem::take(&mut listed.onward).into_iter().rev();
            hand.push(onward.map(|ticket| Task::List(ticket, orders, parent.clone())));
        }
        let is_eager = reader.unfetched_count() <= orders.eager;
        if is_eager {
            reader.fetch_attributes(survey, watch, &mut visit);
        }
        let mut collector = collector.lock();
        let mut sink =
            |row: &Entry<'_>, stage| listed.add(self, orders, &mut collector, (row, stage));
        if !is_eager {
            reader.emit_unfetched(survey, &mut |row| sink(row, Stage::Listed));
        }
        reader.emit_rows(survey, &mut |row| sink(row, Stage::Both));
        if progress == ReadDirStatus::Done {
            reader.leave(survey, &visit, &mut |row| sink(row, Stage::Both));
        } else if !is_forked {
            read_on(&listed, visit);
        }
        drop(collector);
        self.report(listed, orders, scratch);
    }

    /// Deals with the subdirectories' own rows, where that can be done from here, and returns those
    /// that are worth reading, with their hints.
    fn vet(
        &self,
        listed: &mut Listed,
        orders: Orders,
        visit: &DirVisit<T>,
        reader: &mut DirReader,
        collector: &Mutex<Collector>,
        hand: &PoolThread<Self>,
    ) -> Vec<Lead> {
        let (survey, selector, start) =
            (&*self.survey, &self.survey.selector, &visit.location.start);
        let mut dice = rng::dice(listed.ticket.lead.id, 2 * listed.stretch);
        let can_vet = selector.all_subqueries_mask() == 0
            && (start.are_all_boundaries_mounts || orders.takes_hints);
        let (unknown, mut leads) = (InodeAttributes::default(), Vec::new());
        for place in std::mem::take(&mut reader.subdirs) {
            let row = reader.entry(survey, (place.name(), EntryKind::Dir), &unknown);
            let is_row = selector.may_select(&row);
            let is_lead = (is_row && !can_vet) || selector.may_select_below(row.path, row.depth);
            let needs_attributes = is_row && !selector.required_attributes().is_empty();
            let wants_hint = is_lead && listed.ticket.descents.is_finite();
            let is_looked_at = orders.takes_hints
                && match can_vet {
                    true => wants_hint || needs_attributes || !start.are_all_boundaries_mounts,
                    false => wants_hint,
                };
            let mut attributes = None;
            if is_looked_at {
                let fields =
                    selector.required_attributes() | AttributeMask::SIZE | AttributeMask::LINKS;
                attributes = reader.stat_entry(
                    survey,
                    &hand.heartbeat,
                    visit,
                    (place.name(), EntryKind::Dir),
                    fields,
                );
                if attributes.is_none() {
                    continue;
                }
            }
            if is_row && can_vet {
                let known = attributes.as_ref().unwrap_or(&unknown);
                let row = reader.entry(survey, (place.name(), EntryKind::Dir), known);
                if needs_attributes && attributes.is_none() {
                    listed.add(self, orders, &mut collector.lock(), (&row, Stage::Listed));
                } else if selector.selects(&row) {
                    listed.add(self, orders, &mut collector.lock(), (&row, Stage::Both));
                }
            }
            if is_lead {
                let hint =
                    attributes.map_or(Hint::NONE, |dir| Hint::of(&dir, orders.is_against_clock));
                let (id, parent_id) = (dice.random(), listed.ticket.lead.id);
                leads.push(Lead { place, id, parent_id, hint, share: 0.0, is_vetted: can_vet });
            }
        }
        leads
    }

    fn report(&self, mut listed: Listed, orders: Orders, scratch: &Scratch<T>) {
        if orders.is_finishing {
            *scratch.running_sheet.lock() = listed.finds.sheet;
            return;
        } else if self.survey.plan.is_streaming() {
            listed.finds.rows = std::mem::take(&mut scratch.collector.lock().rows);
        }
        self.listed.lock().push(listed);
    }

    fn fetch(
        &self,
        number: usize,
        errand: &Errand,
        scratch: &mut Scratch<T>,
        hand: &PoolThread<Self>,
    ) {
        let (survey, watch) = (&*self.survey, &*hand.heartbeat);
        let Scratch { reader, collector, .. } = scratch;
        let visit = reader.reopen(survey, watch, errand.place.clone());
        let Ok(visit) = visit.inspect_err(|error| survey.report_error_once(&errand.place, error))
        else {
            return;
        };
        let mut fetched = Fetched { errand: number, finds: Finds::default(), lessons: Vec::new() };
        for (name, pick) in errand.picks().take_while(|_| !hand.is_stopped()) {
            let (name, fields) = (name.to_bytes(), survey.selector.required_attributes());
            let Some(attributes) =
                reader.stat_entry(survey, watch, &visit, (name, pick.kind), fields)
            else {
                continue;
            };
            let row = reader.entry(survey, (name, pick.kind), &attributes);
            let is_row = survey.selector.selects(&row);
            if is_row {
                let (sheet, foresight) = (&mut fetched.finds.sheet, self.foresight.as_deref());
                sheet.add(&mut collector.lock(), foresight, (&row, Stage::Fetched), pick.luck);
            }
            fetched
                .lessons
                .push((pick.stratum, if is_row { self.interest.score(&row) } else { 0.0 }));
        }
        fetched.finds.rows = std::mem::take(&mut collector.lock().rows);
        self.fetched.lock().push(fetched);
    }
}
