//! The worker that measures a node's file systems every ten minutes, and keeps their history in the
//! state directory.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tracing::warn;

use super::clock_correction::ClockCorrection;
use super::history::{FileSystemHistory, MAX_FILE_SYSTEMS, SAMPLE_INTERVAL};
use super::kind::FileSystemKind;
use super::listing::list_unattended;
use super::monitor::FileSystemMonitor;
use crate::base::clock::{ClockReading, StepDetectingClock};
use crate::base::envelope::{self, StoredFileError};
use crate::base::path;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};

/// The history is written after the first sample, then after this many more, and when the node
/// stops. A crash therefore loses at most an hour of it.
const SAMPLES_PER_SAVE: u64 = 6;

pub struct FileSystemSampler {
    monitor: Arc<FileSystemMonitor>,
    history: Arc<FileSystemHistory>,
    /// Where the history is saved. This is `None` if a file there must not be overwritten.
    state_dir: Option<PathBuf>,
    load_error: Option<String>,
    clock: StepDetectingClock,
    clock_correction: ClockCorrection,
    sample_count: u64,
    has_unsaved_samples: bool,
}

impl FileSystemSampler {
    /// Loads the history. If that fails, the node runs with an empty one.
    pub fn open(state_dir: PathBuf, monitor: Arc<FileSystemMonitor>) -> Self {
        let loaded = envelope::load::<FileSystemHistory>(&state_dir);
        let may_overwrite = matches!(loaded, Ok(_) | Err(StoredFileError::Damaged { .. }));
        let load_error = loaded.as_ref().err().map(|error| match error {
            StoredFileError::Damaged { path, .. } => {
                format!("{} is damaged, so the history of the disks starts anew", path.display())
            }
            other => format!("{other}; until then, the history of the disks is not saved"),
        });
        if let Some(message) = &load_error {
            warn!("{message}");
        }

        let mut history = loaded.ok().flatten().unwrap_or_default();
        let clock = StepDetectingClock::new(ClockReading::now);
        let now = unix_seconds(clock.last_read_wall_time());
        let clock_correction = ClockCorrection::start(&mut history, now);
        let history = Arc::new(history);
        monitor.publish(history.clone(), &[]);
        Self {
            monitor,
            history,
            state_dir: may_overwrite.then_some(state_dir),
            load_error,
            clock,
            clock_correction,
            sample_count: 0,
            has_unsaved_samples: false,
        }
    }

    /// Measures the file systems, and adds them to the history. This blocks.
    fn take_sample(&mut self, status: &WorkerStatusHandle) {
        let _busy = status.mark_busy_until_dropped();
        let history = Arc::make_mut(&mut self.history);
        if let Some(step) = self.clock.read_and_detect_step() {
            self.clock_correction.apply_step(history, step);
        }
        // A step of under a second is not detected, and must not put the samples out of order.
        let now = unix_seconds(self.clock.last_read_wall_time());
        let now = history.last_time().map_or(now, |last| last.max(now));

        let listing = match list_unattended(FileSystemKind::Memory, None) {
            Ok(listing) => listing,
            Err(error) => return status.record_error(error),
        };
        if let Some(problem) = listing.problems.first() {
            let mount_point = path::as_std_path(&problem.path).display();
            status.record_error(format!("cannot measure {mount_point}: {}", problem.reason));
        }
        let mut file_systems = listing.file_systems;
        let found_count = file_systems.len();
        file_systems.sort_by_key(|file_system| FileSystemKind::of(&file_system.mount));
        file_systems.truncate(MAX_FILE_SYSTEMS);
        history.record(&file_systems, now);
        self.monitor.publish(self.history.clone(), &file_systems);
        status.set_progress(format!("{} of {found_count} file systems", file_systems.len()));

        self.has_unsaved_samples = true;
        if self.sample_count.is_multiple_of(SAMPLES_PER_SAVE)
            && let Err(error) = self.save()
        {
            // A full disk is the likeliest cause. The history is still in memory for the next try.
            status.record_error(error);
        }
        self.sample_count += 1;
    }

    fn save(&mut self) -> Result<(), StoredFileError> {
        if let Some(state_dir) = &self.state_dir {
            envelope::save(state_dir, &*self.history)?;
        }
        self.has_unsaved_samples = false;
        Ok(())
    }
}

impl Worker for FileSystemSampler {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "file system sampler".into()
    }

    fn run(mut self, status: WorkerStatusHandle) -> WorkerTask {
        if let Some(message) = self.load_error.take() {
            status.record_error(message);
        }
        Box::pin(async move {
            let mut sampler = self;
            loop {
                let thread_status = status.clone();
                let sampled = tokio::task::spawn_blocking(move || {
                    sampler.take_sample(&thread_status);
                    sampler
                });
                sampler = match sampled.await {
                    Ok(sampler) => sampler,
                    Err(error) => return status.mark_failed(error),
                };
                tokio::time::sleep(time_until_next_sample()).await;
            }
        })
    }
}

impl Drop for FileSystemSampler {
    fn drop(&mut self) {
        if self.has_unsaved_samples
            && let Err(error) = self.save()
        {
            warn!("{error}; the latest samples of the disks are lost");
        }
    }
}

/// Samples are taken at the same minutes of every hour, so that days can be compared hour by hour.
fn time_until_next_sample() -> Duration {
    let into_interval = unix_seconds(SystemTime::now()).rem_euclid(SAMPLE_INTERVAL);
    Duration::from_secs((SAMPLE_INTERVAL - into_interval).unsigned_abs())
}

fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}
