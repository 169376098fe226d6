//! The stored history of how full each file system has been.
//!
//! Samples are thinned as they age, so a file system has at most about 1,600 of them.

use serde::{Deserialize, Serialize};

use super::listing::MountedFileSystem;
use super::usage::FileSystemUsage;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// The number of seconds between two samples.
pub const SAMPLE_INTERVAL: i64 = 600;
/// Up to each age, the number of seconds of which one sample is kept. Older samples are dropped.
const RETENTION: [Resolution; 3] = [
    Resolution { max_age: 3 * DAY, interval: SAMPLE_INTERVAL },
    Resolution { max_age: 36 * DAY, interval: HOUR },
    Resolution { max_age: 400 * DAY, interval: DAY },
];
/// A file system that has not been measured for this many seconds is forgotten.
const MAX_ABSENCE: i64 = 36 * DAY;
/// The most file systems that have a history on one node.
pub const MAX_FILE_SYSTEMS: usize = 256;
/// No time in a history is further than this from 1970, so that arithmetic on it cannot overflow.
const MAX_TIME: i64 = 1 << 40;

struct Resolution {
    max_age: i64,
    interval: i64,
}

/// The figures of a file system at one time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// The time in seconds since 1970.
    pub time: i64,
    pub usage: FileSystemUsage,
}

/// The samples of one file system, oldest first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Series {
    persistent_id: String,
    /// Where it was last mounted. This tells a disk from a copy of it, which has the same id.
    mount_point: Vec<u8>,
    samples: Vec<Sample>,
}

impl Series {
    fn last_time(&self) -> i64 {
        self.samples.last().map_or(-MAX_TIME, |sample| sample.time)
    }

    /// Drops all but the first sample in each interval of the clock. Keeping the first makes all
    /// days comparable hour by hour.
    fn thin(&mut self, now: i64) {
        let mut previous_time = None;
        self.samples.retain(|sample| {
            let age = now - sample.time;
            let Some(resolution) = RETENTION.iter().find(|tier| age <= tier.max_age) else {
                return false;
            };
            let interval_of = |time: i64| time.div_euclid(resolution.interval);
            previous_time.replace(sample.time).map(interval_of) != Some(interval_of(sample.time))
        });
    }
}

/// The samples of all of a node's file systems.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileSystemHistory {
    series: Vec<Series>,
}

impl FirstVersion for FileSystemHistory {}

impl Stored for FileSystemHistory {
    const FILE: &str = "file-systems";
    const MAGIC: [u8; 8] = *b"GLNC-FSH";
    const REMEDY: &str = "delete it, which loses only the history of how full the disks were";

    fn is_valid(&self) -> bool {
        let is_valid_series = |series: &Series| {
            let times = || series.samples.iter().map(|sample| sample.time);
            times().is_sorted() && times().all(|time| (-MAX_TIME..=MAX_TIME).contains(&time))
        };
        self.series.len() <= MAX_FILE_SYSTEMS && self.series.iter().all(is_valid_series)
    }
}

impl FileSystemHistory {
    /// Adds a sample of each file system, and drops what has grown too old. `now` must not be
    /// before [`Self::last_time`], and there must be at most [`MAX_FILE_SYSTEMS`] file systems.
    pub fn record(&mut self, file_systems: &[MountedFileSystem], now: i64) {
        let mut earlier = std::mem::take(&mut self.series);
        // Each file system first takes the series that also has its mount point, so that a copy of
        // a disk cannot take that of the original.
        let at_same_point: Vec<Option<Series>> = file_systems
            .iter()
            .map(|mounted| take_first(&mut earlier, |series| is_at_same_point(series, mounted)))
            .collect();
        for (mounted, series) in file_systems.iter().zip(at_same_point) {
            let has_same_id = |series: &Series| series.persistent_id == mounted.persistent_id;
            let found = series.or_else(|| take_first(&mut earlier, has_same_id));
            let mut series = Series {
                persistent_id: mounted.persistent_id.clone(),
                mount_point: mounted.mount.mount_point.clone(),
                samples: found.map(|series| series.samples).unwrap_or_default(),
            };
            series.thin(now);
            series.samples.pop_if(|last| last.time == now);
            series.samples.push(Sample { time: now, usage: mounted.usage });
            self.series.push(series);
        }

        // The file systems that are absent fill whatever room is left, latest first.
        earlier.retain(|series| now - series.last_time() <= MAX_ABSENCE);
        earlier.sort_by_key(|series| -series.last_time());
        self.series.extend(earlier);
        self.series.truncate(MAX_FILE_SYSTEMS);
    }

