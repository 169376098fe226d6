//! Follows each file from one sample to the next, and computes the rates at the end.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;

use super::measurement::{BlockCounting, MeasuredFile, Measurement};
use crate::base::path;
use crate::engine::processes::{FileId, FileStatus, OpenFile, Process};

/// The kernel stamps a new file from a clock that may be behind by one tick, which is at most this.
const FILE_CLOCK_TICK: Duration = Duration::from_millis(10);

/// A file that has grown during the period.
pub struct GrowingFile {
    /// The paths that lead or led to the file, with the preferred one first.
    pub paths: Vec<Vec<u8>>,
    /// Whether those are paths on this machine. If not, the one path is that in a container.
    pub has_local_path: bool,
    pub file_system_device: u64,
    pub bytes_per_second: u64,
    pub status: FileStatus,
    /// The processes that were last seen with the file open for writing. The one that has written
    /// most during the period, to any file, comes first.
    pub writers: Vec<Arc<Process>>,
}

/// Identifies a file over time. A new file may get the inode of one that was just deleted.
type FileKey = (FileId, Option<SystemTime>);

/// What a file of an overlay has in common with its copy in the upper layer.
#[derive(PartialEq, Eq, Hash)]
struct UpperLayerKey {
    file_system_device: u64,
    name: Vec<u8>,
    birth_time: Option<SystemTime>,
}

impl UpperLayerKey {
    fn new(path: &[u8], file_system_device: u64, status: &FileStatus) -> Self {
        let name = path[path::file_name_offset(path)..].to_vec();
        Self { file_system_device, name, birth_time: status.birth_time }
    }
}

struct TrackedFile {
    /// At least one path.
    paths: Vec<Vec<u8>>,
    has_local_path: bool,
    file_system_device: u64,
    block_counting: BlockCounting,
    status: FileStatus,
    first: Measurement,
    last: Measurement,
    writers: Vec<Arc<Process>>,
    /// The number of the last sample that has found the file.
    last_sample: u32,
}

/// The files that the samples have found so far.
pub struct FileTracker {
    started_at: Instant,
    pub start_time: SystemTime,
    current_sample: u32,
    files: HashMap<FileKey, TrackedFile>,
    /// The files that are open through an overlay. Each has a second identity in the upper layer,
    /// under which a search by path finds it.
    overlay_files: HashMap<UpperLayerKey, FileKey>,
    /// How many bytes each process had written when it was first seen.
    first_written_bytes_by_pid: HashMap<u32, u64>,
}

impl FileTracker {
    pub fn starting_now() -> Self {
        Self {
            started_at: Instant::now(),
            start_time: SystemTime::now(),
            current_sample: 0,
            files: HashMap::default(),
            overlay_files: HashMap::default(),
            first_written_bytes_by_pid: HashMap::default(),
        }
    }

    pub fn begin_sample(&mut self) {
        self.current_sample += 1;
    }

    /// Records a file that processes have open for writing.
    pub fn record_open_file(&mut self, file: OpenFile, measured: MeasuredFile) {
        let key = key_of(&measured.status);
        if file.is_on_overlay {
            let upper_key = UpperLayerKey::new(&file.path, file.file_system_device, &file.status);
            self.overlay_files.insert(upper_key, key);
        }
        let writers: Vec<_> = file.holders.into_iter().map(|holder| holder.process).collect();
        for process in &writers {
            let written_bytes = process.written_bytes.unwrap_or_default();
            self.first_written_bytes_by_pid.entry(process.pid).or_insert(written_bytes);
        }
        let tracked = self.record(key, &measured);
        tracked.has_local_path = !file.local_paths.is_empty();
        tracked.paths = if tracked.has_local_path { file.local_paths } else { vec![file.path] };
        tracked.writers = writers;
    }

