//! How large each round is, and how much it counts in the estimate.

use std::time::{Duration, Instant};

use crate::query::{Budget, QueryCost};

/// Each round adds this part to all the work so far.
const GROWTH: f64 = 0.3;
/// Threads idle at the end of each round. With no limit, the time to the exact answer matters most.
const UNLIMITED_GROWTH: f64 = 1.5;
/// A round is planned to take at most this part of what is left, since one that is cut off gives no
/// estimate.
const MARGIN: f64 = 0.55;
/// Against the clock, the part of a large directory's entries that is fetched. They are much alike.
const FILE_RATE: f64 = 0.05;
const FIRST_DESCENTS: f64 = 4.0;
const FIRST_FILES: f64 = 64.0;
/// Left to run, a round takes this long, or a twentieth of the time so far, so that news keeps coming.
const LONG_ROUND: Duration = Duration::from_millis(500);

/// What has been done, and what is left.
#[derive(Clone, Copy, Default)]
pub struct Stock {
    pub cost: QueryCost,
    /// Names listed, and the names thought to lie in unread directories.
    pub listed: f64,
    pub unlisted: f64,
    /// Listed entries whose attributes wait.
    pub waiting: u64,
}

/// The size of one round: descents while there are unread directories, and then files.
#[derive(Clone, Copy)]
pub struct Step {
    pub size: f64,
    pub weight: f64,
    /// It rises to 1 as the limit, or the end of the tree, comes near.
    pub ripeness: f64,
    before: Stock,
    began: Instant,
}

pub struct Pace {
    budget: Budget,
    began: Instant,
    deadline: Option<Instant>,
    descents: f64,
    last: Option<Step>,
}

impl Pace {
    pub fn new(budget: &Budget, deadline: Option<Instant>) -> Self {
        let (budget, began) = (budget.clone(), Instant::now());
        Self { budget, began, deadline, descents: 0.0, last: None }
    }

    pub fn dirs_left(&self, cost: QueryCost) -> u64 {
        self.budget.max_dirs.map_or(u64::MAX, |most| most.saturating_sub(cost.dirs_read))
    }

    pub fn stats_left(&self, cost: QueryCost) -> u64 {
        self.budget.max_stats.map_or(u64::MAX, |most| most.saturating_sub(cost.files_statted))
    }

    /// Plans the next round.
    pub fn step(&mut self, now: Stock) -> Step {
        // Directories vary so much in size that their names would make the weights depend on luck.
        let effort = match now.unlisted > 0.0 {
            true => 20.0 * now.cost.dirs_read as f64,
            false if self.descents == 0.0 => now.cost.files_statted as f64,
            false => 20.0 * now.cost.dirs_read as f64 + now.cost.files_statted as f64,
        };
        let has_dirs = now.unlisted > 0.0;
        let (done, least) = match self.budget.max_stats {
            _ if has_dirs => (self.descents, FIRST_DESCENTS),
            Some(most) if self.budget.has_only_count_limits() => (effort, most as f64 / 32.0),
            _ => (effort, FIRST_FILES),
        };
        let growth = if self.budget.is_limited() { GROWTH } else { UNLIMITED_GROWTH };
        let mut size = (growth * done).max(least);
        if let Some(last) = self.last.filter(|last| (last.before.unlisted > 0.0) == has_dirs) {
            size = size.min(last.size * self.room(&last, now, has_dirs));
        }
        let size = if has_dirs { size.max(1.0) } else { self.fit_files(size, now) as f64 };
        self.descents += if has_dirs { size } else { 0.0 };

        // Later rounds are better informed, and have less left to guess.
        let planned = if done > 0.0 { effort * size / done } else { size };
        let left = now.waiting as f64;
        let boost = (1.0 + effort / left).min(10.0);
        let lateness = if self.descents > 0.0 { 1.6 } else { 1.0 };
        let growth = 1.0 + size / done.max(1.0);
        let ripeness = (growth * self.part_used(now)).clamp(0.05, 1.0).powi(2);
        let weight = planned
            * (effort + planned).powf(lateness)
            * if has_dirs { ripeness.powf(0.7) } else { boost };
        *self.last.insert(Step { size, weight, ripeness, before: now, began: Instant::now() })
    }

    /// Of whichever limit is nearest. With an error to reach, any round may be the last.
    fn part_used(&self, now: Stock) -> f64 {
        let Budget { timeout, error, max_dirs, max_stats, .. } = self.budget;
        let part = |used: u64, most: Option<u64>| most.map(|most| used as f64 / most as f64);
        let parts = [
            part(now.cost.dirs_read, max_dirs),
            part(now.cost.files_statted, max_stats),
            timeout
                .filter(|_| !self.budget.has_count_limit())
                .map(|most| self.began.elapsed().div_duration_f64(most)),
            error.map(|_| 1.0),
        ];
        let of_tree = now.listed / (now.listed + 4.0 * now.unlisted);
        parts.into_iter().flatten().reduce(f64::max).map_or(1.0, |part| part.max(of_tree))
    }

    /// How many rounds like the last would still fit.
    fn room(&self, last: &Step, now: Stock, has_dirs: bool) -> f64 {
        let (before, took) = (last.before.cost, last.began.elapsed().as_secs_f64());
        let rounds = |left: u64, spent: u64| MARGIN * left as f64 / spent.max(1) as f64;
        let mut room = f64::INFINITY;
        if has_dirs {
            room = rounds(self.dirs_left(now.cost), now.cost.dirs_read - before.dirs_read);
            // Where both are counted, `files` keeps the one in step with the other.
            if self.budget.max_dirs.is_none() || now.waiting == 0 {
                let spent = now.cost.files_statted - before.files_statted;
                room = room.min(rounds(self.stats_left(now.cost), spent));
            }
        }
        if let Some(deadline) = self.deadline {
            let left = deadline.saturating_duration_since(Instant::now());
            room = room.min(MARGIN * left.as_secs_f64() / took);
        }
        if !self.budget.has_count_limit() && self.budget.error.is_none() {
            room = room.min(LONG_ROUND.max(self.began.elapsed() / 20).as_secs_f64() / took);
        }
        room
    }

    fn fit_files(&self, size: f64, now: Stock) -> u64 {
        let left = self.stats_left(now.cost);
        let covers_all = left >= now.waiting && self.budget.has_only_count_limits();
        if covers_all || size * 1.3 >= left as f64 {
            left
        } else {
            size.max(FIRST_FILES / 4.0) as u64
        }
        .min(left)
        .min(now.waiting)
    }

    /// How many waiting entries to fetch in this round, now that its directories have been listed.
    pub fn files(&self, step: &Step, now: Stock) -> u64 {
        let (before, left) = (step.before, self.stats_left(now.cost));
        if before.unlisted == 0.0 {
            return step.size as u64;
        }
        let rate = ((now.listed - before.listed) / before.unlisted).min(1.0);
        let fresh = (now.waiting - before.waiting) as f64;
        let mut files = FILE_RATE * (fresh + rate * before.waiting as f64) + FIRST_FILES / 4.0;
        if self.budget.max_dirs.is_some() && self.budget.max_stats.is_some() {
            let dirs = (now.cost.dirs_read - before.cost.dirs_read) as f64;
            files = left as f64 * (dirs / self.dirs_left(before.cost) as f64).min(1.0);
        }
        (files as u64).max(1).min(left)
    }
}
