//! Decides whether an estimate is as precise as `--error` requires, and which nodes must keep
//! sampling if it is not.

use super::answer::sorted_rows_from_groups;
use super::{
    AggregateFunction, AnswerRow, GroupByTable, PartialResult, Plan, QueryError,
    UnreadEntriesEstimate,
};

/// Returns whether both ends of every confidence interval in the row are within the relative
/// `error` of the estimate.
fn row_meets_error_target(row: &AnswerRow, plan: &Plan, error: f64) -> bool {
    let cells = &row.cells[plan.sort_keys.len()..];
    cells.iter().zip(&row.confidence_intervals).all(|(cell, interval)| {
        let Some((low, high)) = interval.as_ref().map(|interval| interval.bounds()) else {
            return true;
        };
        let is_near =
            |end: f64, value: f64| (end - value).abs() <= error * end.abs().min(value.abs());
        cell.as_f64().is_some_and(|value| is_near(low, value) && is_near(high, value))
    })
}

/// Returns the rows that the answer would show, each with the index of its group.
fn rows_within_limit(
    groups: &mut GroupByTable,
    plan: &Plan,
) -> Result<Vec<(AnswerRow, usize)>, QueryError> {
    let Some(grouping) = &plan.grouping else { return Ok(Vec::new()) };
    let mut rows = sorted_rows_from_groups(groups, grouping, plan)?;
    rows.truncate(plan.limit_plus_offset().map_or(usize::MAX, |wanted| wanted as usize));
    Ok(rows)
}

/// Returns the keys of the groups that the answer would show, and that do not meet the error target
/// yet.
pub fn group_keys_missing_error_target(
    partial: &PartialResult,
    plan: &Plan,
) -> Result<Vec<Vec<u8>>, QueryError> {
    let error = plan.budget.target_relative_error.unwrap_or(0.0);
    let mut groups = partial.groups.clone();
    let mut keys = Vec::new();
    for (row, position) in rows_within_limit(&mut groups, plan)? {
        if !row_meets_error_target(&row, plan, error) {
            keys.push(groups.key_at(position).to_vec());
        }
    }
    Ok(keys)
}

/// Returns whether every row of the answer meets the plan's error target. An answer with no rows
/// does not, since the sample may just not have found any yet.
pub fn meets_error_target(partial: &PartialResult, plan: &Plan) -> bool {
    let Some(error) = plan.budget.target_relative_error else { return false };
    let Ok(rows) = rows_within_limit(&mut partial.groups.clone(), plan) else { return false };
    !rows.is_empty() && rows.iter().all(|(row, _)| row_meets_error_target(row, plan, error))
}

/// Returns, for each of `parts`, whether it should keep sampling. `merged` is the result of merging
/// all the parts.
///
/// The chosen parts are those that contribute most to the interval of some imprecise group, so a
/// node with a small share of the data can stop.
pub fn partials_to_keep_sampling(
    merged: &PartialResult,
    parts: &[&PartialResult],
    plan: &Plan,
) -> Vec<bool> {
    let mut chosen = vec![false; parts.len()];
    for key in group_keys_missing_error_target(merged, plan).unwrap_or_default() {
        for (index, aggregate) in plan.aggregates().iter().enumerate() {
            let margin_getters: &[fn(&UnreadEntriesEstimate) -> f64] = match aggregate.function {
                AggregateFunction::Count => &[|unread| unread.count.upper_margin],
                AggregateFunction::Avg => {
                    &[|unread| unread.count.upper_margin, |unread| unread.sum.upper_margin]
                }
                _ => &[|unread| unread.sum.upper_margin],
            };
            for get_margin in margin_getters {
                let margin_of = |part: &&PartialResult| {
                    part.groups.unread_estimates(&key).get(index).map_or(0.0, get_margin)
                };
                let widest_margin = parts.iter().map(margin_of).fold(0.0, f64::max);
                for (chosen, part) in chosen.iter_mut().zip(parts) {
                    *chosen |= widest_margin > 0.0 && margin_of(part) >= 0.5 * widest_margin;
                }
            }
        }
    }
    if chosen.contains(&true) { chosen } else { vec![true; parts.len()] }
}
