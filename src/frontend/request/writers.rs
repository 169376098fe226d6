//! Declares the flags of `glance writers`, and turns them into a plan.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;

use super::scope_args::QueryScopeArgs;
use crate::base::units::parse_positive_duration;
use crate::query::{Column, Expr, Plan, SortKey, Source, Table, WritersSource, shorthand};

const PATH_HELP: &str =
    "Look only here, on every node, or as NODE:/path on that one [default: everywhere]";

#[derive(Args)]
#[command(mut_arg("paths", |paths| paths.help(PATH_HELP)))]
pub struct WritersArgs {
    /// How long to watch the files, from 100ms to 5min
    #[arg(long = "for", default_value = "3s", value_name = "DURATION",
          value_parser = parse_positive_duration, allow_hyphen_values = true)]
    period: Duration,

    /// How many files to list
    #[arg(short = 'n', long = "limit", default_value_t = 20, value_name = "N")]
    count: u64,

    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

impl WritersArgs {
    /// Returns the command's plan, which has no paths or budget yet.
    pub fn to_plan(&self) -> Result<Plan> {
        let source = WritersSource { period: self.period };
        source.validate().context("--for")?;
        let source = Source::Writers(source);
        let sort_key = |column, descending| SortKey {
            expr: Expr::Column(column),
            descending,
            nulls_first: false,
        };
        Ok(Plan {
            output_columns: shorthand::output_columns(source.wildcard_columns().iter().copied()),
            sort_keys: vec![
                sort_key(Column::BytesPerSecond, true),
                sort_key(Column::Node, false),
                sort_key(Column::Path, false),
            ],
            limit: Some(self.count),
            source,
            ..Plan::scan_of_table(Table::Writers)
        })
    }
}
