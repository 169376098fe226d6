//! Declares the flags of `glance df`, and turns them into a plan.

use anyhow::Result;
use clap::Args;

use super::scope_args::QueryScopeArgs;
use crate::query::{Plan, Table, shorthand};

#[derive(Args)]
pub struct DfArgs {
    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

impl DfArgs {
    /// Returns the command's plan, which has no paths or budget yet.
    pub fn to_plan(&self) -> Result<Plan> {
        let plan = Plan::scan_of_table(Table::FileSystems);
        let columns = plan.source.wildcard_columns().iter().copied();
        Ok(Plan { output_columns: shorthand::output_columns(columns), ..plan })
    }
}
