//! Decides from a summary that a query can have no match on a node, so that the node need not be asked.

use super::filter_set::Summary;
use super::keys::{SummaryTag, TreeKind};
use super::required_keys::RequiredKeys;
use crate::base::path;
use crate::query::{Column, Expr, Op, PathOutline, Plan, Source, Value, strip_case_and_accents};

/// If a plan needs more lookups in each summary than this, it is cheaper to send it to every node.
const MAX_KEY_LOOKUPS: usize = 20_000;

/// The keys that a summary must contain if its nodes are to have any row for one plan.
pub struct NodePruningFilter {
    /// The keys that any row that passes the plan's filter has.
    keys_required_by_filter: RequiredKeys,
    /// For each of the plan's paths, the keys that show that it may exist.
    keys_required_per_path: Vec<RequiredKeys>,
    /// Any one of these keys shows that the plan would read something that the summary does not cover.
    incomplete_coverage_keys: RequiredKeys,
}

/// The reason why a summary rules out a plan.
#[derive(Clone, Debug, PartialEq)]
pub struct PruneReason {
    pub reason: String,
    /// The indexes of the plan's paths that may exist on the skipped nodes, though with no matching row.
    pub possibly_existing_path_indexes: Vec<u32>,
}

impl NodePruningFilter {
    /// Returns `None` if the plan must go to every node, or if no summary could rule it out.
    pub fn for_plan(plan: &Plan) -> Option<Self> {
        if must_ask_every_node(plan) {
            return None;
        }
        let mut row_keys = Vec::new();
        let mut incompleteness_signs = Vec::new();
        if let Some(filter) = &plan.filter {
            row_keys.push(keys_for_condition(filter, plan));
        }
        if let Source::XmlElements(source) = &plan.source {
            row_keys.push(RequiredKeys::for_path_outline(
                TreeKind::Elements,
                &source.element_path_pattern.literal_outline(),
            ));
            incompleteness_signs.push(RequiredKeys::tag(SummaryTag::UnreadableXml));
        }
        let row_keys = RequiredKeys::All(row_keys);

        let mut path_keys = Vec::new();
        for path in &plan.search_paths {
            let keys =
                RequiredKeys::for_path_outline(TreeKind::Files, &PathOutline::from_path(path));
            path_keys.push(keys.with_unmet_reason("path", path));
            add_incomplete_coverage_keys(path, &mut incompleteness_signs);
        }
        if plan.search_paths.is_empty() {
            add_incomplete_coverage_keys(b"/", &mut incompleteness_signs);
        }

        let key_count: usize =
            path_keys.iter().chain([&row_keys]).map(RequiredKeys::key_count).sum();
        let always_has_a_path =
            path_keys.is_empty() || path_keys.iter().any(RequiredKeys::is_always_met);
        if key_count > MAX_KEY_LOOKUPS || (always_has_a_path && row_keys.is_always_met()) {
            return None;
        }
        Some(Self {
            keys_required_by_filter: row_keys,
            keys_required_per_path: path_keys,
            incomplete_coverage_keys: RequiredKeys::Any(incompleteness_signs),
        })
    }

    /// Returns why the summary's nodes can have no row for the plan, or `None` if they may have one. The
    /// result is valid only for nodes whose roots, as they are spelled, contain the plan's paths or lie
    /// beneath them.
    pub fn rules_out(&self, summary: &Summary) -> Option<PruneReason> {
        let has_key = &|key| summary.may_contain(key);
        if self.incomplete_coverage_keys.is_met(has_key) {
            return None;
        }
        let mut possible_paths = Vec::new();
        let mut first_missing_path = None;
        for (index, keys) in (0..).zip(&self.keys_required_per_path) {
            match keys.unmet_reason(has_key) {
                Some(reason) => first_missing_path = first_missing_path.or(Some(reason)),
                None => possible_paths.push(index),
            }
        }
        let reason = match first_missing_path {
            Some(reason) if possible_paths.is_empty() => reason,
            _ => self.keys_required_by_filter.unmet_reason(has_key)?,
        };
        Some(PruneReason { reason: reason.into(), possibly_existing_path_indexes: possible_paths })
    }
}

fn must_ask_every_node(plan: &Plan) -> bool {
    let is_live = plan.budget.max_catalog_age.is_some_and(|age| age.is_zero());
    // Growth includes deleted files, which are in no summary.
    let is_growth = matches!(plan.source, Source::Growth(_));
    // A search for similar files also covers stored objects, which are in no summary either.
    let searches_objects =
        plan.nearest_neighbor_target_and_count().is_some() && plan.search_paths.is_empty();
    // A skipped node would not list the directories that an ordinary user may not read. The user could
    // tell from that what those directories do not contain.
    let is_for_ordinary_user = plan.unprivileged_caller.is_some();
    is_live || is_growth || plan.source.yields_records() || searches_objects || is_for_ordinary_user
}

