//! Says how long a file system has left, from how fast it is filling and how much room it has now.

use super::history::Sample;
use super::trend::{Point, growth_per_day};
use super::usage::FileSystemUsage;

/// What a file system can run out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Bytes,
    Inodes,
}

impl Resource {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bytes => "bytes",
            Self::Inodes => "inodes",
        }
    }
}

/// When a file system will be full. Each field is `None` if it is not filling, or if its history is
/// too short to tell.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forecast {
    pub bytes_per_day: Option<f64>,
    /// The days until the bytes or the inodes run out, whichever is sooner.
    pub days_left: Option<f64>,
    pub runs_out_of: Option<Resource>,
}

/// How fast a file system is filling. Each rate is above zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct GrowthRates {
    bytes_per_day: Option<f64>,
    inodes_per_day: Option<f64>,
}

impl GrowthRates {
    pub fn from_history(samples: &[Sample]) -> Self {
        let rate_of = |figure: fn(&FileSystemUsage) -> u64| {
            let to_point =
                |sample: &Sample| Point { time: sample.time, value: figure(&sample.usage) as f64 };
            growth_per_day(&samples.iter().map(to_point).collect::<Vec<_>>())
        };
        Self {
            bytes_per_day: rate_of(|usage| usage.used),
            inodes_per_day: rate_of(|usage| usage.inodes_used),
        }
    }

    /// Applies the rates to the room that is left now, so that a resize counts at once.
    pub fn forecast(&self, usage: &FileSystemUsage) -> Forecast {
        let free_inodes = usage.inodes.saturating_sub(usage.inodes_used);
        let inodes_per_day = self.inodes_per_day.filter(|_| usage.inodes > 0);
        let days_by_resource = [
            self.bytes_per_day.map(|rate| (usage.available as f64 / rate, Resource::Bytes)),
            inodes_per_day.map(|rate| (free_inodes as f64 / rate, Resource::Inodes)),
        ];
        let soonest =
            days_by_resource.into_iter().flatten().min_by(|left, right| left.0.total_cmp(&right.0));
        Forecast {
            bytes_per_day: self.bytes_per_day.map(f64::round),
            days_left: soonest.map(|(days, _)| days),
            runs_out_of: soonest.map(|(_, resource)| resource),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the forecast after ten days of hourly samples.
    fn forecast_of(usage_at_hour: impl Fn(u64) -> FileSystemUsage) -> Forecast {
        let sample = |hour| Sample { time: hour as i64 * 3600, usage: usage_at_hour(hour) };
        let samples: Vec<Sample> = (0..=240).map(sample).collect();
        GrowthRates::from_history(&samples).forecast(&usage_at_hour(240))
    }

    fn disk(size: u64, used: u64) -> FileSystemUsage {
        FileSystemUsage { size, used, available: size - used, inodes: 480, inodes_used: 10 }
    }

    #[test]
    fn resizing_changes_the_days_left_but_never_looks_like_growth() {
        for new_size in [4800, 26_400] {
            for resize_hour in [3, 120, 239] {
                let size_at = |hour| if hour < resize_hour { 10_000 } else { new_size };

                let idle = forecast_of(|hour| disk(size_at(hour), 2400));
                let filling = forecast_of(|hour| disk(size_at(hour), hour * 10));

                assert_eq!(idle, Forecast::default());
                assert_eq!(filling.bytes_per_day, Some(240.0));
                assert_eq!(filling.days_left.map(f64::round), Some((new_size / 240 - 10) as f64));
            }
        }
    }

    #[test]
    fn inodes_that_run_out_before_the_bytes_decide_the_days_left() {
        let forecast =
            forecast_of(|hour| FileSystemUsage { inodes_used: hour, ..disk(1 << 30, hour * 10) });

        assert_eq!(forecast.runs_out_of, Some(Resource::Inodes));
        assert_eq!(forecast.days_left.map(f64::round), Some(10.0));
    }
}
