//! Narrows a query whose paths were given as `NODE:/path` to the nodes that it concerns.

use std::sync::Arc;

use super::error::{CoordinatorError, Result};
use crate::cluster::membership::{Member, Roster};
use crate::query::Plan;

/// Removes the members that none of the plan's paths is for.
///
/// If every path is for each of the remaining members, the plan no longer needs to name nodes. It is
/// then one that nodes of the first release can run too.
pub fn keep_members_with_paths(
    plan: &mut Arc<Plan>,
    roster: &Roster,
    members: &mut Vec<&Member>,
) -> Result<()> {
    if plan.path_nodes.is_empty() {
        return Ok(());
    }
    for name in plan.path_nodes.values() {
        let named = roster.member_named(name)?;
        if members.iter().all(|member| member.id != named.id) {
            return Err(CoordinatorError::PathOnUnselectedNode(name.clone()));
        }
    }
    let path_count_on = |member: &Member| plan.search_paths_on(&member.name).count();
    members.retain(|member| path_count_on(member) > 0);
    if members.iter().all(|member| path_count_on(member) == plan.search_paths.len()) {
        Arc::make_mut(plan).path_nodes.clear();
    }
    Ok(())
}
