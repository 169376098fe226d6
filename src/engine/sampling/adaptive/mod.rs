//! The default sampling method. It has an estimate ready at any time, and reaches the exact answer
//! if it is left to run.
//!
//! # Rounds
//! The method samples without replacement, in rounds that grow in size ([`schedule`]). In each
//! round, everything that has not been read yet has a known inclusion probability, which is based
//! on what the earlier rounds found. A round has two stages:
//!
//! 1. **Directories.** The [`frontier`] holds the directories whose names have been seen but which
//!    have not been read. The round selects some, with probability proportional to a guess at their
//!    size ([`size_hint`], [`read_dirs`]). A selected directory is listed, and its subdirectories are
//!    sampled in turn. Those that are not selected join the frontier.
//! 2. **Files.** Listing a name is much cheaper than calling `stat` on it, so listed entries wait in
//!    [`pending_entries`], in one stratum for each directory and file type. The round fetches the
//!    attributes of some, with probability proportional to the size that a [`model`] predicts.
//!
//! Both stages use [`systematic`] sampling. The threads run the [`tasks`] of a round and report
//! [`task_totals`], while the [`sampler`] plans the rounds and collects the results.
//!
//! # The estimate
//! Each round gives one estimate: the exact totals of all earlier rounds, plus the Horvitz-Thompson
//! estimate of the rest from this round's sample. That is unbiased however the earlier rounds
//! steered it, so a bad guess at a size widens the interval but cannot skew the answer. The
//! [`estimator`] combines the rounds in a weighted mean, and [`snapshot`] turns that into a partial.
//! Nothing is read twice, so in the end nothing is left to estimate.
//!
//! With a limit on counts, the same seed gives the same answer with any number of threads. For
//! that, each directory has its own random generator, and results are added in a fixed order.

mod du_rows;
mod estimator;
mod frontier;
mod model;
mod pending_entries;
mod read_dirs;
mod sampler;
mod schedule;
mod size_hint;
mod snapshot;
mod systematic;
mod task_totals;
mod tasks;

pub use sampler::run;
