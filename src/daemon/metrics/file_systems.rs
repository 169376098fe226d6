//! The gauges that say how full each of this machine's file systems is, and how long it will last.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::scrape::{ScrapeRegistry, to_label_value};
use crate::engine::file_systems::{FileSystemMonitor, FileSystemReading};

/// How long a scrape waits for a file system that is not yet known to hang.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
const SECONDS_PER_DAY: f64 = 86_400.0;

/// A gauge with a series for each file system.
struct FileSystemGauge {
    name: &'static str,
    help: &'static str,
    /// Returns the value, or `None` if the file system has no such figure.
    value_of: fn(&FileSystemReading) -> Option<f64>,
}

const GAUGES: [FileSystemGauge; 8] = [
    FileSystemGauge {
        name: "filesystem_size_bytes",
        help: "The size of the file system",
        value_of: |reading| Some(reading.usage.size as f64),
    },
    FileSystemGauge {
        name: "filesystem_used_bytes",
        help: "The space in use, as df counts it",
        value_of: |reading| Some(reading.usage.used as f64),
    },
    FileSystemGauge {
        name: "filesystem_available_bytes",
        help: "The space that ordinary users can still fill",
        value_of: |reading| Some(reading.usage.available as f64),
    },
    FileSystemGauge {
        name: "filesystem_inodes",
        help: "The most inodes that the file system can have, or 0 if it has no limit",
        value_of: |reading| Some(reading.usage.inodes as f64),
    },
    FileSystemGauge {
        name: "filesystem_inodes_used",
        help: "The inodes in use",
        value_of: |reading| Some(reading.usage.inodes_used as f64),
    },
    FileSystemGauge {
        name: "filesystem_read_only",
        help: "Whether the file system is read-only as a whole, as an image is",
        value_of: |reading| Some(reading.is_read_only.into()),
    },
    FileSystemGauge {
        name: "filesystem_growth_bytes_per_second",
        help: "How fast the file system is filling, if it is",
        value_of: |reading| Some(reading.forecast.bytes_per_day? / SECONDS_PER_DAY),
    },
    FileSystemGauge {
        name: "filesystem_time_left_seconds",
        help: "The forecast time until the space or the inodes run out, if they will",
        value_of: |reading| Some(reading.forecast.days_left? * SECONDS_PER_DAY),
    },
];

/// Measures the file systems, and exports their figures.
pub async fn add_file_system_gauges(
    scrape: &ScrapeRegistry,
    monitor: Arc<FileSystemMonitor>,
) -> Result<()> {
    let read = move || monitor.read_now(Instant::now() + READ_TIMEOUT);
    let readings = tokio::task::spawn_blocking(read).await?;

    for gauge in &GAUGES {
        let family = scrape.add_gauge_family(gauge.name, gauge.help, &["mount", "type"])?;
        for reading in &readings.file_systems {
            let Some(value) = (gauge.value_of)(reading) else { continue };
            let mount = to_label_value(&reading.mount_point);
            family.with_label_values(&[&mount, &reading.file_system_type]).set(value);
        }
    }

    let help = "Whether the file system reported its figures in time";
    let responding = scrape.add_gauge_family("filesystem_responding", help, &["mount"])?;
    for reading in &readings.file_systems {
        responding.with_label_values(&[to_label_value(&reading.mount_point)]).set(1.0);
    }
    for mount_point in &readings.unresponsive_mount_points {
        responding.with_label_values(&[to_label_value(mount_point)]).set(0.0);
    }
    Ok(())
}
