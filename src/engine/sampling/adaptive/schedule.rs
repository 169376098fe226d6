//! Plans how large each round of a sample is, so that the last one ends within the query's limits,
//! and how much weight each round's estimate gets in the final mean.

use std::time::{Duration, Instant};

use crate::query::{Budget, QueryCost};

/// The size of each round, as a fraction of all the work before it.
const ROUND_GROWTH: f64 = 0.3;
/// The size of each round as a fraction of all the work before it, for a query with no limit.
/// Threads idle at the end of each round, so fewer and larger rounds reach the exact answer sooner.
const UNLIMITED_ROUND_GROWTH: f64 = 1.5;
/// A round is planned to use at most this fraction of what is left of a limit, since a round that
/// is cut off gives no estimate.
const MAX_ROUND_SHARE_OF_BUDGET_LEFT: f64 = 0.55;
/// The fraction of a large directory's entries that is fetched under a time limit. It can be small,
/// because the entries of one directory tend to be alike.
const LARGE_DIR_STAT_FRACTION: f64 = 0.05;
/// The number of descents (sampled paths down to a leaf directory) in the first round.
const FIRST_ROUND_DESCENTS: f64 = 4.0;
/// The number of entries to fetch in the first round that has no directories left to read.
const FIRST_ROUND_FETCHES: f64 = 64.0;
/// The smallest number of entries that a round fetches, if the limits allow it.
const MIN_ROUND_FETCHES: f64 = FIRST_ROUND_FETCHES / 4.0;
/// The work of reading one directory, in `stat` calls. A fixed value is used because directories
/// vary so much in size that counting their names would make the rounds' weights depend on luck.
const DIR_READ_COST_IN_STAT_CALLS: f64 = 20.0;
/// Without a limit on counts or an error target, a round takes at most this long, or a twentieth of
/// the time so far, so that the running estimate keeps being updated.
const MAX_ROUND_DURATION: Duration = Duration::from_millis(500);

/// How much of the tree has been read, and how much is thought to be left.
#[derive(Clone, Copy, Default)]
pub struct WorkCounts {
    pub cost: QueryCost,
    /// The number of names that have been listed.
    pub listed_names: f64,
    /// The estimated number of names in the unread directories.
    pub unlisted_names: f64,
    /// The number of listed entries whose attributes have not been fetched.
    pub unfetched_entry_count: u64,
}

impl WorkCounts {
    fn has_unread_dirs(&self) -> bool {
        self.unlisted_names > 0.0
    }
}

/// The size and weight of one round.
#[derive(Clone, Copy)]
pub struct RoundPlan {
    /// While there are unread directories, the number of paths to sample down to a leaf. After
    /// that, the number of entries whose attributes to fetch.
    pub descent_or_fetch_count: f64,
    /// The weight of this round's estimate in the mean over all rounds.
    pub estimate_weight: f64,
    /// How near the sampling is to a limit or to the end of the tree. It rises to 1 in the last
    /// rounds.
    pub completion_fraction: f64,
    work_before: WorkCounts,
    started_at: Instant,
}

/// Plans the rounds of one sample.
pub struct RoundScheduler {
    budget: Budget,
    started_at: Instant,
    deadline: Option<Instant>,
    /// The number of descents (sampled paths down to a leaf directory) in all the rounds so far.
    total_descents: f64,
    last_round: Option<RoundPlan>,
}

impl RoundScheduler {
    pub fn new(budget: &Budget, deadline: Option<Instant>) -> Self {
        Self {
            budget: budget.clone(),
            started_at: Instant::now(),
            deadline,
            total_descents: 0.0,
            last_round: None,
        }
    }

    /// Returns how many more directories `--max-dirs` allows to be read.
    pub fn dir_reads_left(&self, cost: QueryCost) -> u64 {
        self.budget
            .max_dirs_read
            .map_or(u64::MAX, |max_dirs| max_dirs.saturating_sub(cost.dirs_read))
    }

