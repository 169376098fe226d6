//! Loads the entries whose names match a pattern, which means what it means to `glance find`.

use anyhow::{Context, Result};

use super::job::LoadJob;
use super::plans::entries_plan;
use super::rows::entry_row;
use crate::engine::executor::escape_glob;
use crate::frontend::cli::browse::listing::{Coverage, Listing, MAX_LISTED_ROWS};
use crate::frontend::cli::browse::place::Selection;
use crate::query::{Expr, Op, Pattern, hints, shorthand};

pub fn load_matches(job: &LoadJob, selection: &Selection, pattern: &str) -> Result<Listing> {
    let find_plan = shorthand::find_plan(Pattern::for_find(pattern.as_bytes())?, None);
    let table = find_plan.source.table();
    let mut condition = find_plan.filter.context("the search has no pattern")?;
    // Brackets are more often part of a name, as in `Movie [2020].mkv`, than a class of characters.
    if pattern.contains('[') {
        let literal = [b"*", &escape_glob(pattern.as_bytes())[..], b"*"].concat();
        if let Ok(literal) = Pattern::for_find(&literal) {
            condition = Expr::call(Op::Or, [condition, Expr::MatchesGlob(literal)]);
        }
    }
    let names_nodes = !job.runner.is_local() && selection.single_node().is_none();
    job.load_listing(entries_plan(table, condition, job.options), selection, &|answer| {
        let mut rows = Vec::new();
        for answer_row in answer.rows.iter().take(MAX_LISTED_ROWS) {
            let mut row = entry_row(answer_row, job.options);
            if !names_nodes {
                row.node = None;
            }
            rows.push(row);
        }
        let mut listing = Listing::new(rows, Some(selection.clone()), Coverage::of_answer(answer));
        listing.is_cut = answer.rows.len() > MAX_LISTED_ROWS;
        if answer.rows.is_empty() {
            let hint = hints::for_find_pattern(pattern.as_bytes(), false);
            listing.notice = hint.map(|hint| format!("Hint: {}", hint.text));
        }
        listing
    })
}
