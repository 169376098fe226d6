//! Takes samples of the files that are being written, from the start of a period to its end.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::measurement::FileMeasurer;
use super::tracker::{FileTracker, GrowingFile};
use crate::engine::processes::{
    FileSelection, OpenFile, ScanGaps, map_with_timeout, scan_open_files,
};
use crate::engine::walk::{MountTable, QueryingUser};

/// A period has at least this many intervals between samples, if the samples are quick. A file
/// that is first found in one of the middle samples is then still measured.
const MIN_INTERVALS_PER_PERIOD: u32 = 3;
const MAX_SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// The pause after a sample is at least this many times as long as the sample, to bound the load.
const MIN_PAUSE_PER_SAMPLE_TIME: u32 = 3;
/// How long one sample may look for changed files, which takes long only without a catalog.
const MAX_SEARCH_TIME: Duration = Duration::from_secs(1);
/// How far back the first sample looks for changed files, whose sizes are needed if they grow again.
const FIRST_SAMPLE_LOOKBACK: Duration = Duration::from_secs(86_400);
/// How far before the period later samples look, for file systems whose times are whole seconds.
const TIMESTAMP_TOLERANCE: Duration = Duration::from_secs(2);
/// How long the last sample may take once the query has been interrupted.
const TIME_AFTER_INTERRUPTION: Duration = Duration::from_millis(500);
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// Lists the files that have changed recently, whether or not a process has them open.
pub trait ChangedFileSource {
    /// Returns the paths of files that have changed since `time`, and gives up at `deadline`.
    fn paths_changed_since(&mut self, time: SystemTime, deadline: Instant) -> Vec<Vec<u8>>;
}

pub struct WatchRequest<'a> {
    pub period: Duration,
    /// The user to whose own processes and files the answer is limited.
    pub viewer: Option<&'a QueryingUser>,
    /// The time by which the answer is needed. The period is shortened to meet it.
    pub deadline: Option<Instant>,
    /// Once this returns true, the period ends.
    pub is_stopped: &'a dyn Fn() -> bool,
}

pub struct WatchOutcome {
    pub growing_files: Vec<GrowingFile>,
    /// How long the files were watched, if a deadline or an interruption made that less than asked.
    pub shortened_period: Option<Duration>,
    pub gaps: ScanGaps,
}

/// Watches the files for the requested period, and returns those that have grown.
pub fn watch_files(
    request: &WatchRequest<'_>,
    changed_files: &mut dyn ChangedFileSource,
) -> WatchOutcome {
    let started_at = Instant::now();
    // Under a deadline, the last third of the time is kept for the last sample and the reply.
    let time_left = request.deadline.map(|deadline| deadline.saturating_duration_since(started_at));
    let period = time_left.map_or(request.period, |left| request.period.min(left * 2 / 3));
    let ends_at = started_at + period;
    let interval = (period / MIN_INTERVALS_PER_PERIOD).min(MAX_SAMPLE_INTERVAL);
    let mut sampler = Sampler {
        viewer: request.viewer,
        changed_files,
        search_time: interval.min(MAX_SEARCH_TIME),
        measurer: Arc::new(FileMeasurer::new(MountTable::read().unwrap_or_default())),
        tracker: FileTracker::starting_now(),
        open_files: Vec::new(),
        gaps: ScanGaps::default(),
    };
    let is_overdue = || request.deadline.is_some_and(|deadline| Instant::now() >= deadline);
    let must_stop = || (request.is_stopped)() || is_overdue();

    let start_time = sampler.tracker.start_time;
    let mut changed_since = start_time - FIRST_SAMPLE_LOOKBACK;
    loop {
        let sample_started_at = Instant::now();
        sampler.tracker.begin_sample();
        sampler.sample_open_files(&must_stop);
        sampler.sample_changed_files(changed_since, &must_stop);
        changed_since = start_time - TIMESTAMP_TOLERANCE;
        let sample_time = sample_started_at.elapsed();
        let next_at =
            sample_started_at + interval.max(sample_time * (1 + MIN_PAUSE_PER_SAMPLE_TIME));
        let is_last_next = next_at + interval / 2 >= ends_at;
        sleep_until(if is_last_next { ends_at } else { next_at }, &must_stop);
        if is_last_next || must_stop() {
            break;
        }
    }

    let watched_for = started_at.elapsed();
    if (request.is_stopped)() {
        let give_up_at = Instant::now() + TIME_AFTER_INTERRUPTION;
        sampler.take_last_sample(changed_since, &|| Instant::now() >= give_up_at || is_overdue());
    } else {
        sampler.take_last_sample(changed_since, &is_overdue);
    }
    WatchOutcome {
        growing_files: sampler.tracker.into_growing_files(),
        shortened_period: (watched_for < request.period).then_some(watched_for),
        gaps: sampler.gaps,
    }
}