    /// Returns how many more `stat` calls `--max-stats` allows.
    pub fn stat_calls_left(&self, cost: QueryCost) -> u64 {
        self.budget
            .max_stat_calls
            .map_or(u64::MAX, |max_stats| max_stats.saturating_sub(cost.files_statted))
    }

    /// Plans the next round, given the work done so far.
    pub fn plan_round(&mut self, work: WorkCounts) -> RoundPlan {
        let has_dirs = work.has_unread_dirs();
        let effort = self.work_in_stat_calls(work);
        // This is the work so far in the unit of the round's size: descents, or else `stat` calls.
        let size_so_far = if has_dirs { self.total_descents } else { effort };
        let size = self.round_size(size_so_far, work);
        if has_dirs {
            self.total_descents += size;
        }

        let growth = 1.0 + size / size_so_far.max(1.0);
        let completion =
            (growth * self.fraction_of_limit_or_tree_used(work)).clamp(0.05, 1.0).powi(2);

        // Later rounds get more weight, since they are better informed and have less to estimate.
        let round_effort = if size_so_far > 0.0 { effort * size / size_so_far } else { size };
        let effort_exponent = if self.total_descents > 0.0 { 1.6 } else { 1.0 };
        let late_round_factor = if has_dirs {
            completion.powf(0.7)
        } else {
            (1.0 + effort / work.unfetched_entry_count as f64).min(10.0)
        };
        let weight =
            round_effort * (effort + round_effort).powf(effort_exponent) * late_round_factor;

        let round = RoundPlan {
            descent_or_fetch_count: size,
            estimate_weight: weight,
            completion_fraction: completion,
            work_before: work,
            started_at: Instant::now(),
        };
        self.last_round = Some(round);
        round
    }

    /// Returns the work that the rounds have done so far, in `stat` calls.
    fn work_in_stat_calls(&self, work: WorkCounts) -> f64 {
        let dir_effort = DIR_READ_COST_IN_STAT_CALLS * work.cost.dirs_read as f64;
        let stat_effort = work.cost.files_statted as f64;
        if work.has_unread_dirs() {
            dir_effort
        } else if self.total_descents == 0.0 {
            // All the directories were listed before the first round, so they do not count.
            stat_effort
        } else {
            dir_effort + stat_effort
        }
    }

    fn round_size(&self, size_so_far: f64, work: WorkCounts) -> f64 {
        let has_dirs = work.has_unread_dirs();
        let min_size = match self.budget.max_stat_calls {
            _ if has_dirs => FIRST_ROUND_DESCENTS,
            Some(max_stats) if self.budget.has_only_dir_or_stat_limits() => max_stats as f64 / 32.0,
            _ => FIRST_ROUND_FETCHES,
        };
        let growth = if self.budget.is_limited() { ROUND_GROWTH } else { UNLIMITED_ROUND_GROWTH };
        let mut size = (growth * size_so_far).max(min_size);
        if let Some(last_round) = &self.last_round
            && last_round.work_before.has_unread_dirs() == has_dirs
        {
            size = size.min(
                last_round.descent_or_fetch_count * self.max_round_size_multiple(last_round, work),
            );
        }
        if has_dirs { size.max(1.0) } else { self.fit_fetches_to_limit(size, work) as f64 }
    }

    /// Returns the fraction that has been used of the nearest limit, or of the tree. With an error
    /// target any round may be the last, so the fraction is 1.
    fn fraction_of_limit_or_tree_used(&self, work: WorkCounts) -> f64 {
        let Budget {
            timeout,
            target_relative_error: error,
            max_dirs_read: max_dirs,
            max_stat_calls: max_stats,
            ..
        } = self.budget;
        // With a limit on counts the clock is ignored, so that a seed repeats its sample.
        let timeout = if self.budget.has_dir_or_stat_limit() { None } else { timeout };
        let fractions = [
            max_dirs.map(|max_dirs| work.cost.dirs_read as f64 / max_dirs as f64),
            max_stats.map(|max_stats| work.cost.files_statted as f64 / max_stats as f64),
            timeout.map(|timeout| self.started_at.elapsed().div_duration_f64(timeout)),
            error.is_some().then_some(1.0),
        ];
        let Some(of_limit) = fractions.into_iter().flatten().reduce(f64::max) else { return 1.0 };
        let of_tree = work.listed_names / (work.listed_names + 4.0 * work.unlisted_names);
        of_limit.max(of_tree)
    }