/// Adds the keys that show that something beneath `path` could not be read, or that `path` may lead
/// through a symbolic link.
fn add_incomplete_coverage_keys(path: &[u8], signs: &mut Vec<RequiredKeys>) {
    let names: Vec<_> = path::components(path).map(strip_case_and_accents).collect();
    let last_name = names.last().map_or(&b""[..], |name| name);
    signs.push(RequiredKeys::tag(SummaryTag::Unreadable(names.len(), last_name)));
    for (level, name) in (1..).zip(&names) {
        signs.push(RequiredKeys::tag(SummaryTag::Symlink(level, name)));
    }
}

/// Returns the keys that a summary has if the condition is true of any of its entries.
fn keys_for_condition(condition: &Expr, plan: &Plan) -> RequiredKeys {
    let keys_for_each =
        |parts: &[Expr]| parts.iter().map(|part| keys_for_condition(part, plan)).collect();
    match (condition, condition.arguments()) {
        (Expr::MatchesGlob(pattern), _) => {
            let keys_for = |outline| RequiredKeys::for_path_outline(TreeKind::Files, outline);
            RequiredKeys::Any(pattern.alternative_outlines().iter().map(keys_for).collect())
        }
        (Expr::Like(_, like), [Expr::Column(column)]) => {
            keys_for_column_pattern(*column, like.text_with_wildcards_marked())
        }
        (Expr::Call(Op::And, _), parts) => RequiredKeys::All(keys_for_each(parts)),
        (Expr::Call(Op::Or, _), parts) => RequiredKeys::Any(keys_for_each(parts)),
        (Expr::Call(Op::In, _), [Expr::Column(column), values @ ..]) => RequiredKeys::Any(
            values.iter().map(|value| keys_for_equality(*column, value)).collect(),
        ),
        (Expr::Call(Op::Eq, _), [Expr::Column(column), value] | [value, Expr::Column(column)]) => {
            keys_for_equality(*column, value)
        }
        (Expr::Exists(index), _) => {
            let is_exists = |part: &Expr| matches!(part, Expr::Exists(_));
            match plan.subqueries.get(*index).and_then(|subquery| subquery.filter.as_ref()) {
                Some(filter) if !filter.any_subexpr(&is_exists) => keys_for_condition(filter, plan),
                _ => RequiredKeys::ALWAYS_MET,
            }
        }
        _ => RequiredKeys::ALWAYS_MET,
    }
}

/// Returns the keys for an entry whose column matches the text, which may contain wildcard bytes.
fn keys_for_column_pattern(column: Column, text: &[u8]) -> RequiredKeys {
    let outline = match column {
        Column::Name => PathOutline::from_name(text),
        Column::Path | Column::Dir => PathOutline::from_path(text),
        _ => return RequiredKeys::ALWAYS_MET,
    };
    RequiredKeys::for_path_outline(TreeKind::Files, &outline)
}

fn keys_for_equality(column: Column, value: &Expr) -> RequiredKeys {
    let Expr::Literal(value) = value else { return RequiredKeys::ALWAYS_MET };
    let keys_for_owner = |tag, shown: &[u8]| {
        let alternatives =
            vec![RequiredKeys::tag(tag), RequiredKeys::tag(SummaryTag::NoAttributes)];
        RequiredKeys::Any(alternatives).with_unmet_reason(column.name(), shown)
    };
    match (column, value) {
        (Column::Owner, Value::Text(name)) => keys_for_owner(SummaryTag::Owner(name), name),
        (Column::Group, Value::Text(name)) => keys_for_owner(SummaryTag::Group(name), name),
        (Column::Uid, &Value::Int(id)) => {
            keys_for_owner(SummaryTag::Uid(id as u32), id.to_string().as_bytes())
        }
        (Column::Gid, &Value::Int(id)) => {
            keys_for_owner(SummaryTag::Gid(id as u32), id.to_string().as_bytes())
        }
        (Column::Ext, Value::Text(ext)) if !ext.is_empty() => {
            RequiredKeys::tag(SummaryTag::Suffix(&strip_case_and_accents(ext)))
                .with_unmet_reason("extension", ext)
        }
        (_, Value::Text(text)) => keys_for_column_pattern(column, text),
        _ => RequiredKeys::ALWAYS_MET,
    }
}
