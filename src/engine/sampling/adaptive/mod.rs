//! The default method: an estimate at any time, and the exact answer if left to run.
//!
//! It works in rounds. In each, every unread directory and every listed entry whose attributes wait
//! has a known chance of being read, by what earlier rounds have shown. The [`estimator`] makes one
//! estimate of the rounds. Nothing is read twice, so in the end nothing is left to guess.

mod estimator;
mod frontier;
mod model;
mod pending_entries;
mod rng;
mod rows;
mod schedule;
mod snapshot;
mod task_totals;
mod tasks;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::interest::Interest;
use crate::engine::walk::{
    DirLocation, FileTree, ThreadCollectors, ThreadPool, WalkContext, WalkControl,
};
use crate::query::{HardLinkCharging, PackedRows, Partial, QueryError};
use estimator::Ledger;
use frontier::{Areas, Frontier, Hint, Lead, Ticket};
use pending_entries::Pool;
use rng::Dice;
use rows::Focus;
use schedule::{Pace, Step, Stock};
use tasks::{Listed, Orders, Scout, Task};

/// Against the clock, it is quicker to fetch this many entries than to come back for a few.
const EAGER: usize = 24;
/// Past this, names stop piling up: directories are sampled, or read whole.
const MAX_POOL: usize = 256 << 20;
/// Under a count, directories are handed out this many at a time.
const WAVE: u64 = 1024;
/// With no limit, whole subtrees are read, at the speed of a plain walk, after this part of the tree.
const STEERED: f64 = 0.04;
const NEWS_EVERY: Duration = Duration::from_millis(150);

pub fn run<T: FileTree>(
    survey: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let mut sampler = Sampler::new(survey, control);
    let is_exact = sampler.run()?;
    let mut partial = if is_exact {
        sampler.scout.collectors.take_partial(HardLinkCharging::Once)?
    } else {
        sampler.snapshot()?
    };
    let Sampler { crew, frontier, pool, areas, .. } = sampler;
    // Freeing millions of names would take a good part of a time limit.
    if frontier.leads.len() + pool.footprint / 256 > 10_000 {
        let _detached = std::thread::Builder::new().spawn(move || drop((frontier, pool, areas)));
    }
    partial.merge(survey.finish(crew)?, &survey.plan)?;
    Ok(partial)
}

struct Sampler<'a, 'c, T: FileTree> {
    scout: Arc<Scout<T>>,
    crew: ThreadPool<Scout<T>>,
    control: &'a mut WalkControl<'c>,
    dice: Dice,
    pace: Pace,
    frontier: Frontier,
    /// The leads that the round now running began with.
    in_flight: Vec<Arc<DirLocation>>,
    areas: Areas,
    pool: Pool,
    ledger: Ledger,
    focus: Focus,
    /// What is left once the rounds so far have ended.
    stock: Stock,
    rows_left: u64,
    next_news: Instant,
}

/// Why a round did not end.
enum Halt {
    Stopped,
    /// A plan that streams has all the rows that it wants.
    Full,
    Failed(QueryError),
}

impl From<QueryError> for Halt {
    fn from(error: QueryError) -> Self {
        Self::Failed(error)
    }
}

impl<'a, 'c, T: FileTree> Sampler<'a, 'c, T> {
    fn new(survey: &Arc<WalkContext<T>>, control: &'a mut WalkControl<'c>) -> Self {
        let (plan, mut dice) = (&survey.plan, super::dice(survey));
        let scout =
            Arc::new(Scout::new(survey.clone(), Interest::of(plan), ThreadCollectors::new(plan)));
        let lead = |start| Lead {
            place: DirLocation::at_start(start),
            id: dice.random(),
            parent_id: 0,
            hint: Hint::NONE,
            share: 1.0,
            is_vetted: false,
        };
        let frontier = Frontier { leads: survey.starts.iter().map(lead).collect() };
        Self {
            crew: ThreadPool::new(scout.clone()),
            pace: Pace::new(&plan.budget, control.deadline),
            pool: Pool::new(&scout.interest),
            ledger: Ledger::new(plan),
            rows_left: plan.max_streamed_rows(),
            next_news: Instant::now() + NEWS_EVERY,
            in_flight: Vec::new(),
            areas: Areas::default(),
            focus: Focus::default(),
            stock: Stock::default(),
            scout,
            control,
            dice,
            frontier,
        }
    }

    /// Says whether everything was read.
    fn run(&mut self) -> Result<bool, QueryError> {
        match self.rounds() {
            Ok(()) | Err(Halt::Full) => Ok(true),
            Err(Halt::Stopped) => Ok(false),
            Err(Halt::Failed(error)) => Err(error),
        }
    }