    /// Returns how many times the size of the last round the next one may be, judging by what the
    /// last one cost.
    fn max_round_size_multiple(&self, last_round: &RoundPlan, work: WorkCounts) -> f64 {
        let cost_before = last_round.work_before.cost;
        let last_round_secs = last_round.started_at.elapsed().as_secs_f64();
        let multiple_within = |left: u64, spent: u64| {
            MAX_ROUND_SHARE_OF_BUDGET_LEFT * left as f64 / spent.max(1) as f64
        };
        let mut multiple = f64::INFINITY;
        if work.has_unread_dirs() {
            let dirs_spent = work.cost.dirs_read - cost_before.dirs_read;
            multiple = multiple_within(self.dir_reads_left(work.cost), dirs_spent);
            // If both are limited, `fetch_count_for_round` uses up the two limits at the same rate.
            if self.budget.max_dirs_read.is_none() || work.unfetched_entry_count == 0 {
                let stats_spent = work.cost.files_statted - cost_before.files_statted;
                multiple =
                    multiple.min(multiple_within(self.stat_calls_left(work.cost), stats_spent));
            }
        }
        if let Some(deadline) = self.deadline {
            let secs_left = deadline.saturating_duration_since(Instant::now()).as_secs_f64();
            multiple = multiple.min(MAX_ROUND_SHARE_OF_BUDGET_LEFT * secs_left / last_round_secs);
        }
        if !self.budget.has_dir_or_stat_limit() && self.budget.target_relative_error.is_none() {
            let max_duration = MAX_ROUND_DURATION.max(self.started_at.elapsed() / 20);
            multiple = multiple.min(max_duration.as_secs_f64() / last_round_secs);
        }
        multiple
    }

    /// Adjusts the size of a round that only fetches attributes. It uses up the limit if that
    /// finishes the tree, or if too little would be left for another round.
    fn fit_fetches_to_limit(&self, size: f64, work: WorkCounts) -> u64 {
        let stats_left = self.stat_calls_left(work.cost);
        let can_finish =
            stats_left >= work.unfetched_entry_count && self.budget.has_only_dir_or_stat_limits();
        let is_last_round = can_finish || size * 1.3 >= stats_left as f64;
        let count = if is_last_round { stats_left } else { size.max(MIN_ROUND_FETCHES) as u64 };
        count.min(stats_left).min(work.unfetched_entry_count)
    }

    /// Returns how many pending entries a round should fetch, once it has listed its directories.
    pub fn fetch_count_for_round(&self, round: &RoundPlan, work: WorkCounts) -> u64 {
        let before = round.work_before;
        if before.unlisted_names == 0.0 {
            return round.descent_or_fetch_count as u64;
        }
        let stats_left = self.stat_calls_left(work.cost);
        let count = if self.budget.max_dirs_read.is_some() && self.budget.max_stat_calls.is_some() {
            let dirs_read = (work.cost.dirs_read - before.cost.dirs_read) as f64;
            stats_left as f64 * (dirs_read / self.dir_reads_left(before.cost) as f64).min(1.0)
        } else {
            // Older entries are sampled at the rate at which this round sampled the unlisted names.
            let listing_rate =
                ((work.listed_names - before.listed_names) / before.unlisted_names).min(1.0);
            let new_entries = (work.unfetched_entry_count - before.unfetched_entry_count) as f64;
            let candidates = new_entries + listing_rate * before.unfetched_entry_count as f64;
            LARGE_DIR_STAT_FRACTION * candidates + MIN_ROUND_FETCHES
        };
        (count as u64).max(1).min(stats_left)
    }
}