    /// Returns the position of a file system's series. It is valid until the next [`Self::record`].
    pub fn position_of(&self, mounted: &MountedFileSystem) -> Option<usize> {
        let has_same_id = |series: &Series| series.persistent_id == mounted.persistent_id;
        let at_same_point = self.series.iter().position(|series| is_at_same_point(series, mounted));
        at_same_point.or_else(|| self.series.iter().position(has_same_id))
    }

    pub fn samples_at(&self, position: usize) -> &[Sample] {
        self.series.get(position).map_or(&[], |series| &series.samples)
    }

    /// Returns the time of the newest sample.
    pub fn last_time(&self) -> Option<i64> {
        self.series.iter().map(Series::last_time).max()
    }

    /// Returns the time of the newest sample that is older than `end`.
    pub fn last_time_before(&self, end: i64) -> Option<i64> {
        let samples = self.series.iter().flat_map(|series| &series.samples);
        samples.map(|sample| sample.time).filter(|&time| time < end).max()
    }

    /// Gives each sample a new time. `new_time` must keep the samples in order.
    pub fn map_times(&mut self, new_time: impl Fn(i64) -> i64) {
        for sample in self.series.iter_mut().flat_map(|series| &mut series.samples) {
            sample.time = new_time(sample.time).clamp(-MAX_TIME, MAX_TIME);
        }
    }
}

fn is_at_same_point(series: &Series, mounted: &MountedFileSystem) -> bool {
    series.persistent_id == mounted.persistent_id
        && mounted.mounts.iter().any(|mount| mount.mount_point == series.mount_point)
}

fn take_first(all: &mut Vec<Series>, is_wanted: impl Fn(&Series) -> bool) -> Option<Series> {
    let position = all.iter().position(is_wanted)?;
    Some(all.remove(position))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::envelope::encode_envelope;

    fn used_over_time(history: &FileSystemHistory, mounted: &MountedFileSystem) -> Vec<u64> {
        let samples = history.position_of(mounted).map(|position| history.samples_at(position));
        samples.unwrap_or_default().iter().map(|sample| sample.usage.used).collect()
    }

    #[test]
    fn two_years_of_samples_stay_small() {
        let disk = [MountedFileSystem::for_tests("uuid", "/data", 1 << 43)];
        let mut history = FileSystemHistory::default();
        let end = 730 * DAY;

        let daily = (0..end - 40 * DAY).step_by(DAY as usize);
        let hourly = (end - 40 * DAY..end - 4 * DAY).step_by(HOUR as usize);
        let every_sample = (end - 4 * DAY..=end).step_by(SAMPLE_INTERVAL as usize);
        for now in daily.chain(hourly).chain(every_sample) {
            history.record(&disk, now);
        }

        let samples = history.samples_at(0);
        assert_eq!(samples.len(), 364 + 33 * 24 + 3 * 144 + 1);
        assert_eq!(samples[0].time, end - 400 * DAY);
        assert!(history.is_valid());
        assert!(encode_envelope(&history).len() < 64 << 10);
    }

    #[test]
    fn a_series_follows_its_disk_to_another_mount_point_but_not_to_a_copy() {
        let mut history = FileSystemHistory::default();
        history.record(&[MountedFileSystem::for_tests("uuid", "/old", 1)], 0);
        history.record(&[MountedFileSystem::for_tests("uuid", "/new", 2)], HOUR);

        let mounted = [
            MountedFileSystem::for_tests("uuid", "/copy", 30),
            MountedFileSystem::for_tests("uuid", "/new", 3),
            MountedFileSystem::for_tests("other uuid", "/old", 40),
        ];
        history.record(&mounted, 2 * HOUR);

        let used = mounted.map(|mounted| used_over_time(&history, &mounted));
        assert_eq!(used, [vec![30], vec![1, 2, 3], vec![40]]);
    }

    #[test]
    fn absent_file_systems_are_forgotten_after_five_weeks_or_to_make_room() {
        let disk = |number: usize| MountedFileSystem::for_tests(&number.to_string(), "/mnt", 1);
        let mut history = FileSystemHistory::default();
        for number in 0..=MAX_FILE_SYSTEMS {
            history.record(&[disk(number)], number as i64);
        }
        assert_eq!(history.position_of(&disk(0)), None);
        assert!(history.position_of(&disk(1)).is_some());

        history.record(&[disk(1)], 37 * DAY);

        assert_eq!(history.series.len(), 1);
        assert_eq!(used_over_time(&history, &disk(1)), [1, 1]);
    }
}
