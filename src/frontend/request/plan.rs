//! From the arguments of a query command to its plan.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;

use super::{Effort, MethodName, Question, Reach, Score, UsageKey, similar};
use crate::base::units::{parse_span, parse_time};
use crate::engine::walk::absolute;
use crate::frontend::output::ncdu;
use crate::query::hints::{self, Hint};
use crate::query::shorthand::{self, Measure, UsageBy};
use crate::query::{Budget, Column, Likeness, Method, Pattern, Plan, Sampling, sql};

impl Question {
    pub fn reach(&self) -> &Reach {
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
    pub fn plan_with_hints(&self, now: &ZonedDateTime) -> Result<(Plan, Vec<Hint>)> {
        let mut hints = Vec::new();
        let mut plan = match self {
            Self::Du { ncdu: true, .. } => shorthand::everything(ncdu::COLUMNS),
            Self::Du { depth, apparent_size, by, .. } => {
                usage(*by, depth.unwrap_or(1), *apparent_size, now)
            }
            Self::Growth { since, depth, apparent_size, by, reach } => {
                let Effort { live, max_age, method, .. } = reach.effort;
                anyhow::ensure!(
                    !live && max_age.is_none() && matches!(method, MethodName::Adaptive),
                    "growth comes from the catalogs' history; drop --live, --max-age and --method"
                );
                let usage = usage(*by, depth.unwrap_or(u32::MAX), *apparent_size, now);
                shorthand::growth(usage, period(since, now)?)
            }
            Self::Top { count, by: Score::Size, .. } => shorthand::top(Column::Size, *count),
            Self::Top { count, by: Score::Mtime, .. } => shorthand::top(Column::Mtime, *count),
            Self::Top { count, by: Score::Allocated, .. } => {
                shorthand::top(Column::Allocated, *count)
            }
            Self::Find { pattern, xml, first, limit, conditions, .. } => {
                let (pattern, limit) = (pattern.as_bytes(), first.then_some(1).or(*limit));
                anyhow::ensure!(!xml || !pattern.is_empty(), "give an element's name or path");
                let mut plan = match xml {
                    true => shorthand::find_documents(Pattern::elements(pattern)?, limit),
                    false => shorthand::find(Pattern::search(pattern)?, limit),
                };
                hints.extend(hints::for_pattern(pattern, *xml));
                for condition in conditions {
                    hints.extend(sql::restrict(&mut plan, condition, now).context("--where")?);
                }
                plan
            }
            Self::Similar { file, like, count, exact, conditions, .. } => {
                let (traits, original) = similar::subject(file.as_deref(), like.as_deref(), now)?;
                let plan = shorthand::similar(Likeness::of(&traits), *count);
                let mut plan = Plan { is_approximate: !exact, original, ..plan };
                for condition in conditions {
                    hints.extend(sql::restrict(&mut plan, condition, now).context("--where")?);
                }
                plan
            }
            Self::Query { sql, .. } => {
                let text = if sql == "-" { read_query()? } else { sql.clone() };
                let (plan, on_sql) = sql::compile_with_hints(&text, now)?;
                hints.extend(on_sql);
                plan
            }
        };
        let first = match self {
            Self::Similar { file, like: Some(_), .. } => file.as_ref(),
            _ => None,
        };
        for given in first.into_iter().chain(&self.reach().paths) {
            let path = absolute(given)?;
            if !plan.paths.contains(&path) && plan.paths.len() <= Plan::MAX_PATHS {
                plan.paths.push(path);
            }
        }
        plan.budget = self.reach().effort.budget();
        plan.check().map_err(|reason| anyhow!(reason))?;
        Ok((plan, hints))
    }
}

fn usage(by: Option<UsageKey>, depth: u32, apparent_size: bool, now: &ZonedDateTime) -> Plan {
    let by = match by {
        None => UsageBy::Directory { depth },
        Some(UsageKey::Owner) => UsageBy::Column(Column::Owner),
        Some(UsageKey::Group) => UsageBy::Column(Column::Group),
        Some(UsageKey::Ext) => UsageBy::Column(Column::Ext),
        Some(UsageKey::Node) => UsageBy::Column(Column::Node),
        Some(UsageKey::Age) => UsageBy::Age,
    };
    shorthand::usage(by, if apparent_size { Measure::Apparent } else { Measure::Allocated }, now)
}

fn period(since: &str, now: &ZonedDateTime) -> Result<Duration> {
    const EXAMPLES: &str = "write it like 7d, '12 hours', yesterday or 2026-03-01";
    let nanos = match (parse_time(since, now), parse_span(since, now)) {
        (Ok(then), _) => now.timestamp().as_nanosecond().saturating_sub(then),
        (_, Ok(span)) => span,
        _ => bail!("--since {since:?} is not a time in the past; {EXAMPLES}"),
    };
    ensure!(nanos > 0, "--since {since:?} is not in the past; {EXAMPLES}");
    Ok(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
}

fn read_query() -> Result<String> {
    let mut bytes = Vec::new();
    let mut input = std::io::stdin().take(sql::MAX_LENGTH as u64 + 1);
    input.read_to_end(&mut bytes).context("cannot read the query")?;
    anyhow::ensure!(
        bytes.len() <= sql::MAX_LENGTH,
        "the query is longer than the limit of {} bytes; shorten it",
        sql::MAX_LENGTH
    );
    String::from_utf8(bytes).ok().context("the query is not UTF-8 text; save it as UTF-8")
}

impl Effort {
    fn budget(&self) -> Budget {
        let sampling = Sampling {
            method: match self.method {
                MethodName::Adaptive => Method::Adaptive,
                MethodName::BreadthFirst => Method::BreadthFirst,
                MethodName::Descent => Method::Descent,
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
        Budget { timeout, error, max_dirs, max_stats, max_age, is_watched: false, sampling }
    }
}