fn sleep_until(time: Instant, must_stop: &dyn Fn() -> bool) {
    while Instant::now() < time && !must_stop() {
        std::thread::sleep(time.saturating_duration_since(Instant::now()).min(STOP_CHECK_INTERVAL));
    }
}

struct Sampler<'a> {
    viewer: Option<&'a QueryingUser>,
    changed_files: &'a mut dyn ChangedFileSource,
    search_time: Duration,
    measurer: Arc<FileMeasurer>,
    tracker: FileTracker,
    /// The files that the latest scan of the processes has found.
    open_files: Vec<OpenFile>,
    /// What the latest sample could not see.
    gaps: ScanGaps,
}

impl Sampler<'_> {
    fn sample_open_files(&mut self, must_stop: &dyn Fn() -> bool) {
        let scan = scan_open_files(FileSelection::OpenForWriting, self.viewer, must_stop);
        self.gaps = scan.gaps;
        // A scan that was stopped may have found nothing, so the earlier list is the better one.
        if !must_stop() {
            self.open_files = scan.files;
        }
        // The scan may take a while, so each file is measured again at a known time.
        self.measure_open_files(must_stop);
    }

    fn measure_open_files(&mut self, must_stop: &dyn Fn() -> bool) {
        let files = self.open_files.clone();
        let measurer = self.measurer.clone();
        let measure = move |file: OpenFile| Some((measurer.measure_open_file(&file)?, file));
        let steps = map_with_timeout(files, |file| file.file_system_device, must_stop, measure);
        self.gaps.is_cut_short |= steps.skipped_count > 0;
        for (measured, file) in steps.outputs.into_iter().flatten() {
            self.tracker.record_open_file(file, measured);
        }
    }

    fn sample_changed_files(&mut self, since: SystemTime, must_stop: &dyn Fn() -> bool) {
        let paths =
            self.changed_files.paths_changed_since(since, Instant::now() + self.search_time);
        self.sample_paths(paths, must_stop);
    }

    /// Takes a sample that also covers every file which an earlier sample has found.
    fn take_last_sample(&mut self, changed_since: SystemTime, must_stop: &dyn Fn() -> bool) {
        self.tracker.begin_sample();
        // The known files come first. They are quick, and have a rate even if the time then runs out.
        self.measure_open_files(must_stop);
        self.sample_paths(self.tracker.paths_missing_from_sample(), must_stop);
        self.sample_open_files(must_stop);
        self.sample_changed_files(changed_since, must_stop);
        if !self.gaps.is_cut_short {
            self.tracker.forget_missing_files();
        }
    }

    fn sample_paths(&mut self, paths: Vec<Vec<u8>>, must_stop: &dyn Fn() -> bool) {
        let mounts = &self.measurer.mounts;
        let with_mount_id = |path: Vec<u8>| {
            let mount_id = mounts.visible_mount_at(&path).map_or(0, |mount| mount.id);
            (mount_id, path)
        };
        let paths = paths.into_iter().map(with_mount_id).collect();
        let measurer = self.measurer.clone();
        let measure = move |(_mount_id, path): (u64, Vec<u8>)| measurer.measure_path(&path);
        let steps = map_with_timeout(paths, |(mount_id, _path)| *mount_id, must_stop, measure);
        self.gaps.is_cut_short |= steps.skipped_count > 0;
        for (measured, real_path) in steps.outputs.into_iter().flatten() {
            if self.viewer.is_none_or(|viewer| viewer.uid == Some(measured.status.owner)) {
                self.tracker.record_file_at_path(real_path, measured);
            }
        }
    }
}
