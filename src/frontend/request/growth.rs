//! Declares the flags of `glance growth`, turns them into a plan, and picks the rows to show.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;
use jiff::ZonedDateTime;

use super::scope_args::{AccuracyArgs, QueryScopeArgs, SamplingMethodArg};
use super::usage_keys::UsageKeys;
use crate::base::times::parse_time;
use crate::base::units::parse_time_span_nanos;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{Answer, Plan, drop_unchanged_rows, retain_rows_explaining_growth};

#[derive(Args)]
pub struct GrowthArgs {
    /// A length of time such as 7d, or a time such as yesterday or 2026-03-01
    #[arg(long, default_value = "1d", value_name = "WHEN", allow_hyphen_values = true)]
    since: String,

    /// List every directory that changed, down to this depth
    #[arg(short, long, value_name = "N")]
    depth: Option<u32>,

    /// Add up the lengths of files, not the blocks that they use
    #[arg(long)]
    apparent_size: bool,

    /// Group by any of node, dir, owner, group, ext, age and label:KEY, with commas between them;
    /// age means the age of the change [default: dir]
    #[arg(long, value_name = "KEYS")]
    by: Option<UsageKeys>,

    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

impl GrowthArgs {
    /// Returns the command's plan, which has no paths or budget yet.
    pub fn to_plan(&self, now: &ZonedDateTime) -> Result<Plan> {
        let AccuracyArgs { live, max_age, method, .. } = self.scope.accuracy;
        ensure!(
            !live && max_age.is_none() && matches!(method, SamplingMethodArg::Adaptive),
            "growth comes from the catalogs' history; drop --live, --max-age and --method"
        );
        let keys = self.by.clone().unwrap_or_default();
        // The directories that explain the change may lie at any depth.
        let default_depth = if keys.is_directory_alone() { u32::MAX } else { 1 };
        let keys = keys.with_depth(self.depth, default_depth)?;
        let measure =
            if self.apparent_size { SizeMeasure::Apparent } else { SizeMeasure::Allocated };
        let usage = shorthand::du_plan(&keys, measure, now);
        Ok(shorthand::growth_plan(usage, parse_period(&self.since, now)?))
    }

    /// Removes the rows that did not change, or that others explain.
    pub fn retain_rows_to_show(&self, answer: &mut Answer) {
        if self.by.as_ref().is_none_or(UsageKeys::is_directory_alone) {
            retain_rows_explaining_growth(answer, self.depth.is_none());
        } else {
            drop_unchanged_rows(&mut answer.rows);
        }
    }
}

/// Parses `--since`, which is a point in time or a length of time, and returns how long ago that is.
fn parse_period(since: &str, now: &ZonedDateTime) -> Result<Duration> {
    const EXAMPLES: &str = "write it like 7d, '12 hours', yesterday or 2026-03-01";
    let nanos = match (parse_time(since, now), parse_time_span_nanos(since, now)) {
        (Ok(start), _) => now.timestamp().as_nanosecond().saturating_sub(start),
        (_, Ok(span)) => span,
        _ => bail!("--since {since:?} is not a time in the past; {EXAMPLES}"),
    };
    ensure!(nanos > 0, "--since {since:?} is not in the past; {EXAMPLES}");
    Ok(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
}
