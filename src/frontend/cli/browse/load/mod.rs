//! Loads the listing of a screen on a thread of its own, by sending ordinary plans.
//!
//! | module | its job |
//! | --- | --- |
//! | [`runner`] | runs one plan, through the node or in this process |
//! | [`job`] | holds what the plans of one load share |
//! | [`plans`] | builds the plans for usage, files and searches |
//! | [`rows`] | turns the rows of an answer into those of a listing |
//! | [`directories`], [`groups`], [`search`], [`disks`], [`disk_roots`] | each load one kind of screen |
//! | [`tree_cache`] | keeps the totals of a local tree, which has no catalog |

mod directories;
mod disk_roots;
mod disks;
mod groups;
mod job;
mod plans;
mod rows;
mod runner;
mod search;
mod tree_cache;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use jiff::ZonedDateTime;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::listing::Listing;
use super::place::{Place, Selection, View};
use super::settings::LoadOptions;
use job::LoadJob;
pub use runner::PlanRunner;
use tree_cache::TreeCache;

/// News from a load.
pub struct LoadUpdate {
    pub load_id: u64,
    pub progress: LoadProgress,
}

pub enum LoadProgress {
    Estimate(Listing),
    Answer(Listing),
    Failed(anyhow::Error),
}

/// A load that is in progress. Dropping it cancels its queries.
pub struct RunningLoad {
    pub id: u64,
    pub place: Place,
    pub options: LoadOptions,
    pub started_at: Instant,
    _cancel_on_drop: DropGuard,
}

pub struct Loader {
    runner: Arc<PlanRunner>,
    tree_cache: Arc<TreeCache>,
    last_load_id: u64,
}

impl Loader {
    pub fn new(runner: PlanRunner) -> Self {
        Self { runner: Arc::new(runner), tree_cache: Arc::default(), last_load_id: 0 }
    }

    /// Starts to load a screen. `report` receives any estimates, and then the answer or an error.
    pub fn start(
        &mut self,
        place: Place,
        options: LoadOptions,
        report: impl Fn(LoadUpdate) + Clone + Send + Sync + 'static,
    ) -> io::Result<RunningLoad> {
        self.last_load_id += 1;
        let load_id = self.last_load_id;
        let report = move |progress| report(LoadUpdate { load_id, progress });
        let report_estimate = report.clone();
        let cancellation = CancellationToken::new();
        let job = LoadJob {
            runner: self.runner.clone(),
            tree_cache: self.tree_cache.clone(),
            options,
            now: ZonedDateTime::now(),
            cancellation: cancellation.clone(),
            show_estimate: Box::new(move |listing| {
                report_estimate(LoadProgress::Estimate(listing))
            }),
        };
        let loaded_place = place.clone();
        std::thread::Builder::new().spawn(move || match load(&job, &loaded_place) {
            Ok(listing) => report(LoadProgress::Answer(listing)),
            Err(error) => report(LoadProgress::Failed(error)),
        })?;
        Ok(RunningLoad {
            id: load_id,
            place,
            options,
            started_at: Instant::now(),
            _cancel_on_drop: cancellation.drop_guard(),
        })
    }

    /// Keeps the totals of the trees under these directories, and of no others. This does nothing
    /// for a cluster, whose nodes have catalogs.
    pub fn cache_local_trees(&self, tops: &[&[u8]]) {
        if self.runner.is_local() {
            self.tree_cache.keep_only(tops, &self.runner);
        }
    }

    /// Makes later loads read the selection from the disk again.
    pub fn forget_cached_totals(&self, selection: &Selection) {
        for dir in &selection.paths {
            self.tree_cache.mark_stale(dir);
        }
    }
}

fn load(job: &LoadJob, place: &Place) -> Result<Listing> {
    match place {
        Place::Disks => disks::load_disks(job),
        Place::DiskRoots(disk) => disk_roots::load_roots_on_disk(job, disk),
        Place::DiskCauses(disk) => disks::load_causes(job, disk),
        Place::Search { selection, pattern } => search::load_matches(job, selection, pattern),
        Place::Usage { selection, view } => match view {
            View::Directory => directories::load_usage(job, selection),
            View::Growth => directories::load_growth(job, selection),
            View::Owner => groups::load_owners(job, selection),
            View::Type => groups::load_types(job, selection),
            View::Age => groups::load_ages(job, selection),
            View::Node | View::GrowthByNode => groups::load_nodes(job, selection),
        },
    }
}
