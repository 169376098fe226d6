//! Runs a plan over the files of one machine.
//!
//! [`Executor::run`] looks at the plan's source once, and hands the plan to that source's module. Each of
//! those builds on an `Execution`, which finds where the plan's paths lead, takes what it can from
//! the catalogs, and reads the rest from the disk.

mod catalog_partials;
mod changed_files;
mod directory_totals;
mod entries;
mod exclusions;
mod execution;
mod file_system_history;
mod file_systems;
mod growth;
mod machine;
mod machine_columns;
mod nearest_files;
mod operators;
mod query_exclusions;
mod roots_on_file_system;
mod share;
mod used_space_causes;
mod writers;
mod xml_elements;

use std::sync::Arc;

pub use exclusions::{escape_glob, rebase_glob};
pub use execution::can_use_catalog;
pub use machine::Executor;
pub use operators::OperatorPolicy;
pub use share::{QueryPathInRoot, QueryShare};

use machine_columns::BoundPlan;

use super::walk::WalkControl;
use crate::query::{Column, PartialResult, Plan, QueryError, Source};

impl Executor {
    /// Runs a plan over those of its paths that `share` assigns to this machine, and returns the
    /// machine's partial result. This blocks until the plan has run, or until `control` stops it.
    pub fn run(
        &self,
        plan: &Arc<Plan>,
        share: &QueryShare,
        control: &mut WalkControl<'_>,
    ) -> Result<PartialResult, QueryError> {
        let bound = BoundPlan::new(self, plan, share)?;
        let mut partial = self.run_source(&bound.plan, share, control)?;
        bound.add_warnings_to(&mut partial, &self.node_name);
        Ok(partial)
    }

    fn run_source(
        &self,
        plan: &Arc<Plan>,
        share: &QueryShare,
        control: &mut WalkControl<'_>,
    ) -> Result<PartialResult, QueryError> {
        match &plan.source {
            Source::FileSystems(_) => file_systems::run(self, plan, share, control),
            Source::FileSystemHistory(_) => file_system_history::run(self, plan, share, control),
            Source::UsedSpaceCauses(_) => used_space_causes::run(self, plan, share, control),
            Source::Writers(source) => writers::run(self, source, plan, share, control),
            Source::Entries(_) if plan.reads_column_where(Column::is_directory_total) => {
                directory_totals::run(self, plan, share, control)
            }
            Source::Entries(_) => entries::run(self, plan, share, control),
            Source::Growth(source) => growth::run(self, source, plan, share, control),
            Source::NearestFiles(source) => nearest_files::run(self, source, plan, share, control),
            Source::XmlElements(source) => xml_elements::run(self, source, plan, share, control),
            Source::Objects => Err(QueryError::Failed(
                "objects are in a cluster's store, and not among one machine's files".into(),
            )),
        }
    }
}