    fn rounds(&mut self) -> Result<(), Halt> {
        let survey = self.scout.survey.clone();
        let budget = &survey.plan.budget;
        self.take_stock();
        let selector = &survey.selector;
        let are_names_free = !self.checks_devices()
            && (selector.all_subqueries_mask() == 0 || selector.reads_only_names());
        if budget.has_only_count_limits() && budget.max_dirs.is_none() && are_names_free {
            self.census()?;
        }
        while !self.frontier.leads.is_empty() || self.pool.len > 0 {
            let is_whole = self.round()?;
            if survey.has_hit_stat_limit() || !is_whole && self.is_spent() {
                return Err(Halt::Stopped);
            }
            let is_left = !self.frontier.leads.is_empty() || self.pool.len > 0;
            if is_left && (self.control.must_stop() || !self.review()?) {
                return Err(Halt::Stopped);
            }
        }
        if survey.has_hit_stat_limit() { Err(Halt::Stopped) } else { Ok(()) }
    }

    /// Where only attributes are counted, names are free, and all of them make the best frame.
    fn census(&mut self) -> Result<(), Halt> {
        let tickets = self.frontier.leads.drain(..).map(Ticket::whole).collect();
        self.list(tickets, None)?;
        self.end_round(0.0);
        Ok(())
    }

    /// Says whether everything that was drawn could be read within the counts.
    fn round(&mut self) -> Result<bool, Halt> {
        let step = self.pace.step(self.stock);
        let tickets = self.frontier.draw(step, &self.areas, &self.focus, &mut self.dice);
        let mut is_whole = self.list(tickets, Some(step))?;
        if self.pool.len > 0 {
            let wanted = self.pace.files(&step, self.current_stock());
            let (errands, least_chance) = self.pool.draw(wanted, &self.focus, &mut self.dice);
            self.ledger.note_odds(least_chance);
            is_whole &= wanted > 0;
            let numbered = errands.into_iter().enumerate().rev();
            self.crew.push(numbered.map(|(number, errand)| Task::Fetch(number, errand)))?;
            self.wait()?;
            let mut fetched = std::mem::take(&mut *self.scout.fetched.lock());
            fetched.sort_unstable_by_key(|fetched| fetched.errand);
            for fetched in fetched {
                self.ledger.enter(&fetched.finds.sheet);
                for (stratum, interest) in fetched.lessons {
                    self.pool.learn(stratum, interest, &mut self.areas);
                }
                self.emit(fetched.finds.rows)?;
            }
        }
        is_whole &= !self.scout.survey.has_hit_stat_limit();
        self.end_round(if is_whole { step.weight } else { 0.0 });
        Ok(is_whole)
    }

    fn end_round(&mut self, weight: f64) {
        self.ledger.close(weight);
        self.in_flight.clear();
        self.take_stock();
    }

    fn take_stock(&mut self) {
        let (listed, all) = self.ledger.entries();
        let bulk = self.frontier.bulk();
        let unlisted = if bulk > 0.0 { (all - listed).max(bulk / 2.0) } else { 0.0 };
        self.stock = Stock { unlisted, ..self.current_stock() };
    }

    fn current_stock(&self) -> Stock {
        let (cost, listed) = (self.scout.survey.cost(), self.ledger.entries().0);
        Stock { cost, listed, waiting: self.pool.len, ..self.stock }
    }

    /// Where subvolumes can exist, each directory is looked at for its device.
    fn checks_devices(&self) -> bool {
        self.scout.survey.starts.iter().any(|start| !start.are_all_boundaries_mounts)
    }

    /// How many more directories may be read.
    fn room(&self) -> u64 {
        let cost = self.scout.survey.cost();
        let stats = if self.checks_devices() { self.pace.stats_left(cost) } else { u64::MAX };
        self.pace.dirs_left(cost).min(stats)
    }

    fn is_spent(&self) -> bool {
        self.pool.len > 0 && self.pace.stats_left(self.stock.cost) == 0
            || self.pool.len == 0 && self.room() == 0
    }

    fn orders(&self, ripeness: f64) -> Orders {
        let (survey, stock) = (&self.scout.survey, &self.stock);
        let budget = &survey.plan.budget;
        let is_against_clock = budget.timeout.is_some() || budget.error.is_some();
        let is_past_steering = stock.listed > 10_000.0 && stock.listed > STEERED * stock.unlisted;
        let is_finishing = !budget.is_limited() && is_past_steering;
        let eager = match budget.max_stats {
            _ if survey.selector.all_subqueries_mask() != 0 => usize::MAX,
            Some(_) => 0,
            None if is_against_clock && self.pool.footprint < MAX_POOL => EAGER,
            None => usize::MAX,
        };
        let (takes_hints, is_counted) = (budget.max_stats.is_none(), budget.has_count_limit());
        Orders { eager, takes_hints, is_counted, is_finishing, ripeness, is_against_clock }
    }

