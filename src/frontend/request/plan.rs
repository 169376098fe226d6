//! Turns the arguments of a query command into its plan.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::ZonedDateTime;

use super::args::{QueryCommand, TopRanking};
use super::df::DfArgs;
use super::du::DuArgs;
use super::find::FindArgs;
use super::growth::GrowthArgs;
use super::scope_args::{AccuracyArgs, QueryScopeArgs, SamplingMethodArg};
use super::writers::WritersArgs;
use super::{search_paths, similar};
use crate::query::hints::QueryHint;
use crate::query::{
    Budget, Column, MaskedFeatures, NearestFilesSource, Plan, SamplingMethod, SamplingOptions,
    Source, shorthand, sql,
};

impl QueryCommand {
    /// Returns the arguments that all query commands have in common.
    pub fn scope_args(&self) -> &QueryScopeArgs {
        let (Self::Df(DfArgs { scope, .. })
        | Self::Writers(WritersArgs { scope, .. })
        | Self::Du(DuArgs { scope, .. })
        | Self::Growth(GrowthArgs { scope, .. })
        | Self::Top { scope, .. }
        | Self::Find(FindArgs { scope, .. })
        | Self::Similar { scope, .. }
        | Self::Query { scope, .. }) = self;
        scope
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn to_plan(&self, now: &ZonedDateTime) -> Result<Plan> {
        self.to_plan_with_mistake_hints(now).map(|(plan, _)| plan)
    }

    /// Returns the command's plan and hints, taking every PATH of the form `NAME:/path` to name a
    /// member. The coordinator refuses a name that no member has.
    pub fn to_plan_with_mistake_hints(
        &self,
        now: &ZonedDateTime,
    ) -> Result<(Plan, Vec<QueryHint>)> {
        self.to_plan_among_members(now, &|_| true)
    }

    /// Returns the command's plan, and hints about likely mistakes in the command. A PATH of the form
    /// `NAME:/path` is a relative path unless `is_member` accepts the name.
    ///
    /// Relative times such as "yesterday" are resolved here against `now`, so that they mean the same
    /// instant on every node.
    pub fn to_plan_among_members(
        &self,
        now: &ZonedDateTime,
        is_member: &dyn Fn(&str) -> bool,
    ) -> Result<(Plan, Vec<QueryHint>)> {
        let mut hints = Vec::new();
        let mut plan = self.command_specific_plan(now, &mut hints)?;
        if let Self::Du(DuArgs { conditions, .. })
        | Self::Find(FindArgs { conditions, .. })
        | Self::Similar { conditions, .. } = self
        {
            for condition in conditions {
                hints.extend(
                    sql::add_where_condition(&mut plan, condition, now).context("--where")?,
                );
            }
        }
        for given in self.path_arguments() {
            search_paths::add_search_path(&mut plan, given, is_member)?;
        }
        plan.excluded_globs = search_paths::compile_excluded_globs(&self.scope_args().exclude)?;
        plan.budget = self.scope_args().accuracy.to_budget();
        plan.validate()?;
        Ok((plan, hints))
    }

    /// Builds the part of the plan that depends on the command. It has no paths or budget yet.
    fn command_specific_plan(
        &self,
        now: &ZonedDateTime,
        hints: &mut Vec<QueryHint>,
    ) -> Result<Plan> {
        Ok(match self {
            Self::Df(args) => args.to_plan()?,
            Self::Writers(args) => args.to_plan()?,
            Self::Du(args) => args.to_plan(now)?,
            Self::Growth(args) => args.to_plan(now)?,
            Self::Top { count, by, .. } => {
                let column = match by {
                    TopRanking::Size => Column::Size,
                    TopRanking::Mtime => Column::Mtime,
                    TopRanking::Allocated => Column::Allocated,
                };
                shorthand::top_files_plan(column, *count)
            }
            Self::Find(args) => args.to_plan(now, hints)?,
            Self::Similar { file, like, count, exact, .. } => {
                let reference =
                    similar::reference_from_like_or_file(file.as_deref(), like.as_deref(), now)?;
                let plan = shorthand::similar_files_plan(
                    MaskedFeatures::from_metadata(&reference.metadata),
                    *count,
                );
                let source = NearestFilesSource {
                    allows_approximate_search: !exact,
                    reference_file: reference.file_identity,
                };
                Plan { source: Source::NearestFiles(source), ..plan }
            }
            Self::Query { sql, .. } => {
                let text = if sql == "-" { read_query_from_stdin()? } else { sql.clone() };
                let (plan, sql_hints) = sql::compile_with_hints(&text, now)?;
                hints.extend(sql_hints);
                plan
            }
        })
    }

    /// Returns the PATH arguments. With `similar --like`, clap parses the first of them as FILE.
    pub fn path_arguments(&self) -> impl Iterator<Item = &PathBuf> {
        let first = match self {
            Self::Similar { file, like: Some(_), .. } => file.as_ref(),
            _ => None,
        };
        first.into_iter().chain(&self.scope_args().paths)
    }
}

fn read_query_from_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    let mut input = std::io::stdin().take(sql::MAX_QUERY_BYTES as u64 + 1);
    input.read_to_end(&mut bytes).context("cannot read the query")?;
    ensure!(
        bytes.len() <= sql::MAX_QUERY_BYTES,
        "the query is longer than the limit of {} bytes; shorten it",
        sql::MAX_QUERY_BYTES
    );
    String::from_utf8(bytes).ok().context("the query is not UTF-8 text; save it as UTF-8")
}

impl AccuracyArgs {
    fn to_budget(&self) -> Budget {
        let sampling = SamplingOptions {
            method: match self.method {
                SamplingMethodArg::Adaptive => SamplingMethod::Adaptive,
                SamplingMethodArg::BreadthFirst => SamplingMethod::BreadthFirst,
                SamplingMethodArg::Descent => SamplingMethod::Descent,
            },
            seed: self.seed.unwrap_or_else(rand::random),
            confidence: self.confidence,
            fully_read_top_levels: self.crawled_levels,
            subdir_sample_fraction: self.selection,
            min_sampled_subdirs: self.min_selected,
            random_descent_count: self.descents,
            top_k_pruning_ratio: self.pruning_ratio,
        };
        let Self { timeout, error, max_dirs, max_stats, .. } = *self;
        let max_age = if self.live { Some(Duration::ZERO) } else { self.max_age };
        Budget {
            timeout,
            target_relative_error: error,
            max_dirs_read: max_dirs,
            max_stat_calls: max_stats,
            max_catalog_age: max_age,
            wants_running_estimates: false,
            sampling,
        }
    }
}
