//! Makes sure that a failure of the directory service (such as LDAP) never gives a silently wrong
//! answer. A query that needed a user or group name fails, or says what its answer may lack.

use super::accounts::{self, AccountDatabase};
use super::{Caller, Column, Expr, NodeReport, PartialResult, PathProblem, Plan, QueryError};

/// Runs one node's part of a plan, and fails if a name that the plan reads could not be looked up.
///
/// Failures are recorded for the whole process. A query may therefore fail on a lookup that another
/// query made at the same time, but it can never miss one of its own.
pub fn run_checking_account_lookups(
    plan: &Plan,
    node: &str,
    run: impl FnOnce() -> Result<PartialResult, QueryError>,
) -> Result<PartialResult, QueryError> {
    let query_number = accounts::next_query_number();
    let caller_report = plan
        .unprivileged_caller
        .as_ref()
        .and_then(|caller| report_caller_lookup_failure(caller, node));
    let mut partial = run()?;
    for (database, column) in [
        (AccountDatabase::Users, Column::Owner),
        (AccountDatabase::Users, Column::Orphaned),
        (AccountDatabase::Groups, Column::Group),
    ] {
        if let Some(error) = accounts::lookup_failure_since_query(database, query_number)
            && plan_reads_column(plan, column)
        {
            return Err(QueryError::AccountLookup { node: node.into(), error });
        }
    }
    if let Some(report) = caller_report {
        partial.add_node_report(report);
    }
    Ok(partial)
}

/// Returns whether the plan's result depends on `column`. In a similarity search only the filter
/// counts: `similar` shows owners just to explain its results, and a numeric id is good enough for
/// that.
fn plan_reads_column(plan: &Plan, column: Column) -> bool {
    let reads = |expr: &Expr| expr.any_subexpr(&|part| *part == Expr::Column(column));
    match plan.nearest_neighbor_target_and_count() {
        Some(_) => plan.filter.iter().any(reads),
        None => plan.exprs_including_subqueries().any(reads),
    }
}

/// Returns a report for the answer if the account of the user who sent the query cannot be looked
/// up.
///
/// Other nodes identify an ordinary user by name. Where the lookup fails, the user sees only the
/// files that are open to everyone, so the answer must say that it may lack their own files.
fn report_caller_lookup_failure(caller: &Caller, node: &str) -> Option<NodeReport> {
    let mut report = NodeReport::for_answering_node(node);
    match (&caller.name, &caller.local_uid_and_gids) {
        (Some(caller_name), None) => {
            let reason =
                accounts::find_by_name(AccountDatabase::Users, caller_name).err()?.to_string();
            report.add_unreadable_path(PathProblem {
                path: b"what is not open to everyone".into(),
                reason,
            });
        }
        (None, Some((uid, _))) => {
            let error = accounts::name_by_id(AccountDatabase::Users, *uid).err()?;
            report.add_warning(format!(
                "Other nodes show you only what is open to everyone, because {error}."
            ));
        }
        _ => return None,
    }
    Some(report)
}
