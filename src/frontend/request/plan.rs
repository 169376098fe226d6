//! From the arguments of a query command to its plan.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;

use super::{
    AccuracyArgs, QueryCommand, QueryScopeArgs, SamplingMethodArg, TopRanking, UsageGrouping,
    similar,
};
use crate::base::units::{parse_span, parse_time};
use crate::engine::walk::to_absolute_path;
use crate::frontend::output::ncdu;
use crate::query::hints::{self, QueryHint};
use crate::query::shorthand::{self, SizeMeasure, UsageBy};
use crate::query::{
    Budget, Column, MaskedFeatures, NearestFilesSource, Pattern, Plan, SamplingMethod,
    SamplingOptions, Source, sql,
};

impl QueryCommand {
    pub fn scope_args(&self) -> &QueryScopeArgs {
        let (Self::Du { reach, .. }
        | Self::Growth { reach, .. }
        | Self::Top { reach, .. }
        | Self::Find { reach, .. }
        | Self::Similar { reach, .. }
        | Self::Query { reach, .. }) = self;
        reach
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn plan(&self, now: &ZonedDateTime) -> Result<Plan> {
        self.plan_with_hints(now).map(|(plan, _)| plan)
    }

    /// Times are fixed here, so that they mean the same instant on every node.
    pub fn plan_with_hints(&self, now: &ZonedDateTime) -> Result<(Plan, Vec<QueryHint>)> {
        let mut hints = Vec::new();
        let mut plan = match self {
            Self::Du { ncdu: true, .. } => shorthand::all_entries(ncdu::COLUMNS),
            Self::Du { depth, apparent_size, by, .. } => {
                usage_plan(*by, depth.unwrap_or(1), *apparent_size, now)
            }
            Self::Growth { since, depth, apparent_size, by, reach } => {
                let AccuracyArgs { live, max_age, method, .. } = reach.effort;
                anyhow::ensure!(
                    !live && max_age.is_none() && matches!(method, SamplingMethodArg::Adaptive),
                    "growth comes from the catalogs' history; drop --live, --max-age and --method"
                );
                let usage = usage_plan(*by, depth.unwrap_or(u32::MAX), *apparent_size, now);
                shorthand::growth(usage, parse_growth_period(since, now)?)
            }
            Self::Top { count, by: TopRanking::Size, .. } => shorthand::top(Column::Size, *count),
            Self::Top { count, by: TopRanking::Mtime, .. } => shorthand::top(Column::Mtime, *count),
            Self::Top { count, by: TopRanking::Allocated, .. } => {
                shorthand::top(Column::Allocated, *count)
            }
            Self::Find { pattern, xml, first, limit, conditions, .. } => {
                let (pattern, limit) = (pattern.as_bytes(), first.then_some(1).or(*limit));
                anyhow::ensure!(!xml || !pattern.is_empty(), "give an element's name or path");
                let mut plan = match xml {
                    true => shorthand::find_documents(Pattern::for_xml_elements(pattern)?, limit),
                    false => shorthand::find(Pattern::for_find(pattern)?, limit),
                };
                hints.extend(hints::for_pattern(pattern, *xml));
                for condition in conditions {
                    hints.extend(sql::add_condition(&mut plan, condition, now).context("--where")?);
                }
                plan
            }
            Self::Similar { file, like, count, exact, conditions, .. } => {
                let (traits, original) =
                    similar::reference_file(file.as_deref(), like.as_deref(), now)?;
                let plan = shorthand::similar(MaskedFeatures::from_metadata(&traits), *count);
                let source =
                    NearestFilesSource { is_approximate: !exact, reference_file: original };
                let mut plan = Plan { source: Source::NearestFiles(source), ..plan };
                for condition in conditions {
                    hints.extend(sql::add_condition(&mut plan, condition, now).context("--where")?);
                }
                plan
            }
            Self::Query { sql, .. } => {
                let text = if sql == "-" { read_query_from_stdin()? } else { sql.clone() };
                let (plan, on_sql) = sql::compile_with_hints(&text, now)?;
                hints.extend(on_sql);
                plan
            }
        };
        let first = match self {
            Self::Similar { file, like: Some(_), .. } => file.as_ref(),
            _ => None,
        };
        for given in first.into_iter().chain(&self.scope_args().paths) {
            let path = to_absolute_path(given)?;
            if !plan.paths.contains(&path) && plan.paths.len() <= Plan::MAX_PATHS {
                plan.paths.push(path);
            }
        }
        plan.budget = self.scope_args().effort.budget();
        plan.validate().map_err(|reason| anyhow!(reason))?;
        Ok((plan, hints))
    }
}

fn usage_plan(
    by: Option<UsageGrouping>,
    depth: u32,
    apparent_size: bool,
    now: &ZonedDateTime,
) -> Plan {
    let by = match by {
        None => UsageBy::Directory { depth },
        Some(UsageGrouping::Owner) => UsageBy::Column(Column::Owner),
        Some(UsageGrouping::Group) => UsageBy::Column(Column::Group),
        Some(UsageGrouping::Ext) => UsageBy::Column(Column::Ext),
        Some(UsageGrouping::Node) => UsageBy::Column(Column::Node),
        Some(UsageGrouping::Age) => UsageBy::Age,
    };
    shorthand::usage(
        by,
        if apparent_size { SizeMeasure::Apparent } else { SizeMeasure::Allocated },
        now,
    )
}

fn parse_growth_period(since: &str, now: &ZonedDateTime) -> Result<Duration> {
    const EXAMPLES: &str = "write it like 7d, '12 hours', yesterday or 2026-03-01";
    let nanos = match (parse_time(since, now), parse_span(since, now)) {
        (Ok(then), _) => now.timestamp().as_nanosecond().saturating_sub(then),
        (_, Ok(span)) => span,
        _ => bail!("--since {since:?} is not a time in the past; {EXAMPLES}"),
    };
    ensure!(nanos > 0, "--since {since:?} is not in the past; {EXAMPLES}");
    Ok(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
}

fn read_query_from_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    let mut input = std::io::stdin().take(sql::MAX_QUERY_BYTES as u64 + 1);
    input.read_to_end(&mut bytes).context("cannot read the query")?;
    anyhow::ensure!(
        bytes.len() <= sql::MAX_QUERY_BYTES,
        "the query is longer than the limit of {} bytes; shorten it",
        sql::MAX_QUERY_BYTES
    );
    String::from_utf8(bytes).ok().context("the query is not UTF-8 text; save it as UTF-8")
}

impl AccuracyArgs {
    fn budget(&self) -> Budget {
        let sampling = SamplingOptions {
            method: match self.method {
                SamplingMethodArg::Adaptive => SamplingMethod::Adaptive,
                SamplingMethodArg::BreadthFirst => SamplingMethod::BreadthFirst,
                SamplingMethodArg::Descent => SamplingMethod::Descent,
            },
            seed: self.seed.unwrap_or_else(rand::random),
            confidence: self.confidence,
            crawled_levels: self.crawled_levels,
            selection: self.selection,
            min_selected: self.min_selected,
            descents: self.descents,
            pruning_ratio: self.pruning_ratio,
        };
        let Self { timeout, error, max_dirs, max_stats, .. } = *self;
        let max_age = self.live.then_some(Duration::ZERO).or(self.max_age);
        Budget { timeout, error, max_dirs, max_stats, max_age, wants_progress: false, sampling }
    }
}