    /// Follows the tickets down. Says whether the counts allowed for all of that.
    fn list(&mut self, mut tickets: Vec<Ticket>, step: Option<Step>) -> Result<bool, Halt> {
        let (orders, is_census) =
            (self.orders(step.map_or(1.0, |step| step.ripeness)), step.is_none());
        self.in_flight.extend(tickets.iter().map(|ticket| ticket.lead.place.clone()));
        // How many attributes an `EXISTS` takes is known only afterwards, so under a count of them
        // directories go one at a time, and the same one meets the limit on every run.
        let survey = &self.scout.survey;
        let is_serial = !orders.takes_hints && survey.selector.all_subqueries_mask() != 0;
        let wave = if is_serial {
            1
        } else if orders.is_counted {
            WAVE
        } else {
            u64::MAX
        };
        tickets.reverse();
        while !tickets.is_empty() {
            let room = self.room().min(wave) as usize;
            let is_full = is_census && self.pool.footprint > MAX_POOL;
            if room == 0 || is_full || self.scout.survey.has_hit_stat_limit() {
                self.frontier.leads.extend(tickets.into_iter().rev().map(|ticket| ticket.lead));
                return Ok(false);
            }
            let wave = tickets.split_off(tickets.len().saturating_sub(room));
            self.crew.push(wave.into_iter().map(|ticket| Task::List(ticket, orders, None)))?;
            self.wait()?;
            let mut listed = std::mem::take(&mut *self.scout.listed.lock());
            listed.sort_by_cached_key(Listed::order);
            for listed in listed {
                tickets.extend(self.absorb(listed)?.into_iter().rev());
            }
        }
        Ok(true)
    }

    /// Returns the tickets that were left to us.
    fn absorb(&mut self, listed: Listed) -> Result<Vec<Ticket>, Halt> {
        let Listed { ticket, finds, waiting, leads, onward, .. } = listed;
        self.ledger.enter(&finds.sheet);
        let area = self.areas.add(&ticket.lead, finds.interest);
        self.pool.add(waiting, &ticket.lead.place, ticket.luck, area, &self.areas);
        self.frontier.leads.extend(leads);
        self.emit(finds.rows).map(|()| onward)
    }

    fn emit(&mut self, mut rows: PackedRows) -> Result<(), Halt> {
        rows.truncate(self.rows_left as usize, self.scout.survey.plan.outputs.len());
        self.rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (self.control.emit_rows)(rows);
        }
        if self.rows_left == 0 { Err(Halt::Full) } else { Ok(()) }
    }

    /// Waits for the crew. What does not steer later rounds is taken in meanwhile, in any order.
    fn wait(&mut self) -> Result<(), Halt> {
        let plan = self.scout.survey.plan.clone();
        while !self.crew.wait(self.control.deadline) {
            let mut listed = self.scout.listed.lock();
            let is_urgent =
                |listed: &&mut Listed| !listed.finds.rows.is_empty() && plan.limit.is_none();
            let urgent = listed.iter_mut().filter(is_urgent);
            let rows: Vec<PackedRows> =
                urgent.map(|listed| std::mem::take(&mut listed.finds.rows)).collect();
            drop(listed);
            rows.into_iter().try_for_each(|rows| self.emit(rows))?;
            self.take_running_sheets();
            self.check_size()?;
            if self.control.must_stop() || !self.send_news()? {
                return Err(Halt::Stopped);
            }
        }
        self.take_running_sheets();
        self.check_size()?;
        if self.control.deadline.is_some_and(|deadline| Instant::now() > deadline + NEWS_EVERY) {
            return Err(Halt::Stopped);
        }
        Ok(())
    }

    fn take_running_sheets(&mut self) {
        for sheet in self.scout.running_sheets.lock().iter() {
            let sheet = std::mem::take(&mut *sheet.lock());
            self.ledger.enter(&sheet);
        }
    }

    fn check_size(&self) -> Result<(), QueryError> {
        let footprint = self.scout.collectors.memory_bytes().max(self.ledger.footprint() / 4);
        if footprint > Partial::MAX_MEMORY_BYTES { Err(QueryError::TooLarge) } else { Ok(()) }
    }
}