    /// Records a file that was found by its path.
    pub fn record_file_at_path(&mut self, real_path: Vec<u8>, measured: MeasuredFile) {
        let upper_key =
            UpperLayerKey::new(&real_path, measured.file_system_device, &measured.status);
        let key = self.overlay_files.get(&upper_key).copied().unwrap_or(key_of(&measured.status));
        let current_sample = self.current_sample;
        // The first measurement of a sample stands, since a later one may be by another hard link.
        if self.files.get(&key).is_some_and(|tracked| tracked.last_sample == current_sample) {
            return;
        }
        let tracked = self.record(key, &measured);
        if !tracked.paths.contains(&real_path) {
            tracked.paths = vec![real_path];
            tracked.has_local_path = true;
            tracked.file_system_device = measured.file_system_device;
        }
    }

    fn record(&mut self, key: FileKey, measured: &MeasuredFile) -> &mut TrackedFile {
        let is_new = measured
            .status
            .birth_time
            .is_some_and(|born| self.current_sample > 1 && self.is_after_start(born));
        let empty_at_start = Measurement { taken_at: self.started_at, size: 0, allocated: 0 };
        let tracked = self.files.entry(key).or_insert_with(|| TrackedFile {
            paths: Vec::new(),
            has_local_path: false,
            file_system_device: measured.file_system_device,
            block_counting: measured.block_counting,
            status: measured.status,
            first: if is_new { empty_at_start } else { measured.measurement },
            last: measured.measurement,
            writers: Vec::new(),
            last_sample: 0,
        });
        tracked.status = measured.status;
        tracked.last = measured.measurement;
        tracked.last_sample = self.current_sample;
        tracked
    }

    /// Returns whether a file with this time of birth was created during the period. A time in the
    /// future comes from a clock that was wrong, and says nothing.
    fn is_after_start(&self, birth_time: SystemTime) -> bool {
        birth_time >= self.start_time - FILE_CLOCK_TICK && birth_time <= SystemTime::now()
    }

    /// Returns a path for each file that an earlier sample has found and the current one has not.
    pub fn paths_missing_from_sample(&self) -> Vec<Vec<u8>> {
        let missing = self.files.values().filter(|file| file.last_sample < self.current_sample);
        let reachable = missing.filter(|file| file.has_local_path);
        reachable.filter_map(|file| file.paths.first().cloned()).collect()
    }

    /// Forgets the files that the current sample has not found, since they take no space any more.
    pub fn forget_missing_files(&mut self) {
        self.files.retain(|_, file| file.last_sample == self.current_sample);
    }

    /// Returns the files that have grown, in no particular order.
    pub fn into_growing_files(self) -> Vec<GrowingFile> {
        let bytes_written_meanwhile = |process: &Process| {
            let first = self.first_written_bytes_by_pid.get(&process.pid).copied();
            process.written_bytes.unwrap_or_default().saturating_sub(first.unwrap_or_default())
        };
        let mut growing = Vec::new();
        for mut file in self.files.into_values() {
            let growth = file.last.growth_since(file.first, file.block_counting);
            let span = file.last.taken_at - file.first.taken_at;
            // A file may have been found in an upper layer before a container opened it.
            let upper_key =
                UpperLayerKey::new(&file.paths[0], file.file_system_device, &file.status);
            let is_duplicate =
                file.writers.is_empty() && self.overlay_files.contains_key(&upper_key);
            if growth == 0 || span.is_zero() || is_duplicate {
                continue;
            }
            // In a tie the later process wins, since a child inherits descriptors from its shell.
            file.writers
                .sort_by_key(|process| Reverse((bytes_written_meanwhile(process), process.pid)));
            growing.push(GrowingFile {
                paths: file.paths,
                has_local_path: file.has_local_path,
                file_system_device: file.file_system_device,
                bytes_per_second: (growth as f64 / span.as_secs_f64()).ceil() as u64,
                status: file.status,
                writers: file.writers,
            });
        }
        growing
    }
}

fn key_of(status: &FileStatus) -> FileKey {
    (status.id, status.birth_time)
}
