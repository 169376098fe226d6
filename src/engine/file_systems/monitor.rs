//! Holds a node's history of its file systems in memory, for queries and metrics to read while the
//! sampler adds to it.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use tracing::debug;

use super::forecast::{Forecast, GrowthRates};
use super::history::{FileSystemHistory, Sample};
use super::kind::FileSystemKind;
use super::listing::{MountedFileSystem, list_unattended};
use super::usage::FileSystemUsage;

/// The history of a node's file systems, and how fast each is filling. It is empty in a query
/// without a node.
#[derive(Default)]
pub struct FileSystemMonitor {
    /// This is replaced after each sample, so that readers never wait for the sampler.
    latest: Mutex<Arc<AnalyzedHistory>>,
}

#[derive(Default)]
struct AnalyzedHistory {
    history: Arc<FileSystemHistory>,
    /// The file systems that were in the latest sample, by the position of their series.
    sampled: HashMap<usize, SampledFileSystem>,
}

struct SampledFileSystem {
    device: String,
    rates: GrowthRates,
}

impl AnalyzedHistory {
    /// Returns the position of a file system's series, unless that belongs to another device with
    /// the same id. A copy of a disk has none of its own until the next sample.
    fn position_of(&self, mounted: &MountedFileSystem) -> Option<usize> {
        let position = self.history.position_of(mounted)?;
        let is_of_other_device = self.sampled.get(&position).is_some_and(|sampled| {
            mounted.mounts.iter().all(|mount| mount.device != sampled.device)
        });
        (!is_of_other_device).then_some(position)
    }
}

/// The present state of a node's real file systems.
#[derive(Default)]
pub struct LatestReadings {
    pub file_systems: Vec<FileSystemReading>,
    /// The mounts that hang or fail.
    pub unresponsive_mount_points: Vec<Vec<u8>>,
}

pub struct FileSystemReading {
    pub mount_point: Vec<u8>,
    pub file_system_type: String,
    /// Whether the file system is read-only as a whole, and not just at this mount point.
    pub is_read_only: bool,
    pub usage: FileSystemUsage,
    pub forecast: Forecast,
}

impl FileSystemMonitor {
    /// Replaces the history with one whose latest sample was of `sampled`.
    pub(super) fn publish(&self, history: Arc<FileSystemHistory>, sampled: &[MountedFileSystem]) {
        let mut analyzed = AnalyzedHistory { history, sampled: HashMap::default() };
        for mounted in sampled {
            let Some(position) = analyzed.history.position_of(mounted) else { continue };
            let rates = GrowthRates::from_history(analyzed.history.samples_at(position));
            let device = mounted.mount.device.clone();
            analyzed.sampled.insert(position, SampledFileSystem { device, rates });
        }
        *self.latest.lock() = Arc::new(analyzed);
    }

    /// Returns the samples of a file system, oldest first.
    pub fn samples_of(&self, mounted: &MountedFileSystem) -> Vec<Sample> {
        let latest = self.latest.lock().clone();
        let Some(position) = latest.position_of(mounted) else { return Vec::new() };
        latest.history.samples_at(position).to_vec()
    }

    pub fn forecast_of(&self, mounted: &MountedFileSystem) -> Forecast {
        let latest = self.latest.lock().clone();
        let sampled =
            latest.position_of(mounted).and_then(|position| latest.sampled.get(&position));
        sampled.map(|sampled| sampled.rates.forecast(&mounted.usage)).unwrap_or_default()
    }

    /// Measures the real file systems. This blocks, but not beyond the deadline.
    pub fn read_now(&self, deadline: Instant) -> LatestReadings {
        let listing = match list_unattended(FileSystemKind::Real, Some(deadline)) {
            Ok(listing) => listing,
            Err(error) => {
                debug!(%error, "cannot list the file systems; the sampler reports that too");
                return LatestReadings::default();
            }
        };
        let to_reading = |mounted: &MountedFileSystem| FileSystemReading {
            mount_point: mounted.mount.mount_point.clone(),
            file_system_type: mounted.mount.file_system_type.clone(),
            is_read_only: mounted.mount.is_file_system_read_only(),
            usage: mounted.usage,
            forecast: self.forecast_of(mounted),
        };
        let failed_paths = listing.problems.into_iter().map(|problem| problem.path);
        LatestReadings {
            file_systems: listing.file_systems.iter().map(to_reading).collect(),
            unresponsive_mount_points: failed_paths.collect(),
        }
    }
}
